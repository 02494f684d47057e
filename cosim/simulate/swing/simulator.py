"""Long runs of the `swing` model with a stiff solver, and their modes."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import chain, pairwise

import numpy as np

from cosim.control.controller import Controller
from cosim.control.policy import Policy
from cosim.control.sampled import Sampler
from cosim.core.errors import SolverError
from cosim.core.progress import time_bar
from cosim.core.types import Array
from cosim.linear.modal.modes import KEPT_SHARE, damping, distinct
from cosim.linear.stability import Stability, describe
from cosim.simulate.inputs import Inputs, load_at, loads_pu
from cosim.simulate.run import Ending, FinalState, Run, Timeline, Traces
from cosim.simulate.settling import is_settled
from cosim.simulate.surrogate import Surrogate
from cosim.simulate.swing.model import SwingModel
from cosim.simulate.thinning import thinned
from cosim.simulate.time_limit import end_times_s
from cosim.study.events.catalog import Event
from cosim.study.events.moving import moving_span
from cosim.study.events.moving_loads import MovingLoad
from cosim.study.study import Study
from cosim.study.support import SWING_SIMULATOR


class SwingSimulator(Surrogate):
    backend = SWING_SIMULATOR

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        self.model = SwingModel.from_study(study)

    def curves(self, controller: Controller) -> Policy | None:
        """Return the controller as a policy, which is the only kind that the swing model runs."""
        self.require_support(controller, [])
        assert not isinstance(controller, Sampler)
        return controller

    def run(
        self, controller: Controller, events: Sequence[Event] | None = None, *, for_s: float | None = None
    ) -> Run:
        policy = self.curves(controller)
        study = self.study
        model = self.model
        events = study.events if events is None else events
        self.require_support(controller, events)
        corners_s = sorted({0.0, *(time_s for event in events for time_s in _corners_s(event))})
        last_event_s = corners_s[-1]
        window_s = study.settings.simulation.window_s
        moving = moving_span(events, window_s)
        ends_s = end_times_s(study, last_event_s, lambda: run("limit"), for_s or None)
        after_s = [] if moving and moving.to_the_end and not for_s else ends_s
        inputs = Inputs(study, events)
        times_s = [0.0]
        states = [model.rest(policy)]

        def run(ending: Ending, failure: str | None = None, since_s: float = 0.0) -> Run:
            first = max(int(np.searchsorted(times_s, since_s)) - 1, 0)
            record = self._record(policy, events, np.array(times_s[first:]), np.array(states[first:]))
            timeline = replace(record.timeline, moving=moving)
            return thinned(study, events, replace(record, ending=ending, failure=failure, timeline=timeline))

        check_s = np.inf if for_s else last_event_s + window_s
        with time_bar(last_event_s, self.progress) as show:
            for span_s in pairwise(chain(corners_s, after_s)):
                show(span_s[0])
                load_pu = self._load_between(inputs, *span_s)
                try:
                    for time_s, state in model.solve(
                        policy, load_pu, states[-1], span_s, max_step_s=window_s
                    ):
                        times_s.append(time_s)
                        states.append(state)
                        across_rad = np.abs(model.across_rad(model.split(state)[0]))
                        if across_rad.max() > np.pi:
                            a, b = (study.grid.buses[end] for end in model.lines[across_rad.argmax()])
                            return run(
                                "loss_of_synchronism", f"buses {a} and {b} slip a pole at {time_s:.2f} s"
                            )
                        if time_s >= check_s:
                            check_s = time_s + window_s
                            if is_settled(study, run("limit", since_s=time_s - 2 * window_s)):
                                return run("settled")
                except SolverError as error:
                    return run("diverged", str(error))
        return run("limit")

    def _load_between(self, inputs: Inputs, start_s: float, end_s: float) -> Callable[[float], Array]:
        """Between two corners the load is a straight line. A step at the far corner is not part of it."""
        middle_pu, end_pu = inputs.loads_pu(np.array([(start_s + end_s) / 2, end_s]))
        return lambda time_s: end_pu + (middle_pu - end_pu) * 2 * (end_s - time_s) / (end_s - start_s)

    def _record(self, policy: Policy | None, events: Sequence[Event], time_s: Array, states: Array) -> Run:
        grid = self.study.grid
        model = self.model
        load_pu = load_at(self.study, time_s[-1], events)
        _, speed_pu, state_rad = model.split(states)
        machines = [machine for machine in grid.machines if machine.inertia_s > 0]
        columns = np.searchsorted(model.machine_buses, [grid.position[machine.bus] for machine in machines])
        command_pu = policy(state_rad) if policy else 0 * state_rad
        added_pu = model.proportional_pu(states, policy, loads_pu(self.study, time_s, events))
        no_interchange_mw = np.zeros((len(time_s), 1))
        traces = Traces(
            time_s=time_s,
            machines=tuple(machine.name for machine in machines),
            deviation_hz=model.frequency_hz * speed_pu[:, columns],
            state_rad=state_rad,
            command_mw=grid.base_mva * command_pu,
            injection_mw=grid.base_mva * model.units.clip(command_pu + added_pu),
            export_mw=no_interchange_mw,
            scheduled_mw=no_interchange_mw,
            nominal_hz=model.frequency_hz,
        )
        event_mw = float(grid.base_mva * load_pu.sum())
        final = FinalState(
            demand_mw={"event": event_mw},
            area_demand_mw=np.array([event_mw]),
            active=np.full(len(model.units), policy is not None),
            graph=model.law.graph,
            load_pu=load_pu,
        )
        return Run(traces, final, Timeline(min((event.time_s for event in events), default=0.0)))

    def stability(self, controller: Controller, run: Run) -> Stability:
        own = damping(self.eigenvalues(None, run)).min()
        values = self.eigenvalues(self.curves(controller), run)
        values = values[distinct(values)]
        floors = np.full(len(values), min(self.study.settings.tolerances.damping, KEPT_SHARE * own))
        return Stability(tuple(describe("at rest or after the event", values, floors)), 0)

    def eigenvalues(self, policy: Policy | None, run: Run) -> Array:
        """In 1/s, at rest and at the end of a completed run, with the slopes on both sides."""
        model = self.model
        angle_rad, _, state_rad = model.split(model.rest(policy))
        points = [(angle_rad, state_rad)]
        if run.completed and run.final.load_pu is not None:
            injection_pu = run.traces.injection_mw[-1] / model.units.base_mva
            # Whatever the units leave unmet, the buses share by their damping as they turn together.
            unmet_pu = (
                model.damping_pu * (run.final.load_pu.sum() - injection_pu.sum()) / model.damping_pu.sum()
            )
            points.append(
                (model.power_flow(injection_pu, run.final.load_pu - unmet_pu), run.traces.state_rad[-1])
            )
        if policy is None:
            return np.concatenate([model.eigenvalues(None, 0 * state, angle) for angle, state in points])
        return np.concatenate(
            [
                model.about(policy, policy(state_rad), error_hz + 0 * state_rad).eigenvalues(
                    slopes, policy(state_rad), angle_rad
                )
                for angle_rad, state_rad in points
                for error_hz in ((-1e-12, 1e-12) if policy.proportional_path else (0.0,))
                for slopes in np.unique([policy.slope(state_rad + side) for side in (-1e-9, 1e-9)], axis=0)
            ]
        )


def _corners_s(event: Event) -> list[float]:
    samples_s = (
        event.time_s + event.series.time_s if isinstance(event, MovingLoad) else np.array([event.time_s])
    )
    return [*samples_s[samples_s < event.end_s - 1e-9].tolist(), event.end_s]
