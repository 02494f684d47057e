"""Finding a profile's header below any titles, and choosing the columns that are read."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

from cosim.core.errors import InputError, listing
from cosim.io.profiles.clocks import is_stamp
from cosim.io.profiles.headings import ZONE, Heading, Role, how_to_name, read_heading
from cosim.io.tables.bus_names import words_of
from cosim.io.tables.headers import HEADER_WITHIN_ROWS, Body, cuts_words, is_dash, is_unnamed, only_worksheet
from cosim.io.tables.numerals import readings
from cosim.io.tables.sheets import Row, Sheet
from cosim.io.tables.table import is_text, shown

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
    """Where a profile stands in its file."""

    body: Body
    headings: dict[int, Heading]
    """Those of the columns that are read, by position."""
    titles: list[str]
    """The lines above the header, and the name of a worksheet."""
    ignored: list[str]
    """The headings that the user's choice of columns leaves out."""


@dataclass(frozen=True)
class _Candidate:
    """A row that may be the header."""

    sheet: Sheet
    top: list[Row]
    """The first rows of the sheet."""
    at: int
    headings: dict[int, Heading]
    rows_below: list[Row]
    """The rest of `top`, without a row of units."""

    @property
    def has_time(self) -> bool:
        return any(heading.is_time for heading in self.headings.values())

    @property
    def heads_data(self) -> bool:
        """Whether the next row has a time under a heading of time, or, with no such heading, a number."""
        cells = self.rows_below[0][1] if self.rows_below else []
        places = [place for place, heading in self.headings.items() if heading.is_time or not self.has_time]
        return any(_is_data(cells[place]) for place in places if place < len(cells))

    @property
    def heads_numbers(self) -> bool:
        """Whether the next row has a number under a heading that is not one of time."""
        cells = self.rows_below[0][1] if self.rows_below else []
        places = [place for place, heading in self.headings.items() if not heading.is_time]
        return any(readings(str(cells[place])[:200]) for place in places if place < len(cells))

    def rank(self) -> "_Rank":
        has_both = self.has_time and len(self.headings) > 1
        is_table = has_both and self.heads_data
        return _Rank(
            named_columns=sum(heading.chosen for heading in self.headings.values()),
            is_table=is_table,
            whole_words=not cuts_words(self.sheet, self.top[self.at]),
            has_values=is_table and self.heads_numbers,
            is_plausible=has_both or self.heads_data,
            has_time=has_both,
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
    """Find the header of a profile. `columns` maps the headings that the user names to their meanings."""
    by_sheet = [_best_row(sheet, columns) for sheet in sheets]
    candidates = [candidate for candidate in by_sheet if candidate]
    if not candidates:
        raise InputError(
            f"{label} has no header row. Start the table with 'time' and a heading for each bus.",
            kind="missing",
            file=label,
        )
    best = max(candidates, key=_Candidate.rank)
    rivals = [
        item
        for item in candidates
        if item.sheet.title
        and item.rank().is_table
        and item.rank().named_columns == best.rank().named_columns
    ]
    if len(rivals) > 1:
        best = rivals[only_worksheet(label, [rival.sheet for rival in rivals], "profile")]

    _require_named_columns(best, columns)
    if needs_time and not best.has_time:
        texts = [heading.text for heading in best.headings.values()]
        raise InputError(
            f"{best.sheet.label} has no header row with a time that cosim knows, among "
            f"{listing(map(shown, texts))}. Head that column 'time', or name it with "
            f"{how_to_name(texts[0][:40], 'time')}. For evenly spaced rows with no times, give the seconds "
            "between them as --profile-period or as the event's period_s.",
            kind="missing",
            file=best.sheet.file,
            field="time",
        )
    replaced = {role for item in best.headings.values() if item.chosen for role in _REPLACES[item.role]}
    kept = {}
    ignored = []
    for place, heading in best.headings.items():
        if heading.role in replaced and not heading.chosen:
            ignored.append(heading.text)
        elif heading.role != "remark":
            kept[place] = heading
    _require_distinct(best.sheet, list(kept.values()))

    titles = [" ".join(filter(is_text, cells)) for _, cells in best.top[: best.at]]
    if best.sheet.title:
        titles.append(best.sheet.title)
    body = Body(best.sheet, best.top[best.at], sorted(best.headings), best.rows_below)
    return Layout(body, kept, titles, ignored)


def _best_row(sheet: Sheet, columns: Mapping[str, str]) -> _Candidate | None:
    top = list(islice(sheet.rows, HEADER_WITHIN_ROWS + 2))
    candidates = []
    for at in range(min(len(top), HEADER_WITHIN_ROWS)):
        if any(cells == top[at][1] for _, cells in top[:at]):  # A repeated header.
            continue
        candidate = _candidate(sheet, top, at, columns)
        if candidate.headings:
            candidates.append(candidate)
        rank = candidate.rank()
        if rank.has_values and rank.named_columns >= len(columns):
            break
    return max(candidates, key=_Candidate.rank, default=None)


def _candidate(sheet: Sheet, top: list[Row], at: int, columns: Mapping[str, str]) -> _Candidate:
    cells = top[at][1]
    below = top[at + 1 :]
    texts = {place: _heading_text(cell) for place, cell in enumerate(cells) if not is_unnamed(cell)}
    # pandas writes no heading over an index of times.
    if texts and 0 not in texts and below and is_stamp(below[0][1][0]):
        texts = {0: "time", **texts}
    if below and _is_row_of_units(below[0][1], texts):
        for place, unit in enumerate(below[0][1]):
            if place in texts and not is_dash(unit):
                texts[place] += f" ({unit.strip('()[]')})"
        below = below[1:]

    headings = {place: read_heading(text) for place, text in texts.items()}
    for name, meaning in columns.items():
        for place in _places_of(name, headings):
            headings[place] = read_heading(texts[place]).read_as(meaning)
    return _Candidate(sheet, top, at, headings, below)


def _heading_text(cell: Any) -> str:
    """A spreadsheet may have made the heading 7 into 7.0."""
    return re.sub(r"(?<=\d)[.,]0{1,2}(?=$|\s*[(\[])", "", str(cell)[:200])


def _is_data(cell: Any) -> bool:
    return cell is not None and (bool(readings(str(cell)[:200])) or is_stamp(cell))


def _is_row_of_units(cells: Sequence[Any], texts: Mapping[int, str]) -> bool:
    """A row of units has no numbers and no times, and is not itself a header below a title."""
    units = [cell for cell in cells if not is_dash(cell)]
    if not all(is_text(unit) and not _is_data(unit) for unit in units):
        return False
    places = [place for place, cell in enumerate(cells) if not is_dash(cell)]
    if any(place not in texts for place in places):
        return False
    if any(
        read_heading(unit).role == "time" and not re.match(ZONE, unit.strip("([").lower()) for unit in units
    ):
        return False
    has_electrical_unit = any(_ELECTRICAL_UNIT.fullmatch(unit.strip("()[] ")) for unit in units)
    return has_electrical_unit or all(read_heading(texts[place]).is_time for place in places)


def _places_of(name: str, headings: Mapping[int, Heading]) -> list[int]:
    """Return the columns with this heading, which may be given without its brackets."""
    words = words_of(name)
    exact = [place for place, heading in headings.items() if words_of(heading.text) == words]
    return exact or [
        place for place, heading in headings.items() if words_of(re.split(r"[(\[]", heading.text)[0]) == words
    ]


def _require_named_columns(candidate: _Candidate, columns: Mapping[str, str]) -> None:
    label = candidate.sheet.label
    named = set()
    for name in columns:
        places = _places_of(name, candidate.headings)
        if not places:
            known = listing((shown(heading.text) for heading in candidate.headings.values()), 12)
            raise InputError(
                f"{label} has no column {shown(name)}. Name one of {known}.",
                kind="missing",
                file=candidate.sheet.file,
                field=name,
            )
        if len(places) > 1:
            rivals = listing(repr(candidate.headings[place].text) for place in places)
            raise InputError(
                f"{label}: {shown(name)} could be any of {rivals}. Give a whole heading that only one has.",
                kind="ambiguous",
                file=candidate.sheet.file,
                field=name,
            )
        if places[0] in named:
            raise InputError(
                f"{label}: column {shown(name)} is named twice. Give it one meaning.",
                kind="duplicate",
                file=candidate.sheet.file,
                field=name,
            )
        named.add(places[0])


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
