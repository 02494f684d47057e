"""A convex cost as its marginal cost, a rising line through corners, with steps where it jumps."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, Self

import numpy as np
from numpy.polynomial import Polynomial

from cosim.core.errors import InputError
from cosim.core.types import Array
from cosim.io.cost_files import CostRow

# The marginal cost of a polynomial above the second degree is drawn with so many straight lines.
_SEGMENTS = 64
# Published points are rounded, so a marginal cost may fall by this share without being concave.
_ROUNDING = 1e-4
# Between corners nearer than this, the marginal cost steps.
_MIN_WIDTH_MW = 1e-9


class Segments(NamedTuple):
    """The straight pieces of a supply curve: their widths, first marginal costs, and rises for each MW."""

    width_mw: Array
    price: Array
    slope: Array


@dataclass(frozen=True, eq=False)
class Supply:
    """A supply curve, from the minimum output to the maximum. Neither array ever falls.

    Attributes:
        power_mw: The output at each corner, as a change from the schedule.
        price: The marginal cost at each corner, in $/MWh.
    """

    power_mw: Array
    price: Array

    @classmethod
    def of(cls, row: CostRow, min_mw: float, max_mw: float, schedule_mw: float) -> Self:
        """Return the curve of a published cost between two limits. A concave cost is refused."""
        power_mw, price = _corners(row.cost, min_mw, max_mw)
        rising_price = np.maximum.accumulate(price)
        falls = (rising_price - price).max() > _ROUNDING * np.abs(price).max()
        if falls or _is_concave_quadratic(row.cost):
            raise InputError(
                f"{row.where}: the cost of the generator at bus {row.bus} is concave: its marginal cost "
                "falls as its output rises. Equal marginal costs are then no optimum. Give a convex or "
                "linear cost.",
                kind="unsupported",
                line=row.number,
            )
        # A step at a limit is no part of the range.
        wide_segments = np.flatnonzero(np.diff(power_mw) > 0)
        kept = slice(wide_segments[0], wide_segments[-1] + 2)
        return cls(power_mw[kept] - schedule_mw, rising_price[kept])

    @classmethod
    def merged(cls, parts: Sequence["Supply"]) -> "Supply":
        """Return the curve of generators that share a change at equal marginal cost."""
        if len(parts) == 1:
            return parts[0]
        prices = np.unique(np.concatenate([part.price for part in parts]))
        return cls.from_offers(prices, np.sum([part.offered_mw(prices) for part in parts], axis=0))

    @classmethod
    def from_offers(cls, prices: Array, offered_mw: Array) -> "Supply":
        """Return the curve with these minimum and maximum outputs, shape (2, prices), at rising prices."""
        power_mw = offered_mw.T.ravel()
        return cls(np.maximum.accumulate(power_mw), np.repeat(prices, 2))

    @property
    def limits_mw(self) -> Array:
        """The minimum and the maximum output, as changes from the schedule."""
        return self.power_mw[[0, -1]]

    def offered_mw(self, price: Array | float) -> Array:
        """Return the minimum and the maximum output with this marginal cost, or the limit if none has it."""
        return _on_both_sides(price, self.price, self.power_mw)

    def marginal(self, power_mw: Array | float) -> Array:
        """Return the marginal cost just below this output, and just above it."""
        return _on_both_sides(power_mw, self.power_mw, self.price)

    def cost(self, power_mw: float) -> float:
        """Return the cost in $/h beyond that at the schedule. Past a limit the last marginal cost holds."""
        low_mw, high_mw = sorted((0.0, power_mw))
        edges_mw = np.r_[low_mw, self.power_mw.clip(low_mw, high_mw), high_mw]
        # The marginal cost is straight between the edges, so its value midway is its mean.
        mean_prices, _ = self.marginal((edges_mw[1:] + edges_mw[:-1]) / 2)
        signed_widths_mw = np.sign(power_mw) * np.diff(edges_mw)
        return float(signed_widths_mw @ mean_prices)

    @property
    def segments(self) -> Segments:
        """The curve's straight pieces, without its steps."""
        is_wide = np.diff(self.power_mw) > _MIN_WIDTH_MW
        width_mw = np.diff(self.power_mw)[is_wide]
        return Segments(width_mw, self.price[:-1][is_wide], np.diff(self.price)[is_wide] / width_mw)

    def slope(self, power_mw: float) -> float:
        """Return the slope of the marginal cost at this output, or its mean slope if it is flat there."""
        segments = self.segments
        inner_corners_mw = self.power_mw[0] + np.cumsum(segments.width_mw[:-1])
        local_slope = segments.slope[np.searchsorted(inner_corners_mw, power_mw)]
        if local_slope:
            return float(local_slope)
        return float(np.ptp(self.price) / np.ptp(self.power_mw))


def cost_at(row: CostRow, power_mw: float) -> float:
    """Return a published cost in $/h. A piecewise-linear one extends its end segments, as in MATPOWER."""
    if isinstance(row.cost, Polynomial):
        return float(row.cost(power_mw))
    # A convex piecewise-linear function is the highest of its lines.
    start_mw, start_cost = row.cost[:-1].T
    return float((start_cost + _slopes(row.cost) * (power_mw - start_mw)).max())


def _corners(cost: Polynomial | Array, min_mw: float, max_mw: float) -> tuple[Array, Array]:
    """Return the outputs and the marginal costs at the corners of a published cost's supply curve."""
    if isinstance(cost, Polynomial):
        segments = 1 if cost.trim().degree() <= 2 else _SEGMENTS
        power_mw = np.linspace(min_mw, max_mw, segments + 1)
        return power_mw, cost.deriv()(power_mw)
    breakpoints_mw = np.r_[min_mw, cost[1:-1, 0].clip(min_mw, max_mw), max_mw]
    # The marginal cost steps at each inner breakpoint, which is so two corners.
    return np.repeat(breakpoints_mw, 2)[1:-1], np.repeat(_slopes(cost), 2)


def _is_concave_quadratic(cost: Polynomial | Array) -> bool:
    return isinstance(cost, Polynomial) and cost.trim().degree() == 2 and cost.coef[2] < 0


def _slopes(points: Array) -> Array:
    """Return the marginal cost of each segment between rows of MW and $/h."""
    return np.diff(points[:, 1]) / np.diff(points[:, 0])


def _on_both_sides(at: Array | float, x: Array, y: Array) -> Array:
    return np.array([_interpolate(at, x, y, "left"), _interpolate(at, x, y, "right")])


def _interpolate(at: Array | float, x: Array, y: Array, side: Literal["left", "right"]) -> Array:
    """Return y at a value of x, from one side where x repeats, and held beyond the ends."""
    after = np.searchsorted(x, at, side)
    low = np.maximum(after - 1, 0)
    high = np.minimum(after, len(x) - 1)
    width = np.where(high > low, x[high] - x[low], 1.0)
    return y[low] + (y[high] - y[low]) * (at - x[low]) / width
