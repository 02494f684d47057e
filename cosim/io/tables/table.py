"""The cells of a table by column, read with messages that name the row."""

import datetime
import decimal
import math
import numbers
import re
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from cosim.core.errors import ErrorKind, InputError, listing, suggestion
from cosim.core.types import Array, BusId, bus_id
from cosim.io.tables.bus_names import NamedBuses
from cosim.io.tables.numerals import readings
from cosim.io.tables.sheets import Unreadable

if TYPE_CHECKING:
    import pandas as pd

TableSource: TypeAlias = "Path | str | pd.DataFrame"

# Products and ratios of values within this range stay finite.
_LARGEST = 1e100
_MAX_SHOWN_LENGTH = 40
_MAX_MATCHED_LENGTH = 200
# A spreadsheet may have made the name 1 into 1.0 or 1,00.
_NUMBER_WITH_ZERO_DECIMALS = re.compile(r"^(\d+)[.,]0{1,2}$")


@dataclass(frozen=True)
class Column:
    """A column that a table may have.

    Attributes:
        aliases: Its other headings.
        unit: Its unit in words, for messages.
        unit_pattern: What the header may give in brackets, in lower case and without spaces.
        numeric: Whether its cells are numbers, and so show the table's decimal mark.
        stand_ins: Headings that are read as this column where the table lacks it, and are otherwise ignored.
    """

    aliases: tuple[str, ...] = ()
    unit: str = ""
    unit_pattern: str = ".*"
    numeric: bool = False
    stand_ins: tuple[str, ...] = ()


def _end_of_line(end: str) -> Column:
    """Return the column of the bus at the "from" or the "to" end of a line or a link."""
    words = ("number", "num", "no", "id")
    with_bus = [f"{end}_bus_{word}" for word in words]
    without_bus = [f"{end}_{word}" for word in words]
    return Column((end, *with_bus, *without_bus), stand_ins=(f"{end}_bus_name", f"{end}_name"))


BUS = Column(
    ("bus_number", "bus_num", "bus_no", "bus_nr", "bus_id", "bus_i", "node"), stand_ins=("bus_name",)
)
FROM_BUS = _end_of_line("from")
TO_BUS = _end_of_line("to")
POWER_MW = Column(unit="MW", unit_pattern="mw", numeric=True)
PRICE = Column(unit="$/MWh", unit_pattern=r"[^/]+(/h)?/mw([·*/.]?h)?", numeric=True)
PRICE_SLOPE = Column(unit="$/MW²h", unit_pattern=r"[^/]+(/h)?/mwh?\^?2([·*/.]?h)?", numeric=True)


@dataclass(frozen=True)
class Table:
    """Cells by column. Each reader checks a whole column and names the first cell that is wrong.

    An `index` counts the table's rows from 0.

    Attributes:
        file: The file's path, or the name that messages give a DataFrame.
        label: The table's name in messages, which includes its worksheet.
        row_numbers: The number by which the user knows each row.
        cells: The cells of each column that the table has, by the column's own name. An empty one is None.
        header_units: What the heading of each of those columns has in brackets.
        columns: The columns that the table may have.
        implied_decimal_mark: The mark that the format implies, for numbers that do not show it themselves.
    """

    file: str
    label: str
    row_numbers: list[int]
    cells: dict[str, list[Any]]
    header_units: dict[str, str]
    columns: Mapping[str, Column]
    implied_decimal_mark: str | None

    def __len__(self) -> int:
        return len(self.row_numbers)

    def __contains__(self, column: str) -> bool:
        return column in self.cells

    def where(self, index: int) -> str:
        """Return the table and the row, as a message starts with them."""
        return f"{self.label}, row {self.row_numbers[index]}"

    def error(self, index: int, column: str, problem: str, *, kind: ErrorKind = "invalid") -> InputError:
        """Return the refusal of one cell. `problem` includes the remedy, and has no final full stop."""
        return self._refusal(index, column, f"{problem}.", kind)

    def _refusal(self, index: int, column: str, sentences: str, kind: ErrorKind) -> InputError:
        message = f"{self.where(index)}, column '{column}': {sentences}"
        return InputError(message, kind=kind, file=self.file, field=column, line=self.row_numbers[index])

    def require(self, holds: Array, column: str, problem: str, *, kind: ErrorKind = "invalid") -> None:
        """Refuse the first row for which `holds` is false; `problem` follows the cell's value."""
        if not holds.all():
            index = int(holds.argmin())
            raise self.error(index, column, f"{shown(self.cells[column][index])} {problem}", kind=kind)

    def numbers(self, column: str, *, empty: float | None = None) -> Array:
        """Return a column's numbers.

        `empty` stands for an empty cell or an absent column, and is the only infinity allowed. Without it,
        an empty cell is refused.
        """
        if column not in self and empty is not None:
            return np.full(len(self), empty)
        values = np.array([self._number(index, column, empty) for index in range(len(self))])
        is_in_range = (np.abs(values) <= _LARGEST) | (values == empty)
        self.require(is_in_range, column, f"is out of range. {_remedy('a finite number', empty)}")
        return values

    def positive(self, column: str, *, empty: float | None = None) -> Array:
        """Return a column's numbers as `numbers` does, and refuse any that is not above zero."""
        values = self.numbers(column, empty=empty)
        self.require(values > 0, column, "is not positive. Give a number above zero")
        self.require(values >= 1 / _LARGEST, column, f"is too small. Give at least {1 / _LARGEST:g}")
        return values

    def shares(self, column: str, *, in_percent: bool) -> Array:
        """Return a column's shares from 0 to 1, with infinity for an empty cell.

        `in_percent` holds for the whole column. A cell may also have its own per cent sign.
        """
        cells = list(self.cells.get(column, [None] * len(self)))
        is_percent = np.full(len(self), in_percent)
        for index, cell in enumerate(cells):
            if is_text(cell) and cell.endswith("%"):
                cells[index] = cell[:-1].strip()
                is_percent[index] = True
        without_signs = replace(self, cells=self.cells | {column: cells})
        values = without_signs.numbers(column, empty=np.inf) / np.where(is_percent, 100, 1)

        is_share = (values >= 0) & (values <= 1)
        self.require(
            np.isinf(values) | is_share, column, "is not from 0 to 1. Give a share such as 0.8, or 80%"
        )
        return values

    def choices(self, column: str, allowed: Sequence[str], *, empty: str) -> list[str]:
        """Return a column's words in lower case, each one of `allowed`. `empty` stands for an empty cell."""
        if column not in self:
            return [empty] * len(self)
        cells = [self.cell(index, column) for index in range(len(self))]
        words = [empty if cell is None else str(cell).lower() for cell in cells]
        for index, word in enumerate(words):
            if word not in allowed:
                problem = f"{shown(cells[index])} is not known. {suggestion(word, allowed)}"
                raise self._refusal(index, column, problem, "unknown")
        return words

    def texts(self, column: str) -> list[str | None]:
        """Return a column's names or IDs, with None for an empty cell or an absent column."""
        if column not in self:
            return [None] * len(self)
        cells = [self.cell(index, column) for index in range(len(self))]
        return [None if cell is None else _as_name(cell) for cell in cells]

    def bus_positions(self, column: str, buses: Sequence[BusId], *, among: str) -> list[int]:
        """Return where each row's bus stands in `buses`, which messages call `among`.

        A cell holds the bus's number, or its name if `buses` is a `NamedBuses`.
        """
        named = NamedBuses.of(buses)
        positions = []
        for index, position in enumerate(self.find_buses(column, named)):
            if position is None:
                cell = shown(self.cell(index, column))
                raise self.error(
                    index,
                    column,
                    f"{cell} is not one of {among}. Use one of {listing(named.visible)}",
                    kind="unknown",
                )
            positions.append(position)
        return positions

    def find_buses(self, column: str, buses: NamedBuses) -> list[int | None]:
        """Return where each row's bus stands in `buses`, or None where it is not among them."""
        position_of = {bus_id(bus): position for position, bus in enumerate(buses)}
        positions = []
        for index in range(len(self)):
            bus = self._find_bus(index, column, buses, position_of)
            positions.append(None if bus is None else position_of[bus_id(bus)])
        return positions

    def _find_bus(self, index: int, column: str, buses: NamedBuses, known: Container[Any]) -> Any:
        text = self._bus_text(index, column)
        # An apostrophe may be a spreadsheet's mark of text, or part of the bus's name.
        unmarked = bus_id(text.removeprefix("'"))
        for spelling in (unmarked, bus_id(text), self._only_value(text)):
            if spelling in known:
                return spelling
        where = f"{self.where(index)}, column '{column}'"
        return buses.with_name(unmarked, where, file=self.file, field=column, line=self.row_numbers[index])

    def buses(self, column: str) -> list[BusId]:
        """Return each row's bus, for a table that is read without a grid to check it against."""
        buses = []
        for index in range(len(self)):
            text = self._bus_text(index, column)
            number = self._only_value(text)
            if number is not None and number.is_integer():
                buses.append(bus_id(number))
            else:
                buses.append(bus_id(text.removeprefix("'")))
        return buses

    def _bus_text(self, index: int, column: str) -> str:
        cell = self.cell(index, column)
        if cell is None:
            raise self.error(
                index, column, "the cell is empty. Give the bus, or delete the row", kind="missing"
            )
        return str(cell)

    def _only_value(self, text: str) -> float | None:
        """Return a text's value if it has just one. A number format may write a bus as 7.00 or 1,001."""
        values = self._values(text)
        return values[0] if len(values) == 1 else None

    def cell(self, index: int, column: str) -> Any:
        """Return one cell, and refuse it if its value is lost or a spreadsheet has made a date of it."""
        cell = self.cells[column][index]
        if isinstance(cell, Unreadable):
            raise self.error(index, column, cell.problem, kind="unreadable")
        if isinstance(cell, datetime.date | datetime.time | datetime.timedelta):
            problem = f"the cell holds a date or time ({cell}). Format it as a number and type it again"
            raise self.error(index, column, problem)
        return cell

    def _number(self, index: int, column: str, empty: float | None) -> float:
        cell = self.cell(index, column)
        if cell is None:
            if empty is None:
                raise self.error(index, column, "the cell is empty. Give a number", kind="missing")
            return empty
        if isinstance(cell, numbers.Real | decimal.Decimal) and not isinstance(cell, bool):
            try:
                return float(cell)
            except OverflowError:
                return -math.inf if cell < 0 else math.inf
        values = self._values(str(cell))
        if not values:
            remedy = _remedy("a plain number", empty)
            raise self.error(index, column, f"{shown(cell)} is not a number. {remedy}")
        if len(values) > 1:
            small, large = sorted(values, key=abs)
            raise self.error(
                index,
                column,
                f"{shown(cell)} can mean {small:g} or {large:g}, and the rest of the table does not show "
                f"which. Write {small:.4f} or {large:g}",
                kind="ambiguous",
            )
        return values[0]

    def _values(self, text: str) -> list[float]:
        """Return every value that the text can have in this table."""
        values = readings(text)
        if self._decimal_mark in values:
            return [values[self._decimal_mark]]
        if not self._marks_shown and self.implied_decimal_mark in values and "," not in text:
            return [values[self.implied_decimal_mark]]
        return list(set(values.values()))

    @cached_property
    def _marks_shown(self) -> set[str]:
        """The decimal marks of the numbers that can be read in one way only."""
        texts: set[str] = set()
        for name, cells in self.cells.items():
            if self.columns[name].numeric:
                texts.update(filter(is_text, cells))
        marks: set[str] = set()
        for text in texts:
            value_by_mark = readings(text)
            if len(value_by_mark) == 1:
                marks.update(value_by_mark)
        return marks

    @property
    def _decimal_mark(self) -> str:
        """The one decimal mark that the numbers show, or "" if they show none or both."""
        return next(iter(self._marks_shown)) if len(self._marks_shown) == 1 else ""


def is_text(cell: Any) -> bool:
    """Return whether a cell holds text."""
    return isinstance(cell, str)


def shown(cell: Any) -> str:
    """Return a cell in quotes for a message, cut short if it is long."""
    text = str(cell)
    if len(text) > _MAX_SHOWN_LENGTH:
        text = text[:_MAX_SHOWN_LENGTH] + "…"
    return repr(text)


def short_text(cell: Any) -> str:
    """Return a cell as text that is short enough to match patterns against, whatever the file holds."""
    return str(cell)[:_MAX_MATCHED_LENGTH]


def _as_name(cell: Any) -> str:
    return _NUMBER_WITH_ZERO_DECIMALS.sub(r"\1", str(cell).strip("' "))


def _remedy(wanted: str, empty: float | None) -> str:
    return f"Give {wanted}" if empty is None else f"Give {wanted}, or leave the cell empty"
