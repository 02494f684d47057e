"""Stability margins: how much more gain, actuator lag or message delay the loop takes before a mode grows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cosim.core.errors import SolverError
from cosim.linear.loop import Loop
from cosim.linear.modal.modes import KEPT_DAMPING_SHARE, distinct
from cosim.linear.modal.sampled_modes import fastest_growth_per_s
from cosim.linear.modal.search import weak_eigenvalues
from cosim.linear.plant import SparsePlant
from cosim.linear.reduction import reduce_plant
from cosim.linear.slopes import Slopes
from cosim.linear.stability import OperatingPoint

# Stability can return at a higher gain, so each search goes upward and takes the first loss of it.
_GAINS = (1.0, 1.2, 1.5, 2.0, 2.7, 3.7, 5.0, 7.0, 10.0, 14.0, 20.0)
_EXTRA_LAGS_S = (0.0, 0.025, 0.05, 0.1, 0.2, 0.4, 0.8, 2.0, 5.0)
_EXTRA_DELAYS_S = (0.0, 0.05, 0.2, 0.7, 2.0, 5.0)
_RESOLUTION = 0.01
"""Bisection ends at this share of the margin."""
_SMALL_MARGIN = 0.01
"""A smaller margin is resolved no more finely than this one."""
_MAX_ADDED_MESSAGES = 600
"""Each sampled message in transit is a state, so a short period ends the search for more delay early."""


@dataclass(frozen=True)
class Margin:
    """One stability margin.

    Attributes:
        value: The largest amount up to which the loop was found to be stable.
        found: False if the search ended at `value` with the loop still stable.
    """

    value: float
    found: bool


@dataclass(frozen=True)
class Margins:
    """The stability margins of a loop. Each is found with the other two quantities unchanged.

    Attributes:
        gain: The factor on every slope of both paths.
        lag_s: The time added to every actuator's lag.
        delay_s: The time added to the messages' delay.
    """

    gain: Margin
    lag_s: Margin
    delay_s: Margin


def stability_margins(points: Sequence[OperatingPoint]) -> Margins:
    """Return the minimum margins over the operating points.

    They are taken on the reduced plants, except on a large grid, where the full plant is searched.
    """
    probes = [_Probe(point) for point in points]
    return Margins(
        gain=_minimum_margin(probes, _GAINS, lambda gain: _Stress(gain=gain)),
        lag_s=_minimum_margin(probes, _EXTRA_LAGS_S, lambda lag_s: _Stress(extra_lag_s=lag_s)),
        delay_s=_minimum_margin(
            probes, _extra_delays_s(points[0].loop), lambda delay_s: _Stress(extra_delay_s=delay_s)
        ),
    )


def _extra_delays_s(loop: Loop) -> Sequence[float]:
    """Return the delays that the search adds to this loop's, in ascending order."""
    if not loop.period_s:
        return _EXTRA_DELAYS_S
    longest_s = loop.period_s * max(_MAX_ADDED_MESSAGES // loop.unit_count, 1)
    return sorted({min(delay_s, longest_s) for delay_s in _EXTRA_DELAYS_S})


class _Stress(NamedTuple):
    """A change to the loop that may make it unstable. The defaults change nothing."""

    gain: float = 1.0
    extra_lag_s: float = 0.0
    extra_delay_s: float = 0.0


class _Probe:
    """Tests one operating point for stability under a stress, and remembers the answers."""

    def __init__(self, point: OperatingPoint) -> None:
        self.is_large = isinstance(point.loop.plant, SparsePlant)
        self._loop = point.loop
        if not self.is_large:
            self._loop = replace(point.loop, plant=reduce_plant(point.loop.plant))
        self._slopes = point.slopes
        # A drift of the bare grid is tolerated as in the damping check.
        self._tolerated_growth_per_s = self._loop.plant.growth_per_s / KEPT_DAMPING_SHARE
        self._answers: dict[_Stress, bool] = {}
        self._first_shift: complex | None = None

    def is_stable(self, stress: _Stress) -> bool:
        if stress not in self._answers:
            loop = self._loop
            if stress.extra_lag_s or stress.extra_delay_s:
                loop = replace(loop, extra_lag_s=stress.extra_lag_s, extra_delay_s=stress.extra_delay_s)
            self._answers[stress] = not self._grows(loop, self._slopes.scaled(stress.gain))
        return self._answers[stress]

    def _grows(self, loop: Loop, slopes: Slopes) -> bool:
        if loop.period_s:
            return fastest_growth_per_s(loop.held(slopes)) > self._tolerated_growth_per_s
        if self.is_large:
            return self._search_finds_growth(loop, slopes)
        eigenvalues = np.linalg.eigvals(loop.matrix(slopes))
        return eigenvalues[distinct(eigenvalues)].real.max() > self._tolerated_growth_per_s

    def _search_finds_growth(self, loop: Loop, slopes: Slopes) -> bool:
        try:
            for eigenvalue in weak_eigenvalues(loop.pencil(slopes), 0.0, self._first_shift):
                if eigenvalue.real > self._tolerated_growth_per_s:
                    # The next growing mode is likely to be near this one, so start just to its right.
                    self._first_shift = 1j * eigenvalue.imag + 0.1 * abs(eigenvalue)
                    return True
        except SolverError:  # A margin claims only what was shown.
            return True
        return False


def _minimum_margin(
    probes: list[_Probe], amounts: Sequence[float], stress_of: Callable[[float], _Stress]
) -> Margin:
    """Return the minimum margin. A point is searched only if it fails within the margin found so far."""

    def is_stable(probe: _Probe, amount: float, unstable_from: float = np.inf) -> bool:
        return amount < unstable_from and probe.is_stable(stress_of(amount))

    margin = _search(partial(is_stable, probes[0]), amounts)
    for probe in probes[1:]:
        # Each test of a large grid is a search of its own, so it is tested at the margin alone.
        smaller = [] if probe.is_large else [amount for amount in amounts if amount < margin.value]
        if not all(is_stable(probe, amount) for amount in (*smaller, margin.value)):
            margin = _search(partial(is_stable, probe, unstable_from=margin.value), amounts)
    return margin


def _search(is_stable: Callable[[float], bool], amounts: Sequence[float]) -> Margin:
    """Return where stability is first lost along these ascending amounts."""
    if not is_stable(amounts[0]):
        return Margin(amounts[0], found=True)
    for low, high in pairwise(amounts):
        if not is_stable(high):
            return Margin(_bisect(is_stable, low, high), found=True)
    return Margin(amounts[-1], found=False)


def _bisect(is_stable: Callable[[float], bool], stable: float, unstable: float) -> float:
    """Return a stable amount that is within the resolution of an unstable one."""
    while unstable - stable > _RESOLUTION * max(unstable, _SMALL_MARGIN):
        middle = (stable + unstable) / 2
        if is_stable(middle):
            stable = middle
        else:
            unstable = middle
    return stable
