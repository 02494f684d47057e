"""Training's result: its loss, its damping, its seed, and its failures."""

import numpy as np
import pytest

from cosim import TrainingError, load_study, train_policy
from cosim.control.law import Law
from tests.support.errors import refused
from tests.support.grids import KUNDUR, changed, failed, judge, small
from tests.support.training import for_rises_only, ieee14_study, noisy_study, proportional_study, trained

pytestmark = pytest.mark.slow


def ieee14_policy(kind="network"):
    return trained(ieee14_study(), kind, epochs=40)


def is_damped_in_andes(study, policy):
    _, checks, _ = judge(study, policy, for_s=5)
    return checks["damping"].passed


def test_more_freedom_gives_a_lower_loss():
    losses = {kind: ieee14_policy(kind).training.held_out_loss for kind in ("network", "per_bus", "single")}
    assert losses["network"] < losses["per_bus"] < losses["single"]


def test_the_linear_kinds_are_straight_lines():
    assert np.ptp(ieee14_policy("single").slopes) == 0
    assert np.ptp(ieee14_policy("per_bus").slopes, axis=1).max() == 0


def test_the_network_keeps_the_range_of_slopes_and_passes_in_andes():
    study = ieee14_study()
    slopes = ieee14_policy().slopes
    assert study.slope_floor <= slopes.min() < slopes.max() <= study.slope_cap * (1 + 1e-12)
    _, checks, _ = judge(study, ieee14_policy())
    assert failed(checks) == []


def test_the_minimum_damping_holds_where_the_loss_pulls_against_it():
    study = load_study(f"andes:{KUNDUR}", settings={"control": {"slope_cap": 1.5, "weight": 2.3}})
    careful = train_policy(study, epochs=60)
    assert careful.training.held_out_loss < 0.7 * careful.training.single_gain_loss
    assert is_damped_in_andes(study, careful)

    unconstrained = changed(study, tolerances={"damping": 0.0}, training={"damping_reserve": 0.0})
    assert not is_damped_in_andes(study, train_policy(unconstrained, epochs=60))


def test_training_allows_for_a_delay():
    study = changed(ieee14_study(), communication={"delay_s": 0.4, "own_message": "delayed"})
    assert not is_damped_in_andes(study, ieee14_policy())
    assert is_damped_in_andes(study, train_policy(study, epochs=10))


def test_knots_are_centred_on_the_initial_dispatch_of_costs_in_money():
    study = for_rises_only(small({"a": [0.04, 0.08, 0.02, 0.06, 0.03], "b": [20.0, 20.3, 19.9, 20.1, 20.2]}))
    initial_pu = study.units.equilibrium_command_pu(0.0)
    assert np.abs(initial_pu).min() > 0
    policy = train_policy(study, epochs=10)
    assert policy.training.best_epoch
    messages_at_knots = Law.of(study).message(policy(policy.knots_rad.T))
    assert np.ptp(messages_at_knots, axis=1).max() < 1e-9
    np.testing.assert_allclose(policy(np.median(policy.knots_rad, axis=1)), initial_pu, atol=1e-9)


def test_another_seed_gives_another_policy():
    first = train_policy(proportional_study(), epochs=5, seed=0)
    second = train_policy(proportional_study(), epochs=5, seed=1)
    assert not np.allclose(first.slopes, second.slopes)


def test_divergence_is_reported_with_its_remedy():
    study = changed(proportional_study(), training={"learning_rate": 1e308})
    with pytest.raises(TrainingError, match=r"diverged in epoch \d+ .*training.learning_rate"):
        train_policy(study, epochs=10)


def test_a_deadband_needs_a_proportional_path():
    with refused("conflict", field="control.proportional"):
        train_policy(changed(proportional_study(), control={"proportional": None}), kind="deadband")


@pytest.mark.parametrize(
    ("study", "training", "field"),
    [
        (noisy_study, {}, "training.mileage_budget_mw_per_min"),
        (proportional_study, {"line_outages": 1}, "training.line_outages"),
    ],
)
def test_an_option_that_the_swing_surrogate_lacks_is_named(study, training, field):
    study = changed(study(), training={"surrogate": "swing"} | training)
    with refused("unsupported", field=field):
        train_policy(study)
