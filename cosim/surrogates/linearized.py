"""The `linearized` surrogate: ANDES's own Jacobians, reduced, under the integral law."""

from dataclasses import dataclass

import torch
from torch import Tensor

from cosim.surrogates.interface import LossTerms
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
        return self.reference(network, load_pu)
