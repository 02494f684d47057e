"""The table of line ratings, which stand in place of the case's."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from cosim.core.errors import InputError, listing
from cosim.core.types import Array, BusId
from cosim.io.grids.records import identifier
from cosim.io.tables.bus_names import NamedBuses
from cosim.io.tables.headers import read_table
from cosim.io.tables.table import FROM_BUS, TO_BUS, Column, TableSource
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
    name: str
    """The line's, in ANDES."""
    ends: tuple[BusId, BusId]
    limit_mva: float
    """Zero for none."""


def read_ratings(
    source: TableSource, flow: PowerFlow, circuits: Mapping[str, str], buses: NamedBuses | None = None
) -> tuple[Rating, ...]:
    """`circuits` has the ID of each line of a raw file. Other parallel lines count from 1.

    `buses` are those of the flow, with their names.
    """
    buses = buses or NamedBuses(flow.buses)
    table = read_table(source, kind="rating", columns=_COLUMNS, required=[*_ENDS, "limit_mva"])
    if not len(table):
        raise InputError(
            f"{table.label} has no ratings. Add a row for each line below the header.",
            kind="missing",
            file=table.file,
        )
    starts, ends = (table.bus_positions(end, buses, among="the grid's buses in service") for end in _ENDS)
    limits_mva = table.numbers("limit_mva")
    names = flow.lines.names
    all_ends = flow.ends
    table.require(limits_mva >= 0, "limit_mva", "is negative. Give the rating, or 0 for none")
    between: dict[frozenset[BusId], list[int]] = {}
    for line, pair in enumerate(all_ends):
        between.setdefault(frozenset(pair), []).append(line)

    row_of: dict[int, int] = {}
    for index, (start, end, circuit) in enumerate(zip(starts, ends, table.texts("circuit"), strict=True)):
        start_bus = flow.buses[start]
        end_bus = flow.buses[end]
        if not (lines := between.get(frozenset((start_bus, end_bus)), [])):
            far_ends = [bus for pair in between if start_bus in pair for bus in pair - {start_bus}]
            neighbours = buses.only(far_ends).visible
            remedy = (
                f"Use one of {listing(neighbours)}, or delete the row" if neighbours else "Delete the row"
            )
            problem = f"no line in service joins bus {start_bus} and bus {end_bus}. {remedy}"
            if len(neighbours) < len(far_ends):
                problem += ". A three-winding transformer keeps the case's ratings"
            raise table.error(index, "to_bus", problem, kind="unknown")
        ids = {line: circuits.get(names[line], str(place)) for place, line in enumerate(lines, 1)}
        known = listing(f"{ids[line]} ({names[line]})" for line in lines)
        if circuit and not (
            lines := [line for line in lines if identifier(circuit) in (ids[line], names[line].upper())]
        ):
            raise table.error(
                index,
                "circuit",
                f"there is no circuit '{circuit}' in service there. Use one of {known}",
                kind="unknown",
            )
        for line in lines:
            if names[line] in flow.lines.jumpers:
                raise table.error(
                    index,
                    "to_bus",
                    f"{names[line]} is a jumper, whose flow cosim does not follow. Delete the row",
                    kind="unsupported",
                )
            if limits_mva[earlier := row_of.setdefault(line, index)] != limits_mva[index]:
                remedy = (
                    f"Tell them apart in a column 'circuit': {known}"
                    if len(ids) > 1
                    else "Keep one of the rows"
                )
                raise table.error(
                    index,
                    "limit_mva",
                    f"row {table.row_numbers[earlier]} gives this line another rating. {remedy}",
                    kind="duplicate",
                )
    return tuple(
        Rating(names[line], all_ends[line], float(limits_mva[row])) for line, row in sorted(row_of.items())
    )


def ratings_frame(ratings: Sequence[Rating]) -> "pd.DataFrame":
    """A table that `read_ratings` reads back."""
    import pandas as pd

    rows = [(*rating.ends, rating.limit_mva, rating.name) for rating in ratings]
    return pd.DataFrame(rows, columns=list(_COLUMNS), dtype=object)


def rated_mva(ratings: Sequence[Rating], names: Sequence[str], own_mva: Array) -> Array:
    given = {rating.name: rating.limit_mva for rating in ratings}
    return np.array([given.get(name, own) for name, own in zip(names, own_mva, strict=True)], dtype=float)


def with_ratings(flow: PowerFlow, ratings: Sequence[Rating]) -> PowerFlow:
    lines = flow.lines
    return replace(flow, lines=replace(lines, rating_mva=rated_mva(ratings, lines.names, lines.rating_mva)))
