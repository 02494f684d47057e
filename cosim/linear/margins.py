"""How much more gain, actuator lag and message delay the loop stands before a mode grows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from cosim.core.errors import SolverError
from cosim.core.types import Array
from cosim.linear.loop import Loop
from cosim.linear.modal.modes import KEPT_SHARE, distinct
from cosim.linear.modal.sampled_modes import fastest_growth_per_s
from cosim.linear.modal.search import weak_eigenvalues
from cosim.linear.plant import SparsePlant
from cosim.linear.reduction import reduce_plant
from cosim.linear.stability import OperatingPoint

# Stability can return at a higher gain, so each search walks up and takes the first loss of it.
_GAINS = (1.0, 1.2, 1.5, 2.0, 2.7, 3.7, 5.0, 7.0, 10.0, 14.0, 20.0)
_LAGS_S = (0.0, 0.025, 0.05, 0.1, 0.2, 0.4, 0.8, 2.0, 5.0)
_DELAYS_S = (0.0, 0.05, 0.2, 0.7, 2.0, 5.0)
_RESOLUTION = 0.01
_MOST_ADDED_MESSAGES = 600
"""Each sampled message in transit is a state, so a short period ends the search for more delay early."""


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
    """The least over the operating points: on their reduced plants, or on a large grid's own."""
    probes = [_Probe(point) for point in points]
    return Margins(
        gain=_least(probes, "gain", _GAINS),
        lag_s=_least(probes, "extra_lag_s", _LAGS_S),
        delay_s=_least(probes, "extra_delay_s", _extra_delays_s(points[0].loop)),
    )


def _extra_delays_s(loop: Loop) -> Sequence[float]:
    """Return the delays that the search adds to this loop's, in order."""
    if not loop.period_s:
        return _DELAYS_S
    most_s = loop.period_s * max(_MOST_ADDED_MESSAGES // len(loop.active), 1)
    return sorted({min(delay_s, most_s) for delay_s in _DELAYS_S})


class _Probe:
    """Whether one operating point stays stable with more of something."""

    def __init__(self, point: OperatingPoint) -> None:
        self.is_searched = isinstance(plant := point.loop.plant, SparsePlant)
        self._loop = point.loop if self.is_searched else replace(point.loop, plant=reduce_plant(plant))
        self._slopes = point.slopes
        self._most_per_s = self._loop.plant.growth_per_s / KEPT_SHARE
        self._known: dict[tuple[str, float], bool] = {}
        self._last_growing: complex | None = None

    def stable(self, what: str, amount: float) -> bool:
        key = (what, amount) if amount else ("gain", 1.0)
        if key not in self._known:
            slower: dict[str, Any] = {what: amount}
            self._known[key] = not (
                self._grows(self._loop, key[1] * self._slopes)
                if key[0] == "gain"
                else self._grows(replace(self._loop, **slower), self._slopes)
            )
        return self._known[key]

    def _grows(self, loop: Loop, slopes: Array) -> bool:
        if loop.period_s:
            return fastest_growth_per_s(loop.held(slopes)) > self._most_per_s
        if not self.is_searched:
            values = np.linalg.eigvals(loop.matrix(slopes))
            return values[distinct(values)].real.max() > self._most_per_s
        # One growing mode ends the search, and is likely to be near the last.
        found = weak_eigenvalues(loop.pencil(slopes), 0.0, self._last_growing)
        try:
            value = next((value for value in found if value.real > self._most_per_s), None)
        except SolverError:  # A margin claims only what was shown.
            return True
        if value is not None:
            self._last_growing = 1j * value.imag + 0.1 * abs(value)
        return value is not None


def _least(probes: list[_Probe], what: str, amounts: Sequence[float]) -> Margin:
    """A point is searched only if it fails within the margin of those before it."""
    least = _search(partial(probes[0].stable, what), amounts)
    for probe in probes[1:]:
        on_the_way = [] if probe.is_searched else [amount for amount in amounts if amount < least.value]
        if not all(probe.stable(what, amount) for amount in (*on_the_way, least.value)):
            least = _search(partial(_stable_below, probe, what, least.value), amounts)
    return least


def _stable_below(probe: _Probe, what: str, most: float, amount: float) -> bool:
    return amount < most and probe.stable(what, amount)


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
