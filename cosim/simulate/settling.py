"""How far the end of a run is from nominal frequency and from the economic dispatch."""

import numpy as np

from cosim.core.types import Array
from cosim.linear.plant import is_large
from cosim.simulate.run import Dispatched, Run
from cosim.study.events.moving import moving_span
from cosim.study.events.moving_loads import MovingLoad
from cosim.study.study import Study
from cosim.study.units import Units

MARGIN = 0.5
"""A run goes on until its errors are within this share of the tolerances, so no verdict hangs on rounding."""
_STILL_SHARE = 0.05
"""A run is still if it moves by less than this share of the tolerances in the closing window."""
# Each dispatch starts a ramp, however small.
_RAMP_OVER_S = 0.5
_FAR = 10
"""One deviation of frequency is far larger than another if it is this many times as large."""
_UNDECAYED_SHARE = 0.99
_NEAR_ZERO_SHARE = 0.1
"""A unit's optimum or an area's price is near zero below this share of the mean of all."""
_ON_TIME_S = 1e-6


def closing_s(study: Study, period_s: float) -> float:
    """Return the length of the closing window. A sampled controller of this period must act twice in it."""
    return max(study.settings.simulation.window_s, 2 * period_s)


def closing_window(study: Study, run: Run) -> Array:
    """Return a mask of the samples that span the closing window."""
    start_s = run.time_s[-1] - closing_s(study, run.period_s)
    first = np.searchsorted(run.time_s, start_s, side="right") - 1
    return np.arange(len(run.time_s)) >= first


def _closing_deviations_hz(study: Study, run: Run) -> Array:
    return run.traces.deviation_hz[closing_window(study, run)]


def closing_deviation_hz(study: Study, run: Run) -> float:
    """Return the largest deviation of any machine in the closing window."""
    return float(np.nanmax(np.abs(_closing_deviations_hz(study, run)), initial=0.0))


def swing_hz(deviation_hz: Array) -> float:
    """Return the widest peak-to-peak range of any machine that is in service throughout these samples."""
    return float(np.nanmax(np.ptp(deviation_hz, axis=0), initial=0.0))


def final_offset_hz(study: Study, run: Run) -> float:
    """Return the mean deviation of all machines over the closing window, with its sign."""
    return float(np.nanmean(_closing_deviations_hz(study, run)))


def rests_off_nominal(study: Study, run: Run) -> bool:
    """Return whether the run ends outside the tolerance, and further from nominal than it swings."""
    closing_swing_hz = swing_hz(_closing_deviations_hz(study, run))
    return abs(final_offset_hz(study, run)) > max(study.settings.tolerances.frequency_hz, closing_swing_hz)


def missing_evidence(study: Study, run: Run) -> str | None:
    """Return why a run is too short to show anything, or None. The words follow 'The run ends at 3 s,'."""
    timeline = run.timeline
    if timeline.pending:
        return f"before {timeline.pending}"
    last_change_s = timeline.last_change_s or 0.0
    if timeline.moving and run.ends_moving and last_change_s <= timeline.moving.start_s + _ON_TIME_S:
        return None
    window_s = closing_s(study, run.period_s)
    if run.time_s[-1] - last_change_s >= window_s - _ON_TIME_S:
        return None
    since = "its start" if timeline.last_change_s is None else f"the last change, at {last_change_s:g} s"
    return f"less than the closing window of {window_s:g} s after {since}"


def is_judged_on_quality(study: Study, run: Run) -> bool:
    """Return whether the load moved until it stopped, even if the run went on after that."""
    if run.timeline.moving is None:
        return False
    if run.ends_moving:
        return True
    moving_loads = [event for event in study.events if isinstance(event, MovingLoad)]
    span = moving_span(moving_loads, study.settings.simulation.window_s, run.timeline.moving.end_s)
    return span is not None and span.to_the_end


def active_units(study: Study, run: Run) -> Units:
    """Return the units that can still inject at the end of a run, with the limits that they have then."""
    return run.final_units(study.units).select(run.final.active)


def lacks_reserve(study: Study, run: Run) -> bool:
    """Return whether some area's demand at the end is beyond its units' limits by more than rounding."""
    units = active_units(study, run)
    shortfall_mw = units.shortfall_pu(run.final.area_demand_mw / units.base_mva) * units.base_mva
    return bool(np.abs(shortfall_mw).max() > study.settings.tolerances.floor_mw)


def final_injection_mw(study: Study, run: Run) -> Array:
    """Return each unit's last injection, or its mean over the closing window where the meters are noisy."""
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
    worst_rows = np.abs(errors_mw).argmax(axis=0)
    return errors_mw[worst_rows, np.arange(errors_mw.shape[1])]


def dispatch_errors(study: Study, injection_mw: Array, optimal_mw: Array) -> Array:
    """Return each unit's relative error. An optimum near zero is measured against the others'."""
    min_scale_mw = max(study.settings.tolerances.floor_mw, _NEAR_ZERO_SHARE * np.abs(optimal_mw).mean())
    return np.abs(injection_mw - optimal_mw) / np.maximum(np.abs(optimal_mw), min_scale_mw)


def marginal_spread(
    study: Study, units: Units, injection_mw: Array, unit_price: Array | None = None
) -> float:
    """Return how far the units' marginal costs are from the KKT condition, relative to their mean.

    It is the highest marginal cost of a unit that could give less, minus the lowest of one that could give
    more. Without limits that is (max - min) / mean. Of several control areas, the worst counts.

    With nodal prices, it is the furthest from its price of any unit that could move towards that.
    """
    tolerances = study.settings.tolerances
    injection_pu = injection_mw / units.base_mva
    floor_pu = np.full(len(units), tolerances.floor_mw / units.base_mva)
    near_limit_pu = tolerances.dispatch * np.maximum(np.abs(injection_pu), floor_pu)
    can_fall = injection_pu > units.min_pu + near_limit_pu
    can_rise = injection_pu < units.max_pu - near_limit_pu
    marginal = units.costs.marginal(injection_pu)
    # A mean near zero is no scale. The change of marginal cost over the smallest power that counts is one.
    min_scale = np.abs(units.costs.marginal(floor_pu) - units.costs.marginal(np.zeros(len(units)))).mean()

    if unit_price is not None:
        price = unit_price / units.costs.price_scale
        above_price = marginal - price
        furthest = np.r_[above_price[can_fall], -above_price[can_rise], 0.0].max()
        return float(furthest / max(np.abs(price).mean(), min_scale))

    if units.areas:  # One area's price may be near zero while the others' are not.
        min_scale = max(min_scale, _NEAR_ZERO_SHARE * np.abs(marginal).mean())
    spreads = []
    for in_area in units.members:
        if not in_area.any():
            continue
        highest = marginal[in_area & can_fall].max(initial=-np.inf)
        lowest = marginal[in_area & can_rise].min(initial=np.inf)
        free = in_area & can_fall & can_rise
        mean = marginal[free if free.any() else in_area].mean()
        spreads.append(max(highest - lowest, 0.0) / max(abs(mean), min_scale))
    return float(max(spreads))


def communicating_parts(run: Run) -> list[Array]:
    """Return the groups of active units that can reach each other at the end, as arrays of indices."""
    parts = [part[run.final.active[part]] for part in run.final.graph.parts()]
    return [part for part in parts if len(part)]


def is_split(study: Study, run: Run) -> bool:
    """Return whether some active units of one control area cannot reach each other at the end."""
    working_areas = (study.units.members & run.final.active).any(axis=1).sum()
    return len(communicating_parts(run)) > working_areas


def oscillates_without_decay(study: Study, run: Run) -> bool:
    """Return whether the second half of a run swings as widely as its first, and far beyond the tolerance."""
    is_late = run.time_s > (run.time_s[0] + run.time_s[-1]) / 2
    early_hz = swing_hz(run.traces.deviation_hz[~is_late])
    late_hz = swing_hz(run.traces.deviation_hz[is_late])
    return late_hz >= max(_UNDECAYED_SHARE * early_hz, _FAR * study.settings.tolerances.frequency_hz)


def is_settled(study: Study, run: Run) -> bool:
    """Return whether simulating on would change nothing in the verdict. Only the closing window is read."""
    if missing_evidence(study, run):
        return False
    is_controlled = run.final.active.any() and (run.traces.command_mw.any() or run.period_s)
    if not is_controlled:
        return _frequency_is_still(study, run)

    last_dispatch = run.redispatch.dispatches[-1] if run.redispatch.dispatches else None
    if run.redispatch.ramp_left_s > _RAMP_OVER_S:
        return False
    if last_dispatch and not _is_current(study, run, last_dispatch):
        return False
    if _is_restored(study, run) and _is_optimal(study, run, last_dispatch):
        return True
    # Nothing is known of what a sampled controller is waiting for.
    if run.period_s:
        return False
    # A still run may be a slow one, so stillness counts only where the optimum is out of reach.
    return _loop_is_still(study, run) and _optimum_is_out_of_reach(study, run, last_dispatch)


def _frequency_is_still(study: Study, run: Run) -> bool:
    """Return whether a run without secondary control has reached its steady state."""
    tolerance_hz = study.settings.tolerances.frequency_hz
    deviation_hz = _closing_deviations_hz(study, run)
    machine_swing_hz = swing_hz(deviation_hz)
    small_hz = min(abs(final_offset_hz(study, run)) / _FAR, _FAR * tolerance_hz)
    if is_large(study) and machine_swing_hz < small_hz:
        # Among hundreds of machines, one may hunt on a limit for good. Frequency is off nominal anyway.
        return swing_hz(np.nanmean(deviation_hz, axis=1)) <= MARGIN * tolerance_hz
    return machine_swing_hz <= MARGIN * tolerance_hz


def _is_current(study: Study, run: Run, dispatch: Dispatched) -> bool:
    """Return whether a dispatch saw the grid as it is now, so that another would find the same."""
    last_change_s = run.timeline.last_change_s
    if last_change_s is not None and dispatch.time_s <= last_change_s:
        return False
    if study.settings.meters.noise_hz > 0:  # The units never stop moving.
        return True
    active = run.final.active
    moved = dispatch_errors(study, dispatch.injection_mw[active], run.traces.injection_mw[-1, active])
    return moved.max() <= MARGIN * study.settings.tolerances.dispatch


def _is_restored(study: Study, run: Run) -> bool:
    """Return whether frequency and every area's interchange are well within their tolerances."""
    tolerances = study.settings.tolerances
    on_schedule = (np.abs(interchange_errors_mw(study, run)) <= MARGIN * tolerances.interchange_mw).all()
    return bool(on_schedule) and closing_deviation_hz(study, run) <= MARGIN * tolerances.frequency_hz


def _is_optimal(study: Study, run: Run, last_dispatch: Dispatched | None) -> bool:
    """Return whether the units are well within the tolerances of the last AC dispatch or the closed form."""
    tolerances = study.settings.tolerances
    units = active_units(study, run)
    if last_dispatch is None:
        command_pu = units.equilibrium_command_pu(run.final.area_demand_mw / units.base_mva)
        optimal_mw = units.clip(command_pu) * units.base_mva
        unit_price = None
    elif last_dispatch.optimal_mw is not None and last_dispatch.loading <= 1 + MARGIN * tolerances.rating:
        optimal_mw = last_dispatch.optimal_mw
        unit_price = last_dispatch.unit_price
    else:
        return False
    injection_mw = final_injection_mw(study, run)[run.final.active]
    if not dispatch_errors(study, injection_mw, optimal_mw).max() <= MARGIN * tolerances.dispatch:
        return False
    return marginal_spread(study, units, injection_mw, unit_price) <= MARGIN * tolerances.marginal_cost


def _optimum_is_out_of_reach(study: Study, run: Run, last_dispatch: Dispatched | None) -> bool:
    units = active_units(study, run)
    meters = study.settings.meters
    is_short = units.shortfall_pu(run.final.area_demand_mw / units.base_mva).any()
    is_biased = meters.bias_hz or meters.bias_spread_hz
    dispatch_failed = last_dispatch is not None and last_dispatch.optimal_mw is None
    return bool(is_short or is_biased or dispatch_failed or is_split(study, run))


def _loop_is_still(study: Study, run: Run) -> bool:
    """Return whether frequency and the injections all but stand still in the closing window."""
    tolerances = study.settings.tolerances
    active = run.final.active
    opening_mw = run.traces.injection_mw[closing_window(study, run)][0, active]
    drift = dispatch_errors(study, opening_mw, final_injection_mw(study, run)[active]).max()
    frequency_is_still = (
        swing_hz(_closing_deviations_hz(study, run)) <= _STILL_SHARE * tolerances.frequency_hz
    )
    return bool(frequency_is_still and drift <= _STILL_SHARE * tolerances.dispatch)
