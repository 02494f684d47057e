"""A network's curves as a table of straight segments, with gradients."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from cosim.control.blocks import look_up, look_up_inverse

POSITIVE = 0
NEGATIVE = 1
"""The two sides of zero, along axis 1 of a network's slopes and widths."""


def relu_layer(slopes: Tensor, widths: Tensor) -> tuple[Tensor, Tensor]:
    """Return the weights and the biases of a stacked-ReLU layer that has these segments."""
    weights = torch.diff(nn.functional.pad(slopes, (1, 0)))
    biases = nn.functional.pad(widths.cumsum(-1), (1, 0))
    return weights, biases


class SegmentTable(NamedTuple):
    """Curves u = slopes[i, j]·s + intercepts[i, j], where j counts the knots of unit i at or below s.

    A curve is continuous, so a knot's gradient reaches it through the intercepts alone.
    """

    knots: Tensor
    """(units, segments - 1), in rising order."""
    slopes: Tensor
    """(units, segments)."""
    intercepts: Tensor
    """(units, segments)."""

    @classmethod
    def of(cls, slopes: Tensor, widths: Tensor) -> "SegmentTable":
        """Return the table for the slopes and widths that `MonotoneNetwork.segments` gives."""
        weights, biases = relu_layer(slopes, widths)
        intercepts = -(weights * biases).cumsum(-1)
        # Both sides have a knot at zero, and the table needs it once.
        return cls(
            knots=_join_sides(-biases[:, NEGATIVE, 1:], biases[:, POSITIVE]),
            slopes=_join_sides(slopes[:, NEGATIVE], slopes[:, POSITIVE]),
            intercepts=_join_sides(-intercepts[:, NEGATIVE], intercepts[:, POSITIVE]),
        )

    @property
    def at_knots(self) -> Tensor:
        """The curves' values at their knots."""
        return self.slopes[:, 1:] * self.knots + self.intercepts[:, 1:]

    def __call__(self, argument: Tensor) -> Tensor:
        """Return the curves' values, for arguments with the units along the last axis."""
        values, _ = look_up(argument, self.knots, self.slopes, self.intercepts)
        return values

    def inverse(self, value: Tensor) -> Tensor:
        """Return the arguments at which the curves have these values. Every slope must be positive."""
        return look_up_inverse(value, self.at_knots, self.slopes, self.intercepts)


def _join_sides(negative: Tensor, positive: Tensor) -> Tensor:
    """Return two rows that run outward from zero as one that runs from left to right."""
    return torch.cat([negative.flip(-1), positive], dim=-1)


def on_both_sides(values: Tensor) -> Tensor:
    """Return (units, segments) as (units, 2, segments), for a curve that is odd."""
    return values[:, None].expand(-1, 2, -1)
