"""`cosim validate`: its verdict, its exit status, and the files that it keeps."""

import json
import re
import shutil
from pathlib import Path

import andes
import pytest

from cosim import load_study
from tests.support import four_buses
from tests.support.grids import command
from tests.support.paths import FAULTS

pytestmark = pytest.mark.slow


GIVEN_BASELINE = ["--linear-gain", 0.05]


@pytest.fixture
def without_pages(monkeypatch):
    monkeypatch.setattr("cosim.report.report.Report.save", lambda report, folder: folder / "report.html")


def test_a_raw_file_goes_to_a_verdict_and_what_was_derived_is_kept(capsys, without_pages):
    for suffix in (".raw", ".dyr"):
        shutil.copy(andes.get_case(f"ieee14/ieee14{suffix}"), f"my grid{suffix}")
    grid = ["my grid.raw", "--dyr", "my grid.dyr"]
    grid += ["--set", "training.epochs=2", "--set", "training.horizon_s=5", "--set", "simulation.step_s=0.1"]
    status, out, err = command(capsys, "validate", *grid, "--set", "simulation.engine=compiled")
    assert status == 0
    assert "PASSED" in out
    assert "Assumed: control.weight" in out
    assert "Toggle" in out
    assert "training" in err

    # The saved study can be edited, and runs with the saved policy.
    saved = Path("results/my_grid/my_grid.toml")
    edited = saved.read_text().replace("power_mw = 4.53", "power_mw = 6.0")
    saved.write_text(edited)
    status, out, err = command(capsys, "validate", saved, "--simulator", "surrogate", "--json")
    assert (status, err) == (0, "")
    report = json.loads(out)
    assert report["dispatch"]["demand_by_cause_mw"]["event"] == pytest.approx(6)
    assert report["assumed"] == {}
    assert not any("cosim train" in note for note in report["notes"])

    # The bare grid runs again with that policy, and leaves the edit alone.
    status, _, err = command(capsys, "validate", *grid, "--simulator", "surrogate")
    assert status == 0
    assert "training" not in err
    assert saved.read_text() == edited


def test_the_study_beside_a_report_runs_wherever_its_folder_goes(tmp_path, monkeypatch, capsys):
    Path("mine").mkdir()
    monkeypatch.chdir("mine")
    for name in ("base.raw", "base.dyr"):
        shutil.copy(FAULTS / name, name)
    short = ["--policy", "none", "--set", "simulation.limit_s=5", "--set", "simulation.step_s=0.2"]
    status, _, _ = command(capsys, "validate", "base.raw", "--dyr", "base.dyr", *short, *GIVEN_BASELINE)
    assert status == 1

    shutil.move("results/base", tmp_path / "theirs")
    monkeypatch.chdir(tmp_path)
    shutil.rmtree("mine")
    assert str(tmp_path) not in Path("theirs/base.toml").read_text()
    assert load_study("theirs/base.toml").dyr.content == (FAULTS / "base.dyr").read_bytes()


def test_no_control_fails_on_the_steps_of_the_flags_and_says_how_low_frequency_is(capsys, without_pages):
    flags = ["--policy", "none", "--step", "4:5", "--step", "9:5", *GIVEN_BASELINE]
    flags += ["--set", "simulation.step_s=0.1", "--set", "simulation.engine=compiled"]
    status, out, _ = command(capsys, "validate", "ieee14", *flags)
    assert status == 1
    assert "FAILED" in out
    assert "+5 MW at bus 9" in out
    assert "bus 3 at 1 s" not in out
    assert re.search(r"not restored.* 6\d\.\d mHz below", out)


def test_no_policy_on_the_swing_model_has_no_marginal_costs_to_agree(capsys, without_pages):
    flags = ["--policy", "none", "--simulator", "surrogate", "--set", "simulation.limit_s=5", "--json"]
    _, out, _ = command(capsys, "validate", "ieee39-paper", *flags, *GIVEN_BASELINE)
    checks = {check["name"]: check for check in json.loads(out)["checks"]}
    assert not checks["marginal_cost"]["passed"]
    assert checks["marginal_cost"]["value"] is None
    assert "no unit" in checks["marginal_cost"]["message"]


@pytest.mark.parametrize(("threshold_hz", "passes"), [(59.9, True), (59.99, False)])
def test_load_shedding_is_checked_on_request(capsys, without_pages, threshold_hz, passes):
    flags = ["--policy", four_buses.POLICY, "--step", "3:5", "--simulator", "surrogate", "--json"]
    flags += ["--set", f"tolerances.load_shedding_hz={threshold_hz}", *GIVEN_BASELINE]
    status, out, _ = command(capsys, "validate", four_buses.BASE, *flags)
    report = json.loads(out)
    assert status == (0 if passes else 1)
    assert [check["passed"] for check in report["checks"]] == [True, True, True, True, True, passes]
    assert report["checks"][-1]["value"] == pytest.approx(60 - report["runs"]["policy"]["nadir_hz"])
