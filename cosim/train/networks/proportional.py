"""The trainable proportional path: a network, and its two linear baselines."""

import copy
from typing import Literal

import numpy as np
import torch
from torch import Tensor, nn

from cosim.core.types import Array
from cosim.train.networks.table import SegmentTable

Shape = Literal["network", "per_bus", "deadband"]
_FIRST_WIDTHS_HZ: dict[Shape, list[float]] = {
    "network": [0.002, 0.003, 0.015],
    "deadband": [0.003],
    "per_bus": [],
}
# The modes are judged within the default tolerance of frequency, so no knot may lie there.
_NEAREST_KNOT_HZ = 0.001


class ProportionalPath(nn.Module):
    """An odd stacked-ReLU network with free knots, from the frequency error in Hz to p.u.

    Its slopes lie from zero to each unit's cap. "per_bus" has one segment, and "deadband" a flat one too.
    """

    caps_pu_per_hz: Tensor
    sloping: Tensor

    def __init__(
        self, caps_pu_per_hz: Array, shape: Shape, share: float = 0.0, width_factor: float = 1.0
    ) -> None:
        """It starts at this `share` of the caps."""
        super().__init__()
        widths_hz = torch.from_numpy(
            np.outer(np.full(len(caps_pu_per_hz), width_factor), _FIRST_WIDTHS_HZ[shape])
        )
        sloping = torch.ones(widths_hz.shape[1] + 1, dtype=torch.float64)
        sloping[0] = shape != "deadband"
        self.register_buffer("caps_pu_per_hz", torch.tensor(caps_pu_per_hz)[:, None])
        self.register_buffer("sloping", sloping)
        # Short of the ends, where the gradient vanishes.
        first = float(np.arcsin(np.sqrt(np.clip(share, 1e-3, 1 - 1e-3))))
        self.mu = nn.Parameter(widths_hz.new_full((len(widths_hz), len(sloping)), first))
        self.chi = nn.Parameter(widths_hz.log())

    def shares(self) -> Tensor:
        """(units, segments): the slopes outward from zero, over the caps."""
        return torch.sin(self.mu) ** 2 * self.sloping

    def table(self) -> SegmentTable:
        widths_hz = self.chi.exp() + _NEAREST_KNOT_HZ * (torch.arange(self.chi.shape[1]) == 0).to(self.chi)
        sides = (part[:, None].expand(-1, 2, -1) for part in (self.caps_pu_per_hz * self.shares(), widths_hz))
        return SegmentTable.of(*sides)

    def forward(self, error_hz: Tensor) -> Tensor:
        return self.table()(error_hz)

    def scaled(self, factor: float) -> "ProportionalPath":
        """A copy with lower slopes."""
        other = copy.deepcopy(self)
        with torch.no_grad():
            other.mu.copy_((factor**0.5 * torch.sin(self.mu)).asin())
        return other
