"""The study ieee39-paper and its shipped policy, on the paper's model and in ANDES."""

import numpy as np
import pytest
import torch

from cosim.control.policy import Policy, load_policy
from cosim.loading.study import load_study
from cosim.simulate.settling import closing_window, swing_hz
from cosim.simulate.swing.model import SwingModel
from cosim.simulate.swing.simulator import SwingSimulator
from cosim.study.fingerprint import training_fingerprint
from cosim.train.disturbances import draw_steps_pu
from cosim.train.networks.monotone import StackedReLU
from cosim.train.problem import Problem
from cosim.train.steppers.swing import SwingStepper, initial_network
from tests.support.grids import compiled, failed, judge
from tests.support.rollouts import TOLERANCE, worst_relative_error


@pytest.fixture(scope="module")
def study():
    return load_study("ieee39-paper")


@pytest.fixture(scope="module")
def policy(study):
    return load_policy(study.policy_path)


@pytest.fixture(scope="module")
def network(study, policy):
    """Return the shipped policy as a network. Its 40 segments are 20 outward from zero on each side."""
    widths_rad = np.diff(policy.knots_rad)
    slopes = np.stack([policy.slopes[:, 20:], policy.slopes[:, 19::-1]], axis=1)
    widths_rad = np.stack([widths_rad[:, 19:], widths_rad[:, 18::-1]], axis=1)
    return StackedReLU(torch.tensor(slopes), torch.tensor(widths_rad), study.slope_floor, study.slope_cap)


@pytest.mark.slow
def test_the_study_has_the_papers_model(study):
    stepper = SwingStepper.from_study(study)
    model = stepper.model
    assert stepper.euler_step_s == 5e-4
    assert stepper.steps == 5000
    assert model.law.control.law == "marginal"
    assert model.frequency_hz == 50
    assert [study.grid.buses[bus] for bus in model.machine_buses] == list(range(30, 40))
    assert model.damping_pu.tolist() == [100] * 29 + [150] * 10


@pytest.mark.slow
def test_the_study_has_the_papers_training(study):
    papers = {"segments": 20, "batch": 64, "epochs": 50, "learning_rate": 0.4, "settling_weight": 0}
    assert study.settings.training.model_dump(include=set(papers)) == papers
    assert study.cost_weight == 0.01


def test_the_study_has_the_papers_costs(study):
    costs = study.units.costs
    assert costs.value(np.full(39, 2.0)) == pytest.approx(4 * costs.coefficient + costs.constant)
    assert 0 < costs.coefficient.min() < costs.coefficient.max() < 1
    assert 0 < costs.constant.min() < costs.constant.max() < 0.001


def test_the_study_has_the_papers_disturbances(study):
    steps_pu = draw_steps_pu(study, 256, seed=0, stream="training")
    assert steps_pu.all()
    assert np.quantile(steps_pu, [0, 0.25, 0.75, 1]) == pytest.approx([-5, -2.5, 2.5, 5], abs=0.15)


@pytest.mark.parametrize(("above_cap", "is_damped"), [(0, True), (1, False)])
def test_the_cap_is_the_largest_whole_gain_with_enough_damping(study, above_cap, is_damped):
    linear = Policy.linear(study.units.buses, study.slope_cap + above_cap)
    simulator = SwingSimulator(study)
    values = simulator.eigenvalues(linear, simulator.run(linear, for_s=0.01))
    assert ((-values.real / np.abs(values)).min() >= 0.05) == is_damped


def test_the_shipped_policy_was_trained_on_this_study(study, policy, network):
    info = policy.info
    assert info["fingerprint"] == training_fingerprint(study)
    assert info["seed"] == 0
    assert len(info["history"]) == 50
    problem = Problem(study, seed=0)
    start = initial_network(study, torch.Generator().manual_seed(0))
    assert problem.training_loss(start, epoch=0).item() == pytest.approx(info["history"][0], rel=1e-4)
    assert problem.held_out_loss(network) == pytest.approx(info["held_out_loss"], rel=1e-6)


def test_it_beats_the_best_single_gain_on_unseen_disturbances(study, policy, network):
    problem = Problem(study, seed=0)
    load_pu = torch.from_numpy(draw_steps_pu(study, 128, seed=0, stream="unseen"))
    single_gain = problem.network(policy.info["single_gain"], segments=1)
    with torch.no_grad():
        learned = problem.rollout(network, load_pu).loss(study.cost_weight, 0.0)
        linear = problem.rollout(single_gain, load_pu).loss(study.cost_weight, 0.0)
    advantage = linear - learned
    assert advantage.mean() > 2 * advantage.std() / np.sqrt(len(advantage))


@pytest.mark.slow
def test_its_gradient_matches_autograd_on_the_papers_grid(study, network):
    stepper = SwingStepper(SwingModel.from_study(study), 5e-4, steps=600)
    load_pu = torch.from_numpy(draw_steps_pu(study, 4, seed=0, stream="unseen"))

    def gradients(rollout):
        loss = rollout(network, load_pu).loss(0.01, 0.0).mean()
        return torch.autograd.grad(loss, [network.mu, network.chi])

    assert worst_relative_error(gradients(stepper.rollout), gradients(stepper.reference)) < TOLERANCE


@pytest.mark.slow
def test_it_passes_every_check_on_the_papers_model(study, policy):
    simulator = SwingSimulator(study)
    run, checks, optimality = judge(study, policy, simulator=simulator)
    assert not failed(checks)
    assert {"completed", "frequency", "marginal_cost", "dispatch", "damping"} <= set(checks)
    assert run.nadir_hz < 0.6 * simulator.run(None, for_s=1.0).nadir_hz
    # Theorem 1 for quartic costs: injections in proportion to c^(-1/3).
    shares = study.units.costs.coefficient ** (-1 / 3)
    assert optimality.optimum.injection_mw == pytest.approx(900 * shares / shares.sum(), rel=1e-6)
    assert run.traces.injection_mw[-1] == pytest.approx(900 * shares / shares.sum(), rel=0.005)


@pytest.mark.slow
def test_it_does_not_transfer_to_andes(study, policy):
    run = compiled(study).run(policy, for_s=12.0)
    assert run.completed
    assert swing_hz(run.traces.deviation_hz[closing_window(study, run)]) > 0.1
