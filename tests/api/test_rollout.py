"""The differentiable rollout, as a researcher takes it for a network or a loss of their own."""

from functools import cache

import numpy as np
import pytest
import torch

import cosim
from tests.support.errors import refused
from tests.support.grids import changed, compiled, judge, plain


@cache
def rollout():
    return cosim.Rollout(changed(plain(), training={"horizon_s": 4.0}))


def step_at_bus_4_mw():
    return np.where(np.array([rollout().buses]) == 4, 20.0, 0.0)


class Gain(torch.nn.Module):
    def __init__(self, gain):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.tensor(gain, dtype=torch.float64))

    def forward(self, state_rad):
        return self.gain * state_rad


@pytest.mark.slow
def test_any_module_is_rolled_out_as_andes_runs_it():
    network = Gain(0.03)
    rolled_out = rollout()(network, step_at_bus_4_mw())
    run = compiled(plain()).run(rollout().policy(network), for_s=4)
    assert rolled_out.deviation_hz.abs().max().item() == pytest.approx(run.nadir_hz, rel=0.03)
    assert rolled_out.injection_mw[0, -1].detach() == pytest.approx(run.traces.injection_mw[-1], rel=0.03)
    assert rolled_out.time_s[-1] == pytest.approx(4)


def test_the_gradient_of_any_module_agrees_with_central_differences():
    def loss(network):
        return rollout()(network, step_at_bus_4_mw()).deviation_hz.square().mean()

    network = Gain(0.03)
    loss(network).backward()
    slope = (loss(Gain(0.03 + 1e-6)) - loss(Gain(0.03 - 1e-6))).item() / 2e-6
    assert network.gain.grad.item() == pytest.approx(slope, rel=1e-5)


def trained_for_frequency_alone(rollout, *, with_penalty):
    load_mw = rollout.disturbances(4)
    network = rollout.network()
    adam = torch.optim.Adam(network.parameters(), lr=0.03, betas=(0.8, 0.99))
    for _ in range(12):
        adam.zero_grad()
        loss = rollout(network, load_mw).deviation_hz.square().mean().log()
        if with_penalty:
            loss = loss + rollout.penalty(network)
        loss.backward()
        adam.step()
    return rollout.policy(network)


@pytest.mark.slow
def test_training_with_ones_own_loss_keeps_the_minimum_damping_only_with_the_penalty():
    steep = cosim.Rollout(changed(plain(), training={"horizon_s": 2.0}, control={"slope_cap": 1.0}))
    simulator = compiled(plain())
    for with_penalty in (False, True):
        policy = trained_for_frequency_alone(steep, with_penalty=with_penalty)
        _, checks, _ = judge(plain(), policy, simulator=simulator, for_s=0.1)
        assert checks["damping"].passed == with_penalty


def test_a_load_of_the_wrong_shape_is_refused():
    with refused("invalid", field="load_mw", naming="(batch, 14)"):
        rollout()(Gain(0.03), torch.zeros(2, 5))


def test_a_network_in_single_precision_is_refused():
    with refused("invalid", field="network", naming="network.double()"):
        rollout()(torch.nn.Linear(5, 5), torch.zeros(2, 14))


def test_cosims_own_loss_needs_a_monotone_network():
    with refused("unsupported", field="network", naming="MonotoneNetwork"):
        rollout().loss(Gain(0.03), torch.zeros(2, 14))


def test_the_penalty_needs_the_rollouts_own_network():
    with refused("unsupported", field="network", naming="Rollout.network()"):
        rollout().penalty(Gain(0.03))
