"""Which row of published costs belongs to which generator of one bus."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from cosim.core.errors import InputError, listing
from cosim.io.cost_files import CostRow
from cosim.study.grid import OnlineGenerator

# Each step out of order counts as so much difference in schedule, so that the order only breaks ties.
_OUT_OF_ORDER_MW = 1e-3


class Pair(NamedTuple):
    """A row of published costs, and the generator or the part of a plant that it describes."""

    row: CostRow
    generator: OnlineGenerator


def limits_mw(row: CostRow, generator: OnlineGenerator) -> tuple[float, float]:
    """Return a row's minimum and maximum output. Where it gives none, they are zero and the rating."""
    if row.min_mw > row.max_mw:
        raise InputError(
            f"{row.where}: pmin, {row.min_mw:g} MW, is above pmax, {row.max_mw:g}. Correct one of them.",
            kind="invalid",
            field="pmin",
            line=row.number,
        )
    min_mw = row.min_mw
    if np.isnan(min_mw):
        min_mw = np.fmin(min(generator.power_mw, 0.0), row.max_mw)
    max_mw = row.max_mw
    if np.isnan(max_mw):
        max_mw = max(generator.rating_mva, generator.power_mw, min_mw)
    return min_mw, max_mw


def pair_rows(
    rows: list[CostRow], generators: list[OnlineGenerator]
) -> tuple[list[Pair], list[OnlineGenerator]]:
    """Return one bus's rows paired with its generators, and the generators that are left without a row.

    They are paired by machine ID, else by the nearest schedule, else in order.
    """
    by_id = {generator.id or str(number): generator for number, generator in enumerate(generators, 1)}
    rows_by_id = _rows_by_id(rows)
    pairs = [Pair(row, by_id[machine_id]) for machine_id, row in rows_by_id.items() if machine_id in by_id]

    rows_left = [row for row in rows if not row.id]
    ids_left = [machine_id for machine_id in by_id if machine_id not in rows_by_id]
    generators_left = [by_id[machine_id] for machine_id in ids_left]
    # The grid says what is in service, and the file only which of its rows are meant.
    online_rows = [row for row in rows_left if row.online]
    if len(online_rows) >= len(generators_left):
        rows_left = online_rows

    if not rows_left or not generators_left:
        return pairs, generators_left
    if _is_one_plant(rows_left, generators_left):
        return pairs + _as_one_plant(rows_left, generators_left), []
    first = rows_left[0]
    if first.power_mw is None and len(rows_left) != len(generators_left):
        raise InputError(
            f"{first.where}: bus {first.bus} has {len(rows_left)} rows and {len(generators_left)} in service "
            f"among its generators. Add a column 'id' with each one's machine ID ({listing(ids_left)}).",
            kind="ambiguous",
            field="id",
            line=first.number,
        )
    nearest_pairs, unpaired = _pair_by_schedule(rows_left, generators_left)
    return pairs + nearest_pairs, unpaired


def _rows_by_id(rows: list[CostRow]) -> dict[str, CostRow]:
    by_id: dict[str, CostRow] = {}
    for row in rows:
        if row.id in by_id:
            raise InputError(
                f"{row.where}: bus {row.bus} has ID {row.id} twice. Keep one row for each generator.",
                kind="duplicate",
                field="id",
                line=row.number,
            )
        if row.id:
            by_id[row.id] = row
    return by_id


def _pair_by_schedule(
    rows: list[CostRow], generators: list[OnlineGenerator]
) -> tuple[list[Pair], list[OnlineGenerator]]:
    """Return the pairs whose schedules differ least in total, and the generators that are left."""
    schedules_mw = np.array([generator.power_mw for generator in generators])
    difference_mw = np.zeros((len(rows), len(generators)))
    for index, row in enumerate(rows):
        if row.power_mw is not None:
            difference_mw[index] = np.abs(row.power_mw - schedules_mw)
    steps_out_of_order = np.abs(np.subtract.outer(range(len(rows)), range(len(generators))))
    row_indices, chosen = linear_sum_assignment(difference_mw + _OUT_OF_ORDER_MW * steps_out_of_order)

    pairs = [Pair(rows[row], generators[index]) for row, index in zip(row_indices, chosen, strict=True)]
    unpaired = [generator for index, generator in enumerate(generators) if index not in chosen]
    return pairs, unpaired


def _is_one_plant(rows: list[CostRow], generators: list[OnlineGenerator]) -> bool:
    """Return whether a single row stands for several generators, or a single generator for several rows.

    It does if the schedules agree better in total than one by one, or if the rows state none.
    """
    fewer, more = sorted([len(rows), len(generators)])
    if fewer != 1 or more == 1:
        return False
    stated_mw = [row.power_mw for row in rows if row.power_mw is not None]
    if not stated_mw:
        return True
    schedules_mw = [generator.power_mw for generator in generators]
    nearest_mw = np.abs(np.subtract.outer(stated_mw, schedules_mw)).min()
    return abs(sum(stated_mw) - sum(schedules_mw)) <= nearest_mw


def _as_one_plant(rows: list[CostRow], generators: list[OnlineGenerator]) -> list[Pair]:
    """Return each row with a part of the whole plant.

    Each part runs at the same share of its range. The unit does not depend on that split.
    """
    plant_mw = sum(generator.power_mw for generator in generators)
    plant_mva = sum(generator.rating_mva for generator in generators)
    equal_part = replace(generators[0], power_mw=plant_mw / len(rows), rating_mva=plant_mva / len(rows))
    min_mw, max_mw = np.transpose([limits_mw(row, equal_part) for row in rows])
    range_mw = max_mw - min_mw
    share = (plant_mw - min_mw.sum()) / (range_mw.sum() or np.inf)
    schedules_mw = min_mw + share * range_mw
    return [
        Pair(row, replace(equal_part, power_mw=schedule_mw))
        for row, schedule_mw in zip(rows, schedules_mw, strict=True)
    ]
