"""Tuning the single gain of linear DAI."""

import numpy as np
import pytest

from cosim import TrainingError, train_policy
from cosim.train.problem import Problem
from cosim.train.single_gain import tune_single_gain
from tests.support.grids import changed
from tests.support.training import ieee14_study, noisy_study

pytestmark = pytest.mark.slow


def test_no_allowed_gain_beats_the_tuned_one():
    study = changed(ieee14_study(), units={"lag_s": 0.3})
    problem = Problem(study, seed=0)
    floor = problem.damping_floor(1, full=True)

    def is_allowed(gain):
        return floor.holds(np.full((len(study.units), 1), gain), strictness=1.0)

    def loss(gain):
        return problem.held_out_loss(problem.network(gain, segments=1))

    gains = np.geomspace(study.slope_floor, study.slope_cap, 40)
    allowed = [gain for gain in gains if is_allowed(gain)]
    assert 0 < len(allowed) < len(gains)
    tuned = tune_single_gain(problem)
    assert is_allowed(tuned)
    assert loss(tuned) <= min(map(loss, allowed))


def test_a_minimum_damping_that_no_gain_reaches_is_reported():
    study = changed(ieee14_study(), units={"lag_s": 0.5}, control={"slope_floor": 0.3, "slope_cap": 0.5})
    with pytest.raises(TrainingError, match=r"5% damping.* 0\.3 to 0\.5"):
        train_policy(study)


def test_a_mileage_budget_that_no_gain_keeps_is_reported():
    study = changed(noisy_study(), training={"mileage_budget_mw_per_min": 1e-4})
    with pytest.raises(TrainingError, match=r"control\.slope_floor.*training\.mileage_budget_mw_per_min"):
        train_policy(study, kind="single")
