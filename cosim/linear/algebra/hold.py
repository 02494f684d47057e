"""A linear system that is fed back through a sample, a delay and a hold, stepped exactly over one period."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from cosim.core.types import Array

_ROUNDING_PERIODS = 1e-9
"""A delay this near to a whole number of periods counts as that number."""


def samples_in_transit(period_s: float, delay_s: float) -> int:
    """Return how many earlier samples are still on their way, or being held, when the next is taken."""
    return math.ceil(delay_s / period_s - _ROUNDING_PERIODS)


class Stretch(NamedTuple):
    """A part of a period in which one sample is held. Its `age` is in periods, and 0 is the newest."""

    duration_s: float
    age: int


@dataclass(frozen=True, eq=False)
class HeldLoop:
    """The loop dx/dt = a·x + b·v, where v is the latest sample of c·x that is at least `delay_s` old.

    Samples are taken every `period_s`. The state of the loop at a sample is x, followed by the earlier
    samples that it still needs, the newest first. Nothing here is particular to messages: a controller that
    samples its meters and holds its commands is the same loop with other matrices.
    """

    a: Array
    b: Array
    c: Array
    period_s: float
    delay_s: float = 0.0

    @property
    def order(self) -> int:
        """The number of states in x."""
        return len(self.a)

    @property
    def signal_count(self) -> int:
        """The number of values in one sample."""
        return len(self.c)

    @property
    def in_transit(self) -> int:
        """The number of earlier samples in the state of the loop."""
        return samples_in_transit(self.period_s, self.delay_s)

    @cached_property
    def stretches(self) -> list[Stretch]:
        """The parts of a period. There are two if a new sample arrives in the middle of it."""
        after_arrival_s = self.in_transit * self.period_s - self.delay_s
        if after_arrival_s < _ROUNDING_PERIODS * self.period_s:
            return [Stretch(self.period_s, self.in_transit)]
        return [
            Stretch(self.period_s - after_arrival_s, self.in_transit),
            Stretch(after_arrival_s, self.in_transit - 1),
        ]

    def flow(self, duration_s: float) -> Array:
        """Return the matrix from (x, v) to x after this time, while v is held."""
        # v is a further state, whose rate is zero.
        rates = np.pad(np.hstack([self.a, self.b]), ((0, self.signal_count), (0, 0)))
        balanced, (scale, _) = linalg.matrix_balance(rates, permute=False, separate=True)
        exponential = scale[:, None] * linalg.expm(balanced * duration_s) / scale
        return exponential[: self.order]

    @cached_property
    def stretch_flows(self) -> list[Array]:
        """The matrix of each stretch, from (x, v) at its start to x at its end."""
        return [self.flow(stretch.duration_s) for stretch in self.stretches]

    def sample(self, states: Array, age: int) -> Array:
        """Return the sample that is `age` periods old, for each column of states of the loop."""
        if age == 0:
            return self.c @ states[: self.order]
        first = self.order + (age - 1) * self.signal_count
        return states[first : first + self.signal_count]

    def period_map(self) -> Array:
        """Return the matrix from the state of the loop at one sample to that at the next."""
        identity = np.eye(self.order + self.in_transit * self.signal_count)
        x = identity[: self.order]
        for stretch, flow in zip(self.stretches, self.stretch_flows, strict=True):
            x = flow @ np.vstack([x, self.sample(identity, stretch.age)])
        # Each stored sample moves one place down, and the oldest drops out.
        stored = [self.sample(identity, age) for age in range(self.in_transit)]
        return np.vstack([x, *stored])
