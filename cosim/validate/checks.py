"""The checks behind a verdict. Each says in words what it found."""

from dataclasses import dataclass

import numpy as np

from cosim.errors import listing
from cosim.linear.stability import Stability
from cosim.run import Run
from cosim.settling import closing_deviation_hz, closing_window, swing_hz
from cosim.study.study import Study
from cosim.validate.metrics import final_offset_hz
from cosim.validate.optimality import Optimality


@dataclass(frozen=True)
class Check:
    name: str
    passed: bool
    value: float | None
    """None where there is nothing to score."""
    limit: float
    unit: str
    message: str


def run_checks(study: Study, run: Run, optimality: Optimality | None, stability: Stability) -> list[Check]:
    checks = [
        check_completed(run),
        check_frequency(study, run),
        check_marginal_cost(study, run, optimality),
        check_dispatch(study, run, optimality),
        check_damping(stability),
    ]
    if np.isfinite([study.units.min_pu, study.units.max_pu]).any():
        checks.append(check_reserve(run, optimality))
    if (threshold_hz := study.settings.tolerances.load_shedding_hz) is not None:
        checks.append(check_load_shedding(study, run, threshold_hz))
    return checks


def _unscored(name: str, limit: float, unit: str, run: Run) -> Check:
    reason = "no unit is left in service" if run.completed else "the run ended early"
    return Check(name, False, None, limit, unit, f"Not scored: {reason}.")


def _hz(value_hz: float) -> str:
    return f"{value_hz:.3f} Hz" if value_hz >= 0.1 else f"{1000 * value_hz:.3g} mHz"


def _after(run: Run) -> str:
    return f"after {run.time_s[-1]:.0f} s"


def check_completed(run: Run) -> Check:
    endings = {"settled": "settled", "sustained": "was stopped, swinging without decay,"}
    message = f"The run {endings.get(run.ending, 'reached its end')} {_after(run)}."
    if not run.completed:
        message = f"The run ended early: {run.failure}."
    return Check("completed", run.completed, float(run.completed), 1.0, "", message)


def check_frequency(study: Study, run: Run) -> Check:
    limit_hz = study.settings.tolerances.frequency_hz
    if not run.completed:
        return _unscored("frequency", limit_hz, "Hz", run)
    value_hz, offset_hz = closing_deviation_hz(study, run), final_offset_hz(study, run)
    range_hz = swing_hz(run.deviation_hz[closing_window(study, run)])
    if value_hz <= limit_hz:
        window_s = study.settings.simulation.window_s
        message = f"Frequency stays within {_hz(value_hz)} of nominal over the last {window_s:g} s."
    elif range_hz > abs(offset_hz):
        message = f"Frequency has not settled: it still swings by {_hz(range_hz)} {_after(run)}."
    else:
        side = "low" if offset_hz < 0 else "high"
        message = f"Frequency is not restored: it stands {_hz(abs(offset_hz))} {side} {_after(run)}."
    return Check("frequency", value_hz <= limit_hz, value_hz, limit_hz, "Hz", message)


def check_marginal_cost(study: Study, run: Run, optimality: Optimality | None) -> Check:
    limit = study.settings.tolerances.marginal_cost
    if optimality is None:
        return _unscored("marginal_cost", limit, "ratio", run)
    if not run.active.any():
        return Check("marginal_cost", False, None, limit, "ratio", "Not scored: no unit is under control.")
    spread, parts = optimality.spread, optimality.parts
    limited = (
        " among the units that are free to move (the KKT conditions)"
        if any(optimality.optimum.binding)
        else ""
    )
    if spread <= limit:
        message = f"Marginal costs agree within {100 * spread:.2g}%{limited}."
    elif len(parts) > 1:
        prices = "; ".join(f"bus {listing(part.buses, 5)} at {part.price:.4g}" for part in parts[:4])
        message = (
            f"The communication graph is split in {len(parts)} parts, each with its own price: {prices}."
        )
    else:
        message = f"Marginal costs differ by {spread:.1%}{limited} {_after(run)}."
    return Check("marginal_cost", spread <= limit, spread, limit, "ratio", message)


def check_dispatch(study: Study, run: Run, optimality: Optimality | None) -> Check:
    limit = study.settings.tolerances.dispatch
    if optimality is None:
        return _unscored("dispatch", limit, "ratio", run)
    if optimality.shortfall_mw:
        return Check("dispatch", False, None, limit, "ratio", "Not scored: no dispatch meets the demand.")
    worst = int(optimality.errors.argmax())
    error = float(optimality.errors[worst])
    message = f"Injections are within {100 * error:.2g}% of the optimum for {optimality.demand_mw:.1f} MW."
    if not error <= limit:
        message = (
            f"Injections miss the optimum for {optimality.demand_mw:.1f} MW: "
            f"bus {optimality.units.buses[worst]} gives {optimality.injection_mw[worst]:.4g} MW "
            f"in place of {optimality.optimum.injection_mw[worst]:.4g}."
        )
        left_mw = optimality.demand_mw - optimality.injection_mw.sum()
        if abs(left_mw) > limit * abs(optimality.demand_mw):
            message += f" The machines' own response still carries {left_mw:.4g} MW."
    return Check("dispatch", error <= limit, error, limit, "ratio", message)


def check_damping(stability: Stability) -> Check:
    mode = stability.critical
    name = f"mode at {mode.frequency_hz:.2f} Hz" if mode.frequency_hz else "real mode"
    state = f"grows at {mode.real_per_s:.2g}/s" if mode.real_per_s > 0 else f"has {mode.damping:.1%} damping"
    passed = mode.damping >= mode.floor
    if passed:
        message = f"Every mode keeps its floor. The closest, a {name}, {state} {mode.when}."
    else:
        units = f" The units at bus {listing(mode.units)} take most part in it." if mode.units else ""
        message = f"A {name} {state} {mode.when}, where the floor is {mode.floor:.1%} damping.{units}"
    return Check("damping", passed, mode.damping, mode.floor, "ratio", message)


def check_reserve(run: Run, optimality: Optimality | None) -> Check:
    if optimality is None:
        return _unscored("reserve", 0.0, "MW", run)
    shortfall_mw, demand_mw = abs(optimality.shortfall_mw), optimality.demand_mw
    message = f"The units' limits cover the demand of {demand_mw:.1f} MW."
    if shortfall_mw:
        message = (
            f"Too little reserve: the demand of {demand_mw:.1f} MW is {shortfall_mw:.1f} MW beyond the "
            f"units' total {'max_mw' if demand_mw > 0 else 'min_mw'} "
            f"of {optimality.optimum.demand_mw:.1f} MW."
        )
    return Check("reserve", not shortfall_mw, shortfall_mw, 0.0, "MW", message)


def check_load_shedding(study: Study, run: Run, threshold_hz: float) -> Check:
    if not run.completed:
        return _unscored("load_shedding", threshold_hz, "Hz", run)
    after = run.time_s >= min(run.first_event_s, run.time_s[-1])
    lowest_hz = (run.nominal_hz or study.grid.frequency_hz) + float(np.nanmin(run.deviation_hz[after]))
    side = "above" if lowest_hz >= threshold_hz else "below"
    message = f"The lowest frequency, {lowest_hz:.3f} Hz, is {side} the load-shedding threshold."
    return Check("load_shedding", lowest_hz >= threshold_hz, lowest_hz, threshold_hz, "Hz", message)
