"""The checks behind a verdict. Each says in words what it found, and if it fails, what to try next."""

import numpy as np

from cosim.checks import advice
from cosim.checks.lines import over_rating, rated_lines
from cosim.checks.moving_reserve import reserve_under_moving_load
from cosim.checks.optimality import Optimality
from cosim.checks.quality_checks import baal, band, cps1
from cosim.checks.scoring import Criterion, Evidence, Score, unscored
from cosim.core.errors import listing
from cosim.dispatch.network import RatingsError
from cosim.records.validation import Check
from cosim.report.wording import amounts, carrying, off_nominal, percent
from cosim.simulate.run import Run
from cosim.simulate.settling import (
    closing_deviation_hz,
    closing_s,
    final_offset_hz,
    interchange_errors_mw,
    missing_evidence,
    rests_off_nominal,
)


def _no_steady_state(limit: float, run: Run) -> Score:
    return unscored(limit, "no unit is left in service" if run.completed else "the run ended early")


def _after(run: Run) -> str:
    return f"after {run.time_s[-1]:.0f} s"


def _no_dispatch(limit: float, optimality: Optimality) -> Score:
    if optimality.shortfall_mw:
        return unscored(limit, "no dispatch meets the demand")
    if isinstance(error := optimality.unsolved, RatingsError):
        lines = listing(f"{line.from_bus}-{line.to_bus}" for line in error.overloads)
        return unscored(limit, f"no dispatch meets the ratings, by {error.total_mva:.3g} MVA on line {lines}")
    return unscored(limit, f"the AC dispatch was not solved. {str(error).rstrip('.')}")


def completed(evidence: Evidence) -> Score:
    study, run, *_ = evidence
    if not run.completed:
        when = "before the event" if run.failed_before_event else "early"
        step = advice.after_early_end(evidence)
        return Score(0.0, 1.0, "", f"The run ended {when}: {run.failure}.", step)
    if missing := missing_evidence(study, run):
        step = f"Simulate until at least {closing_s(study, run.period_s):g} s after the last change"
        step += ", or switch off those that you do not want (u = 0)." if run.timeline.pending else "."
        return Score(0.0, 1.0, "", f"The run ends at {run.time_s[-1]:g} s, {missing}.", step)
    endings = {"settled": "settled", "sustained": "was stopped, swinging without decay,"}
    ending = endings.get(run.ending, "reached its end")
    if run.ending == "settled" and rests_off_nominal(study, run):
        ending = f"came to rest {off_nominal(final_offset_hz(study, run))}"
    return Score(1.0, 1.0, f"The run {ending} {_after(run)}.")


def frequency(evidence: Evidence) -> Score:
    study, run, *_ = evidence
    limit_hz = study.settings.tolerances.frequency_hz
    window_s = closing_s(study, run.period_s)
    if not run.completed:
        return _no_steady_state(limit_hz, run)
    value_hz = closing_deviation_hz(study, run)
    side = "low" if final_offset_hz(study, run) < 0 else "high"
    value, limit = amounts(value_hz, limit_hz, "Hz")
    found = f"has not settled: it still swings by up to {value} from nominal"
    if rests_off_nominal(study, run):
        found = f"is not restored: it stands up to {value} {side}"
    held = f"Frequency stays within {value} of nominal over the last {window_s:g} s."
    missed = f"Frequency {found} {_after(run)}, where the limit is {limit}."
    step = advice.for_faster_control(evidence)
    return Score(value_hz, limit_hz, held, missed, step)


def marginal_cost(evidence: Evidence) -> Score:
    study, run, optimality, *_ = evidence
    tolerance = study.settings.tolerances.marginal_cost
    if optimality is None:
        return _no_steady_state(tolerance, run)
    if not run.final.active.any():
        return unscored(tolerance, "no unit is under control")
    if optimality.unsolved:
        return _no_dispatch(tolerance, optimality)
    value, limit = amounts(optimality.spread, tolerance, "ratio")
    value += " among the units that are free to move (the KKT conditions)" * any(optimality.optimum.binding)
    within = " in each area" * study.areas.has_interchange
    held = f"Marginal costs{within} agree"
    missed = f"Marginal costs{within.replace('each', 'an')} differ"
    if optimality.network:
        held = f"{held} with each unit's nodal price"
        missed = f"{missed} from the units' nodal prices"
    missed += f" by {value} {_after(run)}, where the limit is {limit}."
    if len(parts := optimality.parts) > 1:
        prices = "; ".join(f"bus {listing(part.buses, 5)} at {part.price:.4g}" for part in parts[:4])
        missed += (
            f" The communication graph is split in {len(parts)} parts, each with its own price: {prices}."
        )
    step = advice.for_settling(evidence, "raise control.weight")
    return Score(optimality.spread, tolerance, f"{held} within {value}.", missed, step)


def dispatch(evidence: Evidence) -> Score:
    study, run, optimality, *_ = evidence
    tolerance = study.settings.tolerances.dispatch
    if optimality is None:
        return _no_steady_state(tolerance, run)
    if optimality.shortfall_mw or optimality.unsolved:
        return _no_dispatch(tolerance, optimality)
    worst = int(optimality.errors.argmax())
    optimum = f"the optimum for {optimality.demand_mw:z.1f} MW"
    optimum += (
        " with losses and ratings" * bool(optimality.network) + " by area" * study.areas.has_interchange
    )
    error = float(optimality.errors[worst])
    value, limit = amounts(error, tolerance, "ratio")
    given, wanted = amounts(optimality.injection_mw[worst], optimality.optimum.injection_mw[worst], "MW")
    missed = (
        f"Injections miss {optimum} by {value}, where the limit is {limit}: "
        f"bus {optimality.units.buses[worst]} gives {given} in place of {wanted}."
    )
    left_mw = optimality.demand_mw - optimality.injection_mw.sum()
    if abs(left_mw) > tolerance * abs(optimality.demand_mw):
        missed += f" The machines' own response still carries {left_mw:.4g} MW."
    step = advice.for_settling(evidence, "raise control.weight")
    return Score(error, tolerance, f"Injections are within {value} of {optimum}.", missed, step)


def interchange(evidence: Evidence) -> Score | None:
    study, run, *_ = evidence
    if not study.areas.has_interchange:
        return None
    limit_mw = study.settings.tolerances.interchange_mw
    if not run.completed:
        return _no_steady_state(limit_mw, run)
    errors_mw = interchange_errors_mw(study, run)
    worst = int(np.abs(errors_mw).argmax())
    value, limit = amounts(abs(errors_mw[worst]), limit_mw, "MW")
    missed = (
        f"Area {study.areas.names[worst]} exports up to {value} "
        f"{'more' if errors_mw[worst] > 0 else 'less'} than "
        f"its schedule {_after(run)}, where the limit is {limit}."
    )
    step = advice.for_faster_control(evidence)
    return Score(
        abs(errors_mw[worst]),
        limit_mw,
        f"Every area's export is within {value} of its schedule.",
        missed,
        step,
    )


def ratings(evidence: Evidence) -> Score | None:
    study, run, optimality, *_ = evidence
    if not (study.dispatch_interval_s and run.traces.network and run.traces.network.rating_mva.any()):
        return None
    limit = 1 + study.settings.tolerances.rating
    if not run.completed:
        return _no_steady_state(limit, run)
    lines = rated_lines(run)
    over = [line for line in lines if line.loading > limit]
    held = (
        f"Every line ends within {percent(limit - 1)} of its rating or below it. At the most, "
        f"{carrying(lines[0])}."
    )
    missed = over_rating(over, lines)
    step = advice.for_settling(evidence, "shorten dispatch.interval_s")
    if optimality and optimality.unsolved:
        missed += f" {optimality.unsolved} The units kept their last offsets."
        if isinstance(optimality.unsolved, RatingsError):
            step = "Add units or reserve on both sides of those lines, or check their ratings."
    return Score(lines[0].loading, limit, held, missed, step)


def damping(evidence: Evidence) -> Score | None:
    if not evidence.stability.modes:  # The verdict says so.
        return None
    mismatch = evidence.study.grid.mismatch
    if mismatch:
        minimum = evidence.study.settings.tolerances.damping
        return Score(None, minimum, if_failed=f"Not scored: {mismatch}.", next_step=advice.AFTER_MISMATCH)
    mode = evidence.stability.critical
    value, floor = amounts(mode.damping, mode.floor, "ratio")
    state = f"grows at {mode.real_per_s:.2g}/s" if mode.real_per_s > 0 else f"has {value} damping"
    units = f" The units at bus {listing(mode.units)} take most part in it." if mode.units else ""
    held = f"Every mode keeps its floor. The closest, a {mode.name}, {state} {mode.where}."
    missed = f"A {mode.name} {state} {mode.where}, where the floor is {floor} damping.{units}"
    return Score(mode.damping, mode.floor, held, missed, advice.for_damping(evidence, mode))


def reserve(evidence: Evidence) -> Score | None:
    study, run, optimality, *_ = evidence
    if run.ends_moving:
        return reserve_under_moving_load(evidence, advice.for_reserve(evidence))
    short = optimality is not None and optimality.shortfall_mw != 0
    if not (short or study.units.limited.any() or study.units.hardware.stores.any()):
        return None
    if optimality is None:
        return _no_steady_state(0.0, run)
    shortfall_mw = optimality.shortfall_mw
    demand_mw = run.final.area_demand_mw[optimality.short_area]
    demand, limits = amounts(demand_mw, demand_mw - shortfall_mw, "MW")
    where = study.areas.where(optimality.short_area)
    held = f"The units' limits cover the demand of {optimality.demand_mw:z.1f} MW."
    missed = (
        f"Too little reserve{where}: the demand of {demand} is "
        f"{amounts(abs(shortfall_mw), 0.0, 'MW')[0]} beyond "
        f"the units' total {'max_mw' if demand_mw > 0 else 'min_mw'} of {limits}."
    )
    return Score(abs(shortfall_mw), 0.0, held, missed, advice.for_reserve(evidence))


def load_shedding(evidence: Evidence) -> Score | None:
    study, run, *_ = evidence
    if (threshold_hz := study.settings.tolerances.load_shedding_hz) is None:
        return None
    if not run.completed:
        return _no_steady_state(threshold_hz, run)
    lowest_hz = run.lowest_hz(study.grid.frequency_hz)
    lowest, threshold = amounts(lowest_hz, threshold_hz, "Hz")
    words = f"The lowest frequency, {lowest}, is {{}} the load-shedding threshold of {threshold}."
    step = "Add units or reserve that act sooner, or keep more inertia on the grid."
    return Score(lowest_hz, threshold_hz, words.format("above"), words.format("below"), step)


def certificate(evidence: Evidence) -> Score | None:
    if (found := evidence.certificate) is None:
        return None
    if found.status in ("not_covered", "skipped"):
        return Score(None, 1.0, "", found.text, "Change that, or do without certificate.required.")
    step = advice.for_certificate(evidence)
    return Score(float(found.holds), 1.0, found.text, found.text, step)


CRITERIA = (
    Criterion(completed, "Run completes", "", "≥"),
    Criterion(frequency, "Frequency restored", "Hz", "≤", moving=False),
    Criterion(interchange, "Interchange restored", "MW", "≤", moving=False),
    Criterion(marginal_cost, "Marginal costs agree", "ratio", "≤", moving=False),
    Criterion(dispatch, "Dispatch is optimal", "ratio", "≤", moving=False),
    Criterion(ratings, "Lines keep their ratings", "ratio", "≤", moving=False),
    Criterion(cps1, "CPS1 is met", "%", "≥", moving=True),
    Criterion(baal, "BAAL is met", "min", "≤", moving=True),
    Criterion(band, "Frequency keeps its band", "ratio", "≤", moving=True),
    Criterion(damping, "Modes are damped", "ratio", "≥", needs_run=False),
    Criterion(certificate, "Stability is certified", "", "≥", needs_run=False),
    Criterion(reserve, "Reserve suffices", "MW", "≤"),
    Criterion(load_shedding, "No load shedding", "Hz", "≥"),
)


def run_checks(evidence: Evidence) -> list[Check]:
    return [check for criterion in CRITERIA if (check := criterion.check(evidence))]
