"""The check of the reserve in a run that ends with its load still moving."""

import numpy as np

from cosim.checks.scoring import Evidence, Score, unscored
from cosim.report.wording import amounts
from cosim.simulate.inputs import load_at
from cosim.study.events.moving_loads import MovingLoad

_LOSS_SHARE = 0.2


def reserve_under_moving_load(evidence: Evidence, next_step: str) -> Score | None:
    """Score whether the units' limits cover what steps, ramps, trips and outages leave for good.

    The moving load itself is judged by the quality of control. So a demand counts as beyond the limits only
    as far as it is so both with and without the moving load's last value. None if nothing else happened.
    """
    study, run, *_ = evidence
    assert run.timeline.moving
    moving = [event for event in study.events if isinstance(event, MovingLoad)]
    last_start_s = max((event.time_s for event in moving), default=0.0)
    has_others = len(moving) < len(study.events) or (run.timeline.last_change_s or 0.0) > last_start_s + 1e-6
    can_run_out = study.units.limited.any() or study.units.hardware.stores.any()
    if not run.completed:
        return unscored(0.0, "the run ended early") if can_run_out and has_others else None

    base_mva = study.grid.base_mva
    controlled = run.final.active.any() or run.traces.command_mw.any()
    units = run.final_units(study.units).select(run.final.active) if controlled else study.units
    moving_mw = base_mva * np.bincount(study.areas.of_bus, load_at(study, run.time_s[-1], moving))
    demands_mw = np.array([run.final.area_demand_mw, run.final.area_demand_mw - moving_mw])
    beyond_mw = base_mva * np.array([units.shortfall_pu(row_mw / base_mva) for row_mw in demands_mw])
    shortfalls_mw = np.clip(0.0, beyond_mw.min(axis=0), beyond_mw.max(axis=0))
    area = int(np.abs(shortfalls_mw).argmax())
    shortfall_mw = float(shortfalls_mw[area])
    # A case's own event may hide at the start of the moving load, but not in the losses that this causes.
    losses_mw = 0.0 if has_others else _LOSS_SHARE * np.abs(moving_mw).sum()
    if abs(shortfall_mw) < study.settings.tolerances.floor_mw + losses_mw:
        held = "The units' limits cover the demand of the events other than the moving load."
        return Score(0.0, 0.0, held) if can_run_out and has_others else None

    demand_mw = float(demands_mw[np.abs(beyond_mw[:, area]).argmin(), area])
    demand, limits = amounts(demand_mw, demand_mw - shortfall_mw, "MW")
    where = study.areas.where(area)
    missed = (
        f"Too little reserve{where}: the lasting demand of {demand} is "
        f"{amounts(abs(shortfall_mw), 0.0, 'MW')[0]} beyond the units' total "
        f"{'max_mw' if shortfall_mw > 0 else 'min_mw'} of {limits}."
    )
    return Score(abs(shortfall_mw), 0.0, "", missed, next_step)
