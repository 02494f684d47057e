"""From a profile's columns to the load at each bus, with notes on how they were understood."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cosim.core.errors import InputError
from cosim.core.types import Array, BusId
from cosim.io.files import CaseFile
from cosim.io.profiles.headings import how_to_name
from cosim.io.profiles.reader import ProfileHints, ProfileTable, read_profile
from cosim.io.tables.table import shown
from cosim.study.events.profile_columns import ColumnInterpreter, PowerColumn, suggests_generation
from cosim.study.events.series import MAX_VALUES, LoadSeries, load_shares
from cosim.study.grid import Grid

# A first row that differs from the case's load by more than this factor is pointed out.
_MISMATCH = 2.0
_HOW_TO_SCALE = "--profile-scale case, or scale_to_case = true in the event"


@dataclass(frozen=True)
class Scaling:
    """How a profile's values become added load.

    Attributes:
        factor: The user's factor on all values.
        to_case: Whether they are also scaled so that the first row's load is the case's.
        from_first_row: Whether the changes from the first row are added, and not the values themselves.
    """

    factor: float = 1.0
    to_case: bool = False
    from_first_row: bool = True

    def changes_mw(self, values_mw: Array) -> Array:
        """Return a column's changes from its baseline, before any factor."""
        return values_mw - values_mw[0] if self.from_first_row else values_mw


class _Sizes(NamedTuple):
    """The load of a profile's first row, the case's load at the same buses, and both in words."""

    first_row_mw: float
    case_mw: float
    words: str

    @property
    def are_comparable(self) -> bool:
        return self.first_row_mw > 0 and self.case_mw > 0


def profile_series(file: CaseFile, grid: Grid, hints: ProfileHints, scaling: Scaling) -> LoadSeries:
    """Read a profile, and return the load that it adds at each bus."""
    interpreter = ColumnInterpreter(grid, file.path)
    table = read_profile(file, hints, check_headings=interpreter.columns)
    columns = interpreter.columns(table.label, table.headings)

    factor = scaling.factor
    sizes = _compare_sizes(table, columns, grid)
    generation_caution = _generation_caution(table, columns, interpreter.example_bus)
    size_note = None
    doubt = "is taken as load, and may be generation" if generation_caution else None
    if scaling.to_case:
        ratio = _ratio_to_case(table, sizes, scaling)
        factor *= ratio
        size_note = f"Its first row {sizes.words}, so all values are scaled by {ratio:.4g}."
    elif not generation_caution:
        # The size of what may be generation says nothing of the grid that it is from.
        size_note = _first_row_caution(sizes, scaling) or _large_change_caution(table, grid, scaling)
        doubt = "does not fit the size of this grid" if size_note else None

    buses, power_mw = _load_by_bus(table, columns, grid, scaling, factor)
    notes = [
        _summary(table, power_mw),
        generation_caution,
        size_note,
        *table.notes,
        *_column_notes(table, columns, scaling),
    ]
    return LoadSeries(buses, table.time_s, power_mw, file, tuple(note for note in notes if note), doubt)


def _load_by_bus(
    table: ProfileTable, columns: Sequence[PowerColumn], grid: Grid, scaling: Scaling, factor: float
) -> tuple[tuple[BusId, ...], Array]:
    """Return the buses that the columns reach, and the load added there with shape (rows, buses)."""
    shares_by_column = []
    slot_of_position: dict[int, int] = {}
    for column in columns:
        shares = load_shares(grid, table.label) if column.bus is None else {grid.position[column.bus]: 1.0}
        shares_by_column.append(shares)
        for position in shares:
            slot_of_position.setdefault(position, len(slot_of_position))

    row_count = len(table.time_s)
    bus_count = len(slot_of_position)
    if row_count * bus_count > MAX_VALUES:
        raise InputError(
            f"{table.label}: {row_count:,} rows at {bus_count:,} buses are over {MAX_VALUES:,} "
            "samples. Cut the table, or give the load of fewer buses.",
            kind="too_large",
            file=table.file,
        )

    power_mw = np.zeros((row_count, bus_count))
    for column, shares in zip(columns, shares_by_column, strict=True):
        signed_factor = -factor if column.is_generation else factor
        added_mw = signed_factor * scaling.changes_mw(table.power_mw[column.heading.text])
        for position, share in shares.items():
            power_mw[:, slot_of_position[position]] += share * added_mw
    return tuple(grid.buses[position] for position in slot_of_position), power_mw


def _compare_sizes(table: ProfileTable, columns: Sequence[PowerColumn], grid: Grid) -> _Sizes:
    loads = [column for column in columns if not column.is_generation]
    first_row_mw = sum(float(table.power_mw[column.heading.text][0]) for column in loads)
    buses = {column.bus for column in loads}
    if None in buses:
        case_mw = float(grid.load_mw.sum())
        case_load = f"{case_mw:,.6g} MW"
    else:
        case_mw = sum(float(grid.load_mw[grid.position[bus]]) for bus in buses if bus is not None)
        case_load = f"{case_mw:,.6g} MW at those buses"
    return _Sizes(
        first_row_mw, case_mw, f"has {first_row_mw:,.6g} MW of load, where the case has {case_load}"
    )


def _ratio_to_case(table: ProfileTable, sizes: _Sizes, scaling: Scaling) -> float:
    """Return the factor that makes the first row's load the case's."""
    if scaling.from_first_row and sizes.are_comparable:
        return sizes.case_mw / sizes.first_row_mw
    reason = f"its first row {sizes.words}" if scaling.from_first_row else "its baseline is 'zero'"
    raise InputError(
        f"{table.label} cannot be scaled to the case, since {reason}. Give a factor instead, as "
        "--profile-scale or as the event's scale.",
        kind="conflict",
        file=table.file,
        field="scale_to_case",
    )


def _first_row_caution(sizes: _Sizes, scaling: Scaling) -> str | None:
    """Return a caution if the first row's load is far from the case's."""
    if not scaling.from_first_row or not sizes.are_comparable:
        return None
    ratio = abs(scaling.factor) * sizes.first_row_mw / sizes.case_mw
    # A user who gives a factor has thought of the size, so only a result that is too large is remarked on.
    is_too_small = ratio < 1 / _MISMATCH and scaling.factor == 1
    if ratio > _MISMATCH or is_too_small:
        remedy = f"If it is from another grid, scale it with {_HOW_TO_SCALE}."
        return f"Caution: its first row {sizes.words}. {remedy}"
    return None


def _large_change_caution(table: ProfileTable, grid: Grid, scaling: Scaling) -> str | None:
    """Return a caution if one column moves the load by more than the whole case has."""
    case_mw = float(grid.load_mw.sum())
    for heading, values_mw in table.power_mw.items():
        largest_mw = abs(scaling.factor) * np.abs(scaling.changes_mw(values_mw)).max()
        if largest_mw > case_mw > 0:
            return (
                f"Caution: column {shown(heading)} moves the load by {largest_mw:,.6g} MW, and the whole "
                f"case has {case_mw:,.6g} MW. Check its unit, or give a factor as --profile-scale or as the "
                "event's scale."
            )
    return None


def _generation_caution(
    table: ProfileTable, columns: Sequence[PowerColumn], example_bus: BusId
) -> str | None:
    """Return a caution if a column is taken as load, though its heading or a title suggests generation."""
    # Where some columns are marked as generation, a title that speaks of it means those.
    has_generation = any(column.is_generation for column in columns)
    titles = [] if has_generation else table.titles
    for column in columns:
        if not column.is_load_by_default:
            continue
        heading = column.heading.text
        clues = [("its heading", heading)] + [("the title", title) for title in titles]
        for clue, text in clues:
            if suggests_generation(text):
                bus = example_bus if column.bus is None else column.bus
                remedy = how_to_name(heading, f"generation {bus}")
                return (
                    f"Caution: column {shown(heading)} is taken as load, but {clue} {shown(text)} "
                    f"suggests generation. If it is, say so and give its bus, as with {remedy}."
                )
    return None


def _summary(table: ProfileTable, power_mw: Array) -> str:
    total_mw = power_mw.sum(axis=1)
    return (
        f"{len(table.time_s):,} rows over {table.time_s[-1]:g} s, joined by straight lines, change the load "
        f"by {total_mw.min():z.4g} to {total_mw.max():z.4g} MW."
    )


def _column_notes(table: ProfileTable, columns: Sequence[PowerColumn], scaling: Scaling) -> Iterator[str]:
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
