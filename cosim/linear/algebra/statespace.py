"""From the sparse descriptor form to a state-space model over the dynamic states alone.

The descriptor form is E·dx/dt = J·x. Eliminating its algebraic variables fails where their block of J is
singular, as with bypassed filters. But R = (σE - J)⁻¹E exists regardless, for a shift σ that is no mode, and
has an eigenvalue 1 / (σ - λ) for each mode λ. Its eigenvalues near zero belong to motion that is as good as
instant. On the others R can be inverted, and the state matrix is σ - R⁻¹.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from cosim.core.types import Array
from cosim.linear.algebra.sharing import shared
from cosim.study.grid import Descriptor

FASTEST_PER_S = 1e4
"""Faster motion is taken as instant."""
_SHIFT_PER_S = 7.3
"""σ, an arbitrary rate that no mode is likely to have."""
_COLUMNS_AT_ONCE = 256
_SYLVESTER_ITERATIONS = 8


@dataclass(frozen=True, eq=False)
class StateSpace:
    """The system dx/dt = a·x + b·u, y = c·x + d·u.

    `to_devices` leads from x to the descriptor's states, and `from_devices` leads back.
    """

    a: Array
    b: Array
    c: Array
    d: Array
    to_devices: Array
    from_devices: Array


@dataclass(frozen=True, eq=False)
class _DynamicPart:
    """The part of the conversion that does not depend on the inputs and the outputs.

    Attributes:
        factors: The LU factors of σE - J.
        response: (variables, the descriptor's states): the columns of R that are not zero.
        inverse: R⁻¹, in the coordinates x.
        to_devices: From x to the descriptor's states.
        from_devices: From those to x.
    """

    factors: Any
    response: Array
    inverse: Array
    to_devices: Array
    from_devices: Array


def to_state_space(descriptor: Descriptor, inputs: sparse.csc_array, outputs: sparse.csr_array) -> StateSpace:
    """Return a state-space model with the descriptor's transfer function, up to `FASTEST_PER_S`.

    Args:
        descriptor: The linearised grid.
        inputs: From u to the right-hand sides of its equations.
        outputs: From its variables to y.
    """
    part = _dynamic_part(descriptor)
    input_response = _solve(part.factors, inputs)
    input_response_in_x = part.from_devices @ input_response[descriptor.time_constants > 0]
    a = _SHIFT_PER_S * np.eye(len(part.inverse)) - part.inverse
    b = part.inverse @ input_response_in_x
    c = outputs @ part.response @ part.to_devices @ part.inverse
    # The feedthrough is whatever the states leave of the transfer function at σ.
    d = outputs @ input_response - c @ input_response_in_x
    return StateSpace(a, b, c, d, part.to_devices, part.from_devices)


def _solve(factors: Any, columns: sparse.csc_array) -> Array:
    """Return (σE - J)⁻¹·columns. Only a few columns are made dense at a time, to spare memory."""
    solution = np.empty(columns.shape)
    for first in range(0, columns.shape[1], _COLUMNS_AT_ONCE):
        batch = slice(first, first + _COLUMNS_AT_ONCE)
        solution[:, batch] = factors.solve(columns[:, batch].toarray())
    return solution


@shared
def _dynamic_part(descriptor: Descriptor) -> _DynamicPart:
    states = np.flatnonzero(descriptor.time_constants > 0)
    mass = sparse.diags_array(descriptor.time_constants).tocsc()
    factors = splu(sparse.csc_array(_SHIFT_PER_S * mass - descriptor.jacobian))
    response = _solve(factors, mass[:, states])

    # A Schur form of R, with the dynamic modes first and the instant ones last.
    balanced, (scale, _) = linalg.matrix_balance(response[states], permute=False, separate=True)
    triangle, basis, order = linalg.schur(balanced, sort=_is_dynamic)
    dynamic = slice(order)
    instant = slice(order, None)
    inverse = linalg.inv(triangle[dynamic, dynamic])

    # Decouple the instant part. Its eigenvalues are nearly zero, so this Sylvester iteration is brief.
    coupling = np.zeros((order, len(states) - order))
    for _ in range(_SYLVESTER_ITERATIONS):
        coupling = inverse @ (triangle[dynamic, instant] + coupling @ triangle[instant, instant])
    to_devices = scale[:, None] * basis[:, dynamic]
    from_devices = (basis[:, dynamic].T + coupling @ basis[:, instant].T) / scale
    return _DynamicPart(factors, response, inverse, to_devices, from_devices)


def _is_dynamic(real: float, imaginary: float) -> bool:
    """Return whether an eigenvalue of R belongs to a mode that is slower than `FASTEST_PER_S`."""
    return np.hypot(real, imaginary) > 1 / FASTEST_PER_S
