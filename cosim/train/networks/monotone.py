"""Trainable policies: the stacked-ReLU network, and linear gains as its simplest case."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from cosim.control.policy import Policy
from cosim.core.types import Array, BusId
from cosim.train.networks.proportional import ProportionalPath
from cosim.train.networks.table import SegmentTable, layer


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
        """Slopes (units, 2, d) and widths (units, 2, d - 1) outward from zero, the positive side first."""

    def layer(self) -> tuple[Tensor, Tensor]:
        """The paper's weights and biases, with the negative side mirrored onto the positive."""
        return layer(*self.segments())

    def curves(self) -> Callable[[Tensor], Tensor]:
        """`forward` with the weights built once. Building them at each step would double a rollout's time."""
        (rise, fall), (above, below) = (part.unbind(1) for part in self.layer())

        def commands_pu(state_rad: Tensor) -> Tensor:
            state = state_rad[..., None]
            return (rise * torch.relu(state - above)).sum(-1) - (fall * torch.relu(-state - below)).sum(-1)

        return commands_pu

    def forward(self, state_rad: Tensor) -> Tensor:
        """Commands in p.u., for states with the units along the last axis."""
        return self.curves()(state_rad)

    def table(self) -> SegmentTable:
        return SegmentTable.of(*self.segments())

    def outward(self) -> tuple[Tensor, Tensor | None]:
        """(units, segments): the slopes from zero upward, and any proportional path's shares of its caps."""
        return self.segments()[0][
            :, 0
        ], None if self.proportional_path is None else self.proportional_path.shares()

    def path_table(self) -> SegmentTable | None:
        return None if self.proportional_path is None else self.proportional_path.table()

    def policy(self, buses: Sequence[BusId]) -> Policy:
        def arrays(table: SegmentTable) -> list[Array]:
            return [part.detach().cpu().numpy().copy() for part in table[:2]]

        knots_rad, slopes = arrays(self.table())
        knots_hz, droops = arrays(path) if (path := self.path_table()) else (None, None)
        return Policy(tuple(buses), knots_rad, slopes, knots_hz=knots_hz, droops_pu_per_hz=droops)


class StackedReLU(MonotoneNetwork):
    """The paper's network, with free knots. Slopes are μ² above the floor, bent over at the cap."""

    def __init__(self, slopes: Tensor, widths: Tensor, slope_floor: float, slope_cap: float) -> None:
        super().__init__(slope_floor, slope_cap)
        span = slope_cap - slope_floor
        self.mu = nn.Parameter(math.sqrt(span) * ((slopes - slope_floor) / span).clamp(0, 1).sqrt().asin())
        self.chi = nn.Parameter(widths.sqrt())

    def segments(self) -> tuple[Tensor, Tensor]:
        span = self.slope_cap - self.slope_floor
        return self.slope_floor + span * torch.sin(self.mu / math.sqrt(span)) ** 2, self.chi**2


class AlignedReLU(MonotoneNetwork):
    """An odd stacked-ReLU network whose knots stand at given commands.

    With the knots of all units at the same marginal costs, the equilibria have only d sets of
    slopes between them, so a damping floor can be held at every one. One segment is linear DAI:
    `slopes` of shape (1, 1) is a single gain, and (units, 1) a gain for each bus.
    """

    rises_pu: Tensor

    def __init__(self, slopes: Tensor, rises_pu: Tensor, slope_floor: float, slope_cap: float) -> None:
        super().__init__(slope_floor, slope_cap)
        share = torch.log(slopes / slope_floor) / math.log(slope_cap / slope_floor)
        # Short of the ends, where the gradient vanishes.
        self.mu = nn.Parameter(share.clamp(1e-3, 1 - 1e-3).sqrt().asin())
        self.register_buffer("rises_pu", rises_pu)

    def segments(self) -> tuple[Tensor, Tensor]:
        slopes = self.slope_floor * (self.slope_cap / self.slope_floor) ** (torch.sin(self.mu) ** 2)
        slopes = slopes.expand(len(self.rises_pu), -1)[:, None].expand(-1, 2, -1)
        return slopes, self.rises_pu[:, None] / slopes[..., :-1]
