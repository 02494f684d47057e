"""The main job, against reference values from an independent prototype on the same case."""

import json
import subprocess
import sys
from functools import cache

import numpy as np
import pytest

from cosim import load_policy, load_study, verify
from cosim.simulate.andes.simulator import AndesSimulator
from cosim.study.events.catalog import GeneratorTrip, LoadStep
from tests.support.grids import failed, judge, linear


@cache
def bench():
    study = load_study("ieee39", settings={"simulation": {"step_s": 0.06}})
    return study, AndesSimulator(study), load_policy(study.policy_path)


def test_the_command_passes_from_another_folder_without_torch(tmp_path):
    words = [sys.executable, "-X", "importtime", "-m", "cosim.validate", "ieee39", "--json"]
    done = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-2000:]
    assert "torch" not in {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    report = json.loads(done.stdout, parse_constant=pytest.fail)
    folder = tmp_path / "results" / "ieee39"
    assert report == json.loads((folder / "report.json").read_text())
    assert {"report.html", "figure.png", "units.csv", "trajectory-none.csv"} <= {
        path.name for path in folder.iterdir()
    }

    certificate = report["certificate"]
    slopes = bench()[2].slopes
    assert certificate["holds"] and verify.main([str(folder)]) == 0
    assert (certificate["low"] < slopes.min(axis=1)).all() and (
        slopes.max(axis=1) < certificate["high"]
    ).all()

    runs = report["runs"]
    assert report["format"] == 1 and report["passed"] and len(report["checks"]) == 5
    assert runs["policy"]["nadir_hz"] <= min(0.175, runs["linear"]["nadir_hz"])
    assert runs["none"]["nadir_hz"] == pytest.approx(0.351, rel=0.02)
    assert runs["none"]["final_offset_hz"] == pytest.approx(-0.255, rel=0.02)
    for run in runs.values():
        assert run["surrogate_nadir_hz"] == pytest.approx(run["nadir_hz"], rel=0.03)
    # Theorem 1: each unit's share is in proportion to c^(-1/3).
    shares = np.array([unit["cost"] for unit in report["units"]]) ** (-1 / 3)
    expected_mw = report["dispatch"]["demand_mw"] * shares / shares.sum()
    np.testing.assert_allclose([unit["optimal_mw"] for unit in report["units"]], expected_mw, rtol=1e-6)
    np.testing.assert_allclose([unit["injection_mw"] for unit in report["units"]], expected_mw, rtol=0.005)
    assert "Ipopt" in report["dispatch"]["solver"]


@pytest.mark.parametrize(
    ("events", "nadir_hz", "injection_mw"), [(None, 0.207, 905.5), ([GeneratorTrip(bus=32)], 0.168, 730.9)]
)
def test_linear_dai_gives_the_reference_values(events, nadir_hz, injection_mw):
    study, simulator, _ = bench()
    run, checks, _ = judge(study, linear(study, 0.2), events, simulator)
    assert failed(checks) == []
    assert run.nadir_hz == pytest.approx(nadir_hz, rel=0.02)
    assert run.traces.injection_mw[-1].sum() == pytest.approx(injection_mw, rel=0.02)


@pytest.mark.parametrize(
    "event",
    [
        LoadStep(bus=16, power_mw=30.0),
        LoadStep(bus=8, power_mw=-260.0),
        LoadStep(bus=4, power_mw=-900.0),
        GeneratorTrip(bus=32),
    ],
    ids=str,
)
def test_the_shipped_policy_passes_with_five_percent_damping(event):
    study, simulator, policy = bench()
    _, checks, _ = judge(study, policy, [event], simulator)
    assert failed(checks) == []
    assert checks["damping"].value >= checks["damping"].limit == 0.05


def test_a_gain_of_one_fails_on_a_mode_near_a_third_of_a_hertz():
    study, simulator, _ = bench()
    _, checks, _ = judge(study, linear(study, 1.0), simulator=simulator, for_s=20)
    assert {"damping", "frequency"} <= set(failed(checks))
    assert "still swings" in checks["frequency"].message
    message = checks["damping"].message
    assert float(message.split("mode at ")[1].split(" Hz")[0]) == pytest.approx(0.35, abs=0.03)
    assert "units at bus" in message
