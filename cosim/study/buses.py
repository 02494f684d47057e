"""A grid's buses as its user knows them: with their names, and without transformers' star points."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from cosim.core.errors import listing
from cosim.core.types import BusId, bus_id
from cosim.io.cost_files import CostRow
from cosim.io.tables.bus_names import NamedBuses
from cosim.study.grid import Grid

_STAR_POINT_NAME = re.compile(r"\d+_\d+_\d+")


def named_buses(grid: Grid) -> NamedBuses:
    """Return the buses in service in the grid's order, for reading a table that refers to them."""
    return NamedBuses(grid.buses, dict(zip(grid.buses, grid.bus_names, strict=False)), star_points(grid))


def with_bus_numbers(rows: Sequence[CostRow], grid: Grid, file: str) -> list[CostRow]:
    """Return the rows of a file of published costs, with each bus's name replaced by its number."""
    buses = named_buses(grid)
    return [replace(row, bus=buses.number_of(row.bus, row.where, file=file)) for row in rows]


def lines_from(bus: BusId, grid: Grid) -> str:
    """Return the advice, without a full stop, that says which buses a line joins to this one."""
    far_ends = [start if end == bus else end for start, end in grid.flow.ends if bus in (start, end)]
    neighbours = named_buses(grid).only(list(dict.fromkeys(far_ends))).visible
    if neighbours:
        return f"From bus {bus}, use {listing(neighbours)}"
    return f"Bus {bus} has no line or two-winding transformer, so use another bus"


def star_points(grid: Grid) -> dict[BusId, BusId]:
    """Return each three-winding transformer's star point, with the bus of its first winding in service.

    A raw file does not list these buses. Both cosim's reader and ANDES's add one and name it after the
    buses of the windings, as in "2_4_5", so it is also recognised in a system that a script has loaded.
    """
    neighbours = defaultdict(set)
    for start, end in grid.flow.ends:
        neighbours[start].add(end)
        neighbours[end].add(start)
    generator_buses = {generator.bus for generator in grid.generators}

    first_winding = {}
    for bus, name, load_mw in zip(grid.buses, grid.bus_names, grid.load_mw, strict=False):
        has_injection = load_mw != 0 or bus in generator_buses
        if has_injection or not _STAR_POINT_NAME.fullmatch(name):
            continue
        windings = [bus_id(number) for number in name.split("_")]
        if neighbours[bus] and neighbours[bus].issubset(windings):
            first_winding[bus] = next(winding for winding in windings if winding in neighbours[bus])
    return first_winding
