"""The modes that the search finds, with their eigenvectors."""

import numpy as np
from scipy.sparse import csgraph

from cosim.core.types import Array
from cosim.linear.algebra.pencil import Pencil, Resolvent
from cosim.linear.algebra.sharing import shared
from cosim.linear.modal.modes import ZERO_PER_S, Eigenmodes, damping
from cosim.linear.modal.search import SAME, weak_eigenvalues

LISTED_BELOW = 0.1
"""The least damping up to which a report's search goes."""
_WIDER = 1.5
_WIDEST = 0.9
_ITERATIONS = 3
_ON_CIRCLE = 8


@shared
def _searches(pencil: Pencil) -> dict[float, Array]:
    return {}


def eigenvalues_below(pencil: Pencil, below: float) -> Array:
    """The least damped first. A search that went as far or further is not repeated."""
    searches = _searches(pencil)
    if max(searches, default=-1.0) < below:
        values = np.fromiter(weak_eigenvalues(pencil, below), complex)
        searches[below] = values[np.argsort(damping(values), kind="stable")]
    values = searches[max(searches)]
    return values[damping(values) < below]


def listed_below(pencil: Pencil, floor: float) -> float:
    """How far a report's search goes: past the floor, and on to the least damped mode that decays."""
    below = max(LISTED_BELOW, floor + LISTED_BELOW / 2)
    while below < _WIDEST and not (eigenvalues_below(pencil, below).real < 0).any():
        below *= _WIDER
    return min(round(below, 2), 0.99)


def eigenmodes(pencil: Pencil, values: Array, below: float) -> Eigenmodes:
    """By inverse iteration at these eigenvalues, with as many vectors as one is repeated."""
    right = np.zeros((pencil.order, len(values)), complex)
    left = right.copy()
    count, labels = csgraph.connected_components(np.abs(values - values[:, None]) < SAME * np.abs(values))
    for own in (labels == label for label in range(count)):
        resolvent = Resolvent(pencil, values[own].mean() * (1 + 0.01 * SAME))
        for vectors, transposed in ((right, False), (left, True)):
            vectors[:, own] = _dominant(resolvent, pencil.order, own.sum(), transposed=transposed)
    return Eigenmodes(values, right, np.linalg.solve(left.T @ right, left.T), None, below)


def structural_zeros(pencil: Pencil) -> int:
    """How many there are: by Jensen's formula, the slope of the mean of log |det| over circles."""
    upper_half = np.exp(1j * np.pi * (np.arange(_ON_CIRCLE) + 0.5) / _ON_CIRCLE)
    inner, outer = (
        np.mean([pencil.log_determinant(point) for point in ZERO_PER_S * np.exp(step) * upper_half])
        for step in (-0.005, 0.005)
    )
    return round((outer - inner) / 0.01)


def _dominant(resolvent: Resolvent, order: int, count: int, *, transposed: bool = False) -> Array:
    # The same start on the same states, so a repeated mode has one basis in the open loop and the closed.
    basis = np.random.default_rng(0).standard_normal((order, count))
    for _ in range(_ITERATIONS):
        basis = np.linalg.qr(resolvent(basis, transposed=transposed))[0]
    return basis
