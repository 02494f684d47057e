"""Training: its result, its floor, its seed, its checkpoint and its failures."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from cosim import TrainingError, load_policy, load_study, train_policy
from cosim.control.law import Law
from cosim.train import optimizer
from cosim.train.disturbances import draw_steps_pu
from cosim.train.problem import Problem
from tests.support.grids import KUNDUR, changed, command, failed, judge, small

EPOCHS = 40


@cache
def plain():
    """With only the side that a rise in load meets, which halves the work. `test_sides.py` has the others."""
    study = small()
    return replace(
        study, grid=replace(study.grid, descriptors=(replace(study.grid.descriptor, load_signs=(1, -1)),))
    )


@cache
def trained(kind="network", seed=0):
    return train_policy(plain(), kind=kind, epochs=EPOCHS, seed=seed)


def test_more_freedom_gives_a_lower_loss_within_floor_and_cap():
    losses = [trained(kind).info["held_out_loss"] for kind in ("network", "per_bus", "single")]
    assert losses[0] < losses[1] < losses[2]
    slopes = trained().slopes
    assert plain().slope_floor <= slopes.min() < slopes.max() <= plain().slope_cap * (1 + 1e-12)
    assert np.ptp(trained("single").slopes) == 0 and np.ptp(trained("per_bus").slopes, axis=1).max() == 0
    assert failed(judge(plain(), trained())[1]) == []


def test_no_allowed_gain_beats_the_tuned_one():
    study = changed(plain(), units={"lag_s": 0.3})
    policy = train_policy(study, kind="single")
    problem = Problem(study, seed=0)
    floor = problem.damping_floor(1, full=True)
    gains = np.geomspace(study.slope_floor, study.slope_cap, 40)
    allowed = [gain for gain in gains if floor.holds(np.full((5, 1), gain), strictness=1.0)]
    assert 0 < len(allowed) < len(gains) and floor.holds(policy.slopes[:, :1], strictness=1.0)
    assert policy.info["held_out_loss"] <= min(
        problem.held_out_loss(problem.network(gain, 1)) for gain in allowed
    )


def test_the_floor_holds_where_the_loss_pulls_against_it():
    study = load_study(f"andes:{KUNDUR}", settings={"control": {"slope_cap": 1.5, "weight": 2.3}})
    reckless = train_policy(
        changed(study, tolerances={"damping": 0.0}, training={"damping_reserve": 0.0}), epochs=60
    )
    careful = train_policy(study, epochs=60)
    assert careful.info["held_out_loss"] < 0.7 * careful.info["single_gain_loss"]
    assert not judge(study, reckless, for_s=5)[1]["damping"].passed
    assert judge(study, careful, for_s=5)[1]["damping"].passed


def test_training_allows_for_a_delay():
    study = changed(plain(), communication={"delay_s": 0.4, "own_message": "delayed"})
    assert not judge(study, trained(), for_s=5)[1]["damping"].passed
    assert judge(study, train_policy(study, epochs=10), for_s=5)[1]["damping"].passed


def test_knots_follow_the_dispatch_at_rest_of_costs_in_money():
    study = small({"a": [0.04, 0.08, 0.02, 0.06, 0.03], "b": [20.0, 20.3, 19.9, 20.1, 20.2]})
    policy = train_policy(study, epochs=10)
    rest_pu = study.units.equilibrium_command_pu(0.0)
    assert np.abs(rest_pu).min() > 0 and policy.info["best_epoch"]
    messages = Law.of(study).message(policy(policy.knots_rad.T))
    assert np.ptp(messages, axis=1).max() < 1e-9
    np.testing.assert_allclose(policy(np.median(policy.knots_rad, axis=1)), rest_pu, atol=1e-9)


def test_an_interrupted_run_resumes_to_the_same_policy(tmp_path, monkeypatch):
    checkpoint = tmp_path / "run.checkpoint"
    step = optimizer.Optimizer._step
    epochs_run = []

    def interrupted_once(self, epoch, epochs):
        state = step(self, epoch, epochs)
        epochs_run.append(epoch)
        if len(epochs_run) == 24:
            raise KeyboardInterrupt
        return state

    expected = trained()
    monkeypatch.setattr(optimizer.Optimizer, "_step", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        train_policy(plain(), epochs=EPOCHS, checkpoint=checkpoint)
    assert len(json.loads(checkpoint.read_text())["history"]) == 23
    resumed = train_policy(plain(), epochs=EPOCHS, checkpoint=checkpoint)
    assert len(epochs_run) == EPOCHS + 1 and not checkpoint.exists()
    assert np.array_equal(resumed.slopes, expected.slopes) and resumed.info == expected.info


def test_another_seed_gives_another_policy():
    assert not np.allclose(trained(seed=1).slopes, trained().slopes)


def test_disturbances_cover_the_range_and_streams_differ():
    study = plain()
    steps = {
        stream: draw_steps_pu(study, 500, seed=0, stream=stream)
        for stream in ("training", "held_out", "unseen")
    }
    totals = steps["training"].sum(axis=1) * 100 / study.max_step_mw
    assert -1 <= totals.min() < -0.95 and 0.95 < totals.max() <= 1 and np.abs(totals).min() >= 1 / 30
    assert len(np.unique(np.vstack(list(steps.values())), axis=0)) == 1500


def test_an_unreachable_floor_is_said():
    with pytest.raises(TrainingError, match="found no policy that keeps 5% damping"):
        train_policy(changed(plain(), units={"lag_s": 0.5}, control={"slope_floor": 0.3, "slope_cap": 0.5}))


def test_divergence_is_said():
    with pytest.raises(TrainingError, match=r"diverged in epoch \d+ .* Lower training.learning_rate"):
        train_policy(changed(plain(), training={"learning_rate": 1e308}), epochs=10)


def test_the_command_records_how_to_make_the_policy_again(tmp_path, capsys):
    path = tmp_path / "policy.json"
    status, out, err = command(capsys, "train", "ieee14", "--epochs", 10, "--seed", 3, "--out", path)
    assert status == 0 and str(path) in out and "10/10" in err
    info = load_policy(path).info
    assert info["command"] == "python -m cosim.train ieee14 --kind network --epochs 10 --seed 3"
    assert (info["study"], info["seed"], info["settings"]["control"]["slope_cap"]) == ("ieee14", 3, 0.13)
    assert [item.name for item in tmp_path.iterdir()] == ["policy.json"]
