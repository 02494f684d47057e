"""Whole sweeps with no cluster: saved results match the present inputs, and replays repeat the runs."""

import json
import shlex
import shutil
from dataclasses import replace
from pathlib import Path

import pytest

from cosim import Policy, load_study, run_sweep
from cosim.sweep.runner import Runner
from tests.support import four_buses
from tests.support.errors import refused
from tests.support.grids import command
from tests.support.paths import FAULTS

NO_TRIPS = ["--no-generator-trips", "--no-line-trips"]
# A replay must be able to override a key that is not spelt in lower case.
QUICK = ["Simulation.Step_s=0.2", "Simulation.Window_s=2.0", "training.batch=2", "training.horizon_s=2.0"]
LOOSE = [
    "tolerances.frequency_hz=0.01",
    "tolerances.dispatch=0.1",
    "tolerances.marginal_cost=0.2",
    "tolerances.damping=0.02",
]


@pytest.fixture(autouse=True)
def sweep_in_this_process(tmp_path, monkeypatch):
    def distribute(job, scenarios, *, keep, **_):
        runner = Runner(job)
        for scenario in scenarios:
            keep(scenario, runner.run(scenario))

    monkeypatch.setattr("cosim.sweep.cluster.distribute", distribute)
    monkeypatch.setattr("cosim.report.report.Report.save", lambda *_: "")
    monkeypatch.setattr("cosim.report.sweep.Sweep.save", lambda *_: "")
    # A copy of this process would compile each baseline's engine anew.
    monkeypatch.setattr("cosim.core.beside.spare_cores", lambda: 0)
    monkeypatch.chdir(tmp_path)
    for name in ("base.json", "series.toml", "series_case.json"):
        shutil.copy(FAULTS / name, name)


def sweep_command(capsys, *words):
    for assignment in QUICK + LOOSE:
        words += ("--set", assignment)
    _, out, _ = command(capsys, "sweep", *words, "--json")
    return json.loads(out)


def approximately(score, rel):
    """A run that ended early has no scores."""
    return None if score is None else pytest.approx(score, rel=rel)


def checked_replay(capsys, sweep, entry):
    """Return the report of an entry's replay, after checking that it has the sweep's runs."""
    _, out, _ = command(capsys, "validate", *shlex.split(entry["replay"])[3:], "--json")
    report = json.loads(out)
    assert report["engine"] == entry["engine"]
    assert report["passed"] == (entry["status"] == "passed")
    assert report["runs"]["linear"]["label"] == sweep["linear"]
    for name, run in entry["runs"].items():
        assert report["runs"][name]["ending"] == run["ending"]
        for score in ("duration_s", "nadir_hz", "mileage_mw"):
            assert report["runs"][name][score] == approximately(run[score], rel=1e-9), (name, score)
    damping = entry["runs"]["policy"]["min_damping"]
    if damping is not None:  # A sweep does not compute the modes of a run that ended early.
        assert report["runs"]["policy"]["min_damping"] == pytest.approx(damping, rel=1e-6)
    return report


@pytest.mark.slow
def test_a_changed_time_series_is_swept_again(capsys, monkeypatch):
    monkeypatch.setattr("cosim.sweep.workflow.tuned_gain", lambda *_, **__: 0.1)
    words = ["series.toml", "--policy", "linear:0.1", "--load-steps", 1]
    shutil.copy(FAULTS / "series_small.csv", "series.csv")
    small = sweep_command(capsys, *words)
    assert small["passed"]
    assert sweep_command(capsys, *words)["reused"] == 1

    shutil.copy(FAULTS / "series_big.csv", "series.csv")
    big = sweep_command(capsys, *words)
    assert (big["passed"], big["reused"]) == (False, 0)
    assert big["provenance"]["sha256"]["series.csv"] != small["provenance"]["sha256"]["series.csv"]


@pytest.mark.slow
def test_a_replay_has_the_sweeps_engine_weight_baselines_and_policy(capsys):
    policy = Policy.linear([1, 2], 0.1)
    policy.info["settings"] = {"control": {"law": "scaled", "weight": 2.5}}
    policy.save("mine.json")
    flags = [*NO_TRIPS, "--load-steps", 1, "--inertia-scale", 0.6, "--with-agc", "--set", "agc.period_s=1.0"]
    sweep = sweep_command(capsys, "base.json", "--policy", "mine.json", *flags)
    assert [entry["engine"] for entry in sweep["scenarios"]] == ["compiled", "compiled"]

    Policy.linear([1, 2], 0.02).save("mine.json")  # The replays run a copy.
    for entry in sweep["scenarios"]:
        report = checked_replay(capsys, sweep, entry)
        assert report["provenance"]["study"]["control"]["weight"] == 2.5
        assert report["runs"]["agc"]["label"] == sweep["agc"]


def failing_sweep(event):
    """Sweep one event with the only link down, for too short a time to pass."""
    settings = {
        "events": [event],
        "simulation": {"step_s": 0.2, "limit_s": 3.0, "window_s": 2.0, "engine": "compiled"},
        "sweep": {"generator_trips": False, "line_trips": False, "load_steps": 0, "link_failures": True},
    }
    study = replace(load_study("base.json", settings=settings), linear_gain=0.05)
    return run_sweep(study, policy="linear:0.1", out="out").data


@pytest.mark.slow
def test_a_failure_under_a_profile_is_replayed_from_files_in_plain_andes(capsys):
    Path("load.csv").write_text("time_s,3\n0,0\n1,3\n2,5\n")
    sweep = failing_sweep({"type": "load_profile", "file": "load.csv"})
    Path("load.csv").unlink()
    [entry] = sweep["scenarios"]
    assert checked_replay(capsys, sweep, entry)["engine"] == "andes"


@pytest.mark.slow
def test_a_run_that_ends_early_ends_alike_in_its_replay(capsys):
    sweep = failing_sweep({"type": "line_trip", "from_bus": 3, "to_bus": 4})
    [entry] = sweep["scenarios"]
    assert checked_replay(capsys, sweep, entry)["runs"]["policy"]["ending"] == "islanding"


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("workers", 0),
        ("workers", 1.5),
        ("workers", True),
        ("scheduler", ""),
        ("scheduler", 8786),
        ("out", 3),
        ("policy", "linear:0"),
    ],
)
def test_a_bad_argument_is_named(name, value):
    arguments = {"policy": four_buses.POLICY} | {name: value}
    with refused("invalid", field=name):
        run_sweep(four_buses.base_study(), **arguments)


def test_a_file_is_no_output_folder():
    with refused("unwritable", file="base.json"):
        run_sweep(four_buses.base_study(), policy=four_buses.POLICY, out="base.json")
