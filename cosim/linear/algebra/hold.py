"""A linear system that is fed back through a sample, a delay and a hold, stepped exactly over one period."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from cosim.core.types import Array

# A delay this near to a whole number of periods is one, whatever rounding has left of it.
_WHOLE_PERIOD = 1e-9


def samples_in_transit(period_s: float, delay_s: float) -> int:
    """Return how many earlier samples are still on their way, or being held, when the next is taken."""
    return math.ceil(delay_s / period_s - _WHOLE_PERIOD)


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
    def in_transit(self) -> int:
        return samples_in_transit(self.period_s, self.delay_s)

    @cached_property
    def stretches(self) -> list[tuple[float, int]]:
        """The one or two parts of a period: the duration in s, and the held sample's age in periods."""
        newer_s = self.in_transit * self.period_s - self.delay_s
        if newer_s < _WHOLE_PERIOD * self.period_s:
            return [(self.period_s, self.in_transit)]
        return [(self.period_s - newer_s, self.in_transit), (newer_s, self.in_transit - 1)]

    def flow(self, duration_s: float) -> Array:
        """Return the matrix that takes (x, v) through this time, while v is held."""
        rates = np.pad(np.hstack([self.a, self.b]), ((0, len(self.c)), (0, 0)))
        balanced, (scale, _) = linalg.matrix_balance(rates, permute=False, separate=True)
        return scale[:, None] * linalg.expm(balanced * duration_s) / scale

    @cached_property
    def stretch_flows(self) -> list[Array]:
        """For each stretch, the matrix from (x, v) at its start to x at its end."""
        return [self.flow(duration_s)[: self.order] for duration_s, _ in self.stretches]

    def sample(self, states: Array, age: int) -> Array:
        """Return the sample that is `age` periods old, for each column of states of the loop."""
        if age == 0:
            return self.c @ states[: self.order]
        first = self.order + (age - 1) * len(self.c)
        return states[first : first + len(self.c)]

    def period_map(self) -> Array:
        """Return the matrix from the state of the loop at one sample to that at the next."""
        identity = np.eye(self.order + self.in_transit * len(self.c))
        x = identity[: self.order]
        for (_, age), flow in zip(self.stretches, self.stretch_flows, strict=True):
            x = flow @ np.vstack([x, self.sample(identity, age)])
        return np.vstack([x, *(self.sample(identity, age) for age in range(self.in_transit))])
