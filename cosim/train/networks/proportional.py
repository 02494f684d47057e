"""The trainable proportional path: a network, and its two linear baselines."""

import copy
from typing import Literal

import numpy as np
import torch
from torch import Tensor, nn

from cosim.core.types import Array
from cosim.train.networks.table import SegmentTable, on_both_sides

Shape = Literal["network", "per_bus", "deadband"]
SATURATION_MARGIN = 1e-3
"""How far from 0 and 1 a fraction sin²μ starts, since its gradient vanishes at both."""
_INITIAL_WIDTHS_HZ: dict[Shape, list[float]] = {
    "network": [0.002, 0.003, 0.015],
    "deadband": [0.003],
    "per_bus": [],
}
# The modes are judged within the default tolerance of frequency, so no knot may lie there.
_NEAREST_KNOT_HZ = 0.001


class ProportionalPath(nn.Module):
    """An odd stacked-ReLU network with free knots, from the frequency error in Hz to p.u.

    Each slope is sin²μ times its unit's maximum droop, and each width is exp χ. The shape "per_bus" has one
    segment, and "deadband" a flat one before it.

    Args:
        caps_pu_per_hz: Each unit's maximum droop.
        shape: Which segments it has.
        share: The fraction of the maximum droops at which the slopes start.
        width_factor: A factor on the widths at which the segments start.
    """

    caps_pu_per_hz: Tensor
    sloping: Tensor
    """(segments,): 0 for a segment that stays flat, and 1 for the others."""

    def __init__(
        self, caps_pu_per_hz: Array, shape: Shape, share: float = 0.0, width_factor: float = 1.0
    ) -> None:
        super().__init__()
        unit_count = len(caps_pu_per_hz)
        widths_hz = np.outer(np.full(unit_count, width_factor), _INITIAL_WIDTHS_HZ[shape])
        segments = widths_hz.shape[1] + 1
        sloping = torch.ones(segments, dtype=torch.float64)
        if shape == "deadband":
            sloping[0] = 0.0
        self.register_buffer("caps_pu_per_hz", torch.tensor(caps_pu_per_hz)[:, None])
        self.register_buffer("sloping", sloping)

        initial_share = np.clip(share, SATURATION_MARGIN, 1 - SATURATION_MARGIN)
        initial_mu = float(np.arcsin(np.sqrt(initial_share)))
        self.mu = nn.Parameter(torch.full((unit_count, segments), initial_mu, dtype=torch.float64))
        self.chi = nn.Parameter(torch.from_numpy(widths_hz).log())

    def shares(self) -> Tensor:
        """Return the slopes outward from zero as fractions of the maximum droops: (units, segments)."""
        return torch.sin(self.mu) ** 2 * self.sloping

    def table(self) -> SegmentTable:
        """Return the curves, from Hz to p.u."""
        is_first = torch.arange(self.chi.shape[1]) == 0
        widths_hz = self.chi.exp() + _NEAREST_KNOT_HZ * is_first.to(self.chi)
        droops_pu_per_hz = self.caps_pu_per_hz * self.shares()
        return SegmentTable.of(on_both_sides(droops_pu_per_hz), on_both_sides(widths_hz))

    def forward(self, error_hz: Tensor) -> Tensor:
        """Return the commands in p.u., for frequency errors with the units along the last axis."""
        return self.table()(error_hz)

    def scaled(self, factor: float) -> "ProportionalPath":
        """Return a copy with every slope multiplied by a factor from 0 to 1."""
        scaled = copy.deepcopy(self)
        with torch.no_grad():
            scaled.mu.copy_((factor**0.5 * torch.sin(self.mu)).asin())
        return scaled
