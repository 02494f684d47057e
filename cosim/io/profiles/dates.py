"""Dates as people write them, with the day, month and year in any order."""

import datetime
import re
from collections.abc import Sequence
from typing import Literal

import numpy as np

from cosim.core.types import Array
from cosim.io.tables.table import Table, shown

DateOrder = Literal["day_first", "month_first", "year_first"]
DAY_S = 86_400.0
HOW_TO_SPELL = "Write it as 2026-05-31 14:30:00, or give seconds"
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\b")
# The positions of the year, the month and the day.
_ORDERS: dict[DateOrder, tuple[int, int, int]] = {
    "day_first": (2, 1, 0),
    "month_first": (2, 0, 1),
    "year_first": (0, 1, 2),
}
# Whole patterns, since single letters also stand in zones such as EDT and in words such as "daylight".
_STATED_ORDERS: dict[DateOrder, str] = {
    "year_first": r"y[-/.]?m+[-/.]?d|year_?first",
    "day_first": r"d[-/.]?m+[-/.]?y|dd[-/.]mm|day_?first",
    "month_first": r"m[-/.]?d+[-/.]?y|mm[-/.]dd|month_?first",
}


def add_dates(
    table: Table, column: str, dates: Sequence[str], clock_s: Array, order: DateOrder | None
) -> tuple[Array, list[str]]:
    """Return each row's clock time plus its days since the first row, and notes on what was decided.

    `order` is the user's. Without it or one in the heading, every order that fits all rows is tried.
    """
    reason = f" and dates = {order!r}" if order else ""
    stated_order = _stated_order(table.header_units[column])
    if order is None and stated_order:
        order = stated_order
        reason = " and the order in the heading"

    times_s: dict[DateOrder, Array] = {}
    furthest_row = 0
    for candidate in (order,) if order else _ORDERS:
        day_of = {date: day_number(date, candidate) for date in set(dates)}
        days = [day_of[date] for date in dates]
        if None in days:
            furthest_row = max(furthest_row, days.index(None))
        else:
            numbers = np.array(days)
            times_s[candidate] = DAY_S * (numbers - numbers[0]) + clock_s
    if not times_s:
        problem = f"{shown(table.cells[column][furthest_row])} has no date that fits the rows above it"
        raise table.error(furthest_row, column, f"{problem}{reason}. {HOW_TO_SPELL}")
    return _only_reading(table, column, times_s)


def _stated_order(bracket: str) -> DateOrder | None:
    """Return the order that a heading gives in its brackets, as in "dd/mm/yyyy" or "%d/%m/%Y"."""
    letters = bracket.replace("%", "")
    for order, pattern in _STATED_ORDERS.items():
        if re.search(pattern, letters):
            return order
    return None


def _only_reading(table: Table, column: str, times_s: dict[DateOrder, Array]) -> tuple[Array, list[str]]:
    """Return the times on which all orders agree, or else those of the one that leaves no long gap."""
    readings_s = list(times_s.values())
    if _all_equal(readings_s):
        return readings_s[0], []

    steady = [order for order, time_s in times_s.items() if np.abs(np.diff(time_s)).max() < DAY_S / 2]
    if steady and _all_equal([times_s[order] for order in steady]):
        words = steady[0].replace("_", " ")
        note = f"Its dates have the {words}, since any other order leaves days between two rows."
        return times_s[steady[0]], [note]

    readings_differ = np.ptp(readings_s, axis=0) > 0
    row = int(readings_differ.argmax())
    raise table.error(
        row,
        column,
        f"{shown(table.cells[column][row])} may have the day or the month first. Say which in the header, "
        "as 'time (dd/mm/yyyy)', or give 'day_first' or 'month_first' as --profile-dates or as the "
        "event's dates",
        kind="ambiguous",
    )


def _all_equal(arrays: Sequence[Array]) -> bool:
    return all(np.array_equal(arrays[0], other) for other in arrays[1:])


def day_number(text: str, order: DateOrder) -> int | None:
    """Return a date's ordinal, or None for no date. A spelling that shows its order overrides `order`."""
    fields = _date_fields(text)
    if len(fields) != 3:
        return None
    year, month, day = (fields[position] for position in _ORDERS[_shown_order(fields, order)])
    if len(year) not in (2, 4):
        return None
    century = 2000 if len(year) == 2 else 0
    try:
        return datetime.date(century + int(year), _month_number(month), int(day)).toordinal()
    except ValueError:
        return None


def _date_fields(text: str) -> list[str]:
    """Return the numbers and words of a date, without its weekday or the "st" of "1st"."""
    text = _WEEKDAY.sub("", text)
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", text)
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text)
    return re.findall(r"\d{1,9}|[^\W\d_]+", text)


def _shown_order(fields: Sequence[str], default: DateOrder) -> DateOrder:
    """Return the order that a year of four digits or a month's name shows, or else the default."""
    first, second, third = fields
    if not first.isdigit():
        return "month_first"
    if len(first) == 4:
        return "year_first"
    if not second.isdigit() and (default == "month_first" or len(third) == 4):
        return "day_first"
    return default


def _month_number(month: str) -> int:
    """Return the number of a month that is given as one, or by at least three letters of its name."""
    if len(month) >= 3:
        for number, name in enumerate(_MONTHS, 1):
            if name.startswith(month):
                return number
    return int(month)
