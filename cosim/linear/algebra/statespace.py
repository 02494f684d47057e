"""From the sparse descriptor form to a state-space model over the dynamic states alone."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from cosim.core.types import Array
from cosim.linear.algebra.sharing import shared
from cosim.study.grid import Descriptor

_SHIFT_PER_S = 7.3
FASTEST_PER_S = 1e4
_COLUMNS_AT_ONCE = 256


@dataclass(frozen=True, eq=False)
class StateSpace:
    """ẋ = a·x + b·u, y = c·x + d·u."""

    a: Array
    b: Array
    c: Array
    d: Array
    to_devices: Array
    """From x to the descriptor's states."""
    from_devices: Array


@dataclass(frozen=True, eq=False)
class _DynamicPart:
    """What does not depend on the inputs and the outputs."""

    solver: Any
    response: Array
    """Of every variable to each state."""
    inverse: Array
    to_devices: Array
    from_devices: Array


def to_state_space(descriptor: Descriptor, inputs: sparse.csc_array, outputs: sparse.csr_array) -> StateSpace:
    """The same transfer function, with motion faster than 10⁴/s taken as instant.

    Eliminating the algebraic variables fails where their block is singular, as with bypassed filters.
    (σE - J)⁻¹E exists regardless, and has an eigenvalue 1 / (σ - λ) for each mode λ.
    """
    part = _dynamic_part(descriptor)
    solved = _solved(part.solver, inputs)
    inverse = part.inverse
    b = part.from_devices @ solved[descriptor.time_constants > 0]
    c = outputs @ part.response @ part.to_devices @ inverse
    a = _SHIFT_PER_S * np.eye(len(inverse)) - inverse
    return StateSpace(a, inverse @ b, c, outputs @ solved - c @ b, part.to_devices, part.from_devices)


def _solved(solver: Any, columns: sparse.csc_array) -> Array:
    solved = np.empty(columns.shape)
    for first in range(0, columns.shape[1], _COLUMNS_AT_ONCE):
        some = slice(first, first + _COLUMNS_AT_ONCE)
        solved[:, some] = solver.solve(columns[:, some].toarray())
    return solved


@shared
def _dynamic_part(descriptor: Descriptor) -> _DynamicPart:
    times = descriptor.time_constants
    states = np.flatnonzero(times > 0)
    mass = sparse.diags_array(times).tocsc()
    solver = splu(sparse.csc_array(_SHIFT_PER_S * mass - descriptor.jacobian))
    response = _solved(solver, mass[:, states])
    balanced, (scale, _) = linalg.matrix_balance(response[states], permute=False, separate=True)
    triangle, basis, finite = linalg.schur(balanced, sort=lambda re, im: np.hypot(re, im) > 1 / FASTEST_PER_S)
    inverse = linalg.inv(triangle[:finite, :finite])
    # Decouple the instant part. Its eigenvalues are nearly zero, so this Sylvester iteration is brief.
    coupling = np.zeros((finite, len(states) - finite))
    for _ in range(8):
        coupling = inverse @ (triangle[:finite, finite:] + coupling @ triangle[finite:, finite:])
    to_devices = scale[:, None] * basis[:, :finite]
    from_devices = (basis[:, :finite].T + coupling @ basis[:, finite:].T) / scale
    return _DynamicPart(solver, response, inverse, to_devices, from_devices)
