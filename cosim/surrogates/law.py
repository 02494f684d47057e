"""The integral law and the costs, shared by both surrogates."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cosim.costs import CustomCost, PowerCost
from cosim.study.graph import Graph
from cosim.study.units import Units
from cosim.types import Array, Law


@dataclass(frozen=True, eq=False)
class IntegralLaw:
    """ds/dt = -2π f0 ω - Z L m, about the dispatch that holds before any event.

    Commands are changes from that dispatch, so the offsets of costs in money drop out. The
    methods take NumPy arrays, or tensors after `to`, with the units along the last axis.
    """

    law: Law
    base: PowerCost | CustomCost
    zeta: Any
    constant: float
    """The sum of the costs' constant terms."""
    min_pu: Any
    max_pu: Any
    graph: Graph
    """With the study's weight in its link weights."""
    adjacency: Any
    message_lag_s: float = 0.0
    """The mean age of a neighbour's message, which the surrogates model as a first-order lag."""
    own_delayed: bool = False
    module: Any = "numpy"

    @classmethod
    def build(
        cls,
        units: Units,
        graph: Graph,
        law: Law,
        weight: float,
        message_lag_s: float = 0.0,
        own_delayed: bool = False,
    ) -> "IntegralLaw":
        rest_pu = units.equilibrium_command_pu(0.0)
        weighted = Graph(graph.size, graph.links, weight * graph.weights)
        costs = units.costs
        limits = units.min_pu - rest_pu, units.max_pu - rest_pu
        adjacency = weighted.adjacency().toarray()
        constant = float(costs.constant.sum())
        return cls(
            law, costs.base, costs.zeta, constant, *limits, weighted, adjacency, message_lag_s, own_delayed
        )

    def to(self, like: Any) -> "IntegralLaw":
        """The same law for tensors of the type and device of `like`."""
        import torch

        names = ("zeta", "min_pu", "max_pu", "adjacency")
        return replace(self, module=torch, **{name: like.new_tensor(getattr(self, name)) for name in names})

    @cached_property
    def degree(self) -> Any:
        return self.adjacency.sum(0)

    @cached_property
    def rest_pu(self) -> Any:
        """Not zero only for a unit that is already at a limit before the event."""
        return (0 * self.zeta).clip(self.min_pu, self.max_pu)

    def injection(self, command_pu: Any) -> Any:
        return command_pu.clip(self.min_pu, self.max_pu) - self.rest_pu

    def cost(self, injection_pu: Any) -> Any:
        return (self.base.derivative(0, self.module)(self.zeta * injection_pu) / self.zeta).sum(
            -1
        ) + self.constant

    def message(self, command_pu: Any) -> Any:
        scaled = self.zeta * command_pu
        return self.base.derivative(1, self.module)(scaled) if self.law == "marginal" else scaled

    def consensus(self, message: Any, received: Any) -> Any:
        """Z L m, where neighbours hear `received` in place of `message`."""
        own = received if self.own_delayed else message
        return self.zeta * (self.degree * own - received @ self.adjacency)

    def fastest_rate_per_s(self, slopes: Array | float, command_pu: Array) -> float:
        """The consensus term's largest eigenvalue at these slopes and commands (NumPy only)."""
        curvature = self.base.derivative(2)(self.zeta * command_pu) if self.law == "marginal" else 1.0
        root = self.zeta * np.sqrt(slopes * curvature)
        return float(np.linalg.eigvalsh(root[:, None] * (np.diag(self.degree) - self.adjacency) * root)[-1])
