"""Every mode of a sparse system with less than a given damping, growing ones included.

Arnoldi's method on the resolvent at a shift σ finds the modes near σ, and also shows where there are none.
From a start v, it reaches the unit vector p(T)·v, where p(μ) = Π (μ - Ritz value) / Π (subdiagonal). A mode
with the eigenvalue μ of T and the unit left vector w so has |w·v| ≤ 1 / |p(μ)|, which a random v is unlikely
to meet where p is large. Modes that are found are projected out, and new shifts and starts follow until the
whole sector is cleared. A repeated mode keeps its place from clearing until each copy is found.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import linalg

from cosim.core.errors import SolverError
from cosim.core.types import Array
from cosim.linear.algebra.pencil import Pencil, Resolvent
from cosim.linear.algebra.statespace import FASTEST_PER_S
from cosim.linear.modal.modes import ZERO_PER_S
from cosim.linear.modal.sector import Sector

MISS_CHANCE = 1e-9
"""That one start clears the place of a given mode."""
_STEPS = 60
_BALANCED_AT = 3 + 8j
_PROBES = 3
_CONVERGED = 1e-10
_BEYOND = 0.01
"""Modes with this much more damping are projected out too, or the sector's edge could not be cleared."""
_MOST_IDLE_SHIFTS = 200
SAME = 1e-6
"""Relative to its size, how near a mode is to another or to the real axis to count as on it."""


def weak_eigenvalues(pencil: Pencil, below: float, first_shift: complex | None = None) -> Iterator[complex]:
    """One of each conjugate pair as they are found, without the structural zeros."""
    sector = Sector(below)
    random = np.random.default_rng(0)
    found = np.zeros((0, pencil.order), dtype=complex)
    idle = 0
    weak: list[complex] = []
    scale = _balancing(pencil, random)
    while sector and len(found) < pencil.order:
        shift = first_shift or sector.middle()
        first_shift = None
        basis, hessenberg = _arnoldi(Resolvent(pencil, shift), scale, found, _noise(random, pencil.order))
        inverses, vectors = linalg.eig(hessenberg[:-1])
        sector.clear(partial(_is_empty, shift, inverses, hessenberg.diagonal(-1).real, pencil.order))
        values = shift - 1 / np.where(inverses == 0, 1e-300, inverses)
        new, directions = _converged(hessenberg, inverses, vectors, _inside(values, below + _BEYOND, 2.0))
        found = np.vstack([found, directions.T @ basis]) if len(new) else found
        values = _real_if_nearly(values[new])
        weak += (values := values[_inside(values, below)]).tolist()
        yield from values[values.imag >= 0].tolist()
        if (idle := 0 if len(new) else idle + 1) > _MOST_IDLE_SHIFTS:
            raise SolverError(
                f"The search for weak modes cannot tell whether there is one near {shift:.3g}/s. A dynamic "
                "model may have an extreme gain or time constant."
            )
    # One below the axis that has no conjugate is a real mode with more rounding than usual.
    for value in (value for value in weak if value.imag < 0):
        if np.abs(np.array(weak) - value.conjugate()).min() > -value.imag:
            yield complex(value.real)


def _inside(values: Array, below: float, slack: float = 1.0) -> Array:
    size = np.abs(values)
    return (size > ZERO_PER_S / slack) & (size < FASTEST_PER_S * slack) & (-values.real < below * size)


def _real_if_nearly(values: Array) -> Array:
    return np.where(np.abs(values.imag) < SAME * np.abs(values), values.real, values)


def _noise(random: np.random.Generator, *shape: int) -> Array:
    return random.standard_normal(shape) + 1j * random.standard_normal(shape)


def _balancing(pencil: Pencil, random: np.random.Generator) -> Array:
    """A scale for each state that evens out the resolvent's rows and columns, as random probes show them."""
    resolvent = Resolvent(pencil, _BALANCED_AT)
    scale = np.ones((pencil.order, 1))
    for _ in range(_PROBES):
        probes = np.exp(2j * np.pi * random.random((pencil.order, _PROBES)))
        rows = resolvent(scale * probes) / scale
        columns = resolvent(probes / scale, transposed=True) * scale
        sizes = [np.linalg.norm(part, axis=1, keepdims=True) + 1e-4 for part in (rows, columns)]
        scale *= np.sqrt(sizes[0] / sizes[1])
    return scale[:, 0]


def _arnoldi(resolvent: Resolvent, scale: Array, found: Array, start: Array) -> tuple[Array, Array]:
    """Orthonormal rows, at right angles to those `found`, and the resolvent's Hessenberg matrix on them."""
    known = len(found)
    steps = min(_STEPS, len(start) - len(found))
    rows = np.empty((known + steps + 1, len(start)), complex)
    hessenberg = np.zeros((steps + 1, steps), complex)
    rows[:known] = found

    def append(vector: Array, count: int) -> Array:
        """Its coordinates in the rows so far and in the one that it adds."""
        total = np.zeros(count, complex)
        size = float(np.linalg.norm(vector))
        least = max(1e-15 * size, 1e-300)  # Nothing below the rounding is known of what is left.
        for _ in range(2):
            along = (rows[:count] @ vector.conj()).conj()
            vector -= along @ rows[:count]
            total += along
        size = max(float(np.linalg.norm(vector)), least)
        rows[count] = vector * (1 / size)
        return np.r_[total[known:], size]

    append(start, known)
    for step in range(steps):
        column = append(resolvent(scale * rows[known + step]) * (1 / scale), known + step + 1)
        hessenberg[: step + 2, step] = column
        if column[-1].real <= 1e-13 * np.linalg.norm(column):
            break
    return rows[known : known + step + 1], hessenberg[: step + 2, : step + 1]


def _is_empty(
    shift: complex, inverses: Array, subdiagonal: Array, order: int, centres: Array, radii: Array
) -> Array:
    """For discs of λ. Each maps to a disc of μ = 1 / (shift - λ), or to the outside of one."""
    apart = shift - centres
    power = np.abs(apart) ** 2 - radii**2
    with np.errstate(divide="ignore", invalid="ignore"):
        from_middle = np.abs((apart.conj() / power)[:, None] - inverses)
        gaps = np.sign(power)[:, None] * from_middle - (radii / power)[:, None]
        least = np.log(np.maximum(gaps, 0.0)).sum(axis=1) - np.log(subdiagonal).sum()
    # A random unit vector has |w·v|² < t with a chance below order · t.
    return (2 * least > np.log(order / MISS_CHANCE)) | (np.abs(apart) + radii < 1e-12 * abs(shift))


def _converged(hessenberg: Array, inverses: Array, vectors: Array, wanted: Array) -> tuple[Array, Array]:
    """Which of the wanted Ritz pairs have converged, and orthonormal columns for them."""
    errors = np.abs(hessenberg[-1, -1] * vectors[-1])
    new = np.flatnonzero(wanted & (errors < _CONVERGED * np.abs(inverses)))
    new = new[np.argsort(errors[new] / np.abs(inverses[new]))]
    directions = np.linalg.qr(vectors[:, new])[0]
    # Nearly parallel vectors span a direction that is less exact than either.
    exact = np.abs(hessenberg[-1, -1] * directions[-1]) < 10 * _CONVERGED * np.abs(inverses[new])
    count = int(np.cumprod(exact).sum())
    return new[:count], directions[:, :count]
