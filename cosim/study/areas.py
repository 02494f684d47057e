"""Control areas: which buses each has, its bias, and the table that gives them."""

import unicodedata
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from cosim.core.errors import InputError, listing
from cosim.core.types import AreaId, Array, BusId, bus_id
from cosim.io.tables.headers import read_table
from cosim.io.tables.table import BUS, Column, TableSource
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

    @property
    def count(self) -> int:
        return len(self.names)

    @property
    def has_interchange(self) -> bool:
        """Whether there are several areas, so that each has a scheduled export to hold."""
        return self.count > 1

    @property
    def metered(self) -> tuple[AreaId, ...]:
        """The names of the areas whose export is measured and controlled: all of several, or none."""
        return self.names if self.has_interchange else ()

    def exports(self, start: Array, end: Array) -> Array:
        """Return the matrix from the power that enters each line at its start to each metered export.

        Both areas meter a tie there, so the exports add up to zero. Its losses fall to the area at its end.
        """
        places = np.arange(len(self.metered))[:, None]
        return 1.0 * (self.of_bus[start] == places) - (self.of_bus[end] == places)

    def where(self, index: int) -> str:
        """Return " in area NAME" for a message, or nothing if the grid is one area."""
        return f" in area {self.names[index]}" if self.has_interchange else ""


def area_place(names: tuple[AreaId, ...], name: object) -> int | None:
    """In any letter case."""
    return next((place for place, own in enumerate(names) if _key(own) == _key(name)), None)


def _key(name: object) -> str:
    return str(bus_id(unicodedata.normalize("NFKC", str(name)).rstrip(". "))).casefold()


def read_areas(source: TableSource, grid: Grid) -> tuple[list[AreaId], list[str]]:
    """Return the area of each bus of the grid, and notes. Names that differ only in letter case are one.

    A transformer's star point needs no row: it is in the area of the first winding.
    """
    # Both columns are required, so a misspelt one cannot be lost among an export's other columns.
    table = read_table(source, kind="area", columns=_COLUMNS, required=list(_COLUMNS), ignore_others=True)
    buses = named_buses(grid)
    area_of = dict[BusId, AreaId]()
    spelling = dict[str, AreaId]()
    unknown = []
    rows = zip(table.find_buses("bus", buses), table.texts("area"), strict=True)
    for index, (place, text) in enumerate(rows):
        if place is None:
            unknown.append(table.cells["bus"][index])
            continue
        if not text:
            raise table.error(index, "area", "the cell is empty. Give the bus's area", kind="missing")
        bus = buses[place]
        area = spelling.setdefault(_key(text), bus_id(text))
        if area_of.setdefault(bus, area) != area:
            raise table.error(
                index,
                "area",
                f"bus {bus} is already in area {area_of[bus]}. Keep one of the rows",
                kind="duplicate",
            )

    if missing := [bus for bus in buses.visible if bus not in area_of]:
        # A mistyped bus is the better clue, and this refuses it.
        table.bus_positions("bus", buses, among="the grid's buses in service")
        raise InputError(
            f"{table.label} has no area for bus {listing(missing)}. Add a row for every bus.",
            kind="missing",
            file=table.file,
            field="bus",
        )
    for star_point, winding in star_points(grid).items():
        area_of.setdefault(star_point, area_of[winding])
    notes = []
    if unknown:
        notes.append(
            f"The area table's rows for bus {listing(unknown)} name no bus in service, and are left out."
        )
    return [area_of[bus] for bus in grid.buses], notes


def areas_frame(areas: Areas, grid: Grid) -> "pd.DataFrame":
    """Return a table that `read_areas` reads back. It has a star point only if a user has moved that."""
    import pandas as pd

    area_of = {bus: areas.names[place] for bus, place in zip(grid.buses, areas.of_bus, strict=True)}
    for star_point, winding in star_points(grid).items():
        if area_of[star_point] == area_of[winding]:
            del area_of[star_point]
    return pd.DataFrame({"bus": list(area_of), "area": list(area_of.values())}, dtype=object)
