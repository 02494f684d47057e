"""Modes of a closed loop, each with the damping that is asked of it."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.optimize import linear_sum_assignment

from cosim.core.types import Array
from cosim.verify import MOST_DRIFT_PER_S

ZERO_PER_S = 1e-3
"""Slower modes are structural: the angle reference, devices out of service, idle integrators."""
KEPT_SHARE = 0.9
"""Of its own damping, what a weak mode of the bare grid must keep."""
WEAK_BELOW = 0.3
# A mode with no damping at all grows by this much through rounding.
ROUNDING_PER_S = 1e-6


def damping(eigenvalues: Array) -> Array:
    return -eigenvalues.real / np.abs(eigenvalues)


def damping_change(eigenvalues: Array, moves: Array) -> Array:
    """To first order, when the eigenvalues move by `moves`."""
    real = eigenvalues.real
    imaginary = eigenvalues.imag
    return imaginary * (real * moves.imag - imaginary * moves.real) / np.abs(eigenvalues) ** 3


def frequency_hz(eigenvalues: Array) -> Array:
    return np.abs(eigenvalues.imag) / (2 * np.pi)


def is_unstable(eigenvalues: Array) -> Array:
    """Return which modes make a grid unstable: those that grow, other than a slow drift."""
    tolerated_per_s = np.where(eigenvalues.imag == 0, MOST_DRIFT_PER_S, ROUNDING_PER_S)
    return eigenvalues.real > tolerated_per_s


def distinct(eigenvalues: Array) -> Array:
    """One of each conjugate pair, without the structural zeros."""
    return (eigenvalues.imag >= 0) & (np.abs(eigenvalues) > ZERO_PER_S)


@dataclass(frozen=True, eq=False)
class Eigenmodes:
    """The modes of a matrix, least damped first. Eigenvectors are kept for those below 30% damping."""

    eigenvalues: Array
    right: Array
    left: Array
    """Rows, with left @ right the identity."""
    structural_zeros: int | None
    """A search does not count them."""
    searched_below: float | None = None
    """From a search: only the modes with less damping are here, and each has its vectors."""

    @classmethod
    def of(cls, matrix: Array) -> "Eigenmodes":
        values, left, right = linalg.eig(matrix, left=True, check_finite=False)
        kept = np.flatnonzero(distinct(values))
        kept = kept[np.argsort(damping(values[kept]), kind="stable")]
        weak = kept[damping(values[kept]) < WEAK_BELOW]
        right = right[:, weak]
        left = left[:, weak].conj().T
        # Identical machines give repeated modes, whose left and right vectors need not pair up.
        left = np.linalg.solve(left @ right, left) if len(weak) else left
        return cls(values[kept], right, left, int((np.abs(values) <= ZERO_PER_S).sum()))

    @property
    def damping(self) -> Array:
        return damping(self.eigenvalues)

    @property
    def participation(self) -> Array:
        """(states, weak modes): how much each state takes part, free of its unit."""
        return np.abs(self.right * self.left.T)


def ancestors(closed: Eigenmodes, bare: Eigenmodes, below: float) -> Array:
    """For each closed-loop mode, the bare grid's mode with less damping than `below` that it continues.

    The bare grid's states come first in the closed loop. A mode continues the bare mode that takes
    most part in it, one to one; the others, the controller's own among them, get NaN.
    """
    found = np.full(len(closed.eigenvalues), np.nan, dtype=complex)
    size = len(bare.right)
    weak = min(int((bare.damping < below).sum()), bare.right.shape[1])
    share = (bare.left[:weak] @ closed.right[:size]) * (closed.left[:, :size] @ bare.right[:, :weak]).T
    if closed.searched_below is not None:
        # A bare mode's shares add up to one. If it went on in a mode beyond the search, no other inherits it.
        share = np.hstack([share, np.diag(1 - share.sum(axis=1))])
    share = np.abs(share)
    for old, new in zip(*linear_sum_assignment(share, maximize=True), strict=True):
        if share[old, new] > 0.1 and new < len(found):
            found[new] = bare.eigenvalues[old]
    return found


def inherited_below(floor: float, allowance: float = 0.0) -> float:
    """A bare mode with more damping than this changes neither the floor nor the allowance."""
    return max(floor / KEPT_SHARE, floor + 2 * allowance)


def damping_floors(
    closed: Eigenmodes, bare: Eigenmodes, floor: float, allowance: float = 0.0
) -> tuple[Array, Array]:
    """The least damping allowed to each closed-loop mode, and what training keeps above that.

    A mode that drifts slowly in the bare grid gets -inf while it grows no faster than the same share allows.
    Any other that grows in the bare grid gets zero, and so must decay.
    The allowance is at most half of what a mode has to spare in the bare grid.
    """
    origin = ancestors(closed, bare, inherited_below(floor, allowance))
    with np.errstate(invalid="ignore"):
        own = damping(origin)
        floors = np.fmin(floor, KEPT_SHARE * own)
        allowances = np.fmin(allowance, (own - floors) / 2)
        grew = origin.real > 0
        excused = ~is_unstable(origin) & (KEPT_SHARE * closed.eigenvalues.real <= origin.real)
        floors[grew] = np.where(excused, -np.inf, 0.0)[grew]
    return floors, np.where(grew, 0.0, allowances)
