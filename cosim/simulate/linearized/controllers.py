"""The controllers and actuators in a run of the `linearized` simulator.

They add what ANDES has and training leaves out: stored energy, anti-windup and sampled controllers. Their
states, commands and outputs are whole values, and not changes from the initial dispatch.
"""

import numpy as np

from cosim.control.agc import AgcSampler
from cosim.control.controller import Controller
from cosim.control.euler import EulerLaw
from cosim.control.law import Law
from cosim.control.limits import AHEAD_S, Limits, state_range_rad
from cosim.control.policy import Policy
from cosim.control.sampled import Sampler
from cosim.core.errors import InputError
from cosim.core.types import Array
from cosim.linear.plant import Plant
from cosim.simulate.linearized.closed_loop import Actuators, IntegralControl
from cosim.simulate.linearized.discrete_plant import DiscretePlant
from cosim.study.study import Study

_ON_TIME_S = 1e-9


def initial_command_pu(study: Study, controller: Controller) -> Array:
    """Return the commands that a run starts from.

    A policy and AGC know the cheapest schedule. A user's controller starts from the case's, as in ANDES.
    """
    if isinstance(controller, Policy | AgcSampler):
        return study.units.equilibrium_command_pu(0.0)
    return np.zeros(len(study.units))


class StorageActuators(Actuators):
    """Actuators whose limits follow the state of charge of any unit that is storage."""

    def __init__(self, study: Study, plant: DiscretePlant, command_pu: Array) -> None:
        super().__init__(plant, study.units.min_pu, study.units.max_pu, command_pu)
        self.limits = Limits(study)
        self._step_s = plant.step_s

    def follow(self, command_pu: Array) -> Array:
        if not self.limits.stores:
            return super().follow(command_pu)
        self._min_pu, self._max_pu = self.limits.power_range_pu
        before_pu = self.output_pu
        change_pu = super().follow(command_pu)
        self.limits.discharge(self._step_s / 2 * (before_pu + self.output_pu))
        return change_pu

    def reach_pu(self, ahead_s: float) -> Array:
        """Return the (2, units) range of commands that the units can follow within `ahead_s`."""
        return self.limits.reach_pu(self.output_pu, ahead_s)


class NoControl:
    """No secondary control."""

    def __init__(self, study: Study) -> None:
        self.state_rad = np.zeros(len(study.units))
        self.command_pu = np.zeros(len(study.units))

    def ask(self, x: Array, meter_error_hz: Array | float) -> None:
        return None


class PolicyControl:
    """A policy under the integral law as in training, and with anti-windup."""

    def __init__(
        self, study: Study, plant: DiscretePlant, policy: Policy, actuators: StorageActuators
    ) -> None:
        self._policy = policy
        self._law = Law.of(study)
        self._actuators = actuators
        self._all_active = np.ones(len(study.units), dtype=bool)
        self._initial_pu = initial_command_pu(study, policy)
        self._initial_rad = policy.state(self._initial_pu)
        self.state_rad = self._initial_rad
        self.command_pu = self._initial_pu

        no_change = np.zeros(len(study.units))
        self._changes = IntegralControl(
            plant,
            EulerLaw(self._law, plant.substep_s),
            integral_path=self._command_change_pu,
            proportional_path=policy.proportional if policy.proportional_path else None,
            state_rad=no_change,
            command_pu=no_change,
        )
        self._follow_limits()

    def ask(self, x: Array, meter_error_hz: Array | float) -> Array:
        if self._actuators.limits.vary:
            self._follow_limits()
        return self._initial_pu + self._changes.ask(x, meter_error_hz)

    def _command_change_pu(self, change_rad: Array) -> Array:
        """Move the whole states and commands to this change of state, and return the commands' change."""
        self.state_rad = self._initial_rad + change_rad
        self.command_pu, _ = self._policy.evaluate(self.state_rad)
        return self.command_pu - self._initial_pu

    def _follow_limits(self) -> None:
        reach_pu = self._actuators.reach_pu(AHEAD_S)
        range_rad = state_range_rad(self._law, self._policy, 0.0, reach_pu, self._all_active)
        low_rad, high_rad = range_rad - self._initial_rad
        self._changes.state_range_rad = (low_rad, high_rad) if np.isfinite(range_rad).any() else None


class SampledControl:
    """A sampled controller. Each sample is taken at the first step that does not start before it is due."""

    def __init__(
        self,
        study: Study,
        plant: DiscretePlant,
        sampler: Sampler,
        actuators: StorageActuators,
        continuous: Plant,
    ) -> None:
        if sampler.period_s < plant.step_s:
            raise InputError(
                f"The period_s of {sampler.name} is shorter than the surrogate's step of {plant.step_s:g} s. "
                "Lower training.step_s, or use the 'andes' simulator.",
                kind="conflict",
                field="period_s",
            )
        self.state_rad = np.zeros(len(study.units))
        self.command_pu = initial_command_pu(study, sampler)
        self._study = study
        self._plant = plant
        self._sampler = sampler
        self._actuators = actuators
        self._interchange_output = continuous.interchange_output
        self._steps = 0
        self._samples = 0
        self._due_s = 0.0
        sampler.reset()

    def ask(self, x: Array, meter_error_hz: Array | float) -> Array:
        time_s = self._steps * self._plant.step_s
        self._steps += 1
        if time_s >= self._due_s - _ON_TIME_S:
            self._sample(x, meter_error_hz)
        return self.command_pu

    def _sample(self, x: Array, meter_error_hz: Array | float) -> None:
        sampler = self._sampler
        reading = sampler.reading(
            self._study.units,
            self._due_s,
            deviation_hz=meter_error_hz - self._plant.error_output @ x,
            injection_pu=self._actuators.output_pu,
            interchange_pu=self._interchange_output @ x,
            reach_pu=self._actuators.reach_pu(sampler.period_s),
        )
        self.command_pu = sampler.commands_mw(reading) / self._study.grid.base_mva
        self._samples += 1
        self._due_s = round(self._samples * sampler.period_s, 9)
