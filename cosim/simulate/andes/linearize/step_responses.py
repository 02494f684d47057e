"""The response of a grid to small loads, from its linearisation and from ANDES's own equations.

Both are integrated by the backward Euler rule with the same time steps. All values are changes from the
system's present state, and a response has the shape (steps, variables).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cosim.core.types import Array
from cosim.simulate.andes.limiters import nearer_limit
from cosim.simulate.andes.linearize.sides import Side
from cosim.study.grid import Descriptor

_MAX_ITERATIONS = 25
_CONVERGED = 1e-4
"""Newton's method stops when its correction is this fraction of the response."""
_DIVERGED = 100.0
"""Newton's method has diverged when its correction is this many times the response."""


class _EulerStep(NamedTuple):
    """One backward Euler step: (inertia - jacobian)·x = inertia·(x before) + inputs."""

    inertia: sparse.dia_array
    solver: Any


class LinearModel:
    """A descriptor, integrated from its operating point over given time steps."""

    def __init__(self, descriptor: Descriptor, steps_s: Sequence[float]) -> None:
        self.jacobian = descriptor.jacobian
        self.steps_s = steps_s
        self._time_constants_s = descriptor.time_constants
        self._euler_steps: dict[float, _EulerStep] = {}

    def euler_step(self, step_s: float) -> _EulerStep:
        """Return the factorised step of this length. Raises RuntimeError if its matrix is singular."""
        if step_s not in self._euler_steps:
            inertia = sparse.diags_array(self._time_constants_s / step_s)
            self._euler_steps[step_s] = _EulerStep(inertia, splu(sparse.csc_array(inertia - self.jacobian)))
        return self._euler_steps[step_s]

    def response(self, inputs: Array) -> Array:
        """Return the variables after each step, for inputs that add to the equations in each step.

        The inputs have the shape (steps, variables), or (steps, variables, cases) for several at once.
        """
        values = np.zeros_like(inputs[0])
        response = []
        for step_s, step_inputs in zip(self.steps_s, inputs, strict=False):
            step = self.euler_step(step_s)
            values = step.solver.solve(step.inertia @ values + step_inputs)
            response.append(values)
        return np.array(response)

    def inputs_for(self, response: Array) -> Array:
        """Return the inputs that would give this response."""
        steps_s = np.array(self.steps_s[: len(response)])
        rates = np.diff(response, axis=0, prepend=0.0) / steps_s[:, None]
        return rates * self._time_constants_s - (self.jacobian @ response.T).T


class NonlinearModel:
    """ANDES's own equations on one side of the operating point. Make and use it inside `undisturbed`.

    `rows` are the DAE's rows that the linear model's first variables stand for. The linear model supplies
    only the time steps and Newton's matrix, which changes no solution.
    """

    def __init__(
        self, system: Any, models: Sequence[Any], side: Side, rows: Array, linear: LinearModel
    ) -> None:
        self._system = system
        self._models = {model.class_name: model for model in models}
        self._side = side
        self._rows = rows
        self._linear = linear
        self._start = system.dae.xy.copy()

        discretes = [discrete for model in models for discrete in model.discrete.values()]
        self._free_limiters = [
            discrete for discrete in discretes if discrete.has_check_eq and not side.has_decided(discrete)
        ]
        self._held_by_limiter = [
            (limiter, np.isin(limiter.state.a, list(side.held)))
            for limiter in system.antiwindups
            if side.has_decided(limiter)
        ]

        # The start is a steady state only to ANDES's tolerance. Taking its residuals off makes it exact.
        system.dae.set_t(system.dae.t + linear.steps_s[0])
        self._start_residuals = self._residuals(np.zeros(len(rows)))

    def response(self, loads_pu: Array, expected: Array) -> Array:
        """Return the variables after each step, up to one in which Newton's method diverges.

        The `expected` response gives each step's first guess, and the number of steps.
        """
        dae = self._system.dae
        before = np.zeros(expected.shape[1])
        last_error = np.zeros(expected.shape[1])
        response = []
        for step_s, load_pu, guess in zip(self._linear.steps_s, loads_pu, expected, strict=False):
            dae.set_t(dae.t + step_s)
            values = guess + last_error
            is_solved = self._solve(step_s, before, values, load_pu)
            response.append(values)
            if not is_solved:
                break
            last_error = values - guess
            before = values
        return np.array(response)

    def _solve(self, step_s: float, before: Array, values: Array, load_pu: Array) -> bool:
        """Correct `values` in place to solve one step, and return False if that diverges.

        An iteration that only chatters on a limit counts as solved, as it does in ANDES.
        """
        step = self._linear.euler_step(step_s)
        andes_variables = slice(len(self._rows))
        guess_size = np.abs(values).max()
        for _ in range(_MAX_ITERATIONS):
            # The variables that the linearisation added have no equations in ANDES, and keep linear ones.
            right_side = self._linear.jacobian @ values
            right_side[andes_variables] = self._residuals(values[andes_variables]) - self._start_residuals
            correction = step.solver.solve(right_side + load_pu - step.inertia @ (values - before))
            if not np.isfinite(correction).all():
                return False
            values += correction
            correction_size = np.abs(correction).max()
            if correction_size > _DIVERGED * guess_size:
                return False
            if correction_size <= _CONVERGED * np.abs(values).max():
                break
        return True

    def _residuals(self, changes: Array) -> Array:
        """Return the right-hand sides after these changes, evaluated in the order of ANDES's own step."""
        system = self._system
        dae = system.dae
        values = self._start.copy()
        values[self._rows] += changes
        dae.x[:] = values[: dae.n]
        dae.y[:] = values[dae.n :]
        system.vars_to_models()

        dae.clear_fg()
        system.s_update_var(self._models)
        system.l_update_var(self._models)
        self._side.impose()
        system.f_update(self._models)
        for limiter in self._free_limiters:
            limiter.check_eq()
        for limiter, is_held in self._held_by_limiter:
            limiter.state.e[is_held] = (nearer_limit(limiter) - limiter.state.v)[is_held]
        system.g_update(self._models)
        system.fg_to_dae()
        return dae.fg[self._rows]
