"""The table of communication links between units."""

from collections.abc import Sequence

import numpy as np

from cosim.core.types import BusId
from cosim.io.tables.csv_writing import csv_text
from cosim.io.tables.headers import read_table
from cosim.io.tables.table import FROM_BUS, TO_BUS, Column, TableSource
from cosim.study.graph import Graph

_ENDS = ("from_bus", "to_bus")
_COLUMNS = {"from_bus": FROM_BUS, "to_bus": TO_BUS, "weight": Column(numeric=True)}


def read_links(source: TableSource, *, unit_buses: Sequence[BusId]) -> Graph:
    """Return the communication graph of a file or a DataFrame. It may be disconnected."""
    table = read_table(source, kind="link", columns=_COLUMNS, required=_ENDS)
    starts = table.bus_positions("from_bus", unit_buses, among="the buses with a unit")
    ends = table.bus_positions("to_bus", unit_buses, among="the buses with a unit")
    weights = table.positive("weight", empty=1.0)

    first_row: dict[tuple[int, int], int] = {}
    for index, (start, end) in enumerate(zip(starts, ends, strict=True)):
        if start == end:
            problem = f"bus {unit_buses[start]} is linked to itself. Give another bus, or delete the row"
            raise table.error(index, "to_bus", problem)
        # Links have no direction, so a table that lists both directions names each link once.
        link = (min(start, end), max(start, end))
        earlier = first_row.setdefault(link, index)
        if weights[earlier] != weights[index]:
            problem = f"row {table.row_numbers[earlier]} gives this link another weight. Keep one of the rows"
            raise table.error(index, "weight", problem, kind="duplicate")

    links = sorted(first_row)
    rows = [first_row[link] for link in links]
    return Graph(len(unit_buses), np.array(links, dtype=int).reshape(-1, 2), weights[rows])


def links_csv(graph: Graph, unit_buses: Sequence[BusId]) -> str:
    """Return a graph as the CSV that `read_links` reads back."""
    import pandas as pd

    buses = np.array(unit_buses, dtype=object)
    table = pd.DataFrame(buses[graph.links], columns=list(_ENDS), dtype=object)
    return csv_text(table.assign(weight=graph.weights))
