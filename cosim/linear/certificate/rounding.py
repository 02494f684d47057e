"""Rounding a proof's figures to a few digits, always in the direction that keeps it true."""

import math

import numpy as np

from cosim.core.types import Array
from cosim.linear.slopes import SlopeRanges, Slopes

_SLOPE_DIGITS = 4
_FLAT_PU_PER_HZ = 1e-6
"""A flat proportional curve gets the range from zero to this, since no range may be empty."""
_STRICTLY = 1e-9
"""A value is moved by this share before it is rounded, so that it moves even if it has few digits."""


def rounded_up(value: float, digits: int) -> float:
    """Return a number with this many significant digits that is strictly above a positive value."""
    exponent = _last_digit_exponent(value, digits)
    return float(f"{math.ceil(value / 10.0**exponent * (1 + _STRICTLY))}e{exponent}")


def rounded_down(value: float, digits: int) -> float:
    """Return a number with this many significant digits that is strictly below a positive value."""
    exponent = _last_digit_exponent(value, digits)
    return float(f"{math.floor(value / 10.0**exponent * (1 - _STRICTLY))}e{exponent}")


def _last_digit_exponent(value: float, digits: int) -> int:
    return math.floor(math.log10(value)) - digits + 1


def slope_ranges(integral: Array, proportional: Array | None = None) -> SlopeRanges:
    """Return the range of each curve's slopes, rounded outward so that a straight line has a range too.

    Args:
        integral: (units, segments): the integral path's slopes, in p.u./rad.
        proportional: (units, segments): the proportional path's, in p.u./Hz, if there is one.
    """
    integral_low = _all_down(integral.min(axis=1))
    integral_high = _all_up(integral.max(axis=1))
    if proportional is None:
        return SlopeRanges(Slopes(integral_low), Slopes(integral_high))
    minimum = proportional.min(axis=1)
    proportional_low = _all_down(np.where(minimum < _FLAT_PU_PER_HZ, 0.0, minimum))
    proportional_high = _all_up(np.maximum(proportional.max(axis=1), _FLAT_PU_PER_HZ))
    return SlopeRanges(Slopes(integral_low, proportional_low), Slopes(integral_high, proportional_high))


def _all_down(slopes: Array) -> Array:
    return np.array([rounded_down(slope, _SLOPE_DIGITS) if slope else 0.0 for slope in slopes])


def _all_up(slopes: Array) -> Array:
    return np.array([rounded_up(slope, _SLOPE_DIGITS) for slope in slopes])
