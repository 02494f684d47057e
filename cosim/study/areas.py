"""Control areas: which buses each has, its bias, and the table that gives them."""

import unicodedata
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from cosim.core.errors import InputError, listing
from cosim.core.types import AreaId, Array, BusId, bus_id
from cosim.io.tables.bus_names import NamedBuses
from cosim.io.tables.headers import read_table
from cosim.io.tables.table import BUS, Column, Table, TableSource
from cosim.study.buses import named_buses, star_points
from cosim.study.grid import Grid

if TYPE_CHECKING:
    import pandas as pd

_COLUMNS = {
    "bus": replace(BUS, stand_ins=("number", *BUS.stand_ins, "name")),
    "area": Column(
        ("control_area", "balancing_area", "area_id", "area_number", "area_num", "area_no", "area_nr"),
        stand_ins=("area_name", "bus_area", "balancing_authority"),
    ),
}


@dataclass(frozen=True, eq=False)
class Areas:
    """The control areas of a grid, each with at least one unit. An undivided grid is one area.

    Attributes:
        names: The areas' names, in the order of every array that has an entry for each.
        of_bus: For each bus of the grid, the index of its area.
        bias_mw_per_hz: Each area's frequency bias. That of a single area cancels wherever it is used.
    """

    names: tuple[AreaId, ...]
    of_bus: Array
    bias_mw_per_hz: Array

    @classmethod
    def whole(cls, grid: Grid) -> "Areas":
        """Return the whole grid as one area."""
        return cls(("grid",), np.zeros(len(grid.buses), dtype=int), np.ones(1))

    def __len__(self) -> int:
        """The number of areas, which is one for an undivided grid."""
        return len(self.names)

    @property
    def has_interchange(self) -> bool:
        """Whether there are several areas, so that each has a scheduled export to hold."""
        return len(self) > 1

    @property
    def metered(self) -> tuple[AreaId, ...]:
        """The names of the areas whose export is measured and controlled: all of several, or none.

        A study's `Units.areas` is the same tuple.
        """
        return self.names if self.has_interchange else ()

    def exports(self, start: Array, end: Array) -> Array:
        """Return the matrix from the power that enters each line at its start to each metered export.

        `start` and `end` are the positions of the lines' buses, and the shape is (metered areas, lines).
        Both areas meter a tie at its start, so the exports add up to zero, and its losses fall to the area at
        its end.
        """
        metered_areas = np.arange(len(self.metered))[:, None]
        starts_in_area = self.of_bus[start] == metered_areas
        ends_in_area = self.of_bus[end] == metered_areas
        return starts_in_area.astype(float) - ends_in_area

    def where(self, index: int) -> str:
        """Return " in area NAME" for a message, or nothing if the grid is one area."""
        return f" in area {self.names[index]}" if self.has_interchange else ""


def area_index(names: tuple[AreaId, ...], name: object) -> int | None:
    """Return the index in `names` of the area with this name, in any letter case, or None."""
    wanted = _normalised(name)
    for index, candidate in enumerate(names):
        if _normalised(candidate) == wanted:
            return index
    return None


def _normalised(name: object) -> str:
    """Return one spelling of an area's name, whatever its letter case, and with "1.0" and "1." as "1"."""
    text = unicodedata.normalize("NFKC", str(name)).rstrip(". ")
    return str(bus_id(text)).casefold()


def read_areas(source: TableSource, grid: Grid) -> tuple[list[AreaId], list[str]]:
    """Return the area of each bus of the grid, and notes. Names that differ only in letter case are one.

    A transformer's star point needs no row: it is in the area of the first winding.
    """
    # Both columns are required, so a misspelt one cannot be lost among an export's other columns.
    table = read_table(source, kind="area", columns=_COLUMNS, required=list(_COLUMNS), ignore_others=True)
    buses = named_buses(grid)
    area_of, unknown_buses = _read_rows(table, buses)

    without_area = [bus for bus in buses.visible if bus not in area_of]
    if without_area:
        # A mistyped bus is the better clue, and this refuses it.
        table.bus_positions("bus", buses, among="the grid's buses in service")
        raise InputError(
            f"{table.label} has no area for bus {listing(without_area)}. Add a row for every bus.",
            kind="missing",
            file=table.file,
            field="bus",
        )
    for star_point, winding in star_points(grid).items():
        area_of.setdefault(star_point, area_of[winding])

    notes = []
    if unknown_buses:
        notes.append(
            f"The area table's rows for bus {listing(unknown_buses)} name no bus in service, and are "
            "left out."
        )
    return [area_of[bus] for bus in grid.buses], notes


def _read_rows(table: Table, buses: NamedBuses) -> tuple[dict[BusId, AreaId], list[object]]:
    """Return the area of each bus that has a row, and the cells that name no bus in service."""
    area_of: dict[BusId, AreaId] = {}
    first_spelling: dict[str, AreaId] = {}
    unknown_buses = []
    rows = zip(table.find_buses("bus", buses), table.texts("area"), strict=True)
    for index, (position, name) in enumerate(rows):
        if position is None:
            unknown_buses.append(table.cells["bus"][index])
            continue
        if not name:
            raise table.error(index, "area", "the cell is empty. Give the bus's area", kind="missing")
        bus = buses[position]
        area = first_spelling.setdefault(_normalised(name), bus_id(name))
        if bus in area_of and area_of[bus] != area:
            problem = f"bus {bus} is already in area {area_of[bus]}. Keep one of the rows"
            raise table.error(index, "area", problem, kind="duplicate")
        area_of[bus] = area
    return area_of, unknown_buses


def areas_frame(areas: Areas, grid: Grid) -> "pd.DataFrame":
    """Return a table that `read_areas` reads back. It has a star point only if a user has moved that."""
    import pandas as pd

    area_of = {bus: areas.names[index] for bus, index in zip(grid.buses, areas.of_bus, strict=True)}
    for star_point, winding in star_points(grid).items():
        if area_of[star_point] == area_of[winding]:
            del area_of[star_point]
    return pd.DataFrame({"bus": list(area_of), "area": list(area_of.values())}, dtype=object)
