"""Points on a user's function, close enough for straight segments to follow it."""

import copy
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from cosim.control.curves import RELATIVE_ERROR, STATE, Axis, Points
from cosim.core.errors import ErrorKind, InputError
from cosim.core.types import Array

_ABSOLUTE_ERROR = 1e-6
"""How far a segment may be from the function near zero, as a share of the curve's largest command."""
_FIRST_SHARES_OF_SPAN = np.geomspace(1e-4, 1, 14)
# Off centre too, since an S-shaped stretch passes through its middle.
_PROBED_SHARES = (0.25, 0.5, 0.75)
_MAX_HALVINGS = 14
_MAX_POINTS = 2000
_MIXED_TRIALS = 8


def sample(function: Callable[[Any], Any], unit_count: int, span: float, axis: Axis) -> list[Points]:
    """Return points on each unit's curve within ±span.

    They lie close together near zero, where the loop is in steady state, and wherever a curve bends.
    """
    curves = _UsersCurves(function, unit_count, axis)
    positive = span * _FIRST_SHARES_OF_SPAN
    arguments = np.r_[-positive[::-1], 0, positive]
    for _ in range(_MAX_HALVINGS):
        commands_pu = curves.at_common(arguments)
        too_coarse = _too_coarse(curves, arguments, commands_pu)
        if not too_coarse.any():
            _require_separate(curves, arguments, commands_pu)
            return [Points(arguments, column) for column in commands_pu.T]
        first_coarse = arguments[:-1][too_coarse][0]
        if len(arguments) > _MAX_POINTS:
            break
        midpoints = arguments[:-1] + np.diff(arguments) / 2
        arguments = np.sort(np.r_[arguments, midpoints[too_coarse]])
    raise curves.refusal(
        f"the function jumps or is noisy near {first_coarse:.3g} {axis.unit}. Give a continuous one."
    )


class _UsersCurves:
    """Calls a function that takes a column for each unit, or one column, or one number."""

    def __init__(self, function: Callable[[Any], Any], unit_count: int, axis: Axis) -> None:
        self.unit_count = unit_count
        self.axis = axis
        call = _for_arrays(function)

        def as_one_column(arguments: Array) -> Array:
            return np.asarray(call(arguments.reshape(-1, 1))).reshape(arguments.shape)

        one_by_one = np.vectorize(call, otypes=[float])
        self._ways_to_call: list[Callable[[Array], Any]] = [call, as_one_column, one_by_one]

    def at_common(self, arguments: Array) -> Array:
        """Return a row of commands for each argument, given to all units alike."""
        return self.at(np.outer(arguments, np.ones(self.unit_count)))

    def at(self, arguments: Array) -> Array:
        """Return the commands for arguments that have a column for each unit."""
        problems = []
        for call in self._ways_to_call:
            try:
                commands_pu = np.asarray(call(arguments.copy()), dtype=float)
            except Exception as error:  # The next way may suit it.
                problems.append(f"raised {type(error).__name__} ({error})")
                continue
            if commands_pu.shape == arguments.shape:
                self._require_finite(arguments, commands_pu)
                return commands_pu
            problems.append(f"returned the shape {commands_pu.shape}")
        raise self.refusal(
            f"for {self.axis.word}s of shape {arguments.shape}, the function {problems[0]}. Give one that "
            f"maps a NumPy array with {self.unit_count} columns to commands of the same shape, "
            "or a torch module."
        )

    def _require_finite(self, arguments: Array, commands_pu: Array) -> None:
        not_finite = arguments[~np.isfinite(commands_pu)]
        if not_finite.size:
            remedy = "Correct it, or narrow span_rad." if self.axis is STATE else "Correct it."
            raise self.refusal(
                f"the function is not finite at {not_finite[0]:.3g} {self.axis.unit}. {remedy}"
            )

    def refusal(self, problem: str, kind: ErrorKind = "invalid") -> InputError:
        return InputError(f"Policy.from_function: {problem}", kind=kind, field=self.axis.argument)


def _for_arrays(function: Callable[[Any], Any]) -> Callable[[Array], Any]:
    """Return the function, or for a torch module a call of its copy in double precision."""
    torch = sys.modules.get("torch")
    if torch is None or not isinstance(function, torch.nn.Module):
        return function
    module = copy.deepcopy(function).cpu().double().eval().requires_grad_(False)
    return lambda arguments: module(torch.from_numpy(arguments))


def _too_coarse(curves: _UsersCurves, arguments: Array, commands_pu: Array) -> Array:
    """Return for each gap between two arguments whether a straight line misses any unit's curve there."""
    floor_pu = _ABSOLUTE_ERROR * np.abs(commands_pu).max(axis=0)
    too_coarse = np.zeros(len(arguments) - 1, dtype=bool)
    for share in _PROBED_SHARES:
        exact_pu = curves.at_common(arguments[:-1] + share * np.diff(arguments))
        straight_pu = commands_pu[:-1] + share * np.diff(commands_pu, axis=0)
        misses = np.abs(straight_pu - exact_pu) > RELATIVE_ERROR * np.abs(exact_pu) + floor_pu
        too_coarse |= misses.any(axis=1)
    return too_coarse


def _require_separate(curves: _UsersCurves, arguments: Array, commands_pu: Array) -> None:
    """Give the units different arguments, and refuse a function whose commands then change."""
    count = curves.unit_count
    rows = np.random.default_rng(0).integers(len(arguments), size=(_MIXED_TRIALS, count))
    expected_pu = commands_pu[rows, np.arange(count)]
    floor_pu = _ABSOLUTE_ERROR * np.abs(commands_pu).max()
    if not np.allclose(curves.at(arguments[rows]), expected_pu, atol=floor_pu):
        raise curves.refusal(
            f"a unit's command depends on more than its own {curves.axis.word}. "
            "Run such a law as a sampled controller.",
            kind="unsupported",
        )
