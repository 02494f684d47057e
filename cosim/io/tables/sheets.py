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
from typing import TYPE_CHECKING, Any, NamedTuple

from cosim.core.errors import InputError
from cosim.io.files import CaseFile, decode, read_bytes
from cosim.io.tables.size import XLS_MARK, XLSX_MARK, count_rows

if TYPE_CHECKING:
    import pandas as pd

MAX_ROWS = 20_000
MAX_FILE_MB = 20
MAX_UNPACKED_MB = 40
# The size of the largest worksheet, empty cells included.
_LAST_ROW = 1_048_576
_LAST_COLUMN = 16_384
# A text file may have empty lines between its rows, so it may have more lines than rows.
_MAX_LINES = 4_000_000
_MAX_LINE_LENGTH = 1_000_000
_RESAVE = "Save it again as CSV or xlsx."
_SEPARATORS = ",;\t| "
# Excel reads the separator from a first line such as "sep=;".
_DECLARED_SEPARATOR = re.compile(r'"?sep=(.)"?[,;\t ]*\n', re.IGNORECASE)


class Row(NamedTuple):
    """A row's number as the user sees it, and its cells. An empty cell is None, and text is trimmed."""

    number: int
    cells: list[Any]


@dataclass(frozen=True)
class Unreadable:
    """Stands for a cell whose value is lost. It is an error only if the cell is needed."""

    problem: str
    whole_row: bool = False


@dataclass(frozen=True)
class Sheet:
    """One way to find a table in a source: a worksheet, or text split at one separator.

    Attributes:
        file: The file's path, or the name that messages give a DataFrame.
        rows: The rows that are not empty. They are read as they are taken, and only once.
        title: The name of a worksheet.
        separator: What the cells of a text file were split at.
        decimal_mark: The mark that the format implies, for numbers that do not show it themselves.
    """

    file: str
    rows: Iterator[Row]
    title: str | None = None
    separator: str | None = None
    decimal_mark: str | None = None

    @property
    def label(self) -> str:
        """The sheet's name in messages: its file, and its title if it is a worksheet."""
        return _label(self.file, self.title)


def _label(file: str, title: str | None) -> str:
    return file if title is None else f"{file}, sheet '{title}'"


def file_sheets(path: Path) -> list[Sheet]:
    """Return the sheets of a file on disk, as `content_sheets` does."""
    return content_sheets(CaseFile(str(path), read_bytes(path, max_mb=MAX_FILE_MB)))


def content_sheets(file: CaseFile, *, max_rows: int = MAX_ROWS) -> list[Sheet]:
    """Return the visible worksheets of a workbook, or a text file split at each possible separator.

    The content decides the format, because exports often carry the wrong extension.
    """
    path = file.path
    data = file.content
    if data.startswith(XLSX_MARK):
        return _workbook_sheets(data, path)
    if data.startswith(XLS_MARK):
        raise InputError(
            f"{path} is an xls workbook, or one with a password. {_RESAVE}", kind="unreadable", file=path
        )
    count_rows(file, max_rows)
    text = decode(data, path).rstrip("\n")
    if text.count("\n") > _MAX_LINES:
        raise InputError(
            f"{path} has more than {_MAX_LINES:,} lines. Delete the empty ones.", kind="too_large", file=path
        )
    return _text_sheets(text, path)


def _text_sheets(text: str, file: str) -> list[Sheet]:
    """Return the text split at each separator that it may have."""
    separators = _SEPARATORS
    if declared := _DECLARED_SEPARATOR.match(text):
        separators = declared[1]
        # The line's end stays, so that the rows keep their numbers.
        text = text[declared.end() - 1 :]
    sheets = []
    for separator in separators:
        decimal_mark = "." if separator == "," else None
        rows = _text_rows(text, separator, file)
        sheets.append(Sheet(file, rows, separator=separator, decimal_mark=decimal_mark))
    return sheets


def frame_sheet(frame: "pd.DataFrame", file: str, title: str | None = None) -> Sheet:
    """Return a DataFrame as a sheet. Its rows are numbered from 0, and a named index counts as a column.

    `file` is its name in messages, and `title` tells it from other tables of that file.
    """
    import pandas as pd

    flat = with_named_index(frame)

    def rows() -> Iterator[Row]:
        yield Row(-1, [_trimmed(str(name)) for name in flat.columns])
        for number, values in enumerate(flat.itertuples(index=False, name=None)):
            cells = [None if pd.isna(value) is True else _trimmed(value) for value in values]
            if any(cell is not None for cell in cells):
                yield Row(number, cells)

    return Sheet(file, rows(), title, decimal_mark=".")


def with_named_index(frame: "pd.DataFrame") -> "pd.DataFrame":
    """Return the frame with the named levels of its index as its first columns."""
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(named) if named else frame


def _trimmed(value: Any) -> Any:
    """Return a cell without the spaces and invisible marks round its text, or None if that leaves nothing."""
    if not isinstance(value, str):
        return value
    return value.replace("\u200b", "").replace("\ufeff", "").strip() or None


def _lines(text: str, label: str) -> Iterator[str]:
    """Yield the lines one by one. A StringIO would copy the whole text, at four bytes a letter."""
    start = 0
    while start < len(text):
        end = text.find("\n", start) + 1 or len(text)
        if end - start > _MAX_LINE_LENGTH:
            raise InputError(
                f"{label} has a line of more than {_MAX_LINE_LENGTH:,} characters. Check that it is a table, "
                "with one row on each line.",
                kind="too_large",
                file=label,
            )
        yield text[start:end]
        start = end


def _text_rows(text: str, separator: str, label: str) -> Iterator[Row]:
    """Yield the filled rows of a text. One with a stray quotation mark is a single unreadable cell."""
    # A strict reader refuses spaces after a closing quote.
    padding = re.compile(rf'(?<=") +(?={re.escape(separator)}|$)')
    lines = (padding.sub("", line) if '"' in line else line for line in _lines(text, label))
    # A lenient reader would let one stray quote swallow the rows below it in silence.
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    while True:
        number = reader.line_num + 1
        try:
            cells = [_trimmed(cell) if cell else None for cell in next(reader)[:_LAST_COLUMN]]
        except StopIteration:
            return
        except csv.Error:
            problem = "a quotation mark is not closed where its cell ends. Close it or remove it"
            cells = [Unreadable(problem, whole_row=True)]
        if any(cells):
            yield Row(number, cells)


def _workbook_sheets(data: bytes, file: str) -> list[Sheet]:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            _require_small_when_unpacked(archive, file)
            never_calculated = b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
        values = _open_workbook(data, saved_results=True)
        formulas = _open_workbook(data, saved_results=False)
    except InputError:
        raise
    except Exception:  # A damaged workbook raises anything from KeyError to an XML error.
        raise InputError(
            f"{file} is not a whole xlsx workbook. {_RESAVE}", kind="unreadable", file=file
        ) from None
    sheets = []
    for worksheet in values.worksheets:
        if worksheet.sheet_state == "visible":
            rows = _worksheet_rows(worksheet, formulas[worksheet.title], never_calculated, file)
            sheets.append(Sheet(file, rows, worksheet.title))
    return sheets


def _require_small_when_unpacked(archive: zipfile.ZipFile, file: str) -> None:
    unpacked_mb = sum(member.file_size for member in archive.infolist()) / 1e6
    if unpacked_mb > MAX_UNPACKED_MB:
        raise InputError(
            f"{file} unpacks to {unpacked_mb:.0f} MB, past the limit of {MAX_UNPACKED_MB} MB. "
            "Copy the table to a workbook of its own.",
            kind="too_large",
            file=file,
        )


def _open_workbook(data: bytes, *, saved_results: bool) -> Any:
    """Return a workbook whose cells with a formula hold either its saved result or the formula itself."""
    import openpyxl

    with warnings.catch_warnings(action="ignore"):
        return openpyxl.load_workbook(
            io.BytesIO(data), read_only=True, data_only=saved_results, keep_links=False
        )


def _worksheet_rows(values: Any, formulas: Any, never_calculated: bool, file: str) -> Iterator[Row]:
    """Yield the rows of a worksheet that has been opened twice, for its values and for its formulas."""
    # The size that a worksheet declares is often wrong.
    values.reset_dimensions()
    formulas.reset_dimensions()
    both = zip(values.iter_rows(), formulas.iter_rows(values_only=True), strict=True)
    numbered = enumerate(islice(both, _LAST_ROW), start=1)
    filled = ((number, row, entries) for number, (row, entries) in numbered if entries)
    while True:
        try:
            with warnings.catch_warnings(action="ignore"):
                number, row, entries = next(filled)
        except StopIteration:
            return
        except Exception:
            raise InputError(
                f"{_label(file, values.title)} is damaged. {_RESAVE}", kind="unreadable", file=file
            ) from None
        columns = islice(zip(row, entries, strict=True), _LAST_COLUMN)
        cells = [_worksheet_value(cell, entry, never_calculated) for cell, entry in columns]
        if any(cell is not None for cell in cells):
            yield Row(number, cells)


def _worksheet_value(cell: Any, entry: Any, never_calculated: bool) -> Any:
    """Return a cell's value. `entry` is what was typed into it, which may be a formula."""
    is_plain_text = isinstance(entry, str) and not entry.startswith("=")
    is_formula = not is_plain_text and entry not in (None, cell.value)
    # Programs that write a formula without calculating it leave no result, or a zero.
    has_no_result = cell.value is None and cell.data_type != "str"
    has_false_zero = never_calculated and cell.value == 0
    if is_formula and (has_no_result or has_false_zero):
        return Unreadable(
            "the formula has no saved result. Recalculate and save the workbook in a spreadsheet, "
            "or type the value"
        )
    return _trimmed(cell.value)
