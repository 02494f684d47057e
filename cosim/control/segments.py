"""Curves of straight segments through zero, one for each unit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cosim.control.blocks import look_up, look_up_inverse
from cosim.core.types import Array


@dataclass(frozen=True, eq=False)
class Segments:
    """One curve through zero for each unit. Arguments and values have the units along their last axis.

    Attributes:
        knots: (units, K), ascending.
        slopes: (units, K + 1); `slopes[:, j]` holds to the left of `knots[:, j]`.
    """

    knots: Array
    slopes: Array

    @cached_property
    def at_knots(self) -> Array:
        """The values at the knots, of shape (units, K)."""
        # Summed outward from zero, so that distant knots cost no digits near it.
        rises = self.slopes[:, :-1] * np.diff(np.maximum(self.knots, 0), prepend=0)
        falls = self.slopes[:, 1:] * np.diff(np.minimum(self.knots, 0), append=0)
        return np.cumsum(rises, axis=1) - np.cumsum(falls[:, ::-1], axis=1)[:, ::-1]

    @cached_property
    def intercepts(self) -> Array:
        """The value at zero of each segment's straight line, of shape (units, K + 1)."""
        left_of_knot = self.at_knots - self.slopes[:, :-1] * self.knots
        right_of_knot = self.at_knots - self.slopes[:, 1:] * self.knots
        # Each segment is anchored at its end nearer to zero, and the one that holds zero at zero.
        below_zero = np.pad(np.where(self.knots < 0, left_of_knot, 0.0), ((0, 0), (0, 1)))
        above_zero = np.pad(np.where(self.knots > 0, right_of_knot, 0.0), ((0, 0), (1, 0)))
        return below_zero + above_zero

    def evaluate(self, argument: Array) -> tuple[Array, Array]:
        """Return the values, and the slopes just to their right."""
        return look_up(argument, self.knots, self.slopes, self.intercepts)

    def invert(self, value: Array) -> Array:
        """Return the arguments that give these values. The curves must have no flat part."""
        return look_up_inverse(np.asarray(value), self.at_knots, self.slopes, self.intercepts)

    def corners(self, span: Array) -> tuple[Array, Array]:
        """Return the arguments and the values at the knots within each unit's ±span, and at its two ends.

        Both have the shape (units, K + 2).
        """
        reach = span[:, None]
        arguments = np.hstack([-reach, self.knots.clip(-reach, reach), reach])
        values, _ = self.evaluate(arguments.T)
        return arguments, values.T
