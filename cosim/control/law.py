"""The control law, stated once. The modes, the simulators and the rollouts all take it from here.

    ds/dt = -2π f0 ω - 2π ΔP / B - weight · Z L m        u = policy(s)        m = message(u) - offset
    injection = limits(u + proportional(-f0 ω))

It is linear dynamics round static curves. `Law.terms` has the dynamics as data, a matrix for each signal.
A proportional path is zero at nominal frequency and no part of the messages, so it moves no equilibrium.
The offsets are an input, from `control/offsets.py`.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from cosim.core.types import Array
from cosim.study.costs.functions import CustomCost, PowerCost
from cosim.study.graph import Graph
from cosim.study.settings import CommunicationSettings, ControlSettings
from cosim.study.study import Study
from cosim.study.units import Units

T = TypeVar("T")


class Signals(NamedTuple, Generic[T]):
    """Something for each signal that the units integrate: its values, or its matrix."""

    frequency: T
    """2π f0 ω as each unit measures it, plus 2π ΔP / B of its control area if it has one, in rad/s."""
    state: T
    command: T
    """Before the limits, in p.u."""
    message: T
    received: T
    """Each unit's message as its neighbours have it, after sampling and delay."""


@dataclass(frozen=True, eq=False)
class Law:
    """Arrays have the units along their last axis."""

    units: Units
    graph: Graph
    control: ControlSettings
    communication: CommunicationSettings

    @classmethod
    def of(cls, study: Study) -> "Law":
        return cls(study.units, study.graph, study.settings.control, study.settings.communication)

    def _statement(self) -> Iterator[tuple[str, sparse.sparray]]:
        """ds/dt is the sum of these matrices, each times its signal."""
        identity = sparse.eye_array(len(self.units))
        yield "frequency", -identity

        # weight · Z L is a unit's own message, less those that it hears.
        neighbours = self.control.weight * sparse.diags_array(self.units.costs.zeta) @ self.graph.adjacency()
        own = "received" if self.communication.own_message == "delayed" else "message"
        yield own, -sparse.diags_array(neighbours.sum(axis=1))
        yield "received", neighbours

    @cached_property
    def message_cost(self) -> PowerCost | CustomCost:
        """A message is this function's derivative at ζ·u. Either way, messages agree when prices do."""
        return self.units.costs.base if self.control.law == "marginal" else PowerCost(2)

    @cached_property
    def _derivatives(self) -> list[Callable[[Array], Array]]:
        return [self.message_cost.derivative(order) for order in (1, 2)]

    def message(self, command_pu: Array) -> Array:
        costs = self.units.costs
        return self._derivatives[0](costs.zeta * command_pu) + costs.offset

    def command_pu(self, message: Array) -> Array:
        """The inverse of `message`."""
        return self.message_cost.argument(message - self.units.costs.offset) / self.units.costs.zeta

    def message_slope(self, command_pu: Array) -> Array:
        zeta = self.units.costs.zeta
        return zeta * self._derivatives[1](zeta * command_pu)

    @cached_property
    def terms(self) -> Signals[sparse.csr_array]:
        sums = dict.fromkeys(Signals._fields, sparse.csr_array((len(self.units),) * 2))
        for signal, matrix in self._statement():
            sums[signal] = sums[signal] + matrix
        return Signals(**sums)

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """From all signals, one after another, to ds/dt."""
        return sparse.hstack(self.terms, format="csr")

    def rate(self, frequency_rad_s: Array, state_rad: Array, command_pu: Array) -> Array:
        """ds/dt, where messages are received at once."""
        message = self.message(command_pu)
        signals = Signals(frequency_rad_s, state_rad, command_pu, message, received=message)
        return (self.matrix @ np.concatenate(signals, axis=-1).T).T

    def by_command(self, command_pu: Array, at_once: float = 1.0) -> sparse.csr_array:
        """The derivative of ds/dt by the commands, where this share of a new message is received at once."""
        terms = self.terms
        slopes = sparse.diags_array(self.message_slope(command_pu))
        return terms.command + (terms.message + at_once * terms.received) @ slopes

    def fastest_rate_per_s(self, slopes: Array | float, command_pu: Array) -> float:
        """Of the law's own modes, with the frequency held."""
        matrix = self.terms.state.toarray() + self.by_command(command_pu).toarray() * slopes
        return float(np.abs(np.linalg.eigvals(matrix)).max()) if np.isfinite(matrix).all() else np.inf


def area_gains(study: Study) -> Array:
    """(units, areas): from each control area's export above its schedule, in p.u., to 2π ΔP / B."""
    if not study.areas.has_interchange:
        return np.zeros((len(study.units), 0))
    return study.units.members.T * (2 * np.pi * study.grid.base_mva / study.areas.bias_mw_per_hz)
