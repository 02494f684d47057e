"""A closed loop at rest that meets load steps of shape (batch, buses), in p.u., at time zero."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property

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
Steps = Iterator[tuple[Tensor, Tensor, Tensor]]


def has_kernel(law: Law, load_pu: Tensor) -> bool:
    """Kernels know costs that are powers, run on the CPU, and differentiate by the policy alone."""
    compiled = load_pu.device.type == "cpu" and not getattr(numba.config, "DISABLE_JIT", False)
    return compiled and isinstance(law.units.costs.base, PowerCost) and not load_pu.requires_grad


class Stepper(ABC):
    def __init__(self, law: Law, euler_step_s: float, steps: int, buses: int) -> None:
        self.law = law
        self.euler_step_s = euler_step_s
        self.steps = steps
        self.buses = buses

    @abstractmethod
    def march(
        self, law: EulerLaw, curves: Curves, load_pu: Tensor, path: SegmentTable | None = None
    ) -> Steps:
        """The definition, in plain torch: each step's states, injections during it and speeds after it."""

    @abstractmethod
    def build_kernel(self) -> Kernel: ...

    @abstractmethod
    def forcing(self, load_pu: Tensor) -> Tensor:
        """The load steps as the kernel takes them."""

    def path_table(self, network: MonotoneNetwork) -> SegmentTable | None:
        """The proportional path as `march` and the kernel take it."""
        return network.path_table()

    def euler_law(self, like: Tensor) -> EulerLaw:
        return EulerLaw(self.law, self.euler_step_s, torch, like.new_tensor)

    def reference(self, network: MonotoneNetwork, load_pu: Tensor) -> LossTerms:
        """From `march`, on the device of `load_pu`."""
        law = self.euler_law(load_pu)
        _, injections, speeds = zip(
            *self.march(law, network.curves(), load_pu, self.path_table(network)), strict=True
        )
        return LossTerms.of(law, torch.stack(injections), torch.stack(speeds))

    def rollout(self, network: MonotoneNetwork, load_pu: Tensor) -> LossTerms:
        """The same values and gradients from the compiled kernel, where there is one for this case."""
        # Kernels check no index, and torch would spread a single column over all buses.
        if load_pu.shape[1:] != (self.buses,) or not len(load_pu):
            raise ValueError(f"The loads have shape {tuple(load_pu.shape)}, not (batch, {self.buses}).")
        if not has_kernel(self.law, load_pu):
            return self.reference(network, load_pu)
        terms = self._kernel.rollout(network.table(), self.path_table(network), self.forcing(load_pu))
        return LossTerms(
            terms[NADIR], terms[COST] + float(self.law.units.costs.constant.sum()), terms[SETTLING]
        )

    @cached_property
    def _kernel(self) -> Kernel:
        return self.build_kernel()
