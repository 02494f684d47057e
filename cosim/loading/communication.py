"""A study's communication graph: drawn or read, kept within the control areas, and connected in each."""

from pathlib import Path

import numpy as np
from scipy.sparse import csgraph

from cosim.core.errors import InputError, listing
from cosim.core.types import Array
from cosim.study.areas import Areas
from cosim.study.buses import named_buses
from cosim.study.graph import Graph
from cosim.study.grid import Grid
from cosim.study.settings import GRAPH_NAMES
from cosim.study.tables.links import read_links
from cosim.study.units import Units


def link_table(name: str, folder: Path) -> Path | None:
    """Return the table that `communication.graph` names, or None if it names a graph that cosim draws."""
    if name in GRAPH_NAMES:
        return None
    if not Path(name).suffix:
        raise InputError(
            f"'communication.graph' is '{name}'. Use 'lines', 'ring', 'complete', or a table's file name.",
            kind="unknown",
            field="communication.graph",
        )
    return folder / name


def load_graph(
    source: str | Path, grid: Grid, units: Units, areas: Areas, label: str
) -> tuple[Graph, list[str]]:
    """Return the graph of one of `GRAPH_NAMES` or of a link table, and notes on the links that were changed.

    No message leaves its area. `label` names the study in messages.

    Raises:
        InputError: If some unit cannot reach the others of its area.
    """
    notes: list[str] = []
    if isinstance(source, Path):
        graph, notes = _from_table(source, grid, units)
        label = str(source)
    elif source == "lines":
        graph, notes = _along_lines(grid, units, areas)
    elif source == "ring":
        graph = _ring_in_each_area(units)
    else:
        complete = Graph.complete(len(units))
        graph = complete.select(_is_within_area(complete, units))
    _require_connected(graph, units, areas, label)
    return graph, notes


def _is_within_area(graph: Graph, units: Units) -> Array:
    """Return true for each link whose two units are in one area."""
    return units.area[graph.links[:, 0]] == units.area[graph.links[:, 1]]


def _from_table(path: Path, grid: Grid, units: Units) -> tuple[Graph, list[str]]:
    graph = read_links(path, unit_buses=named_buses(grid).only(units.buses))
    is_kept = _is_within_area(graph, units)
    notes = []
    if not is_kept.all():
        notes.append(f"Links between areas are left out: {_link_names(graph.links[~is_kept], units)}.")
    return graph.select(is_kept), notes


def _ring_in_each_area(units: Units) -> Graph:
    rings = []
    for in_area in units.members:
        members = np.flatnonzero(in_area)
        rings.append(members[Graph.ring(len(members)).links])
    return Graph.from_pairs(len(units), np.vstack(rings))


def _along_lines(grid: Grid, units: Units, areas: Areas) -> tuple[Graph, list[str]]:
    """Return the graph that follows the grid, with the shortest links added where borders break it."""
    graph = Graph.along_lines(grid.flow.lines, len(grid.buses), grid.positions(units.buses))
    # With no borders, only an island breaks the graph, and that is refused.
    if not areas.has_interchange:
        return graph, []

    graph = graph.select(_is_within_area(graph, units))
    network = Graph.of_network(grid.flow.lines, len(grid.buses)).adjacency()
    positions = grid.positions(units.buses)
    added = []
    while cut_off := _incomplete_parts(graph, units):
        part = cut_off[-1]
        rest_of_area = np.setdiff1d(_units_of_same_area(part, units), part)
        hops = csgraph.dijkstra(network, indices=positions[part])[:, positions[rest_of_area]]
        inside, outside = np.unravel_index(hops.argmin(), hops.shape)
        link = np.array([part[inside], rest_of_area[outside]])
        graph = graph.joined(link)
        added.append(link)

    notes = []
    if added:
        notes.append(
            "No line joins some units to the rest of their area, so links are added: "
            f"{_link_names(np.array(added), units)}."
        )
    return graph, notes


def _units_of_same_area(part: Array, units: Units) -> Array:
    return np.flatnonzero(units.area == units.area[part[0]])


def _incomplete_parts(graph: Graph, units: Units) -> list[Array]:
    """Return the connected parts that lack some unit of their area, the largest first."""
    return [part for part in graph.parts() if len(part) < len(_units_of_same_area(part, units))]


def _require_connected(graph: Graph, units: Units, areas: Areas, source: str) -> None:
    all_parts = graph.parts()
    for area, in_area in enumerate(units.members):
        parts = [part for part in all_parts if in_area[part[0]]]
        if len(parts) == 1:
            continue
        cut_off = listing(units.buses[unit] for unit in np.concatenate(parts[1:]))
        in_largest_part = units.buses[parts[0][0]]
        raise InputError(
            f"{source}: the communication graph is disconnected{areas.where(area)}; bus {cut_off} cannot "
            f"reach bus {in_largest_part}. Add links that join them.",
            kind="invalid",
            file=source,
            field="communication.graph",
        )


def _link_names(links: Array, units: Units) -> str:
    return listing(f"{units.buses[start]}-{units.buses[end]}" for start, end in links)
