"""How much more gain, actuator lag and message delay the loop stands before a mode grows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from cosim.linear.modes import KEPT_SHARE, distinct
from cosim.linear.reduction import reduce_plant
from cosim.linear.stability import OperatingPoint

# Stability can return at a higher gain, so each search walks up and takes the first loss of it.
_GAINS = (1.0, 1.2, 1.5, 2.0, 2.7, 3.7, 5.0, 7.0, 10.0, 14.0, 20.0)
_LAGS_S = (0.0, 0.025, 0.05, 0.1, 0.2, 0.4, 0.8, 2.0, 5.0)
_DELAYS_S = (0.0, 0.05, 0.2, 0.7, 2.0, 5.0)
_RESOLUTION = 0.01


@dataclass(frozen=True)
class Margin:
    value: float
    found: bool
    """False if the search ended at `value` with the loop still stable."""


@dataclass(frozen=True)
class Margins:
    gain: Margin
    """A factor on every slope."""
    lag_s: Margin
    delay_s: Margin


def stability_margins(points: Sequence[OperatingPoint]) -> Margins:
    """The least over the operating points, on their reduced plants."""
    reduced = {plant: reduce_plant(plant) for plant in {point.loop.plant for point in points}}
    points = [replace(point, loop=replace(point.loop, plant=reduced[point.loop.plant])) for point in points]

    def stable(gain: float = 1.0, lag_s: float = 0.0, delay_s: float = 0.0) -> bool:
        slower: dict[str, Any] = {"extra_lag_s": lag_s, "extra_delay_s": delay_s}
        for point in points:
            loop = replace(point.loop, **slower) if lag_s or delay_s else point.loop
            values = np.linalg.eigvals(loop.matrix(gain * point.slopes))
            own_drift = loop.plant.modes.eigenvalues.real.max(initial=0.0)
            if values[distinct(values)].real.max() > own_drift / KEPT_SHARE:
                return False
        return True

    return Margins(
        gain=_search(stable, _GAINS),
        lag_s=_search(lambda lag_s: stable(lag_s=lag_s), _LAGS_S),
        delay_s=_search(lambda delay_s: stable(delay_s=delay_s), _DELAYS_S),
    )


def _search(stable: Callable[[float], bool], amounts: Sequence[float]) -> Margin:
    if not stable(amounts[0]):
        return Margin(amounts[0], True)
    for low, high in pairwise(amounts):
        if not stable(high):
            while high - low > _RESOLUTION * max(high, 0.01):
                middle = (low + high) / 2
                low, high = (middle, high) if stable(middle) else (low, middle)
            return Margin(low, True)
    return Margin(amounts[-1], False)
