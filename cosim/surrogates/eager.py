"""What the plain torch rollouts of both surrogates share."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from cosim.surrogates.interface import LossTerms
from cosim.surrogates.law import IntegralLaw
from cosim.surrogates.network import MonotoneNetwork


def policy_of(network: MonotoneNetwork) -> Callable[[Tensor], Tensor]:
    """The network with its weights built once. Building them at each step would double a rollout's time."""
    (rise, fall), (above, below) = (part.unbind(1) for part in network.layer())

    def policy(state_rad: Tensor) -> Tensor:
        state = state_rad[..., None]
        return (rise * torch.relu(state - above)).sum(-1) - (fall * torch.relu(-state - below)).sum(-1)

    return policy


def loss_terms(law: IntegralLaw, injections_pu: Sequence[Tensor], speeds_pu: Sequence[Tensor]) -> LossTerms:
    """From the injections during each step and the speeds after it."""
    deviation, steps = torch.stack(tuple(speeds_pu)).abs(), len(speeds_pu)
    lateness = torch.arange(1, steps + 1).to(deviation) / steps
    return LossTerms(
        nadir=deviation.max(0).values.sum(-1),
        cost=law.cost(torch.stack(tuple(injections_pu))).mean(0),
        settling=(lateness[:, None] * deviation.sum(-1)).mean(0),
    )
