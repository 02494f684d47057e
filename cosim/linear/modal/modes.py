"""The modes of a linear system, their damping, and the minimum damping that each must have."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.optimize import linear_sum_assignment

from cosim.core.types import Array
from cosim.verify import MAX_DRIFT_PER_S

ZERO_PER_S = 1e-3
"""Slower modes are structural zeros: the angle reference, devices out of service, idle integrators."""
KEPT_DAMPING_SHARE = 0.9
"""The share of its damping that a weak mode of the bare grid must keep in the closed loop."""
WEAK_DAMPING = 0.3
"""A mode with a lower damping ratio is weak, and its eigenvectors are kept."""
ROUNDING_PER_S = 1e-6
"""A mode with no damping at all may seem to grow at this rate, through rounding."""
_MIN_INHERITED_SHARE = 0.1
"""A closed-loop mode with a smaller share of a bare mode does not continue it."""


def damping(eigenvalues: Array) -> Array:
    """Return each eigenvalue's damping ratio, which is negative if the mode grows."""
    return -eigenvalues.real / np.abs(eigenvalues)


def damping_change(eigenvalues: Array, moves: Array) -> Array:
    """Return the change of the damping ratios, to first order, when the eigenvalues move by `moves`."""
    real = eigenvalues.real
    imaginary = eigenvalues.imag
    return imaginary * (real * moves.imag - imaginary * moves.real) / np.abs(eigenvalues) ** 3


def frequency_hz(eigenvalues: Array) -> Array:
    """Return the frequency of each eigenvalue, given in 1/s."""
    return np.abs(eigenvalues.imag) / (2 * np.pi)


def is_unstable(eigenvalues: Array) -> Array:
    """Return which modes make a grid unstable: those that grow, other than a slow drift.

    Only an exactly real mode can be a drift here. The certificate has a rule of its own,
    `verify.unstable_mode`, under which an oscillation of up to 0.001 rad/s can be one too.
    """
    tolerated_per_s = np.where(eigenvalues.imag == 0, MAX_DRIFT_PER_S, ROUNDING_PER_S)
    return eigenvalues.real > tolerated_per_s


def distinct(eigenvalues: Array) -> Array:
    """Return a mask that keeps one of each conjugate pair, and drops the structural zeros."""
    return (eigenvalues.imag >= 0) & (np.abs(eigenvalues) > ZERO_PER_S)


def ranked_by_damping(eigenvalues: Array) -> Array:
    """Return the indices of the distinct modes, in order of rising damping."""
    indices = np.flatnonzero(distinct(eigenvalues))
    return indices[np.argsort(damping(eigenvalues[indices]), kind="stable")]


@dataclass(frozen=True, eq=False)
class Eigenmodes:
    """The modes of a linear system, in order of rising damping.

    Attributes:
        eigenvalues: In 1/s: one of each conjugate pair, without the structural zeros.
        right: (states, weak modes): the right eigenvectors of the modes under `WEAK_DAMPING`.
        left: (weak modes, states): their left eigenvectors, scaled so that left @ right is the identity.
        structural_zeros: The number of those. None after a search, which does not count them.
        searched_below: After a search, the damping ratio that it went up to. Only the modes with less are
            here, and each has its eigenvectors.
    """

    eigenvalues: Array
    right: Array
    left: Array
    structural_zeros: int | None
    searched_below: float | None = None

    @classmethod
    def of(cls, matrix: Array) -> "Eigenmodes":
        """Return all modes of a dense state matrix."""
        eigenvalues, left, right = linalg.eig(matrix, left=True, check_finite=False)
        ranked = ranked_by_damping(eigenvalues)
        weak = ranked[damping(eigenvalues[ranked]) < WEAK_DAMPING]
        right = right[:, weak]
        left = left[:, weak].conj().T
        if len(weak):
            # Identical machines give repeated modes, whose left and right vectors need not pair up.
            left = np.linalg.solve(left @ right, left)
        zero_count = int((np.abs(eigenvalues) <= ZERO_PER_S).sum())
        return cls(eigenvalues[ranked], right, left, zero_count)

    @property
    def weak_count(self) -> int:
        """The number of modes that have eigenvectors. They are the first ones."""
        return len(self.left)

    @property
    def damping(self) -> Array:
        """The damping ratio of each mode."""
        return damping(self.eigenvalues)

    @property
    def participation(self) -> Array:
        """(states, weak modes): the participation factors, which do not depend on the states' units."""
        return np.abs(self.right * self.left.T)


class DampingLimits(NamedTuple):
    """What is asked of each mode of a closed loop.

    Attributes:
        minimum: The minimum damping ratio.
        allowance: The further damping that training keeps above that.
    """

    minimum: Array
    allowance: Array


def damping_floors(
    closed: Eigenmodes, bare: Eigenmodes, min_damping: float, allowance: float = 0.0
) -> DampingLimits:
    """Return the minimum damping of each closed-loop mode, and the allowance that training keeps above it.

    The minimum is `min_damping`, except for a mode that continues one of the bare grid:

    - One that is weak there must keep `KEPT_DAMPING_SHARE` of its damping.
    - One that drifts slowly there gets -inf, while it grows no faster than the same share allows.
    - Any other that grows there gets zero, and so must decay.

    The allowance is at most half of what a mode has to spare in the bare grid.
    """
    origins = _bare_origins(closed, bare, inherited_below(min_damping, allowance))
    with np.errstate(invalid="ignore"):
        # A mode with no origin has NaN here, which `fmin` passes over.
        bare_damping = damping(origins)
        minimum = np.fmin(min_damping, KEPT_DAMPING_SHARE * bare_damping)
        allowances = np.fmin(allowance, (bare_damping - minimum) / 2)

        grows_when_bare = origins.real > 0
        is_tolerated_drift = ~is_unstable(origins) & (
            KEPT_DAMPING_SHARE * closed.eigenvalues.real <= origins.real
        )
    minimum[grows_when_bare] = 0.0
    minimum[grows_when_bare & is_tolerated_drift] = -np.inf
    allowances[grows_when_bare] = 0.0
    return DampingLimits(minimum, allowances)


def inherited_below(min_damping: float, allowance: float = 0.0) -> float:
    """Return the damping ratio above which a bare mode changes neither a minimum nor an allowance."""
    return max(min_damping / KEPT_DAMPING_SHARE, min_damping + 2 * allowance)


def _bare_origins(closed: Eigenmodes, bare: Eigenmodes, below: float) -> Array:
    """Return for each closed-loop mode the eigenvalue of the bare grid that it continues, or NaN.

    Only the bare modes with a damping ratio under `below` count. A mode continues the one that takes most
    part in it, one to one. The controller's own modes continue none.
    """
    # The bare grid's states come first in the closed loop.
    bare_states = slice(len(bare.right))
    weak = slice(min(int((bare.damping < below).sum()), bare.weak_count))
    bare_in_closed = bare.left[weak] @ closed.right[bare_states]
    closed_in_bare = closed.left[:, bare_states] @ bare.right[:, weak]
    shares = bare_in_closed * closed_in_bare.T
    if closed.searched_below is not None:
        # A bare mode's shares add up to one. A further column takes what has gone to modes beyond the
        # search, so that no other mode inherits it.
        shares = np.hstack([shares, np.diag(1 - shares.sum(axis=1))])
    shares = np.abs(shares)

    origins = np.full(len(closed.eigenvalues), np.nan, dtype=complex)
    for bare_mode, closed_mode in zip(*linear_sum_assignment(shares, maximize=True), strict=True):
        if shares[bare_mode, closed_mode] > _MIN_INHERITED_SHARE and closed_mode < len(origins):
            origins[closed_mode] = bare.eigenvalues[bare_mode]
    return origins
