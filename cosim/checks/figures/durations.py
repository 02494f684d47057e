"""How long a sampled signal is beyond a limit."""

import numpy as np

from cosim.core.types import Array


def time_above_s(time_s: Array, values: Array, limit: float) -> float:
    """Return how long the values are above the limit, with straight lines between the samples.

    A crossing therefore counts from where it falls, and not from the end of its time step.
    """
    excess = np.asarray(values, dtype=float) - limit
    # On a straight line, the share of a step that is above the limit is the share of its height that is.
    height_above = np.maximum(excess[:-1], 0) + np.maximum(excess[1:], 0)
    height = np.abs(excess[:-1]) + np.abs(excess[1:])
    share_above = np.divide(height_above, height, out=np.zeros_like(height_above), where=height > 0)
    return float(share_above @ np.diff(time_s))
