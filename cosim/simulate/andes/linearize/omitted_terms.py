"""The derivatives that ANDES's Jacobian leaves out, found by moving the variables of each model.

ANDES needs its Jacobian only for Newton's method, which converges with a wrong one. It differentiates a
model's equations by the variables that they name, and takes all else as constant: the services that follow
the variables, numeric hooks, time derivatives of inputs, and limits that move. Each of these is found from
what a model is made of, and never from its name.
"""

from collections.abc import Callable, Iterator, Sequence, Set
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from andes.core import BaseVar
from andes.core.discrete import Derivative
from scipy import sparse

from cosim.core.types import Array
from cosim.simulate.andes.devices import dae_rows
from cosim.simulate.andes.limiters import nearer_limit
from cosim.simulate.andes.linearize.differences import DIFFERENCE_STEP, sparse_derivative
from cosim.simulate.andes.names import name_with_bus

_SERVICE_PASSES = 2
"""A service may read one that is computed after it, and Newton's iterations carry the change through."""


class RateInput(NamedTuple):
    """A device's input that is the time derivative of a variable, such as a stabiliser's dV/dt."""

    device: str
    """The name of the device, with its bus."""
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
        for discrete in model.discrete.values():
            if isinstance(discrete, Derivative) and isinstance(discrete.u, BaseVar):
                rate_inputs += probe.rate_inputs(discrete)
    return OmittedTerms(matrix, rate_inputs)


def moving_limits(system: Any, held_rows: Set[int]) -> sparse.csr_array:
    """Return, in the row of each held state, the derivative of the limit that it is held on.

    The row is empty for a fixed limit. Call it inside `undisturbed`.
    """
    size = system.dae.n + system.dae.m
    matrix = sparse.csr_array((size, size))
    for limiter in system.antiwindups:
        is_held = np.isin(limiter.state.a, list(held_rows))
        if is_held.any():
            matrix += _Probe(limiter.owner).limit_terms(limiter, is_held)
    return matrix


def _has_hooks(model: Any) -> bool:
    """Return whether Python code adds to the model's symbolic equations."""
    return any(part.flags.f_num or part.flags.g_num for part in (model, *model.blocks.values()))


class _Probe:
    """Evaluates one model by itself, near the system's present state.

    The model's *terms* are one long vector: each of its equations in turn, for each device.
    """

    def __init__(self, model: Any) -> None:
        self._model = model
        self._dae = model.system.dae
        self._size = self._dae.n + self._dae.m
        self._variables = [variable for variable in model.cache.all_vars.values() if len(variable.a)]
        self._equations = [variable for variable in self._variables if len(variable.e)]

    def indirect_terms(self) -> sparse.csr_array:
        """Return the derivatives that pass through services and hooks, less those that the hooks declare."""
        self._update_services()
        start_values = [(service, service.v.copy()) for service in self._model.services_var.values()]
        has_hooks = _has_hooks(self._model)
        term_count = self._terms_to_rows.shape[1]

        def indirect_part() -> Array:
            """Return the true terms, less the symbolic ones with every service at its start."""
            self._update_services()
            services_moved = any((service.v != value).any() for service, value in start_values)
            if not (services_moved or has_hooks):
                return np.zeros(term_count)
            terms = self._terms()
            for service, value in start_values:
                service.v[:] = value
            return terms - self._symbolic_terms()

        declared = self._declared_by_hooks()
        # A hook may also join the variables of different devices, and then declares where.
        pattern = self._device_pattern(self._equations) + self._terms_to_rows.T @ abs(declared)
        return self._terms_to_rows @ self._derivative(indirect_part, pattern) - declared

    def limit_terms(self, limiter: Any, is_held: Array) -> sparse.csr_array:
        """Return the derivative of the nearer limit, in the rows of the limiter's states that are held."""

        def limit() -> Array:
            self._update_services()
            return np.where(is_held, nearer_limit(limiter), 0.0)

        slopes = self._derivative(limit, self._device_pattern([limiter.state]))
        return _into_rows(limiter.state.a, self._size) @ slopes

    def rate_inputs(self, derivative: Any) -> Iterator[RateInput]:
        """Yield the input of each device whose equations use the output of this `Derivative` element."""
        slopes = self._slopes_by_rate(derivative)
        terms = np.flatnonzero(slopes)
        uid_of_term = np.concatenate([np.arange(len(equation.e)) for equation in self._equations])
        uids = uid_of_term[terms]
        by_device = sparse.csc_array((slopes[terms], (terms, uids)), shape=(len(slopes), self._model.n))
        effects = sparse.csc_array(self._terms_to_rows @ by_device)
        input_rows = dae_rows(self._dae, derivative.u)
        for uid in np.unique(uids).tolist():
            yield RateInput(name_with_bus(self._model, uid), int(input_rows[uid]), effects[:, [uid]])

    def _slopes_by_rate(self, derivative: Any) -> Array:
        """Return the derivative of each term with respect to the output of a `Derivative` element."""
        start_per_s = derivative.v.copy()

        def terms_at(rate_per_s: Array) -> Array:
            derivative.v[:] = rate_per_s
            self._update_services()
            return self._terms()

        difference = terms_at(start_per_s + DIFFERENCE_STEP) - terms_at(start_per_s - DIFFERENCE_STEP)
        derivative.v[:] = start_per_s
        return difference / (2 * DIFFERENCE_STEP)

    @cached_property
    def _terms_to_rows(self) -> sparse.csr_array:
        """The matrix that adds the model's terms into the DAE's equations."""
        rows = np.concatenate([dae_rows(self._dae, equation) for equation in self._equations])
        return _into_rows(rows, self._size)

    def _device_pattern(self, outputs: Sequence[Any]) -> sparse.csr_array:
        """Return which of the DAE's variables may move each output: any that belongs to the same device.

        The outputs are variables of the model. The result has a row for each of them for each device.
        """
        device_count = self._model.n
        output_rows = []
        row_count = 0
        for output in outputs:
            if len(output.a) == device_count:
                output_rows.append(row_count + np.arange(device_count))
            row_count += len(output.a)
        variable_columns = [
            dae_rows(self._dae, variable) for variable in self._variables if len(variable.a) == device_count
        ]

        # Every output with every variable, device by device: (outputs, variables, devices).
        rows, columns = np.broadcast_arrays(
            np.array(output_rows, dtype=int).reshape(-1, 1, device_count),
            np.array(variable_columns, dtype=int).reshape(1, -1, device_count),
        )
        entries = (rows.ravel(), columns.ravel())
        return sparse.csr_array((np.ones(rows.size), entries), shape=(row_count, self._size))

    def _declared_by_hooks(self) -> sparse.csr_array:
        """Return the entries that the model's Python code has put into ANDES's Jacobian."""
        matrix = sparse.csr_array((self._size, self._size))
        # A block's name, such as "gy" or "fxc", gives its equations, its variables and "c" if constant.
        for block, symbolic in self._model.calls.vjac.items():
            entries = list(self._model.triplets.zip_ijv(block))
            # ANDES lists a hook's constant entries before the symbolic ones, and its others after them.
            if block.endswith("c"):
                declared = entries[: len(entries) - len(symbolic)]
            else:
                declared = entries[len(symbolic) :]
            first_row = self._dae.n if block[0] == "g" else 0
            first_column = self._dae.n if block[1] == "y" else 0
            for block_rows, block_columns, values in declared:
                rows = first_row + np.atleast_1d(block_rows)
                columns = first_column + np.atleast_1d(block_columns)
                values = np.broadcast_to(values, rows.shape)
                matrix += sparse.csr_array((values, (rows, columns)), shape=matrix.shape)
        return matrix

    def _derivative(self, function: Callable[[], Array], pattern: sparse.csr_array) -> sparse.csr_array:
        """Differentiate a function by the DAE's variables, and leave the model as it was."""
        matrix = sparse_derivative(function, self._move_to, self._dae.xy.copy(), pattern)
        self._update_services()
        return matrix

    def _move_to(self, values: Array) -> None:
        """Set all of the DAE's variables, and this model's copies of them."""
        dae = self._dae
        dae.x[:] = values[: dae.n]
        dae.y[:] = values[dae.n :]
        for variable in self._variables:
            source = dae.x if variable.v_code == "x" else dae.y
            variable.v[:] = source[variable.a]

    def _update_services(self) -> None:
        for _ in range(_SERVICE_PASSES):
            self._model.s_update_var()

    def _terms(self) -> Array:
        """Return the terms as ANDES evaluates them, hooks included."""
        for equation in self._equations:
            equation.e[:] = 0
        self._model.f_update()
        self._model.g_update()
        return np.concatenate([equation.e for equation in self._equations])

    def _symbolic_terms(self) -> Array:
        """Return the terms without what any hook adds."""
        model = self._model
        results: dict[str, Array] = {}
        if callable(model.calls.f):
            results |= zip(model.cache.states_and_ext, model.calls.f(*model.f_args), strict=True)
        if callable(model.calls.g):
            results |= zip(model.cache.algebs_and_ext, model.calls.g(*model.g_args), strict=True)
        # An equation that is a constant gives a scalar.
        terms = [results.get(equation.name, 0.0) + np.zeros(len(equation.e)) for equation in self._equations]
        return np.concatenate(terms)


def _into_rows(rows: Array, size: int) -> sparse.csr_array:
    """Return the matrix that adds each entry of a vector into its row of the DAE."""
    return sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), shape=(size, len(rows)))
