"""From a profile's columns to the load at each bus, with notes on how they were understood."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from cosim.core.errors import ErrorKind, InputError, listing
from cosim.core.types import Array, BusId
from cosim.io.files import CaseFile
from cosim.io.profiles.headings import UNITS_MW, Heading, how_to_name
from cosim.io.profiles.reader import ProfileHints, ProfileTable, read_profile
from cosim.io.tables.bus_names import words_of
from cosim.io.tables.table import shown
from cosim.study.buses import named_buses
from cosim.study.events.series import MOST_VALUES, LoadSeries, load_shares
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
# A first row that differs from the case's load by more than this factor is pointed out.
_MISMATCH = 2.0
_HOW_TO_SCALE = "--profile-scale case, or scale_to_case = true in the event"


@dataclass(frozen=True)
class Scaling:
    """How a profile's values become added load."""

    factor: float = 1.0
    to_case: bool = False
    from_first_row: bool = True


@dataclass(frozen=True)
class _Column:
    heading: Heading
    bus: BusId | None
    """None for the whole grid."""
    is_generation: bool


def profile_series(file: CaseFile, grid: Grid, hints: ProfileHints, scaling: Scaling) -> LoadSeries:
    """Read a profile, and return the load that it adds at each bus."""
    interpreter = _Interpreter(grid, file.path)
    table = read_profile(file, hints, check_headings=interpreter.columns)
    columns = interpreter.columns(table.label, table.headings)
    factor, scale_notes = _scale(table, columns, grid, scaling)

    shares = [
        load_shares(grid, table.label) if column.bus is None else {grid.position[column.bus]: 1.0}
        for column in columns
    ]
    places = list(dict.fromkeys(place for by_place in shares for place in by_place))
    if len(places) * len(table.time_s) > MOST_VALUES:
        raise InputError(
            f"{table.label}: {len(table.time_s):,} rows at {len(places):,} buses are over {MOST_VALUES:,} "
            "samples. Cut the table, or give the load of fewer buses.",
            kind="too_large",
            file=file.path,
        )
    index_of = {place: index for index, place in enumerate(places)}
    power_mw = np.zeros((len(table.time_s), len(places)))
    for column, by_place in zip(columns, shares, strict=True):
        values_mw = table.power_mw[column.heading.text]
        if scaling.from_first_row:
            values_mw = values_mw - values_mw[0]
        values_mw = (-factor if column.is_generation else factor) * values_mw
        for place, share in by_place.items():
            power_mw[:, index_of[place]] += share * values_mw

    cautions = _generation_cautions(table, columns, interpreter.example_bus)
    notes = (
        _summary(table, power_mw),
        *cautions,
        # The size of what may be generation says nothing of the grid that it is from.
        *(scale_notes if scaling.to_case or not cautions else ()),
        *table.notes,
        *_column_notes(table, columns, scaling),
    )
    doubt = None
    if cautions:
        doubt = "is taken as load, and may be generation"
    elif scale_notes and not scaling.to_case:
        doubt = "does not fit the size of this grid"
    buses = tuple(grid.buses[place] for place in places)
    return LoadSeries(buses, table.time_s, power_mw, file, notes, doubt)


class _Interpreter:
    """Finds the bus of each heading, and whether it is load or generation."""

    def __init__(self, grid: Grid, file: str) -> None:
        self._file = file
        self._buses = named_buses(grid)
        self._by_number = {tuple(words_of(bus)): bus for bus in grid.buses}
        self.example_bus = self._buses.visible[0]

    def columns(self, label: str, headings: Sequence[Heading]) -> list[_Column]:
        """Return what each heading means. One that cannot be used is refused with a remedy."""
        meanings = [self._column(label, heading) for heading in headings]
        columns = [column for column in meanings if column]
        for heading, meaning in zip(headings, meanings, strict=True):
            if meaning is None:
                raise self._unusable(label, heading, columns)
        loads = [column for column in columns if not column.is_generation]
        whole = [column.heading.text for column in loads if column.bus is None]
        if whole and len(loads) > 1:
            raise InputError(
                f"{label}: column {shown(whole[0])} names no bus, so it is the whole load, and the other "
                "columns of load would count twice. Head the one or the others 'note', or choose the "
                f"columns to read, as with {how_to_name(whole[0], 'load')}.",
                kind="conflict",
                file=self._file,
                field=whole[0],
            )
        return columns

    def _column(self, label: str, heading: Heading) -> _Column | None:
        if heading.bracket and not heading.unit:
            return None
        if heading.words in self._by_number:
            return _Column(heading, self._by_number[heading.words], is_generation=False)
        words = re.sub(r"\b(bus|node|load|wind|p)(?=\d)", r"\1 ", " ".join(heading.words)).split()
        rest = tuple(word for word in words if word not in _KNOWN_WORDS)
        if words and (not rest or rest in self._by_number):
            column = _column_at(heading, self._by_number.get(rest), words)
            # Generation belongs at a bus, unless the user asks to have it spread.
            if column and (rest or heading.chosen or not column.is_generation):
                return column
        for name, others in _possible_names(heading.words):
            bus = self._buses.with_name(
                name, f"{label}, column {shown(heading.text)}", file=self._file, field=heading.text
            )
            if bus is not None:
                return _column_at(heading, bus, others)
        return None

    def _unusable(self, label: str, heading: Heading, usable: Sequence[_Column]) -> InputError:
        name = shown(heading.text)
        if heading.chosen:
            name += f", read as {shown(' '.join(heading.words))},"
        if heading.bracket and not heading.unit:
            problem = (
                f"{label}: column {name} has a unit that does not fit, since a profile holds power in MW, "
                "kW or GW. If it is such a power, give it a heading like 'load (MW)'."
            )
            meaning = "load (MW)"
        else:
            bus = self.example_bus
            problem = (
                f"{label}: column {name} names none of the grid's buses in service, which are "
                f"{listing(self._buses.visible)}. A heading is '{bus}' or the bus's name for load, "
                f"'wind {bus}' for generation, 'load' for the whole grid, or 'note' to be ignored."
            )
            meaning = f"generation {bus}" if _HINTS_OF_GENERATION.intersection(heading.words) else "load"
        kind: ErrorKind = "invalid" if heading.bracket and not heading.unit else "unknown"
        if usable and not heading.chosen:
            example = usable[0].heading.text
            return InputError(
                f"{problem} To read only some columns, name each: {how_to_name(example, example)}.",
                kind=kind,
                file=self._file,
                field=heading.text,
            )
        return InputError(
            f"{problem} To leave the file as it is, use {how_to_name(heading.text, meaning)}.",
            kind=kind,
            file=self._file,
            field=heading.text,
        )


def _column_at(heading: Heading, bus: BusId | None, words: Sequence[str]) -> _Column | None:
    """Return None if the words say both load and generation."""
    is_generation = bool(_GENERATION.intersection(words))
    return None if is_generation and _LOAD.intersection(words) else _Column(heading, bus, is_generation)


def _possible_names(words: Sequence[str]) -> Iterator[tuple[str, list[str]]]:
    """Yield each run of words that has only known words round it, longest first, with those others."""
    for length in range(len(words), 0, -1):
        for start in range(len(words) - length + 1):
            others = [*words[:start], *words[start + length :]]
            if _KNOWN_WORDS.issuperset(others):
                yield " ".join(words[start : start + length]), others


def _scale(
    table: ProfileTable, columns: Sequence[_Column], grid: Grid, scaling: Scaling
) -> tuple[float, list[str]]:
    """Return the factor on all values, and notes on how their size compares with the case's load."""
    loads = [column for column in columns if not column.is_generation]
    first_mw = sum(float(table.power_mw[column.heading.text][0]) for column in loads)
    whole_mw = float(grid.load_mw.sum())
    buses = {column.bus for column in loads}
    if None in buses:
        case_mw = whole_mw
        case_load = f"the case has {case_mw:,.6g} MW"
    else:
        case_mw = sum(float(grid.load_mw[grid.position[bus]]) for bus in buses if bus is not None)
        case_load = f"the case has {case_mw:,.6g} MW at those buses"
    sizes = f"has {first_mw:,.6g} MW of load, where {case_load}"
    can_scale = first_mw > 0 and case_mw > 0 and scaling.from_first_row

    if scaling.to_case:
        if not can_scale:
            reason = f"its first row {sizes}" if scaling.from_first_row else "its baseline is 'zero'"
            raise InputError(
                f"{table.label} cannot be scaled to the case, since {reason}. Give a factor instead, as "
                "--profile-scale or as the event's scale.",
                kind="conflict",
                file=table.file,
                field="scale_to_case",
            )
        ratio = case_mw / first_mw
        return scaling.factor * ratio, [f"Its first row {sizes}, so all values are scaled by {ratio:.4g}."]

    # A user who gives a factor has thought of the size, so only a result that is too large is remarked on.
    ratio = abs(scaling.factor) * first_mw / case_mw if can_scale else 1.0
    if ratio > _MISMATCH or (ratio < 1 / _MISMATCH and scaling.factor == 1):
        caution = (
            f"Caution: its first row {sizes}. If it is from another grid, scale it with {_HOW_TO_SCALE}."
        )
        return scaling.factor, [caution]
    for column in columns:
        values_mw = table.power_mw[column.heading.text]
        change_mw = values_mw - values_mw[0] if scaling.from_first_row else values_mw
        largest_mw = abs(scaling.factor) * np.abs(change_mw).max()
        if largest_mw > whole_mw > 0:
            caution = (
                f"Caution: column {shown(column.heading.text)} moves the load by {largest_mw:,.6g} MW, and "
                f"the whole case has {whole_mw:,.6g} MW. Check its unit, or give a factor as --profile-scale "
                "or as the event's scale."
            )
            return scaling.factor, [caution]
    return scaling.factor, []


def _generation_cautions(table: ProfileTable, columns: Sequence[_Column], example_bus: BusId) -> list[str]:
    """Point out a column that is taken as load, though its heading or a title suggests generation."""
    # Where some columns are marked as generation, a title that speaks of it means those.
    titles = [] if any(column.is_generation for column in columns) else table.titles
    for column in columns:
        heading = column.heading
        if column.is_generation or _LOAD.intersection(heading.words):
            continue
        for source, text in (("its heading", heading.text), *(("the title", title) for title in titles)):
            if _HINTS_OF_GENERATION.intersection(words_of(text)):
                bus = example_bus if column.bus is None else column.bus
                return [
                    f"Caution: column {shown(heading.text)} is taken as load, but {source} {shown(text)} "
                    f"suggests generation. If it is, say so and give its bus, as with "
                    f"{how_to_name(heading.text, f'generation {bus}')}."
                ]
    return []


def _summary(table: ProfileTable, power_mw: Array) -> str:
    total_mw = power_mw.sum(axis=1)
    return (
        f"{len(table.time_s):,} rows over {table.time_s[-1]:g} s, joined by straight lines, change the load "
        f"by {total_mw.min():z.4g} to {total_mw.max():z.4g} MW."
    )


def _column_notes(table: ProfileTable, columns: Sequence[_Column], scaling: Scaling) -> Iterator[str]:
    for column in columns:
        name = shown(column.heading.text)
        if column.is_generation:
            yield f"Column {name} is generation, so more of it is less load."
        if column.bus is None:
            yield f"Column {name} is spread over the loads by their size."
    if scaling.from_first_row and any(values_mw[0] for values_mw in table.power_mw.values()):
        yield (
            "Its first row is taken as the case's own load, and only the changes from it are added. "
            "baseline = 'zero' in the event adds the values themselves."
        )
