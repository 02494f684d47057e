"""The economic dispatch in a report, alone or beside a run."""

import contextlib

import numpy as np

from cosim.checks.figures.optimality import Optimality
from cosim.core.errors import SolverError
from cosim.core.types import Array
from cosim.dispatch.model import Optimum, optimize
from cosim.dispatch.true_costs import true_optimum_mw
from cosim.records.dispatch import Dispatch, StartMove, TrueCosts
from cosim.simulate.run import Run
from cosim.study.costs.functions import CustomCost
from cosim.study.grid import Measurement
from cosim.study.study import Study
from cosim.study.tables.published_costs import Published
from cosim.study.units import Units


def dispatch_record(study: Study, optimum: Optimum) -> Dispatch:
    """Return the section for a dispatch of all the study's units, where nothing was simulated."""
    dispatch = _totals(study, optimum)
    _add_schedule_cost(dispatch, study.units, optimum)
    if study.units.move_before_event:
        dispatch.start = _start_move(study, None)
    if study.published:
        dispatch.published = _true_costs(study.published, study.units, optimum, None)
    return dispatch


def simulated_dispatch_record(study: Study, run: Run, optimality: Optimality | None) -> Dispatch:
    """Return the section for the dispatch at the end of a run, with the simulated figures beside it."""
    dispatch = _totals(study, optimality.optimum if optimality else None)
    # With the AC dispatch in the loop, only the run can tell whether the units had to move first.
    has_planned_move = study.units.move_before_event and not study.dispatch_interval_s
    if run.redispatch.start_pu is not None or has_planned_move:
        dispatch.start = _start_move(study, run)
    if optimality is None:
        return dispatch

    dispatch.demand_mw = optimality.demand_mw
    dispatch.demand_by_cause_mw = run.final.demand_mw
    dispatch.shortfall_mw = optimality.shortfall_mw
    dispatch.simulated_cost = optimality.cost
    dispatch.cost_gap = optimality.cost - optimality.optimum.cost
    dispatch.kkt = optimality.kkt_residuals
    dispatch.parts = optimality.parts
    _add_schedule_cost(dispatch, optimality.units, optimality.optimum)
    if study.published:
        optimum = None if optimality.unsolved else optimality.optimum
        measured = run.final.measured if optimality.network else None
        dispatch.published = _true_costs(study.published, optimality.units, optimum, measured)
        dispatch.published.simulated_cost = study.published.cost(optimality.units, optimality.injection_mw)
    return dispatch


def _totals(study: Study, optimum: Optimum | None) -> Dispatch:
    in_money = study.units.costs.money
    return Dispatch(
        solver=optimum.solver if optimum else None,
        demand_mw=optimum.demand_mw if optimum else None,
        price=optimum.price if optimum else None,
        cost=optimum.cost if optimum else None,
        cost_form=_cost_form(study.units),
        price_unit="$/MWh" if in_money else "p.u.",
        cost_unit="$/h" if in_money else "p.u.",
    )


def _cost_form(units: Units) -> str:
    """Return a unit's cost as a formula in the columns of the report's table."""
    function = units.costs.base
    if isinstance(function, CustomCost):
        return f"C(cost·u) / cost with C(x) = {function.expression}, u in p.u."
    if units.costs.money:
        return "cost·P² + linear_cost·P, P in MW"
    return f"cost·u^{function.power} / {function.power}, u in p.u."


def _add_schedule_cost(dispatch: Dispatch, units: Units, optimum: Optimum) -> None:
    """Add what it costs to hold the areas' schedules, against meeting the same demand at one price."""
    if not units.areas:
        return
    as_one_area = optimize(units.as_one_area(), optimum.demand_mw)
    dispatch.shared_price = as_one_area.price
    dispatch.schedule_cost = max(optimum.cost - as_one_area.cost, 0.0)


def _start_move(study: Study, run: Run | None) -> StartMove:
    """Return the move to the cheapest schedule: as simulated if the events waited for it, else as planned."""
    units = study.units
    start_pu = run.cheapest_pu(units) if run else units.equilibrium_command_pu(0.0)
    move_mw = units.clip(start_pu) * units.base_mva
    simulated = {}
    if run and run.redispatch.start_pu is not None:
        simulated["ramp_s"] = run.redispatch.start_ramp_s
        if run.time_s[0] < 0 and not run.failed_before_event:
            during_move = run.time_s <= 0
            move_mw = run.traces.injection_mw[during_move][-1]
            simulated["deviation_hz"] = float(np.nanmax(np.abs(run.traces.deviation_hz[during_move])))
    return StartMove(
        moved_mw=np.abs(move_mw).sum() / 2,  # Each MW leaves one unit and arrives at another.
        largest_mw=np.abs(move_mw).max(),
        saving=0.0 - _change_in_cost(study, move_mw),  # A plain minus would turn 0.0 into -0.0.
        **simulated,
    )


def _change_in_cost(study: Study, move_mw: Array) -> float:
    units = study.units
    if study.published:
        return study.published.cost(units, move_mw)
    before_and_after_mw = np.vstack([np.zeros_like(move_mw), move_mw])
    before, after = units.costs.reported_total(before_and_after_mw / units.base_mva)
    return float(after - before)


def _true_costs(
    published: Published, units: Units, optimum: Optimum | None, measured: Measurement | None
) -> TrueCosts:
    """Return the published costs, and how much more the control law's optimum costs than their own."""
    record = TrueCosts(
        source=published.source,
        least_a=published.least_a,
        curved=published.curved,
        fitted=published.fitted,
        schedule_cost=published.schedule_cost,
        gap=None,
    )
    if optimum is None:
        return record
    # No check depends on the gap, so a failure to solve leaves it open.
    with contextlib.suppress(SolverError):
        law_cost = published.cost(units, optimum.injection_mw)
        true_cost = published.cost(units, _true_optimum_by_area_mw(published, units, optimum, measured))
        # The law's optimum is feasible too, so a higher true cost is only the solver's rounding.
        record.optimal_cost = min(true_cost, law_cost)
        record.gap = law_cost - record.optimal_cost
    return record


def _true_optimum_by_area_mw(
    published: Published, units: Units, optimum: Optimum, measured: Measurement | None
) -> Array:
    """Return the injections that meet each area's demand most cheaply under the published costs."""
    injection_mw = optimum.injection_mw.copy()
    for in_area in units.members:
        if in_area.any():
            area_units = units.select(in_area).as_one_area()
            injection_mw[in_area] = true_optimum_mw(published, area_units, injection_mw[in_area], measured)
    return injection_mw
