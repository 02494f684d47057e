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
_MAX_ROWS = 1_000_000
# Each cell takes some 70 bytes while the table is read.
_MAX_CELLS = 30_000_000
_GAP = re.compile(r"[-–—]+|#?n/?[ae]|nan|null|none|missing", re.IGNORECASE)
_CODES_FOR_MISSING = (-999, -9999, -99999)
# A step between rows that is so many times the median is pointed out.
_LONG_GAP = 5
_MAX_POWER_MW = 10_000_000


@dataclass(frozen=True)
class ProfileHints:
    """What the user says of a profile that the file does not show.

    Attributes:
        dates: The order of the day, the month and the year.
        columns: The meaning of each heading named, written as the heading that it is read as.
        period_s: The length of a numbered period, or the time between rows that have no times.
    """

    dates: DateOrder | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    period_s: float | None = None


@dataclass(frozen=True, eq=False)
class ProfileTable:
    """A profile's samples, before its columns are matched to a grid.

    Attributes:
        file: The file's path.
        label: The table's name in messages, which includes its worksheet.
        time_s: The time of each row, ascending from zero.
        headings: The headings of the columns of power.
        power_mw: Each of those columns with its gaps bridged, by the text of its heading.
        titles: The lines above the header, and the name of a worksheet.
        notes: What had to be decided in reading it.
    """

    file: str
    label: str
    time_s: Array
    headings: list[Heading]
    power_mw: dict[str, Array]
    titles: list[str]
    notes: list[str]


def profile_file(path: Path) -> CaseFile:
    """Return a profile's bytes. One that is too large is refused before it is held in memory."""
    return read_within_limits(path, max_mb=_MAX_PROFILE_MB, max_rows=_MAX_ROWS)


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
    sheets = content_sheets(file, max_rows=_MAX_ROWS)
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
    is_latest_first = (np.diff(time_s) <= 0).all() and time_s[-1] != 0
    if is_latest_first:
        notes.append("Its rows have the latest first.")
        time_s = time_s[::-1] - time_s[-1]
        power_mw = power_mw[::-1]
        table = replace(table, row_numbers=table.row_numbers[::-1])

    is_kept = _distinct_rows(table, time_s, power_mw)
    time_s = time_s[is_kept]
    power_mw = power_mw[is_kept]
    notes += _gap_notes(time_s, power_mw, np.array(table.row_numbers)[is_kept])
    bridged_mw = {
        heading.text: _bridged(time_s, values_mw)
        for heading, values_mw in zip(headings, power_mw.T, strict=True)
    }
    return ProfileTable(table.file, table.label, time_s, headings, bridged_mw, layout.titles, notes)


def _gap_notes(time_s: Array, power_mw: Array, row_numbers: Array) -> list[str]:
    notes = []
    empty_cells = int((~np.isfinite(power_mw)).sum())
    if empty_cells:
        notes.append(
            f"Straight lines bridge its empty cells ({empty_cells}), and a column holds its first and "
            "last value."
        )
    steps_s = np.diff(time_s)
    longest = steps_s.argmax()
    if steps_s[longest] > _LONG_GAP * np.median(steps_s):
        notes.append(f"Its longest gap, of {steps_s[longest]:g} s, ends at row {row_numbers[longest + 1]}.")
    return notes


def _bridged(time_s: Array, values_mw: Array) -> Array:
    """Return a column with a straight line across each gap."""
    is_given = np.isfinite(values_mw)
    return np.interp(time_s, time_s[is_given], values_mw[is_given])


def _read_cells(file: CaseFile, layout: Layout) -> Table:
    headings = layout.headings
    if count_rows(file, _MAX_ROWS) * len(headings) > _MAX_CELLS:
        raise InputError(
            f"{file.path} has more than {_MAX_CELLS:,} cells in its {len(headings):,} columns. Cut the "
            "table, or choose fewer columns with --profile-column or the event's columns.",
            kind="too_large",
            file=file.path,
        )
    return layout.body.read(
        positions={heading.text: position for position, heading in headings.items()},
        header_units={heading.text: heading.bracket for heading in headings.values()},
        columns={heading.text: Column(numeric=heading.role != "date") for heading in headings.values()},
        max_rows=_MAX_ROWS,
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
    is_in_range = np.abs(power_mw) <= _MAX_POWER_MW
    table.require(np.isinf(power_mw) | is_in_range, name, f"is beyond {_MAX_POWER_MW:,} MW. Give it in MW")
    return power_mw


def _distinct_rows(table: Table, time_s: Array, power_mw: Array) -> Array:
    """Return true for each row that does not just repeat the one above it. Times must otherwise rise."""
    steps_s = np.diff(time_s)
    is_repeat = (steps_s == 0) & (power_mw[1:] == power_mw[:-1]).all(axis=1)
    is_out_of_order = (steps_s <= 0) & ~is_repeat
    if is_out_of_order.any():
        above = int(is_out_of_order.argmax())
        raise _time_does_not_rise(table, above + 1, is_same_time=steps_s[above] == 0)
    if is_repeat.all():
        raise InputError(
            f"{table.label} has one time alone. Add rows for later times.",
            kind="missing",
            file=table.file,
            field="time",
        )
    return np.r_[True, ~is_repeat]


def _time_does_not_rise(table: Table, index: int, *, is_same_time: bool) -> InputError:
    row_above = table.row_numbers[index - 1]
    if is_same_time:
        problem = (
            f"is that of row {row_above} too, with other values. Give each row its own time; a spreadsheet "
            "may have dropped the seconds"
        )
    else:
        problem = (
            f"is before that of row {row_above}. Sort the rows; across a change of the clocks, give offsets "
            "from UTC"
        )
    return InputError(
        f"{table.where(index)}: the time {problem}.",
        kind="duplicate" if is_same_time else "invalid",
        file=table.file,
        field="time",
        line=table.row_numbers[index],
    )
