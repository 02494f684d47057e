"""One run of the `linearized` surrogate: its state, its steps and its samples."""

from array import array
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cosim.control.controller import Controller
from cosim.control.sampled import Sampler
from cosim.core.types import Array
from cosim.linear.plant import DensePlant, for_load
from cosim.simulate.inputs import Inputs, load_at, schedules_pu
from cosim.simulate.linearized.controllers import Idle, Integrating, Sampling
from cosim.simulate.linearized.stepping import discretize
from cosim.simulate.run import FinalState, Run, Timeline, Traces
from cosim.simulate.settling import closing_s
from cosim.simulate.thinning import kept_rows
from cosim.study.events.catalog import Event
from cosim.study.events.moving import moving_span
from cosim.study.study import Study

_DIVERGED_PU = 0.1
# The plant has an integrator, so its gain at rest is taken just beside zero.
_NEARLY_ZERO_PER_S = 1e-7


class Samples(NamedTuple):
    """Samples, as a Run has them. A trace that the study lacks has no columns."""

    time_s: Array
    deviation_hz: Array
    state_rad: Array
    command_mw: Array
    injection_mw: Array
    charge: Array
    export_mw: Array


class SampleLog:
    """It grows in place, where joining stretches would hold a long run twice."""

    def __init__(self, *stretches: Samples) -> None:
        self._values = [array("d") for _ in stretches[0]]
        self._shapes = [trace.shape[1:] for trace in stretches[0]]
        for rows in stretches:
            self.add(rows)

    def add(self, rows: Samples) -> None:
        for values, trace in zip(self._values, rows, strict=True):
            values.frombytes(trace.tobytes())

    def rows(self) -> Samples:
        count = len(self._values[0])
        pairs = zip(self._values, self._shapes, strict=True)
        return Samples(*(np.asarray(values).reshape(count, *shape) for values, shape in pairs))


class ClosedLoop:
    def __init__(
        self, study: Study, plants: Sequence[DensePlant], controller: Controller, events: Sequence[Event]
    ) -> None:
        self._study = study
        self._events = events
        self._controlled = controller is not None
        event_pu = load_at(study, np.inf, events).sum()
        self._plant = plant = for_load(plants, event_pu)
        self._units: Idle
        if controller is None or isinstance(controller, Sampler):
            self._discrete = discrete = discretize(study, plant, 0.0)
            self._units = (
                Sampling(study, discrete, controller, plant) if controller else Idle(study, discrete)
            )
        else:
            self._discrete = discretize(
                study, plant, controller.slopes.max(axis=1), event_pu * study.grid.base_mva
            )
            self._units = Integrating(study, self._discrete, controller)
        self.step_s = self._discrete.step_s
        self.period_s = getattr(controller, "period_s", 0.0)
        window_s = study.settings.simulation.window_s
        self.moving = moving_span(events, window_s, closing_s=closing_s(study, self.period_s))
        self._inputs = Inputs(study, events)
        self._x = np.zeros(plant.order)
        self._rest_pu = self._units.output_pu
        self._update = np.hstack([self._discrete.transition, self._discrete.unit_input])

    def at_rest(self) -> Samples:
        return self._samples(np.zeros(1), [self._now()], np.zeros((1, len(self._study.grid.buses))))

    def advance(self, done: int, count: int) -> Samples:
        """The samples after each of these steps, for as long as the model holds."""
        discrete = self._discrete
        starts_s = self.step_s * np.arange(done, done + count)
        load_pu = self._inputs.loads_pu(starts_s + self.step_s / 2)
        schedule_pu = self._inputs.schedules_pu(starts_s + self.step_s / 2)
        moved = load_pu.any(axis=0)
        forcing = (
            load_pu[:, moved] @ discrete.load_input[:, moved].T + schedule_pu @ discrete.schedule_input.T
        )
        rows = []
        for time_s, force in zip(starts_s.tolist(), forcing, strict=True):
            self._x = self._update @ np.concatenate([self._x, self._units.step(time_s, self._x)]) + force
            if not np.abs(self._plant.speed_output @ self._x).max() < _DIVERGED_PU:
                break
            rows.append(self._now())
        return self._samples(starts_s[: len(rows)] + self.step_s, rows, load_pu[: len(rows)])

    def _now(self) -> tuple[Array, ...]:
        units = self._units
        return self._x, units.state_rad, units.command_pu, units.output_pu, units.limits.charge

    def _samples(self, time_s: Array, rows: list[tuple[Array, ...]], load_pu: Array) -> Samples:
        study = self._study
        plant = self._plant
        base_mva = self._study.grid.base_mva
        x, state_rad, command_pu, output_pu, charge = (
            np.array([row[at] for row in rows]).reshape(-1, len(now)) for at, now in enumerate(self._now())
        )
        # The export itself, from the filter's state and its rate.
        filtered = plant.interchange_output
        filter_s = study.settings.control.interchange_filter_s
        rate = x @ (filtered @ plant.a).T + load_pu @ (filtered @ plant.load_input).T
        return Samples(
            time_s=time_s,
            deviation_hz=x @ plant.speed_output.T * study.grid.frequency_hz,
            state_rad=state_rad,
            command_mw=command_pu * base_mva,
            injection_mw=output_pu * base_mva,
            charge=charge if self._units.limits.stores else charge[:, :0],
            export_mw=(x @ filtered.T + filter_s * rate) * base_mva,
        )

    def thinned(self, rows: Samples) -> Samples:
        if self.moving is None or not len(rows.time_s):
            return rows
        kept = kept_rows(self._study, self._events, self.moving, rows.time_s, rows.deviation_hz, rows.charge)
        return Samples(*(column[kept] for column in rows))

    def record(self, log: SampleLog) -> Run:
        study = self._study
        grid = self._study.grid
        events = self._events
        rows = log.rows()
        load_pu = load_at(study, rows.time_s[-1] + 1e-9, events)
        scheduled_pu = schedules_pu(study, rows.time_s, events)
        by_unit, by_load, by_schedule = self._demand_factors
        demand_pu = (
            by_unit @ (rows.injection_mw[-1] / grid.base_mva - self._rest_pu)
            + by_load @ load_pu
            + by_schedule @ scheduled_pu[-1]
        )
        event_mw = load_pu.sum() * grid.base_mva
        no_interchange_mw = np.zeros((len(rows.time_s), 1))
        has_interchange = study.areas.has_interchange
        traces = Traces(
            time_s=rows.time_s,
            machines=tuple(machine.name for machine in grid.machines),
            deviation_hz=rows.deviation_hz,
            state_rad=rows.state_rad,
            command_mw=rows.command_mw,
            injection_mw=rows.injection_mw,
            export_mw=rows.export_mw if has_interchange else no_interchange_mw,
            scheduled_mw=scheduled_pu * grid.base_mva if has_interchange else no_interchange_mw,
            charge=rows.charge if rows.charge.size else None,
        )
        final = FinalState(
            demand_mw={"event": event_mw, "network_losses": demand_pu.sum() * grid.base_mva - event_mw},
            area_demand_mw=demand_pu * grid.base_mva,
            active=np.full(len(study.units), self._controlled),
            graph=study.graph,
        )
        first_event_s = min((event.time_s for event in events), default=0.0)
        return Run(traces, final, Timeline(first_event_s, moving=self.moving), period_s=self.period_s)

    @cached_property
    def _demand_factors(self) -> list[Array]:
        """What each area must supply for 1 p.u. from each unit, load and schedule: that power and its losses.

        They come from each one's pull on the areas' control errors at rest, or on frequency without areas.
        """
        plant = self._plant
        members = self._study.units.members
        errors = (
            members @ plant.meter_output
            if self._study.areas.has_interchange
            else plant.speed_output.mean(axis=0, keepdims=True)
        )
        pull = np.linalg.solve((_NEARLY_ZERO_PER_S * np.eye(plant.order) - plant.a).T, errors.T).T
        evenly = pull @ plant.unit_input @ (members / members.sum(axis=1, keepdims=True)).T
        by_unit, by_load, by_schedule = (
            -np.linalg.solve(evenly, pull @ inputs)
            for inputs in (plant.unit_input, plant.load_input, plant.schedule_input)
        )
        return [members + by_unit, by_load, by_schedule]
