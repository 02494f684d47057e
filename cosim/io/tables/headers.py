"""Finding a table as people save it: its sheet, its separator and its header."""

import os
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any, Literal, NamedTuple

from cosim.core.errors import ErrorKind, InputError, listing, suggestion
from cosim.io.files import CaseFile
from cosim.io.tables.body import Body
from cosim.io.tables.bus_names import words_of
from cosim.io.tables.numerals import readings
from cosim.io.tables.sheets import Row, Sheet, content_sheets, file_sheets, frame_sheet
from cosim.io.tables.table import Column, Table, TableSource, is_text, short_text, shown

HEADER_WITHIN_ROWS = 50
"""How many filled rows of a sheet are searched for its header."""
_REMARKS = {
    "name": Column(("bus_name", "unit_name", "plant", "label")),
    "note": Column(("notes", "comment", "comments", "remark", "remarks", "description")),
}


def read_table(
    source: "TableSource | CaseFile",
    *,
    kind: Literal["unit", "link", "breakpoint", "cost", "rating", "area"],
    columns: Mapping[str, Column],
    required: Sequence[str],
    ignore_others: bool = False,
) -> Table:
    """Return the table in a file or a DataFrame, wherever its header stands.

    Args:
        source: A path, a file's content or a DataFrame.
        kind: What the table lists, for messages and to choose among worksheets.
        columns: The columns that it may have. Columns of names and notes are always allowed.
        required: The columns that it must have.
        ignore_others: Whether any other column is ignored, and not refused.
    """
    label, sheets = _sheets_of(source, kind)
    columns = {**columns, **_REMARKS}
    candidates = [_Candidate.find(sheet, columns) for sheet in sheets]
    best = max(candidates, key=lambda candidate: candidate.rank(required), default=None)
    if best is None or not best.known:
        first_row = best.header.cells if best else []
        raise _no_header(label, first_row, required or list(columns)[:1])

    worksheets = [candidate for candidate in candidates if candidate.sheet.title and candidate.has(required)]
    if len(worksheets) > 1:
        best = worksheets[only_worksheet(label, [candidate.sheet for candidate in worksheets], kind)]
    return best.read(required, ignore_others=ignore_others)


def _sheets_of(source: "TableSource | CaseFile", kind: str) -> tuple[str, list[Sheet]]:
    """Return a source's name in messages, and its sheets."""
    if isinstance(source, str | os.PathLike):
        return str(source), file_sheets(Path(source))
    if isinstance(source, CaseFile):
        return source.path, content_sheets(source)
    label = f"The {kind} table"
    # This tells a DataFrame without importing pandas.
    if hasattr(source, "itertuples"):
        return label, [frame_sheet(source, label)]
    raise InputError(
        f"{label} is a {type(source).__name__}. Give a path or a pandas DataFrame.", kind="invalid"
    )


def _no_header(label: str, first_row: Sequence[Any], examples: Sequence[str]) -> InputError:
    problem = f"{label} has no header row"
    words = [shown(cell) for cell in first_row if is_text(cell)]
    if len(words) > 1:
        problem += f" that cosim knows: its first row has {listing(words)}"
    names = " and ".join(map(repr, examples))
    message = f"{problem}. Start the table with the names of its columns, among them {names}."
    return InputError(message, kind="missing", file=label)


def only_worksheet(label: str, sheets: Sequence[Sheet], kind: str) -> int:
    """Return the index of the worksheet that is named for this kind of table, among several that fit."""
    for index, sheet in enumerate(sheets):
        if str(sheet.title).strip().lower() == f"{kind}s":
            return index
    titles = listing(repr(sheet.title) for sheet in sheets)
    raise InputError(
        f"{label}: sheets {titles} could each be the table. Name one of them '{kind}s'.",
        kind="ambiguous",
        file=label,
    )


def read_sheet(sheet: Sheet, columns: Mapping[str, Column], required: Sequence[str]) -> Table:
    """Return some columns of a sheet that another program wrote, whatever else it holds."""
    candidate = _Candidate.find(sheet, columns)
    if not candidate.known:
        raise _no_column(sheet, required[0])
    return candidate.read(required, ignore_others=True)


def _no_column(sheet: Sheet, name: str) -> InputError:
    message = f"{sheet.label} has no column '{name}'. Add it to the header."
    return InputError(message, kind="missing", file=sheet.file, field=name)


class _Rank(NamedTuple):
    """How likely a sheet is to hold the table, with the weightiest sign first."""

    has_required: bool
    whole_words: bool
    known_columns: int
    unknown_width: int
    """Where no heading is known, the widest row is the best one to quote."""


@dataclass(frozen=True)
class _Candidate:
    """A sheet with the row most like a header.

    Attributes:
        sheet: The sheet.
        header: That row, with any units from the row below it.
        known: The columns that it names.
        rows_read: The rows below it that the search took from the sheet.
        columns: The columns that the table may have.
    """

    sheet: Sheet
    header: Row
    known: set[str]
    rows_read: list[Row]
    columns: Mapping[str, Column]

    @classmethod
    def find(cls, sheet: Sheet, columns: Mapping[str, Column]) -> "_Candidate":
        """Return the sheet with the first of its top rows that names the most columns."""
        top = list(islice(sheet.rows, HEADER_WITHIN_ROWS)) or [Row(0, [])]
        known_by_row = [set(_column_names(row.cells, columns)) & columns.keys() for row in top]
        index = max(range(len(top)), key=lambda row: len(known_by_row[row]))
        header = top[index]
        below = top[index + 1 :]
        with_units = _with_row_of_units(header.cells, below[0].cells, columns) if below else None
        if with_units:
            header = Row(header.number, with_units)
            below = below[1:]
        return cls(sheet, header, known_by_row[index], below, columns)

    def has(self, required: Sequence[str]) -> bool:
        """Return whether the header names these columns, and more than one in all."""
        return len(self.known) > 1 and self.known.issuperset(required)

    def rank(self, required: Sequence[str]) -> _Rank:
        return _Rank(
            has_required=self.has(required),
            whole_words=not cuts_words(self.sheet, self.header),
            known_columns=len(self.known),
            unknown_width=0 if self.known else len(self.header.cells),
        )

    def read(self, required: Sequence[str], *, ignore_others: bool) -> Table:
        positions, header_units = self._locate_columns(ignore_others)
        for name in required:
            if name not in positions:
                raise _no_column(self.sheet, name)
        headed = [position for position, cell in enumerate(self.header.cells) if not is_unnamed(cell)]
        body = Body(self.sheet, self.header, headed, self.rows_read)
        return body.read(positions, header_units, self.columns)

    def _locate_columns(self, ignore_others: bool) -> tuple[dict[str, int], dict[str, str]]:
        """Return the position of each column, and the unit that its heading gives."""
        columns = self.columns
        positions = {}
        units = {}
        for position, name in enumerate(_column_names(self.header.cells, columns)):
            if not name or name in _REMARKS or (ignore_others and name not in columns):
                continue
            cell = self.header.cells[position]
            if name not in columns:
                remedy = f"{suggestion(name, columns)} A column headed 'note' is ignored."
                raise self._refusal(name, f"column {shown(cell)} is not known. {remedy}", "unknown")
            if name in positions:
                raise self._refusal(name, f"column '{name}' appears twice. Remove one.", "duplicate")
            unit = _split_heading(cell).unit
            if unit and not re.fullmatch(columns[name].unit_pattern, unit):
                remedy = f"'{name}' is in {columns[name].unit}: convert the values and the header."
                problem = f"column {shown(cell)} has a unit that does not fit. {remedy}"
                raise self._refusal(name, problem, "invalid")
            positions[name] = position
            units[name] = unit
        return positions, units

    def _refusal(self, column: str, problem: str, kind: ErrorKind) -> InputError:
        where = self.sheet.label
        line = None
        # A DataFrame's header has no row number.
        if self.header.number > 0:
            line = self.header.number
            where += f", row {line}"
        return InputError(f"{where}: {problem}", kind=kind, file=self.sheet.file, field=column, line=line)


def cuts_words(sheet: Sheet, header: Row) -> bool:
    """Return whether a header was split at spaces though it has another separator, as "Unit ID,Bus" has."""
    return sheet.separator == " " and any(re.search(r"[,;\t|]", str(cell)) for cell in header.cells)


def is_unnamed(cell: Any) -> bool:
    """Return whether a header cell is empty, or holds what pandas writes for an empty one."""
    return cell is None or bool(re.fullmatch(r"unnamed: \d+", short_text(cell).lower()))


def is_remark(name: str) -> bool:
    """Return whether a heading in lower case, without spaces, is that of a column of names or notes."""
    return any(name in _spellings(remark, column.aliases) for remark, column in _REMARKS.items())


def _column_names(cells: Sequence[Any], columns: Mapping[str, Column]) -> list[str]:
    """Return the column that each header cell stands for. A stand-in that is not needed is a note."""
    headings = [_split_heading(cell) for cell in cells]
    names = [_column_name(heading, columns) for heading in headings]
    spellings = [heading.name.replace("_", "") for heading in headings]
    for name, column in columns.items():
        for stand_in in column.stand_ins:
            for position, spelling in enumerate(spellings):
                if spelling == stand_in.replace("_", ""):
                    names[position] = "note" if name in names else name
    return names


class _Heading(NamedTuple):
    """A header cell's words in lower case, joined by underscores, and what it has in brackets."""

    name: str
    unit: str


def _split_heading(cell: Any) -> _Heading:
    if is_unnamed(cell):
        return _Heading("", "")
    text = unicodedata.normalize("NFKC", short_text(cell)).lower()
    before_bracket = re.split(r"[(\[]", text, maxsplit=1)[0]
    name = "_".join(words_of(before_bracket)) or text
    unit = re.sub(r"[\s()\[\]]", "", text[len(before_bracket) :])
    return _Heading(name, unit)


def _column_name(heading: _Heading, columns: Mapping[str, Column]) -> str:
    """Return the column that a heading spells, or the heading's own name if it spells none."""
    if not heading.name or heading.name in columns:
        return heading.name
    joined = heading.name.replace("_", "")
    for name, column in columns.items():
        # The unit may be part of the column's name, as in "Max (MW)" for max_mw.
        if not _spellings(name, column.aliases).isdisjoint((joined, joined + heading.unit)):
            return name
    return heading.name


@cache
def _spellings(name: str, aliases: tuple[str, ...]) -> frozenset[str]:
    return frozenset(spelling.replace("_", "") for spelling in (name, *aliases))


def _with_row_of_units(
    headings: list[Any], cells: list[Any], columns: Mapping[str, Column]
) -> list[Any] | None:
    """Return the headings with their units in brackets, if the row below holds units and nothing else."""
    with_units = list(headings)
    for position, (heading, cell) in enumerate(zip(headings, cells, strict=False)):
        name = _column_name(_split_heading(heading), columns)
        if name in _REMARKS or is_dash(cell):
            continue
        is_numeric_column = name in columns and columns[name].numeric
        if not is_numeric_column or not is_text(cell) or readings(cell):
            return None
        with_units[position] = f"{heading} ({cell})"
    if with_units != headings or all(map(is_dash, cells)):
        return with_units
    return None


def is_dash(cell: Any) -> bool:
    """Return whether a cell in a row of units says that its column has none."""
    return cell is None or not str(cell).strip("-–—()[] ")
