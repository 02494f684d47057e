"""A profile's times as seconds from its first row: from numbers, dates, clock times or numbered periods."""

import datetime
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from cosim.core.errors import InputError
from cosim.core.types import Array
from cosim.io.profiles import clocks
from cosim.io.profiles.clocks import Stamp
from cosim.io.profiles.dates import DAY_S, HOW_TO_SPELL, DateOrder, add_dates, day_number
from cosim.io.profiles.headings import UNITS_S, ZONE, Heading, Role, how_to_name
from cosim.io.tables.numerals import readings
from cosim.io.tables.table import Table, short_text, shown

_GIVE_PERIOD = "--profile-period SECONDS, or period_s in the event"
_ZONE_IN_BRACKETS = re.compile(rf"(?:(?:{ZONE})(?:time|[+-][\d:]+)?/?){{1,2}}")
_USUAL_SPACINGS_S = (60, 300, 600, 900, 1800, 3600)
# Some clocks count milliseconds since 1970, which are more than this.
_MIN_UNIX_TIME_MS = 1e11
# A spreadsheet's dates are days since 1900, and lie between these.
_MIN_SPREADSHEET_DAY = 20_000
_MAX_SPREADSHEET_DAY = 80_000
_DAY_HOURS = 24
_DAY_MINUTES = 1440
# The digits of hhmm and of hhmmss.
_SHORT_CLOCK_DIGITS = 4
_LONG_CLOCK_DIGITS = 6


@dataclass
class _Clock:
    """What the columns of time say of each row, apart from any columns of dates.

    Attributes:
        time_s: Each row's time.
        notes: What had to be decided in reading it.
        dates: Each row's date as text, where the cells of time hold their own.
        passes_midnight: Whether these are times of day, so that a fall in them may be a new day.
    """

    time_s: Array
    notes: list[str] = field(default_factory=list)
    dates: list[str] | None = None
    passes_midnight: bool = False


def read_times_s(
    table: Table, headings: Sequence[Heading], order: DateOrder | None, period_s: float | None
) -> tuple[Array, list[str]]:
    """Return each row's time from the first row, and notes on what had to be decided."""
    if not headings:
        return _evenly_spaced_s(table, period_s or 0.0), [f"Its rows are {period_s:g} s apart."]
    if period_s and not _with_role(headings, "period"):
        raise InputError(
            f"{table.label} has its times in {shown(headings[0].text)}, so the length of a period is not "
            "used. Leave it out, or name a column of periods with "
            f"{how_to_name(headings[0].text, 'period')}.",
            kind="conflict",
            file=table.file,
            field="period_s",
        )
    date_headings = _with_role(headings, "date", "year", "month", "day")
    clock_headings = _with_role(headings, "time", "count", "period")
    if not clock_headings and len(date_headings) == 1:  # A column of dates may hold the clock too.
        clock_headings = date_headings
        date_headings = []

    clock_headings, notes = _choose_time_columns(table, clock_headings)
    clock = _read_clock(table, clock_headings, period_s, dated=bool(date_headings))
    time_s = clock.time_s
    notes += clock.notes
    if clock.dates:
        time_s, date_notes = add_dates(table, clock_headings[0].text, clock.dates, time_s, order)
        notes += date_notes
    elif date_headings:
        column, dates = _read_dates(table, date_headings)
        time_s, date_notes = add_dates(table, column, dates, time_s, order)
        notes += date_notes
    elif clock.passes_midnight:
        starts_new_day = np.diff(time_s) < -DAY_S / 2
        time_s[1:] += DAY_S * np.cumsum(starts_new_day)
    if period_s:
        _require_periods_fit(table, _with_role(headings, "period")[0].text, time_s, period_s)
    return time_s - time_s[0], notes


def _with_role(headings: Sequence[Heading], *roles: Role) -> list[Heading]:
    return [heading for heading in headings if heading.role in roles]


def _both_give(table: Table, first: Heading, second: Heading, what: str) -> InputError:
    return InputError(
        f"{table.label}: {shown(first.text)} and {shown(second.text)} both give the {what}. Keep one, or "
        f"choose it with {how_to_name(first.text, first.text)}.",
        kind="ambiguous",
        file=table.file,
        field=first.text,
    )


def _evenly_spaced_s(table: Table, period_s: float) -> Array:
    steps = np.diff(table.row_numbers)
    skips_rows = steps > steps.min()
    if skips_rows.any():
        index = int(skips_rows.argmax())
        raise InputError(
            f"{table.where(index + 1)}: a row above it is empty or skipped, and with no column of times "
            "that may be a period with no value. Write n/a there, or delete the row.",
            kind="ambiguous",
            file=table.file,
            line=table.row_numbers[index + 1],
        )
    return period_s * np.arange(len(table))


def _choose_time_columns(table: Table, headings: list[Heading]) -> tuple[list[Heading], list[str]]:
    """Return one column of times, or columns that add up to one, such as hours and minutes."""
    if len(headings) < 2:
        return headings, []
    if not _with_role(headings, "time"):
        by_unit_s: dict[float | None, Heading] = {}
        for heading in headings:
            earlier = by_unit_s.setdefault(UNITS_S.get(heading.unit), heading)
            if earlier is not heading:
                raise _both_give(table, earlier, heading, "time")
        return headings, []
    # Exports often give both ends of an interval, or local time beside UTC, whose clocks never change.
    kept = headings
    if all(heading.role == "time" and not heading.chosen for heading in headings):
        starts = [heading for heading in kept if "end" not in heading.text.lower()]
        kept = starts or kept
        in_utc = [heading for heading in kept if re.search("utc|gmt", heading.text.lower())]
        kept = in_utc or kept
    if len(kept) > 1:
        raise _both_give(table, kept[0], kept[1], "time")
    return kept, [f"Its times are those of column {shown(kept[0].text)}."]


def _read_clock(table: Table, headings: Sequence[Heading], period_s: float | None, *, dated: bool) -> _Clock:
    """Read the columns that give the time. `dated` says that other columns give the date."""
    if len(headings) == 1 and headings[0].role != "period":
        return _read_column(table, headings[0], dated=dated)
    clock = _Clock(np.zeros(len(table)))
    for heading in headings:
        if heading.role != "period":
            clock.time_s += table.numbers(heading.text) * UNITS_S[heading.unit]
            clock.passes_midnight |= UNITS_S[heading.unit] == UNITS_S["h"]
        elif period_s:
            clock.time_s += table.numbers(heading.text) * period_s
            clock.notes.append(f"Each period in column {shown(heading.text)} lasts {period_s:g} s.")
        elif len(headings) == 1 and clocks.is_stamp(table.cells[heading.text][0]):
            return _read_column(table, heading, dated=dated)
        else:
            raise InputError(
                f"{table.label}: column {shown(heading.text)} numbers the periods, and the file does not say "
                f"how long one is. Give that with {_GIVE_PERIOD}: 3600 for hours, or 300 for five minutes.",
                kind="missing",
                file=table.file,
                field="period_s",
            )
    return clock


def _require_periods_fit(table: Table, column: str, time_s: Array, period_s: float) -> None:
    """Refuse a length with which the periods of one day or hour run into the next."""
    restarts = np.diff(table.numbers(column)) < 0
    is_latest_first = restarts.mean() > 0.5
    overlaps = restarts & (np.diff(time_s) <= 0)
    if overlaps.any() and not is_latest_first:
        raise table.error(
            int(overlaps.argmax()) + 1,
            column,
            f"with periods of {period_s:g} s, this one starts no later than the one above it. Check the "
            "length of a period, and the order of the rows",
            kind="conflict",
        )


def _read_dates(table: Table, headings: Sequence[Heading]) -> tuple[str, list[str]]:
    """Return the column that messages name, and each row's date as text."""
    by_role: dict[Role, Heading] = {}
    for heading in headings:
        earlier = by_role.setdefault(heading.role, heading)
        if earlier is not heading:
            raise _both_give(table, earlier, heading, heading.role)
    if "date" in by_role or by_role.keys() == {"day"}:
        column = by_role.get("date", headings[0]).text
        return column, [stamp.date for stamp in _stamps(table, column, _texts(table, column))]
    missing = [role for role in ("year", "month", "day") if role not in by_role]
    if missing:
        raise InputError(
            f"{table.label} has column {shown(headings[0].text)}, but no '{missing[0]}' to complete the "
            f"date. Add it, or leave the column out with {how_to_name(headings[0].text, 'note')}.",
            kind="missing",
            file=table.file,
            field=missing[0],
        )
    years = _whole_number_texts(table, by_role["year"].text)
    months = _whole_number_texts(table, by_role["month"].text)
    days = _whole_number_texts(table, by_role["day"].text)
    return by_role["day"].text, _joined_dates(table, years, months, days)


def _whole_number_texts(table: Table, column: str) -> list[str]:
    """Return a column's texts without the decimals that a spreadsheet may have added."""
    return [re.sub(r"[.,]0{1,2}$", "", text) for text in _texts(table, column)]


def _joined_dates(table: Table, years: list[str], months: list[str], days: list[str]) -> list[str]:
    dates: list[str] = []
    for index, (year, month, day) in enumerate(zip(years, months, days, strict=True)):
        full_year = f"20{year}" if len(year) == 2 else year
        date = f"{full_year}-{month}-{day}"
        is_new = not dates or date != dates[-1]
        if is_new and day_number(date, "year_first") is None:
            raise InputError(
                f"{table.where(index)}: year {shown(year)}, month {shown(month)} and day {shown(day)} are "
                "no date. Correct them.",
                kind="invalid",
                file=table.file,
                line=table.row_numbers[index],
            )
        dates.append(date)
    return dates


def _texts(table: Table, column: str) -> list[str]:
    """Return a column of times or dates as text in lower case, with each interval cut to its start."""
    texts = []
    for index, cell in enumerate(table.cells[column]):
        if isinstance(cell, datetime.timedelta):
            minutes, seconds = divmod(cell.total_seconds(), 60)
            cell = f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
        elif not isinstance(cell, datetime.date | datetime.time) and table.cell(index, column) is None:
            raise table.error(
                index, column, "the cell is empty. Give the time, or delete the row", kind="missing"
            )
        texts.append(unicodedata.normalize("NFKC", short_text(cell)).lower().removeprefix("'"))
    return clocks.interval_starts(texts)


def _read_column(table: Table, heading: Heading, *, dated: bool) -> _Clock:
    """Read a column that holds the whole time, or with `dated` the time of day."""
    column = heading.text
    texts = _texts(table, column)
    notes = []
    date_texts = None if heading.unit else clocks.spelt_out_dates(texts)
    clock_texts = _as_clock_times(table, heading, texts, dated=dated)
    if clock_texts:
        texts = clock_texts
        if "hh" not in heading.bracket:
            notes.append(
                f"Its times are a clock's, so {table.cells[column][-1]} is {texts[-1]}; head them "
                "'time (s)' if they are seconds."
            )
    elif date_texts:
        texts = date_texts
    elif readings(texts[0]) and not clocks.is_compact(texts[0]):
        return _read_numbers(table, heading, dated=dated)

    says_minutes = bool(re.search(r"(?<!h:)mm:ss", heading.bracket))
    stamps = _stamps(table, column, texts, as_minutes=says_minutes)
    has_dates = any(stamp.date for stamp in stamps)
    says_hours = dated or has_dates or clock_texts or "h" in heading.unit or "h:" in heading.bracket
    if all(stamp.short for stamp in stamps) and not says_hours:
        notes.append(
            f"Its times, such as {texts[-1]}, are hours and minutes; head them 'time (mm:ss)' if not."
        )
    time_s = np.array([stamp.clock_s for stamp in stamps], dtype=float)
    dates = [stamp.date for stamp in stamps] if has_dates else None
    return _Clock(time_s, notes, dates, passes_midnight=True)


def _as_clock_times(table: Table, heading: Heading, texts: Sequence[str], *, dated: bool) -> list[str] | None:
    """Return the texts with colons if they are clock times without them, such as 1358 or 13.58.00."""
    stated = re.search(r"hh\.?mm(?P<seconds>\.?ss)?", heading.bracket)
    if stated:
        return _as_stated_clock_times(table, heading, texts, stated)
    if dated and all(text.count(".") == 2 for text in texts):
        return clocks.spelt_out_clocks(texts, _LONG_CLOCK_DIGITS)

    is_hour_of_day = dated and heading.role == "count" and UNITS_S[heading.unit] == UNITS_S["h"]
    if heading.unit and not is_hour_of_day:
        return None
    if not all(text.isascii() and text.isdigit() for text in texts):
        return None
    return _digits_as_clock_times(table, heading, texts, dated=dated)


def _as_stated_clock_times(
    table: Table, heading: Heading, texts: Sequence[str], stated: re.Match[str]
) -> list[str] | None:
    """Return the texts with colons under a heading that says hhmm or the like, unless they hold more."""
    if "y" in heading.bracket or re.search("[: ]", texts[0]):
        return None
    digits = _LONG_CLOCK_DIGITS if stated["seconds"] else _SHORT_CLOCK_DIGITS
    for index, text in enumerate(texts):
        if clocks.spelt_out_clocks([text], digits) is None:
            raise table.error(index, heading.text, f"{shown(text)} is not a time as {stated[0]}. Correct it")
    return clocks.spelt_out_clocks(texts, digits)


def _digits_as_clock_times(
    table: Table, heading: Heading, texts: Sequence[str], *, dated: bool
) -> list[str] | None:
    """Return whole numbers with colons, if their widths and their spacing show that they are clock times."""
    widths = {len(text) for text in texts}
    digits = _SHORT_CLOCK_DIGITS if max(widths) <= _SHORT_CLOCK_DIGITS else _LONG_CLOCK_DIGITS
    with_colons = clocks.spelt_out_clocks(texts, digits)
    if with_colons is None or max(widths) < len("930"):
        return None

    is_even_as_numbers = len(set(np.diff([int(text) for text in texts]))) == 1
    clock_s = [stamp.clock_s for stamp in _stamps(table, heading.text, with_colons)]
    is_even_as_clock = len(set(np.diff(clock_s) % DAY_S)) == 1
    if dated:
        is_clock = is_even_as_clock or not is_even_as_numbers
    else:
        # Without a date, numbers are seconds unless both their width and another sign say otherwise.
        is_padded = texts[0].startswith("0") and int(texts[0]) > 0
        is_even_only_as_clock = is_even_as_clock and not is_even_as_numbers
        is_clock = widths == {digits} and (is_padded or is_even_only_as_clock)
    return with_colons if is_clock else None


def _read_numbers(table: Table, heading: Heading, *, dated: bool) -> _Clock:
    """Read a column of plain numbers, which are seconds unless the heading gives another unit."""
    values = table.numbers(heading.text)
    if heading.unit:
        return _Clock(values * UNITS_S[heading.unit])
    first = shown(table.cells[heading.text][0])
    has_other_unit = heading.bracket and not _ZONE_IN_BRACKETS.fullmatch(heading.bracket)
    if has_other_unit or heading.role != "time" or _may_have_another_unit(values, dated=dated):
        raise InputError(
            f"{table.label}: column {shown(heading.text)} holds numbers such as {first}, and their unit is "
            "not clear. Head it 'time (s)', or with ms, min, h, days, hhmm or hh.mm, or say so with "
            f"{how_to_name(heading.text, 'time (s)')}.",
            kind="ambiguous",
            file=table.file,
            field=heading.text,
        )
    cells = [str(cell) for cell in table.cells[heading.text]]
    may_be_a_clock = values[0] >= 100 and clocks.spelt_out_clocks(cells, _SHORT_CLOCK_DIGITS) is not None
    if dated or heading.bracket or may_be_a_clock:
        note = (
            f"Its times, such as {first}, are seconds; head them like 'time (min)' or 'time (hhmm)' if not."
        )
        return _Clock(values, [note])
    return _Clock(values)


def _may_have_another_unit(values: Array, *, dated: bool) -> bool:
    """Return whether numbers with no unit look like something other than seconds."""
    if values[0] > _MIN_UNIX_TIME_MS:
        return True
    steps = np.diff(values)
    if _MIN_SPREADSHEET_DAY < values[0] < _MAX_SPREADSHEET_DAY:
        spacing_s = DAY_S * np.median(np.abs(steps))
        has_usual_spacing = np.isclose(spacing_s, _USUAL_SPACINGS_S, rtol=0.005).any()
        spans_under_two_days = np.ptp(values) < 2
        return bool(spans_under_two_days or has_usual_spacing)
    if not dated:
        return False
    is_hours_or_share_of_day = values.max() <= _DAY_HOURS and values[0] > 0
    restarts_long_before_midnight = values.max() <= _DAY_MINUTES and (steps < 0).any() and (steps > 0).any()
    return bool(is_hours_or_share_of_day or restarts_long_before_midnight)


def _stamps(table: Table, column: str, texts: Sequence[str], *, as_minutes: bool = False) -> list[Stamp]:
    """Return the date and the clock time of each text. All must be in one time zone."""
    stamps = []
    first_zone = None
    for index, text in enumerate(texts):
        stamp = clocks.read_stamp(text, as_minutes=as_minutes)
        if stamp is None:
            problem = f"{shown(table.cells[column][index])} is not a time. {HOW_TO_SPELL}"
            raise table.error(index, column, problem)
        if first_zone is None:
            first_zone = stamp.zone
        if stamp.zone not in (None, first_zone):
            problem = "the time zone changes here. Give every row's offset from UTC, as in 14:30+02:00"
            raise table.error(index, column, problem, kind="ambiguous")
        stamps.append(stamp)
    return stamps
