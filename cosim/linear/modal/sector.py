"""The part of the complex plane where weak modes could still hide, as cells on a polar grid."""

from collections.abc import Callable

import numpy as np

from cosim.core.types import Array
from cosim.linear.algebra.statespace import FASTEST_PER_S
from cosim.linear.modal.modes import ZERO_PER_S

_CELLS_ACROSS = 4
# These three are lengths in log λ.
_MIN_HALF_WIDTH = 1e-3
"""A cell this small is not split further."""
_MAX_GAP = 0.3
"""Cells whose sizes |λ| are nearer than this belong to one cluster."""
_SHIFT_REACH = 5.0
"""The length of the longest cluster that one shift can clear."""
_QUARTER_CENTRES = np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j]) / 2


class Sector:
    """The cells that a search has yet to clear. It is true while any is left.

    At first they cover all λ in the upper half plane with a damping ratio under `below`, and a size from
    `ZERO_PER_S` to `FASTEST_PER_S`. That is a rectangle in log λ, and the cells are squares there.
    """

    def __init__(self, below: float) -> None:
        width = np.arccos(-below) / _CELLS_ACROSS
        log_sizes = np.arange(np.log(ZERO_PER_S), np.log(FASTEST_PER_S), width) + width / 2
        angles = width * (np.arange(_CELLS_ACROSS) + 0.5)
        self._centres = np.add.outer(log_sizes, 1j * angles).ravel()
        self._half_widths = np.full(len(self._centres), width / 2)

    def __bool__(self) -> bool:
        return bool(len(self._centres))

    def next_shift(self) -> complex:
        """Return λ at the cell that is nearest to the middle of the slowest cluster of cells."""
        slowest_first = np.argsort(self._centres.real - self._half_widths)
        centres = self._centres[slowest_first]
        half_widths = self._half_widths[slowest_first]
        starts = centres.real - half_widths
        ends = np.maximum.accumulate(centres.real + half_widths)
        next_is_too_far = starts[1:] > np.minimum(ends[:-1] + _MAX_GAP, starts[0] + _SHIFT_REACH)
        last_of_cluster = np.r_[next_is_too_far, True].argmax()
        cluster = slice(last_of_cluster + 1)

        middle = np.average(centres[cluster], weights=half_widths[cluster] ** 2)
        nearest = np.abs(centres[cluster] - middle).argmin()
        return complex(np.exp(centres[nearest]))

    def clear(self, is_empty: Callable[[Array, Array], Array]) -> None:
        """Drop the cells, and the parts of cells, that hold no mode.

        `is_empty(centres, radii)` says which of these discs of λ are known to hold none.
        """
        centres = self._centres
        half_widths = self._half_widths
        kept_centres = []
        kept_half_widths = []
        while len(centres):
            points = np.exp(centres)
            enclosing_radii = np.abs(points) * np.expm1(np.sqrt(2) * half_widths)
            in_doubt = ~is_empty(points, enclosing_radii)
            centres = centres[in_doubt]
            half_widths = half_widths[in_doubt]

            # Where the centre itself is clear, a quarter of the cell may be.
            centre_is_clear = is_empty(points[in_doubt], np.zeros_like(half_widths))
            split = centre_is_clear & (half_widths > _MIN_HALF_WIDTH)
            kept_centres.append(centres[~split])
            kept_half_widths.append(half_widths[~split])
            centres = (centres[split, None] + half_widths[split, None] * _QUARTER_CENTRES).ravel()
            half_widths = np.repeat(half_widths[split] / 2, len(_QUARTER_CENTRES))
        self._centres = np.concatenate(kept_centres)
        self._half_widths = np.concatenate(kept_half_widths)
