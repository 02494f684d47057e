"""Every mode of a sparse system with less than a given damping, growing ones included.

Arnoldi's method on the resolvent T at a shift σ finds the modes near σ, and also shows where there are none.
From a start v, it reaches the unit vector p(T)·v, where p(μ) = Π (μ - Ritz value) / Π (subdiagonal). A mode
with the eigenvalue μ of T and the unit left vector w so has |w·v| ≤ 1 / |p(μ)|, which a random v is unlikely
to meet where p is large. Modes that are found are projected out, and new shifts and starts follow until the
whole sector is cleared. A repeated mode keeps its place from clearing until each copy is found.
"""

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from cosim.core.errors import SolverError
from cosim.core.types import Array
from cosim.linear.algebra.pencil import Pencil, Resolvent
from cosim.linear.algebra.statespace import FASTEST_PER_S
from cosim.linear.modal.modes import ZERO_PER_S
from cosim.linear.modal.sector import Sector

MISS_CHANCE = 1e-9
"""The chance that one start clears the place of a given mode."""
SAME_WITHIN = 1e-6
"""A mode that is within this share of its size from another, or from the real axis, counts as on it."""
_ARNOLDI_STEPS = 60
_CONVERGED = 1e-10
"""The relative residual at which a Ritz value counts as a mode."""
_MAX_IDLE_SHIFTS = 200
"""The search gives up after this many shifts in a row that find no mode."""
# Modes just outside the sector are projected out too, or its edges could not be cleared.
_BEYOND_DAMPING = 0.01
_BEYOND_SIZE_FACTOR = 2.0

_BALANCING_SHIFT_PER_S = 3 + 8j
_BALANCING_ROUNDS = 3
_BALANCING_PROBES = 3
_TINY = 1e-300
"""Stands for zero in a divisor."""


def weak_eigenvalues(pencil: Pencil, below: float, first_shift: complex | None = None) -> Iterator[complex]:
    """Yield the eigenvalues with a damping ratio under `below`, as they are found.

    They are one of each conjugate pair, without the structural zeros. The search starts at `first_shift`, if
    that is given.

    Raises:
        SolverError: If some part of the sector cannot be cleared.
    """
    sector = Sector(below)
    random = np.random.default_rng(0)
    scale = _balancing_scale(pencil, random)
    projected_out = np.zeros((0, pencil.order), dtype=complex)
    weak: list[complex] = []
    idle_shifts = 0
    while sector and len(projected_out) < pencil.order:
        shift = first_shift or sector.next_shift()
        first_shift = None
        start = random.standard_normal(pencil.order) + 1j * random.standard_normal(pencil.order)
        ritz = _RitzPairs(pencil, shift, scale, projected_out, start)
        sector.clear(ritz.shows_empty)

        wanted = _in_sector(ritz.eigenvalues, below + _BEYOND_DAMPING, _BEYOND_SIZE_FACTOR)
        eigenvalues, directions = ritz.converged(wanted)
        if len(eigenvalues):
            projected_out = np.vstack([projected_out, directions])
            idle_shifts = 0
        else:
            idle_shifts += 1
        if idle_shifts > _MAX_IDLE_SHIFTS:
            raise SolverError(
                f"The search for weak modes cannot tell whether there is one near {shift:.3g}/s. A dynamic "
                "model may have an extreme gain or time constant."
            )

        eigenvalues = _real_if_nearly(eigenvalues)
        eigenvalues = eigenvalues[_in_sector(eigenvalues, below)]
        weak += eigenvalues.tolist()
        yield from eigenvalues[eigenvalues.imag >= 0].tolist()
    yield from _unpaired_as_real(weak)


def _in_sector(eigenvalues: Array, below: float, size_factor: float = 1.0) -> Array:
    """Return which have a damping ratio under `below`, and a size in the range widened by this factor."""
    sizes = np.abs(eigenvalues)
    in_range = (sizes > ZERO_PER_S / size_factor) & (sizes < FASTEST_PER_S * size_factor)
    return in_range & (-eigenvalues.real < below * sizes)


def _real_if_nearly(eigenvalues: Array) -> Array:
    is_nearly_real = np.abs(eigenvalues.imag) < SAME_WITHIN * np.abs(eigenvalues)
    return np.where(is_nearly_real, eigenvalues.real, eigenvalues)


def _unpaired_as_real(eigenvalues: list[complex]) -> Iterator[complex]:
    """Yield those below the axis that have no conjugate: they are real, with more rounding than usual."""
    for eigenvalue in eigenvalues:
        if eigenvalue.imag < 0:
            nearest_to_conjugate = np.abs(np.array(eigenvalues) - eigenvalue.conjugate()).min()
            if nearest_to_conjugate > -eigenvalue.imag:
                yield complex(eigenvalue.real)


def _balancing_scale(pencil: Pencil, random: np.random.Generator) -> Array:
    """Return a scale for each state that evens out the resolvent's rows and columns, by random probes."""
    resolvent = Resolvent(pencil, _BALANCING_SHIFT_PER_S)

    def sizes(responses: Array) -> Array:
        # The constant keeps a state that nothing reaches from getting an extreme scale.
        return np.linalg.norm(responses, axis=1, keepdims=True) + 1e-4

    scale = np.ones((pencil.order, 1))
    for _ in range(_BALANCING_ROUNDS):
        probes = np.exp(2j * np.pi * random.random((pencil.order, _BALANCING_PROBES)))
        row_sizes = sizes(resolvent(scale * probes) / scale)
        column_sizes = sizes(resolvent(probes / scale, transposed=True) * scale)
        scale *= np.sqrt(row_sizes / column_sizes)
    return scale[:, 0]


class _RitzPairs:
    """What one run of Arnoldi's method shows of the modes near a shift.

    Attributes:
        eigenvalues: The estimate λ = shift - 1 / μ for each Ritz value μ of the resolvent.
    """

    def __init__(
        self, pencil: Pencil, shift: complex, scale: Array, projected_out: Array, start: Array
    ) -> None:
        self._shift = shift
        self._order = pencil.order
        self._basis, self._hessenberg = _arnoldi(Resolvent(pencil, shift), scale, projected_out, start)
        self._values, self._vectors = linalg.eig(self._hessenberg[:-1])
        self.eigenvalues = shift - 1 / np.where(self._values == 0, _TINY, self._values)

    def shows_empty(self, centres: Array, radii: Array) -> Array:
        """Return which of these discs of λ hold no further mode, because |p(μ)| is large all over them."""
        # μ = 1 / (shift - λ) maps each disc to a disc, or to the outside of one if the shift is in it.
        offsets = self._shift - centres
        power = np.abs(offsets) ** 2 - radii**2
        with np.errstate(divide="ignore", invalid="ignore"):
            image_centres = offsets.conj() / power
            signed_image_radii = radii / power
            to_centres = np.abs(image_centres[:, None] - self._values)
            distances = np.sign(power)[:, None] * to_centres - signed_image_radii[:, None]
            log_numerator = np.log(np.maximum(distances, 0.0)).sum(axis=1)
            min_log_p = log_numerator - np.log(self._hessenberg.diagonal(-1).real).sum()
        # A random unit vector has |w·v|² < t with a chance below order · t.
        is_large = 2 * min_log_p > np.log(self._order / MISS_CHANCE)
        is_the_shift_itself = np.abs(offsets) + radii < 1e-12 * abs(self._shift)
        return is_large | is_the_shift_itself

    def converged(self, wanted: Array) -> tuple[Array, Array]:
        """Return those of the wanted eigenvalues that have converged, and orthonormal rows that span them."""
        last_subdiagonal = self._hessenberg[-1, -1]
        sizes = np.abs(self._values)
        residuals = np.abs(last_subdiagonal * self._vectors[-1])
        best_first = np.flatnonzero(wanted & (residuals < _CONVERGED * sizes))
        best_first = best_first[np.argsort(residuals[best_first] / sizes[best_first])]
        directions, _ = np.linalg.qr(self._vectors[:, best_first])

        # Nearly parallel vectors span a direction that is less exact than either. Stop before the first such.
        is_exact = np.abs(last_subdiagonal * directions[-1]) < 10 * _CONVERGED * sizes[best_first]
        count = int(np.cumprod(is_exact).sum())
        return self.eigenvalues[best_first[:count]], directions[:, :count].T @ self._basis


def _arnoldi(resolvent: Resolvent, scale: Array, projected_out: Array, start: Array) -> tuple[Array, Array]:
    """Return an orthonormal Krylov basis as rows, and the scaled resolvent's Hessenberg matrix on it.

    The basis is at right angles to the rows of `projected_out`. The matrix is (steps + 1, steps).
    """
    first = len(projected_out)
    max_steps = min(_ARNOLDI_STEPS, len(start) - first)
    rows = np.empty((first + max_steps + 1, len(start)), complex)
    rows[:first] = projected_out
    hessenberg = np.zeros((max_steps + 1, max_steps), complex)

    def set_row(index: int, vector: Array) -> Array:
        """Store the vector's part at right angles to all earlier rows, and return its Krylov coordinates."""
        # Nothing below the rounding is known of what is left.
        rounding = max(1e-15 * float(np.linalg.norm(vector)), _TINY)
        coordinates = np.zeros(index, complex)
        for _ in range(2):  # Gram-Schmidt keeps the rows orthogonal only if it is done twice.
            along = (rows[:index] @ vector.conj()).conj()
            vector -= along @ rows[:index]
            coordinates += along
        remainder = max(float(np.linalg.norm(vector)), rounding)
        rows[index] = vector * (1 / remainder)
        return np.r_[coordinates[first:], remainder]

    set_row(first, start)
    for step in range(max_steps):
        image = resolvent(scale * rows[first + step]) * (1 / scale)
        column = set_row(first + step + 1, image)
        hessenberg[: step + 2, step] = column
        space_is_exhausted = column[-1].real <= 1e-13 * np.linalg.norm(column)
        if space_is_exhausted:
            break
    steps = step + 1
    return rows[first : first + steps], hessenberg[: steps + 1, :steps]
