"""The part of the complex plane where weak modes could still hide, as cells on a polar grid."""

from collections.abc import Callable

import numpy as np

from cosim.core.types import Array
from cosim.linear.algebra.statespace import FASTEST_PER_S
from cosim.linear.modal.modes import ZERO_PER_S

_CELLS_ACROSS = 4
_FINEST = 1e-3
# In the logarithm of |λ|: cells nearer than the first are one stretch, and the second is a shift's reach.
_GAP = 0.3
_REACH = 5.0
_QUARTERS = np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j]) / 2


class Sector:
    """At first the upper half of all λ with less damping than `below`. Cells are squares in log λ."""

    def __init__(self, below: float) -> None:
        side = np.arccos(-below) / _CELLS_ACROSS
        radial = np.arange(np.log(ZERO_PER_S), np.log(FASTEST_PER_S), side) + side / 2
        self._centres = np.add.outer(radial, 1j * side * (np.arange(_CELLS_ACROSS) + 0.5)).ravel()
        self._halves = np.full(len(self._centres), side / 2)

    def __bool__(self) -> bool:
        return bool(len(self._centres))

    def middle(self) -> complex:
        """The cell nearest to the middle of the slowest stretch that is left."""
        order = np.argsort(self._centres.real - self._halves)
        centres = self._centres[order]
        halves = self._halves[order]
        starts = centres.real - halves
        ends = np.maximum.accumulate(centres.real + halves)
        apart = np.r_[starts[1:] > np.minimum(ends[:-1] + _GAP, starts[0] + _REACH), True]
        stretch = slice(apart.argmax() + 1)
        mean = np.average(centres[stretch], weights=halves[stretch] ** 2)
        return complex(np.exp(centres[np.abs(centres[stretch] - mean).argmin()]))

    def clear(self, is_empty: Callable[[Array, Array], Array]) -> None:
        """Drop the cells inside discs, given by centre and radius, that hold no mode."""
        centres = self._centres
        halves = self._halves
        left = []
        while len(centres):
            points = np.exp(centres)
            open_ = ~is_empty(points, np.abs(points) * np.expm1(np.sqrt(2) * halves))
            centres = centres[open_]
            halves = halves[open_]
            points = points[open_]
            # Where the centre itself is clear, smaller cells may be.
            split = is_empty(points, 0 * halves) & (halves > _FINEST)
            left.append((centres[~split], halves[~split]))
            centres = (centres[split, None] + halves[split, None] * _QUARTERS).ravel()
            halves = np.repeat(halves[split] / 2, len(_QUARTERS))
        self._centres, self._halves = map(np.concatenate, zip(*left, strict=True))
