"""Dividing a study into control areas, and mending those that could not work as they are given."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cosim.core.errors import InputError, listing
from cosim.core.types import AreaId, Array
from cosim.linear.response import default_bias_mw_per_hz
from cosim.loading.economics import is_from_case, table_source
from cosim.study.areas import Areas, area_index, read_areas
from cosim.study.buses import named_buses, star_points
from cosim.study.grid import Grid
from cosim.study.settings import FROM_CASE, Settings
from cosim.study.study import Study
from cosim.study.units import Units

# These keep a jumper, and an area with no load, from dividing by zero.
_MIN_IMPEDANCE_PU = 1e-9
_MIN_LOAD_MW = 1e-9


class LoadedAreas(NamedTuple):
    """A study's control areas, its units with the area of each, and notes on what was decided."""

    areas: Areas
    units: Units
    notes: list[str]


def area_source(given: Any, settings: Settings, folder: Path) -> Any:
    """Return where the areas come from: `FROM_CASE`, a path, a DataFrame, or None for an undivided grid.

    `given` is the caller's value, which replaces the study's. The study's paths start from `folder`.
    """
    source = settings.control.areas if given is None else given
    if is_from_case(source):
        return FROM_CASE
    if isinstance(source, str) and not Path(source).suffix:
        raise InputError(
            f"'control.areas' is '{source}'. Use '{FROM_CASE}', or a table's file name.",
            kind="unknown",
            field="control.areas",
        )
    return table_source(given, settings.control.areas, folder)


def load_areas(source: Any, grid: Grid, units: Units, settings: Settings, label: str) -> LoadedAreas:
    """Return the control areas from what `area_source` gave. `label` names the study in messages."""
    given_bias = settings.control.bias_mw_per_hz
    if source is not None:
        areas, notes = _divide(source, grid, units, label)
    elif given_bias:
        raise InputError(
            f"{label}: control.bias_mw_per_hz needs control areas. Set control.areas.",
            kind="conflict",
            file=label,
            field="control.bias_mw_per_hz",
        )
    else:
        areas = Areas.whole(grid)
        notes = []

    if areas.has_interchange:
        _require_no_jumper_ties(areas, grid, label)
        areas, bias_note = _with_bias(areas, grid, given_bias, label)
        notes.append(bias_note)
    area_of_unit = areas.of_bus[grid.positions(units.buses)]
    return LoadedAreas(areas, units.in_areas(areas.names, area_of_unit), notes)


def demands_mw(study: Study, demand_mw: float | Mapping[AreaId, float]) -> Array:
    """Return the demand of each area, from one for each area named or one that all share by their load."""
    areas = study.control_areas
    if not isinstance(demand_mw, Mapping):
        loads_mw = np.bincount(areas.of_bus, study.grid.load_mw).clip(_MIN_LOAD_MW)
        return float(demand_mw) * (loads_mw / loads_mw.sum())
    if not areas.has_interchange:
        raise InputError(
            f"{study.name} has no control areas. Give the demand as one number, or set control.areas.",
            kind="conflict",
            file=study.name,
            field="demand_mw",
        )

    by_area_mw = np.zeros(len(areas))
    for name, power_mw in demand_mw.items():
        index = area_index(areas.names, name)
        if index is None:
            raise InputError(
                f"The demand names area {name}. Use one of {listing(areas.names)}.",
                kind="unknown",
                field="demand_mw",
            )
        by_area_mw[index] += float(power_mw)
    return by_area_mw


def _divide(source: Any, grid: Grid, units: Units, label: str) -> tuple[Areas, list[str]]:
    """Return the areas of a table or of the case, each with a unit but not yet with its bias, and notes."""
    notes: list[str] = []
    if is_from_case(source):
        bus_areas = _case_areas(grid, label)
    else:
        bus_areas, notes = read_areas(source, grid)
    bus_areas, merge_notes = _merge_areas_without_units(bus_areas, grid, units, label)
    notes += merge_notes

    numbers_first = sorted(set(bus_areas), key=lambda name: (isinstance(name, str), name))
    names = tuple(numbers_first)
    if len(names) == 1:
        notes.append(f"Every bus is in area {names[0]}, so there is no interchange to hold.")
        return Areas.whole(grid), notes
    of_bus = np.array([names.index(name) for name in bus_areas])
    return Areas(names, of_bus, bias_mw_per_hz=np.zeros(len(names))), notes


def _case_areas(grid: Grid, label: str) -> list[AreaId]:
    """Return the area that the case gives each bus."""
    area_of = dict(zip(grid.buses, grid.bus_areas, strict=True))
    for star_point, winding in star_points(grid).items():
        if area_of[star_point] is None:
            area_of[star_point] = area_of[winding]
    without_area = [bus for bus in named_buses(grid).visible if area_of[bus] is None]
    if without_area:
        raise InputError(
            f"{label}: control.areas is '{FROM_CASE}', but the case has no area for bus "
            f"{listing(without_area)}. Give a table of bus and area.",
            kind="missing",
            file=label,
            field="control.areas",
        )
    return [area for area in area_of.values() if area is not None]


def _merge_areas_without_units(
    bus_areas: list[AreaId], grid: Grid, units: Units, label: str
) -> tuple[list[AreaId], list[str]]:
    """Return each bus's area once every area without a unit has joined a neighbour, and notes."""
    with_unit = {bus_areas[position] for position in grid.positions(units.buses)}
    without_unit = [name for name in dict.fromkeys(bus_areas) if name not in with_unit]
    notes = []
    while without_unit:
        area = without_unit[0]
        admittance_pu = _tie_admittances_pu(area, bus_areas, grid)
        if not admittance_pu:
            raise InputError(
                f"{label}: area {area} has no unit and no tie line. Give it a unit.",
                kind="invalid",
                file=label,
                field="control.areas",
            )
        host = max(admittance_pu, key=lambda neighbour: admittance_pu[neighbour])
        notes.append(f"Area {area} has no unit, so it joins area {host}, to which it has the strongest ties.")
        bus_areas = [host if name == area else name for name in bus_areas]
        # The host may have no unit either, and may now have the first bus.
        without_unit = [name for name in dict.fromkeys(bus_areas) if name not in with_unit]
    return bus_areas, notes


def _tie_admittances_pu(area: AreaId, bus_areas: list[AreaId], grid: Grid) -> dict[AreaId, float]:
    """Return the total admittance of an area's tie lines to each of its neighbours."""
    lines = grid.flow.lines
    admittance_pu: dict[AreaId, float] = defaultdict(float)
    for start, end, impedance_pu in zip(lines.start, lines.end, lines.impedance_pu, strict=True):
        joined_areas = {bus_areas[start], bus_areas[end]}
        if area in joined_areas:
            for neighbour in joined_areas - {area}:
                admittance_pu[neighbour] += 1 / max(abs(impedance_pu), _MIN_IMPEDANCE_PU)
    return admittance_pu


def _require_no_jumper_ties(areas: Areas, grid: Grid, label: str) -> None:
    lines = grid.flow.lines
    is_tie = areas.of_bus[lines.start] != areas.of_bus[lines.end]
    ties = [lines.names[line] for line in np.flatnonzero(is_tie)]
    jumpers = [name for name in ties if name in lines.jumpers]
    if jumpers:
        raise InputError(
            f"{label}: {listing(jumpers)} joins two control areas, and cosim cannot meter a jumper. Put both "
            "of its buses in one area, with a table for control.areas.",
            kind="unsupported",
            file=label,
            field="control.areas",
        )


def _with_bias(areas: Areas, grid: Grid, given: Mapping[str, float], label: str) -> tuple[Areas, str]:
    """Return the areas with the bias of each, as given or by default, and a note that lists them."""
    bias_mw_per_hz, is_at_minimum = default_bias_mw_per_hz(grid, areas)
    reasons = [
        "1% of its size for each 0.1 Hz" if at_minimum else "its natural response"
        for at_minimum in is_at_minimum
    ]
    for name, value in given.items():
        index = area_index(areas.names, name)
        if index is None:
            raise InputError(
                f"{label}: control.bias_mw_per_hz names area {name}. Use one of {listing(areas.names)}.",
                kind="unknown",
                file=label,
                field="control.bias_mw_per_hz",
            )
        bias_mw_per_hz[index] = value
        reasons[index] = "as given"

    rows = zip(areas.names, bias_mw_per_hz, reasons, strict=True)
    biases = [f"area {name} has {value:g} ({reason})" for name, value, reason in rows]
    return replace(areas, bias_mw_per_hz=bias_mw_per_hz), f"The bias in MW/Hz: {listing(biases, 12)}."
