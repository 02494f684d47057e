"""The derivatives that ANDES's Jacobian leaves out, found by moving the variables of each model.

ANDES needs its Jacobian only for Newton's method, which converges with a wrong one. It differentiates a
model's equations by the variables that they name, and takes all else as constant: the services that follow
the variables, numeric hooks, time derivatives of inputs, and limits that move. Each of these is found from
what a model is made of, and never from its name.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from andes.core import BaseVar
from andes.core.discrete import Derivative
from scipy import sparse

from cosim.core.types import Array
from cosim.simulate.andes.linearize.resting_limits import nearer_limit
from cosim.simulate.andes.names import addresses, device_of

_STEP = 1e-6
# A service may read one that is computed after it, and Newton's iterations carry the change through.
_SERVICE_PASSES = 2
# Slopes to the left and to the right that differ by more than this fraction belong to a jump or a kink.
_KINK = 0.1


class RateInput(NamedTuple):
    """A device's input that is the time derivative of a variable, such as a stabiliser's dV/dt."""

    device: str
    variable: int
    """The variable's row in the DAE."""
    effect: sparse.csc_array
    """One column: the change of every equation for a rate of 1/s."""


class OmittedTerms(NamedTuple):
    """What must be added to ANDES's Jacobian."""

    matrix: sparse.csr_array
    rate_inputs: list[RateInput]


def omitted_terms(system: Any, models: Sequence[Any]) -> OmittedTerms:
    """Return what ANDES's Jacobian lacks for these models, with every limiter's flags as they stand.

    The models are evaluated at other points, so call it inside `undisturbed`.
    """
    size = system.dae.n + system.dae.m
    matrix = sparse.csr_array((size, size))
    rate_inputs: list[RateInput] = []
    for model in models:
        probe = _Probe(model)
        if model.services_var or _has_hooks(model):
            matrix += probe.indirect_terms()
        for block in model.discrete.values():
            if isinstance(block, Derivative) and isinstance(block.u, BaseVar):
                rate_inputs += probe.rate_inputs(block)
    return OmittedTerms(matrix, rate_inputs)


def moving_limits(system: Any, held_rows: set[int]) -> sparse.csr_array:
    """Return, in the row of each held state, the derivative of the limit that it is held on.

    The row is empty for a fixed limit. Call it inside `undisturbed`.
    """
    size = system.dae.n + system.dae.m
    matrix = sparse.csr_array((size, size))
    for limiter in system.antiwindups:
        held = np.isin(limiter.state.a, list(held_rows))
        if held.any():
            matrix += _Probe(limiter.owner).limit_terms(limiter, held)
    return matrix


def _has_hooks(model: Any) -> bool:
    """Whether Python code adds to the model's symbolic equations."""
    return any(part.flags.f_num or part.flags.g_num for part in (model, *model.blocks.values()))


class _Probe:
    """Evaluates one model by itself, near the system's present state.

    The model's terms are one long vector: each of its equations in turn, for each device.
    """

    def __init__(self, model: Any) -> None:
        self._model = model
        self._dae = model.system.dae
        self._size = self._dae.n + self._dae.m
        self._variables = [variable for variable in model.cache.all_vars.values() if len(variable.a)]
        self._equations = [variable for variable in self._variables if len(variable.e)]

    def indirect_terms(self) -> sparse.csr_array:
        """Return the derivatives that pass through services and hooks, less those that the hooks declare."""
        services = list(self._model.services_var.values())
        self._update_services()
        resting = [service.v.copy() for service in services]
        has_hooks = _has_hooks(self._model)

        def indirect_part() -> Array:
            self._update_services()
            moved = any((service.v != value).any() for service, value in zip(services, resting, strict=True))
            if not (moved or has_hooks):
                return np.zeros(self._to_rows.shape[1])
            whole = self._terms()
            for service, value in zip(services, resting, strict=True):
                service.v[:] = value
            return whole - self._symbolic_terms()

        declared = self._declared_by_hooks()
        pattern = self._device_pattern(self._equations) + self._to_rows.T @ abs(declared)
        return self._to_rows @ self._derivative(indirect_part, pattern) - declared

    def limit_terms(self, limiter: Any, held: Array) -> sparse.csr_array:
        """Return the derivative of the nearer limit, in the rows of the limiter's states that are `held`."""

        def limit() -> Array:
            self._update_services()
            return np.where(held, nearer_limit(limiter), 0.0)

        slopes = self._derivative(limit, self._device_pattern([limiter.state]))
        return _placed(limiter.state.a, self._size) @ slopes

    def rate_inputs(self, block: Any) -> Iterator[RateInput]:
        """Yield the input of each device whose equations use this block's time derivative."""
        rate_per_s = block.v.copy()
        ends = []
        for change in (_STEP, -_STEP):
            block.v[:] = rate_per_s + change
            self._update_services()
            ends.append(self._terms())
        block.v[:] = rate_per_s
        slopes = (ends[0] - ends[1]) / (2 * _STEP)
        devices = np.concatenate([np.arange(len(equation.e)) for equation in self._equations])
        terms = np.flatnonzero(slopes)
        by_device = sparse.csc_array(
            (slopes[terms], (terms, devices[terms])), shape=(len(slopes), self._model.n)
        )
        effects = sparse.csc_array(self._to_rows @ by_device)
        for uid in np.unique(devices[terms]).tolist():
            variable = int(addresses(self._dae, block.u)[uid])
            yield RateInput(device_of(self._model, uid), variable, effects[:, [uid]])

    @cached_property
    def _to_rows(self) -> sparse.csr_array:
        """The matrix that adds the model's terms into the DAE's equations."""
        rows = np.concatenate([addresses(self._dae, equation) for equation in self._equations])
        return _placed(rows, self._size)

    def _device_pattern(self, outputs: Sequence[Any]) -> sparse.csr_array:
        """Return which variables may move each output: any that belongs to the same device."""
        count = self._model.n
        columns = np.array([addresses(self._dae, item) for item in self._variables if len(item.a) == count])
        starts = np.cumsum([0, *(len(output.a) for output in outputs)])
        rows = np.array(
            [
                start + np.arange(count)
                for start, output in zip(starts[:-1], outputs, strict=True)
                if len(output.a) == count
            ]
        )
        pairs = np.broadcast_arrays(rows.reshape(-1, 1, count), columns.reshape(1, -1, count))
        entries = tuple(index.ravel().astype(int) for index in pairs)
        return sparse.csr_array((np.ones(len(entries[0])), entries), shape=(starts[-1], self._size))

    def _declared_by_hooks(self) -> sparse.csr_array:
        """Return the entries that the model's Python code has put into ANDES's Jacobian."""
        matrix = sparse.csr_array((self._size, self._size))
        for name, symbolic in self._model.calls.vjac.items():
            entries = list(self._model.triplets.zip_ijv(name))
            # ANDES lists a hook's constant entries before the symbolic ones, and its others after them.
            is_constant = name.endswith("c")
            declared = entries[: len(entries) - len(symbolic)] if is_constant else entries[len(symbolic) :]
            for rows, columns, values in declared:
                rows = np.atleast_1d(rows) + self._dae.n * (name[0] == "g")
                columns = np.atleast_1d(columns) + self._dae.n * (name[1] == "y")
                values = np.broadcast_to(values, rows.shape)
                matrix += sparse.csr_array((values, (rows, columns)), shape=matrix.shape)
        return matrix

    def _derivative(self, function: Callable[[], Array], pattern: sparse.csr_array) -> sparse.csr_array:
        """Differentiate a function of the variables by central differences, within a sparsity pattern."""
        start = self._dae.xy.copy()
        entries = sparse.coo_array(pattern)
        groups = _column_groups(pattern)
        middle = function()
        slopes = np.zeros(entries.nnz)
        for group in range(groups.max() + 1):
            change = _STEP * (groups == group)
            self._move_to(start + change)
            right = (function() - middle) / _STEP
            self._move_to(start - change)
            left = (middle - function()) / _STEP
            chosen = groups[entries.col] == group
            slopes[chosen] = _slope(left, right)[entries.row[chosen]]
        self._move_to(start)
        self._update_services()
        matrix = sparse.csr_array((slopes, (entries.row, entries.col)), shape=pattern.shape)
        matrix.eliminate_zeros()
        return matrix

    def _move_to(self, values: Array) -> None:
        dae = self._dae
        dae.x[:] = values[: dae.n]
        dae.y[:] = values[dae.n :]
        for variable in self._variables:
            variable.v[:] = (dae.x if variable.v_code == "x" else dae.y)[variable.a]

    def _update_services(self) -> None:
        for _ in range(_SERVICE_PASSES):
            self._model.s_update_var()

    def _terms(self) -> Array:
        for equation in self._equations:
            equation.e[:] = 0
        self._model.f_update()
        self._model.g_update()
        return np.concatenate([equation.e for equation in self._equations])

    def _symbolic_terms(self) -> Array:
        """Return the terms without what any hook adds."""
        model = self._model
        values: dict[str, Array] = {}
        if callable(model.calls.f):
            values |= zip(model.cache.states_and_ext, model.calls.f(*model.f_args), strict=True)
        if callable(model.calls.g):
            values |= zip(model.cache.algebs_and_ext, model.calls.g(*model.g_args), strict=True)
        return np.concatenate(
            [values.get(item.name, 0.0) + np.zeros(len(item.e)) for item in self._equations]
        )


def _placed(rows: Array, size: int) -> sparse.csr_array:
    """Return the matrix that adds each entry of a vector into its row of the DAE."""
    return sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), shape=(size, len(rows)))


def _slope(left: Array, right: Array) -> Array:
    """Return the mean of two one-sided slopes, or the smaller one across a jump or a kink."""
    left = np.nan_to_num(left, nan=0.0, posinf=0.0, neginf=0.0)
    right = np.nan_to_num(right, nan=0.0, posinf=0.0, neginf=0.0)
    smaller = np.where(np.abs(left) < np.abs(right), left, right)
    is_smooth = np.abs(left - right) <= _KINK * np.abs(smaller)
    return np.where(is_smooth, (left + right) / 2, smaller)


def _column_groups(pattern: sparse.csr_array) -> Array:
    """Group the columns so that no two in a group share a row, and can be moved at once. Unused ones get -1.

    This is Curtis, Powell and Reid's method. The number of groups does not grow with the number of devices.
    """
    by_column = sparse.csc_array(pattern)
    groups = np.full(pattern.shape[1], -1)
    groups_in_row = [0] * pattern.shape[0]  # Each is a set of groups, as the bits of an integer.
    for column in np.flatnonzero(np.diff(by_column.indptr)).tolist():
        rows = by_column.indices[by_column.indptr[column] : by_column.indptr[column + 1]].tolist()
        taken = 0
        for row in rows:
            taken |= groups_in_row[row]
        lowest_free = ~taken & (taken + 1)
        for row in rows:
            groups_in_row[row] |= lowest_free
        groups[column] = lowest_free.bit_length() - 1
    return groups
