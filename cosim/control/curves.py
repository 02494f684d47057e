"""A user's function or table as rising straight segments."""

import copy
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from cosim.core.errors import InputError
from cosim.core.types import Array, BusId
from cosim.io.tables.headers import read_table
from cosim.io.tables.table import BUS, Column, TableSource

Points = list[tuple[Array, Array]]
"""For each unit, ascending arguments and their commands in p.u."""


class Axis(NamedTuple):
    """What a curve is a function of."""

    column: str
    unit: str
    word: str
    curve: str
    usual: float
    """A table spans twice this at least."""
    may_be_flat: bool
    argument: str


STATE = Axis("state_rad", "rad", "state", "curve", 1.0, may_be_flat=False, argument="function")
ERROR = Axis(
    "error_hz", "Hz", "frequency error", "proportional curve", 0.25, may_be_flat=True, argument="proportional"
)

_ERROR = 1e-3
_LEAST_ERROR = 1e-6
"""Allowed to a segment: of the command there, and of the curve's largest."""
_HALVINGS = 14
_MOST_POINTS = 2000
_COLUMNS = {
    "bus": BUS,
    "state_rad": Column(("state",), unit="rad", unit_pattern="rad", numeric=True),
    "error_hz": Column(("error", "frequency_error"), unit="Hz", unit_pattern="hz", numeric=True),
    "command_pu": Column(("command",), unit="p.u.", unit_pattern=r"p\.?u\.?", numeric=True),
}


def sample(function: Callable[[Any], Any], buses: Sequence[BusId], span: float, axis: Axis) -> Points:
    """Closely near zero, where the loop rests, and wherever the curves bend."""
    evaluate = _evaluator(function, len(buses), axis)
    count = len(buses)
    side = span * np.geomspace(1e-4, 1, 14)
    states = np.r_[-side[::-1], 0, side]
    for _ in range(_HALVINGS):
        commands = evaluate(np.outer(states, np.ones(count)))
        # Off centre too, since an S-shaped stretch passes through its middle.
        rough = np.zeros(len(states) - 1, dtype=bool)
        for share in (0.25, 0.5, 0.75):
            exact = evaluate(np.outer(states[:-1] + share * np.diff(states), np.ones(count)))
            error = np.abs(commands[:-1] + share * np.diff(commands, axis=0) - exact)
            rough |= (error > _ERROR * np.abs(exact) + _LEAST_ERROR * np.abs(commands).max(axis=0)).any(
                axis=1
            )
        if not rough.any() or len(states) > _MOST_POINTS:
            break
        near = states[:-1][rough][0]
        states = np.sort(np.r_[states, (states[:-1] + np.diff(states) / 2)[rough]])
    if rough.any():
        raise InputError(
            f"Policy.from_function: the function jumps or is noisy near {near:.3g} {axis.unit}. Give a "
            "continuous one.",
            kind="invalid",
            field=axis.argument,
        )
    rows = np.random.default_rng(0).integers(len(states), size=(8, count))
    if not np.allclose(
        evaluate(states[rows]), commands[rows, np.arange(count)], atol=1e-6 * np.abs(commands).max()
    ):
        raise InputError(
            f"Policy.from_function: a unit's command depends on more than its own {axis.word}. "
            "Run such a law as a sampled controller.",
            kind="unsupported",
            field=axis.argument,
        )
    return [(states, column) for column in commands.T]


def _evaluator(function: Callable[[Any], Any], count: int, axis: Axis) -> Callable[[Array], Array]:
    """For rows of states. The function may take those, one column of states, or one number."""
    torch = sys.modules.get("torch")
    call = function
    if torch and isinstance(function, torch.nn.Module):
        module = copy.deepcopy(function).cpu().double().eval().requires_grad_(False)

        def call(states: Array) -> Any:
            return module(torch.from_numpy(states))

    forms: list[Callable[[Array], Any]] = [
        call,
        lambda states: np.asarray(call(states.reshape(-1, 1))).reshape(states.shape),
        np.vectorize(call, otypes=[float]),
    ]

    def evaluate(states: Array) -> Array:
        problems = []
        for form in forms:
            try:
                commands = np.asarray(form(states.copy()), dtype=float)
            except Exception as error:  # The next form may suit it.
                problems.append(f"raised {type(error).__name__} ({error})")
                continue
            if commands.shape != states.shape:
                problems.append(f"returned the shape {commands.shape}")
            elif np.isfinite(commands).all():
                return commands
            else:
                raise InputError(
                    "Policy.from_function: the function is not finite at "
                    f"{states[~np.isfinite(commands)][0]:.3g} {axis.unit}. Correct it"
                    + (", or narrow span_rad." if axis is STATE else "."),
                    kind="invalid",
                    field=axis.argument,
                )
        raise InputError(
            f"Policy.from_function: for {axis.word}s of shape {states.shape}, the function "
            f"{problems[0]}. Give one "
            f"that maps a NumPy array with {count} columns to commands of the same shape, or a torch module.",
            kind="invalid",
            field=axis.argument,
        )

    return evaluate


def read_points(source: TableSource) -> tuple[str, tuple[BusId, ...], Points, Points | None]:
    """The table's name, its buses, their points, and those of any proportional path. Rows have any order."""
    table = read_table(
        source, kind="breakpoint", columns=_COLUMNS, required=["bus", "state_rad", "command_pu"]
    )
    errors_hz = table.numbers("error_hz", empty=np.inf)
    on_path = np.isfinite(errors_hz)
    states_rad = table.numbers("state_rad", empty=np.inf if on_path.any() else None)
    for row in np.flatnonzero(on_path == np.isfinite(states_rad))[:1]:
        raise table.error(
            row, "error_hz", "a row belongs to one curve. Fill in this or 'state_rad', and not both"
        )
    points = np.c_[np.fmin(states_rad, errors_hz), table.numbers("command_pu")]
    by_bus = dict[BusId, list[int]]()
    for row, bus in enumerate(table.buses("bus")):
        by_bus.setdefault(bus, []).append(row)
    if not by_bus:
        raise InputError(
            f"{table.label} has no points. Add rows below the header.", kind="missing", file=table.label
        )

    def curve(bus: BusId, axis: Axis) -> tuple[Array, Array]:
        own = np.unique(points[[row for row in by_bus[bus] if on_path[row] == (axis is ERROR)]], axis=0)
        if axis is ERROR and not len(own):  # This unit has no path.
            return np.array([0.0, 1.0]), np.zeros(2)
        # Knots that all but coincide would leave a slope of rounding errors between them.
        apart = (np.abs(np.diff(own, axis=0)) > 1e-9 * np.abs(own).max(axis=0, initial=0)).any(axis=1)
        if not apart.any():
            count = "one point" if len(own) else "no point"
            which = f" with '{axis.column}'" * bool(on_path.any())
            raise InputError(
                f"{table.label}: bus {bus} has {count}{which}. Give at least two for each bus.",
                kind="missing",
                file=table.label,
                field=axis.column,
            )
        return tuple(own[np.r_[True, apart]].T)

    path = [curve(bus, ERROR) for bus in by_bus] if on_path.any() else None
    return table.label, tuple(by_bus), [curve(bus, STATE) for bus in by_bus], path


def segments(source: str, buses: Sequence[BusId], points: Points, axis: Axis) -> tuple[Array, Array]:
    """Knots and slopes through the points. Shorter curves repeat their last knot."""
    size = max(len(states) for states, _ in points)
    knots = []
    slopes = []
    for bus, (states, commands) in zip(buses, points, strict=True):
        # On a flat part, the rounding of a table may leave the last digit falling.
        least = -1e-12 * np.abs(commands).max() - 1e-300 if axis.may_be_flat else 0.0
        if (flat := np.flatnonzero((np.diff(states) <= 0) | (np.diff(commands) <= least))).size:
            remedy = (
                "It may be flat but not fall: the error is nominal less measured frequency."
                if axis.may_be_flat
                else "It must rise everywhere, so give flat parts a small slope."
            )
            raise InputError(
                f"{source}: the {axis.curve} of bus {bus} does not rise from {states[flat[0]]:.6g} to "
                f"{states[flat[0] + 1]:.6g} {axis.unit}. {remedy}",
                kind="invalid",
            )
        own = np.maximum(np.diff(commands), 0) / np.diff(states)
        at = int(np.clip(np.searchsorted(states, 0.0) - 1, 0, len(own) - 1))
        # A rounded table may miss zero by a little of the commands next to it.
        allowed = max(_ERROR * np.abs(commands[at : at + 2]).max(), -least)
        if abs(at_zero := commands[at] - own[at] * states[at]) > allowed:
            raise InputError(
                f"{source}: the {axis.curve} of bus {bus} gives {at_zero:.3g} p.u. at a {axis.word} of zero. "
                "Subtract that from it: a command is a change from the schedule.",
                kind="invalid",
            )
        knots.append(np.pad(states, (0, size - len(states)), mode="edge"))
        slopes.append(np.pad(own, (1, size - len(own)), mode="edge"))
    return np.array(knots), np.array(slopes)
