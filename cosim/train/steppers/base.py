"""What training asks of a surrogate: a rollout in plain torch, and the same from a compiled kernel."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numba
import torch
from torch import Tensor

from cosim.control.euler import EulerLaw
from cosim.control.law import Law
from cosim.study.costs.functions import PowerCost
from cosim.train.kernels.driver import Kernel
from cosim.train.kernels.parts import COST, NADIR, SETTLING
from cosim.train.loss import LossTerms
from cosim.train.networks.monotone import MonotoneNetwork
from cosim.train.networks.table import SegmentTable

Curves = Callable[[Tensor], Tensor]


class Step(NamedTuple):
    """One step of a batch, as changes from the initial operating point. Each has a row for each run.

    Attributes:
        state_rad: The integral states after the step.
        injection_pu: The units' injections during it.
        speed_pu: The machines' speed deviations after it.
    """

    state_rad: Tensor
    injection_pu: Tensor
    speed_pu: Tensor


def has_kernel(law: Law, load_pu: Tensor) -> bool:
    """Return whether a kernel can take this rollout.

    Kernels run on the CPU, know only costs that are powers, and give gradients for the policy alone.
    """
    if load_pu.device.type != "cpu" or getattr(numba.config, "DISABLE_JIT", False):
        return False
    return isinstance(law.units.costs.base, PowerCost) and not load_pu.requires_grad


def euler_law_like(law: Law, step_s: float, like: Tensor) -> EulerLaw:
    """Return the law in Euler steps, for tensors of the type and device of `like`."""
    return EulerLaw(law, step_s, torch, like.new_tensor)


class Stepper(ABC):
    """A closed loop in steady state that meets load steps at time zero, of shape (batch, buses) and in p.u.

    Attributes:
        law: The units' law.
        euler_step_s: The length of the law's Euler steps.
        steps: The number of the plant's steps in a rollout.
        buses: The number of buses.
    """

    def __init__(self, law: Law, euler_step_s: float, steps: int, buses: int) -> None:
        self.law = law
        self.euler_step_s = euler_step_s
        self.steps = steps
        self.buses = buses

    @abstractmethod
    def march(
        self, law: EulerLaw, curves: Curves, load_pu: Tensor, path: SegmentTable | None = None
    ) -> Iterator[Step]:
        """Yield each step in plain torch, for an integral path's `curves` and any proportional `path`.

        This defines the surrogate. `law` is from `euler_law`, and `path` from `proportional_table`.
        """

    @abstractmethod
    def build_kernel(self) -> Kernel:
        """Return the compiled form of `march` with its loss."""

    @abstractmethod
    def forcing(self, load_pu: Tensor) -> Tensor:
        """Return the load steps as the plant and its kernel take them."""

    def proportional_table(self, network: MonotoneNetwork) -> SegmentTable | None:
        """Return the network's proportional path, if any, as `march` and the kernel take it."""
        return network.proportional_table()

    def euler_law(self, like: Tensor) -> EulerLaw:
        """Return the law in this surrogate's Euler steps, for tensors of the type and device of `like`."""
        return euler_law_like(self.law, self.euler_step_s, like)

    def reference(self, network: MonotoneNetwork, load_pu: Tensor) -> LossTerms:
        """Return the terms of the loss from `march`, on the device of `load_pu`."""
        law = self.euler_law(load_pu)
        steps = list(self.march(law, network.curves(), load_pu, self.proportional_table(network)))
        injection_pu = torch.stack([step.injection_pu for step in steps])
        speed_pu = torch.stack([step.speed_pu for step in steps])
        return LossTerms.of(law, injection_pu, speed_pu)

    def rollout(self, network: MonotoneNetwork, load_pu: Tensor) -> LossTerms:
        """Return the same values and gradients as `reference`, from the kernel where that can be used."""
        # Kernels check no index, and torch would spread a single column over all buses.
        if load_pu.shape[1:] != (self.buses,) or not len(load_pu):
            raise ValueError(f"The loads have shape {tuple(load_pu.shape)}, not (batch, {self.buses}).")
        if not has_kernel(self.law, load_pu):
            return self.reference(network, load_pu)
        terms = self._kernel.rollout(network.table(), self.proportional_table(network), self.forcing(load_pu))
        constant_cost = float(self.law.units.costs.constant.sum())
        return LossTerms(nadir=terms[NADIR], cost=terms[COST] + constant_cost, settling=terms[SETTLING])

    @cached_property
    def _kernel(self) -> Kernel:
        return self.build_kernel()
