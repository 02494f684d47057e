"""The blocks of the control diagram: limit, ramp, lag, anti-windup and curve. Each is defined here alone.

They take NumPy arrays and torch tensors alike, with the units along the last axis. The compiled engine traces
the limit and anti-windup from here. Its curve lookup and the numba kernels have forms of their own, which
tests hold to these.
"""

from functools import cache
from typing import Any

import numpy as np

from cosim.core.types import Array

RELAX_PER_S = 5.0
"""How fast an integral state relaxes when its unit is out, or when no unit of its area can follow."""


def limit(value: Any, low: Any, high: Any) -> Any:
    """Return the value, clipped to the range from `low` to `high`."""
    if hasattr(value, "clamp"):
        # Exactly on a limit, torch's `minimum` and `maximum` would pass only half of the gradient.
        return value.clamp(low, high)
    return np.minimum(np.maximum(value, low), high)


def limit_with_slope(value: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Return the clipped value, and its derivative: true wherever the limits do not act."""
    limited = limit(value, low, high)
    return limited, limited == value


def excess(value: Any, low: Any, high: Any) -> Any:
    """Return how far the value lies beyond the range, with its sign. This is also a deadband."""
    return value - limit(value, low, high)


def ramp_limit(command: Any, output: Any, down: Any, up: Any) -> Any:
    """Return the command, kept from leading an actuator's output by more than `down` or `up`.

    A lag whose command leads by its time constant times the ramp rate moves at exactly that rate.
    """
    return limit(command, output - down, output + up)


def lag(output: Any, target: Any, share: Any) -> Any:
    """Return a first-order lag's output after a step in which it closes this share of its gap."""
    return output + share * (target - output)


def anti_windup_rate(
    rate_rad_s: Array, in_service: Array, state_rad: Array, low_rad: Array, high_rad: Array
) -> tuple[Array, Array]:
    """Return ds/dt with the pull back into the states' range, and where that pull acts.

    `in_service` is 1 or 0. The state of a unit that is out integrates nothing, and is pulled to zero.
    """
    excess_rad = state_rad - in_service * limit(state_rad, low_rad, high_rad)
    return in_service * rate_rad_s - RELAX_PER_S * excess_rad, excess_rad != 0


def anti_windup_step(state_rad: Any, low_rad: Any, high_rad: Any, step_s: float) -> Any:
    """Return the states after one implicit Euler step of the pull in `anti_windup_rate`."""
    return state_rad - excess(state_rad, low_rad, high_rad) / (1 + 1 / (RELAX_PER_S * step_s))


def look_up(argument: Any, knots: Any, slopes: Any, intercepts: Any) -> tuple[Any, Any]:
    """Return the values of curves of straight segments, and the slopes just to their right.

    `knots` is (units, K) and ascends. `slopes` and `intercepts` are (units, K + 1), and their column j holds
    to the left of knot j.
    """
    segment = _segment(argument, knots)
    slope = slopes[segment]
    return slope * argument + intercepts[segment], slope


def look_up_inverse(value: Any, at_knots: Any, slopes: Any, intercepts: Any) -> Any:
    """Return the arguments at which rising curves take these values. `at_knots` has theirs at the knots."""
    segment = _segment(value, at_knots)
    return (value - intercepts[segment]) / slopes[segment]


def _segment(value: Any, edges: Any) -> tuple[Array, Any]:
    """Return the index into a table of segments: each unit's row, and its number of edges up to the value."""
    return _rows(len(edges)), (value[..., None] >= edges).sum(-1)


@cache
def _rows(count: int) -> Array:
    return np.arange(count)
