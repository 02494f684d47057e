"""Training with a proportional path."""

import numpy as np
import pytest

from cosim import Policy, train_policy
from cosim.simulate.linearized.simulator import LinearizedSimulator
from tests.support.grids import changed, failed, judge
from tests.support.training import proportional_study, trained

pytestmark = pytest.mark.slow


def test_the_path_lowers_the_loss():
    without = train_policy(changed(proportional_study(), control={"proportional": False}))
    assert without.knots_hz is None
    assert trained(proportional_study()).training.held_out_loss < 0.75 * without.training.held_out_loss


def test_with_no_price_on_mileage_the_path_goes_to_its_caps_and_passes_in_andes():
    study = proportional_study()
    policy = trained(study)
    assert policy.droops_pu_per_hz.max(axis=1) == pytest.approx(study.droop_caps_pu_per_hz, rel=0.1)
    assert policy.droops_pu_per_hz.max() <= study.droop_caps_pu_per_hz.max()
    _, checks, _ = judge(study, policy)
    assert failed(checks) == []


def test_the_minimum_damping_holds_on_every_segment_where_the_caps_would_break_it():
    study = changed(proportional_study(), control={"droop_mw_per_hz": 1500.0}, units={"lag_s": 0.3})
    policy = train_policy(study)
    simulator = LinearizedSimulator(study)

    def is_damped(droops_pu_per_hz):
        straight = Policy.linear(study.buses, policy.slope(np.zeros(3)), droop_pu_per_hz=droops_pu_per_hz)
        mode = simulator.stability(straight, simulator.run(straight, for_s=0.1)).critical
        return mode.damping >= mode.floor

    assert not is_damped(15.0)
    for segment_droops in policy.droops_pu_per_hz.T:
        assert is_damped(segment_droops)
    assert policy.training.held_out_loss < 0.8 * policy.training.single_gain_loss
