"""The proportional path on the swing model, where a bus without inertia feels it at once."""

from dataclasses import replace

import numpy as np
import pytest

from cosim import Lyapunov
from tests.support.random_loops import random_policy, random_swing_model


def random_loop():
    """Return a model with a unit at each bus, a policy with a path, a load, and the generator."""
    rng = np.random.default_rng(3)
    model = random_swing_model(rng, buses=6, unit_count=6, power=2)
    assert 0 < (model.unit_machines < 0).sum() < 6
    knots_hz = np.sort(rng.uniform(-0.1, 0.1, (6, 3)))
    droops_pu_per_hz = rng.uniform(0, 5, (6, 4))
    policy = replace(
        random_policy(rng, model.units.buses), knots_hz=knots_hz, droops_pu_per_hz=droops_pu_per_hz
    )
    return model, policy, rng.uniform(0, 0.3, 6), rng


def near_the_start(model, policy, rng):
    start = model.rest(policy)
    return start + rng.normal(0, 1e-3, len(start))


def test_each_bus_without_inertia_balances_with_its_own_path():
    model, policy, load_pu, rng = random_loop()
    state = near_the_start(model, policy, rng)
    error_hz = model.error_hz(state, policy, load_pu)
    parts = model.split(state)
    net_pu = model.outflow_pu(model.angle_rad) - model.outflow_pu(parts.angle_rad) - load_pu
    surplus_pu = net_pu[model.unit_buses] + policy(parts.state_rad) + policy.proportional(error_hz)
    damped_pu = -model.damping_pu[model.unit_buses] * error_hz / model.frequency_hz
    without_inertia = model.unit_machines < 0
    assert surplus_pu[without_inertia] == pytest.approx(damped_pu[without_inertia])


def test_the_jacobian_has_the_path():
    model, policy, load_pu, rng = random_loop()
    state = near_the_start(model, policy, rng)
    differences = [
        model.rate(state + nudge, policy, load_pu) - model.rate(state - nudge, policy, load_pu)
        for nudge in 1e-9 * np.eye(len(state))
    ]
    parts = model.split(state)
    command_pu, slopes = policy.evaluate(parts.state_rad)
    linearised = model.about(policy, command_pu, model.error_hz(state, policy, load_pu))
    jacobian = linearised.jacobian(slopes, command_pu, parts.angle_rad).toarray()
    np.testing.assert_allclose(jacobian, np.transpose(differences) / 2e-9, atol=1e-3)


def test_the_papers_lyapunov_function_still_falls():
    model, policy, load_pu, rng = random_loop()
    lyapunov = Lyapunov.of_model(model, policy, load_pu)
    states = lyapunov.equilibrium + rng.normal(0, 3e-3, (20, len(lyapunov.rest)))
    nudge = 1e-8 * np.array([model.rate(state, policy, load_pu) for state in states])
    slope = (lyapunov.value(states + nudge) - lyapunov.value(states - nudge)) / 2e-8
    assert lyapunov.derivative(states) == pytest.approx(slope, rel=1e-5)
    assert (lyapunov.derivative(states) < 0).all()
