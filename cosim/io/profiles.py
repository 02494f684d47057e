"""A table of load or wind over time, as people export it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice, pairwise

import numpy as np

from cosim.core.errors import InputError
from cosim.core.types import Array
from cosim.io.files import CaseFile
from cosim.io.headers import find_table
from cosim.io.sheets import Row, Sheet, content_sheets
from cosim.io.tables import Column, Table, is_text
from cosim.io.times import TIME_COLUMNS, DateOrder, is_stamp, read_times_s

MAX_PROFILE_MB = 200
_MOST_ROWS = 1_000_000
_MW = {"": 1.0, "mw": 1.0, "kw": 1e-3, "gw": 1e3}
_POWER = Column(unit="MW", unit_pattern="[kmg]w", numeric=True)
_GAP = re.compile(r"[-–—]+|#?n/?[ae]|nan|null|none|missing", re.IGNORECASE)
_CODES_FOR_MISSING = (-999, -9999, -99999)
# Times the usual spacing.
_LONG_GAP = 5


@dataclass(frozen=True, eq=False)
class ProfileTable:
    label: str
    time_s: Array
    """Ascending from zero."""
    power_mw: dict[str, Array]
    """By the words of each heading, in lower case and joined by underscores. Gaps are bridged."""
    notes: list[str]


def read_profile(file: CaseFile, dates: DateOrder | None = None) -> ProfileTable:
    sheets = [replace(sheet, rows=_with_time_heading(sheet)) for sheet in content_sheets(file)]
    table = find_table(file.path, sheets, "profile", TIME_COLUMNS, [], others=_POWER, most_rows=_MOST_ROWS)
    names = [name for name in table.cells if name not in TIME_COLUMNS]
    if not names or len(table) < 2:
        raise InputError(
            f"{table.label} needs a column of MW beside the time, headed by its bus, and at least two rows."
        )
    time_s, notes = read_times_s(table, dates)
    power_mw = np.column_stack([_power_mw(table, name) for name in names])
    if (np.diff(time_s) <= 0).all() and time_s[-1]:
        notes.append("Its rows have the latest first.")
        time_s, power_mw = time_s[::-1] - time_s[-1], power_mw[::-1]
        table = replace(table, row_numbers=table.row_numbers[::-1])
    kept = _once_each(table, time_s, power_mw)
    time_s, power_mw, rows = time_s[kept], power_mw[kept], np.array(table.row_numbers)[kept]

    given, steps_s = np.isfinite(power_mw), np.diff(time_s)
    if empty := int((~given).sum()):
        notes.append(
            f"Straight lines bridge its empty cells ({empty}), and a column holds its first and last value."
        )
    if steps_s[longest := steps_s.argmax()] > _LONG_GAP * np.median(steps_s):
        notes.append(f"Its longest gap, of {steps_s[longest]:g} s, ends at row {rows[longest + 1]}.")
    bridged = {
        name: np.interp(time_s, time_s[known], values[known])
        for name, values, known in zip(names, power_mw.T, given.T, strict=True)
    }
    return ProfileTable(table.label, time_s, bridged, notes)


def _with_time_heading(sheet: Sheet) -> Iterator[Row]:
    """pandas writes no heading over an index of times."""
    top = list(islice(sheet.rows, 2))
    for (_, cells), (_, below) in pairwise(top):
        if cells and below and cells[0] is None and is_stamp(below[0]):
            cells[0] = "time"
    return chain(top, sheet.rows)


def _power_mw(table: Table, name: str) -> Array:
    """Infinite in a gap."""
    table.cells[name][:] = [
        None if is_text(cell) and _GAP.fullmatch(cell) else cell for cell in table.cells[name]
    ]
    values = table.numbers(name, empty=np.inf)
    table.require(
        ~np.isin(values, _CODES_FOR_MISSING),
        name,
        "may be a code for a missing value. Leave the cell empty, or change it a little if it is meant",
    )
    if np.isinf(values).all():
        raise InputError(f"{table.label}: column '{name}' has no values. Fill it in, or delete it.")
    suffix = name.rpartition("_")[2]
    power_mw = values * _MW[table.header_units[name] or (suffix if suffix in _MW else "")]
    table.require(
        np.isinf(power_mw) | (np.abs(power_mw) <= 1e7), name, "is beyond 10,000,000 MW. Give it in MW"
    )
    return power_mw


def _once_each(table: Table, time_s: Array, power_mw: Array) -> Array:
    """Which rows to keep: a row that only repeats the one above it is dropped."""
    steps_s = np.diff(time_s)
    repeated = (steps_s == 0) & (power_mw[1:] == power_mw[:-1]).all(axis=1)
    for index in np.flatnonzero((steps_s <= 0) & ~repeated)[:1]:
        problem = (
            "is before that of row {}. Sort the rows; across a change of the clocks, give offsets from UTC"
        )
        if steps_s[index] == 0:
            problem = (
                "is that of row {} too, with other values. Give each row its own time; a "
                "spreadsheet may have "
                "dropped the seconds"
            )
        raise InputError(f"{table.where(index + 1)}: the time {problem.format(table.row_numbers[index])}.")
    if repeated.all():
        raise InputError(f"{table.label} has one time alone. Add rows for later times.")
    return np.r_[True, ~repeated]
