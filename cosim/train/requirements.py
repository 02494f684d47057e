"""All that training asks of a policy, beside a small loss."""

from typing import Any

import torch
from torch import Tensor

from cosim.train.constraints.certificate import CertificateMargin
from cosim.train.constraints.consensus import ConsensusPace
from cosim.train.constraints.mileage import Budget
from cosim.train.networks.monotone import MonotoneNetwork
from cosim.train.ordinary import Duty
from cosim.train.problem import Problem


class Constraints:
    """The minimum damping and the pace of the consensus, and any certificate or mileage budget of the study.

    Args:
        problem: The training problem.
        network: A network with the shape of those that will be trained.
        single_gain: The gain of the tuned linear controller that training starts from, in p.u./rad.
    """

    def __init__(self, problem: Problem, network: MonotoneNetwork, single_gain: float) -> None:
        study = problem.study
        slopes, shares = network.outward()
        self._damping = problem.damping_floor(slopes.shape[1], full=False)
        self._pace = ConsensusPace(study, single_gain)
        self._certificate: CertificateMargin | None = None
        if study.settings.certificate.is_trained_for:
            self._certificate = CertificateMargin(
                study, problem.full_plants, single_gain, has_proportional_path=shares is not None
            )
        self._budget: Budget | None = None
        if problem.settings.mileage_budget_mw_per_min:
            self._budget = Budget(problem.budget_pu_per_min)

    def added_to(self, objective: Tensor, network: MonotoneNetwork, duty: Duty | None) -> Tensor:
        """Return the objective plus one epoch's penalties. Each call also adapts their weights."""
        slopes, shares = network.outward()
        objective = objective + self._damping.penalty(slopes, shares) + self._pace.penalty(slopes)
        if self._budget and duty:
            objective = objective + self._budget.penalty(duty.mileage_pu_per_min)
        if self._certificate:
            objective = objective + self._certificate.penalty(slopes, shares)
        return objective

    @torch.no_grad()
    def score(self, network: MonotoneNetwork, loss: float, mileage_pu_per_min: float) -> float:
        """Return the figure by which policies are ranked: the loss, raised for each missed constraint."""
        slopes, shares = network.outward()
        miss = self._damping.miss(slopes, shares)
        if self._certificate:
            miss += self._certificate.miss(slopes, shares)
        if self._budget:
            miss += self._budget.miss(mileage_pu_per_min)
        return loss * (1 + miss) * float(self._pace.penalty(slopes).exp())

    def state(self) -> dict[str, Any]:
        """Return what has adapted so far, as plain data for a checkpoint."""
        state = self._damping.state()
        if self._certificate:
            state["multipliers"] = self._certificate.state()
        if self._budget:
            state["mileage_price"] = self._budget.price
        return state

    def restore(self, state: dict[str, Any], network: MonotoneNetwork) -> None:
        """Take up what `state` returned, for a network of the same shape."""
        _, shares = network.outward()
        self._damping.restore(state, shares)
        if self._certificate:
            self._certificate.restore(state.get("multipliers", []))
        if self._budget:
            self._budget.price = state.get("mileage_price", 0.0)
