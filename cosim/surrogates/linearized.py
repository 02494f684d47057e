"""The `linearized` surrogate: ANDES's own Jacobians, reduced, under the integral law."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from cosim.surrogates.interface import LossTerms
from cosim.surrogates.kernels import linearized
from cosim.surrogates.kernels.driver import Kernel, has_kernel
from cosim.surrogates.law import IntegralLaw
from cosim.surrogates.network import MonotoneNetwork
from cosim.surrogates.stepping import DiscretePlant, march


@dataclass(frozen=True, eq=False)
class LinearizedSurrogate:
    plant: DiscretePlant
    law: IntegralLaw
    steps: int

    def reference(self, network: MonotoneNetwork, load_pu: Tensor) -> LossTerms:
        law = self.law.to(load_pu)
        _, injections, speeds = zip(
            *march(self.plant.to(load_pu), law, network, [load_pu] * self.steps), strict=True
        )
        deviation = torch.stack(speeds).abs()
        lateness = torch.arange(1, self.steps + 1).to(load_pu) / self.steps
        return LossTerms(
            nadir=deviation.max(0).values.sum(-1),
            cost=law.cost(torch.stack(injections)).mean(0),
            settling=(lateness[:, None] * deviation.sum(-1)).mean(0),
        )

    def rollout(self, network: MonotoneNetwork, load_pu: Tensor) -> LossTerms:
        if not has_kernel(self.law, load_pu):
            return self.reference(network, load_pu)
        forcing = load_pu @ load_pu.new_tensor(self.plant.load_input).T
        return self._kernel.rollout(network, forcing, self.law.constant)

    @cached_property
    def _kernel(self) -> Kernel:
        return linearized.build(self.plant, self.law, self.steps)
