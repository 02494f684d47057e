"""What the trainer asks of a surrogate, and the loss that it minimises."""

from typing import NamedTuple, Protocol

from torch import Tensor

from cosim.surrogates.network import MonotoneNetwork


class LossTerms(NamedTuple):
    """One value for each disturbance of a batch, over rollout steps l = 0 … N - 1."""

    nadir: Tensor
    """Σ over machines of max |ω(l + 1)|, in p.u."""
    cost: Tensor
    """The mean over l of Σ C_i, for the injections that act during step l."""
    settling: Tensor
    """The mean over l of (l + 1) / N · Σ over machines of |ω(l + 1)|, in p.u."""

    def loss(self, cost_weight: float, settling_weight: float) -> Tensor:
        return self.nadir + cost_weight * self.cost + settling_weight * self.settling


class Surrogate(Protocol):
    """A closed loop at rest that meets load steps of shape (batch, buses), in p.u., at time zero."""

    def reference(self, network: MonotoneNetwork, load_pu: Tensor) -> LossTerms:
        """The definition, in plain torch, on the device of `load_pu`."""

    def rollout(self, network: MonotoneNetwork, load_pu: Tensor) -> LossTerms:
        """The same values and gradients from the compiled kernel, where there is one for this case."""
