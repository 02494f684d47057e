"""The cells of a table by column, read with messages that name the row."""

import datetime
import decimal
import math
import numbers
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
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


@dataclass(frozen=True)
class Column:
    """A column that a table may have."""

    aliases: tuple[str, ...] = ()
    unit: str = ""
    """For messages."""
    unit_pattern: str = ".*"
    """What the header may give in brackets, in lower case and without spaces."""
    numeric: bool = False
    stand_ins: tuple[str, ...] = ()
    """Headings that are read as this column where the table lacks it, and are otherwise ignored."""


def _end_of_line(end: str) -> Column:
    numbers = (f"{end}_{bus}{word}" for bus in ("bus_", "") for word in ("number", "num", "no", "id"))
    return Column((end, *numbers), stand_ins=(f"{end}_bus_name", f"{end}_name"))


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
    """Cells by column. Each reader checks a whole column and names the first cell that is wrong."""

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
        return f"{self.label}, row {self.row_numbers[index]}"

    def error(self, index: int, column: str, problem: str, *, kind: ErrorKind = "invalid") -> InputError:
        return InputError(
            f"{self.where(index)}, column '{column}': {problem}.",
            kind=kind,
            file=self.file,
            field=column,
            line=self.row_numbers[index],
        )

    def require(self, holds: Array, column: str, problem: str, *, kind: ErrorKind = "invalid") -> None:
        """Refuse the first row for which `holds` is false; `problem` follows the cell's value."""
        for index in np.flatnonzero(~holds)[:1]:
            raise self.error(index, column, f"{shown(self.cells[column][index])} {problem}", kind=kind)

    def numbers(self, column: str, *, empty: float | None = None) -> Array:
        """`empty` stands for an empty cell or an absent column. It is the only infinity allowed."""
        if column not in self and empty is not None:
            return np.full(len(self), empty)
        values = np.array([self._number(index, column, empty) for index in range(len(self))])
        remedy = "Give a finite number" + ("" if empty is None else ", or leave the cell empty")
        self.require((np.abs(values) <= _LARGEST) | (values == empty), column, f"is out of range. {remedy}")
        return values

    def positive(self, column: str, *, empty: float | None = None) -> Array:
        values = self.numbers(column, empty=empty)
        self.require(values > 0, column, "is not positive. Give a number above zero")
        self.require(values >= 1 / _LARGEST, column, f"is too small. Give at least {1 / _LARGEST:g}")
        return values

    def shares(self, column: str, *, in_percent: bool) -> Array:
        """From 0 to 1, and infinite for an empty cell. A cell may have its own per cent sign."""
        cells = self.cells.get(column, [None] * len(self))
        signed = [is_text(cell) and cell.endswith("%") for cell in cells]
        bare = [cell[:-1].strip() if sign else cell for cell, sign in zip(cells, signed, strict=True)]
        table = replace(self, cells=self.cells | {column: bare})
        values = table.numbers(column, empty=np.inf) / np.where(np.array(signed) | in_percent, 100, 1)
        remedy = "Give a share such as 0.8, or 80%"
        self.require(
            np.isinf(values) | (values >= 0) & (values <= 1), column, f"is not from 0 to 1. {remedy}"
        )
        return values

    def choices(self, column: str, allowed: Sequence[str], *, empty: str) -> list[str]:
        if column not in self:
            return [empty] * len(self)
        words = [self.cell(index, column) for index in range(len(self))]
        chosen = [empty if word is None else str(word).lower() for word in words]
        for index, word in enumerate(chosen):
            if word not in allowed:
                remedy = suggestion(word, allowed)
                where = f"{self.where(index)}, column '{column}'"
                raise InputError(
                    f"{where}: {shown(words[index])} is not known. {remedy}",
                    kind="unknown",
                    file=self.file,
                    field=column,
                    line=self.row_numbers[index],
                )
        return chosen

    def texts(self, column: str) -> list[str | None]:
        """Names and IDs, with None for an empty cell. A spreadsheet may have made 1 into 1.0."""
        cells = [self.cell(index, column) if column in self else None for index in range(len(self))]
        return [
            None if cell is None else re.sub(r"^(\d+)[.,]0{1,2}$", r"\1", str(cell).strip("' "))
            for cell in cells
        ]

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
        position = {bus_id(bus): index for index, bus in enumerate(buses)}
        positions = []
        for index in range(len(self)):
            spellings = self._spellings(index, column)
            bus = next((spelling for spelling in spellings if spelling in position), None)
            if bus is None:
                bus = buses.with_name(
                    spellings[0],
                    f"{self.where(index)}, column '{column}'",
                    file=self.file,
                    field=column,
                    line=self.row_numbers[index],
                )
            positions.append(None if bus is None else position[bus_id(bus)])
        return positions

    def buses(self, column: str) -> list[BusId]:
        """Where no grid says which there are."""
        spellings = (self._spellings(index, column) for index in range(len(self)))
        return [
            bus_id(each[2]) if each[2:] and float(each[2]).is_integer() else each[0] for each in spellings
        ]

    def _spellings(self, index: int, column: str) -> list[Any]:
        if (cell := self.cell(index, column)) is None:
            raise self.error(
                index, column, "the cell is empty. Give the bus, or delete the row", kind="missing"
            )
        text = str(cell)
        # A number format makes 7 into 7.00, and 1001 into 1,001.
        values = self._values(text)
        return [bus_id(text.removeprefix("'")), bus_id(text), *(values if len(values) == 1 else ())]

    def cell(self, index: int, column: str) -> Any:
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
            remedy = "Give a plain number" + ("" if empty is None else ", or leave the cell empty")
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
        """Every value that the text can have in this table."""
        values = readings(text)
        if self._decimal_mark in values:
            return [values[self._decimal_mark]]
        if not self._marks_shown and self.implied_decimal_mark in values and "," not in text:
            return [values[self.implied_decimal_mark]]
        return list(set(values.values()))

    @cached_property
    def _marks_shown(self) -> set[str]:
        """The decimal marks of the numbers that can be read in one way only."""
        numeric = (cells for name, cells in self.cells.items() if self.columns[name].numeric)
        options = (readings(cell) for cell in set(filter(is_text, chain.from_iterable(numeric))))
        return {mark for values in options if len(values) == 1 for mark in values}

    @property
    def _decimal_mark(self) -> str:
        return next(iter(self._marks_shown)) if len(self._marks_shown) == 1 else ""


def is_text(cell: Any) -> bool:
    return isinstance(cell, str)


def shown(cell: Any) -> str:
    text = str(cell)
    return repr(text if len(text) <= 40 else text[:40] + "…")
