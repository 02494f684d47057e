"""Finding a table as people save it: its sheet, its separator and its header."""

import os
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import chain, islice
from pathlib import Path
from typing import Any, Literal

from cosim.core.errors import InputError, listing, suggestion
from cosim.io.files import CaseFile
from cosim.io.tables.bus_names import words_of
from cosim.io.tables.numerals import readings
from cosim.io.tables.sheets import MAX_ROWS, Row, Sheet, Unreadable, content_sheets, file_sheets, frame_sheet
from cosim.io.tables.size import too_many_rows
from cosim.io.tables.table import Column, Table, TableSource, is_text, shown

HEADER_WITHIN_ROWS = 50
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
    """Find the table in a file or DataFrame.

    Columns of names and notes are always allowed. Any other is refused, unless `ignore_others` is set.
    """
    if isinstance(source, str | os.PathLike):
        label = str(source)
        sheets = file_sheets(Path(source))
    elif isinstance(source, CaseFile):
        label = source.path
        sheets = content_sheets(source)
    elif hasattr(source, "itertuples"):
        label = f"The {kind} table"
        sheets = [frame_sheet(source, label)]
    else:
        raise InputError(
            f"The {kind} table is a {type(source).__name__}. Give a path or a pandas DataFrame.",
            kind="invalid",
        )

    columns = {**columns, **_REMARKS}
    candidates = [_Candidate.find(sheet, columns) for sheet in sheets]
    best = max(candidates, key=lambda found: found.rank(required), default=None)
    if best is None or not best.known:
        words = [shown(cell) for cell in best.header[1] if is_text(cell)] if best else []
        found = f" that cosim knows: its first row has {listing(words)}" if len(words) > 1 else ""
        raise InputError(
            f"{label} has no header row{found}. Start the table with the names of its columns, "
            f"among them {' and '.join(map(repr, required or list(columns)[:1]))}.",
            kind="missing",
            file=label,
        )
    rivals = [found for found in candidates if found.sheet.title and found.has(required)]
    if len(rivals) > 1:
        best = rivals[only_worksheet(label, [rival.sheet for rival in rivals], kind)]
    return best.read(required, ignore_others=ignore_others)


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
    """Some columns of a sheet that another program wrote, whatever else it holds."""
    found = _Candidate.find(sheet, columns)
    if not found.known:
        raise InputError(
            f"{sheet.label} has no column '{required[0]}'. Add it to the header.",
            kind="missing",
            file=sheet.file,
            field=required[0],
        )
    return found.read(required, ignore_others=True)


@dataclass(frozen=True)
class Body:
    """The rows of a sheet below its header."""

    sheet: Sheet
    header: Row
    headed: Sequence[int]
    """The positions of the columns that have a heading, in ascending order."""
    rows_read: Sequence[Row]
    """The rows that the search for the header has already taken from the sheet."""

    def read(
        self,
        places: Mapping[str, int],
        header_units: dict[str, str],
        columns: Mapping[str, Column],
        most_rows: int = MAX_ROWS,
    ) -> Table:
        """Return the table of the columns at `places`. No other cell is kept in memory."""
        cells: dict[str, list[Any]] = {name: [] for name in places}
        row_numbers = []
        headed = set(self.headed)
        for count, (number, row) in enumerate(chain(self.rows_read, self.sheet.rows), 1):
            if count > most_rows:
                raise too_many_rows(self.sheet.label, most_rows, self.sheet.file)
            if row == self.header[1] or _is_comment(row):
                continue
            self._check_shape(number, row, headed)
            row_numbers.append(number)
            for name, place in places.items():
                cells[name].append(row[place] if place < len(row) else None)
        return Table(
            self.sheet.file,
            self.sheet.label,
            row_numbers,
            cells,
            header_units,
            columns,
            self.sheet.decimal_mark,
        )

    def _check_shape(self, number: int, cells: list[Any], headed: set[int]) -> None:
        where = f"{self.sheet.label}, row {number}"
        if isinstance(cells[0], Unreadable) and cells[0].whole_row:
            raise InputError(
                f"{where}: {cells[0].problem}.", kind="unreadable", file=self.sheet.file, line=number
            )
        # Left of the first heading stand the row labels that pandas and R write.
        for place in range(self.headed[0], len(cells)):
            if cells[place] is not None and place not in headed:
                commas = ", and write decimals with a point" if self.sheet.separator == "," else ""
                raise InputError(
                    f"{where}: {shown(cells[place])} is in column {place + 1}, which has no header. "
                    f"Remove it or head the column 'note'{commas}.",
                    kind="invalid",
                    file=self.sheet.file,
                    line=number,
                )
        if self.sheet.separator == " " and sum(cell is not None for cell in cells) < len(headed):
            raise InputError(
                f"{where}: a cell is missing, and spaces do not show which. Separate the cells with commas.",
                kind="ambiguous",
                file=self.sheet.file,
                line=number,
            )


@dataclass(frozen=True)
class _Candidate:
    """A sheet with the row most like a header."""

    sheet: Sheet
    header: Row
    known: set[str]
    rows_read: list[Row]
    """Those below the header that the search took from the sheet."""
    columns: Mapping[str, Column]

    @classmethod
    def find(cls, sheet: Sheet, columns: Mapping[str, Column]) -> "_Candidate":
        top = list(islice(sheet.rows, HEADER_WITHIN_ROWS)) or [(0, [])]
        known = [set(_column_names(cells, columns)) & columns.keys() for _, cells in top]
        likeness = list(map(len, known))
        at = likeness.index(max(likeness))
        (number, headings) = top[at]
        below = top[at + 1 :]
        if below and (with_units := _with_row_of_units(headings, below[0][1], columns)):
            headings = with_units
            below = below[1:]
        return cls(sheet, (number, headings), known[at], below, columns)

    def has(self, required: Sequence[str]) -> bool:
        return len(self.known) > 1 and self.known.issuperset(required)

    def rank(self, required: Sequence[str]) -> tuple[bool, bool, int, int]:
        whole_words = not cuts_words(self.sheet, self.header)
        return self.has(required), whole_words, len(self.known), 0 if self.known else len(self.header[1])

    def read(self, required: Sequence[str], *, ignore_others: bool) -> Table:
        places, header_units = self._places(self.columns, ignore_others)
        for name in required:
            if name not in places:
                raise InputError(
                    f"{self.sheet.label} has no column '{name}'. Add it to the header.",
                    kind="missing",
                    file=self.sheet.file,
                    field=name,
                )
        headed = [place for place, cell in enumerate(self.header[1]) if not is_unnamed(cell)]
        return Body(self.sheet, self.header, headed, self.rows_read).read(places, header_units, self.columns)

    def _places(
        self, columns: Mapping[str, Column], ignore_others: bool
    ) -> tuple[dict[str, int], dict[str, str]]:
        """The position of each column, and the unit that its header gives."""
        number, headings = self.header
        where = self.sheet.label + (f", row {number}" if number > 0 else "")
        line = number if number > 0 else None
        places = {}
        units = {}
        for place, (cell, name) in enumerate(zip(headings, _column_names(headings, columns), strict=True)):
            unit = _heading(cell, columns)[1]
            if not name or name in _REMARKS or (ignore_others and name not in columns):
                continue
            if name not in columns:
                raise InputError(
                    f"{where}: column {shown(cell)} is not known. {suggestion(name, columns)} "
                    "A column headed 'note' is ignored.",
                    kind="unknown",
                    file=self.sheet.file,
                    field=name,
                    line=line,
                )
            if name in places:
                raise InputError(
                    f"{where}: column '{name}' appears twice. Remove one.",
                    kind="duplicate",
                    file=self.sheet.file,
                    field=name,
                    line=line,
                )
            if unit and not re.fullmatch(columns[name].unit_pattern, unit):
                raise InputError(
                    f"{where}: column {shown(cell)} has a unit that does not fit. "
                    f"'{name}' is in {columns[name].unit}: convert the values and the header.",
                    kind="invalid",
                    file=self.sheet.file,
                    field=name,
                    line=line,
                )
            places[name] = place
            units[name] = unit
        return places, units


def cuts_words(sheet: Sheet, header: Row) -> bool:
    """Return whether a header was split at spaces though it has another separator, as "Unit ID,Bus" has."""
    return sheet.separator == " " and any(re.search(r"[,;\t|]", str(cell)) for cell in header[1])


def is_unnamed(cell: Any) -> bool:
    """Return whether a header cell is empty, or holds what pandas writes for an empty one."""
    return cell is None or bool(re.fullmatch(r"unnamed: \d+", str(cell)[:200].lower()))


def is_remark(name: str) -> bool:
    """Return whether a heading in lower case, without spaces, is that of a column of names or notes."""
    return any(name in _spellings(remark, column.aliases) for remark, column in _REMARKS.items())


def _column_names(cells: Sequence[Any], columns: Mapping[str, Column]) -> list[str]:
    """Return the column that each header cell stands for. A stand-in that is not needed is a note."""
    names = [_heading(cell, columns)[0] for cell in cells]
    spelt = [_heading(cell, {})[0].replace("_", "") for cell in cells]
    for name, column in columns.items():
        for stand_in in column.stand_ins:
            for place in range(len(cells)):
                if spelt[place] == stand_in.replace("_", ""):
                    names[place] = "note" if name in names else name
    return names


def _heading(cell: Any, columns: Mapping[str, Column]) -> tuple[str, str]:
    """The column that a header cell names, and its unit in brackets."""
    if is_unnamed(cell):
        return "", ""
    text = unicodedata.normalize("NFKC", str(cell)[:200]).lower()
    name, *bracketed = re.split(r"[(\[]", text, maxsplit=1)
    name = "_".join(words_of(name)) or text
    unit = re.sub(r"[\s()\[\]]", "", "".join(bracketed))
    if name in columns:
        return name, unit
    bare = name.replace("_", "")
    for known, column in columns.items():
        if not _spellings(known, column.aliases).isdisjoint((bare, bare + unit)):
            return known, unit
    return name, unit


@cache
def _spellings(name: str, aliases: tuple[str, ...]) -> frozenset[str]:
    return frozenset(spelling.replace("_", "") for spelling in (name, *aliases))


def _with_row_of_units(
    headings: list[Any], cells: list[Any], columns: Mapping[str, Column]
) -> list[Any] | None:
    """The headings with their units in brackets, if the row below them holds units and nothing else."""
    joined = list(headings)
    for place, (heading, cell) in enumerate(zip(headings, cells, strict=False)):
        name = _heading(heading, columns)[0]
        if name in _REMARKS or is_dash(cell):
            continue
        if name not in columns or not columns[name].numeric or not is_text(cell) or readings(cell):
            return None
        joined[place] = f"{heading} ({cell})"
    return joined if joined != headings or all(map(is_dash, cells)) else None


def is_dash(cell: Any) -> bool:
    """Return whether a cell in a row of units says that its column has none."""
    return cell is None or not str(cell).strip("-–—()[] ")


def _is_comment(cells: list[Any]) -> bool:
    """A row such as `#3,0.5` is not one: the bus may have that name."""
    alone = all(cell is None for cell in cells[1:])
    return is_text(cells[0]) and cells[0].startswith("#" if alone else "# ")
