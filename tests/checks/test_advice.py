"""The next step of a failed check fits the run, and is never that run again."""

import numpy as np
import pytest

import cosim
from cosim.checks import advice
from cosim.checks.scoring import Evidence
from cosim.control.controller import NamedController
from cosim.linear.modal.modes import Eigenmodes, damping_floors
from cosim.linear.stability import Mode, Stability
from cosim.study.events.catalog import LoadStep
from tests.support.four_buses import base_study, with_known_baseline
from tests.support.grids import changed, compiled, failed, judge
from tests.support.raw_files import FAULTS


@pytest.fixture(scope="module")
def simulator():
    return compiled(base_study())


def as_trained(study, gain):
    policy = cosim.Policy.linear(study.buses, gain)
    policy.info.update(with_known_baseline(study).info, epochs=60)
    return policy


@pytest.mark.parametrize(("gain", "check"), [(0.002, "frequency"), (5.0, "damping")])
def test_a_policy_that_was_trained_for_the_study_is_not_told_to_train(simulator, gain, check):
    study = base_study()
    guessed, trained = (
        judge(study, policy, simulator=simulator, for_s=8)[1][check]
        for policy in (cosim.Policy.linear(study.buses, gain), as_trained(study, gain))
    )
    assert not guessed.passed and "'cosim train'" in guessed.next_step
    assert not trained.passed and "'cosim train'" not in trained.next_step
    assert "control.slope_" in trained.next_step


def test_a_collapse_without_control_is_not_told_to_try_without_control(simulator):
    study = base_study()
    events = [LoadStep(bus=3, power_mw=420.0)]
    steps = {}
    for name, policy in (("none", None), ("linear", cosim.Policy.linear(study.buses, 1e-4))):
        run, checks, _ = judge(study, policy, events, simulator=simulator, for_s=30)
        assert run.ending in ("diverged", "loss_of_synchronism")
        steps[name] = checks["completed"].next_step
    assert "policy 'none'" in steps["linear"]
    assert "'none'" not in steps["none"] and "gain" not in steps["none"]


@pytest.mark.parametrize(("floor", "blames_grid"), [(0.001, True), (0.05, False)])
def test_a_swing_of_the_grids_own_is_not_met_with_training(simulator, floor, blames_grid):
    study = changed(base_study(), tolerances={"frequency_hz": 1e-9})
    policy = cosim.Policy.linear(study.buses, 0.1)
    run = simulator.run(policy, for_s=12)
    stability = Stability((Mode("at rest", -0.01, 1.2, 0.0013, floor),), 1)
    step = advice.for_faster_control(
        Evidence(study, run, None, stability, None, NamedController(policy, "linear"))
    )
    assert ("grid's own mode at 1.20 Hz" in step) == blames_grid
    assert ("'cosim train'" in step) != blames_grid


@pytest.mark.parametrize(
    ("matrix", "floor"),
    [([[0.026, 1], [-1, 0.026]], 0.0), ([[0.18]], 0.0), ([[0.01]], -np.inf)],
    ids=("swing", "runaway", "slow drift"),
)
def test_only_a_slow_drift_of_the_bare_grid_excuses_a_growing_mode(matrix, floor):
    modes = Eigenmodes.of(np.array(matrix, dtype=float))
    assert damping_floors(modes, modes, 0.05)[0].tolist() == [floor]


def test_a_trace_of_demand_in_an_area_without_units_is_no_lack_of_reserve():
    study = cosim.load_study(FAULTS / "area_dropout.toml")
    policy = cosim.Policy.linear(study.buses, 0.1)
    run, checks, _ = judge(study, policy)
    assert 0 < np.abs(run.final.area_demand_mw).min() < study.settings.tolerances.floor_mw
    assert failed(checks) == []
