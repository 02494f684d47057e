"""The next step of a failed check fits the run, and is never that run again."""

import pytest

from cosim.checks import advice
from cosim.checks.scoring import Evidence
from cosim.control.controller import NamedController
from cosim.linear.stability import Mode, Stability
from cosim.study.events.catalog import LoadStep
from tests.support.four_buses import with_known_baseline
from tests.support.grids import changed, judge, linear

TRAIN = "'cosim train'"


def as_if_trained(study, gain):
    policy = linear(study, gain)
    policy.info.update(with_known_baseline(study).info, epochs=60)
    return policy


def next_step(simulator, policy, failing_check):
    _, checks, _ = judge(simulator.study, policy, simulator=simulator, for_s=8)
    assert not checks[failing_check].passed
    return checks[failing_check].next_step


@pytest.mark.slow
@pytest.mark.parametrize(
    ("gain", "check", "key"),
    [(0.002, "frequency", "control.slope_floor"), (5.0, "damping", "control.slope_cap")],
)
def test_only_a_policy_that_was_not_trained_for_the_study_is_told_to_train(simulator, gain, check, key):
    assert TRAIN in next_step(simulator, linear(simulator.study, gain), check)
    after_training = next_step(simulator, as_if_trained(simulator.study, gain), check)
    assert TRAIN not in after_training
    assert key in after_training


def step_after_collapse(simulator, policy):
    events = [LoadStep(bus=3, power_mw=420.0)]
    run, checks, _ = judge(simulator.study, policy, events, simulator=simulator, for_s=30)
    assert run.ending in ("diverged", "loss_of_synchronism")
    return checks["completed"].next_step


def test_a_collapse_with_control_is_told_to_try_without(simulator):
    assert "policy 'none'" in step_after_collapse(simulator, linear(simulator.study, 1e-4))


def test_a_collapse_without_control_is_not_blamed_on_a_controller(simulator):
    step = step_after_collapse(simulator, None)
    assert "'none'" not in step
    assert "gain" not in step


@pytest.mark.parametrize(("min_damping", "is_grids_own"), [(0.001, True), (0.05, False)])
def test_a_swing_of_the_grids_own_is_not_met_with_training(simulator, min_damping, is_grids_own):
    study = changed(simulator.study, tolerances={"frequency_hz": 1e-9})
    policy = linear(study, 0.1)
    run = simulator.run(policy, for_s=12)
    mode = Mode("at rest", real_per_s=-0.01, frequency_hz=1.2, damping=0.0013, floor=min_damping)
    evidence = Evidence(study, run, None, Stability((mode,), 1), None, NamedController(policy, "linear"))
    step = advice.for_faster_control(evidence)
    assert ("1.20 Hz" in step) == is_grids_own
    assert (TRAIN in step) != is_grids_own
