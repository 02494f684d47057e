"""All that training asks of the slopes, beside a small loss."""

from typing import Any

import torch
from torch import Tensor

from cosim.train.constraints.certificate import CertificateMargin
from cosim.train.constraints.damping import ConsensusPace
from cosim.train.constraints.mileage import Budget
from cosim.train.networks.monotone import MonotoneNetwork
from cosim.train.ordinary import Duty
from cosim.train.problem import Problem


class Constraints:
    """The damping floor and the pace of the consensus, and any certificate or budget of the study."""

    def __init__(self, problem: Problem, network: MonotoneNetwork, single_gain: float) -> None:
        study = problem.study
        (slopes, shares) = network.outward()
        self._floor = problem.damping_floor(slopes.shape[1], full=False)
        self._pace = ConsensusPace(study, single_gain)
        self._margin = self._budget = None
        if study.settings.certificate.is_trained_for:
            self._margin = CertificateMargin(
                study, problem.full_plants, single_gain, has_path=shares is not None
            )
        if problem.settings.mileage_budget_mw_per_min:
            self._budget = Budget(problem.budget_pu_per_min)

    def added_to(self, objective: Tensor, network: MonotoneNetwork, duty: Duty | None) -> Tensor:
        """With one epoch's penalties."""
        slopes, shares = network.outward()
        objective = objective + self._floor.penalty(slopes, shares) + self._pace.penalty(slopes)
        if self._budget and duty:
            objective = objective + self._budget.penalty(duty.mileage_pu_per_min)
        return objective + self._margin.penalty(slopes, shares) if self._margin else objective

    @torch.no_grad()
    def score(self, network: MonotoneNetwork, loss: float, mileage_pu_per_min: float) -> float:
        """The loss, raised by whatever the constraints are missed by."""
        slopes, shares = network.outward()
        miss = self._floor.miss(slopes, shares) + (self._margin.miss(slopes, shares) if self._margin else 0.0)
        miss += self._budget.miss(mileage_pu_per_min) if self._budget else 0.0
        return loss * (1 + miss) * float(self._pace.penalty(slopes).exp())

    def state(self) -> dict[str, Any]:
        state = self._floor.state() | ({"multipliers": self._margin.state()} if self._margin else {})
        return state | ({"mileage_price": self._budget.price} if self._budget else {})

    def restore(self, state: dict[str, Any], network: MonotoneNetwork) -> None:
        self._floor.restore(state, network.outward()[1])
        if self._margin:
            self._margin.restore(state.get("multipliers", []))
        if self._budget:
            self._budget.price = state.get("mileage_price", 0.0)
