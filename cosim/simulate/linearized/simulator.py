"""A study's load events on the `linearized` surrogate, in NumPy."""

import math
from array import array
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from cosim.control.contender import Controller
from cosim.control.sampled import Sampler
from cosim.core.progress import time_bar
from cosim.core.types import Array
from cosim.linear.plant import Plant, for_load
from cosim.linear.reduction import reduce_plant
from cosim.simulate.base import Simulator
from cosim.simulate.inputs import load_at, loads_pu, schedules_pu
from cosim.simulate.linearized.controllers import Idle, Integrating, Sampling
from cosim.simulate.linearized.stepping import discretize
from cosim.simulate.run import Run
from cosim.simulate.settling import closing_s, is_settled
from cosim.simulate.surrogate import Surrogate
from cosim.simulate.thinning import kept_rows
from cosim.study.events import Event
from cosim.study.moving import moving_span
from cosim.study.study import Study

_DIVERGED_PU = 0.1
# The plant has an integrator, so its gain at rest is taken just beside zero.
_NEARLY_ZERO_PER_S = 1e-7
_STEPS_AT_ONCE = 2000


class _Rows(NamedTuple):
    """Samples, as a Run has them. A trace that the study lacks has no columns."""

    time_s: Array
    deviation_hz: Array
    state_rad: Array
    command_mw: Array
    injection_mw: Array
    charge: Array
    export_mw: Array


class _Log:
    """It grows in place, where joining stretches would hold a long run twice."""

    def __init__(self, *stretches: _Rows) -> None:
        self._values, self._shapes = (
            [array("d") for _ in stretches[0]],
            [trace.shape[1:] for trace in stretches[0]],
        )
        for rows in stretches:
            self.add(rows)

    def add(self, rows: _Rows) -> None:
        for values, trace in zip(self._values, rows, strict=True):
            values.frombytes(trace.tobytes())

    def rows(self) -> _Rows:
        count, pairs = len(self._values[0]), zip(self._values, self._shapes, strict=True)
        return _Rows(*(np.asarray(values).reshape(count, *shape) for values, shape in pairs))


class LinearizedSimulator(Surrogate):
    """On the full plant. Truncation would show as a small bias on each meter, and so in the prices."""

    @classmethod
    def as_trained(cls, other: Simulator) -> Self:
        reduced = cls(other.study)
        reduced.rest_plants = [reduce_plant(for_load(other.rest_plants, load_at(other.study, np.inf).sum()))]
        return reduced

    def run(
        self, controller: Controller, events: Sequence[Event] | None = None, *, for_s: float | None = None
    ) -> Run:
        study, events = self.study, self.checked(events)
        loop = _ClosedLoop(study, self.rest_plants, controller, events)
        step_s, window_s = loop.step_s, closing_s(study, loop.period_s)
        last_event_s = max((event.end_s for event in events), default=0.0)
        after_s = for_s or (0.0 if loop.moving and loop.moving.to_the_end else study.limit_s)
        steps, window = math.ceil((last_event_s + after_s) / step_s - 1e-6), round(window_s / step_s) + 1
        recent, done = deque([loop.advance(0, 0)], maxlen=2), 0
        kept = _Log(*recent)
        with time_bar(last_event_s, self.progress) as show:
            for count in _stretches(steps, window, math.floor(last_event_s / step_s)):
                rows, done = loop.advance(done, count), done + count
                kept.add(loop.thinned(rows))
                recent.append(rows)
                if len(rows.time_s) < count:
                    failure = (
                        "the surrogate diverges at t = "
                        f"{(done - count + len(rows.time_s) + 1) * step_s:.2f} s"
                    )
                    return replace(loop.record(kept), ending="diverged", failure=failure)
                show(done * step_s)
                due = for_s is None and done * step_s >= last_event_s + window_s
                if due and is_settled(study, loop.record(_Log(*recent))):
                    return replace(loop.record(kept), ending="settled")
        return loop.record(kept)


def _stretches(steps: int, window: int, unwatched: int) -> Iterator[int]:
    """Of one closing window each, and of several before the last event."""
    done = 0
    while done < steps:
        count = min(window * max(min(unwatched - done, _STEPS_AT_ONCE) // window, 1), steps - done)
        done += count
        yield count


class _ClosedLoop:
    def __init__(
        self, study: Study, plants: Sequence[Plant], controller: Controller, events: Sequence[Event]
    ) -> None:
        self._study, self._events, self._controlled = study, events, controller is not None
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
        self.step_s, self.period_s = self._discrete.step_s, getattr(controller, "period_s", 0.0)
        self.moving = moving_span(events, study.settings.simulation.window_s)
        self._x, self._rest_pu = np.zeros(plant.order), self._units.output_pu
        self._update = np.hstack([self._discrete.transition, self._discrete.unit_input])

    def advance(self, done: int, count: int) -> _Rows:
        """The samples after each of these steps, while the model holds. With none, the present one."""
        study, plant, discrete, units = self._study, self._plant, self._discrete, self._units
        starts_s = self.step_s * np.arange(done, done + max(count, 1))
        load_pu, schedule_pu = (
            inputs(study, starts_s + self.step_s / 2, self._events) for inputs in (loads_pu, schedules_pu)
        )
        moved = load_pu.any(axis=0)
        forcing = (
            load_pu[:, moved] @ discrete.load_input[:, moved].T + schedule_pu @ discrete.schedule_input.T
        )
        rows = (
            []
            if count
            else [(self._x, units.state_rad, units.command_pu, units.output_pu, units.limits.charge)]
        )
        for time_s, force in zip(starts_s[:count].tolist(), forcing, strict=False):
            x = self._update @ np.concatenate([self._x, units.step(time_s, self._x)]) + force
            if not np.abs(plant.speed_output @ x).max() < _DIVERGED_PU:
                break
            self._x = x
            rows.append((x, units.state_rad, units.command_pu, units.output_pu, units.limits.charge))
        sizes = plant.order, *[len(study.units)] * 4
        xs, *own = (np.array([row[at] for row in rows]).reshape(-1, size) for at, size in enumerate(sizes))
        # The export itself, from the filter's state and its rate.
        filtered, filter_s = plant.interchange_output, study.settings.control.interchange_filter_s
        rate = xs @ (filtered @ plant.a).T + load_pu[: len(rows)] @ (filtered @ plant.load_input).T * bool(
            count
        )
        time_s = starts_s[: len(rows)] + self.step_s * bool(count)
        state_rad, command_pu, output_pu, charge = own
        stored, base_mva = charge if units.limits.stores else charge[:, :0], study.grid.base_mva
        deviation_hz, export_pu = (
            xs @ plant.speed_output.T * study.grid.frequency_hz,
            xs @ filtered.T + filter_s * rate,
        )
        return _Rows(
            time_s,
            deviation_hz,
            state_rad,
            command_pu * base_mva,
            output_pu * base_mva,
            stored,
            export_pu * base_mva,
        )

    def thinned(self, rows: _Rows) -> _Rows:
        if self.moving is None or not len(rows.time_s):
            return rows
        kept = kept_rows(self._study, self._events, self.moving, rows.time_s, rows.deviation_hz)
        return _Rows(*(column[kept] for column in rows))

    def record(self, log: _Log) -> Run:
        study, grid, events = self._study, self._study.grid, self._events
        rows = log.rows()
        load_pu, scheduled_pu = (
            load_at(study, rows.time_s[-1] + 1e-9, events),
            schedules_pu(study, rows.time_s, events),
        )
        by_unit, by_load, by_schedule = self._demand_factors
        demand_pu = (
            by_unit @ (rows.injection_mw[-1] / grid.base_mva - self._rest_pu)
            + by_load @ load_pu
            + by_schedule @ scheduled_pu[-1]
        )
        event_mw, has_areas = load_pu.sum() * grid.base_mva, study.areas is not None
        return Run(
            **{name: trace for name, trace in rows._asdict().items() if trace.size},
            machines=tuple(machine.name for machine in grid.machines),
            demand_mw={"event": event_mw, "network_losses": demand_pu.sum() * grid.base_mva - event_mw},
            active=np.full(len(study.units), self._controlled),
            graph=study.graph,
            ending="limit",
            first_event_s=min((event.time_s for event in events), default=0.0),
            period_s=self.period_s,
            moving=self.moving,
            area_demand_mw=demand_pu * grid.base_mva if has_areas else None,
            scheduled_mw=scheduled_pu * grid.base_mva if has_areas else None,
        )

    @cached_property
    def _demand_factors(self) -> list[Array]:
        """What each area must supply for 1 p.u. from each unit, load and schedule: that power and its losses.

        They come from each one's pull on the areas' control errors at rest, or on frequency without areas.
        """
        plant, members = self._plant, self._study.units.members
        errors = (
            members @ plant.meter_output
            if self._study.areas
            else plant.speed_output.mean(axis=0, keepdims=True)
        )
        pull = np.linalg.solve((_NEARLY_ZERO_PER_S * np.eye(plant.order) - plant.a).T, errors.T).T
        evenly = pull @ plant.unit_input @ (members / members.sum(axis=1, keepdims=True)).T
        by_unit, by_load, by_schedule = (
            -np.linalg.solve(evenly, pull @ inputs)
            for inputs in (plant.unit_input, plant.load_input, plant.schedule_input)
        )
        return [members + by_unit, by_load, by_schedule]
