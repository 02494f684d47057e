"""Trainable policies: the stacked-ReLU network, and linear gains as its simplest case."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from cosim.control.policy import Policy
from cosim.core.types import Array, BusId
from cosim.train.networks.proportional import SATURATION_MARGIN, ProportionalPath
from cosim.train.networks.table import POSITIVE, SegmentTable, on_both_sides, relu_layer


class OutwardSlopes(NamedTuple):
    """The slopes of a network's two paths on the positive side, each of shape (units, segments)."""

    integral: Tensor
    """In p.u./rad, outward from zero."""
    proportional_shares: Tensor | None
    """As fractions of each unit's maximum droop. None if there is no proportional path."""


class MonotoneNetwork(nn.Module, ABC):
    """A torch module: for each unit, a strictly increasing map through zero, whatever the parameters are.

    `Rollout.network()` makes one. For another parameterisation, subclass this and write `segments`.
    """

    def __init__(self, slope_floor: float, slope_cap: float) -> None:
        super().__init__()
        self.slope_floor = slope_floor
        self.slope_cap = slope_cap
        self.proportional_path: ProportionalPath | None = None

    @abstractmethod
    def segments(self) -> tuple[Tensor, Tensor]:
        """Return the slopes in p.u./rad and the widths in rad of d segments on each side of zero.

        Their shapes are (units, 2, d) and (units, 2, d - 1). The positive side comes first, and each side
        runs outward from zero.
        """

    def layer(self) -> tuple[Tensor, Tensor]:
        """Return the paper's weights and biases, with the negative side mirrored onto the positive."""
        return relu_layer(*self.segments())

    def curves(self) -> Callable[[Tensor], Tensor]:
        """Return `forward` with the weights built once, which halves a rollout's time."""
        weights, biases = self.layer()
        positive_weights, negative_weights = weights.unbind(1)
        positive_biases, negative_biases = biases.unbind(1)

        def commands_pu(state_rad: Tensor) -> Tensor:
            state = state_rad[..., None]
            above_zero = (positive_weights * torch.relu(state - positive_biases)).sum(-1)
            below_zero = (negative_weights * torch.relu(-state - negative_biases)).sum(-1)
            return above_zero - below_zero

        return commands_pu

    def forward(self, state_rad: Tensor) -> Tensor:
        """Return the commands in p.u., for states with the units along the last axis."""
        return self.curves()(state_rad)

    def table(self) -> SegmentTable:
        """Return the integral path's curves, from rad to p.u."""
        return SegmentTable.of(*self.segments())

    def proportional_table(self) -> SegmentTable | None:
        """Return the proportional path's curves, from Hz to p.u., if there is such a path."""
        return None if self.proportional_path is None else self.proportional_path.table()

    def outward(self) -> OutwardSlopes:
        """Return the slopes of both paths, from zero upward."""
        slopes, _ = self.segments()
        shares = None if self.proportional_path is None else self.proportional_path.shares()
        return OutwardSlopes(slopes[:, POSITIVE], shares)

    def policy(self, buses: Sequence[BusId]) -> Policy:
        """Return a copy of the present curves as a `Policy` for units at these buses."""
        integral = self.table()
        proportional = self.proportional_table()
        return Policy(
            tuple(buses),
            _to_array(integral.knots),
            _to_array(integral.slopes),
            knots_hz=_to_array(proportional.knots) if proportional else None,
            droops_pu_per_hz=_to_array(proportional.slopes) if proportional else None,
        )


class StackedReLU(MonotoneNetwork):
    """The paper's network, with free knots.

    A slope is μ² above the minimum while μ is small, and a sine bends it over at the maximum. A width is χ².
    """

    def __init__(self, slopes: Tensor, widths: Tensor, slope_floor: float, slope_cap: float) -> None:
        super().__init__(slope_floor, slope_cap)
        span = slope_cap - slope_floor
        fraction = ((slopes - slope_floor) / span).clamp(0, 1)
        self.mu = nn.Parameter(math.sqrt(span) * fraction.sqrt().asin())
        self.chi = nn.Parameter(widths.sqrt())

    def segments(self) -> tuple[Tensor, Tensor]:
        span = self.slope_cap - self.slope_floor
        slopes = self.slope_floor + span * torch.sin(self.mu / math.sqrt(span)) ** 2
        return slopes, self.chi**2


class AlignedReLU(MonotoneNetwork):
    """An odd stacked-ReLU network whose knots stand at given commands.

    With the knots of all units at the same marginal costs, the equilibria have only d sets of
    slopes between them, so the minimum damping can be held at every one. One segment is linear DAI:
    `slopes` of shape (1, 1) is a single gain, and (units, 1) a gain for each bus.

    A slope lies sin²μ of the way from the minimum to the maximum, on a logarithmic scale.
    """

    rises_pu: Tensor
    """(units, d - 1): how far the command rises over each segment but the last."""

    def __init__(self, slopes: Tensor, rises_pu: Tensor, slope_floor: float, slope_cap: float) -> None:
        super().__init__(slope_floor, slope_cap)
        fraction = torch.log(slopes / slope_floor) / math.log(slope_cap / slope_floor)
        fraction = fraction.clamp(SATURATION_MARGIN, 1 - SATURATION_MARGIN)
        self.mu = nn.Parameter(fraction.sqrt().asin())
        self.register_buffer("rises_pu", rises_pu)

    def segments(self) -> tuple[Tensor, Tensor]:
        fraction = torch.sin(self.mu) ** 2
        slopes = self.slope_floor * (self.slope_cap / self.slope_floor) ** fraction
        slopes = on_both_sides(slopes.expand(len(self.rises_pu), -1))
        widths_rad = self.rises_pu[:, None] / slopes[..., :-1]
        return slopes, widths_rad


def _to_array(values: Tensor) -> Array:
    return values.detach().cpu().numpy().copy()
