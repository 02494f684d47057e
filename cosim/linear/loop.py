"""Closing the integral law round a plant, at given slopes."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import comb, factorial
from typing import Any

import numpy as np
from scipy import linalg, sparse

from cosim.control.law import Law
from cosim.core.errors import InputError
from cosim.core.types import Array
from cosim.linear.algebra import size
from cosim.linear.algebra.blocks import Blocks
from cosim.linear.algebra.hold import HeldLoop, samples_in_transit
from cosim.linear.algebra.pencil import Pencil
from cosim.linear.modal.modes import Eigenmodes
from cosim.linear.modal.sampled_modes import SampledModes, sampled_modes
from cosim.linear.modal.weak_modes import eigenmodes, eigenvalues_below, listed_below
from cosim.linear.plant import DensePlant, Plant, SparsePlant, error_output, plant_states
from cosim.study.graph import Graph
from cosim.study.study import Study

_PADE_ORDER = 4


@dataclass(frozen=True, eq=False)
class Loop:
    """The closed loop about one equilibrium. States: the plant's, the integral states, then any filters.

    Slopes are those of the units' integral curves, followed by those of a proportional path if there is one.
    With sampled messages the loop varies with time, and its modes are those of its map over one period.
    """

    study: Study
    plant: Plant
    command_pu: Array
    """At the equilibrium; it decides the messages' slopes and which units are at a limit."""
    graph: Graph
    active: Array
    extra_lag_s: float = 0.0
    extra_delay_s: float = 0.0

    def __post_init__(self) -> None:
        if self.period_s and isinstance(self.plant, SparsePlant):
            require_sampled_modes(self.study)
            object.__setattr__(self, "plant", self.plant.as_dense())

    @property
    def period_s(self) -> float:
        """The time between messages, or zero if they are continuous."""
        return self.study.settings.communication.sample_s

    @property
    def delay_s(self) -> float:
        return self.study.settings.communication.delay_s + self.extra_delay_s

    @property
    def integral_states(self) -> slice:
        return slice(self.plant.order, self.plant.order + len(self.active))

    def matrix(self, slopes: Array) -> Any:
        """From the states to their rates, with any algebraic variables and any sampled messages held."""
        (fixed, by_command, by_injection) = self._parts
        count = len(self.active)
        integral = Blocks(*fixed.shape)
        proportional = Blocks(*fixed.shape)
        integral[:, self.integral_states] = by_command * slopes[:count]
        matrix = fixed + self._written(integral)
        if len(slopes) > count:
            proportional[:, : self.plant.order] = by_injection * slopes[count:] @ self._errors
            matrix += self._written(proportional)
        return matrix

    def pencil(self, slopes: Array) -> Pencil:
        assert isinstance(self.plant, SparsePlant)
        return self.plant.pencil.with_own(self.matrix(slopes))

    def held(self, slopes: Array) -> HeldLoop:
        """Return the loop with sampled messages, as the continuous system that samples and holds them."""
        rates = self.matrix(slopes)
        by_message = np.zeros((len(rates), len(self.active)))
        by_message[self.integral_states] = self._law.terms.received.toarray()
        gains = self._law.message_slope(self.command_pu) * slopes[: len(self.active)]
        messages = gains[:, None] * np.eye(len(rates))[self.integral_states]
        return HeldLoop(rates, by_message, messages, self.period_s, self.delay_s)

    def modes(self, slopes: Array, below: float | None = None) -> Eigenmodes:
        """At least those with less damping than `below`, or by default those that a report shows."""
        if self.period_s:
            require_sampled_modes(self.study)
            return sampled_modes(self.held(slopes))
        if isinstance(self.plant, DensePlant):
            return Eigenmodes.of(self.matrix(slopes))
        pencil = self.pencil(slopes)
        floor = self.study.settings.tolerances.damping
        below = listed_below(pencil, floor) if below is None else below
        return eigenmodes(pencil, eigenvalues_below(pencil, below), below)

    def slope_sensitivity(self, modes: Eigenmodes, which: Array) -> Array:
        """Return (modes, units): the derivative of the eigenvalues at `which` by each integral slope."""
        by_command = self._parts[1]
        if not isinstance(modes, SampledModes):
            return (modes.left[which] @ by_command) * modes.right[self.integral_states, which].T
        states = np.eye(len(by_command))[self.integral_states]
        messages = self._law.message_slope(self.command_pu)[:, None] * states
        return modes.by_feedback(which, by_command, states) + modes.by_sample(which, messages)

    def droop_sensitivity(self, modes: Eigenmodes, which: Array) -> Array:
        """Return the same derivatives by each proportional slope."""
        by_injection = self._parts[2]
        if not isinstance(modes, SampledModes):
            errors = self._errors @ modes.right[: self.plant.order, which]
            return (modes.left[which] @ by_injection) * errors.T
        errors = np.pad(self._errors, ((0, 0), (0, len(by_injection) - self.plant.order)))
        return modes.by_feedback(which, by_injection, errors)

    @cached_property
    def _law(self) -> Law:
        return replace(Law.of(self.study), graph=self.graph)

    @cached_property
    def _errors(self) -> Any:
        return error_output(self.study, self.plant)

    def _written(self, blocks: Blocks) -> Any:
        return blocks.as_dense() if isinstance(self.plant, DensePlant) else blocks.as_sparse()

    @cached_property
    def _parts(self) -> tuple[Any, Any, Any]:
        """The matrix with the curves cut out, and how the two kinds of command drive every state."""
        study = self.study
        plant = self.plant
        units = self.study.units
        law = self._law
        terms = law.terms
        n = len(units)
        # Sampled messages reach the loop through `held`, so none is received at once or through a filter.
        a, b, c, d = _direct(0.0) if self.period_s else _delay_filter(self.delay_s)
        state = self.integral_states
        channel = slice(state.stop, state.stop + n * len(a))
        lag = slice(channel.stop, channel.stop + (n if self.extra_lag_s else 0))
        fixed, by_command, by_injection = (Blocks(lag.stop, count) for count in (lag.stop, n, n))
        own = slice(plant.order)
        eye = np.eye(n)

        fixed[own, own] = plant.own
        fixed[state, own] = terms.frequency @ plant.meter_output
        fixed[state, state] = terms.state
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
            fixed[state, channel] = sparse.kron(c[None], terms.received, format="coo")
        return self._written(fixed), self._written(by_command), self._written(by_injection)


def require_sampled_modes(study: Study) -> None:
    """Refuse sampled messages whose map over one period is too large, since it has no sparse form."""
    communication = study.settings.communication
    if not communication.sample_s:
        return
    stored = len(study.units) * samples_in_transit(communication.sample_s, communication.delay_s)
    states = plant_states(study) + stored
    if states <= size.MOST_DENSE_STATES:
        return
    of_which = f", of which {stored:,} are messages in transit" if stored else ""
    raise InputError(
        f"{study.name}: the modes of sampled messages (communication.sample_s) take a loop of up to "
        f"{size.MOST_DENSE_STATES:,} states, and this one has {states:,}{of_which}. Set "
        f"communication.sample_s = 0 and communication.delay_s = {communication.mean_age_s:g}, the messages' "
        "mean age. That is another loop, and comes close only if the period is short.",
        kind="too_large",
        file=study.name,
        field="communication.sample_s",
    )


def _direct(gain: float) -> tuple[Array, Array, Array, float]:
    """Return a filter with no states, as (a, b, c, d)."""
    return np.zeros((0, 0)), np.zeros(0), np.zeros(0), gain


def _delay_filter(delay_s: float) -> tuple[Array, Array, Array, float]:
    """Return a Padé approximant of the delay, as (a, b, c, d)."""
    if not delay_s:
        return _direct(1.0)
    order = 2 if delay_s < 0.1 else _PADE_ORDER
    terms = np.array([comb(order, k) * factorial(2 * order - k) * delay_s**k for k in range(order + 1)])
    numerator = terms * (-1.0) ** np.arange(order + 1)
    denominator = terms
    numerator = numerator / denominator[-1]
    denominator = denominator / denominator[-1]
    a = np.eye(order, k=1)
    a[-1] = -denominator[:-1]
    a, (scale, _) = linalg.matrix_balance(a, permute=False, separate=True)
    direct = float(numerator[-1])
    return a, np.eye(order)[-1] / scale, (numerator - direct * denominator)[:-1] * scale, direct
