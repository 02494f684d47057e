"""Reading the rows of a sheet, once its header has been found."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

from cosim.core.errors import ErrorKind, InputError
from cosim.io.tables.sheets import MAX_ROWS, Row, Sheet, Unreadable
from cosim.io.tables.size import too_many_rows
from cosim.io.tables.table import Column, Table, is_text, shown


@dataclass(frozen=True)
class Body:
    """The rows of a sheet below its header.

    Attributes:
        sheet: The sheet, whose remaining rows have not been read.
        header: The row of headings.
        headed: The positions of the columns that have a heading, in ascending order.
        rows_read: The rows that the search for the header has already taken from the sheet.
    """

    sheet: Sheet
    header: Row
    headed: Sequence[int]
    rows_read: Sequence[Row]

    def read(
        self,
        positions: Mapping[str, int],
        header_units: dict[str, str],
        columns: Mapping[str, Column],
        max_rows: int = MAX_ROWS,
    ) -> Table:
        """Return the table of the columns at `positions`. No other cell is kept in memory."""
        sheet = self.sheet
        cells_by_column: dict[str, list[Any]] = {name: [] for name in positions}
        row_numbers = []
        headed = set(self.headed)
        for count, (number, cells) in enumerate(chain(self.rows_read, sheet.rows), 1):
            if count > max_rows:
                raise too_many_rows(sheet.label, max_rows, sheet.file)
            if cells == self.header.cells or _is_comment(cells):
                continue
            self._check_shape(number, cells, headed)
            row_numbers.append(number)
            for name, position in positions.items():
                cells_by_column[name].append(cells[position] if position < len(cells) else None)
        return Table(
            sheet.file, sheet.label, row_numbers, cells_by_column, header_units, columns, sheet.decimal_mark
        )

    def _check_shape(self, number: int, cells: list[Any], headed: set[int]) -> None:
        if isinstance(cells[0], Unreadable) and cells[0].whole_row:
            raise self._refusal(number, cells[0].problem, "unreadable")

        # Left of the first heading stand the row labels that pandas and R write.
        for position in range(self.headed[0], len(cells)):
            if cells[position] is not None and position not in headed:
                remedy = "Remove it or head the column 'note'"
                if self.sheet.separator == ",":
                    remedy += ", and write decimals with a point"
                problem = f"{shown(cells[position])} is in column {position + 1}, which has no header"
                raise self._refusal(number, f"{problem}. {remedy}", "invalid")

        if self.sheet.separator == " " and sum(cell is not None for cell in cells) < len(headed):
            problem = "a cell is missing, and spaces do not show which. Separate the cells with commas"
            raise self._refusal(number, problem, "ambiguous")

    def _refusal(self, number: int, problem: str, kind: ErrorKind) -> InputError:
        message = f"{self.sheet.label}, row {number}: {problem}."
        return InputError(message, kind=kind, file=self.sheet.file, line=number)


def _is_comment(cells: list[Any]) -> bool:
    """Return whether a row is a comment. One such as `#3,0.5` is not: the bus may have that name."""
    first = cells[0]
    if not is_text(first) or not first.startswith("#"):
        return False
    return first.startswith("# ") or all(cell is None for cell in cells[1:])
