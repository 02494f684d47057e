"""The loss that training minimises."""

from typing import NamedTuple

import torch
from torch import Tensor

from cosim.control.euler import EulerLaw


class LossTerms(NamedTuple):
    """The terms of the loss for each disturbance of a batch, over rollout steps l = 0 … N - 1."""

    nadir: Tensor
    """Σ over machines of max |ω(l + 1)|, in p.u."""
    cost: Tensor
    """The mean over l of Σ C_i, for the injections that act during step l."""
    settling: Tensor
    """The mean over l of (l + 1) / N · Σ over machines of |ω(l + 1)|, in p.u."""

    @classmethod
    def of(cls, law: EulerLaw, injection_pu: Tensor, speed_pu: Tensor) -> "LossTerms":
        """Return the terms of rollouts whose tensors have the shape (steps, batch, units or machines)."""
        deviation_pu = speed_pu.abs()
        steps = len(speed_pu)
        lateness = torch.arange(1, steps + 1).to(deviation_pu) / steps
        settling = (lateness[:, None] * deviation_pu.sum(-1)).mean(0)
        nadir = deviation_pu.max(0).values.sum(-1)
        cost = law.cost(injection_pu).mean(0)
        return cls(nadir, cost, settling)

    def loss(self, cost_weight: float, settling_weight: float) -> Tensor:
        """Return the weighted sum of the terms, for each disturbance."""
        return self.nadir + cost_weight * self.cost + settling_weight * self.settling


class NoiseTerms(NamedTuple):
    """The terms of the loss for each run under noise."""

    mileage: Tensor
    """Σ over units of how far each one's output moves from sample to sample, in p.u. a minute."""
    square: Tensor
    """The mean square of the machines' mean speed deviation, in p.u."""
