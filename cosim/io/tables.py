"""Tables as people save them: finding the header, reading cells with messages, and writing CSV."""

import datetime
import decimal
import math
import numbers
import os
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, islice
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np

from cosim.core.errors import InputError, listing, suggestion
from cosim.core.types import Array, BusId, bus_id
from cosim.io.files import CaseFile
from cosim.io.numerals import readings
from cosim.io.sheets import Row, Sheet, Unreadable, content_sheets, file_sheets, frame_sheet, with_named_index

if TYPE_CHECKING:
    import pandas as pd

TableSource: TypeAlias = "Path | str | pd.DataFrame"

MAX_ROWS = 20_000
_HEADER_WITHIN_ROWS = 50
# Products and ratios of values within this range stay finite.
_LARGEST = 1e100
# A spreadsheet runs text that starts so. ' and # are here so that such text reads back unchanged.
_NEEDS_ESCAPE = re.compile(r"\s*[-=+@＝＋－＠'#]|[\t\n]")
# A spreadsheet set for semicolons or tabs starts a new cell at these, quoted or not.
_INNER_FORMULA = re.compile(r'[;\t\n](?=[ "]*[-=+@＝＋－＠])')


@dataclass(frozen=True)
class Column:
    """A column that a table may have."""

    aliases: tuple[str, ...] = ()
    unit: str = ""
    """For messages."""
    unit_pattern: str = ".*"
    """What the header may give in brackets, in lower case and without spaces."""
    numeric: bool = False


POWER_MW = Column(unit="MW", unit_pattern="mw", numeric=True)
PRICE = Column(unit="$/MWh", unit_pattern=r"[^/]+(/h)?/mw([·*/.]?h)?", numeric=True)
PRICE_SLOPE = Column(unit="$/MW²h", unit_pattern=r"[^/]+(/h)?/mwh?\^?2([·*/.]?h)?", numeric=True)
_REMARKS = {
    "name": Column(("bus_name", "unit_name", "plant", "label")),
    "note": Column(("notes", "comment", "comments", "remark", "remarks", "description")),
}


@dataclass(frozen=True)
class Table:
    """Cells by column. Each reader checks a whole column and names the first cell that is wrong."""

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

    def error(self, index: int, column: str, problem: str) -> InputError:
        return InputError(f"{self.where(index)}, column '{column}': {problem}.")

    def require(self, holds: Array, column: str, problem: str) -> None:
        """Refuse the first row for which `holds` is false; `problem` follows the cell's value."""
        for index in np.flatnonzero(~holds)[:1]:
            raise self.error(index, column, f"{_shown(self.cells[column][index])} {problem}")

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

    def choices(self, column: str, allowed: Sequence[str], *, empty: str) -> list[str]:
        if column not in self:
            return [empty] * len(self)
        words = [self._cell(index, column) for index in range(len(self))]
        chosen = [empty if word is None else str(word).lower() for word in words]
        for index, word in enumerate(chosen):
            if word not in allowed:
                remedy = suggestion(word, allowed)
                where = f"{self.where(index)}, column '{column}'"
                raise InputError(f"{where}: {_shown(words[index])} is not known. {remedy}")
        return chosen

    def texts(self, column: str) -> list[str | None]:
        """Names and IDs, with None for an empty cell. A spreadsheet may have made 1 into 1.0."""
        cells = [self._cell(index, column) if column in self else None for index in range(len(self))]
        return [
            None if cell is None else re.sub(r"^(\d+)[.,]0{1,2}$", r"\1", str(cell).strip("' "))
            for cell in cells
        ]

    def bus_positions(self, column: str, buses: Sequence[BusId], *, among: str) -> list[int]:
        """Where each row's bus stands in `buses`, which messages call `among`."""
        position = {bus_id(bus): index for index, bus in enumerate(buses)}
        found = []
        for index in range(len(self)):
            matches = [
                position[spelling] for spelling in self._spellings(index, column) if spelling in position
            ]
            if not matches:
                problem = (
                    f"{_shown(self._cell(index, column))} is not one of {among}. Use one of {listing(buses)}"
                )
                raise self.error(index, column, problem)
            found.append(matches[0])
        return found

    def buses(self, column: str) -> list[BusId]:
        """Where no grid says which there are."""
        spellings = (self._spellings(index, column) for index in range(len(self)))
        return [
            bus_id(each[2]) if each[2:] and float(each[2]).is_integer() else each[0] for each in spellings
        ]

    def _spellings(self, index: int, column: str) -> list[Any]:
        if (cell := self._cell(index, column)) is None:
            raise self.error(index, column, "the cell is empty. Give the bus, or delete the row")
        text = str(cell)
        # A number format makes 7 into 7.00, and 1001 into 1,001.
        values = self._values(text)
        return [bus_id(text.removeprefix("'")), bus_id(text), *(values if len(values) == 1 else ())]

    def _cell(self, index: int, column: str) -> Any:
        cell = self.cells[column][index]
        if isinstance(cell, Unreadable):
            raise self.error(index, column, cell.problem)
        if isinstance(cell, datetime.date | datetime.time | datetime.timedelta):
            problem = f"the cell holds a date or time ({cell}). Format it as a number and type it again"
            raise self.error(index, column, problem)
        return cell

    def _number(self, index: int, column: str, empty: float | None) -> float:
        cell = self._cell(index, column)
        if cell is None:
            if empty is None:
                raise self.error(index, column, "the cell is empty. Give a number")
            return empty
        if isinstance(cell, numbers.Real | decimal.Decimal) and not isinstance(cell, bool):
            try:
                return float(cell)
            except OverflowError:
                return -math.inf if cell < 0 else math.inf
        values = self._values(str(cell))
        if not values:
            remedy = "Give a plain number" + ("" if empty is None else ", or leave the cell empty")
            raise self.error(index, column, f"{_shown(cell)} is not a number. {remedy}")
        if len(values) > 1:
            small, large = sorted(values, key=abs)
            raise self.error(
                index,
                column,
                f"{_shown(cell)} can mean {small:g} or {large:g}, and the rest of the table does not show "
                f"which. Write {small:.4f} or {large:g}",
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
        options = (readings(cell) for cell in set(filter(_is_text, chain.from_iterable(numeric))))
        return {mark for values in options if len(values) == 1 for mark in values}

    @property
    def _decimal_mark(self) -> str:
        return next(iter(self._marks_shown)) if len(self._marks_shown) == 1 else ""


def read_table(
    source: "TableSource | CaseFile",
    *,
    kind: Literal["unit", "link", "breakpoint", "cost", "rating"],
    columns: Mapping[str, Column],
    required: Sequence[str],
) -> Table:
    """Find the table in a file or DataFrame. Columns of names and notes are always allowed."""
    columns = {**columns, **_REMARKS}
    if isinstance(source, str | os.PathLike):
        label, sheets = str(source), file_sheets(Path(source))
    elif isinstance(source, CaseFile):
        label, sheets = source.path, content_sheets(source)
    elif hasattr(source, "itertuples"):
        label = f"The {kind} table"
        sheets = [frame_sheet(source, label)]
    else:
        raise InputError(f"The {kind} table is a {type(source).__name__}. Give a path or a pandas DataFrame.")

    candidates = [_Candidate.find(sheet, columns) for sheet in sheets]
    best = max(candidates, key=lambda found: found.rank(required), default=None)
    if best is None or not best.known:
        words = [_shown(cell) for cell in best.header[1] if _is_text(cell)] if best else []
        found = f" that cosim knows: its first row has {listing(words)}" if len(words) > 1 else ""
        raise InputError(
            f"{label} has no header row{found}. Start the table with the names of its columns, "
            f"among them {' and '.join(map(repr, required))}."
        )
    rivals = [found for found in candidates if found.sheet.title and found.has(required)]
    if len(rivals) > 1:
        named = [found for found in rivals if str(found.sheet.title).strip().lower() == f"{kind}s"]
        if not named:
            titles = listing(repr(found.sheet.title) for found in rivals)
            raise InputError(f"{label}: sheets {titles} could each be the table. Name one of them '{kind}s'.")
        best = named[0]
    return best.read(columns, required)


def read_sheet(sheet: Sheet, columns: Mapping[str, Column], required: Sequence[str]) -> Table:
    """Some columns of a sheet that another program wrote, whatever else it holds."""
    found = _Candidate.find(sheet, columns)
    number, headings = found.header
    if not found.known:
        raise InputError(f"{sheet.label} has no column '{required[0]}'. Add it to the header.")
    kept = [cell if _heading(cell, columns)[0] in columns else "note" for cell in headings]
    return replace(found, header=(number, kept)).read({**columns, **_REMARKS}, required)


@dataclass(frozen=True)
class _Candidate:
    """A sheet with the row most like a header."""

    sheet: Sheet
    header: Row
    known: set[str]
    rows_read: list[Row]
    """Those below the header that the search took from the sheet."""

    @classmethod
    def find(cls, sheet: Sheet, columns: Mapping[str, Column]) -> "_Candidate":
        top = list(islice(sheet.rows, _HEADER_WITHIN_ROWS)) or [(0, [])]
        known = [{_heading(cell, columns)[0] for cell in cells} & columns.keys() for _, cells in top]
        at = max(range(len(top)), key=lambda index: len(known[index]))
        (number, headings), below = top[at], top[at + 1 :]
        if below and (with_units := _with_row_of_units(headings, below[0][1], columns)):
            headings, below = with_units, below[1:]
        return cls(sheet, (number, headings), known[at], below)

    def has(self, required: Sequence[str]) -> bool:
        return len(self.known) > 1 and self.known.issuperset(required)

    def rank(self, required: Sequence[str]) -> tuple[bool, bool, int, int]:
        """Spaces separate cells only in a header with no other separator, as "Unit ID,Bus ID" has."""
        cells = [str(cell) for cell in self.header[1]]
        cut_words = self.sheet.separator == " " and any(re.search(r"[,;\t|]", cell) for cell in cells)
        return self.has(required), not cut_words, len(self.known), 0 if self.known else len(cells)

    def read(self, columns: Mapping[str, Column], required: Sequence[str]) -> Table:
        label = self.sheet.label
        places, header_units = self._places(columns)
        for name in required:
            if name not in places:
                raise InputError(f"{label} has no column '{name}'. Add it to the header.")
        rows = list(islice(chain(self.rows_read, self.sheet.rows), MAX_ROWS + 1))
        if len(rows) > MAX_ROWS:
            raise InputError(f"{label} has more than {MAX_ROWS:,} rows. Check that it is the right table.")
        rows = [row for row in rows if row[1] != self.header[1] and not _is_comment(row[1])]
        for row in rows:
            self._check_shape(row)
        cells = {
            name: [row[place] if place < len(row) else None for _, row in rows]
            for name, place in places.items()
        }
        row_numbers = [number for number, _ in rows]
        return Table(label, row_numbers, cells, header_units, columns, self.sheet.decimal_mark)

    def _places(self, columns: Mapping[str, Column]) -> tuple[dict[str, int], dict[str, str]]:
        """The position of each column, and the unit that its header gives."""
        number, headings = self.header
        where = self.sheet.label + (f", row {number}" if number > 0 else "")
        places, units = {}, {}
        for place, cell in enumerate(headings):
            name, unit = _heading(cell, columns)
            if not name or name in _REMARKS:
                continue
            if name not in columns:
                raise InputError(
                    f"{where}: column {_shown(cell)} is not known. {suggestion(name, columns)} "
                    "A column headed 'note' is ignored."
                )
            if name in places:
                raise InputError(f"{where}: column '{name}' appears twice. Remove one.")
            if unit and not re.fullmatch(columns[name].unit_pattern, unit):
                raise InputError(
                    f"{where}: column {_shown(cell)} has a unit that does not fit. "
                    f"'{name}' is in {columns[name].unit}: convert the values and the header."
                )
            places[name], units[name] = place, unit
        return places, units

    @cached_property
    def _headed(self) -> list[int]:
        return [place for place, cell in enumerate(self.header[1]) if _heading(cell, {})[0]]

    def _check_shape(self, row: Row) -> None:
        number, cells = row
        where = f"{self.sheet.label}, row {number}"
        if isinstance(cells[0], Unreadable) and cells[0].whole_row:
            raise InputError(f"{where}: {cells[0].problem}.")
        # Left of the first heading stand the row labels that pandas and R write.
        for place in range(self._headed[0], len(cells)):
            if cells[place] is not None and place not in self._headed:
                commas = ", and write decimals with a point" if self.sheet.separator == "," else ""
                raise InputError(
                    f"{where}: {_shown(cells[place])} is in column {place + 1}, which has no header. "
                    f"Remove it or head the column 'note'{commas}."
                )
        if self.sheet.separator == " " and sum(cell is not None for cell in cells) < len(self._headed):
            raise InputError(
                f"{where}: a cell is missing, and spaces do not show which. Separate the cells with commas."
            )


def _heading(cell: Any, columns: Mapping[str, Column]) -> tuple[str, str]:
    """The column that a header cell names, and its unit in brackets."""
    text = "" if cell is None else unicodedata.normalize("NFKC", str(cell)[:200]).lower()
    if re.fullmatch(r"unnamed: \d+", text):
        return "", ""
    name, *bracketed = re.split(r"[(\[]", text, maxsplit=1)
    name = "_".join(re.findall(r"[^\W_]+", name)) or text
    unit = re.sub(r"[\s()\[\]]", "", "".join(bracketed))
    for known, column in columns.items():
        spellings = [spelling.replace("_", "") for spelling in (known, *column.aliases)]
        if name.replace("_", "") in spellings or name.replace("_", "") + unit in spellings:
            return known, unit
    return name, unit


def _with_row_of_units(
    headings: list[Any], cells: list[Any], columns: Mapping[str, Column]
) -> list[Any] | None:
    """The headings with their units in brackets, if the row below them holds units and nothing else."""
    joined = list(headings)
    for place, (heading, cell) in enumerate(zip(headings, cells, strict=False)):
        name = _heading(heading, columns)[0]
        if name in _REMARKS or _is_dash(cell):
            continue
        if name not in columns or not columns[name].numeric or not _is_text(cell) or readings(cell):
            return None
        joined[place] = f"{heading} ({cell})"
    return joined if joined != headings or all(map(_is_dash, cells)) else None


def _is_dash(cell: Any) -> bool:
    return cell is None or not str(cell).strip("-–—()[] ")


def _is_text(cell: Any) -> bool:
    return isinstance(cell, str)


def _is_comment(cells: list[Any]) -> bool:
    """A row such as `#3,0.5` is not one: the bus may have that name."""
    alone = all(cell is None for cell in cells[1:])
    return _is_text(cells[0]) and cells[0].startswith("#" if alone else "# ")


def _shown(cell: Any) -> str:
    text = str(cell)
    return repr(text if len(text) <= 40 else text[:40] + "…")


def csv_text(frame: "pd.DataFrame") -> str:
    """CSV in which numbers keep every digit and no text can run as a formula.

    A named index is written as a column. Text that a spreadsheet would run gets a leading apostrophe.
    """
    import pandas as pd

    def escaped(cell: Any) -> Any:
        if isinstance(cell, numbers.Number) or pd.isna(cell) is True:
            return cell
        text = str(cell).replace("\r\n", "\n").replace("\r", "\n")
        text = _INNER_FORMULA.sub(r"\g<0>'", text)
        return "'" + text if _NEEDS_ESCAPE.match(text) else text

    safe = with_named_index(frame).copy()
    for place, dtype in enumerate(safe.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            safe.isetitem(place, np.array([escaped(cell) for cell in safe.iloc[:, place]], dtype=object))
    safe.columns = pd.Index([escaped(name) for name in safe.columns], dtype=object)
    return safe.to_csv(index=False, lineterminator="\n")
