"""The `linearized` surrogate: ANDES's own Jacobians, reduced, under the integral law."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from cosim.surrogates.eager import loss_terms, policy_of
from cosim.surrogates.interface import LossTerms
from cosim.surrogates.kernels import linearized
from cosim.surrogates.kernels.driver import Kernel, check_loads, has_kernel
from cosim.surrogates.law import IntegralLaw
from cosim.surrogates.network import MonotoneNetwork
from cosim.surrogates.stepping import DiscretePlant, march


@dataclass(frozen=True, eq=False)
class LinearizedSurrogate:
    plant: DiscretePlant
    law: IntegralLaw
    steps: int

    def reference(self, network: MonotoneNetwork, load_pu: Tensor) -> LossTerms:
        plant, law = self.plant.to(load_pu), self.law.to(load_pu)
        steps = march(plant, law, policy_of(network), [load_pu] * self.steps)
        _, injections, speeds = zip(*steps, strict=True)
        return loss_terms(law, injections, speeds)

    def rollout(self, network: MonotoneNetwork, load_pu: Tensor) -> LossTerms:
        check_loads(load_pu, self.plant.load_input.shape[1])
        if not has_kernel(self.law, load_pu):
            return self.reference(network, load_pu)
        forcing = load_pu @ load_pu.new_tensor(self.plant.load_input).T
        return self._kernel.rollout(network, forcing, self.law.constant)

    @cached_property
    def _kernel(self) -> Kernel:
        return linearized.build(self.plant, self.law, self.steps)


@dataclass(frozen=True, eq=False)
class TwoSidedSurrogate:
    """A grid that answers a rise in load otherwise than a fall, as when governors rest on a limit."""

    rising: LinearizedSurrogate
    falling: LinearizedSurrogate

    def reference(self, network: MonotoneNetwork, load_pu: Tensor) -> LossTerms:
        return self._by_sign(LinearizedSurrogate.reference, network, load_pu)

    def rollout(self, network: MonotoneNetwork, load_pu: Tensor) -> LossTerms:
        return self._by_sign(LinearizedSurrogate.rollout, network, load_pu)

    def _by_sign(self, run: Callable[..., LossTerms], network: MonotoneNetwork, load_pu: Tensor) -> LossTerms:
        falls = load_pu.sum(dim=1) < 0
        sides = ((self.rising, ~falls), (self.falling, falls))
        parts = [run(side, network, load_pu[rows]) for side, rows in sides if rows.any()]
        back = falls.int().argsort(stable=True).argsort()
        return LossTerms(*(torch.cat(terms)[back] for terms in zip(*parts, strict=True)))
