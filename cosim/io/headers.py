"""Finding a table as people save it: its sheet, its separator and its header."""

import os
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import chain, islice
from pathlib import Path
from typing import Any, Literal

from cosim.core.errors import InputError, listing, suggestion
from cosim.io.files import CaseFile
from cosim.io.numerals import readings
from cosim.io.sheets import Row, Sheet, Unreadable, content_sheets, file_sheets, frame_sheet
from cosim.io.tables import Column, Table, TableSource, is_text, shown

MAX_ROWS = 20_000
_HEADER_WITHIN_ROWS = 50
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
) -> Table:
    """Find the table in a file or DataFrame. Columns of names and notes are always allowed."""
    if isinstance(source, str | os.PathLike):
        label, sheets = str(source), file_sheets(Path(source))
    elif isinstance(source, CaseFile):
        label, sheets = source.path, content_sheets(source)
    elif hasattr(source, "itertuples"):
        label = f"The {kind} table"
        sheets = [frame_sheet(source, label)]
    else:
        raise InputError(f"The {kind} table is a {type(source).__name__}. Give a path or a pandas DataFrame.")

    return find_table(label, sheets, kind, columns, required)


def find_table(
    label: str,
    sheets: Sequence[Sheet],
    kind: str,
    columns: Mapping[str, Column],
    required: Sequence[str],
    *,
    others: Column | None = None,
    most_rows: int = MAX_ROWS,
) -> Table:
    """With `others`, every further heading is such a column, and any one of `columns` marks the header."""
    columns = {**columns, **_REMARKS}
    candidates = [_Candidate.find(sheet, columns, others) for sheet in sheets]
    best = max(candidates, key=lambda found: found.rank(required), default=None)
    if best is None or not best.known:
        words = [shown(cell) for cell in best.header[1] if is_text(cell)] if best else []
        found = f" that cosim knows: its first row has {listing(words)}" if len(words) > 1 else ""
        raise InputError(
            f"{label} has no header row{found}. Start the table with the names of its columns, "
            f"among them {' and '.join(map(repr, required or list(columns)[:1]))}."
        )
    rivals = [found for found in candidates if found.sheet.title and found.has(required)]
    if len(rivals) > 1:
        named = [found for found in rivals if str(found.sheet.title).strip().lower() == f"{kind}s"]
        if not named:
            titles = listing(repr(found.sheet.title) for found in rivals)
            raise InputError(f"{label}: sheets {titles} could each be the table. Name one of them '{kind}s'.")
        best = named[0]
    return best.read(required, most_rows)


def read_sheet(sheet: Sheet, columns: Mapping[str, Column], required: Sequence[str]) -> Table:
    """Some columns of a sheet that another program wrote, whatever else it holds."""
    found = _Candidate.find(sheet, columns)
    number, headings = found.header
    if not found.known:
        raise InputError(f"{sheet.label} has no column '{required[0]}'. Add it to the header.")
    kept = [cell if _heading(cell, columns)[0] in columns else "note" for cell in headings]
    return replace(found, header=(number, kept), columns={**columns, **_REMARKS}).read(required)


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
    def find(cls, sheet: Sheet, columns: Mapping[str, Column], others: Column | None = None) -> "_Candidate":
        top = list(islice(sheet.rows, _HEADER_WITHIN_ROWS)) or [(0, [])]
        known = [{_heading(cell, columns)[0] for cell in cells} & columns.keys() for _, cells in top]
        if others:  # Rows such as "Date, 1 May" may stand above the header, which is the widest.
            known = [names - _REMARKS.keys() for names in known]
            likeness = [
                bool(names) * sum(cell is not None for cell in row[1])
                for names, row in zip(known, top, strict=True)
            ]
        else:
            likeness = list(map(len, known))
        at = likeness.index(max(likeness))
        (number, headings), below = top[at], top[at + 1 :]
        if others and known[at]:
            further = {_heading(cell, columns)[0] for cell in headings} - {"", *columns}
            columns, known[at] = {**columns, **dict.fromkeys(further, others)}, known[at] | further
        if below and (with_units := _with_row_of_units(headings, below[0][1], columns)):
            headings, below = with_units, below[1:]
        return cls(sheet, (number, headings), known[at], below, columns)

    def has(self, required: Sequence[str]) -> bool:
        return len(self.known) > 1 and self.known.issuperset(required)

    def rank(self, required: Sequence[str]) -> tuple[bool, bool, int, int]:
        """Spaces separate cells only in a header with no other separator, as "Unit ID,Bus ID" has."""
        cells = [str(cell) for cell in self.header[1]]
        cut_words = self.sheet.separator == " " and any(re.search(r"[,;\t|]", cell) for cell in cells)
        return self.has(required), not cut_words, len(self.known), 0 if self.known else len(cells)

    def read(self, required: Sequence[str], most_rows: int = MAX_ROWS) -> Table:
        label, columns = self.sheet.label, self.columns
        places, header_units = self._places(columns)
        for name in required:
            if name not in places:
                raise InputError(f"{label} has no column '{name}'. Add it to the header.")
        rows = list(islice(chain(self.rows_read, self.sheet.rows), most_rows + 1))
        if len(rows) > most_rows:
            raise InputError(f"{label} has more than {most_rows:,} rows. Check that it is the right table.")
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
                    f"{where}: column {shown(cell)} is not known. {suggestion(name, columns)} "
                    "A column headed 'note' is ignored."
                )
            if name in places:
                raise InputError(f"{where}: column '{name}' appears twice. Remove one.")
            if unit and not re.fullmatch(columns[name].unit_pattern, unit):
                raise InputError(
                    f"{where}: column {shown(cell)} has a unit that does not fit. "
                    f"'{name}' is in {columns[name].unit}: convert the values and the header."
                )
            places[name], units[name] = place, unit
        return places, units

    @cached_property
    def _headed(self) -> dict[int, None]:
        return {place: None for place, cell in enumerate(self.header[1]) if _heading(cell, {})[0]}

    def _check_shape(self, row: Row) -> None:
        number, cells = row
        where = f"{self.sheet.label}, row {number}"
        if isinstance(cells[0], Unreadable) and cells[0].whole_row:
            raise InputError(f"{where}: {cells[0].problem}.")
        # Left of the first heading stand the row labels that pandas and R write.
        for place in range(next(iter(self._headed)), len(cells)):
            if cells[place] is not None and place not in self._headed:
                commas = ", and write decimals with a point" if self.sheet.separator == "," else ""
                raise InputError(
                    f"{where}: {shown(cells[place])} is in column {place + 1}, which has no header. "
                    f"Remove it or head the column 'note'{commas}."
                )
        if self.sheet.separator == " " and sum(cell is not None for cell in cells) < len(self._headed):
            raise InputError(
                f"{where}: a cell is missing, and spaces do not show which. Separate the cells with commas."
            )


def joined_words(text: str) -> str:
    """As a heading is named: its words, joined by underscores."""
    return "_".join(re.findall(r"[^\W_]+", text))


def _heading(cell: Any, columns: Mapping[str, Column]) -> tuple[str, str]:
    """The column that a header cell names, and its unit in brackets."""
    text = "" if cell is None else unicodedata.normalize("NFKC", str(cell)[:200]).lower()
    if re.fullmatch(r"unnamed: \d+", text):
        return "", ""
    name, *bracketed = re.split(r"[(\[]", text, maxsplit=1)
    name = joined_words(name) or text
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
        if name in _REMARKS or _is_dash(cell):
            continue
        if name not in columns or not columns[name].numeric or not is_text(cell) or readings(cell):
            return None
        joined[place] = f"{heading} ({cell})"
    return joined if joined != headings or all(map(_is_dash, cells)) else None


def _is_dash(cell: Any) -> bool:
    return cell is None or not str(cell).strip("-–—()[] ")


def _is_comment(cells: list[Any]) -> bool:
    """A row such as `#3,0.5` is not one: the bus may have that name."""
    alone = all(cell is None for cell in cells[1:])
    return is_text(cells[0]) and cells[0].startswith("#" if alone else "# ")
