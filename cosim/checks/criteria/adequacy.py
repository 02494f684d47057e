"""Do the units have enough reserve, and do they act soon enough to avoid load shedding?"""

from typing import NamedTuple

import numpy as np

from cosim.checks import advice
from cosim.checks.scoring import Criterion, Evidence, Score, no_steady_state
from cosim.core.types import Array
from cosim.report.wording import amounts
from cosim.simulate.inputs import load_at
from cosim.simulate.run import Run
from cosim.study.events.moving_loads import MovingLoad
from cosim.study.study import Study

# The share of a moving load that is allowed for the change in losses that it causes.
_LOSS_SHARE = 0.2
_ROUNDING_S = 1e-6


class _Shortfall(NamedTuple):
    """A control area's demand, and the part of it that is beyond its units' limits. Both have a sign."""

    area: int
    demand_mw: float
    beyond_mw: float


def reserve(evidence: Evidence) -> Score | None:
    """Score how much of the final demand is beyond the units' limits, in the area where that is largest."""
    study = evidence.study
    run = evidence.run
    optimality = evidence.optimality
    if run.ends_moving:
        return _reserve_under_moving_load(evidence)
    is_short = optimality is not None and optimality.shortfall_mw != 0
    if not (is_short or _has_limited_units(study)):
        return None
    if optimality is None:
        return no_steady_state(0.0, run)

    area = optimality.short_area
    shortfall = _Shortfall(area, run.final.area_demand_mw[area], optimality.shortfall_mw)
    return Score(
        abs(shortfall.beyond_mw),
        0.0,
        if_passed=f"The units' limits cover the demand of {optimality.demand_mw:z.1f} MW.",
        if_failed=_describe(study, shortfall, "demand", upward=shortfall.demand_mw > 0),
        next_step=advice.for_reserve(evidence),
    )


def _reserve_under_moving_load(evidence: Evidence) -> Score | None:
    """Score whether the units' limits cover the lasting demand of steps, ramps, trips and outages.

    The moving load itself is judged by the quality of control, so this is None if nothing else happened.
    """
    study = evidence.study
    run = evidence.run
    moving_loads = [event for event in study.events if isinstance(event, MovingLoad)]
    last_start_s = max((event.time_s for event in moving_loads), default=0.0)
    changed_later = (run.timeline.last_change_s or 0.0) > last_start_s + _ROUNDING_S
    has_other_events = len(moving_loads) < len(study.events) or changed_later
    is_tested = has_other_events and _has_limited_units(study)
    if not run.completed:
        return no_steady_state(0.0, run) if is_tested else None

    moving_by_bus_pu = load_at(study, run.time_s[-1], moving_loads)
    moving_by_area_mw = study.grid.base_mva * np.bincount(study.control_areas.of_bus, moving_by_bus_pu)
    shortfall = _lasting_shortfall(study, run, moving_by_area_mw)
    # With no other known event, the demand that is left is the moving load's losses. It is still scored,
    # because a case's own event may coincide with the start of the moving load.
    losses_mw = 0.0 if has_other_events else _LOSS_SHARE * np.abs(moving_by_area_mw).sum()
    if abs(shortfall.beyond_mw) < study.settings.tolerances.floor_mw + losses_mw:
        message = "The units' limits cover the demand of the events other than the moving load."
        return Score(0.0, 0.0, if_passed=message) if is_tested else None
    return Score(
        abs(shortfall.beyond_mw),
        0.0,
        if_failed=_describe(study, shortfall, "lasting demand", upward=shortfall.beyond_mw > 0),
        next_step=advice.for_reserve(evidence),
    )


def _lasting_shortfall(study: Study, run: Run, moving_by_area_mw: Array) -> _Shortfall:
    """Return the largest shortfall that an area has both with and without the moving load's last value."""
    base_mva = study.grid.base_mva
    is_controlled = run.final.active.any() or run.traces.command_mw.any()
    units = run.final_units(study.units).select(run.final.active) if is_controlled else study.units

    # These have a row with the moving load and a row without it, and a column for each area.
    demands_mw = np.array([run.final.area_demand_mw, run.final.area_demand_mw - moving_by_area_mw])
    beyond_mw = base_mva * np.array([units.shortfall_pu(row_mw / base_mva) for row_mw in demands_mw])
    # Of two shortfalls with the same sign this takes the smaller, and otherwise zero.
    lasting_mw = np.clip(0.0, beyond_mw.min(axis=0), beyond_mw.max(axis=0))

    area = int(np.abs(lasting_mw).argmax())
    smaller_row = np.abs(beyond_mw[:, area]).argmin()
    return _Shortfall(area, float(demands_mw[smaller_row, area]), float(lasting_mw[area]))


def _has_limited_units(study: Study) -> bool:
    return bool(study.units.limited.any() or study.units.hardware.stores.any())


def _describe(study: Study, shortfall: _Shortfall, demand_name: str, *, upward: bool) -> str:
    demand, total_limit = amounts(shortfall.demand_mw, shortfall.demand_mw - shortfall.beyond_mw, "MW")
    beyond, _ = amounts(abs(shortfall.beyond_mw), 0.0, "MW")
    column = "max_mw" if upward else "min_mw"
    return (
        f"Too little reserve{study.control_areas.where(shortfall.area)}: the {demand_name} of {demand} is "
        f"{beyond} "
        f"beyond the units' total {column} of {total_limit}."
    )


def load_shedding(evidence: Evidence) -> Score | None:
    """Score the lowest frequency of any machine, if the study has a load-shedding threshold."""
    study = evidence.study
    run = evidence.run
    threshold_hz = study.settings.tolerances.load_shedding_hz
    if threshold_hz is None:
        return None
    if not run.completed:
        return no_steady_state(threshold_hz, run)

    lowest_hz = run.lowest_hz(study.grid.frequency_hz)
    lowest, threshold = amounts(lowest_hz, threshold_hz, "Hz")
    return Score(
        lowest_hz,
        threshold_hz,
        if_passed=f"The lowest frequency, {lowest}, is above the load-shedding threshold of {threshold}.",
        if_failed=f"The lowest frequency, {lowest}, is below the load-shedding threshold of {threshold}.",
        next_step="Add units or reserve that act sooner, or keep more inertia on the grid.",
    )


CRITERIA = (
    Criterion(reserve, "Reserve suffices", "MW", "≤"),
    Criterion(load_shedding, "No load shedding", "Hz", "≥"),
)
