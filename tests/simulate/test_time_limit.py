"""The default time limit, which a run that is still converging may pass."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.simulate.linearized.simulator import LinearizedSimulator
from cosim.study.writing import study_files, write_new
from cosim.sweep.scenarios import list_scenarios
from tests.support.four_buses import BASE, base_study, step
from tests.support.grids import changed, compiled, failed, judge, linear
from tests.support.raw_files import FAULTS


def on_surrogate(study, gain):
    study = changed(study, training={"step_s": 0.2})
    return judge(study, linear(study, gain), simulator=LinearizedSimulator(study))


@pytest.mark.slow
def test_a_swing_that_is_dying_out_is_followed_past_the_default_limit():
    settings = {"events": [step(20.0)], "simulation": {"step_s": 0.1}}
    study = cosim.load_study(FAULTS / "base.raw", dyr=FAULTS / "no_governor.dyr", settings=settings)
    run, checks, _ = judge(study, linear(study, 0.005), simulator=compiled(study))
    assert study.limit_s == 300
    assert 300 < run.time_s[-1] < 450
    assert run.ending == "settled"
    assert not failed(checks)


def test_a_limit_that_the_user_sets_holds():
    run, checks, _ = on_surrogate(changed(base_study(), simulation={"limit_s": 300.0}), 0.001)
    assert run.time_s[-1] == pytest.approx(301)
    assert "frequency" in failed(checks)


@pytest.mark.slow
def test_the_limit_follows_the_slowest_mode():
    run, checks, _ = on_surrogate(base_study(), 0.001)
    unhurried, _, _ = on_surrogate(changed(base_study(), simulation={"limit_s": 10_000.0}), 0.001)
    assert run.ending == "settled"
    assert not failed(checks)
    assert run.time_s[-1] > 1000
    assert run.time_s[-1] == pytest.approx(unhurried.time_s[-1], abs=6)


@pytest.mark.slow
def test_the_swing_model_is_given_longer_too():
    study = replace(changed(base_study(), training={"surrogate": "swing"}), linear_gain=0.1)
    report = cosim.validate_study(study, policy="linear:0.003", simulator="surrogate")
    assert report.passed
    assert report.runs.ending.policy == "settled"
    assert report.trajectories["policy"].index[-1] > 400


def test_a_run_that_would_take_hours_is_not_extended():
    run, checks, _ = on_surrogate(base_study(), 1e-5)
    assert run.time_s[-1] == pytest.approx(301)
    assert "simulation.limit_s" in checks["frequency"].next_step


@pytest.mark.slow
def test_the_price_is_given_time_to_cross_a_gap_between_costs():
    units = pd.DataFrame({"bus": [1, 2], "a": 0.05, "b": [20.0, 30.0], "min_mw": 0.0, "max_mw": [4.0, 50.0]})
    study = cosim.load_study(BASE, units=units, settings={"events": [step(6.0)]})
    run, checks, _ = on_surrogate(study, 0.01)
    assert run.traces.injection_mw[np.searchsorted(run.time_s, 300.0)] == pytest.approx([4, 0], abs=1e-6)
    assert run.ending == "settled"
    assert not failed(checks)


def test_a_saved_study_and_a_sweep_leave_the_limit_open(tmp_path):
    study = changed(base_study(), sweep={"delays_s": [0.5], "inertia_scales": [0.5]})
    write_new(study_files(study, tmp_path / "saved.toml"))
    assert cosim.load_study(tmp_path / "saved.toml").settings.simulation.limit_s is None
    delayed, lighter = (scenario.applied_to(study) for scenario in list_scenarios(study)[-2:])
    assert delayed.settings.simulation.limit_s is None
    assert lighter.settings.simulation.limit_s is None
    assert delayed.limit_s == 600
    assert lighter.limit_s == 300
