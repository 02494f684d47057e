"""The checks behind a verdict. Each says in words what it found, and if it fails, what to try next."""

from dataclasses import dataclass

import numpy as np

from cosim.errors import listing
from cosim.linear.stability import Mode, Stability
from cosim.report.wording import amounts, off_nominal
from cosim.run import Run
from cosim.settling import closing_deviation_hz, final_offset_hz, missing_evidence, rests_off_nominal
from cosim.study.study import Study
from cosim.validate.optimality import Optimality

_LONGER = "Simulate for longer (simulation.limit_s, or TDS.config.tf in a script)"
_GENTLER = "Lower the gain, or make a policy for this study with 'cosim train'."
_COMPARE = (
    "See whether the grid does this with policy 'none'. If not, lower the gain or train a policy for it."
)
_IN_DEADBAND = (
    "Governors damp nothing inside their deadbands, and equal gains hunt there. Make a policy for this "
    "study with 'cosim train'; if that hunts too, add units or narrow the deadbands."
)
_MORE_RESERVE = "Widen the units' limits, or add units."
_AFTER_ENDING = {
    "islanding": "Choose an event that leaves the grid in one piece; cosim studies one synchronous area.",
    "solver_failed": (
        "That is no proof that the grid fails. Try a shorter step (simulation.step_s, or "
        "TDS.config.tstep in a "
        "script), or a gentler event: a ramp for a step, or more reactance for a fault."
    ),
}


@dataclass(frozen=True)
class Check:
    name: str
    passed: bool
    value: float | None
    """None where there is nothing to score."""
    limit: float
    unit: str
    message: str
    next_step: str = ""
    """For a check that was scored and fails."""


def run_checks(study: Study, run: Run, optimality: Optimality | None, stability: Stability) -> list[Check]:
    checks = [
        check_completed(study, run),
        check_frequency(study, run, optimality),
        check_marginal_cost(study, run, optimality),
        check_dispatch(study, run, optimality),
        check_damping(stability),
    ]
    if np.isfinite([study.units.min_pu, study.units.max_pu]).any():
        checks.append(check_reserve(run, optimality))
    if (threshold_hz := study.settings.tolerances.load_shedding_hz) is not None:
        checks.append(check_load_shedding(study, run, threshold_hz))
    if missing_evidence(study, run):
        # What fails already is worth knowing, but nothing can hold yet. The modes need no run.
        return [
            Check(check.name, False, None, check.limit, check.unit, "Not scored: the run is too short.")
            if check.passed and check.name != "damping"
            else check
            for check in checks
        ]
    return checks


def _unscored(name: str, limit: float, unit: str, run: Run) -> Check:
    reason = "no unit is left in service" if run.completed else "the run ended early"
    return Check(name, False, None, limit, unit, f"Not scored: {reason}.")


def _after(run: Run) -> str:
    return f"after {run.time_s[-1]:.0f} s"


def _remedy(study: Study, run: Run, optimality: Optimality | None, otherwise: str) -> str:
    """What keeps a run from the optimum, where that is more than a lack of time."""
    meters = study.settings.meters
    if not run.active.any():
        return "Keep a unit in service, with a policy: nothing else restores the frequency."
    if optimality and optimality.shortfall_mw:
        return _MORE_RESERVE
    if run.ending == "sustained":
        return _IN_DEADBAND if study.grid.has_deadbands else _COMPARE
    if optimality and len(optimality.parts) > 1:
        return "Add links that keep the units connected (communication.graph)."
    if meters.has_errors:
        return "Allow for the meters' errors: lower them, raise control.weight, or widen the tolerances."
    return f"{_LONGER}, or {otherwise}."


def check_completed(study: Study, run: Run) -> Check:
    if not run.completed:
        when = "before the event" if run.failed_before_event else "early"
        step = _AFTER_ENDING.get(run.ending, _COMPARE)
        if run.failed_before_event and study.units.move_before_event:
            step = (
                "Start from a case that is nearer to its cheapest schedule, give the units limits, or "
                "lower the gain."
            )
        return Check("completed", False, 0.0, 1.0, "", f"The run ended {when}: {run.failure}.", step)
    if missing := missing_evidence(study, run):
        step = f"Simulate until at least {study.settings.simulation.window_s:g} s after the last change"
        step += ", or switch off those that you do not want (u = 0)." if run.pending else "."
        return Check(
            "completed", False, 0.0, 1.0, "", f"The run ends at {run.time_s[-1]:g} s, {missing}.", step
        )
    endings = {"settled": "settled", "sustained": "was stopped, swinging without decay,"}
    ending = endings.get(run.ending, "reached its end")
    if run.ending == "settled" and rests_off_nominal(study, run):
        ending = f"came to rest {off_nominal(final_offset_hz(study, run))}"
    return Check("completed", True, 1.0, 1.0, "", f"The run {ending} {_after(run)}.")


def check_frequency(study: Study, run: Run, optimality: Optimality | None) -> Check:
    limit_hz = study.settings.tolerances.frequency_hz
    if not run.completed:
        return _unscored("frequency", limit_hz, "Hz", run)
    value_hz = closing_deviation_hz(study, run)
    value, limit = amounts(value_hz, limit_hz, "Hz")
    if value_hz <= limit_hz:
        window_s = study.settings.simulation.window_s
        message = f"Frequency stays within {value} of nominal over the last {window_s:g} s."
        return Check("frequency", True, value_hz, limit_hz, "Hz", message)
    if rests_off_nominal(study, run):
        found = (
            f"is not restored: it stands up to {value} {'low' if final_offset_hz(study, run) < 0 else 'high'}"
        )
    else:
        found = f"has not settled: it still swings by up to {value} from nominal"
    message = f"Frequency {found} {_after(run)}, where the limit is {limit}."
    step = _remedy(study, run, optimality, "make a policy for this study with 'cosim train'")
    return Check("frequency", False, value_hz, limit_hz, "Hz", message, step)


def check_marginal_cost(study: Study, run: Run, optimality: Optimality | None) -> Check:
    tolerance = study.settings.tolerances.marginal_cost
    if optimality is None:
        return _unscored("marginal_cost", tolerance, "ratio", run)
    if not run.active.any():
        return Check(
            "marginal_cost", False, None, tolerance, "ratio", "Not scored: no unit is under control."
        )
    spread, parts = optimality.spread, optimality.parts
    value, limit = amounts(spread, tolerance, "ratio")
    limited = " among the units that are free to move (the KKT conditions)" * any(optimality.optimum.binding)
    if spread <= tolerance:
        message = f"Marginal costs agree within {value}{limited}."
        return Check("marginal_cost", True, spread, tolerance, "ratio", message)
    message = f"Marginal costs differ by {value}{limited} {_after(run)}, where the limit is {limit}."
    if len(parts) > 1:
        prices = "; ".join(f"bus {listing(part.buses, 5)} at {part.price:.4g}" for part in parts[:4])
        message += (
            f" The communication graph is split in {len(parts)} parts, each with its own price: {prices}."
        )
    step = _remedy(study, run, optimality, "raise control.weight")
    return Check("marginal_cost", False, spread, tolerance, "ratio", message, step)


def check_dispatch(study: Study, run: Run, optimality: Optimality | None) -> Check:
    tolerance = study.settings.tolerances.dispatch
    if optimality is None:
        return _unscored("dispatch", tolerance, "ratio", run)
    if optimality.shortfall_mw:
        return Check("dispatch", False, None, tolerance, "ratio", "Not scored: no dispatch meets the demand.")
    worst = int(optimality.errors.argmax())
    error = float(optimality.errors[worst])
    value, limit = amounts(error, tolerance, "ratio")
    if error <= tolerance:
        message = f"Injections are within {value} of the optimum for {optimality.demand_mw:z.1f} MW."
        return Check("dispatch", True, error, tolerance, "ratio", message)
    given, wanted = amounts(optimality.injection_mw[worst], optimality.optimum.injection_mw[worst], "MW")
    message = (
        f"Injections miss the optimum for {optimality.demand_mw:z.1f} MW by {value}, where the limit "
        f"is {limit}: "
        f"bus {optimality.units.buses[worst]} gives {given} in place of {wanted}."
    )
    left_mw = optimality.demand_mw - optimality.injection_mw.sum()
    if abs(left_mw) > tolerance * abs(optimality.demand_mw):
        message += f" The machines' own response still carries {left_mw:.4g} MW."
    step = _remedy(study, run, optimality, "raise control.weight")
    return Check("dispatch", False, error, tolerance, "ratio", message, step)


def mode_name(mode: Mode) -> str:
    return f"mode at {mode.frequency_hz:.2f} Hz" if mode.frequency_hz else "real mode"


def check_damping(stability: Stability) -> Check:
    mode = stability.critical
    value, floor = amounts(mode.damping, mode.floor, "ratio")
    state = f"grows at {mode.real_per_s:.2g}/s" if mode.real_per_s > 0 else f"has {value} damping"
    if mode.damping >= mode.floor:
        message = f"Every mode keeps its floor. The closest, a {mode_name(mode)}, {state} {mode.where}."
        return Check("damping", True, mode.damping, mode.floor, "ratio", message)
    units = f" The units at bus {listing(mode.units)} take most part in it." if mode.units else ""
    message = f"A {mode_name(mode)} {state} {mode.where}, where the floor is {floor} damping.{units}"
    step = _IN_DEADBAND if mode.in_deadband else _GENTLER
    return Check("damping", False, mode.damping, mode.floor, "ratio", message, step)


def check_reserve(run: Run, optimality: Optimality | None) -> Check:
    if optimality is None:
        return _unscored("reserve", 0.0, "MW", run)
    shortfall_mw, demand_mw = abs(optimality.shortfall_mw), optimality.demand_mw
    if not shortfall_mw:
        return Check(
            "reserve", True, 0.0, 0.0, "MW", f"The units' limits cover the demand of {demand_mw:z.1f} MW."
        )
    demand, reserve = amounts(demand_mw, optimality.optimum.demand_mw, "MW")
    message = (
        f"Too little reserve: the demand of {demand} is {amounts(shortfall_mw, 0.0, 'MW')[0]} "
        "beyond the units' "
        f"total {'max_mw' if demand_mw > 0 else 'min_mw'} of {reserve}."
    )
    return Check("reserve", False, shortfall_mw, 0.0, "MW", message, _MORE_RESERVE)


def check_load_shedding(study: Study, run: Run, threshold_hz: float) -> Check:
    if not run.completed:
        return _unscored("load_shedding", threshold_hz, "Hz", run)
    lowest_hz = run.lowest_hz(study.grid.frequency_hz)
    passed = lowest_hz >= threshold_hz
    lowest, threshold = amounts(lowest_hz, threshold_hz, "Hz")
    side = "above" if passed else "below"
    message = f"The lowest frequency, {lowest}, is {side} the load-shedding threshold of {threshold}."
    step = "" if passed else "Add units or reserve that act sooner, or keep more inertia on the grid."
    return Check("load_shedding", passed, lowest_hz, threshold_hz, "Hz", message, step)
