"""How long a sampled signal is beyond a limit."""

import numpy as np

from cosim.core.types import Array


def time_above_s(time_s: Array, values: Array, limit: float) -> float:
    """Return how long the values are above the limit, with straight lines between the samples.

    A crossing so counts from where it falls, and not from the end of its time step.
    """
    excess = np.asarray(values, dtype=float) - limit
    above = np.maximum(excess[:-1], 0) + np.maximum(excess[1:], 0)
    both_sides = np.abs(excess[:-1]) + np.abs(excess[1:])
    share = np.divide(above, both_sides, out=np.zeros_like(above), where=both_sides > 0)
    return float(share @ np.diff(time_s))
