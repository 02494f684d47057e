"""The table of line ratings, which stand in place of the case's."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from cosim.core.errors import InputError, listing
from cosim.core.types import Array, BusId
from cosim.io.grids.records import identifier
from cosim.io.tables.bus_names import NamedBuses
from cosim.io.tables.headers import read_table
from cosim.io.tables.table import FROM_BUS, TO_BUS, Column, Table, TableSource
from cosim.study.grid import PowerFlow

if TYPE_CHECKING:
    import pandas as pd

_ENDS = ("from_bus", "to_bus")
_COLUMNS = {
    "from_bus": FROM_BUS,
    "to_bus": TO_BUS,
    "limit_mva": Column(("rating_mva", "rating", "rate_a"), "MVA", "mva", numeric=True),
    "circuit": Column(("ckt", "line")),
}


@dataclass(frozen=True)
class Rating:
    """The rating that a table gives one line.

    Attributes:
        name: The line's name in ANDES.
        ends: Its two buses.
        limit_mva: Its rating, or zero for none.
    """

    name: str
    ends: tuple[BusId, BusId]
    limit_mva: float


def read_ratings(
    source: TableSource, flow: PowerFlow, circuits: Mapping[str, str], buses: NamedBuses | None = None
) -> tuple[Rating, ...]:
    """Return the ratings of a file or a DataFrame, in the order of the grid's lines.

    Args:
        source: The table. A row with no circuit rates every line between its buses.
        flow: The grid's network.
        circuits: The circuit ID of each line of a raw file, by its name. Other parallel lines count from 1.
        buses: The network's buses with their names, by which the table may then refer to them.
    """
    buses = buses or NamedBuses(flow.buses)
    table = read_table(source, kind="rating", columns=_COLUMNS, required=[*_ENDS, "limit_mva"])
    if not len(table):
        raise InputError(
            f"{table.label} has no ratings. Add a row for each line below the header.",
            kind="missing",
            file=table.file,
        )
    starts = table.bus_positions("from_bus", buses, among="the grid's buses in service")
    ends = table.bus_positions("to_bus", buses, among="the grid's buses in service")
    limits_mva = table.numbers("limit_mva")
    table.require(limits_mva >= 0, "limit_mva", "is negative. Give the rating, or 0 for none")

    finder = _LineFinder(table, flow, circuits, buses)
    row_of_line: dict[int, int] = {}
    for index, circuit in enumerate(table.texts("circuit")):
        parallel = finder.between(index, flow.buses[starts[index]], flow.buses[ends[index]])
        for line in finder.of_circuit(index, parallel, circuit):
            earlier = row_of_line.setdefault(line, index)
            if limits_mva[earlier] != limits_mva[index]:
                raise finder.rated_twice(index, earlier, parallel)

    line_ends = flow.ends
    return tuple(
        Rating(flow.lines.names[line], line_ends[line], float(limits_mva[row]))
        for line, row in sorted(row_of_line.items())
    )


class _LineFinder:
    """Finds the lines that a row of the table names, and refuses the row at `index` if there are none."""

    def __init__(self, table: Table, flow: PowerFlow, circuits: Mapping[str, str], buses: NamedBuses) -> None:
        self._table = table
        self._names = flow.lines.names
        self._jumpers = flow.lines.jumpers
        self._circuits = circuits
        self._buses = buses
        self._lines_between: dict[frozenset[BusId], list[int]] = defaultdict(list)
        for line, ends in enumerate(flow.ends):
            self._lines_between[frozenset(ends)].append(line)

    def between(self, index: int, start: BusId, end: BusId) -> dict[int, str]:
        """Return the circuit ID of each line between two buses, by the line's position."""
        lines = self._lines_between.get(frozenset((start, end)))
        if not lines:
            raise self._no_line(index, start, end)
        return {
            line: self._circuits.get(self._names[line], str(number)) for number, line in enumerate(lines, 1)
        }

    def of_circuit(self, index: int, parallel: dict[int, str], circuit: str | None) -> list[int]:
        """Return those of the parallel lines that have this ID or name, or all of them if none is given."""
        lines = list(parallel)
        if circuit:
            wanted = identifier(circuit)
            lines = [line for line in lines if wanted in (parallel[line], self._names[line].upper())]
        if not lines:
            problem = f"there is no circuit '{circuit}' in service there. Use one of {self._listed(parallel)}"
            raise self._table.error(index, "circuit", problem, kind="unknown")
        for line in lines:
            if self._names[line] in self._jumpers:
                problem = f"{self._names[line]} is a jumper, whose flow cosim does not follow. Delete the row"
                raise self._table.error(index, "to_bus", problem, kind="unsupported")
        return lines

    def rated_twice(self, index: int, earlier: int, parallel: dict[int, str]) -> InputError:
        remedy = "Keep one of the rows"
        if len(parallel) > 1:
            remedy = f"Tell them apart in a column 'circuit': {self._listed(parallel)}"
        problem = f"row {self._table.row_numbers[earlier]} gives this line another rating. {remedy}"
        return self._table.error(index, "limit_mva", problem, kind="duplicate")

    def _no_line(self, index: int, start: BusId, end: BusId) -> InputError:
        far_ends: list[BusId] = []
        for ends in self._lines_between:
            if start in ends:
                far_ends += ends - {start}
        neighbours = self._buses.only(far_ends).visible
        remedy = f"Use one of {listing(neighbours)}, or delete the row" if neighbours else "Delete the row"
        problem = f"no line in service joins bus {start} and bus {end}. {remedy}"
        leads_to_star_point = len(neighbours) < len(far_ends)
        if leads_to_star_point:
            problem += ". A three-winding transformer keeps the case's ratings"
        return self._table.error(index, "to_bus", problem, kind="unknown")

    def _listed(self, parallel: dict[int, str]) -> str:
        return listing(f"{circuit} ({self._names[line]})" for line, circuit in parallel.items())


def ratings_frame(ratings: Sequence[Rating]) -> "pd.DataFrame":
    """Return ratings as a table that `read_ratings` reads back."""
    import pandas as pd

    rows = [(*rating.ends, rating.limit_mva, rating.name) for rating in ratings]
    return pd.DataFrame(rows, columns=list(_COLUMNS), dtype=object)


def rated_mva(ratings: Sequence[Rating], names: Sequence[str], case_mva: Array) -> Array:
    """Return the rating of each line named: the table's where it gives one, and otherwise the case's."""
    table_mva = {rating.name: rating.limit_mva for rating in ratings}
    lines = zip(names, case_mva, strict=True)
    return np.array([table_mva.get(name, default_mva) for name, default_mva in lines], dtype=float)


def with_ratings(flow: PowerFlow, ratings: Sequence[Rating]) -> PowerFlow:
    """Return a power flow with a table's ratings in place of the case's."""
    rating_mva = rated_mva(ratings, flow.lines.names, flow.lines.rating_mva)
    return replace(flow, lines=replace(flow.lines, rating_mva=rating_mva))
