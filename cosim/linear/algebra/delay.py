"""A constant delay as a rational filter, so that a loop with one has a state matrix."""

from math import comb, factorial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from cosim.core.types import Array

_SHORT_DELAY_S = 0.1
_SHORT_DELAY_ORDER = 2
_LONG_DELAY_ORDER = 4


class Filter(NamedTuple):
    """The filter dx/dt = a·x + b·u, y = c·x + d·u, with one input and one output."""

    a: Array
    b: Array
    c: Array
    d: float

    @classmethod
    def constant(cls, gain: float) -> "Filter":
        """Return the filter y = gain·u, which has no states."""
        return cls(np.zeros((0, 0)), np.zeros(0), np.zeros(0), gain)

    @property
    def order(self) -> int:
        return len(self.a)


def delay_filter(delay_s: float) -> Filter:
    """Return a Padé approximant of the delay, in balanced companion form."""
    if not delay_s:
        return Filter.constant(1.0)
    order = _SHORT_DELAY_ORDER if delay_s < _SHORT_DELAY_S else _LONG_DELAY_ORDER

    # exp(-p·delay) ≈ D(-p) / D(p). The coefficients are in ascending powers of p, and D is made monic.
    powers = range(order + 1)
    coefficients = np.array([comb(order, k) * factorial(2 * order - k) * delay_s**k for k in powers])
    numerator = coefficients * (-1.0) ** np.arange(order + 1) / coefficients[-1]
    denominator = coefficients / coefficients[-1]

    companion = np.eye(order, k=1)
    companion[-1] = -denominator[:-1]
    a, (scale, _) = linalg.matrix_balance(companion, permute=False, separate=True)
    b = np.eye(order)[-1] / scale
    d = float(numerator[-1])
    c = (numerator - d * denominator)[:-1] * scale
    return Filter(a, b, c, d)
