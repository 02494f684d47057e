"""When a run ends, above all where a sudden event meets a moving load."""

from functools import cache

import pytest

import cosim
from cosim.loading.study import with_events
from cosim.simulate.linearized.simulator import LinearizedSimulator
from cosim.simulate.swing.simulator import SwingSimulator
from cosim.study.events.catalog import GeneratorTrip, LoadStep
from cosim.study.events.moving import moving_span
from tests.support.four_buses import BASE, loaded, more_load, run_to, started
from tests.support.grids import changed, compiled, failed, judge, linear, small
from tests.support.raw_files import FAULTS
from tests.support.scripts import advance


@cache
def noisy(duration_s=60.0):
    noise = {"type": "load_noise", "power_mw": 0.5, "duration_s": duration_s}
    return cosim.load_study(BASE, settings={"events": [noise], "simulation": {"step_s": 0.2}})


def in_noise(event):
    return with_events(noisy(), [*noisy().events, event], "test")


@pytest.mark.slow
def test_a_swing_that_does_not_decay_ends_the_run_and_fails():
    # The limits turn a growing swing into a steady one.
    columns = {"cost": 1.0, "min_mw": -8.0, "max_mw": 8.0}
    study = small(columns, units={"lag_s": 0.3}, simulation={"step_s": 0.1, "limit_s": 3600.0})
    run, checks, _ = judge(study, linear(study, 0.15))
    assert run.ending == "sustained"
    assert run.time_s[-1] < 200
    assert {"frequency", "damping"} <= set(failed(checks))
    assert "still swings" in checks["frequency"].message


@pytest.mark.slow
def test_a_trip_at_the_end_of_the_moving_load_is_simulated():
    study = changed(cosim.load_study(FAULTS / "late_trip.toml"), simulation={"step_s": 0.1})
    simulator = compiled(study)
    run, checks, _ = judge(study, linear(study, 0.1), simulator=simulator)
    alone = simulator.run(linear(study, 0.1), [GeneratorTrip(bus=2)], for_s=6.0)
    assert failed(checks) == ["load_shedding"]
    assert {"cps1", "band", "frequency", "dispatch"} <= set(checks)
    assert run.lowest_hz(60) == pytest.approx(alone.lowest_hz(60), abs=0.01)
    assert alone.lowest_hz(60) == pytest.approx(58.69, abs=0.01)


@pytest.mark.parametrize(
    ("step_s", "options", "stops"),
    [
        (41.0, {}, True),
        (42.0, {}, False),
        (61.0, {}, False),
        (61.5, {}, False),
        (41.0, {"closing_s": 30.0}, False),
        (1.0, {"other_times_s": [60.0]}, False),
    ],
)
def test_a_run_stops_with_its_load_only_after_every_first_swing(step_s, options, stops):
    events = in_noise(LoadStep(bus=3, power_mw=1.0, time_s=step_s)).events
    assert moving_span(events, 5.0, **options).to_the_end == stops


@pytest.mark.slow
@pytest.mark.parametrize("kind", [LinearizedSimulator, SwingSimulator])
def test_the_surrogates_follow_a_step_at_the_end_of_the_moving_load(kind):
    late_step = LoadStep(bus=3, power_mw=20.0, time_s=61.0)
    study = changed(in_noise(late_step), simulation={"limit_s": 10.0})
    simulator = kind(study)
    run = simulator.run(linear(study, 0.1))
    alone = simulator.run(linear(study, 0.1), [LoadStep(bus=3, power_mw=20.0)])
    assert run.time_s[-1] >= 66
    assert run.nadir_hz == pytest.approx(alone.nadir_hz, rel=0.05)


def test_a_late_event_does_not_excuse_poor_quality():
    late = in_noise(LoadStep(bus=3, power_mw=0.1, time_s=61.0))
    study = changed(late, quality={"epsilon_hz": 1e-5})
    run, checks, _ = judge(study, linear(study, 0.1), simulator=LinearizedSimulator(study))
    assert run.ending == "settled"
    assert failed(checks) == ["cps1"]


@pytest.mark.slow
@pytest.mark.parametrize("changed_by", ["timer", "script"])
def test_a_script_needs_a_closing_window_after_a_change_in_the_moving_load(changed_by):
    system = loaded()
    system.TDS.config.tstep = 0.5
    if changed_by == "timer":
        more_load(system, 0.01, time_s=62.0)
    started(system, noisy(80.0), events=True, engine="compiled")
    advance(system, 62.0)
    if changed_by == "script":
        system.PQ.Ppf.v[0] += 0.01
    early = run_to(system, 63.0)
    assert not early.passed
    assert "last change, at 62 s" in early.verdict
    assert run_to(system, 68.0).passed


@cache
def short_of_reserve():
    """Return a minute of noise on a grid with 2 MW of reserve, and a step of 40 MW that falls within it."""
    study = cosim.load_study(FAULTS / "step_in_last_minute.toml")
    noise, step = study.events
    minute = with_events(study, [noise.model_copy(update={"duration_s": 60.0})], "test")
    return changed(minute, simulation={"step_s": 0.2}), step.model_copy(update={"time_s": 15.0})


def reserve_check(make_simulator, *events):
    study, _ = short_of_reserve()
    study = with_events(study, [*study.events, *events], "test")
    run, checks, _ = judge(study, linear(study, 0.1), simulator=make_simulator(study))
    assert run.ends_moving
    return checks.get("reserve")


@pytest.mark.slow
@pytest.mark.parametrize("make_simulator", [compiled, LinearizedSimulator])
def test_a_step_beyond_the_reserve_fails_under_moving_load(make_simulator):
    _, step = short_of_reserve()
    check = reserve_check(make_simulator, step)
    assert not check.passed
    assert check.value == pytest.approx(40 - 2, abs=1.0)


def test_a_step_within_the_reserve_passes_and_noise_alone_is_not_checked():
    _, step = short_of_reserve()
    assert reserve_check(LinearizedSimulator, step.model_copy(update={"power_mw": 1.5})).passed
    assert reserve_check(LinearizedSimulator) is None


@pytest.mark.slow
def test_a_scripts_own_step_beyond_the_reserve_fails_as_the_noise_starts():
    study, _ = short_of_reserve()
    system = more_load(loaded(), 0.4, study.events[0].time_s)
    system.TDS.config.tstep = 0.5
    report = run_to(started(system, study, events=True, engine="compiled"), 61.0)
    assert not report.checks.passed.reserve
