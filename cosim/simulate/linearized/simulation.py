"""One run of the `linearized` simulator: its inputs, its samples and its record."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cosim.control.controller import Controller
from cosim.control.policy import Policy
from cosim.control.sampled import Sampler
from cosim.core.types import Array
from cosim.linear.plant import DensePlant, plant_for_load
from cosim.simulate.imperfections import MeterErrors
from cosim.simulate.inputs import Inputs, load_at
from cosim.simulate.linearized.closed_loop import ClosedLoop
from cosim.simulate.linearized.controllers import (
    NoControl,
    PolicyControl,
    SampledControl,
    StorageActuators,
    initial_command_pu,
)
from cosim.simulate.linearized.discrete_plant import discretize
from cosim.simulate.linearized.samples import SampleLog, Samples
from cosim.simulate.run import FinalState, Run, Timeline, Traces
from cosim.simulate.settling import closing_s
from cosim.simulate.thinning import kept_rows
from cosim.study.events.catalog import Event
from cosim.study.events.moving import moving_span
from cosim.study.study import Study

_DIVERGED_PU = 0.1
"""A machine's speed deviation at which the linear model no longer holds."""
# The plant has an integrator, so its steady-state gain is taken just beside zero.
_NEARLY_ZERO_PER_S = 1e-7
_JUST_AFTER_S = 1e-9


class _Moment(NamedTuple):
    """The loop at the end of a step, or with a row for each of several steps."""

    x: Array
    state_rad: Array
    command_pu: Array
    output_pu: Array
    charge: Array


class _DemandFactors(NamedTuple):
    """What each area must supply for 1 p.u. of each input, with the losses that it causes. Rows are areas."""

    by_unit: Array
    by_load: Array
    by_schedule: Array


class Simulation:
    """A controller and some events on the linearisation that the change of load meets.

    Attributes:
        step_s: The length of a step.
        steps_taken: How many steps have been simulated.
        period_s: The period of a sampled controller; zero for any other.
        moving: The span in which the load keeps moving, if there is one.
    """

    def __init__(
        self, study: Study, plants: Sequence[DensePlant], controller: Controller, events: Sequence[Event]
    ) -> None:
        self._study = study
        self._events = events
        self._is_controlled = controller is not None
        self._inputs = Inputs(study, events)
        meters = study.settings.meters
        self._meter_errors = MeterErrors(meters, study.buses) if meters.has_errors and controller else None

        event_pu = load_at(study, np.inf, events).sum()
        self._plant = plant_for_load(plants, event_pu)
        if isinstance(controller, Policy):
            steepest = controller.slopes.max(axis=1)
            self._discrete = discretize(study, self._plant, steepest, event_pu * study.grid.base_mva)
        else:
            self._discrete = discretize(study, self._plant, slopes=0.0)
        self._actuators = StorageActuators(study, self._discrete, initial_command_pu(study, controller))
        self._control = self._control_by(controller)
        self._loop = ClosedLoop(self._discrete, self._control, self._actuators, x=np.zeros(self._plant.order))

        self.step_s = self._discrete.step_s
        self.steps_taken = 0
        self.period_s = controller.period_s if isinstance(controller, Sampler) else 0.0
        window_s = study.settings.simulation.window_s
        self.moving = moving_span(events, window_s, closing_s=closing_s(study, self.period_s))

    def _control_by(self, controller: Controller) -> NoControl | PolicyControl | SampledControl:
        if controller is None:
            return NoControl(self._study)
        if isinstance(controller, Sampler):
            return SampledControl(self._study, self._discrete, controller, self._actuators, self._plant)
        return PolicyControl(self._study, self._discrete, controller, self._actuators)

    def first_sample(self) -> Samples:
        """Return the sample at time zero. Call this before `advance`."""
        no_load_pu = np.zeros((1, len(self._study.grid.buses)))
        return self._samples(np.zeros(1), [self._now()], no_load_pu)

    def advance(self, count: int) -> Samples:
        """Take this many steps, and return the sample after each. There are fewer if the loop diverges."""
        starts_s = self.step_s * np.arange(self.steps_taken, self.steps_taken + count)
        midpoints_s = starts_s + self.step_s / 2
        load_pu = self._inputs.loads_pu(midpoints_s)
        forcings = self._forcings(load_pu, self._inputs.schedules_pu(midpoints_s))
        moments = []
        for start_s, forcing in zip(starts_s.tolist(), forcings, strict=True):
            meter_error_hz = self._meter_errors.error_hz(start_s) if self._meter_errors else 0.0
            speed_pu = self._loop.step(forcing, meter_error_hz)
            if not np.abs(speed_pu).max() < _DIVERGED_PU:  # NaN counts too.
                break
            moments.append(self._now())
        taken = len(moments)
        self.steps_taken += taken
        return self._samples(starts_s[:taken] + self.step_s, moments, load_pu[:taken])

    def _forcings(self, load_pu: Array, schedule_pu: Array) -> Array:
        """Return what the loads and the schedules add to the plant's state, with a row for each step."""
        plant = self._discrete
        loaded = load_pu.any(axis=0)  # Few buses of a large grid are.
        return load_pu[:, loaded] @ plant.load_input[:, loaded].T + schedule_pu @ plant.schedule_input.T

    def _now(self) -> _Moment:
        control = self._control
        actuators = self._actuators
        return _Moment(
            self._loop.x, control.state_rad, control.command_pu, actuators.output_pu, actuators.limits.charge
        )

    def _samples(self, time_s: Array, moments: list[_Moment], load_pu: Array) -> Samples:
        grid = self._study.grid
        # The present moment gives the widths, which a stretch without a single step would lack.
        rows = _Moment._make(
            np.array([moment[index] for moment in moments]).reshape(-1, len(present))
            for index, present in enumerate(self._now())
        )
        return Samples(
            time_s=time_s,
            deviation_hz=rows.x @ self._plant.speed_output.T * grid.frequency_hz,
            state_rad=rows.state_rad,
            command_mw=rows.command_pu * grid.base_mva,
            injection_mw=rows.output_pu * grid.base_mva,
            charge=rows.charge if self._actuators.limits.stores else rows.charge[:, :0],
            export_mw=self._export_pu(rows.x, load_pu) * grid.base_mva,
        )

    def _export_pu(self, x: Array, load_pu: Array) -> Array:
        """Return each metered area's export before its filter, from the filter's state and its rate."""
        plant = self._plant
        to_filtered = plant.interchange_output
        rate_pu_per_s = x @ (to_filtered @ plant.a).T + load_pu @ (to_filtered @ plant.load_input).T
        return x @ to_filtered.T + self._study.settings.control.interchange_filter_s * rate_pu_per_s

    def thinned(self, samples: Samples) -> Samples:
        """Return only those samples of a stretch that the run's scores need."""
        if self.moving is None or not len(samples.time_s):
            return samples
        kept = kept_rows(
            self._study, self._events, self.moving, samples.time_s, samples.deviation_hz, samples.charge
        )
        return samples.select(kept)

    def record(self, log: SampleLog) -> Run:
        """Return the run that consists of these samples."""
        study = self._study
        samples = log.samples()
        scheduled_pu = Inputs(study, self._events).schedules_pu(samples.time_s)
        traces = Traces(
            time_s=samples.time_s,
            machines=tuple(machine.name for machine in study.grid.machines),
            deviation_hz=samples.deviation_hz,
            state_rad=samples.state_rad,
            command_mw=samples.command_mw,
            injection_mw=samples.injection_mw,
            export_mw=self._for_every_area(samples.export_mw),
            scheduled_mw=self._for_every_area(scheduled_pu * study.grid.base_mva),
            charge=samples.charge if samples.charge.size else None,
        )
        first_event_s = min((event.time_s for event in self._events), default=0.0)
        timeline = Timeline(first_event_s, moving=self.moving)
        return Run(traces, self._final_state(samples, scheduled_pu[-1]), timeline, period_s=self.period_s)

    def _for_every_area(self, metered_mw: Array) -> Array:
        """Return a column for each area. That of an area which is not metered is zero."""
        power_mw = np.zeros((len(metered_mw), len(self._study.control_areas)))
        power_mw[:, : metered_mw.shape[1]] = metered_mw
        return power_mw

    def _final_state(self, samples: Samples, scheduled_pu: Array) -> FinalState:
        study = self._study
        base_mva = study.grid.base_mva
        load_pu = load_at(study, samples.time_s[-1] + _JUST_AFTER_S, self._events)
        moved_pu = samples.injection_mw[-1] / base_mva - self._actuators.initial_pu
        factors = self._demand_factors
        demand_pu = (
            factors.by_unit @ moved_pu + factors.by_load @ load_pu + factors.by_schedule @ scheduled_pu
        )
        event_mw = load_pu.sum() * base_mva
        return FinalState(
            demand_mw={"event": event_mw, "network_losses": demand_pu.sum() * base_mva - event_mw},
            area_demand_mw=demand_pu * base_mva,
            active=np.full(len(study.units), self._is_controlled),
            graph=study.graph,
        )

    @cached_property
    def _demand_factors(self) -> _DemandFactors:
        """The factors, from each input's pull on the areas' control errors in steady state."""
        plant = self._plant
        members = self._study.units.members
        to_errors = members @ plant.meter_output
        pull = np.linalg.solve((_NEARLY_ZERO_PER_S * np.eye(plant.order) - plant.a).T, to_errors.T).T
        even_shares = members / members.sum(axis=1, keepdims=True)
        pull_of_areas = pull @ plant.unit_input @ even_shares.T

        def to_balance(input_matrix: Array) -> Array:
            return -np.linalg.solve(pull_of_areas, pull @ input_matrix)

        return _DemandFactors(
            by_unit=members + to_balance(plant.unit_input),
            by_load=to_balance(plant.load_input),
            by_schedule=to_balance(plant.schedule_input),
        )
