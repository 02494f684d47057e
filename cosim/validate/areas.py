"""The control areas and their ties, as they stand in a report."""

import numpy as np

from cosim.checks.quality import Quality
from cosim.core.types import Array
from cosim.dispatch.branches import end_powers_pu
from cosim.dispatch.model import Optimum, optimize
from cosim.records.dispatch import AreaRow, Dispatch
from cosim.records.validation import TieRow
from cosim.simulate.run import Run
from cosim.simulate.settling import final_injection_mw
from cosim.study.grid import PowerFlow
from cosim.study.study import Study
from cosim.study.units import Units


def _entering_mw(flow: PowerFlow, base_mva: float) -> Array:
    return end_powers_pu(flow.lines, flow.phasor_pu)[0].real * base_mva


def area_rows(study: Study, optimum: Optimum | None, demand_mw: Array) -> list[AreaRow]:
    areas = study.areas
    if not areas.has_interchange:
        return []
    flow = study.grid.flow
    export_mw = areas.exports(flow.lines.start, flow.lines.end) @ _entering_mw(flow, study.grid.base_mva)
    return [
        AreaRow(
            area=name,
            units=study.units.select(study.units.members[place]).buses,
            bias_mw_per_hz=areas.bias_mw_per_hz[place],
            export_mw=export_mw[place],
            demand_mw=demand_mw[place] if optimum else None,
            price=optimum.area_price[place] if optimum else None,
        )
        for place, name in enumerate(areas.names)
    ]


def simulated_area_rows(study: Study, run: Run, optimum: Optimum | None) -> list[AreaRow]:
    rows = area_rows(study, optimum, run.final.area_demand_mw)
    if not run.completed or not rows:
        return rows
    ends_mw = (
        run.traces.export_mw[-1],
        run.traces.scheduled_mw[-1],
        study.units.members @ final_injection_mw(study, run),
    )
    for row, ends in zip(rows, np.transpose(ends_mw).tolist(), strict=True):
        row.interchange_change_mw, row.scheduled_change_mw, row.injection_mw = ends
    for row, cps1, minutes in (
        zip(rows, *Quality(study, run).performance, strict=True) if run.timeline.moving else ()
    ):
        row.cps1_percent = float(cps1)
        row.baal_minutes = int(minutes)
    return rows


def add_schedule_cost(dispatch: Dispatch, units: Units, optimum: Optimum) -> None:
    """Against the same total demand at one price."""
    if units.areas:
        shared = optimize(units.as_one_area(), optimum.demand_mw)
        dispatch.shared_price = shared.price
        dispatch.schedule_cost = max(optimum.cost - shared.cost, 0.0)


def tie_rows(study: Study, run: Run) -> list[TieRow]:
    """A surrogate has no flow of its own for each."""
    areas = study.areas
    if not areas.has_interchange:
        return []
    flow = study.grid.flow
    base_mva = study.grid.base_mva
    lines = study.grid.flow.lines
    end_mw = (
        dict(zip(run.flow.lines.names, _entering_mw(run.flow, base_mva), strict=True)) if run.flow else None
    )
    start_mw = _entering_mw(flow, base_mva)
    ends = flow.ends
    return [
        TieRow(
            name=lines.names[line],
            from_bus=ends[line][0],
            to_bus=ends[line][1],
            from_area=areas.names[areas.of_bus[lines.start[line]]],
            to_area=areas.names[areas.of_bus[lines.end[line]]],
            start_mw=start_mw[line],
            flow_mw=None if end_mw is None else end_mw.get(lines.names[line], 0.0),
        )
        for line in np.flatnonzero(areas.of_bus[lines.start] != areas.of_bus[lines.end])
    ]
