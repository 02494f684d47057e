"""Load that keeps moving, as samples joined by straight lines: from a table, or drawn at random."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cosim.core.errors import InputError, listing
from cosim.core.types import Array, BusId
from cosim.io.files import CaseFile
from cosim.io.headers import joined_words
from cosim.io.profiles import read_profile
from cosim.io.times import DateOrder
from cosim.study.grid import Grid

_GENERATION = {"wind", "solar", "pv", "generation", "gen"}
_LOAD = {"load", "demand"}
_FILLERS = {"bus", "node", "at", "p", "power", "change", "delta", "total", "system", "mw", "kw", "gw"}
_MOST_VALUES = 100_000_000


@dataclass(frozen=True, eq=False)
class LoadSeries:
    buses: tuple[BusId, ...]
    time_s: Array
    """Ascending from zero."""
    power_mw: Array
    """(samples, buses): the load that is added."""
    source: CaseFile | None = None
    notes: tuple[str, ...] = ()

    def at(self, elapsed_s: Array) -> Array:
        """(times, buses): nothing before the start, and the last sample after the end."""
        after = self.time_s[1:-1].searchsorted(elapsed_s) + 1
        earlier_s, earlier_mw = self.time_s[after - 1], self.power_mw[after - 1]
        share = np.minimum((elapsed_s - earlier_s) / (self.time_s[after] - earlier_s), 1.0)
        return (elapsed_s > 0)[:, None] * (earlier_mw + share[:, None] * (self.power_mw[after] - earlier_mw))


def profile_series(
    file: CaseFile, grid: Grid, *, dates: DateOrder | None, from_first_row: bool, scale: float
) -> LoadSeries:
    table = read_profile(file, dates)
    by_name = {joined_words(str(bus).lower()): place for bus, place in grid.position.items()}
    meanings = {name: _meaning(name, by_name, grid, table.label) for name in table.power_mw}
    loads = {name: place for name, (place, sign) in meanings.items() if sign > 0}
    if None in loads.values() and len(loads) > 1:
        whole = next(name for name, place in loads.items() if place is None)
        raise InputError(
            f"{table.label}: column '{whole}' names no bus, so it is the whole load, and the "
            "other columns of "
            "load would count twice. Keep the one or the others, and head the rest 'note'."
        )
    notes, columns_mw = list(table.notes), dict[int, Array]()
    for name, (place, sign) in meanings.items():
        values_mw = sign * scale * (table.power_mw[name] - from_first_row * table.power_mw[name][0])
        for bus, share in ({place: 1.0} if place is not None else _load_shares(grid, table.label)).items():
            columns_mw[bus] = columns_mw.get(bus, 0.0) + share * values_mw
        if place is None:
            notes.append(f"Column '{name}' is spread over the loads by their size.")
        elif sign < 0:
            notes.append(f"Column '{name}' is generation, so more of it is less load.")
    if from_first_row and any(values_mw[0] for values_mw in table.power_mw.values()):
        notes.append(
            "Its first row is taken as the case's own load, and only the changes from it are added. "
            "baseline = 'zero' in the event adds the values themselves."
        )
    buses, power_mw = (
        tuple(grid.buses[place] for place in columns_mw),
        np.column_stack([*columns_mw.values()]),
    )
    total_mw = power_mw.sum(axis=1)
    summary = (
        f"{len(table.time_s):,} rows over {table.time_s[-1]:g} s, joined by straight lines, change "
        "the load by "
        f"{total_mw.min():z.4g} to {total_mw.max():z.4g} MW."
    )
    return LoadSeries(buses, table.time_s, power_mw, file, (summary, *notes))


def _meaning(heading: str, by_name: dict[str, int], grid: Grid, label: str) -> tuple[int | None, int]:
    """A column's bus, or None for the whole load, and -1 for generation."""
    if heading in by_name:
        return by_name[heading], 1
    # A spreadsheet may have made the heading 7 into 7.0.
    words = re.sub(
        r"\b(bus|node|load|wind|p)(?=\d)", r"\1 ", re.sub(r"(?<=\d)_0+$", "", heading).replace("_", " ")
    ).split()
    sign = -1 if _GENERATION & set(words) else 1
    name = "_".join(word for word in words if word not in _GENERATION | _LOAD | _FILLERS)
    if (name in by_name or (not name and sign > 0)) and not (sign < 0 and _LOAD & set(words)):
        return by_name.get(name), sign
    raise InputError(
        f"{label}: column '{heading}' names none of the grid's buses in service, which are "
        f"{listing(grid.buses)}. "
        f"Head it as '{grid.buses[0]}' for load or 'wind {grid.buses[0]}' for generation, 'load' for the "
        "whole grid, or 'note' to have it ignored."
    )


def _load_shares(grid: Grid, source: str) -> dict[int, float]:
    if not len(loaded := np.flatnonzero(grid.load_mw > 0)):
        raise InputError(f"{source}: the case has no load to spread it over. Name the buses.")
    return dict(zip(loaded.tolist(), grid.load_mw[loaded] / grid.load_mw[loaded].sum(), strict=True))


def noise_series(
    grid: Grid, buses: Sequence[BusId], time_s: Array, *, power_mw: float, correlation_s: float, seed: int
) -> LoadSeries:
    """An Ornstein-Uhlenbeck process from zero at each bus. A longer one starts as a shorter one does."""
    shares = {grid.position[bus]: 1 / len(set(buses)) for bus in buses} or _load_shares(grid, "load_noise")
    if len(time_s) * len(shares) > _MOST_VALUES:
        raise InputError(
            f"load_noise would hold over {_MOST_VALUES:,} samples. Raise its sample_s, or name fewer buses."
        )
    kept = np.exp(-(time_s[1] - time_s[0]) / correlation_s)
    values_mw = np.random.default_rng(seed).normal(size=(len(time_s), len(shares)))
    values_mw *= power_mw * np.sqrt((1 - kept**2) * np.array([*shares.values()]))
    values_mw[0] = 0
    for row in range(1, len(time_s)):
        values_mw[row] += kept * values_mw[row - 1]
    return LoadSeries(tuple(grid.buses[place] for place in shares), time_s, values_mw)
