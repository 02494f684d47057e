"""Events that meet: overlapping outages, trips behind units, events in a moving load, and many events."""

import io
import json
from functools import cache

import andes
import numpy as np
import pandas as pd
import pytest
from andes.utils.snapshot import load_ss, save_ss

import cosim
from cosim.loading.study import with_events
from cosim.simulate.andes.simulator import AndesSimulator
from cosim.simulate.inputs import Inputs
from cosim.simulate.linearized.simulator import LinearizedSimulator
from cosim.simulate.swing.simulator import SwingSimulator
from cosim.study.events.catalog import Fault, GeneratorTrip, LinkFailure, LoadRamp, LoadStep, UnitDropout
from cosim.study.events.moving import moving_span
from cosim.sweep.runner import Job, Runner
from cosim.sweep.scenarios import list_scenarios
from tests.support.four_buses import BASE, base_study, loaded, more_load, run_to, started, step
from tests.support.grids import changed, compiled, failed, judge, linear, write_case
from tests.support.random_events import COSTS, two_machines_at_bus_2
from tests.support.raw_files import FAULTS

NOISE = {"type": "load_noise", "power_mw": 0.5, "duration_s": 60.0}


@cache
def simulator():
    return compiled(changed(base_study(), simulation={"step_s": 0.1}))


@cache
def noisy():
    return cosim.load_study(BASE, settings={"events": [NOISE], "simulation": {"step_s": 0.1}})


def in_noise(*events):
    return with_events(noisy(), [*noisy().events, *events], "test")


def test_a_unit_goes_with_the_generator_that_it_stands_for():
    settings = {"simulation": {"engine": "compiled", "step_s": 0.1}}
    study = cosim.load_study("ieee14", costs=FAULTS / "trip_costs.csv", settings=settings)
    trip = next(item for item in list_scenarios(study) if item.name.startswith("generator 2 "))
    policy = linear(study, 0.05)
    finding = Runner(Job(study, policy, policy)).run(trip)
    # The 40 MW that are lost, less the others' room up to pmax and a fall in the losses.
    room_mw = sum({1: 85, 3: 43, 6: 33, 8: 38}.values())
    room_mw -= sum(machine.power_mw for machine in study.grid.machines if machine.bus != 2)
    assert 40 - room_mw == pytest.approx(27.1, abs=0.5)
    run = finding.runs["policy"]
    assert "reserve" in run.failed_checks and "27.1 MW beyond" in run.reason


@pytest.mark.parametrize("actuator", ["inverter", "governor"])
def test_a_unit_keeps_the_range_of_its_generators_that_are_left(tmp_path, actuator):
    case = two_machines_at_bus_2()
    case["TGOV1"][1]["VMAX"] = 96 / 187.5
    costs = COSTS.assign(pmax=[140.0, 96.0, 50.0]) if actuator == "inverter" else None
    units = None if actuator == "inverter" else pd.DataFrame({"bus": [1, 2], "cost": 1.0, "max_mw": [10, 8]})
    settings = {"units": {"actuator": actuator}, "simulation": {"step_s": 0.1, "limit_s": 30.0}}
    study = cosim.load_study(write_case(tmp_path, case), costs=costs, units=units, settings=settings)
    run, checks, optimality = judge(study, linear(study, 0.05), [GeneratorTrip(bus=2, name="GENROU_twin")])
    assert run.final.active.all() and "reserve" in failed(checks)
    assert optimality.units.max_pu[1] == pytest.approx(0.06) and study.units.max_pu[1] > 0.079
    assert run.traces.injection_mw[-1, 1] == pytest.approx(6, abs=0.05)


def test_one_row_for_a_plant_is_shared_by_rating_and_kept_in_a_written_case(tmp_path):
    costs = pd.DataFrame({"bus": [1, 2], "c2": 0.05, "c1": [7.0, 8.0], "pmin": 100.0, "pmax": 160.0})
    path = write_case(tmp_path, two_machines_at_bus_2())
    study = cosim.load_study(path, costs=costs)
    expected = {"GENROU_2": pytest.approx((-15, 30)), "GENROU_twin": pytest.approx((-5, 10))}
    assert study.unit_generators[2] == expected
    andes.io.json.write(started(loaded(path), study), str(tmp_path / "written.json"))

    system = loaded(tmp_path / "written.json")
    for name in expected:
        system.add("Toggle", model="SynGen", dev=name, t=0.5)
    system.TDS.config.criteria = 0
    cosim.attach(system)
    assert system.setup() and system.PFlow.run()
    report = run_to(system, 2.0)
    assert report.units.in_dispatch.tolist() == [True, False] and system.RLDAI.p.v[1] == 0


def test_the_end_of_a_timed_failure_does_not_restore_a_link_that_failed_for_good():
    study = cosim.load_study(FAULTS / "outage_undone.toml")
    run, checks, _ = judge(study, linear(study, 0.1))
    assert len(run.final.graph.links) == 0 and failed(checks) == ["marginal_cost", "dispatch"]


@pytest.mark.parametrize(
    ("kind", "fields"),
    [(UnitDropout, {"bus": 2}), (LinkFailure, {"from_bus": 1, "to_bus": 2}), (Fault, {"bus": 4})],
)
def test_overlapping_outages_are_one_long_outage(kind, fields):
    fields = fields | ({"reactance_pu": 1.0} if kind is Fault else {})
    load = LoadStep(bus=2, power_mw=10.0, time_s=0.1)
    whole = [kind(**fields, time_s=0.5, duration_s=2.0)]
    parts = [kind(**fields, time_s=time_s, duration_s=1.0) for time_s in (1.5, 0.5, 1.0)]
    model = compiled(with_events(simulator().study, whole, "test")) if kind is Fault else simulator()
    one, several = (model.run(linear(base_study(), 0.1), [load, *own], for_s=1.0) for own in (whole, parts))
    assert several.traces.injection_mw[-1] == pytest.approx(one.traces.injection_mw[-1], abs=0.003)
    assert several.nadir_hz == pytest.approx(one.nadir_hz, rel=0.003)


def test_the_end_of_a_dropout_starts_no_control_in_a_run_without_any():
    events = [LoadStep(bus=3, power_mw=10.0), UnitDropout(bus=2, duration_s=0.5)]
    run = simulator().run(None, events, for_s=1.0)
    assert not run.final.active.any() and not run.traces.injection_mw.any()


def test_a_trip_at_the_end_of_the_moving_load_is_simulated():
    study = cosim.load_study(FAULTS / "late_trip.toml")
    model = compiled(study)
    run, checks, _ = judge(study, linear(study, 0.1), simulator=model)
    alone = model.run(linear(study, 0.1), [GeneratorTrip(bus=2)], for_s=6.0)
    assert failed(checks) == ["load_shedding"] and {"cps1", "band", "frequency", "dispatch"} <= set(checks)
    assert run.lowest_hz(60) == pytest.approx(alone.lowest_hz(60), abs=0.01) == pytest.approx(58.69, abs=0.01)


def test_a_run_stops_with_its_load_only_after_every_first_swing():
    def stops(time_s, **options):
        events = in_noise(LoadStep(bus=3, power_mw=1.0, time_s=time_s)).events
        return moving_span(events, 5.0, **options).to_the_end

    assert stops(41.0) and not stops(42.0) and not stops(61.0) and not stops(61.5)
    assert not stops(41.0, closing_s=30.0) and not stops(1.0, other_times_s=[60.0])


@pytest.mark.parametrize("kind", [LinearizedSimulator, SwingSimulator])
def test_the_surrogates_follow_a_step_at_the_end_of_the_moving_load(kind):
    study = changed(in_noise(LoadStep(bus=3, power_mw=20.0, time_s=61.0)), simulation={"limit_s": 10.0})
    model = kind(study)
    run, alone = (model.run(linear(study, 0.1), events) for events in (study.events, study.events[1:]))
    assert run.time_s[-1] >= 66 and run.nadir_hz == pytest.approx(alone.nadir_hz, rel=0.05)


def test_a_late_event_does_not_excuse_poor_quality():
    late = in_noise(LoadStep(bus=3, power_mw=0.1, time_s=61.0))
    study = changed(late, quality={"epsilon_hz": 1e-5})
    run, checks, _ = judge(study, linear(study, 0.1), simulator=LinearizedSimulator(study))
    assert run.ending == "settled" and failed(checks) == ["cps1"]


@pytest.mark.parametrize("by_script", [False, True])
def test_a_script_needs_a_closing_window_after_a_change_in_the_moving_load(by_script):
    study = changed(noisy(), simulation={"engine": "compiled"})
    study = with_events(study, [noisy().events[0].model_copy(update={"duration_s": 80.0})], "test")
    study = with_events(study, [study.events[0].with_series(study.grid, FAULTS)], "test")
    system = started(loaded() if by_script else more_load(loaded(), 0.01, 62.0), study, events=True)
    system.TDS.config.tf = 62.0
    system.TDS.run()
    if by_script:
        system.PQ.Ppf.v[0] += 0.01
    early = run_to(system, 63.0)
    assert not early.passed and "after the last change, at 62 s" in early.verdict
    assert run_to(system, 68.0).passed


def test_a_step_beyond_the_reserve_fails_under_moving_load():
    study = cosim.load_study(FAULTS / "step_in_last_minute.toml")
    noise, load = study.events
    noise = noise.model_copy(update={"duration_s": 60.0})

    def reserve(model, *events):
        short = with_events(study, [noise, *events], "test")
        run, checks, _ = judge(short, linear(study, 0.1), simulator=model(short))
        assert run.ends_moving
        return checks.get("reserve")

    early = load.model_copy(update={"time_s": 15.0})
    for model in (compiled, LinearizedSimulator):
        check = reserve(model, early)
        assert not check.passed and check.value == pytest.approx(40 - 2, abs=1.0)
    assert reserve(LinearizedSimulator, early.model_copy(update={"power_mw": 1.5})).passed
    assert reserve(LinearizedSimulator) is None

    # The step is the script's own, and comes as the noise starts.
    alone = with_events(study, [noise], "test")
    system = started(more_load(loaded(), 0.4, noise.time_s), alone, events=True, engine="compiled")
    assert "Too little reserve" in run_to(system, 61.0).verdict


class Idle:
    period_s = 0.1

    def __init__(self):
        self.times_s = []

    def reset(self):
        self.times_s.clear()

    def __call__(self, reading):
        self.times_s.append(reading.time_s)
        return np.zeros(len(reading.buses))


def test_a_run_in_legs_reaches_its_end_whatever_rounding_leaves():
    """On this case ANDES's solver fails in the step of 3e-17 s that would end the second leg."""
    case = andes.get_case("ieee39/ieee39_full.xlsx")
    system = andes.load(case, setup=False, no_output=True, default_config=True)
    system.TDS.config.no_tqdm = 1
    close = [LoadStep(bus=3, power_mw=50.0, time_s=time_s) for time_s in (0.3, 0.1 + 0.2, 0.3002, 0.3 + 1e-7)]
    controller = Idle()
    started(system, with_events(cosim.load_study("ieee39"), close, "test"), policy=controller, events=True)
    for leg in range(1, 21):
        system.TDS.config.tf = leg * 0.1
        assert system.TDS.run(no_summary=True)
    assert system.dae.t == 2 and controller.times_s == pytest.approx(0.1 * np.arange(21))
    assert system.Schedule.load.v.sum() == pytest.approx(2)


def test_a_snapshot_with_a_dispatch_in_the_loop_runs_on():
    study = cosim.load_study(BASE, settings={"dispatch": {"interval_s": 1.0}, "events": [step()]})
    system = started(loaded(), study, events=True)
    system.TDS.config.tf = 1.5
    system.TDS.run()
    file = io.BytesIO()
    save_ss(file, system)
    file.seek(0)
    copy = load_ss(file)
    for own in (system, copy):
        own.TDS.config.tf = 3.5
        assert own.TDS.run()
    assert [item.problem for item in copy.RLDAI.session.state.redispatch.log] == [None] * 4
    assert copy.RLDAI.p.v == pytest.approx(system.RLDAI.p.v, abs=1e-6) and copy.RLDAI.p.v.min() > 0.005


@pytest.mark.parametrize("kind", [AndesSimulator, LinearizedSimulator, SwingSimulator])
def test_the_work_on_events_grows_only_in_proportion_to_their_number(kind, monkeypatch):
    calls = []
    evaluate = LoadStep.load_mw
    monkeypatch.setattr(LoadStep, "load_mw", lambda *given: calls.append(1) or evaluate(*given))
    model = simulator() if kind is AndesSimulator else kind(simulator().study)

    def work(count):
        calls.clear()
        steps = [LoadStep(bus=3, power_mw=0.01, time_s=0.1 * (place + 1)) for place in range(count)]
        run = model.run(linear(base_study(), 0.1), steps, for_s=0.1)
        assert run.final.demand_mw["event"] == pytest.approx(0.01 * count)
        return len(calls)

    assert 0 < work(80) <= 8 * work(10) <= 8 * 10 * 4


def test_more_events_than_time_steps_are_not_taken_for_a_stalled_solver():
    steps = [LoadStep(bus=3, power_mw=0.001, time_s=0.001 * (place + 1)) for place in range(1100)]
    run = simulator().run(linear(base_study(), 0.1), steps, for_s=0.1)
    assert run.completed and run.final.demand_mw["event"] == pytest.approx(1.1)


def test_the_events_sum_is_the_same_in_whatever_order_it_is_asked_for():
    events = [LoadRamp(bus=3, power_mw=4.0, duration_s=4.0), LoadStep(bus=3, power_mw=10.0, time_s=2.0)]
    inputs = Inputs(base_study(), events)
    expected_mw = {6.0: 14, 2.0: 1, 0.5: 0, 3.0: 12, 5.0: 14, 1.5: 0.5}
    for time_s, power_mw in expected_mw.items():
        assert 100 * inputs.loads_pu(np.array([time_s])).sum() == pytest.approx(power_mw)
    times_s = sorted(expected_mw)
    assert 100 * inputs.loads_pu(np.array(times_s))[:, 2] == pytest.approx([expected_mw[t] for t in times_s])


@pytest.mark.parametrize("toggles_s", [(2.0,), (1.0,), (0.5, 2.0)], ids=("later", "at once", "open already"))
def test_a_toggle_of_the_case_does_not_undo_a_trip(tmp_path, toggles_s):
    case = json.loads(BASE.read_text())
    case["Toggle"] = [{"model": "Line", "dev": "Line_1", "t": time_s} for time_s in toggles_s]
    trip = {"type": "line_trip", "from_bus": 1, "to_bus": 2, "time_s": 1.0}
    settings = {"case": {"keep_events": True}, "events": [trip], "simulation": {"step_s": 0.1}}
    study = cosim.load_study(write_case(tmp_path, case), settings=settings)
    engine = AndesSimulator(study)
    for _ in range(2):
        run = engine.run(None, for_s=0.5)
        flow_mva = run.traces.network.flow_mva[:, run.traces.network.lines.index("Line_1")]
        assert flow_mva[0] > 1 and not flow_mva[run.time_s > 1].any()


def test_a_generator_that_the_case_trips_too_stays_out():
    system = loaded()
    system.add("Toggle", model="SynGen", dev="GENROU_2", t=1.5)
    study = with_events(base_study(), [GeneratorTrip(bus=2, time_s=1.0)], "test")
    run_to(started(system, study, events=True), 2)
    assert system.GENROU.ue.v.tolist() == [1, 0]
