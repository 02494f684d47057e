"""Which published cost belongs to which generator of the grid."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from cosim.core.errors import InputError, listing
from cosim.core.types import BusId
from cosim.io.cost_files import CostRow
from cosim.study.costs.supply import Supply, cost_at
from cosim.study.grid import Grid, OnlineGenerator

# A schedule this near to a limit is on it: files round them differently.
_ROUNDING_MW = 0.05

Pair = tuple[CostRow, OnlineGenerator]


@dataclass(frozen=True, eq=False)
class Matched:
    supplies: dict[BusId, Supply]
    """For each bus with a generator that can move, in the grid's order."""
    schedule_cost: float
    """Of all matched generators, in $/h."""
    notes: list[str]
    generators: list[tuple[OnlineGenerator, Supply]]
    """Each row that can move, with its generator."""


def match_costs(rows: Sequence[CostRow], grid: Grid, label: str) -> Matched:
    try:
        return _match_costs(rows, grid, label)
    except InputError as error:
        error.file = label
        raise


def _match_costs(rows: Sequence[CostRow], grid: Grid, label: str) -> Matched:
    if not rows:
        raise InputError(
            f"{label} has no costs. Add a row for each generator below the header.",
            kind="missing",
            file=label,
        )
    generators = grid.machines + grid.inverters
    rows_at = defaultdict(list)
    generators_at = defaultdict(list)
    for row in rows:
        rows_at[row.bus].append(row)
    for generator in generators:
        generators_at[generator.bus].append(generator)
    found = [_pairs(rows_at[bus], generators_at[bus]) for bus in grid.buses]
    pairs = [pair for own, _ in found for pair in own]
    if not pairs:
        raise InputError(
            f"{label}: no cost belongs to a generator of this grid. It has rows for bus "
            f"{listing(dict.fromkeys(row.bus for row in rows))}, and the generators are at bus "
            f"{listing(dict.fromkeys(item.bus for item in generators))}. Give the costs of this grid.",
            kind="conflict",
            file=label,
            field="bus",
        )

    parts = defaultdict(list)
    fixed = []
    beyond = []
    unstated = []
    uncontrolled = []
    movable: list[tuple[OnlineGenerator, Supply]] = []
    for row, generator in pairs:
        if not row.controllable:
            uncontrolled.append(row.bus)
            continue
        schedule_mw = generator.power_mw
        (min_mw, max_mw) = _limits_mw(row, generator)
        unstated += [row.bus] * bool(np.isnan(row.min_mw + row.max_mw))
        if max_mw - min_mw < 1e-6:
            fixed.append(row.bus)
            continue
        if not min_mw - _ROUNDING_MW <= schedule_mw <= max_mw + _ROUNDING_MW:
            beyond.append(f"bus {row.bus} at {schedule_mw:.4g} MW for {min_mw:g} to {max_mw:g}")
        parts[row.bus].append(Supply.of(row, min(min_mw, schedule_mw), max(max_mw, schedule_mw), schedule_mw))
        movable.append((generator, parts[row.bus][-1]))
    if not parts and uncontrolled:
        raise InputError(
            f"{label}: every generator has ctrl = 0 or pmin equal to pmax, so none can move. "
            "Set ctrl = 1 for those that may.",
            kind="invalid",
            file=label,
            field="ctrl",
        )
    if not parts:
        raise InputError(
            f"{label}: every generator has pmin equal to pmax, so none can move. Widen the limits.",
            kind="invalid",
            file=label,
            field="pmax",
        )

    used = {row for row, _ in pairs}
    lists = {
        "These rows of the costs match no generator in service with a dynamic model": [
            f"bus {row.bus} (row {row.number})" for row in rows if row not in used
        ],
        "These generators have no cost, and keep their schedule": [
            f"{item.name} at bus {item.bus}" for _, left in found for item in left
        ],
        "These generators have pmin equal to pmax, and keep their schedule": _at(fixed),
        "These generators have ctrl = 0, and keep their schedule as in AMS": _at(uncontrolled),
        "Where the costs give no pmin it is 0, and pmax is the generator's rating": _at(unstated),
        "These generators are scheduled beyond a limit, which is moved to the schedule": beyond,
        "Generators on one bus form one unit, with their limits added, at equal marginal cost": _at(
            [bus for bus, own in parts.items() if len(own) > 1]
        ),
    }
    return Matched(
        {bus: Supply.merged(own) for bus, own in parts.items()},
        sum(cost_at(row, generator.power_mw) for row, generator in pairs),
        [f"{words}: {listing(items, 30)}." for words, items in lists.items() if items],
        movable,
    )


def _at(buses: list[BusId]) -> list[str]:
    return [f"bus {bus}" for bus in dict.fromkeys(buses)]


def _limits_mw(row: CostRow, generator: OnlineGenerator) -> tuple[float, float]:
    if row.min_mw > row.max_mw:
        raise InputError(
            f"{row.where}: pmin, {row.min_mw:g} MW, is above pmax, {row.max_mw:g}. Correct one of them.",
            kind="invalid",
            field="pmin",
            line=row.number,
        )
    min_mw = np.fmin(min(generator.power_mw, 0.0), row.max_mw) if np.isnan(row.min_mw) else row.min_mw
    rated_mw = max(generator.rating_mva, generator.power_mw, min_mw)
    return min_mw, rated_mw if np.isnan(row.max_mw) else row.max_mw


def _pairs(
    rows: list[CostRow], generators: list[OnlineGenerator]
) -> tuple[list[Pair], list[OnlineGenerator]]:
    """At one bus, by ID, else by the nearest schedule, else in order; and the generators that are left."""
    pairs: list[Pair] = []
    ids = {generator.id or str(place): generator for place, generator in enumerate(generators, 1)}
    first: dict[str, CostRow] = {}
    for row, machine_id in ((row, row.id) for row in rows if row.id):
        if first.setdefault(machine_id, row) is not row:
            raise InputError(
                f"{row.where}: bus {row.bus} has ID {machine_id} twice. Keep one row for each generator.",
                kind="duplicate",
                field="id",
                line=row.number,
            )
        pairs += [(row, ids.pop(machine_id))] if machine_id in ids else []
    rows = [row for row in rows if not row.id]
    left = list(ids.values())
    # The grid says what is in service, and the file only which of its rows are meant.
    online = [row for row in rows if row.online]
    rows = online if len(online) >= len(left) else rows
    if not rows or not left:
        return pairs, left
    if min(len(rows), len(left)) == 1 < max(len(rows), len(left)) and _is_one_plant(rows, left):
        return pairs + _as_one_plant(rows, left), []
    if rows[0].power_mw is None and len(rows) != len(left):
        raise InputError(
            f"{rows[0].where}: bus {rows[0].bus} has {len(rows)} rows and {len(left)} in service among its "
            f"generators. Add a column 'id' with each one's machine ID ({listing(ids)}).",
            kind="ambiguous",
            field="id",
            line=rows[0].number,
        )
    distance_mw = [
        [0 if row.power_mw is None else abs(row.power_mw - item.power_mw) for item in left] for row in rows
    ]
    out_of_order = np.abs(np.subtract.outer(range(len(rows)), range(len(left))))
    chosen = dict(zip(*linear_sum_assignment(distance_mw + 1e-3 * out_of_order), strict=True))
    pairs += [(rows[row], left[place]) for row, place in chosen.items()]
    return pairs, [item for place, item in enumerate(left) if place not in chosen.values()]


def _is_one_plant(rows: list[CostRow], generators: list[OnlineGenerator]) -> bool:
    """Where one side has a single entry: whether the schedules agree better in total than one by one."""
    stated_mw = [row.power_mw for row in rows if row.power_mw is not None]
    apart_mw = np.subtract.outer(stated_mw, own_mw := [item.power_mw for item in generators])
    return not stated_mw or abs(sum(stated_mw) - sum(own_mw)) <= np.abs(apart_mw).min()


def _as_one_plant(rows: list[CostRow], generators: list[OnlineGenerator]) -> list[Pair]:
    """Each row runs at the same share of its range. The unit does not depend on that split."""
    power_mw, rating_mva = np.sum([(item.power_mw, item.rating_mva) for item in generators], axis=0)
    part = replace(generators[0], power_mw=power_mw / len(rows), rating_mva=rating_mva / len(rows))
    min_mw, max_mw = np.transpose([_limits_mw(row, part) for row in rows])
    share = (power_mw - min_mw.sum()) / ((max_mw - min_mw).sum() or np.inf)
    return [
        (row, replace(part, power_mw=mw))
        for row, mw in zip(rows, min_mw + share * (max_mw - min_mw), strict=True)
    ]
