"""A study on the `swing` model: its events as loads, long runs with a stiff solver, and their modes."""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np

from cosim.errors import InputError, SolverError, listing
from cosim.policy import Policy
from cosim.run import Ending, Run
from cosim.settling import is_settled
from cosim.study.events import LoadRamp, LoadStep
from cosim.study.study import Study
from cosim.surrogates.swing_model import SwingModel
from cosim.types import Array


def load_events(study: Study) -> list[LoadStep | LoadRamp]:
    """The study's events, once it is sure that the model represents all that the study asks for."""
    settings = study.settings
    asked = {
        "case.keep_events": settings.case.keep_events,
        "communication.delay_s": settings.communication.delay_s,
        "communication.sample_s": settings.communication.sample_s,
        "meters.noise_hz": settings.meters.noise_hz,
        "meters.bias_spread_hz": settings.meters.bias_spread_hz,
        "meters.bias_hz": any(settings.meters.bias_hz.values()),
    }
    beyond = [name for name, value in asked.items() if value]
    beyond += [f"'{event}'" for event in study.events if not isinstance(event, LoadStep | LoadRamp)]
    if beyond:
        raise InputError(
            f"{study.name}: the swing model has load steps and ramps, exact meters and instant messages, "
            f"so it cannot represent {listing(beyond)}. Remove that, or use the 'andes' simulator."
        )
    return [event for event in study.events if isinstance(event, LoadStep | LoadRamp)]


def load_at(study: Study, time_s: float) -> Array:
    """The load in p.u. that the study's events have added at each bus, a step counting from its own time."""
    load_pu = np.zeros(len(study.grid.buses))
    for event in study.events:
        if isinstance(event, LoadStep | LoadRamp) and time_s >= event.time_s:
            share = 1.0 if time_s >= event.end_s else (time_s - event.time_s) / (event.end_s - event.time_s)
            load_pu[study.grid.position[event.bus]] += share * event.power_mw / study.grid.base_mva
    return load_pu


def simulate(study: Study, policy: Policy | None, *, limit_s: float | None = None) -> Run:
    """Run the study's events until it has settled, or for `limit_s` (or the study's) after the last."""
    model, events = SwingModel.from_study(study), load_events(study)
    corners_s = sorted({0.0, *(event.time_s for event in events), *(event.end_s for event in events)})
    last_event_s, window_s = corners_s[-1], study.settings.simulation.window_s
    times_s, states = [0.0], [model.rest(policy)]

    def run(ending: Ending, failure: str | None = None, since_s: float = 0.0) -> Run:
        first = max(int(np.searchsorted(times_s, since_s)) - 1, 0)
        record = _record(study, model, policy, np.array(times_s[first:]), np.array(states[first:]))
        return replace(record, ending=ending, failure=failure)

    check_s = last_event_s + window_s
    for span_s in pairwise([*corners_s, last_event_s + (study.limit_s if limit_s is None else limit_s)]):
        load_pu = _load_between(study, *span_s)
        try:
            for time_s, state in model.solve(policy, load_pu, states[-1], span_s, max_step_s=window_s):
                times_s.append(time_s)
                states.append(state)
                across_rad = np.abs(model.across_rad(model.split(state)[0]))
                if across_rad.max() > np.pi:
                    a, b = (study.grid.buses[end] for end in model.lines[across_rad.argmax()])
                    return run("loss_of_synchronism", f"buses {a} and {b} slip a pole at {time_s:.2f} s")
                if time_s >= check_s:
                    check_s = time_s + window_s
                    if is_settled(study, run("limit", since_s=time_s - 2 * window_s)):
                        return run("settled")
        except SolverError as error:
            return run("diverged", str(error))
    return run("limit")


def _load_between(study: Study, start_s: float, end_s: float) -> Callable[[float], Array]:
    """Between two corners the load is a straight line. A step at the far corner is not part of it."""
    start_pu, middle_pu = load_at(study, start_s), load_at(study, (start_s + end_s) / 2)
    return lambda time_s: start_pu + (middle_pu - start_pu) * 2 * (time_s - start_s) / (end_s - start_s)


def _record(study: Study, model: SwingModel, policy: Policy | None, time_s: Array, states: Array) -> Run:
    grid = study.grid
    _, speed_pu, state_rad = model.split(states)
    machines = [machine for machine in grid.machines if machine.inertia_s > 0]
    columns = np.searchsorted(model.machine_buses, [grid.position[machine.bus] for machine in machines])
    command_pu = policy(state_rad) if policy else 0 * state_rad
    return Run(
        time_s=time_s,
        machines=tuple(machine.name for machine in machines),
        deviation_hz=model.frequency_hz * speed_pu[:, columns],
        state_rad=state_rad,
        command_mw=grid.base_mva * command_pu,
        injection_mw=grid.base_mva * (model.units.clip(command_pu) if policy else command_pu),
        demand_mw={"event": float(grid.base_mva * load_at(study, time_s[-1]).sum())},
        active=np.full(len(model.units), policy is not None),
        graph=model.graph,
        ending="limit",
        first_event_s=min((event.time_s for event in study.events), default=0.0),
    )


def modes(study: Study, policy: Policy | None, run: Run) -> Array:
    """The eigenvalues in 1/s at rest and at the end of a completed run, with the slopes on both sides.

    Those that are zero by structure are left out.
    """
    model = SwingModel.from_study(study)
    load_pu, idle_pu = load_at(study, run.time_s[-1]), np.zeros(len(study.units))
    injection_pu = run.injection_mw[-1] / study.grid.base_mva
    # Whatever the units leave unmet, the buses share by their damping as they turn together.
    load_pu += model.damping_pu * (injection_pu.sum() - load_pu.sum()) / model.damping_pu.sum()
    rest_angle_rad, _, rest_state_rad = model.split(model.rest(policy))
    points = (rest_angle_rad, rest_state_rad), (model.power_flow(injection_pu, load_pu), run.state_rad[-1])
    if policy is None:
        return np.concatenate([model.eigenvalues(None, idle_pu, angle_rad) for angle_rad, _ in points])
    return np.concatenate(
        [
            model.eigenvalues(slopes, policy(state_rad), angle_rad)
            for angle_rad, state_rad in points
            for slopes in np.unique([policy.slope(state_rad + side) for side in (-1e-9, 1e-9)], axis=0)
        ]
    )
