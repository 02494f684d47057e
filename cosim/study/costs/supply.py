"""A convex cost as its marginal cost, a rising line through corners, with steps where it jumps."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
from numpy.polynomial import Polynomial

from cosim.core.errors import InputError
from cosim.core.types import Array
from cosim.io.cost_files import CostRow

# For a polynomial above the second degree.
_SEGMENTS = 64
# Published points are rounded, so a marginal cost may fall by this share without being concave.
_ROUNDING = 1e-4


@dataclass(frozen=True, eq=False)
class Supply:
    """From the least output to the greatest, as changes from the schedule. Neither array falls."""

    power_mw: Array
    price: Array

    @classmethod
    def of(cls, row: CostRow, min_mw: float, max_mw: float, schedule_mw: float) -> Self:
        if isinstance(cost := row.cost, Polynomial):
            power_mw = np.linspace(min_mw, max_mw, 2 if cost.trim().degree() <= 2 else _SEGMENTS + 1)
            price = cost.deriv()(power_mw)
            concave = cost.trim().degree() == 2 and cost.coef[2] < 0
        else:
            corners_mw = np.r_[min_mw, cost[1:-1, 0].clip(min_mw, max_mw), max_mw]
            power_mw = np.repeat(corners_mw, 2)[1:-1]
            price = np.repeat(_slopes(cost), 2)
            concave = False
        rising = np.maximum.accumulate(price)
        if concave or (rising - price).max() > _ROUNDING * np.abs(price).max():
            raise InputError(
                f"{row.where}: the cost of the generator at bus {row.bus} is concave: its "
                "marginal cost falls "
                "as its output rises. Equal marginal costs are then no optimum. "
                "Give a convex or linear cost.",
                kind="unsupported",
                line=row.number,
            )
        # A step at a limit is no part of the range.
        first, last = np.flatnonzero(np.diff(power_mw) > 0)[[0, -1]]
        return cls(power_mw[first : last + 2] - schedule_mw, rising[first : last + 2])

    @classmethod
    def merged(cls, parts: Sequence["Supply"]) -> "Supply":
        """Of generators that share a change at equal marginal cost."""
        if len(parts) == 1:
            return parts[0]
        prices = np.unique(np.concatenate([part.price for part in parts]))
        power_mw = np.sum([part.offered_mw(prices) for part in parts], axis=0).T.ravel()
        return cls(np.maximum.accumulate(power_mw), np.repeat(prices, 2))

    def offered_mw(self, price: Array | float) -> Array:
        """The least and the greatest output at which this is the marginal cost, or else the limit."""
        return np.array([_along(price, self.price, self.power_mw, side) for side in ("left", "right")])

    def marginal(self, power_mw: Array | float) -> Array:
        """Just below this output, and just above it."""
        return np.array([_along(power_mw, self.power_mw, self.price, side) for side in ("left", "right")])

    def cost(self, power_mw: float) -> float:
        """In $/h, beyond the cost at the schedule. Past a limit the last marginal cost holds."""
        low_mw, high_mw = sorted((0.0, power_mw))
        edges_mw = np.r_[low_mw, self.power_mw.clip(low_mw, high_mw), high_mw]
        return float(
            np.sign(power_mw) * np.diff(edges_mw) @ self.marginal((edges_mw[1:] + edges_mw[:-1]) / 2)[0]
        )

    @property
    def segments(self) -> tuple[Array, Array, Array]:
        """The width in MW of each, its first marginal cost, and the rise of that with each MW."""
        wide = np.diff(self.power_mw) > 1e-9
        width_mw = np.diff(self.power_mw)[wide]
        return width_mw, self.price[:-1][wide], np.diff(self.price)[wide] / width_mw

    def slope(self, power_mw: float) -> float:
        """Of the marginal cost at this output, or its mean over the range where it is flat there."""
        width_mw, _, slopes = self.segments
        local = slopes[np.searchsorted(self.power_mw[0] + np.cumsum(width_mw[:-1]), power_mw)]
        return float(local or np.ptp(self.price) / np.ptp(self.power_mw))


def _slopes(points: Array) -> Array:
    return np.diff(points[:, 1]) / np.diff(points[:, 0])


def cost_at(row: CostRow, power_mw: float) -> float:
    """In $/h. A piecewise-linear cost goes on along its end segments, as in MATPOWER."""
    if isinstance(row.cost, Polynomial):
        return float(row.cost(power_mw))
    return float((row.cost[:-1, 1] + _slopes(row.cost) * (power_mw - row.cost[:-1, 0])).max())


def _along(at: Array | float, x: Array, y: Array, side: Literal["left", "right"]) -> Array:
    """Interpolation that takes one side where x repeats, and holds the ends."""
    after = np.searchsorted(x, at, side)
    low = np.maximum(after - 1, 0)
    high = np.minimum(after, len(x) - 1)
    return y[low] + (y[high] - y[low]) * (at - x[low]) / np.where(high > low, x[high] - x[low], 1.0)
