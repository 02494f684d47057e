"""A sweep's saved results are those of its present inputs, and its replays run what it ran."""

import json
import shlex
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import cosim
from cosim.study.case_series import series_hashes
from cosim.study.costs.supply import Supply
from cosim.study.tables.published_costs import Published
from cosim.sweep.runner import Job, Runner
from cosim.sweep.scenarios import changed, list_scenarios
from cosim.sweep.store import scenario_keys
from tests.support import four_buses
from tests.support.grids import command
from tests.support.raw_files import FAULTS

NO_TRIPS = ["--no-generator-trips", "--no-line-trips"]
QUICK = ["--set", "Simulation.Step_s=0.1", "--set", "training.batch=2", "--set", "training.horizon_s=2.0"]
LOOSE = ["--set", "tolerances.frequency_hz=0.01", "--set", "tolerances.dispatch=0.1"]
LOOSE += ["--set", "tolerances.marginal_cost=0.2", "--set", "tolerances.damping=0.02"]


@pytest.fixture(autouse=True)
def sweep_in_this_process(tmp_path, monkeypatch):
    def distribute(job, scenarios, *, keep, **_):
        runner = Runner(job)
        for scenario in scenarios:
            keep(scenario, runner.run(scenario))

    monkeypatch.setattr("cosim.sweep.cluster.distribute", distribute)
    monkeypatch.setattr("cosim.report.report.Report.save", lambda *_: "")
    monkeypatch.chdir(tmp_path)
    for name in ("base.json", "series.toml", "series_case.json"):
        shutil.copy(FAULTS / name, name)


def sweep(capsys, *words):
    return json.loads(command(capsys, "sweep", *words, "--json")[1])


def assert_replays(capsys, found, entry):
    """Every controller is the sweep's, and gives the sweep's run."""
    report = json.loads(command(capsys, "validate", *shlex.split(entry["replay"])[3:], "--json")[1])
    assert (report["engine"], report["passed"]) == (entry["engine"], entry["status"] == "passed")
    assert report["runs"]["linear"]["label"] == found["linear"]
    for name, run in entry["runs"].items():
        for score in ("duration_s", "nadir_hz", "mileage_mw"):
            assert report["runs"][name][score] == pytest.approx(run[score], rel=1e-9), (name, score)
    return report


def test_a_changed_time_series_is_swept_again(capsys):
    words = "series.toml", "--policy", "linear:0.1", "--load-steps", 1, *QUICK, *LOOSE
    shutil.copy(FAULTS / "series_small.csv", "series.csv")
    small = sweep(capsys, *words)
    assert small["passed"] and sweep(capsys, *words)["reused"] == 1
    shutil.copy(FAULTS / "series_big.csv", "series.csv")
    big = sweep(capsys, *words)
    assert (big["passed"], big["reused"]) == (False, 0)
    assert big["provenance"]["sha256"]["series.csv"] != small["provenance"]["sha256"]["series.csv"]


def test_a_worker_refuses_another_time_series_than_the_sweep_began_with():
    shutil.copy(FAULTS / "series_small.csv", "series.csv")
    study = cosim.load_study("series.toml")
    job = Job(study, None, cosim.Policy.linear(study.buses, 0.1), series=series_hashes(study))
    shutil.copy(FAULTS / "series_big.csv", "series.csv")
    with pytest.raises(cosim.InputError, match=r"series\.csv, a time series .* when the sweep began"):
        Runner(job)


def test_a_key_covers_the_published_costs_and_what_the_cautions_depend_on():
    def key(study):
        job = Job(study, None, cosim.Policy.linear(study.buses, 0.1))
        return next(iter(scenario_keys(job, list_scenarios(study)).values()))

    study = four_buses.base_study()
    with_path = replace(study, settings=changed(study.settings, {"control.proportional": True}))
    supply = Supply(np.array([-1.0, 1.0]), np.array([10.0, 20.0]))
    published = replace(study, published=Published("", {1: supply, "north": supply}, 0.0, 0.0, (), (), {}))
    assert len({key(study), key(with_path), key(published)}) == 3


def test_a_replay_has_the_sweeps_engine_weight_baselines_and_policy(capsys):
    policy = cosim.Policy.linear([1, 2], 0.1)
    policy.info["settings"] = {"control": {"law": "scaled", "weight": 2.5}}
    policy.save("mine.json")
    words = "--load-steps", 1, "--inertia-scale", 0.6, "--with-agc", "--set", "agc.period_s=1.0"
    found = sweep(capsys, "base.json", "--policy", "mine.json", *NO_TRIPS, *words, *QUICK, *LOOSE)
    cosim.Policy.linear([1, 2], 0.02).save("mine.json")
    assert [entry["engine"] for entry in found["scenarios"]] == ["compiled"] * 2
    for entry in found["scenarios"]:
        report = assert_replays(capsys, found, entry)
        assert report["provenance"]["study"]["control"]["weight"] == 2.5
        assert report["runs"]["agc"]["label"] == found["agc"]


def test_a_failure_under_a_profile_is_replayed_from_files_in_plain_andes(capsys):
    Path("load.csv").write_text("time_s,3\n0,0\n1,3\n2,5\n")
    settings = {
        "events": [{"type": "load_profile", "file": "load.csv"}],
        "simulation": {"step_s": 0.1, "limit_s": 5.0, "engine": "compiled"},
        "training": {"batch": 2, "horizon_s": 2.0},
        "sweep": {"generator_trips": False, "line_trips": False, "load_steps": 0, "link_failures": True},
    }
    study = cosim.load_study("base.json", settings=settings)
    found = cosim.run_sweep(study, policy="linear:0.1", out="out").data
    Path("load.csv").unlink()
    [entry] = found["scenarios"]
    assert assert_replays(capsys, found, entry)["engine"] == "andes"


def test_a_linear_gain_must_be_positive(capsys):
    status, _, err = command(capsys, "validate", "base.json", "--linear-gain", 0)
    assert status == 2 and "--linear-gain is 0" in err
