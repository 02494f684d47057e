"""How far a case gets towards a stable grid, and what `cosim inspect` shows of it."""

import subprocess
import sys

import numpy as np
import pytest

from cosim.linear.algebra import size
from tests.support.grids import command
from tests.support.inspections import fault_text, inspect_command, inspected
from tests.support.raw_files import FAULTS, MACHINE, saved, second_unit


def swing_growth_per_s(second_damping):
    """The growth of the swing between the two machines of town.raw with no governor, to first order."""
    ratings_mva = np.array([300, 250])
    inertias = 2 * np.array([8, 3]) * ratings_mva
    # The turbine's power over the speed gives each machine a damping of its own output.
    dampings = np.array([6, second_damping]) * ratings_mva + np.array([130, 120])
    shares = inertias[::-1] / inertias.sum()
    return -(shares * dampings / inertias).sum() / 2


@pytest.mark.parametrize(("dyr", "damping"), [("grows_inside.dyr", -1.6), ("grows_fast_inside.dyr", -4)])
@pytest.mark.parametrize("searched", [False, True], ids=["dense", "searched"])
def test_a_mode_that_grows_inside_the_deadbands_is_named(tmp_path, monkeypatch, dyr, damping, searched):
    if searched:
        monkeypatch.setattr(size, "DENSE_STATES", 0)
    inspection = inspected(tmp_path, fault_text(dyr), fault_text("town.raw"))
    assert not inspection.ready
    for fact in ("inside the deadbands", "unstable", "1.75 Hz", f"D = {damping} in GENCLS_2 (bus 2)"):
        assert fact in inspection.problem
    assert inspection.modes[0].real_per_s == pytest.approx(swing_growth_per_s(damping), abs=0.02)
    assert inspection.modes[0].damping < 0
    assert "inside the deadbands" in inspection.notes[-1]


@pytest.mark.slow
def test_validate_refuses_such_a_grid_before_it_trains(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    status, _, err = command(capsys, "validate", FAULTS / "town.raw", "--dyr", FAULTS / "grows_inside.dyr")
    assert status == 2
    assert "negative damping" in " ".join(err.split())
    assert "train" not in err
    assert not list(tmp_path.glob("**/*.json"))


def test_a_grid_that_is_stable_on_both_sides_is_ready(tmp_path):
    assert inspected(tmp_path, fault_text("deadbands.dyr"), fault_text("town.raw")).ready


def test_a_mode_that_grows_only_with_frequency_high_is_found(tmp_path):
    # Both governors rest on their upper limits, so their slow loop acts only as they close.
    dyr = fault_text("slow_governor.dyr").replace("0.02 2 1 0", "0.02 2 0.4 0")
    problem = inspected(tmp_path, dyr).problem
    for fact in ("with frequency high", "unstable", "0.13 Hz"):
        assert fact in problem


@pytest.mark.slow
def test_inspect_gives_each_generator_its_models_and_imports_no_torch():
    code = "import sys; from cosim.cli import main; main(sys.argv[1:]); assert 'torch' not in sys.modules"
    words = [sys.executable, "-c", code, "inspect", "base.raw", "--dyr", "ggov1.dyr"]
    out = subprocess.run(words, cwd=FAULTS, capture_output=True, text=True, check=True).stdout
    text = " ".join(out.split())
    facts = (
        "4 buses, 4 branches, 2 generators",
        "100 MVA at 60 Hz",
        "GENROU, SCRX as SEXS, GGOV1 as IEEEG1",
        "1.66 Hz",
        "no solution",
        "READY for",
    )
    for fact in facts:
        assert fact in text


def test_inspect_of_a_power_flow_alone_lists_its_generators_and_asks_for_a_dyr_file(capsys):
    inspection = inspect_command(capsys, FAULTS / "grid.m")
    generators = inspection["generators"]
    assert not inspection["ready"]
    assert "--dyr" in inspection["problem"]
    assert inspection["load_mw"] == 250
    assert [(row["bus"], row["id"], row["model"]) for row in generators] == [(1, "1", None), (2, "1", None)]
    assert generators[1]["power_mw"] == 120


@pytest.mark.slow
def test_inspect_of_an_unstable_grid_fails_and_lists_the_growing_mode(capsys, tmp_path):
    negative_damping = MACHINE.replace("4.5 2", "4.5 -150")
    inspection = inspect_command(capsys, *saved(tmp_path, dyr=second_unit(negative_damping)), status=2)
    assert inspection["modes"][0]["damping"] < 0
    assert "D = -150 in GENROU_2" in inspection["problem"]
