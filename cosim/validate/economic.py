"""The economic dispatch as it stands in a report, with a run beside it or alone."""

import contextlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from cosim.checks.cautions import costs_caution
from cosim.checks.optimality import Optimality
from cosim.core.errors import SolverError, listing
from cosim.core.types import BusId
from cosim.dispatch.model import Optimum, optimize
from cosim.dispatch.true_costs import true_optimum_mw
from cosim.loading.areas import demands_mw
from cosim.loading.study import StudyLike, as_study
from cosim.records.base import Caution
from cosim.records.dispatch import Dispatch, DispatchRecord, StartMove, TrueCosts, UnitRow
from cosim.report.report import Report
from cosim.simulate.run import Run
from cosim.study.costs.functions import CustomCost
from cosim.study.grid import Measurement
from cosim.study.study import Study
from cosim.study.tables.hardware import hardware_columns
from cosim.study.tables.published_costs import Published
from cosim.study.units import Units
from cosim.validate.areas import add_schedule_cost, area_rows
from cosim.validate.provenance import provenance


def solve_dispatch(study: StudyLike, *, demand_mw: float | Mapping[int | str, float]) -> Report:
    """The cheapest way for a study's units to meet a change in demand, from Ipopt. Nothing is simulated.

    Args:
        study: A `Study`, or anything that `load_study` takes.
        demand_mw: The change in demand, of either sign. With control areas, a dict gives each one's, and a
            number is shared by their load.

    Returns:
        A report, whose tables `units` and `dispatch` have the optimum.

    Raises:
        InputError: If the study cannot be loaded, or the demand is beyond the units' limits.
        SolverError: If Ipopt finds no optimum.

    Example:
        >>> report = cosim.solve_dispatch("ieee14", demand_mw=50)
        >>> print(round(report.units.optimal_mw.sum(), 6))
        50.0
    """
    study = as_study(study)
    optimum = optimize(study.units, by_area_mw := demands_mw(study, demand_mw))
    dispatch = dispatch_record(study, optimum)
    areas = area_rows(study, optimum, by_area_mw)
    add_schedule_cost(dispatch, study.units, optimum)
    if study.units.move_before_event:
        dispatch.start = start_move(study)
    if study.published:
        dispatch.published = _true_costs(study.published, study.units, optimum)
    left_out = (
        "Losses and ratings are left out here. 'cosim validate' applies them, with dispatch.interval_s."
    )
    met = f"at a price of {optimum.price:.6g} {dispatch.price_unit}, which every free unit shares"
    if areas:
        prices = (f"{area.demand_mw:.6g} MW in area {area.area} at {area.price:.6g}" for area in areas)
        met = f"area by area: {listing(prices, 12)} {dispatch.price_unit.rstrip('.')}"
    record = DispatchRecord(
        format=2 if areas else 1,
        kind="dispatch",
        study=study.name,
        passed=True,
        verdict=f"{optimum.demand_mw:g} MW is met {met}.",
        units=unit_rows(study, study.units.buses, optimum),
        dispatch=dispatch,
        notes=[note for note in study.notes if getattr(note, "kind", None) in ("costs", "areas")],
        cautions=Caution.all_of(
            costs=costs_caution(study), network=left_out * bool(study.dispatch_interval_s or study.ratings)
        ),
        assumed={key: why for key, why in study.assumed.items() if key.startswith("units")},
        provenance=provenance(study, optimum.solver),
        trajectories=[],
    )
    if areas:
        record.areas = areas
    return Report(record.data())


def unit_rows(study: Study, solved: tuple[BusId, ...], optimum: Optimum | None) -> list[UnitRow]:
    """Every unit of the study. Those that are not among `solved` have no optimum."""
    units = study.units
    costs = study.units.costs
    places = {bus: place for place, bus in enumerate(solved)}

    def optimal(bus: BusId, name: str) -> Any:
        return getattr(optimum, name)[places[bus]] if bus in places else None

    rows = [
        UnitRow(
            bus=bus,
            cost=costs.coefficient[unit],
            actuator="governor" if units.governed[unit] else "inverter",
            min_mw=units.min_pu[unit] * units.base_mva,
            max_mw=units.max_pu[unit] * units.base_mva,
            optimal_mw=optimal(bus, "injection_mw"),
            **{name: optimal(bus, name) for name in ("marginal_cost", "binding", "limit_multiplier")},
        )
        for unit, bus in enumerate(units.buses)
    ]
    for row, offset in zip(rows, costs.offset, strict=True) if costs.money else ():
        row.linear_cost = float(f"{offset * costs.price_scale:.15g}")
    for row, place in zip(rows, units.area, strict=True) if units.areas else ():
        row.area = units.areas[place]
    for name, values in hardware_columns(units.hardware, units.base_mva).items():
        for row, value in zip(rows, values.tolist(), strict=True):
            setattr(
                row, "start_charge" if name == "state_of_charge" else name, None if np.isnan(value) else value
            )
    return rows


def dispatch_record(study: Study, optimum: Optimum | None) -> Dispatch:
    costs = study.units.costs
    if isinstance(costs.base, CustomCost):
        form = f"C(cost·u) / cost with C(x) = {costs.base.expression}, u in p.u."
    else:
        power = costs.base.power
        form = "cost·P² + linear_cost·P, P in MW" if costs.money else f"cost·u^{power} / {power}, u in p.u."
    return Dispatch(
        solver=optimum.solver if optimum else None,
        demand_mw=optimum.demand_mw if optimum else None,
        price=optimum.price if optimum else None,
        cost=optimum.cost if optimum else None,
        cost_form=form,
        price_unit="$/MWh" if costs.money else "p.u.",
        cost_unit="$/h" if costs.money else "p.u.",
    )


def simulated_dispatch_record(study: Study, run: Run, optimality: Optimality | None) -> Dispatch:
    dispatch = dispatch_record(study, optimality.optimum if optimality else None)
    if optimality:
        dispatch.demand_mw = optimality.demand_mw
        dispatch.demand_by_cause_mw = run.final.demand_mw
        dispatch.shortfall_mw = optimality.shortfall_mw
        dispatch.simulated_cost = optimality.cost
        dispatch.cost_gap = optimality.cost - optimality.optimum.cost
        dispatch.kkt = optimality.kkt_residuals
        dispatch.parts = optimality.parts
        add_schedule_cost(dispatch, optimality.units, optimality.optimum)
    if run.redispatch.start_pu is not None or (
        study.units.move_before_event and not study.dispatch_interval_s
    ):
        dispatch.start = start_move(study, run)
    if study.published and optimality:
        units = optimality.units
        measured = run.final.measured if optimality.network else None
        dispatch.published = _true_costs(
            study.published, units, None if optimality.unsolved else optimality.optimum, measured
        )
        dispatch.published.simulated_cost = study.published.cost(units, optimality.injection_mw)
    return dispatch


def start_move(study: Study, run: Run | None = None) -> StartMove:
    """As simulated where the events waited for it, and otherwise as it was planned."""
    units = study.units
    figures = {}
    start_pu = run.cheapest_pu(units) if run else units.equilibrium_command_pu(0.0)
    moved_mw = units.clip(start_pu) * units.base_mva
    if run and run.redispatch.start_pu is not None:
        figures["ramp_s"] = run.redispatch.start_ramp_s
        if run.time_s[0] < 0 and not run.failed_before_event:
            moved_mw = run.traces.injection_mw[run.time_s <= 0][-1]
            figures["deviation_hz"] = float(np.nanmax(np.abs(run.traces.deviation_hz[run.time_s <= 0])))
    if study.published:
        saving = -study.published.cost(units, moved_mw)
    else:
        saving = -float(np.diff(units.costs.reported_total(np.outer([0, 1], moved_mw) / units.base_mva))[0])
    return StartMove(
        moved_mw=np.abs(moved_mw).sum() / 2, largest_mw=np.abs(moved_mw).max(), saving=saving + 0.0, **figures
    )


def _true_costs(
    published: Published, units: Units, optimum: Optimum | None, measured: Measurement | None = None
) -> TrueCosts:
    """It only informs, so a failure to solve leaves the gap open."""
    record = TrueCosts(
        **{name: value for name, value in vars(published).items() if name != "supplies"}, gap=None
    )
    if optimum is not None:
        with contextlib.suppress(SolverError):
            own = published.cost(units, optimum.injection_mw)
            true_mw = optimum.injection_mw.copy()
            for area in (area for area in units.members if area.any()):
                true_mw[area] = true_optimum_mw(
                    published, units.select(area).as_one_area(), true_mw[area], measured
                )
            # The law's optimum is feasible too, so a higher cost is the barrier's rounding.
            record.optimal_cost = min(published.cost(units, true_mw), own)
            record.gap = own - record.optimal_cost
    return record
