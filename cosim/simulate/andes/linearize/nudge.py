"""Holding a linearisation against the nonlinear equations that ANDES simulates.

Both get the same very small steps of load at every bus, up and down, and both are integrated by the
backward Euler rule with the same time steps. So they differ only where the linearisation is wrong.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cosim.core.types import Array
from cosim.simulate.andes.linearize.resting_limits import nearer_limit
from cosim.simulate.andes.linearize.sides import Side
from cosim.simulate.andes.linearize.undisturbed import undisturbed
from cosim.simulate.andes.names import device_name
from cosim.study.grid import Descriptor, Mismatch

TOLERANCE = 0.02
"""How far a machine's speed or a bus's voltage may differ, as a fraction of its own largest swing."""
# Short steps follow the swings between machines, and long ones reach governors and plant controllers.
_STEPS_S = (0.1,) * 16 + (1.0,) * 5
# The load rises and falls in turn, since a device on a corner may agree in one direction.
_SIGNS = (1,) * 7 + (-1,) * 9 + (-1,) * 2 + (1,) * 3
# The step of load is sized to move some speed or voltage by this much at once, in p.u. The second
# is tried if the first fails: the grid's curvature fades with a smaller step, and a wrong slope does not.
_FIRST_SWINGS_PU = (1e-5, 1e-7)
# A signal that hardly moves is measured against this fraction of the largest swing of its kind.
_SMALLEST_SWING = 0.1
# A growing mode ends the comparison once a speed or a voltage has moved this many times as far.
_LINEAR_RANGE = 100
_ITERATIONS = 25
# Newton's method stops when its correction is this fraction of the response.
_CONVERGED = 1e-4
# It has diverged when its correction is this many times the response.
_DIVERGED = 100.0
_SUSPECTS = 40
_NAMED_DEVICES = 3


def nudge(
    system: Any, models: Sequence[Any], side: Side, descriptor: Descriptor, rows: Array
) -> Mismatch | None:
    """Return how the linear model's response differs from the system's, or None if they agree.

    `rows` are the DAE's rows that the descriptor's first variables stand for. The deadbands and the
    limits that devices rest on stay on `side`, and every other limiter acts freely.
    """
    mismatches = []
    for first_swing_pu in _FIRST_SWINGS_PU:
        with undisturbed(system):
            mismatch = _compare(_NonlinearModel(system, models, side, rows), descriptor, first_swing_pu)
        if mismatch is None:
            return None
        mismatches.append(mismatch)
    return mismatches[0]


def _compare(nonlinear: "_NonlinearModel", descriptor: Descriptor, first_swing_pu: float) -> Mismatch | None:
    linear = _LinearModel(descriptor)
    loads_pu = np.outer(_SIGNS, _load_pattern(descriptor))
    try:
        expected = linear.response(loads_pu)
    except RuntimeError:  # The equations are singular, which the search for modes reports.
        return None
    watched = np.r_[descriptor.speed_rows, descriptor.voltage_rows]
    size = first_swing_pu / np.abs(expected[0, watched]).max()
    loads_pu *= size
    expected *= size
    in_range = np.abs(expected[:, watched]).max(axis=1) < _LINEAR_RANGE * first_swing_pu
    expected = expected[: max(int(np.cumprod(in_range).sum()), 1)]
    actual = nonlinear.response(linear, loads_pu, expected)

    swings = np.r_[_swings(expected[:, descriptor.speed_rows]), _swings(expected[:, descriptor.voltage_rows])]
    error = float((np.abs(actual - expected[: len(actual)])[:, watched] / swings).max())
    if len(actual) < len(expected):  # The linear model is too far off to serve even Newton's method.
        error = max(error, 1.0)
    if error <= TOLERANCE:
        return None

    # What the true response leaves over in the linear equations is the error's source, equation by equation.
    leftovers = linear.inputs_for(actual) - loads_pu[: len(actual)]
    suspects = _suspects(nonlinear.system, nonlinear.rows, linear, actual, leftovers)
    by_device = np.zeros((*leftovers.shape, len(suspects)))
    for column, own_rows in enumerate(suspects.values()):
        by_device[:, own_rows, column] = leftovers[:, own_rows]
    effects = (np.abs(linear.response(by_device)[:, watched]) / swings[:, None]).max(axis=(0, 1))
    names = list(suspects)
    leading = [names[column] for column in np.argsort(-effects) if effects[column] >= 0.3 * effects.max()]
    return Mismatch(error, tuple(leading[:_NAMED_DEVICES]))


def _load_pattern(descriptor: Descriptor) -> Array:
    """Return active and reactive load for every bus, spread unevenly so that no symmetry hides a mode."""
    shares = np.random.default_rng(0).exponential(size=(2, len(descriptor.angle_rows)))
    load_pu = np.zeros(len(descriptor.time_constants))
    load_pu[descriptor.angle_rows] = shares[0]
    load_pu[descriptor.voltage_rows] = shares[1] / 2
    return load_pu


def _swings(signals: Array) -> Array:
    """Return what the error of each signal is measured against."""
    peaks = np.abs(signals).max(axis=0)
    return np.maximum(peaks, max(_SMALLEST_SWING * peaks.max(initial=0.0), 1e-12))


def _suspects(
    system: Any, rows: Array, linear: "_LinearModel", actual: Array, leftovers: Array
) -> dict[str, list[int]]:
    """Return the devices whose equations leave most over beside the size of their terms, with those rows."""
    terms = (abs(linear.jacobian) @ np.abs(actual).T).max(axis=1)
    left_over = np.abs(leftovers).max(axis=0)
    shares = (left_over / (terms + left_over + 1e-3 * np.abs(actual).mean()))[: len(rows)]
    suspects: dict[str, list[int]] = {}
    for row in np.argsort(-shares)[:_SUSPECTS].tolist():
        suspects.setdefault(device_name(system, int(rows[row])), []).append(row)
    return suspects


class _Step(NamedTuple):
    """One backward Euler step: (inertia - jacobian)·x = inertia·(x before) + inputs."""

    inertia: sparse.dia_array
    solver: Any


class _LinearModel:
    """A descriptor, integrated from rest over the nudge's time steps."""

    def __init__(self, descriptor: Descriptor) -> None:
        self.jacobian = descriptor.jacobian
        self._time_constants_s = descriptor.time_constants
        self._steps: dict[float, _Step] = {}

    def step(self, step_s: float) -> _Step:
        if step_s not in self._steps:
            inertia = sparse.diags_array(self._time_constants_s / step_s)
            self._steps[step_s] = _Step(inertia, splu(sparse.csc_array(inertia - self.jacobian)))
        return self._steps[step_s]

    def response(self, inputs: Array) -> Array:
        """Return the variables after each step. An input may have several columns, each a case of its own."""
        values = [np.zeros_like(inputs[0])]
        for step_s, given in zip(_STEPS_S, inputs, strict=False):
            step = self.step(step_s)
            values.append(step.solver.solve(step.inertia @ values[-1] + given))
        return np.array(values[1:])

    def inputs_for(self, response: Array) -> Array:
        """Return the inputs that would give this response."""
        rates = np.diff(response, axis=0, prepend=0.0) / np.array(_STEPS_S[: len(response)])[:, None]
        return rates * self._time_constants_s - (self.jacobian @ response.T).T


class _NonlinearModel:
    """ANDES's own residuals, as changes from the system's present state."""

    def __init__(self, system: Any, models: Sequence[Any], side: Side, rows: Array) -> None:
        self.system = system
        self._models = {model.class_name: model for model in models}
        self._side = side
        self.rows = rows
        self._start = system.dae.xy.copy()
        self._limiters = [
            block
            for model in models
            for block in model.discrete.values()
            if block.has_check_eq and not side.decides(block)
        ]
        self._held = [
            (limiter, np.isin(limiter.state.a, list(side.held)))
            for limiter in system.antiwindups
            if side.decides(limiter)
        ]
        # The start is at rest only to ANDES's tolerance. Taking its residuals off makes it exactly so.
        system.dae.set_t(system.dae.t + _STEPS_S[0])
        self._resting_residuals = self._residuals(np.zeros(len(rows)))

    def response(self, linear: _LinearModel, loads_pu: Array, expected: Array) -> Array:
        """Return the variables after each step, up to one in which Newton's method diverges.

        The linear model supplies only the first guess and Newton's matrix, and neither changes a solution.
        """
        dae = self.system.dae
        before = np.zeros(expected.shape[1])
        error = np.zeros(expected.shape[1])
        solutions = []
        for step_s, load_pu, guess in zip(_STEPS_S, loads_pu, expected, strict=False):
            dae.set_t(dae.t + step_s)
            values = guess + error
            solved = self._solve(linear, step_s, before, values, load_pu)
            solutions.append(values)
            if not solved:
                break
            error = values - guess
            before = values
        return np.array(solutions)

    def _solve(
        self, linear: _LinearModel, step_s: float, before: Array, values: Array, load_pu: Array
    ) -> bool:
        """Correct `values` in place to solve one step, and return False if that diverges.

        An iteration that only chatters on a limit counts as solved, as it does in ANDES.
        """
        step = linear.step(step_s)
        count = len(self.rows)
        guess = values.copy()
        for _ in range(_ITERATIONS):
            # The variables that the linearisation added have no equations in ANDES.
            right_side = linear.jacobian @ values
            right_side[:count] = self._residuals(values[:count]) - self._resting_residuals
            correction = step.solver.solve(right_side + load_pu - step.inertia @ (values - before))
            if not np.isfinite(correction).all():
                return False
            values += correction
            if np.abs(correction).max() > _DIVERGED * np.abs(guess).max():
                return False
            if np.abs(correction).max() <= _CONVERGED * np.abs(values).max():
                break
        return True

    def _residuals(self, changes: Array) -> Array:
        """Return the right-hand sides after these changes, evaluated in the order of ANDES's own step."""
        system = self.system
        dae = system.dae
        values = self._start.copy()
        values[self.rows] += changes
        dae.x[:] = values[: dae.n]
        dae.y[:] = values[dae.n :]
        system.vars_to_models()
        dae.clear_fg()
        system.s_update_var(self._models)
        system.l_update_var(self._models)
        self._side.impose()
        system.f_update(self._models)
        for limiter in self._limiters:
            limiter.check_eq()
        for limiter, held in self._held:
            limiter.state.e[held] = (nearer_limit(limiter) - limiter.state.v)[held]
        system.g_update(self._models)
        system.fg_to_dae()
        return dae.fg[self.rows]
