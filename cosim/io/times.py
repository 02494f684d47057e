"""A table's times as seconds from its first row: numbers with a unit, or dates and clock times."""

import datetime
import re
import unicodedata
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from cosim.core.errors import InputError
from cosim.core.types import Array
from cosim.io.numerals import readings
from cosim.io.tables import Column, Table, shown

DateOrder = Literal["day_first", "month_first", "year_first"]
_DAY_S = 86_400.0
_UNITS_S = {
    **dict.fromkeys(("ms", "msec", "milliseconds"), 1e-3),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600.0),
    **dict.fromkeys(("d", "days"), _DAY_S),
}
_WORDS = ("time", "t", "elapsed", "elapsed_time")
_STAMPS = ("timestamp", "datetime", "date_and_time", "local_time", "interval_start", "start_time", "utc")
TIME_COLUMNS = {
    "time": Column(
        (*_WORDS, *_STAMPS, "time_utc", "timestamp_utc", "utc_timestamp", "datetime_utc"), numeric=True
    ),
    "date": Column(("day",)),
    **{
        f"time_{unit}": Column(
            (*(f"{word}_{unit}" for word in _WORDS), *[unit] * (len(unit) > 2)), numeric=True
        )
        for unit in _UNITS_S
    },
}
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\b")
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)[t _]?(\d\d)(\d\d)(\d\d)?(z?)")
_CLOCK = re.compile(
    r"(?<![\d+])(\d{1,3}):(\d\d)(?::(\d\d))?(?:[.,](\d+))?\s*(?:([ap])\.?m\b\.?)?\s*"
    r"\(?([a-z]{0,5})\s*(?:([+-])(\d\d?)(?::?(\d\d))?)?\)?$"
)
_ORDERS: dict[DateOrder, tuple[int, int, int]] = {
    "day_first": (2, 1, 0),
    "month_first": (2, 0, 1),
    "year_first": (0, 1, 2),
}
_SPELL = "Write it as 2026-05-31 14:30:00, or give seconds"


class _Stamp(NamedTuple):
    date: str
    clock_s: float = 0.0
    """In UTC, where an offset is given."""
    zone: str | None = None
    """One word for all that state their offset. None without a clock time."""
    short: bool = False
    """Two fields, which may also be minutes and seconds."""


def read_times_s(table: Table, order: DateOrder | None) -> tuple[Array, list[str]]:
    """Each row's time, and notes on what had to be decided."""
    names = [name for name in TIME_COLUMNS if name in table and name != "date"] or ["date"]
    if len(names) > 1:
        raise InputError(f"{table.label}: '{names[0]}' and '{names[1]}' both give the time. Keep one.")
    column, notes = names[0], list[str]()
    texts, unit = _texts(table, column), table.header_units[column] or column.partition("_")[2]
    dated = "date" in table and column != "date"
    if readings(texts[0]) and not _COMPACT.fullmatch(texts[0]):
        stamps = [_Stamp("", time_s) for time_s in _numbers_s(table, column, unit).tolist()]
    else:
        stamps = _stamps(table, column, texts, minutes="mm:ss" in unit and "h" not in unit)
        if all(stamp.short for stamp in stamps) and not (dated or stamps[0].date or "h" in unit):
            notes.append(
                f"Its times, such as {texts[-1]}, are hours and minutes; head them 'time (mm:ss)' if not."
            )
    if dated:
        dates = _stamps(table, "date", _texts(table, "date"))
        stamps = [own._replace(date=day.date) for own, day in zip(stamps, dates, strict=True)]
        column = "date"
    time_s = np.array([stamp.clock_s for stamp in stamps])
    if any(stamp.date for stamp in stamps):
        time_s, decided = _with_dates(table, column, [stamp.date for stamp in stamps], time_s, order)
        notes += decided
    elif stamps[0].zone is not None:  # A clock alone passes midnight.
        time_s[1:] += _DAY_S * np.cumsum(np.diff(time_s) < -_DAY_S / 2)
    return time_s - time_s[0], notes


def is_stamp(cell: Any) -> bool:
    return isinstance(cell, datetime.date | datetime.time) or bool(_CLOCK.search(str(cell).lower()))


def _texts(table: Table, column: str) -> list[str]:
    texts = []
    for index, cell in enumerate(table.cells[column]):
        if isinstance(cell, datetime.timedelta):
            minutes, seconds = divmod(cell.total_seconds(), 60)
            cell = f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
        elif (
            not isinstance(cell, datetime.date | datetime.time)
            and (cell := table.cell(index, column)) is None
        ):
            raise table.error(index, column, "the cell is empty. Give the time, or delete the row")
        # An interval, as in "14:00 - 14:15", stands for its start.
        text = unicodedata.normalize("NFKC", str(cell)).lower().removeprefix("'")
        texts.append(
            text.partition(" - ")[0] if text.count(":") > 1 and ":" in text.partition(" - ")[0] else text
        )
    return texts


def _numbers_s(table: Table, column: str, unit: str) -> Array:
    values = table.numbers(column)
    if unit in _UNITS_S:
        return values * _UNITS_S[unit]
    # A spreadsheet's dates are days since 1900, and some clocks count milliseconds since 1970.
    serial = 20_000 < values[0] < 80_000 and np.ptp(values) < 2
    if unit or column == "date" or serial or values[0] > 1e11:
        raise InputError(
            f"{table.label}: column '{column}' holds numbers such as {shown(table.cells[column][0])}, and "
            "their unit is not clear. Head it 'time (s)', or with ms, min, h or days."
        )
    return values


def _stamps(table: Table, column: str, texts: Sequence[str], *, minutes: bool = False) -> list[_Stamp]:
    stamps, first_zone = [], None
    for index, text in enumerate(texts):
        if compact := _COMPACT.fullmatch(text):
            text = "{}-{}-{} {}:{}:{}{}".format(*compact.groups("00"))
        if (stamp := _stamp(text, minutes)) is None:
            raise table.error(index, column, f"{shown(table.cells[column][index])} is not a time. {_SPELL}")
        first_zone = stamp.zone if first_zone is None else first_zone
        if stamp.zone not in (None, first_zone):
            problem = "the time zone changes here. Give every row's offset from UTC, as in 14:30+02:00"
            raise table.error(index, column, problem)
        stamps.append(stamp)
    return stamps


def _stamp(text: str, minutes: bool) -> _Stamp | None:
    if (clock := _CLOCK.search(text)) is None:
        return None if ":" in text else _Stamp(text)
    first, second, third, fraction, half, zone, sign, hours, extra = clock.groups()
    minutes = third is None and (minutes or fraction is not None)
    hour, minute, seconds = map(int, (0, first, second) if minutes else (first, second, third or 0))
    if (minute > 59 and not minutes) or seconds > 60 or (half and not 1 <= hour <= 12):
        return None
    hour = hour % 12 + 12 * (half == "p") if half else hour
    clock_s = 3600 * hour + 60 * minute + seconds + float(f"0.{fraction or 0}")
    if sign:
        clock_s -= int(f"{sign}1") * (3600 * int(hours) + 60 * int(extra or 0))
    date = re.sub(r"(?<=\d)t$", "", text[: clock.start()].strip(" ,_"))
    return _Stamp(
        date, clock_s, "utc" if sign or zone in ("z", "gmt") else zone, third is None and not minutes
    )


def _with_dates(
    table: Table, column: str, dates: Sequence[str], clock_s: Array, order: DateOrder | None
) -> tuple[Array, list[str]]:
    """Every order of day, month and year that fits all rows must give the same times."""
    letters = re.sub(r"[^dmy]", "", table.header_units[column])
    order = order or next((name for name in _ORDERS if "d" in letters and name[0] == letters[0]), None)
    found, furthest = dict[DateOrder, Array](), 0
    for name in (order,) if order else _ORDERS:
        days = {date: _day(date, name) for date in set(dates)}
        if None in days.values():
            furthest = max(furthest, next(index for index, date in enumerate(dates) if days[date] is None))
        else:
            first = days[dates[0]] or 0
            found[name] = _DAY_S * np.array([(days[date] or 0) - first for date in dates]) + clock_s
    if not found:
        problem = f"{shown(table.cells[column][furthest])} has no date that fits the rows above it"
        raise table.error(furthest, column, f"{problem}{f' and {order!r}' * bool(order)}. {_SPELL}")
    first_s, *others_s = found.values()
    if all(np.array_equal(first_s, other_s) for other_s in others_s):
        return first_s, []
    steady = [name for name, time_s in found.items() if np.abs(np.diff(time_s)).max() < _DAY_S / 2]
    if steady and all(np.array_equal(found[steady[0]], found[name]) for name in steady):
        words = steady[0].replace("_", " ")
        return found[steady[0]], [
            f"Its dates have the {words}, since any other order leaves days between two rows."
        ]
    row = int(np.argmax(np.ptp([first_s, *others_s], axis=0) > 0))
    raise table.error(
        row,
        column,
        f"{shown(table.cells[column][row])} may have the day or the month first. Say which in the header, "
        "as 'time (dd/mm/yyyy)', or with dates = 'day_first' or 'month_first' in the event",
    )


def _day(text: str, order: DateOrder) -> int | None:
    """Its number, or None if it is no date in that order. Where the spelling shows the order, that holds."""
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", _WEEKDAY.sub("", text))
    fields = re.findall(r"\d{1,9}|[^\W\d_]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))
    if len(fields) != 3:
        return None
    if len(fields[0]) == 4 and fields[0].isdigit():
        order = "year_first"
    elif not fields[0].isdigit():
        order = "month_first"
    elif not fields[1].isdigit() and (order == "month_first" or len(fields[2]) == 4):
        order = "day_first"
    year, month, day = (fields[place] for place in _ORDERS[order])
    named = [number for number, name in enumerate(_MONTHS, 1) if len(month) > 2 and name.startswith(month)]
    try:
        date = datetime.date(int(year) + 2000 * (len(year) == 2), named[0] if named else int(month), int(day))
    except ValueError:
        return None
    return date.toordinal() if len(year) in (2, 4) else None
