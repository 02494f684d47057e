"""The compiled rollouts against torch's autograd on the plain ones."""

import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch

from cosim.simulate.linearized.stepping import DiscretePlant
from cosim.study.costs.functions import Costs
from cosim.train.kernels import swing as swing_kernel
from cosim.train.networks.monotone import AlignedReLU, StackedReLU
from cosim.train.networks.proportional import ProportionalPath
from cosim.train.steppers.linearized import LinearizedStepper
from cosim.train.steppers.noise import Noise, NoiseStepper
from cosim.train.steppers.swing import SwingStepper
from tests.support.random_loops import random_law, random_swing_model, random_units

TOLERANCE = 1e-8


def swing(rng, *, steps=90, **options):
    return SwingStepper(random_swing_model(rng, **options), 2e-3, steps)


def linearized(rng, *, lag_s=0.0, own_delayed=False, steps=30, law="marginal", unit_count=None, **options):
    states = rng.integers(3, 14)
    units = unit_count or rng.integers(2, 7)
    machines = rng.integers(1, 6)
    plant = DiscretePlant(
        transition=0.95 * np.linalg.qr(rng.normal(size=(states, states)))[0],
        unit_input=0.03 * rng.normal(size=(states, units)),
        load_input=0.03 * rng.normal(size=(states, 5)),
        meter_output=0.3 * rng.normal(size=(units, states)),
        speed_output=0.1 * rng.normal(size=(machines, states)),
        step_s=0.01,
        substeps=int(rng.integers(1, 4)),
    )
    law = random_law(rng, random_units(rng, units, **options), law, lag_s, own_delayed)
    return LinearizedStepper(plant, law, steps)


both = pytest.mark.parametrize("make", [swing, linearized])


def network_for(rng, surrogate, segments=6):
    units = len(surrogate.law.units)
    slopes = rng.uniform(1, 9, (units, 2, segments))
    widths = rng.uniform(0, 0.02, (units, 2, segments - 1))
    return StackedReLU(torch.tensor(slopes), torch.tensor(widths), 0.1, 10.0)


def with_path(rng, network, shape="network"):
    """Its knots lie where the errors of these loops go, and one unit has no droop."""
    caps = rng.uniform(0.5, 3, len(network.mu)) * (np.arange(len(network.mu)) != 1)
    network.proportional_path = path = ProportionalPath(caps, shape, width_factor=3.0)
    with torch.no_grad():
        path.mu.copy_(torch.tensor(rng.uniform(0.2, 1.3, path.mu.shape)))
    return network


def with_ramps(rng, plant, ramped=True):
    units = len(plant.meter_output)
    return replace(
        plant,
        lead_s=rng.uniform(0.02, 0.1, units),
        ramp_pu=rng.uniform(0.01, 0.05, units) if ramped else None,
    )


def loads_for(rng, surrogate, batch=11):
    return torch.tensor(rng.uniform(-2, 2, (batch, surrogate.buses)))


def case(make, seed=0, **options):
    rng = np.random.default_rng(seed)
    surrogate = make(rng, **options)
    return surrogate, network_for(rng, surrogate), loads_for(rng, surrogate)


def results(rollout, network, load_pu):
    """Each term of the loss and its own gradients, so that a small term cannot hide behind a large one."""
    parameters = [parameter for parameter in network.parameters() if parameter.numel()]
    values = []
    for term in rollout(network, load_pu):
        weights = torch.linspace(0.5, 1.5, len(term)).to(term)
        values += [term.detach(), *torch.autograd.grad(term @ weights, parameters, retain_graph=True)]
    return values


def worst_error(surrogate, network, load_pu, reference=None):
    expected = results((reference or surrogate).reference, network, load_pu)
    assert all(value.isfinite().all() and value.any() for value in expected)
    pairs = zip(results(surrogate.rollout, network, load_pu), expected, strict=True)
    return torch.stack([(ours - theirs).abs().max() / theirs.abs().max() for ours, theirs in pairs]).max()


@both
@pytest.mark.parametrize("law", ["marginal", "scaled"])
@pytest.mark.parametrize(
    ("seed", "options"),
    [
        (0, {"power": 2}),
        (1, {"power": 4}),
        (2, {"power": 6}),
        (3, {"limit_pu": 0.1}),
        (4, {"lag_s": 0.03}),
        (5, {"lag_s": 0.03, "own_delayed": True, "limit_pu": 0.1, "power": 2}),
    ],
)
def test_loss_and_gradients_match_autograd_on_random_networks(make, law, seed, options):
    assert worst_error(*case(make, [seed, len(law)], law=law, **options)) < TOLERANCE


@both
@pytest.mark.parametrize("shape", ["network", "per_bus", "deadband"])
@pytest.mark.parametrize("options", [{"power": 2}, {"limit_pu": 0.1, "lag_s": 0.03}])
def test_with_a_proportional_path(make, shape, options):
    surrogate, network, load_pu = case(make, len(shape), unit_count=3, **options)
    assert worst_error(surrogate, with_path(np.random.default_rng(0), network, shape), load_pu) < TOLERANCE


@pytest.mark.parametrize("stages", [1, 2, 5])
def test_with_chebyshevs_stages(stages):
    surrogate, network, load_pu = case(linearized, stages, unit_count=3, limit_pu=0.2)
    plant = replace(surrogate.plant, substeps=stages, accelerated=True)
    network = with_path(np.random.default_rng(0), network)
    assert worst_error(LinearizedStepper(plant, surrogate.law, 30), network, load_pu) < TOLERANCE


@pytest.mark.parametrize("seed", range(8))
def test_under_noise_and_with_errors_apart_from_the_meters(seed):
    ramped, has_areas, has_path = (bool(seed & bit) for bit in (1, 2, 4))
    surrogate, network, load_pu = case(linearized, seed, limit_pu=0.2, lag_s=0.02 * ramped)
    rng = np.random.default_rng(seed)
    shape = surrogate.plant.meter_output.shape
    plant = replace(
        with_ramps(rng, surrogate.plant, ramped),
        error_output=0.1 * rng.normal(size=shape) if has_areas else None,
    )
    network = with_path(rng, network) if has_path else network
    assert worst_error(LinearizedStepper(plant, surrogate.law, 30), network, load_pu) < TOLERANCE

    stepper = NoiseStepper(plant, surrogate.law, load_s=0.07, sample_s=0.04, warm_up_s=0.05, counted_s=0.3)
    sizes = {(shape[0],): 0.1, (stepper.samples, 5): 1.0, (stepper.readings, shape[0]): 0.02}
    noise = Noise(*(torch.tensor(rng.normal(0, spread, (9, *size))) for size, spread in sizes.items()))
    assert worst_error(stepper, network, noise) < TOLERANCE
    with pytest.raises(ValueError, match="do not fit the kernel"):
        stepper.rollout(network, noise._replace(misread_hz=noise.misread_hz[:, 1:]))


@both
@pytest.mark.parametrize(
    "change", [{"law": "scaled"}, {"limit_pu": 0.1}, {"lag_s": 0.03}, {"lag_s": 0.01, "own_delayed": True}]
)
def test_the_comparison_sees_each_option(make, change):
    options = {"lag_s": 0.01, "steps": 30}
    other, _, _ = case(make, **options | change)
    assert worst_error(*case(make, **options), reference=other) > 100 * TOLERANCE


@both
@pytest.mark.parametrize(("steps", "batch"), [(4, 1), (5, 8), (16, 9), (17, 17)])
def test_any_horizon_and_batch(make, steps, batch):
    rng = np.random.default_rng(steps)
    surrogate = make(rng, steps=steps)
    network = network_for(rng, surrogate, segments=1)
    assert worst_error(surrogate, network, loads_for(rng, surrogate, batch)) < TOLERANCE


@both
def test_a_single_unit_has_no_links(make):
    assert worst_error(*case(make, unit_count=1)) < TOLERANCE


@both
@pytest.mark.parametrize("shape", [(1, 1), (3, 1), (3, 4)], ids=["single", "per_bus", "aligned"])
def test_linear_gains_and_aligned_knots(make, shape):
    surrogate, _, load_pu = case(make, unit_count=3)
    slopes = torch.tensor(np.random.default_rng(0).uniform(1, 9, shape))
    network = AlignedReLU(slopes, slopes.new_full((3, shape[1] - 1), 0.03), 0.1, 10.0)
    assert worst_error(surrogate, network, load_pu) < TOLERANCE


@both
def test_states_may_cross_many_segments_in_a_step_and_some_may_be_empty(make):
    surrogate, _, load_pu = case(make)
    network = network_for(np.random.default_rng(1), surrogate, segments=40)
    with torch.no_grad():
        network.chi *= 0.2
        network.chi[..., 1::3] = 0
    assert worst_error(surrogate, network, load_pu) < TOLERANCE


@pytest.mark.parametrize("reach_rad", [np.pi / 2, 4.0, 1e3])
def test_any_angle(reach_rad):
    surrogate, network, load_pu = case(swing, buses=8, steps=30)
    model = replace(surrogate.model, shift_rad=np.linspace(-reach_rad, reach_rad, len(surrogate.model.lines)))
    # No study starts from such angles, so the search for a balanced start is skipped.
    vars(model)["rest_angle_rad"] = model.angle_rad
    assert worst_error(SwingStepper(model, 2e-3, surrogate.steps), network, load_pu) < TOLERANCE


def test_a_rollout_that_slips_poles():
    surrogate, network, load_pu = case(swing, law="scaled", limit_pu=1.0)
    # Several times what the lines at a bus can carry, in some lanes of a chunk and not in others.
    load_pu[::2] *= 200
    assert worst_error(surrogate, network, load_pu) < TOLERANCE


@both
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, 1e300])
def test_a_bad_disturbance_spoils_its_own_loss_alone(make, bad):
    surrogate, network, load_pu = case(make)
    clean = surrogate.rollout(network, load_pu).loss(1.0, 1.0)
    load_pu[3] = bad
    loss = surrogate.rollout(network, load_pu).loss(1.0, 1.0)
    others = torch.arange(len(loss)) != 3
    assert not loss[3].isfinite()
    assert torch.equal(loss[others], clean[others])
    loss.sum().backward()
    assert not network.mu.grad.isfinite().all()


@both
@pytest.mark.parametrize("name", ["mu", "chi"])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_bad_parameter_shows_in_the_loss_even_where_no_state_goes(make, name, bad):
    surrogate, network, load_pu = case(make)
    with torch.no_grad():
        getattr(network, name)[0, 0, -1] = bad
    loss = surrogate.rollout(network, 1e-3 * load_pu).loss(1.0, 1.0)
    loss.sum().backward()
    assert loss.isnan().all()


@both
def test_threads_and_no_grad_change_no_digit(make):
    surrogate, network, _ = case(make)
    load_pu = loads_for(np.random.default_rng(1), surrogate, batch=30)
    before = torch.get_num_threads()
    outcomes = []
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            outcomes.append(results(surrogate.rollout, network, load_pu))
    finally:
        torch.set_num_threads(before)
    assert all(map(torch.equal, *outcomes))
    with torch.no_grad():
        assert torch.equal(surrogate.rollout(network, load_pu).nadir, outcomes[0][0])


@both
def test_single_precision_tensors_get_single_precision_results(make):
    surrogate, network, load_pu = case(make)
    expected = results(surrogate.rollout, network, load_pu)
    for ours, theirs in zip(
        results(surrogate.rollout, network.float(), load_pu.float()), expected, strict=True
    ):
        assert ours.dtype == torch.float32
        assert (ours - theirs).abs().max() < 1e-3 * theirs.abs().max()


@both
def test_the_reference_runs_on_another_device(make):
    surrogate, network, load_pu = case(make, steps=3, limit_pu=0.1, lag_s=0.03)
    network = network.to("meta")
    loss = surrogate.rollout(network, load_pu.to("meta")).loss(1.0, 1.0)
    loss.sum().backward()
    assert (loss.device.type, loss.shape, network.mu.grad.device.type) == ("meta", (len(load_pu),), "meta")


@both
def test_a_cost_function_of_the_users_takes_the_reference(make):
    zeta = np.array([0.5, 1.0, 1.5])
    custom, network, load_pu = case(make, unit_count=3, costs=Costs.custom(lambda x: x**4 / 4, zeta))
    power, _, _ = case(make, unit_count=3, costs=Costs.power_law(zeta**3, 4))
    pairs = zip(*(results(each.rollout, network, load_pu) for each in (custom, power)), strict=True)
    assert all((ours - theirs).abs().max() < TOLERANCE * theirs.abs().max() for ours, theirs in pairs)


@both
def test_a_gradient_by_the_load_takes_the_reference(make):
    surrogate, network, load_pu = case(make, steps=5)
    surrogate.rollout(network, load_pu.requires_grad_()).nadir.sum().backward()
    assert load_pu.grad.any()


def test_with_numba_turned_off_the_reference_runs(monkeypatch):
    surrogate, network, load_pu = case(swing, steps=5)
    monkeypatch.setattr("numba.config.DISABLE_JIT", 1)
    assert surrogate.rollout(network, load_pu).nadir.all()
    assert "_kernel" not in vars(surrogate)


@both
def test_wrong_shapes_are_refused_before_they_reach_unchecked_memory(make):
    surrogate, network, load_pu = case(make, unit_count=2)
    _, larger, _ = case(make, unit_count=3)
    with pytest.raises(ValueError, match="3 units"):
        surrogate.rollout(larger, load_pu)
    for wrong in (load_pu[0], load_pu[:, :1], load_pu[:, :-1], load_pu[None], load_pu[:0]):
        with pytest.raises(ValueError, match="shape"):
            surrogate.rollout(network, wrong)


def test_a_second_process_compiles_nothing():
    assert worst_error(*case(swing, steps=30)) < TOLERANCE
    script = (
        "from test_kernels import *; surrogate, *inputs = case(swing); results(surrogate.rollout, *inputs)\n"
        "print([len(each.stats.cache_misses) for each in (swing_kernel._forward, swing_kernel._backward)])"
    )
    assert swing_kernel._forward.signatures, "the rollout did not use the kernel"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)
    assert done.stdout.strip() == "[0, 0]", done.stderr
