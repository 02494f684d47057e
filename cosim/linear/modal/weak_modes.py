"""The weak modes of a large system: the search's eigenvalues, their eigenvectors, and the modes at zero."""

import numpy as np
from scipy.sparse import csgraph

from cosim.core.types import Array
from cosim.linear.algebra.pencil import Pencil, Resolvent
from cosim.linear.algebra.sharing import shared
from cosim.linear.modal.modes import ZERO_PER_S, Eigenmodes, damping
from cosim.linear.modal.search import SAME_WITHIN, weak_eigenvalues

LISTED_BELOW = 0.1
"""A report's search goes at least up to this damping ratio."""
_WIDENING = 1.5
"""The factor on that ratio, each time that a search finds no mode that decays."""
_WIDENED_UP_TO = 0.9
_MAX_LISTED_BELOW = 0.99
_INVERSE_ITERATIONS = 3
_SHIFT_OFFSET = 0.01 * SAME_WITHIN
"""Inverse iteration is shifted off the eigenvalue by this share of it, or its matrix would be singular."""
_POINTS_ON_CIRCLE = 8
_LOG_RADIUS_STEP = 0.01


@shared
def _past_searches(pencil: Pencil) -> dict[float, Array]:
    """Return the store of a pencil's eigenvalues, by the damping ratio that each search went up to."""
    return {}


def eigenvalues_below(pencil: Pencil, below: float) -> Array:
    """Return the eigenvalues with a damping ratio under `below`, in order of rising damping.

    A search that went as far or further is not repeated.
    """
    searches = _past_searches(pencil)
    if not searches or max(searches) < below:
        eigenvalues = np.fromiter(weak_eigenvalues(pencil, below), complex)
        searches[below] = eigenvalues[np.argsort(damping(eigenvalues), kind="stable")]
    widest = searches[max(searches)]
    return widest[damping(widest) < below]


def listed_below(pencil: Pencil, min_damping: float) -> float:
    """Return the damping ratio that a report's search goes up to.

    That is well past the minimum damping, and far enough to include a mode that decays.
    """
    below = max(LISTED_BELOW, min_damping + LISTED_BELOW / 2)
    while below < _WIDENED_UP_TO and not (eigenvalues_below(pencil, below).real < 0).any():
        below *= _WIDENING
    return min(round(below, 2), _MAX_LISTED_BELOW)


def eigenmodes(pencil: Pencil, eigenvalues: Array, below: float) -> Eigenmodes:
    """Return these modes of a search up to `below` with their eigenvectors, by inverse iteration."""
    right = np.zeros((pencil.order, len(eigenvalues)), complex)
    left = np.zeros_like(right)
    # The copies of a repeated mode are taken together, so that they get independent vectors.
    is_same = np.abs(eigenvalues - eigenvalues[:, None]) < SAME_WITHIN * np.abs(eigenvalues)
    group_count, group_of = csgraph.connected_components(is_same)
    for group in range(group_count):
        copies = group_of == group
        resolvent = Resolvent(pencil, eigenvalues[copies].mean() * (1 + _SHIFT_OFFSET))
        right[:, copies] = _dominant_vectors(resolvent, pencil.order, copies.sum(), transposed=False)
        left[:, copies] = _dominant_vectors(resolvent, pencil.order, copies.sum(), transposed=True)
    normalised_left = np.linalg.solve(left.T @ right, left.T)
    return Eigenmodes(eigenvalues, right, normalised_left, structural_zeros=None, searched_below=below)


def _dominant_vectors(resolvent: Resolvent, order: int, count: int, *, transposed: bool) -> Array:
    """Return (order, count): an orthonormal basis for the modes nearest to the resolvent's shift."""
    # The same start on the same states, so a repeated mode has one basis in the open loop and the closed.
    basis = np.random.default_rng(0).standard_normal((order, count))
    for _ in range(_INVERSE_ITERATIONS):
        basis, _triangle = np.linalg.qr(resolvent(basis, transposed=transposed))
    return basis


def structural_zeros(pencil: Pencil) -> int:
    """Return the number of modes that are slower than `ZERO_PER_S`.

    By Jensen's formula, the mean of log |det| over a circle rises with the logarithm of its radius at a slope
    that is the number of modes inside.
    """
    # The system is real, so the lower half of a circle mirrors the upper.
    upper_half = np.exp(1j * np.pi * (np.arange(_POINTS_ON_CIRCLE) + 0.5) / _POINTS_ON_CIRCLE)

    def mean_log_determinant(radius_per_s: float) -> float:
        return float(np.mean([pencil.log_determinant(point) for point in radius_per_s * upper_half]))

    inner = mean_log_determinant(ZERO_PER_S * np.exp(-_LOG_RADIUS_STEP / 2))
    outer = mean_log_determinant(ZERO_PER_S * np.exp(_LOG_RADIUS_STEP / 2))
    return round((outer - inner) / _LOG_RADIUS_STEP)
