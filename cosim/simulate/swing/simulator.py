"""Long runs of the `swing` model with a stiff solver, and their modes."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, pairwise, product

import numpy as np

from cosim.control.controller import Controller, controller_features
from cosim.control.policy import Policy
from cosim.control.sampled import Sampler
from cosim.core.errors import SolverError
from cosim.core.progress import time_bar
from cosim.core.types import Array
from cosim.linear.modal.modes import KEPT_DAMPING_SHARE, damping, distinct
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
from cosim.study.support import SWING_SIMULATOR, require

# Just to either side of a kink of the integral path, and of the proportional path.
_BESIDE_STATE_RAD = (-1e-9, 1e-9)
_BESIDE_NOMINAL_HZ = (-1e-12, 1e-12)
_ON_TIME_S = 1e-9


class SwingSimulator(Surrogate):
    """Simulates the paper's model of a grid, which is its attribute `model`."""

    backend = SWING_SIMULATOR

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        self.model = SwingModel.from_study(study)

    def _as_policy(self, controller: Controller) -> Policy | None:
        """Return the controller as a policy, which is the only kind that the swing model runs."""
        require(self.backend, controller_features(controller), self.study.name)
        assert not isinstance(controller, Sampler)
        return controller

    def run(
        self, controller: Controller, events: Sequence[Event] | None = None, *, for_s: float | None = None
    ) -> Run:
        study = self.study
        events = self.supported_events(controller, events)
        simulation = _Simulation(study, self.model, self._as_policy(controller), events)

        corners_s = sorted({0.0, *chain.from_iterable(map(_corners_s, events))})
        last_event_s = corners_s[-1]
        ends_s: Iterable[float] = []
        stops_with_the_load = simulation.moving and simulation.moving.to_the_end and not for_s
        if not stops_with_the_load:
            ends_s = end_times_s(study, last_event_s, lambda: simulation.record("limit"), for_s or None)

        next_check_s = np.inf if for_s else last_event_s + study.settings.simulation.window_s
        with time_bar(last_event_s, self.progress) as show:
            try:
                for start_s, end_s in pairwise(chain(corners_s, ends_s)):
                    show(start_s)
                    for time_s in simulation.advance(start_s, end_s):
                        pole_slip = simulation.pole_slip()
                        if pole_slip:
                            return simulation.record("loss_of_synchronism", pole_slip)
                        if time_s >= next_check_s:
                            next_check_s = time_s + study.settings.simulation.window_s
                            if simulation.has_settled():
                                return simulation.record("settled")
            except SolverError as error:
                return simulation.record("diverged", str(error))
        return simulation.record("limit")

    def stability(self, controller: Controller, run: Run) -> Stability:
        """Return the swing model's own modes, at the initial operating point and where a run ended."""
        grid_damping = damping(self.eigenvalues(None, run)).min()
        min_damping = min(self.study.settings.tolerances.damping, KEPT_DAMPING_SHARE * grid_damping)
        values = self.eigenvalues(self._as_policy(controller), run)
        values = values[distinct(values)]
        modes = describe("at rest or after the event", values, np.full(len(values), min_damping))
        return Stability(tuple(modes), 0)

    def eigenvalues(self, policy: Policy | None, run: Run) -> Array:
        """Return the modes in 1/s at the initial operating point, and at the end of a completed run."""
        initial = self.model.split(self.model.rest(policy))
        values = self._eigenvalues_at(policy, initial.angle_rad, initial.state_rad)
        if run.completed and run.final.load_pu is not None:
            angle_rad = self._final_angle_rad(run.traces.injection_mw[-1], run.final.load_pu)
            values += self._eigenvalues_at(policy, angle_rad, run.traces.state_rad[-1])
        return np.concatenate(values)

    def _final_angle_rad(self, injection_mw: Array, load_pu: Array) -> Array:
        model = self.model
        injection_pu = injection_mw / model.units.base_mva
        # Whatever the units leave unmet, the buses share by their damping as they turn together.
        unmet_pu = model.damping_pu * (load_pu.sum() - injection_pu.sum()) / model.damping_pu.sum()
        return model.power_flow(injection_pu, load_pu - unmet_pu)

    def _eigenvalues_at(self, policy: Policy | None, angle_rad: Array, state_rad: Array) -> list[Array]:
        """Return the modes for the slopes on each side of any kink in the policy's two paths."""
        if policy is None:
            return [self.model.eigenvalues(None, np.zeros_like(state_rad), angle_rad)]
        command_pu = policy(state_rad)
        errors_hz = _BESIDE_NOMINAL_HZ if policy.proportional_path else (0.0,)
        models = [self.model.about(policy, command_pu, np.full(len(state_rad), hz)) for hz in errors_hz]
        slope_sets = np.unique([policy.slope(state_rad + side) for side in _BESIDE_STATE_RAD], axis=0)
        return [
            model.eigenvalues(slopes, command_pu, angle_rad) for model, slopes in product(models, slope_sets)
        ]


class _Simulation:
    """One run of the swing model: the solver's steps so far, and their record."""

    def __init__(
        self, study: Study, model: SwingModel, policy: Policy | None, events: Sequence[Event]
    ) -> None:
        self._study = study
        self._model = model
        self._policy = policy
        self._events = events
        self._inputs = Inputs(study, events)
        self._window_s = study.settings.simulation.window_s
        self._times_s = [0.0]
        self._states = [model.rest(policy)]
        self.moving = moving_span(events, self._window_s)

    def advance(self, start_s: float, end_s: float) -> Iterator[float]:
        """Solve from one corner of the load to the next, and yield the time after each step."""
        # Between two corners the load is a straight line. A step at the first corner is part of it.
        middle_pu, end_pu = self._inputs.loads_pu(np.array([(start_s + end_s) / 2, end_s]))

        def load_pu(time_s: float) -> Array:
            return end_pu + (middle_pu - end_pu) * 2 * (end_s - time_s) / (end_s - start_s)

        steps = self._model.solve(self._policy, load_pu, self._states[-1], (start_s, end_s), self._window_s)
        for time_s, state in steps:
            self._times_s.append(time_s)
            self._states.append(state)
            yield time_s

    def pole_slip(self) -> str | None:
        """Return the words for a loss of synchronism, if the angle across a line has passed π."""
        model = self._model
        across_rad = np.abs(model.across_rad(model.split(self._states[-1]).angle_rad))
        if not across_rad.max() > np.pi:
            return None
        start, end = model.lines[across_rad.argmax()]
        buses = self._study.grid.buses
        return f"buses {buses[start]} and {buses[end]} slip a pole at {self._times_s[-1]:.2f} s"

    def has_settled(self) -> bool:
        recent = self.record("limit", since_s=self._times_s[-1] - 2 * self._window_s)
        return is_settled(self._study, recent)

    def record(self, ending: Ending, failure: str | None = None, since_s: float = 0.0) -> Run:
        """Return the run so far, from the last step before `since_s`."""
        first = max(int(np.searchsorted(self._times_s, since_s)) - 1, 0)
        traces = self._traces(np.array(self._times_s[first:]), np.array(self._states[first:]))
        first_event_s = min((event.time_s for event in self._events), default=0.0)
        timeline = Timeline(first_event_s, moving=self.moving)
        run = Run(traces, self._final_state(), timeline, ending=ending, failure=failure)
        return thinned(self._study, self._events, run)

    def _traces(self, time_s: Array, states: Array) -> Traces:
        grid = self._study.grid
        model = self._model
        policy = self._policy
        parts = model.split(states)
        machines = [machine for machine in grid.machines if machine.inertia_s > 0]
        columns = np.searchsorted(model.machine_buses, [grid.position[machine.bus] for machine in machines])
        command_pu = policy(parts.state_rad) if policy else np.zeros_like(parts.state_rad)
        added_pu = model.proportional_pu(states, policy, loads_pu(self._study, time_s, self._events))
        no_interchange_mw = np.zeros((len(time_s), 1))
        return Traces(
            time_s=time_s,
            machines=tuple(machine.name for machine in machines),
            deviation_hz=model.frequency_hz * parts.speed_pu[:, columns],
            state_rad=parts.state_rad,
            command_mw=grid.base_mva * command_pu,
            injection_mw=grid.base_mva * model.units.clip(command_pu + added_pu),
            export_mw=no_interchange_mw,
            scheduled_mw=no_interchange_mw,
            nominal_hz=model.frequency_hz,
        )

    def _final_state(self) -> FinalState:
        load_pu = load_at(self._study, self._times_s[-1], self._events)
        event_mw = float(self._study.grid.base_mva * load_pu.sum())
        return FinalState(
            demand_mw={"event": event_mw},
            area_demand_mw=np.array([event_mw]),
            active=np.full(len(self._model.units), self._policy is not None),
            graph=self._model.law.graph,
            load_pu=load_pu,
        )


def _corners_s(event: Event) -> list[float]:
    """Return the times at which an event's load jumps or changes its rate."""
    elapsed_s = event.series.time_s if isinstance(event, MovingLoad) else np.zeros(1)
    times_s = event.time_s + elapsed_s
    return [*times_s[times_s < event.end_s - _ON_TIME_S].tolist(), event.end_s]
