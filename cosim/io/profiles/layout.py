"""Finding a profile's header below any titles, and choosing the columns that are read."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

from cosim.core.errors import InputError, listing
from cosim.io.profiles.clocks import is_stamp
from cosim.io.profiles.headings import ZONE, Heading, Role, how_to_name, read_heading
from cosim.io.tables.body import Body
from cosim.io.tables.bus_names import words_of
from cosim.io.tables.headers import HEADER_WITHIN_ROWS, cuts_words, is_dash, is_unnamed, only_worksheet
from cosim.io.tables.numerals import readings
from cosim.io.tables.sheets import Row, Sheet
from cosim.io.tables.table import is_text, short_text, shown

_ELECTRICAL_UNIT = re.compile(r"[kmg]?(?:wh?|var?)|hz|kv|%|p\.?u\.?", re.IGNORECASE)
# A column that the user names takes the place of the other columns in these roles.
_REPLACES: dict[Role, tuple[Role, ...]] = {
    "time": ("time", "count", "period"),
    "count": ("time",),
    "period": ("time", "period"),
    "date": ("date", "year", "month", "day"),
    "year": ("date", "year"),
    "month": ("date", "month"),
    "day": ("date", "day"),
    "power": ("power",),
    "remark": (),
}


@dataclass(frozen=True)
class Layout:
    """Where a profile stands in its file.

    Attributes:
        body: The rows below the header.
        headings: The headings of the columns that are read, by position.
        titles: The lines above the header, and the name of a worksheet.
        ignored: The headings that the user's choice of columns leaves out.
    """

    body: Body
    headings: dict[int, Heading]
    titles: list[str]
    ignored: list[str]


@dataclass(frozen=True)
class _Candidate:
    """A row that may be the header.

    Attributes:
        sheet: The sheet that it is in.
        row: The row itself.
        headings: What its cells say, by position.
        rows_above: The rows above it, which would be titles.
        rows_below: The rows below it that have been taken from the sheet, without a row of units.
    """

    sheet: Sheet
    row: Row
    headings: dict[int, Heading]
    rows_above: list[Row]
    rows_below: list[Row]

    @property
    def has_time(self) -> bool:
        return any(heading.is_time for heading in self.headings.values())

    @property
    def heads_data(self) -> bool:
        """Whether the next row has a time under a heading of time, or, with no such heading, a number."""
        return any(map(_is_data, self._next_cells(under_time=self.has_time)))

    @property
    def heads_numbers(self) -> bool:
        """Whether the next row has a number under a heading that is not one of time."""
        return any(readings(short_text(cell)) for cell in self._next_cells(under_time=False))

    def _next_cells(self, *, under_time: bool) -> list[Any]:
        """Return the next row's cells under the headings of time, or under the others."""
        cells = self.rows_below[0].cells if self.rows_below else []
        positions = [position for position, heading in self.headings.items() if heading.is_time == under_time]
        return [cells[position] for position in positions if position < len(cells)]

    def rank(self) -> "_Rank":
        has_time_and_more = self.has_time and len(self.headings) > 1
        is_table = has_time_and_more and self.heads_data
        return _Rank(
            named_columns=sum(heading.chosen for heading in self.headings.values()),
            is_table=is_table,
            whole_words=not cuts_words(self.sheet, self.row),
            has_values=is_table and self.heads_numbers,
            is_plausible=has_time_and_more or self.heads_data,
            has_time=has_time_and_more,
            width=len(self.headings),
        )


class _Rank(NamedTuple):
    """How much a row looks like the header, with the weightiest sign first."""

    named_columns: int
    is_table: bool
    """A title can hold the word "time" too, but no times stand under it."""
    whole_words: bool
    has_values: bool
    is_plausible: bool
    has_time: bool
    width: int


def find_layout(
    label: str, sheets: Sequence[Sheet], columns: Mapping[str, str], *, needs_time: bool
) -> Layout:
    """Return where a profile stands. `columns` maps the headings that the user names to their meanings."""
    header = _find_header(label, sheets, columns)
    sheet = header.sheet
    _require_named_columns(header, columns)
    if needs_time:
        _require_time(header)
    kept, ignored = _choose_columns(header.headings)
    _require_distinct(sheet, list(kept.values()))

    titles = [" ".join(filter(is_text, row.cells)) for row in header.rows_above]
    if sheet.title:
        titles.append(sheet.title)
    body = Body(sheet, header.row, sorted(header.headings), header.rows_below)
    return Layout(body, kept, titles, ignored)


def _find_header(label: str, sheets: Sequence[Sheet], columns: Mapping[str, str]) -> _Candidate:
    by_sheet = [_best_row(sheet, columns) for sheet in sheets]
    candidates = [candidate for candidate in by_sheet if candidate]
    if not candidates:
        raise InputError(
            f"{label} has no header row. Start the table with 'time' and a heading for each bus.",
            kind="missing",
            file=label,
        )
    best = max(candidates, key=_Candidate.rank)
    worksheets = []
    for candidate in candidates:
        rank = candidate.rank()
        if candidate.sheet.title and rank.is_table and rank.named_columns == best.rank().named_columns:
            worksheets.append(candidate)
    if len(worksheets) > 1:
        return worksheets[only_worksheet(label, [candidate.sheet for candidate in worksheets], "profile")]
    return best


def _choose_columns(headings: Mapping[int, Heading]) -> tuple[dict[int, Heading], list[str]]:
    """Return the headings that are read, and the texts of those that the user's choice leaves out."""
    replaced_roles: set[Role] = set()
    for heading in headings.values():
        if heading.chosen:
            replaced_roles.update(_REPLACES[heading.role])
    kept = {}
    ignored = []
    for position, heading in headings.items():
        if heading.role in replaced_roles and not heading.chosen:
            ignored.append(heading.text)
        elif heading.role != "remark":
            kept[position] = heading
    return kept, ignored


def _best_row(sheet: Sheet, columns: Mapping[str, str]) -> _Candidate | None:
    # The last row that may be the header needs a row of units and one of data below it.
    top = list(islice(sheet.rows, HEADER_WITHIN_ROWS + 2))
    candidates = []
    for index, row in enumerate(top[:HEADER_WITHIN_ROWS]):
        above = top[:index]
        if any(earlier.cells == row.cells for earlier in above):  # A repeated header.
            continue
        candidate = _as_header(sheet, above, row, top[index + 1 :], columns)
        if candidate.headings:
            candidates.append(candidate)
        rank = candidate.rank()
        if rank.has_values and rank.named_columns >= len(columns):
            break
    return max(candidates, key=_Candidate.rank, default=None)


def _as_header(
    sheet: Sheet, above: list[Row], row: Row, below: list[Row], columns: Mapping[str, str]
) -> _Candidate:
    texts = {position: _heading_text(cell) for position, cell in enumerate(row.cells) if not is_unnamed(cell)}
    # pandas writes no heading over an index of times.
    if texts and 0 not in texts and below and is_stamp(below[0].cells[0]):
        texts = {0: "time", **texts}
    if below and _is_row_of_units(below[0].cells, texts):
        for position, unit in enumerate(below[0].cells):
            if position in texts and not is_dash(unit):
                texts[position] += f" ({unit.strip('()[]')})"
        below = below[1:]

    headings = {position: read_heading(text) for position, text in texts.items()}
    for name, meaning in columns.items():
        for position in _positions_of(name, headings):
            headings[position] = read_heading(texts[position]).read_as(meaning)
    return _Candidate(sheet, row, headings, above, below)


def _heading_text(cell: Any) -> str:
    """Return a header cell as text. A spreadsheet may have made the heading 7 into 7.0."""
    return re.sub(r"(?<=\d)[.,]0{1,2}(?=$|\s*[(\[])", "", short_text(cell))


def _is_data(cell: Any) -> bool:
    return cell is not None and (bool(readings(short_text(cell))) or is_stamp(cell))


def _is_row_of_units(cells: Sequence[Any], texts: Mapping[int, str]) -> bool:
    """Return whether a row holds units for the headings `texts`, and is neither data nor a header."""
    units = {position: cell for position, cell in enumerate(cells) if not is_dash(cell)}
    for position, unit in units.items():
        if position not in texts or not is_text(unit) or _is_data(unit) or _is_heading_of_time(unit):
            return False
    has_electrical_unit = any(_ELECTRICAL_UNIT.fullmatch(unit.strip("()[] ")) for unit in units.values())
    return has_electrical_unit or all(read_heading(texts[position]).is_time for position in units)


def _is_heading_of_time(text: str) -> bool:
    # "UTC" can head a column of times, and can also be its unit.
    is_zone = re.match(ZONE, text.strip("([").lower())
    return read_heading(text).role == "time" and not is_zone


def _positions_of(name: str, headings: Mapping[int, Heading]) -> list[int]:
    """Return the columns with this heading, which may be given without its brackets."""
    words = words_of(name)
    exact = []
    without_brackets = []
    for position, heading in headings.items():
        if words_of(heading.text) == words:
            exact.append(position)
        elif words_of(re.split(r"[(\[]", heading.text)[0]) == words:
            without_brackets.append(position)
    return exact or without_brackets


def _require_time(header: _Candidate) -> None:
    if header.has_time:
        return
    texts = [heading.text for heading in header.headings.values()]
    raise InputError(
        f"{header.sheet.label} has no header row with a time that cosim knows, among "
        f"{listing(map(shown, texts))}. Head that column 'time', or name it with "
        f"{how_to_name(texts[0][:40], 'time')}. For evenly spaced rows with no times, give the seconds "
        "between them as --profile-period or as the event's period_s.",
        kind="missing",
        file=header.sheet.file,
        field="time",
    )


def _require_named_columns(candidate: _Candidate, columns: Mapping[str, str]) -> None:
    """Refuse a name that fits no column, several columns, or a column that is already named."""
    label = candidate.sheet.label
    named = set()
    for name in columns:
        positions = _positions_of(name, candidate.headings)
        if not positions:
            known = listing((shown(heading.text) for heading in candidate.headings.values()), 12)
            raise InputError(
                f"{label} has no column {shown(name)}. Name one of {known}.",
                kind="missing",
                file=candidate.sheet.file,
                field=name,
            )
        if len(positions) > 1:
            matches = listing(repr(candidate.headings[position].text) for position in positions)
            raise InputError(
                f"{label}: {shown(name)} could be any of {matches}. Give a whole heading that only one has.",
                kind="ambiguous",
                file=candidate.sheet.file,
                field=name,
            )
        if positions[0] in named:
            raise InputError(
                f"{label}: column {shown(name)} is named twice. Give it one meaning.",
                kind="duplicate",
                file=candidate.sheet.file,
                field=name,
            )
        named.add(positions[0])


def _require_distinct(sheet: Sheet, headings: Sequence[Heading]) -> None:
    seen = set()
    for heading in headings:
        is_power_by_words = heading.role == "power" and not heading.chosen and not heading.bracket
        key = heading.words if is_power_by_words else heading.text
        if key in seen:
            raise InputError(
                f"{sheet.label}: column {shown(heading.text)} appears twice. Remove one.",
                kind="duplicate",
                file=sheet.file,
                field=heading.text,
            )
        seen.add(key)
