"""Dividing a study into control areas, and mending those that could not work as they are given."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csgraph

from cosim.core.errors import InputError, listing
from cosim.core.types import AreaId, Array
from cosim.linear.response import default_bias_mw_per_hz
from cosim.loading.economics import table_source
from cosim.study.areas import Areas, area_place, read_areas
from cosim.study.buses import named_buses, star_points
from cosim.study.graph import Graph
from cosim.study.grid import Grid
from cosim.study.settings import FROM_CASE, Settings
from cosim.study.study import Study
from cosim.study.units import Units


def area_source(given: Any, settings: Settings, folder: Path) -> Any:
    """The word for the case's own, a file, a DataFrame or None."""
    word = settings.control.areas if given is None else given
    if isinstance(word, str) and word.strip().lower() == FROM_CASE:
        return FROM_CASE
    if isinstance(word, str) and not Path(word).suffix:
        raise InputError(
            f"'control.areas' is '{word}'. Use '{FROM_CASE}', or a table's file name.",
            kind="unknown",
            field="control.areas",
        )
    return table_source(given, settings.control.areas, folder)


def load_areas(
    source: Any, grid: Grid, units: Units, settings: Settings, label: str
) -> tuple[Areas, Units, list[str]]:
    """Return the control areas, the units with the area of each, and notes."""
    given = settings.control.bias_mw_per_hz
    if source is None:
        if given:
            raise InputError(
                f"{label}: control.bias_mw_per_hz needs control areas. Set control.areas.",
                kind="conflict",
                file=label,
                field="control.bias_mw_per_hz",
            )
        return Areas.whole(grid), units, []
    labels, notes = (_case_areas(grid, label), []) if isinstance(source, str) else read_areas(source, grid)
    places = [grid.position[bus] for bus in units.buses]
    labels, joined_notes = _each_with_a_unit(labels, places, grid, label)
    notes += joined_notes
    names = tuple(sorted(set(labels), key=lambda name: (isinstance(name, str), name)))
    if len(names) == 1:
        return (
            Areas.whole(grid),
            units,
            [*notes, f"Every bus is in area {names[0]}, so there is no interchange to hold."],
        )
    areas = Areas(names, np.array([names.index(name) for name in labels]), np.zeros(len(names)))
    _require_metered(areas, grid, label)
    bias, raised = default_bias_mw_per_hz(grid, areas)
    reasons = ["1% of its size for each 0.1 Hz" if least else "its natural response" for least in raised]
    for name, value in given.items():
        if (place := area_place(names, name)) is None:
            raise InputError(
                f"{label}: control.bias_mw_per_hz names area {name}. Use one of {listing(names)}.",
                kind="unknown",
                file=label,
                field="control.bias_mw_per_hz",
            )
        bias[place] = value
        reasons[place] = "as given"
    biases = (
        f"area {name} has {value:g} ({why})" for name, value, why in zip(names, bias, reasons, strict=True)
    )
    notes.append(f"The bias in MW/Hz: {listing(biases, 12)}.")
    return (
        replace(areas, bias_mw_per_hz=bias),
        replace(units, areas=names, given_area=areas.of_bus[places]),
        notes,
    )


def _case_areas(grid: Grid, label: str) -> list[AreaId]:
    area_of = dict(zip(grid.buses, grid.bus_areas, strict=True))
    for star_point, winding in star_points(grid).items():
        if area_of[star_point] is None:
            area_of[star_point] = area_of[winding]
    if bare := [bus for bus in named_buses(grid).visible if area_of[bus] is None]:
        raise InputError(
            f"{label}: control.areas is '{FROM_CASE}', but the case has no area for bus {listing(bare)}. "
            "Give a table of bus and area.",
            kind="missing",
            file=label,
            field="control.areas",
        )
    return [area for area in area_of.values() if area is not None]


def _each_with_a_unit(
    labels: list[AreaId], unit_places: list[int], grid: Grid, label: str
) -> tuple[list[AreaId], list[str]]:
    """An area with none joins the neighbour to which it has the strongest ties."""
    lines = grid.flow.lines
    notes = list[str]()
    while bare := [name for name in dict.fromkeys(labels) if name not in {labels[at] for at in unit_places}]:
        strength = dict[AreaId, float]()
        for start, end, impedance_pu in zip(lines.start, lines.end, lines.impedance_pu, strict=True):
            if bare[0] in (ends := {labels[start], labels[end]}) and len(ends) == 2:
                (other,) = ends - {bare[0]}
                strength[other] = strength.get(other, 0.0) + 1 / max(abs(impedance_pu), 1e-9)
        if not strength:
            raise InputError(
                f"{label}: area {bare[0]} has no unit and no tie line. Give it a unit.",
                kind="invalid",
                file=label,
                field="control.areas",
            )
        host = max(strength, key=strength.__getitem__)
        labels = [host if name == bare[0] else name for name in labels]
        notes.append(
            f"Area {bare[0]} has no unit, so it joins area {host}, to which it has the strongest ties."
        )
    return labels, notes


def _require_metered(areas: Areas, grid: Grid, label: str) -> None:
    lines = grid.flow.lines
    exports = areas.exports(lines.start, lines.end)
    if jumpers := [
        lines.names[tie] for tie in np.flatnonzero(exports.any(axis=0)) if lines.names[tie] in lines.jumpers
    ]:
        raise InputError(
            f"{label}: {listing(jumpers)} joins two control areas, and cosim cannot meter a jumper. Put both "
            "of its buses in one area, with a table for control.areas.",
            kind="unsupported",
            file=label,
            field="control.areas",
        )


def within_areas(graph: Graph, kind: str, grid: Grid, units: Units) -> tuple[Graph, list[str]]:
    """No message leaves its area. Where that breaks a graph that cosim drew, it gets the shortest links."""
    inside = units.area[graph.links[:, 0]] == units.area[graph.links[:, 1]]
    notes = list[str]()
    if kind == "ring":
        rings = [places[Graph.ring(len(places)).links] for places in map(np.flatnonzero, units.members)]
        return Graph.from_pairs(len(units), np.vstack(rings)), notes
    if kind not in ("lines", "complete") and not inside.all():
        notes.append(f"Links between areas are left out: {_named(graph.links[~inside], units)}.")
    graph = graph.select(inside)
    if kind != "lines":
        return graph, notes
    lines = grid.flow.lines
    places = [grid.position[bus] for bus in units.buses]
    network = Graph.from_pairs(len(grid.buses), np.c_[lines.start, lines.end]).adjacency()
    added = []
    while stray := [part for part in graph.parts() if len(part) < units.members[units.area[part[0]]].sum()]:
        part = stray[-1]
        others = np.setdiff1d(np.flatnonzero(units.members[units.area[part[0]]]), part)
        hops = csgraph.dijkstra(network, indices=np.take(places, part))[:, np.take(places, others)]
        near, far = np.unravel_index(hops.argmin(), hops.shape)
        added.append((part[near], others[far]))
        graph = graph.joined(np.array(added[-1]))
    if added:
        notes.append(
            "No line joins some units to the rest of their area, so links are added: "
            f"{_named(np.array(added), units)}."
        )
    return graph, notes


def _named(links: Array, units: Units) -> str:
    return listing(f"{units.buses[start]}-{units.buses[end]}" for start, end in links)


def demands_mw(study: Study, demand_mw: float | Mapping[AreaId, float]) -> Array:
    """For each control area, or for the grid as one. The areas share a single number by their load."""
    if not isinstance(demand_mw, Mapping):
        loads_mw = np.bincount(study.areas.of_bus, study.grid.load_mw).clip(1e-9)
        return float(demand_mw) * (loads_mw / loads_mw.sum())
    if not (names := study.units.areas):
        raise InputError(
            f"{study.name} has no control areas. Give the demand as one number, or set control.areas.",
            kind="conflict",
            file=study.name,
            field="demand_mw",
        )
    found_mw = np.zeros(len(names))
    for name, power_mw in demand_mw.items():
        if (place := area_place(names, name)) is None:
            raise InputError(
                f"The demand names area {name}. Use one of {listing(names)}.",
                kind="unknown",
                field="demand_mw",
            )
        found_mw[place] += float(power_mw)
    return found_mw
