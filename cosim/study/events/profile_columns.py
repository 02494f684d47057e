"""What the headings of a profile mean on a grid: each column's bus, and whether it is load or generation."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from cosim.core.errors import ErrorKind, InputError, listing
from cosim.core.types import BusId
from cosim.io.profiles.headings import UNITS_MW, Heading, how_to_name
from cosim.io.tables.bus_names import words_of
from cosim.io.tables.table import shown
from cosim.study.buses import named_buses
from cosim.study.grid import Grid

_GENERATION = {"wind", "solar", "pv", "generation", "gen"}
_LOAD = {"load", "demand"}
_FILLERS = {"bus", "node", "at", "p", "power", "change", "delta", "total", "system", "actual", *UNITS_MW}
_KNOWN_WORDS = _GENERATION | _LOAD | _FILLERS
_HINTS_OF_GENERATION = {
    *_GENERATION,
    *("generator", "generated", "output", "production", "photovoltaic", "turbine", "turbines"),
    *("windfarm", "windpark", "infeed", "renewable", "renewables", "hydro"),
}
# As in "bus4".
_WORD_BEFORE_NUMBER = re.compile(r"\b(bus|node|load|wind|p)(?=\d)")


@dataclass(frozen=True)
class PowerColumn:
    """A profile's column of power. Its `bus` is None if it is for the whole grid."""

    heading: Heading
    bus: BusId | None
    is_generation: bool

    @property
    def is_load_by_default(self) -> bool:
        """Whether it is taken as load only because its heading says neither load nor generation."""
        return not self.is_generation and not _LOAD.intersection(self.heading.words)


def suggests_generation(text: str) -> bool:
    """Return whether a heading or a title has a word that usually goes with generation."""
    return bool(_HINTS_OF_GENERATION.intersection(words_of(text)))


class ColumnInterpreter:
    """Reads the headings of one profile's file against the buses of a grid."""

    def __init__(self, grid: Grid, file: str) -> None:
        self._file = file
        self._buses = named_buses(grid)
        self._bus_by_number = {tuple(words_of(bus)): bus for bus in grid.buses}
        self.example_bus = self._buses.visible[0]

    def columns(self, label: str, headings: Sequence[Heading]) -> list[PowerColumn]:
        """Return what each heading means. One that cannot be used is refused with a remedy."""
        meanings = [self._column(label, heading) for heading in headings]
        columns = [column for column in meanings if column]
        for heading, meaning in zip(headings, meanings, strict=True):
            if meaning is None:
                raise self._unusable(label, heading, columns)

        loads = [column for column in columns if not column.is_generation]
        totals = [column.heading.text for column in loads if column.bus is None]
        if totals and len(loads) > 1:
            raise InputError(
                f"{label}: column {shown(totals[0])} names no bus, so it is the whole load, and the other "
                "columns of load would count twice. Head the one or the others 'note', or choose the "
                f"columns to read, as with {how_to_name(totals[0], 'load')}.",
                kind="conflict",
                file=self._file,
                field=totals[0],
            )
        return columns

    def _column(self, label: str, heading: Heading) -> PowerColumn | None:
        if _has_foreign_unit(heading):
            return None
        if heading.words in self._bus_by_number:
            return PowerColumn(heading, self._bus_by_number[heading.words], is_generation=False)
        return self._by_known_words(heading) or self._by_bus_name(label, heading)

    def _by_known_words(self, heading: Heading) -> PowerColumn | None:
        """Return the meaning of a heading that has only known words, and at most a bus's number."""
        words = _WORD_BEFORE_NUMBER.sub(r"\1 ", " ".join(heading.words)).split()
        if not words:
            return None
        other_words = tuple(word for word in words if word not in _KNOWN_WORDS)
        if other_words and other_words not in self._bus_by_number:
            return None
        column = _column_at(heading, self._bus_by_number.get(other_words), words)
        # Generation belongs at a bus, unless the user asks to have it spread.
        if column and column.is_generation and not other_words and not heading.chosen:
            return None
        return column

    def _by_bus_name(self, label: str, heading: Heading) -> PowerColumn | None:
        where = f"{label}, column {shown(heading.text)}"
        for name, other_words in _possible_names(heading.words):
            bus = self._buses.with_name(name, where, file=self._file, field=heading.text)
            if bus is not None:
                return _column_at(heading, bus, other_words)
        return None

    def _unusable(self, label: str, heading: Heading, usable: Sequence[PowerColumn]) -> InputError:
        name = shown(heading.text)
        if heading.chosen:
            name += f", read as {shown(' '.join(heading.words))},"

        kind: ErrorKind
        if _has_foreign_unit(heading):
            kind = "invalid"
            problem = (
                f"{label}: column {name} has a unit that does not fit, since a profile holds power in MW, "
                "kW or GW. If it is such a power, give it a heading like 'load (MW)'."
            )
            meaning = "load (MW)"
        else:
            kind = "unknown"
            bus = self.example_bus
            problem = (
                f"{label}: column {name} names none of the grid's buses in service, which are "
                f"{listing(self._buses.visible)}. A heading is '{bus}' or the bus's name for load, "
                f"'wind {bus}' for generation, 'load' for the whole grid, or 'note' to be ignored."
            )
            meaning = f"generation {bus}" if _HINTS_OF_GENERATION.intersection(heading.words) else "load"

        if usable and not heading.chosen:
            example = usable[0].heading.text
            remedy = f"To read only some columns, name each: {how_to_name(example, example)}."
        else:
            remedy = f"To leave the file as it is, use {how_to_name(heading.text, meaning)}."
        return InputError(f"{problem} {remedy}", kind=kind, file=self._file, field=heading.text)


def _has_foreign_unit(heading: Heading) -> bool:
    return bool(heading.bracket) and not heading.unit


def _column_at(heading: Heading, bus: BusId | None, words: Sequence[str]) -> PowerColumn | None:
    """Return the column that these words describe, or None if they say both load and generation."""
    is_generation = bool(_GENERATION.intersection(words))
    if is_generation and _LOAD.intersection(words):
        return None
    return PowerColumn(heading, bus, is_generation)


def _possible_names(words: Sequence[str]) -> Iterator[tuple[str, list[str]]]:
    """Yield each run of words that has only known words round it, longest first, with those others."""
    for length in range(len(words), 0, -1):
        for start in range(len(words) - length + 1):
            end = start + length
            other_words = [*words[:start], *words[end:]]
            if _KNOWN_WORDS.issuperset(other_words):
                yield " ".join(words[start:end]), other_words
