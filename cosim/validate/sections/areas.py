"""The control areas and their tie lines in a report. A grid that is one area has no rows."""

import numpy as np

from cosim.checks.figures.quality import Quality
from cosim.core.types import Array
from cosim.dispatch.branches import end_powers_pu
from cosim.dispatch.model import Optimum
from cosim.records.dispatch import AreaRow
from cosim.records.validation import TieRow
from cosim.simulate.run import Run
from cosim.simulate.settling import final_injection_mw
from cosim.study.grid import PowerFlow
from cosim.study.study import Study


def area_rows(study: Study, optimum: Optimum | None, demand_mw: Array) -> list[AreaRow]:
    """Return a row for each control area, with its demand and its price if there is an optimum."""
    areas = study.control_areas
    if not areas.has_interchange:
        return []
    flow = study.grid.flow
    export_mw = areas.exports(flow.lines.start, flow.lines.end) @ _sending_end_mw(flow, study.grid.base_mva)
    return [
        AreaRow(
            area=name,
            units=study.units.select(study.units.members[area]).buses,
            bias_mw_per_hz=areas.bias_mw_per_hz[area],
            export_mw=export_mw[area],
            demand_mw=demand_mw[area] if optimum else None,
            price=optimum.area_price[area] if optimum else None,
        )
        for area, name in enumerate(areas.names)
    ]


def simulated_area_rows(study: Study, run: Run, optimum: Optimum | None) -> list[AreaRow]:
    """Return a row for each control area, with its interchange and injection at the end of a run."""
    rows = area_rows(study, optimum, run.final.area_demand_mw)
    if not run.completed:
        return rows
    injection_mw = study.units.members @ final_injection_mw(study, run)
    performance = Quality(study, run).performance if run.timeline.moving else None
    for area, row in enumerate(rows):
        row.interchange_change_mw = float(run.traces.export_mw[-1, area])
        row.scheduled_change_mw = float(run.traces.scheduled_mw[-1, area])
        row.injection_mw = float(injection_mw[area])
        if performance:
            row.cps1_percent = float(performance.cps1_percent[area])
            row.baal_minutes = int(performance.baal_minutes[area])
    return rows


def tie_rows(study: Study, run: Run) -> list[TieRow]:
    """Return a row for each tie line. A run on a surrogate has no final flow for a single line."""
    areas = study.control_areas
    base_mva = study.grid.base_mva
    flow = study.grid.flow
    lines = flow.lines
    line_ends = flow.ends
    from_area = areas.of_bus[lines.start]
    to_area = areas.of_bus[lines.end]
    start_mw = _sending_end_mw(flow, base_mva)
    final_mw = None
    if run.flow:
        final_mw = dict(zip(run.flow.lines.names, _sending_end_mw(run.flow, base_mva), strict=True))

    rows = []
    for line in np.flatnonzero(from_area != to_area):
        name = lines.names[line]
        from_bus, to_bus = line_ends[line]
        rows.append(
            TieRow(
                name=name,
                from_bus=from_bus,
                to_bus=to_bus,
                from_area=areas.names[from_area[line]],
                to_area=areas.names[to_area[line]],
                start_mw=start_mw[line],
                # A line that has tripped is not in the final power flow.
                flow_mw=None if final_mw is None else final_mw.get(name, 0.0),
            )
        )
    return rows


def _sending_end_mw(flow: PowerFlow, base_mva: float) -> Array:
    """Return the active power that enters each line at its first bus."""
    sending_pu, _ = end_powers_pu(flow.lines, flow.phasor_pu)
    return sending_pu.real * base_mva
