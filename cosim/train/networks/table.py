"""A network's curves as a table of straight segments, with gradients."""

from typing import NamedTuple

import torch
from torch import Tensor, nn


def layer(slopes: Tensor, widths: Tensor) -> tuple[Tensor, Tensor]:
    """The weights and biases of a stacked-ReLU layer with these segments."""
    return torch.diff(nn.functional.pad(slopes, (1, 0))), nn.functional.pad(widths.cumsum(-1), (1, 0))


class SegmentTable(NamedTuple):
    """u = slopes[i, j]·s + intercepts[i, j], where j counts the knots of unit i at or below s.

    The curve is continuous, so a knot's gradient reaches it through the intercepts alone.
    """

    knots: Tensor
    slopes: Tensor
    intercepts: Tensor

    @classmethod
    def of(cls, slopes: Tensor, widths: Tensor) -> "SegmentTable":
        """From what `MonotoneNetwork.segments` gives."""
        weights, biases = layer(slopes, widths)
        intercepts = -(weights * biases).cumsum(-1)
        return cls(
            knots=torch.cat([-biases[:, 1, 1:].flip(-1), biases[:, 0]], dim=-1),
            slopes=torch.cat([slopes[:, 1].flip(-1), slopes[:, 0]], dim=-1),
            intercepts=torch.cat([-intercepts[:, 1].flip(-1), intercepts[:, 0]], dim=-1),
        )

    @property
    def at_knots(self) -> Tensor:
        return self.slopes[:, 1:] * self.knots + self.intercepts[:, 1:]

    def __call__(self, argument: Tensor) -> Tensor:
        slopes, intercepts = self._segments(argument, self.knots)
        return slopes * argument + intercepts

    def inverse(self, value: Tensor) -> Tensor:
        slopes, intercepts = self._segments(value, self.at_knots)
        return (value - intercepts) / slopes

    def _segments(self, values: Tensor, edges: Tensor) -> tuple[Tensor, Tensor]:
        at = torch.arange(len(edges), device=edges.device), (values[..., None] >= edges).sum(-1)
        return self.slopes[at], self.intercepts[at]
