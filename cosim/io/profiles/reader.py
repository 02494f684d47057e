"""A table of load or wind over time, as people export it."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from cosim.core.errors import InputError, listing
from cosim.core.types import Array
from cosim.io.files import CaseFile
from cosim.io.profiles.dates import DateOrder
from cosim.io.profiles.headings import UNITS_MW, Heading
from cosim.io.profiles.layout import Layout, find_layout
from cosim.io.profiles.times import read_times_s
from cosim.io.tables.sheets import content_sheets
from cosim.io.tables.size import count_rows, read_within_limits
from cosim.io.tables.table import Column, Table, is_text, shown

_MAX_PROFILE_MB = 200
_MOST_ROWS = 1_000_000
# Each takes some 70 bytes while the table is read.
_MOST_CELLS = 30_000_000
_GAP = re.compile(r"[-–—]+|#?n/?[ae]|nan|null|none|missing", re.IGNORECASE)
_CODES_FOR_MISSING = (-999, -9999, -99999)
# Times the usual spacing.
_LONG_GAP = 5


@dataclass(frozen=True)
class ProfileHints:
    """What the user says of a profile that the file does not show."""

    dates: DateOrder | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    """From a heading in the file to the heading that it is read as."""
    period_s: float | None = None


@dataclass(frozen=True, eq=False)
class ProfileTable:
    """A profile's samples, before its columns are matched to a grid."""

    file: str
    label: str
    time_s: Array
    """Ascending from zero."""
    headings: list[Heading]
    """Those of the columns of power."""
    power_mw: dict[str, Array]
    """By the text of each heading. Gaps are bridged."""
    titles: list[str]
    notes: list[str]


def profile_file(path: Path) -> CaseFile:
    """Return a profile's bytes. One that is too large is refused before it is held in memory."""
    return read_within_limits(path, max_mb=_MAX_PROFILE_MB, most_rows=_MOST_ROWS)


def read_profile(
    file: CaseFile,
    hints: ProfileHints | None = None,
    *,
    check_headings: Callable[[str, Sequence[Heading]], object] | None = None,
) -> ProfileTable:
    """Read a profile's times and powers.

    `check_headings` gets the table's label and the headings of power before any row is read, so that a
    column of something else is refused for its heading and not for its cells.
    """
    hints = hints or ProfileHints()
    sheets = content_sheets(file, most_rows=_MOST_ROWS)
    layout = find_layout(file.path, sheets, hints.columns, needs_time=hints.period_s is None)
    headings = [heading for heading in layout.headings.values() if heading.role == "power"]
    if check_headings:
        check_headings(layout.body.sheet.label, headings)
    table = _read_cells(file, layout)
    if not headings or len(table) < 2:
        raise InputError(
            f"{table.label} needs a column of MW beside the time, headed by its bus, and at least two rows.",
            kind="missing",
            file=table.file,
        )
    time_headings = [heading for heading in layout.headings.values() if heading.is_time]
    time_s, notes = read_times_s(table, time_headings, hints.dates, hints.period_s)
    if layout.ignored:
        notes.append(f"These columns are not read: {listing(map(shown, layout.ignored))}.")
    power_mw = np.column_stack([_power_mw(table, heading) for heading in headings])
    if (np.diff(time_s) <= 0).all() and time_s[-1]:
        notes.append("Its rows have the latest first.")
        time_s = time_s[::-1] - time_s[-1]
        power_mw = power_mw[::-1]
        table = replace(table, row_numbers=table.row_numbers[::-1])
    kept = _once_each(table, time_s, power_mw)
    time_s = time_s[kept]
    power_mw = power_mw[kept]
    rows = np.array(table.row_numbers)[kept]

    given = np.isfinite(power_mw)
    steps_s = np.diff(time_s)
    if empty := int((~given).sum()):
        notes.append(
            f"Straight lines bridge its empty cells ({empty}), and a column holds its first and last value."
        )
    if steps_s[longest := steps_s.argmax()] > _LONG_GAP * np.median(steps_s):
        notes.append(f"Its longest gap, of {steps_s[longest]:g} s, ends at row {rows[longest + 1]}.")
    bridged = {
        heading.text: np.interp(time_s, time_s[known], values[known])
        for heading, values, known in zip(headings, power_mw.T, given.T, strict=True)
    }
    return ProfileTable(table.file, table.label, time_s, headings, bridged, layout.titles, notes)


def _read_cells(file: CaseFile, layout: Layout) -> Table:
    headings = layout.headings
    if count_rows(file, _MOST_ROWS) * len(headings) > _MOST_CELLS:
        raise InputError(
            f"{file.path} has more than {_MOST_CELLS:,} cells in its {len(headings):,} columns. Cut the "
            "table, or choose fewer columns with --profile-column or the event's columns.",
            kind="too_large",
            file=file.path,
        )
    return layout.body.read(
        places={heading.text: place for place, heading in headings.items()},
        header_units={heading.text: heading.bracket for heading in headings.values()},
        columns={heading.text: Column(numeric=heading.role != "date") for heading in headings.values()},
        most_rows=_MOST_ROWS,
    )


def _power_mw(table: Table, heading: Heading) -> Array:
    """Return a column in MW, with infinity in each gap."""
    name = heading.text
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
        raise InputError(
            f"{table.label}: column '{name}' has no values. Fill it in, or delete it.",
            kind="missing",
            file=table.file,
            field=name,
        )
    power_mw = values * UNITS_MW[heading.unit or "mw"]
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
        raise InputError(
            f"{table.where(index + 1)}: the time {problem.format(table.row_numbers[index])}.",
            kind="duplicate" if steps_s[index] == 0 else "invalid",
            file=table.file,
            field="time",
            line=table.row_numbers[index + 1],
        )
    if repeated.all():
        raise InputError(
            f"{table.label} has one time alone. Add rows for later times.",
            kind="missing",
            file=table.file,
            field="time",
        )
    return np.r_[True, ~repeated]
