"""The main job, against reference values from an independent prototype on the same case."""

import json
import re
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

from cosim import load_policy, load_study, verify
from cosim.study.events.catalog import GeneratorTrip, LoadStep
from tests.support.grids import compiled, failed, judge, linear

pytestmark = pytest.mark.slow


class Validated(NamedTuple):
    report: dict
    folder: Path
    imported_modules: set


@pytest.fixture(scope="module")
def validated(tmp_path_factory):
    """What `python -m cosim.validate ieee39` gives in a new process, in another folder, in plain ANDES."""
    folder = tmp_path_factory.mktemp("elsewhere")
    command = [sys.executable, "-X", "importtime", "-m", "cosim.validate", "ieee39", "--json"]
    process = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert process.returncode == 0, process.stderr[-2000:]
    return Validated(
        report=json.loads(process.stdout, parse_constant=pytest.fail),
        folder=folder / "results" / "ieee39",
        imported_modules={line.split("|")[-1].strip() for line in process.stderr.splitlines()},
    )


@pytest.fixture(scope="module")
def simulator():
    return compiled(load_study("ieee39", settings={"simulation": {"step_s": 0.06}}))


@pytest.fixture(scope="module")
def shipped_policy(simulator):
    return load_policy(simulator.study.policy_path)


def test_the_command_passes(validated):
    assert validated.report["passed"]
    assert validated.report["format"] == 1
    assert len(validated.report["checks"]) == 5


def test_the_command_does_not_import_torch(validated):
    assert "numpy" in validated.imported_modules
    assert "torch" not in validated.imported_modules


def test_the_command_saves_what_it_prints(validated):
    assert validated.report == json.loads((validated.folder / "report.json").read_text())
    saved = {path.name for path in validated.folder.iterdir()}
    assert {"report.html", "figure.png", "units.csv", "trajectory-none.csv"} <= saved


def test_the_saved_certificate_verifies_and_covers_the_policys_slopes(validated, shipped_policy):
    certificate = validated.report["certificate"]
    assert certificate["holds"]
    assert verify.main([str(validated.folder)]) == 0
    assert (certificate["low"] < shipped_policy.slopes.min(axis=1)).all()
    assert (shipped_policy.slopes.max(axis=1) < certificate["high"]).all()


def test_the_runs_give_the_reference_nadirs(validated):
    runs = validated.report["runs"]
    assert runs["policy"]["nadir_hz"] <= min(0.175, runs["linear"]["nadir_hz"])
    assert runs["none"]["nadir_hz"] == pytest.approx(0.351, rel=0.02)
    assert runs["none"]["final_offset_hz"] == pytest.approx(-0.255, rel=0.02)
    for run in runs.values():
        assert run["surrogate_nadir_hz"] == pytest.approx(run["nadir_hz"], rel=0.03)


def test_ipopt_and_the_run_both_reach_the_closed_form_dispatch(validated):
    units = validated.report["units"]
    dispatch = validated.report["dispatch"]
    # Theorem 1: each unit's share is in proportion to c^(-1/3).
    shares = np.array([unit["cost"] for unit in units]) ** (-1 / 3)
    expected_mw = dispatch["demand_mw"] * shares / shares.sum()
    assert "Ipopt" in dispatch["solver"]
    np.testing.assert_allclose([unit["optimal_mw"] for unit in units], expected_mw, rtol=1e-6)
    np.testing.assert_allclose([unit["injection_mw"] for unit in units], expected_mw, rtol=0.005)


@pytest.mark.parametrize(
    ("events", "nadir_hz", "injection_mw"), [(None, 0.207, 905.5), ([GeneratorTrip(bus=32)], 0.168, 730.9)]
)
def test_linear_dai_gives_the_reference_values(simulator, events, nadir_hz, injection_mw):
    run, checks, _ = judge(simulator.study, linear(simulator.study, 0.2), events, simulator)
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
def test_the_shipped_policy_passes_with_five_percent_damping(simulator, shipped_policy, event):
    _, checks, _ = judge(simulator.study, shipped_policy, [event], simulator)
    assert failed(checks) == []
    assert checks["damping"].value >= checks["damping"].limit == 0.05


def test_a_gain_of_one_fails_on_a_mode_near_a_third_of_a_hertz(simulator):
    _, checks, _ = judge(simulator.study, linear(simulator.study, 1.0), simulator=simulator, for_s=20)
    assert {"damping", "frequency"} <= set(failed(checks))
    assert "still swings" in checks["frequency"].message
    message = checks["damping"].message
    assert float(re.search(r"([\d.]+) Hz", message)[1]) == pytest.approx(0.35, abs=0.03)
    assert "units at bus" in message
