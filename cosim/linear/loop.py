"""The linearised closed loop: the control law, at given slopes, round a plant."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cosim.control.law import Law
from cosim.core.errors import InputError
from cosim.core.types import Array
from cosim.linear.algebra import size
from cosim.linear.algebra.blocks import Blocks, consecutive_slices
from cosim.linear.algebra.delay import Filter, delay_filter
from cosim.linear.algebra.hold import HeldLoop, samples_in_transit
from cosim.linear.algebra.pencil import Pencil
from cosim.linear.modal.modes import Eigenmodes
from cosim.linear.modal.sampled_modes import SampledModes, sampled_modes
from cosim.linear.modal.weak_modes import eigenmodes, eigenvalues_below, listed_below
from cosim.linear.plant import DensePlant, Plant, SparsePlant, error_output, plant_states
from cosim.linear.slopes import Slopes
from cosim.study.graph import Graph
from cosim.study.study import Study


class _OpenLoop(NamedTuple):
    """The loop with the policy's curves cut out. Each matrix leads to the rates of all of its states."""

    by_state: Any
    by_integral_command: Any
    by_proportional_command: Any


@dataclass(frozen=True, eq=False)
class Loop:
    """The closed loop about one equilibrium.

    Its states are the plant's, the units' integral states, and then any filters for delay and extra lag.
    With sampled messages the loop varies with time, and its modes are those of its map over one period.

    Attributes:
        study: The study, for its units and its control law.
        plant: The actuators, the grid and the meters.
        command_pu: The commands at the equilibrium. They set the messages' slopes, and which units are at
            a limit.
        graph: The communication links in service.
        active: True for the units that can inject.
        extra_lag_s: Added to each actuator's time constant, in a search for the stability margin.
        extra_delay_s: Added to the messages' delay, likewise.
    """

    study: Study
    plant: Plant
    command_pu: Array
    graph: Graph
    active: Array
    extra_lag_s: float = 0.0
    extra_delay_s: float = 0.0

    def __post_init__(self) -> None:
        if self.period_s and isinstance(self.plant, SparsePlant):
            require_sampled_modes(self.study)
            object.__setattr__(self, "plant", self.plant.as_dense())

    @classmethod
    def intact(cls, study: Study, plant: Plant, command_pu: Array | None = None) -> "Loop":
        """Return the loop with every unit and link in service, by default about commands of zero."""
        unit_count = len(study.units)
        if command_pu is None:
            command_pu = np.zeros(unit_count)
        return cls(study, plant, command_pu, study.graph, active=np.ones(unit_count, dtype=bool))

    @property
    def unit_count(self) -> int:
        return len(self.active)

    @property
    def period_s(self) -> float:
        """The time between messages, or zero if they are continuous."""
        return self.study.settings.communication.sample_s

    @property
    def delay_s(self) -> float:
        """The messages' delay, with any extra delay."""
        return self.study.settings.communication.delay_s + self.extra_delay_s

    @property
    def integral_states(self) -> slice:
        """Where the units' integral states are among the loop's states."""
        return slice(self.plant.order, self.plant.order + self.unit_count)

    def matrix(self, slopes: Slopes) -> Any:
        """Return the state matrix, with any algebraic variables and any sampled messages held constant.

        It is dense or sparse, as the plant is.
        """
        open_loop = self._open_loop
        integral = Blocks(*open_loop.by_state.shape)
        integral[:, self.integral_states] = open_loop.by_integral_command * slopes.integral
        matrix = open_loop.by_state + self._assemble(integral)
        if slopes.proportional is not None:
            by_error = open_loop.by_proportional_command * slopes.proportional
            proportional = Blocks(*open_loop.by_state.shape)
            proportional[:, : self.plant.order] = by_error @ self._error_output
            matrix += self._assemble(proportional)
        return matrix

    def pencil(self, slopes: Slopes) -> Pencil:
        """Return the loop round a sparse plant, with the grid's algebraic equations."""
        assert isinstance(self.plant, SparsePlant)
        return self.plant.pencil.with_state_matrix(self.matrix(slopes))

    def held(self, slopes: Slopes) -> HeldLoop:
        """Return the loop with sampled messages, as the continuous system that samples and holds them."""
        state_matrix = self.matrix(slopes)
        order = len(state_matrix)
        by_message = np.zeros((order, self.unit_count))
        by_message[self.integral_states] = self._law.terms.received.toarray()
        message_gains = self._law.message_slope(self.command_pu) * slopes.integral
        to_messages = message_gains[:, None] * np.eye(order)[self.integral_states]
        return HeldLoop(state_matrix, by_message, to_messages, self.period_s, self.delay_s)

    def modes(self, slopes: Slopes, below: float | None = None) -> Eigenmodes:
        """Return the closed loop's modes.

        On a large grid these are only the modes with a damping ratio under `below`, or by default those
        that a report lists.
        """
        if self.period_s:
            require_sampled_modes(self.study)
            return sampled_modes(self.held(slopes))
        if isinstance(self.plant, DensePlant):
            return Eigenmodes.of(self.matrix(slopes))
        pencil = self.pencil(slopes)
        if below is None:
            below = listed_below(pencil, self.study.settings.tolerances.damping)
        return eigenmodes(pencil, eigenvalues_below(pencil, below), below)

    def integral_sensitivity(self, modes: Eigenmodes, which: Array) -> Array:
        """Return (modes, units): the derivative of the eigenvalues at `which` by each integral slope."""
        by_command = self._open_loop.by_integral_command
        if not isinstance(modes, SampledModes):
            return (modes.left[which] @ by_command) * modes.right[self.integral_states, which].T
        # A slope acts twice: at once through the command, and through the message that is sampled.
        to_states = np.eye(len(by_command))[self.integral_states]
        to_messages = self._law.message_slope(self.command_pu)[:, None] * to_states
        through_commands = modes.feedback_sensitivity(which, by_command, to_states)
        return through_commands + modes.sample_sensitivity(which, to_messages)

    def proportional_sensitivity(self, modes: Eigenmodes, which: Array) -> Array:
        """Return (modes, units): the derivative of the eigenvalues at `which` by each proportional slope."""
        by_command = self._open_loop.by_proportional_command
        if not isinstance(modes, SampledModes):
            errors = self._error_output @ modes.right[: self.plant.order, which]
            return (modes.left[which] @ by_command) * errors.T
        controller_states = len(by_command) - self.plant.order
        to_errors = np.pad(self._error_output, ((0, 0), (0, controller_states)))
        return modes.feedback_sensitivity(which, by_command, to_errors)

    @cached_property
    def _law(self) -> Law:
        return replace(Law.of(self.study), graph=self.graph)

    @cached_property
    def _error_output(self) -> Any:
        return error_output(self.study, self.plant)

    def _assemble(self, blocks: Blocks) -> Any:
        """Return the blocks as a matrix that is dense or sparse, as the plant is."""
        return blocks.as_dense() if isinstance(self.plant, DensePlant) else blocks.as_sparse()

    @cached_property
    def _open_loop(self) -> _OpenLoop:
        # Sampled messages reach the loop through `held`, so none is received at once or through a filter.
        delay = Filter.constant(0.0) if self.period_s else delay_filter(self.delay_s)
        unit_count = self.unit_count
        plant_part, integral_part, delay_part, lag_part = consecutive_slices(
            self.plant.order, unit_count, unit_count * delay.order, unit_count if self.extra_lag_s else 0
        )
        order = lag_part.stop
        by_state = Blocks(order, order)
        by_integral = Blocks(order, unit_count)
        by_proportional = Blocks(order, unit_count)
        identity = np.eye(unit_count)

        # The commands of both paths drive the actuators of the units that are free to move.
        by_state[plant_part, plant_part] = self.plant.state_matrix
        is_free = self.active & self.study.units.within_limits(self.command_pu)
        actuators = self.plant.unit_input * is_free
        if self.extra_lag_s:
            # The filter (1 + sT) / (1 + s(T + extra)) turns the actuator's lag T into T + extra.
            lag_s = self.study.lag_s + self.extra_lag_s
            by_state[plant_part, lag_part] = actuators * self.extra_lag_s / lag_s
            actuators = actuators * (1 - self.extra_lag_s / lag_s)
            by_state[lag_part, lag_part] = -identity / lag_s
            by_integral[lag_part] = identity / lag_s
            by_proportional[lag_part] = identity / lag_s
        by_integral[plant_part] = actuators
        by_proportional[plant_part] = actuators

        # The control law. Only the integral path's commands are sent as messages.
        terms = self._law.terms
        by_state[integral_part, plant_part] = terms.frequency @ self.plant.meter_output
        by_state[integral_part, integral_part] = terms.state
        by_integral[integral_part] = self._law.by_command(self.command_pu, at_once=delay.d)
        if delay.order:
            message_slopes = np.diag(self._law.message_slope(self.command_pu))
            by_state[delay_part, delay_part] = sparse.kron(delay.a, identity, format="coo")
            by_integral[delay_part] = np.kron(delay.b[:, None], message_slopes)
            by_state[integral_part, delay_part] = sparse.kron(delay.c[None], terms.received, format="coo")
        return _OpenLoop(
            self._assemble(by_state), self._assemble(by_integral), self._assemble(by_proportional)
        )


def require_sampled_modes(study: Study) -> None:
    """Refuse sampled messages whose map over one period is too large, since it has no sparse form."""
    communication = study.settings.communication
    if not communication.sample_s:
        return
    in_transit = len(study.units) * samples_in_transit(communication.sample_s, communication.delay_s)
    states = plant_states(study) + in_transit
    if states <= size.MAX_DENSE_STATES:
        return
    of_which = f", of which {in_transit:,} are messages in transit" if in_transit else ""
    raise InputError(
        f"{study.name}: the modes of sampled messages (communication.sample_s) take a loop of up to "
        f"{size.MAX_DENSE_STATES:,} states, and this one has {states:,}{of_which}. Set "
        f"communication.sample_s = 0 and communication.delay_s = {communication.mean_age_s:g}, the messages' "
        "mean age. That is another loop, and comes close only if the period is short.",
        kind="too_large",
        file=study.name,
        field="communication.sample_s",
    )
