"""Checking a linearisation against the nonlinear equations that ANDES simulates.

Both get the same very small steps of load at every bus, up and down, and both are integrated in the same
way. So they differ only where the linearisation is wrong.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from cosim.core.types import Array
from cosim.simulate.andes.devices import owner_of_row
from cosim.simulate.andes.linearize.sides import Side
from cosim.simulate.andes.linearize.step_responses import LinearModel, NonlinearModel
from cosim.simulate.andes.linearize.undisturbed import undisturbed
from cosim.study.grid import Descriptor, Mismatch

TOLERANCE = 0.02
"""How far a machine's speed or a bus's voltage may differ, as a fraction of its own largest swing."""

_STEPS_S = (0.1,) * 16 + (1.0,) * 5
"""Short steps follow the swings between machines, and long ones reach governors and plant controllers."""
_LOAD_SIGNS = (1,) * 7 + (-1,) * 9 + (-1,) * 2 + (1,) * 3
"""The load rises and falls in turn, since a device on a corner may agree in one direction."""
_FIRST_SWINGS_PU = (1e-5, 1e-7)
"""The load is sized to move some speed or voltage by this much in the first step.

The second size is tried if the first fails: curvature fades with a smaller load, and a wrong slope does not.
"""
_LINEAR_RANGE = 100
"""A growing mode ends the comparison once a speed or a voltage has moved this many first swings."""
_MINIMUM_SWING_SHARE = 0.1
"""A signal that hardly moves is measured against this fraction of the largest swing of its kind."""
_MINIMUM_SWING_PU = 1e-12

_SUSPECT_EQUATIONS = 40
"""How many equations are traced to their effect, in search of the cause of a mismatch."""
_MINIMUM_TERM_SHARE = 1e-3
"""An equation whose terms all but vanish is measured against this fraction of the mean response."""
_NAMED_EFFECT_SHARE = 0.3
"""A device is named if its effect is at least this fraction of the largest."""
_NAMED_DEVICES = 3


def nudge(
    system: Any, models: Sequence[Any], side: Side, descriptor: Descriptor, rows: Array
) -> Mismatch | None:
    """Return how the linear model's response differs from the system's, or None if they agree.

    `rows` are the DAE's rows that the descriptor's first variables stand for. The deadbands and the
    limits that devices rest on stay on `side`, and every other limiter acts freely.
    """
    comparison = _Comparison(system, descriptor, rows)
    mismatches = []
    for first_swing_pu in _FIRST_SWINGS_PU:
        with undisturbed(system):
            nonlinear = NonlinearModel(system, models, side, rows, comparison.linear)
            mismatch = comparison.mismatch(nonlinear, first_swing_pu)
        if mismatch is None:
            return None
        mismatches.append(mismatch)
    return mismatches[0]


class _Comparison:
    """Compares the speeds and voltages of one linearisation with those of the nonlinear equations."""

    def __init__(self, system: Any, descriptor: Descriptor, rows: Array) -> None:
        self.linear = LinearModel(descriptor, _STEPS_S)
        self._system = system
        self._descriptor = descriptor
        self._rows = rows
        self._watched = np.r_[descriptor.speed_rows, descriptor.voltage_rows]

    def mismatch(self, nonlinear: NonlinearModel, first_swing_pu: float) -> Mismatch | None:
        """Return how the responses differ for one size of load, or None if they agree."""
        loads_pu = np.outer(_LOAD_SIGNS, _load_pattern(self._descriptor))
        try:
            expected = self.linear.response(loads_pu)
        except RuntimeError:  # The equations are singular, which the search for modes reports.
            return None
        scale = first_swing_pu / np.abs(expected[0, self._watched]).max()
        loads_pu *= scale
        expected = self._while_linear(scale * expected, first_swing_pu)
        actual = nonlinear.response(loads_pu, expected)

        solved_steps = len(actual)
        swings_pu = self._swings_pu(expected)
        differences_pu = np.abs(actual - expected[:solved_steps])[:, self._watched]
        error = float((differences_pu / swings_pu).max())
        if solved_steps < len(expected):  # The linear model is too far off to serve even Newton's method.
            error = max(error, 1.0)
        if error <= TOLERANCE:
            return None
        return Mismatch(error, self._devices_at_fault(actual, loads_pu[:solved_steps], swings_pu))

    def _while_linear(self, response: Array, first_swing_pu: float) -> Array:
        """Return the steps of a response before it first leaves the linear range, and at least one."""
        in_range = np.abs(response[:, self._watched]).max(axis=1) < _LINEAR_RANGE * first_swing_pu
        steps_in_range = int(np.cumprod(in_range).sum())
        return response[: max(steps_in_range, 1)]

    def _swings_pu(self, response: Array) -> Array:
        """Return what the error of each watched signal is measured against."""
        swings_pu = []
        for rows in (self._descriptor.speed_rows, self._descriptor.voltage_rows):
            peaks_pu = np.abs(response[:, rows]).max(axis=0)
            minimum_pu = max(_MINIMUM_SWING_SHARE * peaks_pu.max(initial=0.0), _MINIMUM_SWING_PU)
            swings_pu.append(np.maximum(peaks_pu, minimum_pu))
        return np.concatenate(swings_pu)

    def _devices_at_fault(self, actual: Array, loads_pu: Array, swings_pu: Array) -> tuple[str, ...]:
        """Return the names of the devices whose equations cause most of the error, the worst first.

        The true response leaves a residual in each linear equation that is wrong. One device's residuals,
        put through the linear model, give that device's part of the error.
        """
        residuals = self.linear.inputs_for(actual) - loads_pu
        suspects = self._suspects(actual, residuals)
        residuals_by_device = np.zeros((*residuals.shape, len(suspects)))
        for column, equations in enumerate(suspects.values()):
            residuals_by_device[:, equations, column] = residuals[:, equations]
        errors_pu = np.abs(self.linear.response(residuals_by_device)[:, self._watched])
        effects = (errors_pu / swings_pu[:, None]).max(axis=(0, 1))

        names = list(suspects)
        threshold = _NAMED_EFFECT_SHARE * effects.max()
        leading = [names[column] for column in np.argsort(-effects) if effects[column] >= threshold]
        return tuple(leading[:_NAMED_DEVICES])

    def _suspects(self, actual: Array, residuals: Array) -> dict[str, list[int]]:
        """Return the equations with the largest residuals beside their own terms, by device name."""
        term_sizes = (abs(self.linear.jacobian) @ np.abs(actual).T).max(axis=1)
        residual_sizes = np.abs(residuals).max(axis=0)
        minimum_size = _MINIMUM_TERM_SHARE * np.abs(actual).mean()
        shares = residual_sizes / (term_sizes + residual_sizes + minimum_size)
        worst_first = np.argsort(-shares[: len(self._rows)])
        suspects = defaultdict(list)
        for equation in worst_first[:_SUSPECT_EQUATIONS].tolist():
            device = owner_of_row(self._system, int(self._rows[equation]))
            suspects[device.name_with_bus].append(equation)
        return suspects


def _load_pattern(descriptor: Descriptor) -> Array:
    """Return active and reactive load for every bus, spread unevenly so that no symmetry hides a mode."""
    active, reactive = np.random.default_rng(0).exponential(size=(2, len(descriptor.angle_rows)))
    load_pu = np.zeros(len(descriptor.time_constants))
    load_pu[descriptor.angle_rows] = active
    load_pu[descriptor.voltage_rows] = reactive / 2
    return load_pu
