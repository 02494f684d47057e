"""The rows of cells in a text file, a workbook or a DataFrame, before any meaning is given to them."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cosim.core.errors import InputError
from cosim.io.files import CaseFile, decode, read_bytes
from cosim.io.tables.size import XLS_MARK, XLSX_MARK, count_rows

if TYPE_CHECKING:
    import pandas as pd

MAX_ROWS = 20_000
MAX_FILE_MB = 20
MAX_UNPACKED_MB = 40
# Counts empty rows too: a spreadsheet holds no more.
_LAST_ROW = 1_048_576
_LAST_COLUMN = 16_384
# Of a text file, where empty lines may stand between the rows.
_MOST_LINES = 4_000_000
_LONGEST_LINE = 1_000_000
_RESAVE = "Save it again as CSV or xlsx."

Row = tuple[int, list[Any]]
"""A row's number as the user sees it, and its cells. An empty cell is None, and text is trimmed."""


@dataclass(frozen=True)
class Unreadable:
    """Stands for a cell whose value is lost. It is an error only if the cell is needed."""

    problem: str
    whole_row: bool = False


@dataclass(frozen=True)
class Sheet:
    """One way to find a table in a source: a worksheet, or text split at one separator."""

    file: str
    rows: Iterator[Row]
    """Without the empty ones."""
    title: str | None = None
    """Of a worksheet."""
    separator: str | None = None
    decimal_mark: str | None = None
    """What the format implies, where the numbers themselves do not show it."""

    @property
    def label(self) -> str:
        return _label(self.file, self.title)


def _label(file: str, title: str | None) -> str:
    return file if title is None else f"{file}, sheet '{title}'"


def file_sheets(path: Path) -> list[Sheet]:
    return content_sheets(CaseFile(str(path), read_bytes(path, max_mb=MAX_FILE_MB)))


def content_sheets(file: CaseFile, *, most_rows: int = MAX_ROWS) -> list[Sheet]:
    """The content decides the format, because exports often carry the wrong extension."""
    path = file.path
    data = file.content
    if data.startswith(XLSX_MARK):
        return _workbook_sheets(data, path)
    if data.startswith(XLS_MARK):
        raise InputError(
            f"{path} is an xls workbook, or one with a password. {_RESAVE}", kind="unreadable", file=path
        )
    count_rows(file, most_rows)
    text = decode(data, path).rstrip("\n")
    if text.count("\n") > _MOST_LINES:
        raise InputError(
            f"{path} has more than {_MOST_LINES:,} lines. Delete the empty ones.", kind="too_large", file=path
        )
    separators = ",;\t| "
    if declared := re.match(r'"?sep=(.)"?[,;\t ]*\n', text, re.IGNORECASE):
        separators = declared[1]
        text = text[declared.end() - 1 :]
    return [
        Sheet(path, _text_rows(text, separator, path), None, separator, "." if separator == "," else None)
        for separator in separators
    ]


def frame_sheet(frame: "pd.DataFrame", label: str) -> Sheet:
    """Rows are numbered by position from 0, and a named index counts as a column."""
    import pandas as pd

    def rows() -> Iterator[Row]:
        yield -1, [_cell(str(name)) for name in flat.columns]
        for number, values in enumerate(flat.itertuples(index=False, name=None)):
            cells = [None if pd.isna(value) is True else _cell(value) for value in values]
            if any(cell is not None for cell in cells):
                yield number, cells

    flat = with_named_index(frame)
    return Sheet(label, rows(), decimal_mark=".")


def with_named_index(frame: "pd.DataFrame") -> "pd.DataFrame":
    """The frame with the named levels of its index as its first columns."""
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(named) if named else frame


def _cell(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    return value.replace("\u200b", "").replace("\ufeff", "").strip() or None


def _lines(text: str, label: str) -> Iterator[str]:
    """Yield the lines one by one. A StringIO would copy the whole text, at four bytes a letter."""
    start = 0
    while start < len(text):
        end = text.find("\n", start) + 1 or len(text)
        if end - start > _LONGEST_LINE:
            raise InputError(
                f"{label} has a line of more than {_LONGEST_LINE:,} characters. Check that it is a table, "
                "with one row on each line.",
                kind="too_large",
                file=label,
            )
        yield text[start:end]
        start = end


def _text_rows(text: str, separator: str, label: str) -> Iterator[Row]:
    # A lenient reader would let one stray quote swallow the rows below it in silence.
    padding = re.compile(rf'(?<=") +(?={re.escape(separator)}|$)')
    lines = (padding.sub("", line) for line in _lines(text, label))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    while True:
        number = reader.line_num + 1
        try:
            cells = [_cell(cell) if cell else None for cell in next(reader)[:_LAST_COLUMN]]
        except StopIteration:
            return
        except csv.Error:
            problem = "a quotation mark is not closed where its cell ends. Close it or remove it"
            cells = [Unreadable(problem, whole_row=True)]
        if any(cells):
            yield number, cells


def _workbook_sheets(data: bytes, label: str) -> list[Sheet]:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            unpacked_mb = sum(member.file_size for member in archive.infolist()) / 1e6
            if unpacked_mb > MAX_UNPACKED_MB:
                raise InputError(
                    f"{label} unpacks to {unpacked_mb:.0f} MB, past the limit of {MAX_UNPACKED_MB} MB. "
                    "Copy the table to a workbook of its own.",
                    kind="too_large",
                    file=label,
                )
            never_calculated = b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")

        import openpyxl

        with warnings.catch_warnings(action="ignore"):
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=cached, keep_links=False)
                for cached in (True, False)
            )
    except InputError:
        raise
    except Exception:  # A damaged workbook raises anything from KeyError to an XML error.
        raise InputError(
            f"{label} is not a whole xlsx workbook. {_RESAVE}", kind="unreadable", file=label
        ) from None
    sheets = []
    for sheet in values.worksheets:
        if sheet.sheet_state == "visible":
            rows = _worksheet_rows(sheet, formulas[sheet.title], never_calculated, label)
            sheets.append(Sheet(label, rows, sheet.title))
    return sheets


def _worksheet_rows(values: Any, formulas: Any, never_calculated: bool, file: str) -> Iterator[Row]:
    def value_of(cell: Any, source: Any) -> Any:
        if isinstance(source, str) and not source.startswith("="):
            return _cell(cell.value)
        # Programs that write a formula without calculating it leave no result, or a zero.
        missing = cell.value is None and cell.data_type != "str"
        if source not in (None, cell.value) and (missing or (never_calculated and cell.value == 0)):
            return Unreadable(
                "the formula has no saved result. Recalculate and save the workbook in a spreadsheet, "
                "or type the value"
            )
        return _cell(cell.value)

    # The size that a worksheet declares is often wrong.
    values.reset_dimensions()
    formulas.reset_dimensions()
    pairs = enumerate(zip(values.iter_rows(), formulas.iter_rows(values_only=True), strict=True), start=1)
    filled = (pair for pair in islice(pairs, _LAST_ROW) if pair[1][1])
    while True:
        try:
            with warnings.catch_warnings(action="ignore"):
                number, (row, sources) = next(filled)
        except StopIteration:
            return
        except Exception:
            raise InputError(
                f"{_label(file, values.title)} is damaged. {_RESAVE}", kind="unreadable", file=file
            ) from None
        cells = [value_of(*pair) for pair in islice(zip(row, sources, strict=True), _LAST_COLUMN)]
        if any(cell is not None for cell in cells):
            yield number, cells
