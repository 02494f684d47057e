"""Events that meet: overlapping outages, the case's own switching, and very many events."""

from functools import cache

import numpy as np
import pytest

import cosim
from cosim.loading.study import with_events
from cosim.simulate.inputs import Inputs
from cosim.simulate.linearized.simulator import LinearizedSimulator
from cosim.simulate.swing.simulator import SwingSimulator
from cosim.study.events.catalog import Fault, GeneratorTrip, LinkFailure, LoadRamp, LoadStep, UnitDropout
from tests.support.four_buses import base_study, data, loaded, started, study_of
from tests.support.grids import changed, compiled, failed, judge, linear
from tests.support.raw_files import FAULTS
from tests.support.scripts import advance

FAULT = {"bus": 4, "reactance_pu": 1.0}


@cache
def coarse_study():
    return changed(base_study(), simulation={"step_s": 0.1})


@cache
def simulator():
    """One system for all runs. It has the device for `FAULT`."""
    return compiled(with_events(coarse_study(), [Fault(**FAULT, duration_s=0.1)], "test"))


def policy():
    return linear(base_study(), 0.1)


def many_steps(count, power_mw, spacing_s):
    return [LoadStep(bus=3, power_mw=power_mw, time_s=spacing_s * number) for number in range(1, count + 1)]


@pytest.mark.slow
def test_the_end_of_a_timed_failure_does_not_restore_a_link_that_failed_for_good():
    study = changed(
        cosim.load_study(FAULTS / "outage_undone.toml"), simulation={"step_s": 0.1, "limit_s": 40.0}
    )
    run, checks, _ = judge(study, linear(study, 0.1))
    assert len(run.final.graph.links) == 0
    assert failed(checks) == ["marginal_cost", "dispatch"]


@pytest.mark.parametrize(
    ("kind", "fields"),
    [(UnitDropout, {"bus": 2}), (LinkFailure, {"from_bus": 1, "to_bus": 2}), (Fault, FAULT)],
)
def test_overlapping_outages_are_one_long_outage(kind, fields):
    load = LoadStep(bus=2, power_mw=10.0, time_s=0.1)
    whole = kind(**fields, time_s=0.5, duration_s=2.0)
    parts = [kind(**fields, time_s=time_s, duration_s=1.0) for time_s in (1.5, 0.5, 1.0)]
    one = simulator().run(policy(), [load, whole], for_s=1.0)
    several = simulator().run(policy(), [load, *parts], for_s=1.0)
    assert several.traces.injection_mw[-1] == pytest.approx(one.traces.injection_mw[-1], abs=0.003)
    assert several.nadir_hz == pytest.approx(one.nadir_hz, rel=0.003)


def test_the_end_of_a_dropout_starts_no_control_in_a_run_without_any():
    events = [LoadStep(bus=3, power_mw=10.0), UnitDropout(bus=2, duration_s=0.5)]
    run = simulator().run(None, events, for_s=1.0)
    assert not run.final.active.any()
    assert not run.traces.injection_mw.any()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["andes", LinearizedSimulator, SwingSimulator])
def test_the_work_on_events_grows_only_in_proportion_to_their_number(kind, monkeypatch):
    calls = []
    load_mw = LoadStep.load_mw

    def counted_load_mw(*arguments):
        calls.append(arguments)
        return load_mw(*arguments)

    monkeypatch.setattr(LoadStep, "load_mw", counted_load_mw)
    model = simulator() if kind == "andes" else kind(coarse_study())

    def calls_for(count):
        calls.clear()
        run = model.run(policy(), many_steps(count, 0.01, spacing_s=0.1), for_s=0.1)
        assert run.final.demand_mw["event"] == pytest.approx(0.01 * count)
        return len(calls)

    calls_for_ten = calls_for(10)
    assert calls_for_ten <= 10 * 4
    assert 0 < calls_for(80) <= 8 * calls_for_ten


@pytest.mark.slow
def test_more_events_than_time_steps_are_not_taken_for_a_stalled_solver():
    run = simulator().run(policy(), many_steps(1100, 0.001, spacing_s=0.001), for_s=0.1)
    assert run.completed
    assert run.final.demand_mw["event"] == pytest.approx(1.1)


def test_the_events_sum_is_the_same_in_whatever_order_it_is_asked_for():
    events = [LoadRamp(bus=3, power_mw=4.0, duration_s=4.0), LoadStep(bus=3, power_mw=10.0, time_s=2.0)]
    inputs = Inputs(base_study(), events)
    expected_mw = {6.0: 14, 2.0: 1, 0.5: 0, 3.0: 12, 5.0: 14, 1.5: 0.5}
    for time_s, power_mw in expected_mw.items():
        assert 100 * inputs.loads_pu(np.array([time_s])).sum() == pytest.approx(power_mw)
    times_s = sorted(expected_mw)
    in_order_mw = 100 * inputs.loads_pu(np.array(times_s))[:, 2]
    assert in_order_mw == pytest.approx([expected_mw[time_s] for time_s in times_s])


@pytest.mark.slow
@pytest.mark.parametrize("toggles_s", [(2.0,), (1.0,), (0.5, 2.0)], ids=("later", "at once", "open already"))
def test_a_toggle_of_the_case_does_not_undo_a_trip(tmp_path, toggles_s):
    case = data()
    case["Toggle"] = [{"model": "Line", "dev": "Line_1", "t": time_s} for time_s in toggles_s]
    trip = {"type": "line_trip", "from_bus": 1, "to_bus": 2, "time_s": 1.0}
    study = study_of(tmp_path, case, case={"keep_events": True}, events=[trip], simulation={"step_s": 0.1})
    toggled = compiled(study)
    for _ in range(2):
        run = toggled.run(None, for_s=0.5)
        network = run.traces.network
        flow_mva = network.flow_mva[:, network.lines.index("Line_1")]
        assert flow_mva[0] > 1
        assert not flow_mva[run.time_s > 1].any()


def test_a_generator_that_the_case_trips_too_stays_out():
    system = loaded()
    system.add("Toggle", model="SynGen", dev="GENROU_2", t=0.3)
    study = with_events(base_study(), [GeneratorTrip(bus=2, time_s=0.1)], "test")
    assert advance(started(system, study, events=True), 0.5)
    assert system.GENROU.ue.v.tolist() == [1, 0]
