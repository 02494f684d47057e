"""Running and judging scenarios in this process."""

import shutil

import pytest

from cosim import Policy, load_study
from cosim.study.case_series import series_hashes
from cosim.sweep.job import Job
from cosim.sweep.runner import Runner
from cosim.sweep.scenarios import Scenario, list_scenarios
from tests.support import four_buses
from tests.support.errors import refused
from tests.support.paths import FAULTS
from tests.support.sweeps import (
    GAIN,
    scenario_named,
    serial_findings,
    small_runner,
    small_study,
    with_settings,
)

pytestmark = pytest.mark.slow


def test_islanding_is_the_grids_failure_and_is_not_scored():
    finding = small_runner().run(scenario_named("line 8-7"))
    assert finding.status == "grid_failed"
    assert "bus 8" in finding.reason
    assert list(finding.runs) == ["policy", "linear", "none"]
    for run in finding.runs.values():
        assert (run.ending, run.nadir_hz) == ("islanding", None)


def test_a_grid_that_the_scaled_inertia_makes_unstable_is_not_simulated():
    study = load_study("andes:kundur/kundur_full.xlsx")
    policy = Policy.linear(study.units.buses, GAIN)
    heavy = Scenario("heavy", "inertia", tuple(study.events), {"case.inertia_scale": 100.0})
    finding = Runner(Job(study, policy, policy)).run(heavy)
    assert (finding.status, finding.runs) == ("grid_failed", {})
    assert "unstable" in finding.reason


def test_a_policy_too_slow_to_restore_frequency_fails_where_linear_passes():
    study = with_settings(
        four_buses.base_study(),
        simulation={"step_s": 0.2, "limit_s": 40.0, "window_s": 2.0},
        tolerances={"frequency_hz": 0.005, "dispatch": 0.1, "marginal_cost": 0.2, "damping": 0.02},
    )
    step = Scenario("step", "load_step", tuple(study.events))
    linear = Policy.linear(study.buses, 0.1)
    finding = Runner(Job(study, Policy.linear(study.buses, 1e-4), linear)).run(step)
    assert finding.status == "failed"
    assert "frequency" in finding.runs["policy"].failed_checks

    # Linear DAI's run is the one that it has where it passes as the policy, on the same engine.
    in_plain_andes = with_settings(study, simulation={"engine": "andes"})
    assert finding.runs["linear"] == Runner(Job(in_plain_andes, linear, linear)).run(step).runs["linear"]


def test_results_do_not_depend_on_what_ran_before():
    expected = serial_findings()
    runner = small_runner()
    steps = list_scenarios(small_study())
    for earlier in ("line 8-7", "generator 6", "link"):
        runner.run(scenario_named(earlier))
        step = steps.pop()
        assert runner.run(step).model_dump() == expected[step.name]


def test_a_time_series_that_is_not_the_one_the_sweep_began_with_is_refused(tmp_path):
    for name in ("series.toml", "series_case.json"):
        shutil.copy(FAULTS / name, tmp_path)
    shutil.copy(FAULTS / "series_small.csv", tmp_path / "series.csv")
    study = load_study(tmp_path / "series.toml")
    job = Job(study, None, Policy.linear(study.buses, 0.1), series=series_hashes(study))
    shutil.copy(FAULTS / "series_big.csv", tmp_path / "series.csv")
    with refused("conflict", file="series.csv"):
        Runner(job)
