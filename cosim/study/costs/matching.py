"""From published costs to the supply curve of each bus, with notes on what does not fit the grid."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from cosim.core.errors import InputError, listing
from cosim.core.types import BusId
from cosim.io.cost_files import CostRow
from cosim.study.costs.pairing import Pair, limits_mw, pair_rows
from cosim.study.costs.supply import Supply, cost_at
from cosim.study.grid import Grid, OnlineGenerator

# A schedule this near to a limit is on it: files round them differently.
ROUNDING_MW = 0.05
# A generator with less range than this cannot move.
_MIN_RANGE_MW = 1e-6


@dataclass(frozen=True, eq=False)
class Matched:
    """Published costs, matched to a grid's generators.

    Attributes:
        supplies: The supply curve of each bus with a generator that can move, in the grid's order.
        schedule_cost: The cost of all matched generators at their schedule, in $/h.
        notes: What was left out, assumed or changed.
        generators: The supply curve of each row that can move, with its generator.
    """

    supplies: dict[BusId, Supply]
    schedule_cost: float
    notes: list[str]
    generators: list[tuple[OnlineGenerator, Supply]]


@dataclass
class _Classified:
    """The paired rows that can move, and the buses of those that the notes remark on."""

    movable: list[tuple[OnlineGenerator, Supply]] = field(default_factory=list)
    uncontrolled: list[BusId] = field(default_factory=list)
    without_range: list[BusId] = field(default_factory=list)
    without_limit: list[BusId] = field(default_factory=list)
    beyond_limit: list[str] = field(default_factory=list)


def match_costs(rows: Sequence[CostRow], grid: Grid, label: str) -> Matched:
    """Return the rows of published costs matched to the grid's generators. `label` names their file."""
    try:
        pairs, without_cost = _pair_with_grid(rows, grid, label)
        classified = _classify(pairs)
        _require_movable(classified, label)
    except InputError as error:
        # A row knows its file only as part of a message.
        error.file = label
        raise

    supplies_at = defaultdict(list)
    for generator, supply in classified.movable:
        supplies_at[generator.bus].append(supply)
    shared_buses = [bus for bus, supplies in supplies_at.items() if len(supplies) > 1]
    paired_rows = {pair.row for pair in pairs}
    unused_rows = [row for row in rows if row not in paired_rows]
    return Matched(
        supplies={bus: Supply.merged(supplies) for bus, supplies in supplies_at.items()},
        schedule_cost=sum(cost_at(pair.row, pair.generator.power_mw) for pair in pairs),
        notes=_notes(unused_rows, without_cost, classified, shared_buses),
        generators=classified.movable,
    )


def _pair_with_grid(
    rows: Sequence[CostRow], grid: Grid, label: str
) -> tuple[list[Pair], list[OnlineGenerator]]:
    """Return the pairs in the order of the grid's buses, and the generators that have no row."""
    if not rows:
        raise InputError(
            f"{label} has no costs. Add a row for each generator below the header.", kind="missing"
        )
    rows_at = defaultdict(list)
    for row in rows:
        rows_at[row.bus].append(row)
    generators_at = defaultdict(list)
    for generator in grid.generators:
        generators_at[generator.bus].append(generator)

    pairs = []
    without_cost = []
    for bus in grid.buses:
        pairs_at_bus, unpaired = pair_rows(rows_at[bus], generators_at[bus])
        pairs += pairs_at_bus
        without_cost += unpaired
    if not pairs:
        row_buses = dict.fromkeys(row.bus for row in rows)
        generator_buses = dict.fromkeys(generator.bus for generator in grid.generators)
        raise InputError(
            f"{label}: no cost belongs to a generator of this grid. It has rows for bus "
            f"{listing(row_buses)}, and the generators are at bus {listing(generator_buses)}. "
            "Give the costs of this grid.",
            kind="conflict",
            field="bus",
        )
    return pairs, without_cost


def _classify(pairs: Sequence[Pair]) -> _Classified:
    classified = _Classified()
    for row, generator in pairs:
        if not row.controllable:
            classified.uncontrolled.append(row.bus)
            continue
        min_mw, max_mw = limits_mw(row, generator)
        if np.isnan(row.min_mw + row.max_mw):
            classified.without_limit.append(row.bus)
        if max_mw - min_mw < _MIN_RANGE_MW:
            classified.without_range.append(row.bus)
            continue

        schedule_mw = generator.power_mw
        if not min_mw - ROUNDING_MW <= schedule_mw <= max_mw + ROUNDING_MW:
            classified.beyond_limit.append(
                f"bus {row.bus} at {schedule_mw:.4g} MW for {min_mw:g} to {max_mw:g}"
            )
        supply = Supply.of(row, min(min_mw, schedule_mw), max(max_mw, schedule_mw), schedule_mw)
        classified.movable.append((generator, supply))
    return classified


def _require_movable(classified: _Classified, label: str) -> None:
    if classified.movable:
        return
    if classified.uncontrolled:
        raise InputError(
            f"{label}: every generator has ctrl = 0 or pmin equal to pmax, so none can move. "
            "Set ctrl = 1 for those that may.",
            kind="invalid",
            field="ctrl",
        )
    raise InputError(
        f"{label}: every generator has pmin equal to pmax, so none can move. Widen the limits.",
        kind="invalid",
        field="pmax",
    )


def _notes(
    unused_rows: Sequence[CostRow],
    without_cost: Sequence[OnlineGenerator],
    classified: _Classified,
    shared_buses: Sequence[BusId],
) -> list[str]:
    notes = []

    def note(statement: str, names: Sequence[str]) -> None:
        if names:
            notes.append(f"{statement}: {listing(names, 30)}.")

    note(
        "These rows of the costs match no generator in service with a dynamic model",
        [f"bus {row.bus} (row {row.number})" for row in unused_rows],
    )
    note(
        "These generators have no cost, and keep their schedule",
        [f"{generator.name} at bus {generator.bus}" for generator in without_cost],
    )
    note(
        "These generators have pmin equal to pmax, and keep their schedule",
        _bus_names(classified.without_range),
    )
    note(
        "These generators have ctrl = 0, and keep their schedule as in AMS",
        _bus_names(classified.uncontrolled),
    )
    note(
        "Where the costs give no pmin it is 0, and pmax is the generator's rating",
        _bus_names(classified.without_limit),
    )
    note(
        "These generators are scheduled beyond a limit, which is moved to the schedule",
        classified.beyond_limit,
    )
    note(
        "Generators on one bus form one unit, with their limits added, at equal marginal cost",
        _bus_names(shared_buses),
    )
    return notes


def _bus_names(buses: Iterable[BusId]) -> list[str]:
    return [f"bus {bus}" for bus in dict.fromkeys(buses)]
