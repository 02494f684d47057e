"""A user's points, from a table or a sampled function, joined into rising straight segments."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cosim.control.segments import Segments
from cosim.core.errors import InputError
from cosim.core.types import Array, BusId
from cosim.io.tables.headers import read_table
from cosim.io.tables.table import BUS, Column, TableSource


class Axis(NamedTuple):
    """What one of a policy's two curves is a function of.

    Attributes:
        column: Its column in a table of breakpoints.
        unit: Its unit, for messages.
        word: Its name, for messages.
        curve: The curve's name, for messages.
        argument: The argument of `Policy.from_function` that gives the curve.
        typical: A typical size. A table of breakpoints spans at least twice this on each side.
        may_be_flat: Whether the curve may have a slope of zero.
    """

    column: str
    unit: str
    word: str
    curve: str
    argument: str
    typical: float
    may_be_flat: bool


STATE = Axis("state_rad", "rad", "state", "curve", "function", typical=1.0, may_be_flat=False)
ERROR = Axis(
    "error_hz", "Hz", "frequency error", "proportional curve", "proportional", typical=0.25, may_be_flat=True
)

RELATIVE_ERROR = 1e-3
"""How far a segment may be from the user's curve, as a share of the command there."""
_SAME_POINT = 1e-9
"""Points closer than this share of a curve's extent are one."""
_ROUNDING = 1e-12

_COLUMNS = {
    "bus": BUS,
    "state_rad": Column(("state",), unit="rad", unit_pattern="rad", numeric=True),
    "error_hz": Column(("error", "frequency_error"), unit="Hz", unit_pattern="hz", numeric=True),
    "command_pu": Column(("command",), unit="p.u.", unit_pattern=r"p\.?u\.?", numeric=True),
}


class Points(NamedTuple):
    """Points on one unit's curve: ascending arguments, and the commands there."""

    arguments: Array
    commands_pu: Array


class Breakpoints(NamedTuple):
    """The points on both paths of a policy, with an entry for each bus.

    Attributes:
        source: The table or the call that gave them, for messages.
        buses: The units' buses.
        integral: The points of the curves from the integral state.
        proportional: The points of the curves from the frequency error, or None without such a path.
        file: The table that gave them, if one did.
    """

    source: str
    buses: tuple[BusId, ...]
    integral: list[Points]
    proportional: list[Points] | None
    file: str | Path | None = None


def read_breakpoints(source: TableSource) -> Breakpoints:
    """Return the points in a table, whose rows may come in any order."""
    table = read_table(
        source, kind="breakpoint", columns=_COLUMNS, required=["bus", "state_rad", "command_pu"]
    )
    errors_hz = table.numbers("error_hz", empty=np.inf)
    is_proportional = np.isfinite(errors_hz)
    has_path = bool(is_proportional.any())
    states_rad = table.numbers("state_rad", empty=np.inf if has_path else None)
    both_or_neither = np.flatnonzero(is_proportional == np.isfinite(states_rad))
    if both_or_neither.size:
        problem = "a row belongs to one curve. Fill in this or 'state_rad', and not both"
        raise table.error(both_or_neither[0], "error_hz", problem)

    pairs = np.c_[np.fmin(states_rad, errors_hz), table.numbers("command_pu")]
    rows_of_bus = dict[BusId, list[int]]()
    for row, bus in enumerate(table.buses("bus")):
        rows_of_bus.setdefault(bus, []).append(row)
    if not rows_of_bus:
        raise InputError(
            f"{table.label} has no points. Add rows below the header.", kind="missing", file=table.file
        )

    def points_of(bus: BusId, axis: Axis) -> Points:
        rows = [row for row in rows_of_bus[bus] if is_proportional[row] == (axis is ERROR)]
        if axis is ERROR and not rows:  # This unit has no proportional path.
            return Points(np.array([0.0, 1.0]), np.zeros(2))
        distinct = _distinct(pairs[rows])
        if len(distinct) < 2:
            count = "one point" if rows else "no point"
            if has_path:
                count += f" with '{axis.column}'"
            raise InputError(
                f"{table.label}: bus {bus} has {count}. Give at least two for each bus.",
                kind="missing",
                file=table.file,
                field=axis.column,
            )
        return Points(arguments=distinct[:, 0], commands_pu=distinct[:, 1])

    buses = tuple(rows_of_bus)
    proportional = [points_of(bus, ERROR) for bus in buses] if has_path else None
    integral = [points_of(bus, STATE) for bus in buses]
    return Breakpoints(table.label, buses, integral, proportional, file=table.file)


def _distinct(pairs: Array) -> Array:
    """Return the rows in order. Knots that all but coincide would leave a slope of rounding errors."""
    pairs = np.unique(pairs, axis=0)
    if not len(pairs):
        return pairs
    apart = np.abs(np.diff(pairs, axis=0)) > _SAME_POINT * np.abs(pairs).max(axis=0)
    return pairs[np.r_[True, apart.any(axis=1)]]


def segments_through(given: Breakpoints, curves: Sequence[Points], axis: Axis) -> Segments:
    """Return the segments through one path's points. A curve with fewer points repeats its last knot."""
    size = max(len(points.arguments) for points in curves)
    knots = []
    slopes = []
    for bus, points in zip(given.buses, curves, strict=True):
        problem = _where_it_does_not_rise(points, axis) or _where_it_misses_zero(points, axis)
        if problem:
            raise InputError(
                f"{given.source}: the {axis.curve} of bus {bus} {problem}",
                kind="invalid",
                file=given.file,
                field="command_pu" if given.file else axis.argument,
            )
        between = _slopes_between(points)
        knots.append(np.pad(points.arguments, (0, size - len(points.arguments)), mode="edge"))
        slopes.append(np.pad(between, (1, size - len(between)), mode="edge"))
    return Segments(np.array(knots), np.array(slopes))


def _slopes_between(points: Points) -> Array:
    return np.maximum(np.diff(points.commands_pu), 0) / np.diff(points.arguments)


def _rounding_pu(points: Points, axis: Axis) -> float:
    """Return how far a curve may fall. On a flat part, a table's rounding can lower the last digit."""
    if not axis.may_be_flat:
        return 0.0
    return _ROUNDING * np.abs(points.commands_pu).max() + 1e-300


def _where_it_does_not_rise(points: Points, axis: Axis) -> str | None:
    """Return the problem and its remedy for a message, or None if the curve rises as it must."""
    arguments = points.arguments
    fails = (np.diff(arguments) <= 0) | (np.diff(points.commands_pu) <= -_rounding_pu(points, axis))
    if not fails.any():
        return None
    if axis.may_be_flat:
        remedy = "It may be flat but not fall: the error is nominal less measured frequency."
    else:
        remedy = "It must rise everywhere, so give flat parts a small slope."
    first = fails.argmax()
    return f"does not rise from {arguments[first]:.6g} to {arguments[first + 1]:.6g} {axis.unit}. {remedy}"


def _where_it_misses_zero(points: Points, axis: Axis) -> str | None:
    """Return the problem and its remedy for a message, or None if the curve passes through zero."""
    arguments, commands_pu = points
    slopes = _slopes_between(points)
    segment = int(np.clip(np.searchsorted(arguments, 0.0) - 1, 0, len(slopes) - 1))
    at_zero_pu = commands_pu[segment] - slopes[segment] * arguments[segment]
    # A rounded table may miss zero by a little of the commands next to it.
    nearby_pu = np.abs(commands_pu[segment : segment + 2]).max()
    if abs(at_zero_pu) > max(RELATIVE_ERROR * nearby_pu, _rounding_pu(points, axis)):
        return (
            f"gives {at_zero_pu:.3g} p.u. at a {axis.word} of zero. "
            "Subtract that from it: a command is a change from the schedule."
        )
    return None
