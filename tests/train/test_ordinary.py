"""Training under noise, for mileage and rms frequency."""

import numpy as np
import pytest
import torch

from cosim import load_study, train_policy
from cosim.checks.figures.quality import Quality
from cosim.loading.study import with_events
from cosim.simulate.linearized.simulator import LinearizedSimulator
from cosim.study.fingerprint import training_fingerprint
from cosim.train.networks.proportional import ProportionalPath
from cosim.train.problem import Problem
from cosim.validate.policies import tuned_gain
from tests.support.errors import refused
from tests.support.four_buses import BASE
from tests.support.grids import changed
from tests.support.training import BUDGET_MW_PER_MIN, noisy_study, proportional_study, trained

pytestmark = pytest.mark.slow


# Enough where two policies differ by a large factor.
SHORT_RUN_S = 120.0


def reported_scores(policy, duration_s=None):
    """The policy's mileage and rms frequency under the study's noise, as a report has them."""
    study = noisy_study()
    if duration_s:
        [noise] = study.events
        study = with_events(study, [noise.model_copy(update={"duration_s": duration_s})], "test")
    return Quality(study, LinearizedSimulator(study).run(policy)).scores()


def test_training_measures_mileage_and_rms_as_a_report_does():
    problem = Problem(noisy_study(), seed=0)
    network = problem.network(0.03, segments=1)
    network.proportional_path = ProportionalPath(np.ones(3), "deadband", share=0.5, width_factor=0.2)
    with torch.no_grad():
        duty = problem.ordinary.duty(network, "held_out")
    scores = reported_scores(network.policy(noisy_study().buses))
    assert 100 * duty.mileage_pu_per_min == pytest.approx(scores["mileage_mw_per_min"], rel=0.05)
    assert 60 * duty.rms_pu == pytest.approx(scores["rms_hz"], rel=0.08)


def test_without_noise_a_run_stays_on_the_equilibrium_that_it_starts_from():
    problem = Problem(noisy_study(), seed=0)
    noise = problem.ordinary.draw(4, "training")
    assert noise.command_pu.sum(dim=1).abs().max() > 0.03
    silence = noise._replace(load_pu=0 * noise.load_pu, misread_hz=0 * noise.misread_hz)
    network = problem.network(np.array([0.02, 0.09]), segments=2)
    assert problem.ordinary.stepper.rollout(network, silence).mileage.max() < 1e-10


@pytest.mark.parametrize("kind", ["network", "per_bus", "deadband"])
def test_training_uses_most_of_a_budget_and_no_more(kind):
    mileage_mw_per_min = trained(noisy_study(), kind).training.mileage_mw_per_min
    assert 0.7 * BUDGET_MW_PER_MIN < mileage_mw_per_min <= BUDGET_MW_PER_MIN


def test_the_budget_holds_in_a_report_where_a_policy_trained_without_it_is_over():
    budgeted = reported_scores(trained(noisy_study(), "network"))
    unbudgeted = reported_scores(trained(proportional_study()), SHORT_RUN_S)
    assert budgeted["mileage_mw_per_min"] < 1.05 * BUDGET_MW_PER_MIN < unbudgeted["mileage_mw_per_min"]


def test_under_a_budget_a_flat_part_beats_a_straight_line():
    straight_loss = trained(noisy_study(), "per_bus").training.held_out_loss
    assert trained(noisy_study(), "deadband").training.held_out_loss < 0.8 * straight_loss
    assert trained(noisy_study(), "network").training.held_out_loss < 0.9 * straight_loss


def test_linear_pi_is_straight_and_is_trained_from_three_starts():
    policy = trained(noisy_study(), "per_bus")
    assert np.ptp(policy.droops_pu_per_hz, axis=1).max() == 0
    assert len(policy.training.history) == 3 * policy.training.epochs


def test_a_deadband_is_flat_round_zero():
    assert not trained(noisy_study(), "deadband").proportional([0.001, -0.001, 0.0]).any()


def test_each_weight_lowers_what_it_weighs():
    def scores_with(**weights):
        study = changed(noisy_study(), training={"mileage_budget_mw_per_min": None} | weights)
        return reported_scores(train_policy(study, epochs=20), SHORT_RUN_S)

    cheap_mileage = scores_with(mileage_weight=1e-4)
    expensive_mileage = scores_with(mileage_weight=0.3)
    expensive_rms = scores_with(mileage_weight=0.3, rms_weight=3000.0)
    assert expensive_mileage["mileage_mw_per_min"] < 0.5 * cheap_mileage["mileage_mw_per_min"]
    assert expensive_rms["rms_hz"] < 0.8 * expensive_mileage["rms_hz"]


def test_a_weight_needs_noise_to_measure_under():
    with refused("missing", field="training.load_noise_mw"):
        train_policy(changed(proportional_study(), training={"rms_weight": 1.0}))


def test_a_weight_and_a_budget_exclude_each_other():
    with refused("conflict", field="training", naming="mileage_weight"):
        load_study(BASE, settings={"training": {"mileage_weight": 1.0, "mileage_budget_mw_per_min": 1.0}})


def test_a_baseline_is_found_when_other_events_have_replaced_the_noise():
    without_noise = changed(proportional_study(), training={"mileage_weight": 1.0})
    assert tuned_gain(without_noise) == trained(proportional_study()).training.single_gain


def test_each_option_is_in_the_fingerprint():
    options = [
        {},
        {"generator_trips": 1},
        {"line_outages": 1},
        {"load_noise_mw": 2.0},
        {"meter_noise_hz": 0.0},
        {"mileage_budget_mw_per_min": 5.0},
        {"rms_weight": 1.0},
        {"load_range_mw": 1.0},
    ]
    fingerprints = {training_fingerprint(changed(noisy_study(), training=option)) for option in options}
    assert len(fingerprints) == len(options)
