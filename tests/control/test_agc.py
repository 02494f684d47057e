"""Central AGC: its law, its tuning, and its place beside the policy."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.control.agc import AgcLaw, AgcSampler, AgcState
from cosim.linear.plant import full_plant
from cosim.report.sweep_page import render_page
from cosim.simulate.linearized.simulator import LinearizedSimulator
from cosim.study.events.catalog import LoadStep, UnitDropout
from cosim.sweep.result import summarize_sweep
from cosim.sweep.runner import Job, Runner
from cosim.sweep.scenarios import Scenario
from cosim.sweep.store import scenario_keys
from cosim.train.agc import SampledPlant
from cosim.validate.policies import central_agc, choose_policy
from tests.support.four_buses import BASE, base_study, step
from tests.support.grids import changed, failed, judge
from tests.support.variants import with_unit_columns

BIAS_MW_PER_HZ = np.array([550 / 0.05 / 60])
COSTS = [1.0, 2.0, 4.0]
GAINS = {"proportional": 0.2, "integral_per_s": 0.1}


@cache
def three_units():
    units = pd.DataFrame({"bus": [1, 2, 3], "cost": COSTS})
    settings = {"agc": GAINS, "events": [step(7.0)], "simulation": {"step_s": 0.1}}
    return cosim.load_study(BASE, units=units, settings=settings)


@cache
def with_baseline():
    return replace(changed(three_units(), agc={"baseline": True}), linear_gain=0.05)


def test_the_law_filters_then_ignores_the_deadband_then_integrates():
    law = AgcLaw(period_s=4.0, filter_s=4 / np.log(2), deadband_mw=6.0, proportional=0.5, integral_per_s=0.1)
    state = AgcState(np.zeros(1), np.zeros(1), np.zeros(1))
    totals_mw = []
    for _ in range(3):
        state = law.step(state.filtered_mw, state.integral_mw, ace_mw=np.array([-10.0]))
        totals_mw.append(state.total_mw.item())
    # The filter gives 5, 7.5 and 8.75 MW, of which 0, 1.5 and 2.75 pass.
    assert totals_mw == pytest.approx([0, 0.9 * 1.5, 0.4 * 1.5 + 0.9 * 2.75])


@pytest.mark.slow
def test_it_reaches_the_dispatch_within_limits_and_without_a_unit_that_is_out():
    study = with_unit_columns(three_units(), cost=COSTS, max_mw=[None, 1.0, None])
    events = [LoadStep(bus=3, power_mw=7.0), UnitDropout(bus=1, time_s=14.0)]
    run, checks, _ = judge(study, central_agc(study).controller, events)
    assert not failed(checks)
    assert run.traces.injection_mw[-1] == pytest.approx([0, 1, 6], abs=0.03)
    # The commands change only at the start of a cycle.
    moves_s = run.time_s[:-1][np.diff(run.traces.command_mw[:, 2]) != 0]
    np.testing.assert_allclose((moves_s + 2) % 4, 2, atol=1e-6)


def test_it_does_not_wind_up():
    """After a minute beyond the reserve, the first cycle that sees a surplus turns back."""
    study = changed(with_unit_columns(three_units(), cost=1.0, max_mw=1.0), agc={"filter_s": 0.0})
    events = [LoadStep(bus=3, power_mw=9.0), LoadStep(bus=3, power_mw=-9.0, time_s=61.0)]
    run = LinearizedSimulator(study).run(central_agc(study).controller, events, for_s=8.0)
    before_mw, after_mw = np.interp([60, 66], run.time_s, run.traces.injection_mw.sum(axis=1))
    assert before_mw == pytest.approx(3)
    assert after_mw < 1.5


def test_a_deadband_leaves_its_width_of_error():
    study = changed(three_units(), agc={"deadband_mw": 1.0, "integral_per_s": 0.03})
    run = LinearizedSimulator(study).run(central_agc(study).controller, for_s=250.0)
    assert run.traces.deviation_hz[-1] == pytest.approx(-1 / BIAS_MW_PER_HZ[0], rel=0.02)


@pytest.mark.slow
def test_it_ramps_to_the_cheapest_schedule_before_the_event():
    study = with_unit_columns(three_units(), a=0.1, b=[20.0, 22.0, 24.0])
    study = changed(study, dispatch={"ramp_mw_per_min": 30.0})
    run, checks, _ = judge(study, central_agc(study).controller)
    before = run.time_s <= 0
    assert not failed(checks)
    assert run.traces.injection_mw[before][-1] == pytest.approx([10, 0, -10], abs=0.1)
    ramp_mw_per_cycle = 4 * study.settings.dispatch.ramp_mw_per_min / 60
    assert np.abs(np.diff(run.traces.command_mw[before], axis=0)).max() < 1.1 * ramp_mw_per_cycle


@cache
def unfiltered():
    return changed(base_study(), agc={"filter_s": 0.0})


@cache
def tuned_law():
    return central_agc(unfiltered()).controller.law


@cache
def error_hz_s2(integral_per_s):
    """Return the integral of time times the error after a load step, with another integral gain."""
    agc = AgcSampler(unfiltered(), replace(tuned_law(), integral_per_s=integral_per_s), BIAS_MW_PER_HZ)
    run = LinearizedSimulator(unfiltered()).run(agc, [LoadStep(bus=3, power_mw=5.0, time_s=2.0)], for_s=120.0)
    return np.trapezoid(np.abs(run.traces.deviation_hz).mean(axis=1) * run.time_s, run.time_s)


@pytest.mark.slow
@pytest.mark.parametrize("factor", [0.5, 2])
def test_the_tuned_gain_beats_its_neighbours(factor):
    tuned_per_s = tuned_law().integral_per_s
    assert error_hz_s2(tuned_per_s) < error_hz_s2(factor * tuned_per_s)


@pytest.mark.slow
def test_the_sampled_modes_tell_the_tuned_gain_from_one_that_is_unstable_in_a_run():
    plant = SampledPlant(unfiltered(), full_plant(unfiltered()), BIAS_MW_PER_HZ)
    assert plant.keeps(tuned_law(), 0.07)
    assert not plant.keeps(replace(tuned_law(), integral_per_s=0.7), 0.0)
    assert error_hz_s2(0.7) > 10 * error_hz_s2(tuned_law().integral_per_s)


def test_tuning_fails_if_a_given_gain_cannot_keep_the_damping():
    with pytest.raises(cosim.TrainingError, match=r"agc\.integral_per_s"):
        central_agc(changed(unfiltered(), agc={"integral_per_s": 5.0}))


@pytest.mark.slow
def test_it_stands_beside_the_policy_in_a_report():
    beside = cosim.validate_study(with_baseline(), policy="linear:0.05", simulator="surrogate")
    assert list(beside.runs.index) == ["policy", "agc", "linear", "none"]
    assert "'agc' passes" in beside.verdict

    alone = cosim.validate_study(with_baseline(), policy="AGC", simulator="surrogate")
    assert alone.passed
    assert list(alone.runs.index) == ["policy", "linear", "none"]
    assert alone.runs.settling_s.policy == beside.runs.settling_s.agc


def sweep_job(study):
    policy = choose_policy(study, "linear:0.05")
    return Job(study, policy.controller, policy.policy, central_agc(study).controller)


@pytest.mark.slow
def test_it_stands_beside_the_policy_in_a_sweep(tmp_path):
    study = with_baseline()
    scenario = Scenario("step", "load_step", tuple(study.events))
    finding = Runner(sweep_job(study)).run(scenario)
    assert finding.runs["agc"].passed
    assert finding.runs["agc"].nadir_hz > finding.runs["policy"].nadir_hz

    policy = choose_policy(study, "linear:0.05")
    label = central_agc(study).label
    sweep = summarize_sweep(
        study, [(scenario, finding, None)], policy=policy, linear="linear", agc=label, reused=0, notes=[]
    )
    assert sweep.scenarios.agc_passed.all()
    assert "agc" in str(sweep)
    assert "<th>AGC</th>" in render_page(sweep.record)
    assert sweep.data["format"] == 2
    assert cosim.load_sweep(sweep.save(tmp_path).parent).record.agc == label


def test_a_sweep_stores_its_results_by_agcs_gains():
    study = with_baseline()
    job = sweep_job(study)
    scenario = Scenario("step", "load_step", tuple(study.events))
    slower = central_agc(changed(study, agc={"integral_per_s": 0.05})).controller
    keys = {scenario_keys(replace(job, agc=agc), [scenario])["step"] for agc in (job.agc, slower, None)}
    assert len(keys) == 3
    assert not replace(job, policy=slower).is_sampled
