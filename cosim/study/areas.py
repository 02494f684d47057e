"""Control areas: which buses each has, its bias, and the table that gives them."""

import unicodedata
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from cosim.core.errors import InputError, listing
from cosim.core.types import AreaId, Array, bus_id
from cosim.io.headers import read_table
from cosim.io.tables import Column, TableSource
from cosim.study.grid import Grid

if TYPE_CHECKING:
    import pandas as pd

_COLUMNS = {"bus": Column(), "area": Column(("control_area", "balancing_area", "area_name", "area_id"))}


@dataclass(frozen=True, eq=False)
class Areas:
    """Two or more. Each has a unit."""

    names: tuple[AreaId, ...]
    of_bus: Array
    """For each bus of the grid, the place of its area."""
    bias_mw_per_hz: Array

    def __len__(self) -> int:
        return len(self.names)

    def exports(self, start: Array, end: Array) -> Array:
        """(areas, lines): from the power that enters each line at its start to each area's net export.

        Both areas meter a tie there, so the exports add up to zero. Its losses fall to the area at its end.
        """
        places = np.arange(len(self))[:, None]
        return 1.0 * (self.of_bus[start] == places) - (self.of_bus[end] == places)


def area_place(names: tuple[AreaId, ...], name: object) -> int | None:
    """In any letter case."""
    return next((place for place, own in enumerate(names) if _key(own) == _key(name)), None)


def _key(name: object) -> str:
    return str(bus_id(unicodedata.normalize("NFKC", str(name)).rstrip(". "))).casefold()


def read_areas(source: TableSource, grid: Grid) -> list[AreaId]:
    """The area of each bus of the grid. Names that differ only in letter case are one."""
    table = read_table(source, kind="area", columns=_COLUMNS, required=list(_COLUMNS))
    places = table.bus_positions("bus", grid.buses, among="the grid's buses in service")
    found, spelt = dict[int, AreaId](), dict[str, AreaId]()
    for index, (place, text) in enumerate(zip(places, table.texts("area"), strict=True)):
        if not text:
            raise table.error(index, "area", "the cell is empty. Give the bus's area")
        area = spelt.setdefault(_key(text), bus_id(text))
        if found.setdefault(place, area) != area:
            problem = f"bus {grid.buses[place]} is already in area {found[place]}. Keep one of the rows"
            raise table.error(index, "area", problem)
    if missing := [bus for place, bus in enumerate(grid.buses) if place not in found]:
        raise InputError(f"{table.label} has no area for bus {listing(missing)}. Add a row for every bus.")
    return [found[place] for place in range(len(grid.buses))]


def areas_frame(areas: Areas, grid: Grid) -> "pd.DataFrame":
    """A table that `read_areas` reads back."""
    import pandas as pd

    return pd.DataFrame(
        {"bus": grid.buses, "area": [areas.names[place] for place in areas.of_bus]}, dtype=object
    )
