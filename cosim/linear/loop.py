"""Closing the integral law round a plant, at given slopes."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import comb, factorial
from typing import Any

import numpy as np
from scipy import linalg, sparse

from cosim.control.law import Law
from cosim.core.types import Array
from cosim.linear.blocks import Blocks
from cosim.linear.modes import Eigenmodes
from cosim.linear.pencil import Pencil
from cosim.linear.plant import DensePlant, Plant, SparsePlant, error_output
from cosim.linear.weak_modes import eigenmodes, eigenvalues_below, listed_below
from cosim.study.graph import Graph
from cosim.study.study import Study

_PADE_ORDER = 4


@dataclass(frozen=True, eq=False)
class Loop:
    """The closed loop about one equilibrium. States: the plant's, the integral states, then any filters.

    Slopes are those of the units' integral curves, followed by those of a proportional path if there is one.
    """

    study: Study
    plant: Plant
    command_pu: Array
    """At the equilibrium; it decides the messages' slopes and which units are at a limit."""
    graph: Graph
    active: Array
    extra_lag_s: float = 0.0
    extra_delay_s: float = 0.0

    @property
    def integral_states(self) -> slice:
        return slice(self.plant.order, self.plant.order + len(self.active))

    def matrix(self, slopes: Array) -> Any:
        """From the states to their rates. On a sparse plant, that is with the algebraic variables held."""
        (fixed, by_command, by_injection), count = self._parts, len(self.active)
        integral, proportional = Blocks(*fixed.shape), Blocks(*fixed.shape)
        integral[:, self.integral_states] = by_command * slopes[:count]
        matrix = fixed + self._written(integral)
        if len(slopes) > count:
            proportional[:, : self.plant.order] = by_injection * slopes[count:] @ self._errors
            matrix += self._written(proportional)
        return matrix

    def pencil(self, slopes: Array) -> Pencil:
        assert isinstance(self.plant, SparsePlant)
        return self.plant.pencil.with_own(self.matrix(slopes))

    def modes(self, slopes: Array, below: float | None = None) -> Eigenmodes:
        """At least those with less damping than `below`, or by default those that a report shows."""
        if isinstance(self.plant, DensePlant):
            return Eigenmodes.of(self.matrix(slopes))
        pencil, floor = self.pencil(slopes), self.study.settings.tolerances.damping
        below = listed_below(pencil, floor) if below is None else below
        return eigenmodes(pencil, eigenvalues_below(pencil, below), below)

    def slope_sensitivity(self, left: Array, right: Array) -> Array:
        """(modes, units): each eigenvalue's derivative with respect to each integral slope."""
        return (left @ self._parts[1]) * right[self.integral_states].T

    def droop_sensitivity(self, left: Array, right: Array) -> Array:
        """The same for each proportional slope."""
        return (left @ self._parts[2]) * (self._errors @ right[: self.plant.order]).T

    @cached_property
    def _errors(self) -> Any:
        return error_output(self.study, self.plant)

    def _written(self, blocks: Blocks) -> Any:
        return blocks.as_dense() if isinstance(self.plant, DensePlant) else blocks.as_sparse()

    @cached_property
    def _parts(self) -> tuple[Any, Any, Any]:
        """The matrix with the curves cut out, and how the two kinds of command drive every state."""
        study, plant, units = self.study, self.plant, self.study.units
        law, n = replace(Law.of(study), graph=self.graph), len(units)
        communication, terms = law.communication, law.terms
        a, b, c, d = _message_filter(communication.delay_s + self.extra_delay_s, communication.sample_s)
        state = self.integral_states
        channel = slice(state.stop, state.stop + n * len(a))
        lag = slice(channel.stop, channel.stop + (n if self.extra_lag_s else 0))
        fixed, by_command, by_injection = (Blocks(lag.stop, count) for count in (lag.stop, n, n))
        own, eye = slice(plant.order), np.eye(n)

        fixed[own, own] = plant.own
        fixed[state, own], fixed[state, state] = terms.frequency @ plant.meter_output, terms.state
        actuators = plant.unit_input * (self.active & units.within_limits(self.command_pu))
        if self.extra_lag_s:
            # (1 + sT) / (1 + s(T + extra)) turns the actuator's lag T into T + extra.
            lag_s = study.lag_s + self.extra_lag_s
            fixed[own, lag] = actuators * self.extra_lag_s / lag_s
            actuators = actuators * (1 - self.extra_lag_s / lag_s)
            fixed[lag, lag] = -eye / lag_s
            by_command[lag] = by_injection[lag] = eye / lag_s
        by_command[own] = by_injection[own] = actuators

        by_command[state] = law.by_command(self.command_pu, at_once=d)
        if len(a):
            fixed[channel, channel] = sparse.kron(a, eye, format="coo")
            by_command[channel] = np.kron(b[:, None], np.diag(law.message_slope(self.command_pu)))
            fixed[state, channel] = sparse.kron(c[None], terms.heard, format="coo")
        return self._written(fixed), self._written(by_command), self._written(by_injection)


def _message_filter(delay_s: float, sample_s: float) -> tuple[Array, Array, Array, float]:
    """A Padé approximant of the delay, times one of the sample-and-hold's mean effect, as (a, b, c, d)."""
    if not delay_s and not sample_s:
        return np.zeros((0, 0)), np.zeros(0), np.zeros(0), 1.0
    order = 0 if not delay_s else 2 if delay_s < 0.1 else _PADE_ORDER
    terms = np.array([comb(order, k) * factorial(2 * order - k) * delay_s**k for k in range(order + 1)])
    numerator, denominator = terms * (-1.0) ** np.arange(order + 1), terms
    if sample_s:
        denominator = np.convolve(denominator, [1, sample_s / 2, sample_s**2 / 12])
    numerator = np.pad(numerator, (0, len(denominator) - len(numerator))) / denominator[-1]
    denominator = denominator / denominator[-1]
    size = len(denominator) - 1
    a = np.eye(size, k=1)
    a[-1] = -denominator[:-1]
    a, (scale, _) = linalg.matrix_balance(a, permute=False, separate=True)
    direct = float(numerator[-1])
    return a, np.eye(size)[-1] / scale, (numerator - direct * denominator)[:-1] * scale, direct
