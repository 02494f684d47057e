"""Random studies on the four-bus grid, and what must hold in every run of them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.simulate.andes.simulator import AndesSimulator
from cosim.simulate.linearized.simulator import LinearizedSimulator
from cosim.study.events.moving_loads import MovingLoad
from cosim.study.features import features
from cosim.validate.policies import choose_policy
from tests.support.four_buses import data
from tests.support.grids import linear, write_case

SCHEDULE_MW = {"GENROU_1": None, "GENROU_2": 90.0, "GENROU_twin": 30.0}
COSTS = pd.DataFrame(
    {
        "bus": [1, 2, 2],
        "c2": [0.05, 0.08, 0.24],
        "c1": [7.0, 5.6, 5.6],
        "pmin": [100.0, 84.0, 20.0],
        "pmax": [160.0, 96.0, 50.0],
    }
)
"""The schedule is all but the cheapest. The small machine at bus 2 has most of that unit's range."""
RANGE_MW = {"GENROU_2": 6.0, "GENROU_twin": 20.0}
AREAS = pd.DataFrame({"bus": [1, 2, 3, 4], "area": ["N", "S", "N", "N"]})
WINDOW_S = 2.0
_NOISE_END_S = 61.0
# Samples this close to an event may fall on either side of it.
_NEAR_S = 6e-5


def two_machines_at_bus_2():
    """Return the case with the machine at bus 2 split into three quarters and one quarter."""
    case = data()
    for model in ("GENROU", "SEXS", "TGOV1"):
        twin = case[model][1] | {"idx": f"{model}_twin", "name": f"{model}_twin"}
        case[model].append(twin if model == "GENROU" else twin | {"syn": "GENROU_twin"})
    for machine, share in zip(case["GENROU"][1:], (0.75, 0.25), strict=True):
        machine |= {"gammap": share, "gammaq": share, "Sn": share * machine["Sn"]}
    return case


@dataclass
class Draw:
    study: cosim.Study
    controller: object
    description: str


def draw(seed, folder):
    """Return a study with a random choice of units, areas, events and controller."""
    rng = np.random.default_rng(seed)
    published = rng.random() < 0.4
    has_areas = rng.random() < 0.4
    units = _draw_units(rng, published)
    events = _draw_events(rng, has_areas)
    load_moves = any(event["type"] == "load_noise" for event in events)
    settings = {
        "communication": {"graph": "complete"},
        "simulation": {"step_s": 0.1 if load_moves else 0.05, "window_s": WINDOW_S, "limit_s": 4.0},
        "agc": {"period_s": 0.5, "filter_s": 1.0, "proportional": 0.05, "integral_per_s": 0.05},
        "events": events,
    }
    if not has_areas and rng.random() < 0.15:
        settings["dispatch"] = {"interval_s": 10.0}
    study = cosim.load_study(
        write_case(folder, two_machines_at_bus_2()),
        units=units,
        costs=COSTS if published else None,
        areas=AREAS if has_areas else None,
        settings=settings,
    )
    kind = rng.choice(["linear", "agc", "none"], p=[0.65, 0.2, 0.15])
    controller = linear(study, 0.03) if kind == "linear" else choose_policy(study, str(kind)).controller
    description = f"seed {seed}, {kind}, published {published}, areas {has_areas}\n{settings}\n{units}"
    return Draw(study, controller, description)


def _draw_units(rng, published):
    rows = []
    for bus in (1, 2, 4):
        row = {"bus": bus, "lag_s": rng.choice([0.05, 0.3, 3.0])}
        row["actuator"] = "governor" if bus != 4 and rng.random() < 0.4 else "inverter"
        if not published:
            row["cost"] = rng.uniform(0.5, 2.0)
        elif bus == 4:
            row |= {"a": 0.1, "b": 20.0}
        if rng.random() < 0.4:
            row |= {"min_mw": -rng.uniform(0.5, 4), "max_mw": rng.uniform(0.5, 4)}
        if rng.random() < 0.3:
            row["ramp_mw_per_min"] = rng.uniform(20, 120)
        if bus == 4 and rng.random() < 0.5:
            row |= {"energy_mwh": rng.choice([0.002, 0.05]), "state_of_charge": rng.uniform(0.2, 0.8)}
        rows.append(row)
    return pd.DataFrame(rows)


def _draw_events(rng, has_areas):
    """Times are sums of tenths, so that events coincide, follow on, or miss each other by rounding."""
    kinds = ["load_step", "load_ramp"]
    if has_areas:
        kinds.append("schedule_change")
    if rng.random() < 0.7:
        kinds += ["generator_trip", "line_trip", "fault", "link_failure", "unit_dropout"] * 2
    events = [{"type": "load_step", "bus": 3, "power_mw": rng.uniform(4, 10), "time_s": 0.3}]
    starts_s = [0.3]
    if rng.random() < 0.35:
        events.append({"type": "load_noise", "power_mw": 1.0, "duration_s": _NOISE_END_S - 1})
        if rng.integers(2):
            starts_s.append(_NOISE_END_S - 2.0)
    for kind in rng.choice(kinds, rng.integers(2, 5)).tolist():
        fields = _draw_fields(rng, kind)
        start_s = float(rng.choice(starts_s))
        # Half of the events come twice, so that outages of one part overlap.
        for _ in range(rng.integers(1, 3)):
            event = {"type": kind, "time_s": start_s + 0.1 * 5 * int(rng.integers(5)), **fields}
            lasts = kind in ("load_ramp", "fault") or rng.random() < 0.6
            if lasts and kind not in ("load_step", "generator_trip", "line_trip"):
                event["duration_s"] = 0.1 * int(rng.integers(1, 3 if kind == "fault" else 21))
            events.append(event)
    return events


def _draw_fields(rng, kind):
    power_mw = rng.uniform(-4, 4)
    return {
        "load_step": {"bus": int(rng.integers(1, 5)), "power_mw": power_mw},
        "load_ramp": {"bus": int(rng.integers(1, 5)), "power_mw": power_mw},
        "schedule_change": {"from_area": "N", "to_area": "S", "power_mw": power_mw},
        "generator_trip": {"bus": 2, "name": rng.choice([None, "GENROU_twin", "GENROU_twin", "GENROU_2"])},
        "line_trip": {"from_bus": 1, "to_bus": 2},
        "fault": {"bus": int(rng.choice([3, 4])), "reactance_pu": 0.5},
        "link_failure": {"from_bus": 4, "to_bus": 1},
        "unit_dropout": {"bus": int(rng.choice([1, 2, 4]))},
    }[kind]


def observed_run(simulator, controller):
    """Return a run, and the state of ANDES's own devices after each of its steps."""
    system = simulator.system
    rows = []

    def record(_model, _state):
        if system.dae.t == 0:
            rows.clear()
        machines = system.GENROU
        rows.append(
            {
                "time_s": float(system.dae.t),
                "load_mw": 100 * system.Schedule.load.v.copy(),
                "machines": machines.ue.v.copy(),
                "air_gap_mw": 100 * machines.te.v.copy(),
                "line": system.Line.ue.v[0],
                "faulted": {bus for bus, on in zip(system.Fault.bus.v, system.Fault.uf.v, strict=True) if on},
                "units": system.RLDAI.ue.v.copy(),
                "injected_mw": 100 * system.RLDAI.direct.v * system.RLDAI.p.v,
                "links": system.RLDAI.working_graph().links.tolist(),
            }
        )

    with simulator.session.observed_by(record):
        run = simulator.run(controller)
    for row in rows:
        row["time_s"] -= simulator.session.state.origin_s
    return run, rows


def _in_force(study, kind, time_s):
    return [
        event
        for event in study.events
        if event.type == kind and 0 < time_s - event.time_s <= (getattr(event, "duration_s", None) or np.inf)
    ]


def _machines_left(study, time_s):
    trips = _in_force(study, "generator_trip", time_s)
    at_bus_2 = [name for name in RANGE_MW if not any(trip.name in (None, name) for trip in trips)]
    return ["GENROU_1", *at_bus_2]


def _load_mw(study, time_s):
    load_mw = np.zeros(4)
    for event in study.events:
        elapsed_s = time_s - event.time_s
        if event.type == "load_step":
            load_mw[event.bus - 1] += event.power_mw * (elapsed_s > 0)
        elif event.type == "load_ramp":
            load_mw[event.bus - 1] += np.interp(elapsed_s, [0, event.duration_s], [0, event.power_mw])
        elif event.type == "load_noise":
            for bus, power_mw in zip(event.series.buses, event.series.power_mw.T, strict=True):
                load_mw[bus - 1] += np.interp(elapsed_s, event.series.time_s, power_mw)
    return load_mw


def _clear_of_events(study, rows):
    times_s = np.array([time_s for event in study.events for time_s in (event.time_s, event.end_s)])
    # The first row is the state before the run, in which the units are always in service.
    return [row for row in rows[1:] if np.abs(row["time_s"] - times_s).min() > _NEAR_S]


def check_each_event_happened(drawn, run, rows):
    study = drawn.study
    assert run.completed, run.failure
    assert run.timeline.pending is None, run.failure
    sudden = [event for event in study.events if not isinstance(event, MovingLoad)]
    assert run.time_s[-1] >= max(event.end_s for event in sudden) + WINDOW_S - 1e-6
    assert run.time_s[-1] >= max(event.end_s for event in study.events) - 1e-6
    for row in _clear_of_events(study, rows):
        time_s = row["time_s"]
        assert np.abs(row["load_mw"] - _load_mw(study, time_s)).max() <= 1e-9, time_s
        left = _machines_left(study, time_s)
        assert row["machines"].tolist() == [name in left for name in SCHEDULE_MW], time_s
        assert row["line"] == (not _in_force(study, "line_trip", time_s)), time_s
        assert row["faulted"] == {fault.bus for fault in _in_force(study, "fault", time_s)}, time_s
        dropped = {event.bus for event in _in_force(study, "unit_dropout", time_s)}
        in_service = [drawn.controller is not None and bus not in dropped for bus in study.buses]
        assert row["units"].tolist() == in_service, time_s
        if isinstance(drawn.controller, cosim.Policy):
            linked = not _in_force(study, "link_failure", time_s) and not dropped & {1, 4}
            assert ([0, 2] in row["links"]) == linked, time_s
    if study.control_areas.has_interchange:
        moved_mw = sum(event.power_mw for event in study.events if event.type == "schedule_change")
        assert run.traces.scheduled_mw[-1] == pytest.approx([moved_mw, -moved_mw], abs=1e-9)


def check_power_balances(drawn, run, rows):
    """The demand, measured at the loads and lines, is what the units and the machines' air gaps give."""
    first = rows[0]
    last = rows[-1]
    machines_mw = last["machines"] @ (last["air_gap_mw"] - first["air_gap_mw"])
    assert run.total_demand_mw == pytest.approx(machines_mw + last["injected_mw"].sum(), abs=0.02)
    left = _machines_left(drawn.study, np.inf)
    lost_mw = sum(power_mw for name, power_mw in SCHEDULE_MW.items() if name not in left)
    assert run.final.demand_mw["event"] == pytest.approx(
        _load_mw(drawn.study, np.inf).sum() + lost_mw, abs=0.01
    )
    if run.traces.charge is not None:
        times_s = [row["time_s"] for row in rows]
        given_mw_s = np.trapezoid([row["injected_mw"][2] for row in rows], times_s)
        capacity_mw_s = 100 * drawn.study.units.hardware.energy_pu_s[2]
        assert (run.traces.charge[0, 2] - run.traces.charge[-1, 2]) * capacity_mw_s == pytest.approx(
            given_mw_s, abs=0.01
        )
        assert run.traces.charge[:, 2].min() >= -0.01
        assert run.traces.charge[:, 2].max() <= 1.01


def check_what_is_out_gives_nothing(drawn, run, rows):
    study = drawn.study
    units = drawn.study.units
    has_generators = bool(study.published) or units.governed[1]
    for row in _clear_of_events(study, rows):
        left = _machines_left(study, row["time_s"])
        out = row["units"] == 0
        out[1] |= has_generators and len(left) == 1
        assert np.abs(row["injected_mw"][out]).max(initial=0.0) < 1e-6, row["time_s"]
        max_mw = 100 * units.max_pu
        if study.published:
            max_mw[1] = min(max_mw[1], sum(RANGE_MW[name] for name in left[1:]))
        assert (row["injected_mw"] <= 1.02 * max_mw + 0.01).all(), row["time_s"]
        assert (row["injected_mw"] >= 102 * units.min_pu - 0.01).all(), row["time_s"]
    assert run.final.active.tolist() == (~out).tolist()
    assert np.abs(run.traces.injection_mw[-1, out]).max(initial=0.0) < 1e-6
    assert np.isnan(run.traces.deviation_hz[-1]).tolist() == [name not in left for name in SCHEDULE_MW]


def _at_times_of(run, other, name):
    """Return a trace of `other` at the times of `run` from time zero on, and that of `run`."""
    kept = (run.time_s >= 0) & (run.time_s <= other.time_s[-1])
    columns = [np.interp(run.time_s[kept], other.time_s, column) for column in getattr(other.traces, name).T]
    return np.column_stack(columns), getattr(run.traces, name)[kept]


def check_engines_agree(run, plain):
    assert (run.engine, plain.engine) == ("compiled", "andes")
    assert run.ending == plain.ending
    assert run.time_s[-1] == pytest.approx(plain.time_s[-1], abs=1e-06)
    assert run.nadir_hz == pytest.approx(plain.nadir_hz, rel=1e-3)
    np.testing.assert_allclose(run.traces.injection_mw[-1], plain.traces.injection_mw[-1], atol=0.01)
    np.testing.assert_allclose(*_at_times_of(run, plain, "deviation_hz"), atol=2e-3 * run.nadir_hz)


def check_surrogate_agrees(drawn, run):
    """Compare where it can represent the study. The events are small, so that the grid is nearly linear."""
    study = drawn.study
    if LinearizedSimulator.backend.refused(features(study)):
        return
    other = LinearizedSimulator(study).run(drawn.controller)
    assert other.ends_moving == run.ends_moving
    assert other.time_s[-1] == pytest.approx(run.time_s[-1], abs=0.2)
    assert other.final.demand_mw["event"] == pytest.approx(run.final.demand_mw["event"], abs=1e-6)
    assert other.nadir_hz == pytest.approx(run.nadir_hz, rel=0.05)
    np.testing.assert_allclose(other.traces.injection_mw[-1], run.traces.injection_mw[-1], atol=0.3)


def check_draw(drawn, engines):
    """Run a draw on these engines and the surrogate, and assert every invariant."""
    simulator = AndesSimulator(drawn.study)
    runs = []
    for engine in engines:
        simulator.engine = engine
        run, rows = observed_run(simulator, drawn.controller)
        check_each_event_happened(drawn, run, rows)
        check_power_balances(drawn, run, rows)
        check_what_is_out_gives_nothing(drawn, run, rows)
        runs.append(run)
    if len(runs) == 2:
        check_engines_agree(*runs)
    check_surrogate_agrees(drawn, runs[0])
