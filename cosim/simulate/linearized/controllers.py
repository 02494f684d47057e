"""What sets the injections in a run of the `linearized` surrogate."""

import numpy as np

from cosim.control.agc import AgcSampler
from cosim.control.euler import EulerLaw
from cosim.control.law import Law
from cosim.control.limits import AHEAD_S, RELAX_PER_S, Limits, state_range_rad
from cosim.control.policy import Policy
from cosim.control.sampled import Sampler
from cosim.core.errors import InputError
from cosim.core.types import Array
from cosim.linear.plant import Plant
from cosim.simulate.imperfections import MeterErrors
from cosim.simulate.linearized.stepping import DiscretePlant, at_midpoint, carried_on
from cosim.study.study import Study


class Idle:
    """The units with no secondary control. The arrays are absolute: a run starts at the dispatch at rest."""

    def __init__(self, study: Study, plant: DiscretePlant, rest_pu: Array | None = None) -> None:
        self._study = study
        self._plant = plant
        self.limits = Limits(study)
        self._errors = (
            MeterErrors(study.settings.meters, study.buses) if study.settings.meters.has_errors else None
        )
        self.state_rad = np.zeros(len(study.units))
        self.command_pu = self.state_rad if rest_pu is None else rest_pu
        self.output_pu = self._rest_pu = study.units.clip(self.command_pu)

    def step(self, time_s: float, x: Array) -> Array:
        """The change of injection during the step that starts now."""
        return self.state_rad

    def _misread_hz(self, time_s: float) -> Array | float:
        return self._errors.error_hz(time_s) if self._errors else 0.0

    def _inject(self, command_pu: Array) -> Array:
        plant = self._plant
        before_pu = self.output_pu
        low_pu, high_pu = self.limits.range_pu(before_pu, plant.lead_s)
        injection_pu = np.minimum(np.maximum(command_pu, low_pu), high_pu)
        self.output_pu = before_pu + plant.step_s / plant.lead_s * (injection_pu - before_pu)
        if self.limits.stores:
            self.limits.discharge(plant.step_s / 2 * (before_pu + self.output_pu))
        return injection_pu - self._rest_pu


class Integrating(Idle):
    """As in training, and with what ANDES adds: the meters' errors, stored energy, and no winding up."""

    def __init__(self, study: Study, plant: DiscretePlant, policy: Policy) -> None:
        super().__init__(study, plant, study.units.equilibrium_command_pu(0.0))
        self._policy = policy
        self._law = Law.of(study)
        self._first_pu = self.command_pu
        self._euler = EulerLaw(self._law, plant.substep_s)
        self._everyone = np.ones(len(study.units), dtype=bool)
        self.state_rad = self._first_rad = policy.state(self.command_pu)
        self._received = self._euler.message(0 * self.command_pu)
        self._error_hz = 0 * self.command_pu
        self._follow_limits()
        self._bounded = self.limits.vary or bool(np.isfinite(self._range_rad).any())

    def _follow_limits(self) -> None:
        range_pu = self.limits.reach_pu(self.output_pu, AHEAD_S)
        self._range_rad = state_range_rad(self._law, self._policy, 0.0, range_pu, self._everyone)

    def step(self, time_s: float, x: Array) -> Array:
        misread_hz = self._misread_hz(time_s)
        state_rad = self.state_rad
        measured = self._plant.meter_output @ x + 2 * np.pi * misread_hz
        if self.limits.vary:
            self._follow_limits()
        earlier_rad = state_rad
        for momentum in self._plant.momenta:
            before_rad = state_rad
            change_rad, self._received = self._euler.step(
                measured, state_rad - self._first_rad, self.command_pu - self._first_pu, self._received
            )
            state_rad = self._first_rad + change_rad
            if self._bounded:
                excess_rad = state_rad - state_rad.clip(*self._range_rad)
                state_rad = state_rad - excess_rad / (1 + 1 / (RELAX_PER_S * self._euler.step_s))
            state_rad = carried_on(state_rad, earlier_rad, momentum)
            earlier_rad = before_rad
            self.command_pu = self._policy.evaluate(state_rad)[0]
        self.state_rad = state_rad
        if (path := self._policy.proportional_path) is None:
            return self._inject(self.command_pu)
        before_hz = self._error_hz
        self._error_hz = self._plant.error_hz(x)
        return self._inject(
            self.command_pu + path.evaluate(at_midpoint(self._error_hz, before_hz) - misread_hz)[0]
        )


class Sampling(Idle):
    """A sample is taken at the first step that does not start before it."""

    def __init__(self, study: Study, plant: DiscretePlant, sampler: Sampler, continuous: Plant) -> None:
        if sampler.period_s < plant.step_s:
            raise InputError(
                f"The period_s of {sampler.name} is shorter than the surrogate's step of {plant.step_s:g} s. "
                "Lower training.step_s, or use the 'andes' simulator.",
                kind="conflict",
                field="period_s",
            )
        # AGC knows the cheapest schedule. A user's controller starts from the case's, as it does in ANDES.
        super().__init__(
            study, plant, study.units.equilibrium_command_pu(0.0) * isinstance(sampler, AgcSampler)
        )
        self._sampler = sampler
        self._samples = 0
        self._interchange_output = continuous.interchange_output
        sampler.reset()

    def step(self, time_s: float, x: Array) -> Array:
        sampler = self._sampler
        study = self._study
        if time_s >= (due_s := round(self._samples * sampler.period_s, 9)) - 1e-9:
            interchange_pu = self._interchange_output @ x
            deviation_hz = self._misread_hz(time_s) - self._plant.error_hz(x)
            reach_pu = self.limits.reach_pu(self.output_pu, sampler.period_s)
            reading = sampler.reading(
                study.units, due_s, deviation_hz, self.output_pu, interchange_pu, reach_pu
            )
            self.command_pu, self._samples = (
                sampler.commands_mw(reading) / study.grid.base_mva,
                self._samples + 1,
            )
        return self._inject(self.command_pu)
