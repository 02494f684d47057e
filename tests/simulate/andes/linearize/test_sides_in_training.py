"""Tuning, training and the verdict on a grid that has more than one linearisation."""

import pytest
import torch

import cosim
from cosim.checks.trained import made_for
from cosim.train.problem import Problem
from cosim.validate.policies import baseline
from tests.support.four_buses import data, step, study_of, with_deadbands
from tests.support.grids import compiled, failed, judge, linear
from tests.support.paths import SAVED

pytestmark = pytest.mark.slow


INSIDE = "inside the deadbands"
OUTSIDE = "outside the deadbands"
QUICK_TRAINING = {"step_s": 0.05, "batch": 8}


def with_machine_damping(case, damping):
    for machine in case["GENROU"]:
        machine["D"] = damping
    return case


@pytest.fixture(scope="module")
def undamped(tmp_path_factory):
    """The simulator of a grid in which nothing damps the common frequency inside the governors' deadbands."""
    case = with_machine_damping(with_deadbands(data(), 0.0003), 0)
    simulation = {"limit_s": 30, "step_s": 0.1}
    folder = tmp_path_factory.mktemp("undamped")
    return compiled(study_of(folder, case, simulation=simulation, training=QUICK_TRAINING))


def test_hunting_inside_a_deadband_fails_there_and_the_run_shows_it(undamped):
    _, checks, _ = judge(undamped.study, linear(undamped.study, 0.05), simulator=undamped)
    assert {"frequency", "damping"} <= set(failed(checks))
    assert "grows" in checks["damping"].message
    assert INSIDE in checks["damping"].message
    assert "deadbands" in checks["damping"].next_step
    assert "still swings" in checks["frequency"].message


def test_where_no_single_gain_stops_the_hunting_tuning_gives_the_best_for_a_real_step(tmp_path, undamped):
    without_deadbands = study_of(tmp_path, data(), training=QUICK_TRAINING)
    expected = cosim.train_policy(without_deadbands, kind="single").info["single_gain"]
    assert cosim.train_policy(undamped.study, kind="single").info["single_gain"] == pytest.approx(expected)


def test_unequal_gains_stop_the_hunting_by_way_of_the_consensus(undamped):
    policy = cosim.train_policy(undamped.study, kind="per_bus", epochs=20)
    _, checks, _ = judge(undamped.study, policy, simulator=undamped)
    assert checks["damping"].passed
    assert "still swings" not in checks["frequency"].message


def test_tuning_keeps_the_minimum_damping_inside_a_deadband_where_it_can(tmp_path):
    case = with_machine_damping(with_deadbands(data(), 0.0001), 3)
    simulation = {"step_s": 0.1, "engine": "compiled"}
    study = study_of(tmp_path, case, simulation=simulation, training=QUICK_TRAINING)
    policy = cosim.train_policy(study, kind="single")
    report = cosim.validate_study(study, policy=policy)
    assert report.passed, report.verdict
    assert report.data["stability"]["sides"] == [OUTSIDE, INSIDE]
    assert report.modes.side[0] == INSIDE
    _, checks, _ = judge(study, linear(study, 1.5 * policy.info["single_gain"]), for_s=0.1)
    assert not checks["damping"].passed


def test_the_surrogate_takes_the_side_that_a_step_meets(tmp_path):
    case = data()
    case["TGOV1"][1]["VMAX"] = 0.48  # The second governor can only close.
    simulator = compiled(study_of(tmp_path, case, events=[step(10.0)]))
    study = simulator.study
    (rise,) = study.events
    fall = rise.model_copy(update={"power_mw": -10.0})
    rise_hz, fall_hz = (
        simulator.run(linear(study, 0.02), [event], for_s=6).nadir_hz for event in (rise, fall)
    )

    # A batch in which the two sides alternate, so that each result must find its way back to its row.
    loads_pu = torch.zeros(3, 4, dtype=torch.float64)
    loads_pu[:, 2] = torch.tensor([-0.1, 0.1, -0.1])
    problem = Problem(study, seed=0)
    summed_nadirs_pu = problem.rollout(problem.network(0.02, 1), loads_pu).nadir.detach()
    nadirs_hz = (60 * summed_nadirs_pu / len(study.units.buses)).tolist()
    assert nadirs_hz == pytest.approx([fall_hz, rise_hz, fall_hz], rel=0.03)
    assert nadirs_hz[0] == nadirs_hz[2]
    assert nadirs_hz[0] != pytest.approx(rise_hz, rel=0.15)


def test_a_policy_from_one_side_is_tuned_again_but_is_not_called_another_studys():
    study = cosim.load_study("ieee14")
    earlier = cosim.load_policy(SAVED / "format-1" / "study-policy.json")
    assert made_for(study, cosim.load_policy(study.policy_path))
    assert not made_for(study, earlier)
    _, notes = baseline(study, earlier, 0.03)
    assert notes == []
