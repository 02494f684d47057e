"""How far the end of a run is from nominal frequency and from the economic dispatch."""

import numpy as np

from cosim.core.types import Array
from cosim.linear.plant import is_large
from cosim.simulate.run import Dispatched, Run
from cosim.study.events.moving import moving_span
from cosim.study.events.moving_loads import MovingLoad
from cosim.study.study import Study
from cosim.study.units import Units

# A run goes on until it is well inside the tolerances, so that no verdict hangs on rounding.
MARGIN = 0.5
# Each dispatch starts a ramp, however small.
_RAMP_OVER_S = 0.5
_WIDE = 10


def closing_s(study: Study, period_s: float) -> float:
    """The length of the closing window. A sampled controller must act twice in it."""
    return max(study.settings.simulation.window_s, 2 * period_s)


def closing_window(study: Study, run: Run) -> Array:
    """Which samples span the closing window."""
    start = np.searchsorted(run.time_s, run.time_s[-1] - closing_s(study, run.period_s), side="right")
    return np.arange(len(run.time_s)) >= start - 1


def closing_deviation_hz(study: Study, run: Run) -> float:
    return float(np.nanmax(np.abs(run.traces.deviation_hz[closing_window(study, run)]), initial=0.0))


def swing_hz(deviation_hz: Array) -> float:
    """The widest peak-to-peak range of any machine that is in service throughout."""
    return float(np.nanmax(np.ptp(deviation_hz, axis=0), initial=0.0))


def final_offset_hz(study: Study, run: Run) -> float:
    return float(np.nanmean(run.traces.deviation_hz[closing_window(study, run)]))


def rests_off_nominal(study: Study, run: Run) -> bool:
    """Whether the run ends outside the tolerance, and further from nominal than it swings."""
    swing = swing_hz(run.traces.deviation_hz[closing_window(study, run)])
    return abs(final_offset_hz(study, run)) > max(study.settings.tolerances.frequency_hz, swing)


def missing_evidence(study: Study, run: Run) -> str | None:
    """Why a run is too short to show anything, to follow 'The run ends at 3 s,'."""
    window_s = closing_s(study, run.period_s)
    if run.timeline.pending:
        return f"before {run.timeline.pending}"
    last_change_s = run.timeline.last_change_s or 0.0
    if run.timeline.moving and run.ends_moving and last_change_s <= run.timeline.moving.start_s + 1e-6:
        return None
    if run.time_s[-1] - last_change_s >= window_s - 1e-6:
        return None
    since = (
        "its start"
        if run.timeline.last_change_s is None
        else f"the last change, at {run.timeline.last_change_s:g} s"
    )
    return f"less than the closing window of {window_s:g} s after {since}"


def is_judged_on_quality(study: Study, run: Run) -> bool:
    """Return whether the load moved until it stopped, even if the run went on after that."""
    if run.timeline.moving is None or run.ends_moving:
        return run.ends_moving
    moving = [event for event in study.events if isinstance(event, MovingLoad)]
    span = moving_span(moving, study.settings.simulation.window_s, run.timeline.moving.end_s)
    return span is not None and span.to_the_end


def lacks_reserve(study: Study, run: Run) -> bool:
    """Return whether some area's demand at the end is beyond its units' limits by more than rounding."""
    units = run.final_units(study.units).select(run.final.active)
    shortfall_mw = units.shortfall_pu(run.final.area_demand_mw / units.base_mva) * units.base_mva
    return bool(np.abs(shortfall_mw).max() > study.settings.tolerances.floor_mw)


def final_injection_mw(study: Study, run: Run) -> Array:
    """The last sample, or the mean over the closing window where the meters are noisy."""
    if study.settings.meters.noise_hz:
        return run.traces.injection_mw[closing_window(study, run)].mean(axis=0)
    return run.traces.injection_mw[-1]


def interchange_errors_mw(study: Study, run: Run) -> Array:
    """Return each control area's largest error of interchange in the closing window.

    Where the meters are noisy it is the mean.
    """
    errors_mw = run.traces.interchange_error_mw[closing_window(study, run)]
    if study.settings.meters.noise_hz:
        return errors_mw.mean(axis=0)
    return errors_mw[np.abs(errors_mw).argmax(axis=0), range(errors_mw.shape[1])]


def dispatch_errors(study: Study, injection_mw: Array, optimal_mw: Array) -> Array:
    """Each unit's relative error. An optimum near zero is measured against the others'."""
    least_mw = max(study.settings.tolerances.floor_mw, 0.1 * np.abs(optimal_mw).mean())
    return np.abs(injection_mw - optimal_mw) / np.maximum(np.abs(optimal_mw), least_mw)


def marginal_spread(
    study: Study, units: Units, injection_mw: Array, unit_price: Array | None = None
) -> float:
    """The dearest unit that could give less, less the cheapest that could give more, over the mean.

    Zero is the KKT condition. Without limits it is (max - min) / mean of the marginal costs. With nodal
    prices, it is the furthest that a unit which could move towards its own is from it, over their mean.
    With control areas it is the largest of any; a price near zero is measured against the others'.
    """
    tolerances = study.settings.tolerances
    injection_pu = injection_mw / units.base_mva
    floor_pu = np.full(len(units), tolerances.floor_mw / units.base_mva)
    near_pu = tolerances.dispatch * np.maximum(np.abs(injection_pu), floor_pu)
    can_fall = injection_pu > units.min_pu + near_pu
    can_rise = injection_pu < units.max_pu - near_pu
    marginal = units.costs.marginal(injection_pu)
    least = np.abs(units.costs.marginal(floor_pu) - units.costs.marginal(0 * floor_pu)).mean()
    if unit_price is not None:
        above = marginal - (price := unit_price / units.costs.price_scale)
        return float(np.r_[above[can_fall], -above[can_rise], 0.0].max() / max(np.abs(price).mean(), least))
    spreads = []
    least = max(least, 0.1 * np.abs(marginal).mean() * bool(units.areas))
    for own in (own for own in units.members if own.any()):
        gap = marginal[own & can_fall].max(initial=-np.inf) - marginal[own & can_rise].min(initial=np.inf)
        free = own & can_fall & can_rise
        spreads.append(max(gap, 0.0) / max(abs(marginal[free if free.any() else own].mean()), least))
    return float(max(spreads))


def communicating_parts(run: Run) -> list[Array]:
    """The groups of active units that can reach each other."""
    parts = [part[run.final.active[part]] for part in run.final.graph.parts()]
    return [part for part in parts if len(part)]


def is_split(study: Study, run: Run) -> bool:
    """Whether units of one control area cannot reach each other."""
    return len(communicating_parts(run)) > (study.units.members & run.final.active).any(axis=1).sum()


def oscillates_without_decay(study: Study, run: Run) -> bool:
    """Whether the second half of a run swings as widely as its first, and far beyond the tolerance."""
    late = run.time_s > (run.time_s[0] + run.time_s[-1]) / 2
    early_hz = swing_hz(run.traces.deviation_hz[~late])
    late_hz = swing_hz(run.traces.deviation_hz[late])
    return late_hz >= max(0.99 * early_hz, _WIDE * study.settings.tolerances.frequency_hz)


def _is_current(study: Study, run: Run, last: Dispatched) -> bool:
    """Whether a dispatch saw the grid as it is now, so that another would find the same."""
    moved = dispatch_errors(
        study, last.injection_mw[run.final.active], run.traces.injection_mw[-1, run.final.active]
    ).max()
    unchanged = run.timeline.last_change_s is None or last.time_s > run.timeline.last_change_s
    return unchanged and (
        study.settings.meters.noise_hz > 0 or moved <= MARGIN * study.settings.tolerances.dispatch
    )


def is_settled(study: Study, run: Run) -> bool:
    """Whether simulating on would change nothing in the verdict. Only the closing window is read."""
    tolerances = study.settings.tolerances
    meters = study.settings.meters
    if missing_evidence(study, run):
        return False
    window = closing_window(study, run)
    frequency_swing_hz = swing_hz(run.traces.deviation_hz[window])
    if not run.final.active.any() or not (run.traces.command_mw.any() or run.period_s):
        still_hz = MARGIN * tolerances.frequency_hz
        small_hz = min(abs(final_offset_hz(study, run)) / _WIDE, _WIDE * tolerances.frequency_hz)
        if is_large(study) and frequency_swing_hz < small_hz:
            # Among hundreds of machines, one may hunt on a limit for good. Frequency is off nominal anyway.
            return swing_hz(np.nanmean(run.traces.deviation_hz[window], axis=1)) <= still_hz
        return frequency_swing_hz <= still_hz

    units = run.final_units(study.units).select(run.final.active)
    injection_mw = final_injection_mw(study, run)[run.final.active]
    demand_pu = run.final.area_demand_mw / units.base_mva
    last = run.redispatch.dispatches[-1] if run.redispatch.dispatches else None
    if run.redispatch.ramp_left_s > _RAMP_OVER_S or (last and not _is_current(study, run, last)):
        return False
    on_schedule = (np.abs(interchange_errors_mw(study, run)) <= MARGIN * tolerances.interchange_mw).all()
    if on_schedule and closing_deviation_hz(study, run) <= MARGIN * tolerances.frequency_hz:
        optimal_mw = (
            last.optimal_mw if last else units.clip(units.equilibrium_command_pu(demand_pu)) * units.base_mva
        )
        if (
            optimal_mw is not None
            and dispatch_errors(study, injection_mw, optimal_mw).max() <= MARGIN * tolerances.dispatch
            and marginal_spread(study, units, injection_mw, last.unit_price if last else None)
            <= MARGIN * tolerances.marginal_cost
            and (not last or last.loading <= 1 + MARGIN * tolerances.rating)
        ):
            return True

    # A still run may be a slow one, so stillness counts only where the optimum is out of reach.
    out_of_reach = (
        units.shortfall_pu(demand_pu).any()
        or is_split(study, run)
        or bool(meters.bias_hz or meters.bias_spread_hz)
        or (last is not None and last.optimal_mw is None)
    )
    drift = dispatch_errors(study, run.traces.injection_mw[window][0, run.final.active], injection_mw).max()
    still = frequency_swing_hz <= 0.05 * tolerances.frequency_hz and drift <= 0.05 * tolerances.dispatch
    # Nothing is known of what a sampled controller is waiting for.
    return bool(out_of_reach and still and not run.period_s)
