"""The control law, stated once. The modes, the simulators and the rollouts all take it from here.

    ds/dt = -2π f0 ω - 2π ΔP / B - weight · Z L m        u = policy(s)        m = message(u) - offset
    injection = limits(u + proportional(-f0 ω))

It is linear dynamics round static curves. `Law.terms` has the dynamics as data, a matrix for each signal,
and `Integrator` evaluates them. A proportional path is zero at nominal frequency and no part of the messages,
so it moves no equilibrium. The offsets are an input, from `control/offsets.py`.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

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
    """One entry for each signal that the units integrate: its values, or its matrix.

    Attributes:
        frequency: 2π f0 ω as each unit measures it, plus 2π ΔP / B of its control area, in rad/s.
        state: The integral states, in rad.
        command: The commands before the limits, in p.u.
        message: What each unit sends to its neighbours.
        received: Each unit's message as its neighbours have it, after sampling and delay.
    """

    frequency: T
    state: T
    command: T
    message: T
    received: T


class Integrator:
    """The sum of the law's terms over a time step, for NumPy arrays and torch tensors alike.

    Args:
        terms: The matrix of each signal in ds/dt.
        step_s: The length of the step.
        array: Makes an array or a tensor like the signals from a NumPy array.
    """

    def __init__(
        self, terms: Signals[sparse.csr_array], step_s: float, array: Callable[[Any], Any] = np.asarray
    ) -> None:
        self._gains = [
            (index, array(step_s * _for_rows(term)))
            for index, term in enumerate(terms)
            if term.count_nonzero()
        ]

    def step(self, state_rad: Any, signals: Signals[Any]) -> Any:
        """Return the states after an Euler step with these signals."""
        for index, gains in self._gains:
            if gains.ndim == 1:
                state_rad = state_rad + signals[index] * gains
            else:
                state_rad = state_rad + signals[index] @ gains
        return state_rad


def _for_rows(term: sparse.csr_array) -> Array:
    """Return a term for signals in rows. A diagonal one is a vector, which spares a product of matrices."""
    is_diagonal = term.nnz <= np.count_nonzero(term.diagonal())
    return term.diagonal() if is_diagonal else term.toarray().T


@dataclass(frozen=True, eq=False)
class Law:
    """The integral law of a set of units on a communication graph, without their policy.

    Arrays have the units along their last axis.
    """

    units: Units
    graph: Graph
    control: ControlSettings
    communication: CommunicationSettings

    @classmethod
    def of(cls, study: Study) -> "Law":
        """Return the law of a study, with all its units and links working."""
        return cls(study.units, study.graph, study.settings.control, study.settings.communication)

    def _statement(self) -> Iterator[tuple[str, sparse.sparray]]:
        """Yield each term of ds/dt: the name of a signal, and the matrix that multiplies it."""
        identity = sparse.eye_array(len(self.units))
        yield "frequency", -identity

        # weight · Z L is a unit's own message, less those that it receives.
        neighbours = self.control.weight * sparse.diags_array(self.units.costs.zeta) @ self.graph.adjacency()
        own_signal = "received" if self.communication.own_message == "delayed" else "message"
        yield own_signal, -sparse.diags_array(neighbours.sum(axis=1))
        yield "received", neighbours

    @cached_property
    def message_cost(self) -> PowerCost | CustomCost:
        """The function whose derivative at ζ·u is a message. In either law, messages agree when prices do."""
        return self.units.costs.base if self.control.law == "marginal" else PowerCost(2)

    @cached_property
    def _marginal(self) -> Callable[[Array], Array]:
        return self.message_cost.derivative(1)

    @cached_property
    def _curvature(self) -> Callable[[Array], Array]:
        return self.message_cost.derivative(2)

    def message(self, command_pu: Array) -> Array:
        """Return the message that each unit sends at these commands."""
        costs = self.units.costs
        return self._marginal(costs.zeta * command_pu) + costs.offset

    def command_pu(self, message: Array) -> Array:
        """Return the commands at which the units send these messages."""
        costs = self.units.costs
        return self.message_cost.argument(message - costs.offset) / costs.zeta

    def message_slope(self, command_pu: Array) -> Array:
        """Return the derivative of each unit's message with respect to its command."""
        zeta = self.units.costs.zeta
        return zeta * self._curvature(zeta * command_pu)

    @cached_property
    def terms(self) -> Signals[sparse.csr_array]:
        """The (units, units) matrix of each signal. ds/dt is the sum of each times its signal."""
        count = len(self.units)
        sums = dict.fromkeys(Signals._fields, sparse.csr_array((count, count)))
        for signal, matrix in self._statement():
            sums[signal] = sums[signal] + matrix
        return Signals(**sums)

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """The terms side by side: the matrix from all signals, one after another, to ds/dt."""
        return sparse.hstack(self.terms, format="csr")

    @cached_property
    def _over_one_second(self) -> Integrator:
        return Integrator(self.terms, step_s=1.0)

    def rate_of(self, signals: Signals[Array]) -> Array:
        """Return ds/dt in rad/s for these signals."""
        return self._over_one_second.step(0.0, signals)

    def rate(self, frequency_rad_s: Array, state_rad: Array, command_pu: Array) -> Array:
        """Return ds/dt in rad/s, where messages are received at once."""
        message = self.message(command_pu)
        return self.rate_of(Signals(frequency_rad_s, state_rad, command_pu, message, received=message))

    def by_command(self, command_pu: Array, at_once: float = 1.0) -> sparse.csr_array:
        """Return the Jacobian of ds/dt with respect to the commands.

        `at_once` is the share of a new message that the neighbours receive without delay.
        """
        terms = self.terms
        slopes = sparse.diags_array(self.message_slope(command_pu))
        return terms.command + (terms.message + at_once * terms.received) @ slopes

    def fastest_rate_per_s(self, slopes: Array | float, command_pu: Array) -> float:
        """Return the largest magnitude among the law's own modes, with the frequency held."""
        matrix = self.terms.state.toarray() + self.by_command(command_pu).toarray() * slopes
        if not np.isfinite(matrix).all():
            return np.inf
        return float(np.abs(np.linalg.eigvals(matrix)).max())


def area_gains(study: Study) -> Array:
    """Return the (units, metered areas) matrix from each export above schedule, in p.u., to 2π ΔP / B."""
    areas = study.control_areas
    gains = study.units.members.T * (2 * np.pi * study.grid.base_mva / areas.bias_mw_per_hz)
    return gains[:, : len(areas.metered)]
