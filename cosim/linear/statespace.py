"""From the sparse descriptor form to a state-space model over the dynamic states alone."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from cosim.core.types import Array
from cosim.study.grid import Descriptor

_SHIFT_PER_S = 7.3
_FASTEST_PER_S = 1e4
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


def to_state_space(descriptor: Descriptor, inputs: sparse.csc_array, outputs: sparse.csr_array) -> StateSpace:
    """The same transfer function, with motion faster than 10⁴/s taken as instant.

    Eliminating the algebraic variables fails where their block is singular, as with bypassed filters.
    (σE - J)⁻¹E exists regardless, and has an eigenvalue 1 / (σ - λ) for each mode λ.
    """
    times = descriptor.time_constants
    states = np.flatnonzero(times > 0)
    count = len(states)
    mass = sparse.diags_array(times).tocsc()
    solver = splu(sparse.csc_array(_SHIFT_PER_S * mass - descriptor.jacobian))
    columns = sparse.hstack([mass[:, states], inputs], format="csc")
    read = sparse.vstack([sparse.eye_array(len(times), format="csr")[states], outputs], format="csr")
    solved = np.hstack(
        [
            read @ solver.solve(columns[:, first : first + _COLUMNS_AT_ONCE].toarray())
            for first in range(0, columns.shape[1], _COLUMNS_AT_ONCE)
        ]
    )
    balanced, (scale, _) = linalg.matrix_balance(solved[:count, :count], permute=False, separate=True)
    triangle, basis, finite = linalg.schur(
        balanced, sort=lambda re, im: np.hypot(re, im) > 1 / _FASTEST_PER_S
    )
    inverse = linalg.inv(triangle[:finite, :finite])
    # Decouple the instant part. Its eigenvalues are nearly zero, so this Sylvester iteration is brief.
    coupling = np.zeros((finite, count - finite))
    for _ in range(8):
        coupling = inverse @ (triangle[:finite, finite:] + coupling @ triangle[finite:, finite:])
    to_devices = scale[:, None] * basis[:, :finite]
    from_devices = (basis[:, :finite].T + coupling @ basis[:, finite:].T) / scale
    b = from_devices @ solved[:count, count:]
    c = solved[count:, :count] @ to_devices @ inverse
    a = _SHIFT_PER_S * np.eye(finite) - inverse
    return StateSpace(a, inverse @ b, c, solved[count:, count:] - c @ b, to_devices, from_devices)
