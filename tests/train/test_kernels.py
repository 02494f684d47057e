"""The compiled rollouts against torch's autograd on the plain ones."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
import torch

from cosim.control.euler import EulerLaw
from cosim.simulate.linearized.closed_loop import Actuators, ClosedLoop, IntegralControl
from cosim.study.costs.functions import Costs
from cosim.train.kernels import swing as swing_kernel
from cosim.train.networks.monotone import AlignedReLU
from cosim.train.steppers.noise import Noise, NoiseStepper
from cosim.train.steppers.swing import SwingStepper
from tests.support.paths import ROOT
from tests.support.processes import run_python
from tests.support.rollouts import (
    TOLERANCE,
    linearized,
    random_case,
    random_loads,
    random_network,
    swing,
    terms_and_gradients,
    with_path,
    with_plant,
    worst_error,
    worst_relative_error,
)

both = pytest.mark.parametrize("make", [swing, linearized])


@pytest.mark.slow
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
    assert worst_error(*random_case(make, [seed, len(law)], law=law, **options)) < TOLERANCE


@both
@pytest.mark.parametrize("shape", ["network", "per_bus", "deadband"])
@pytest.mark.parametrize("options", [{"power": 2}, {"limit_pu": 0.1, "lag_s": 0.03}])
def test_with_a_proportional_path(make, shape, options):
    stepper, network, load_pu = random_case(make, len(shape), unit_count=3, **options)
    assert worst_error(stepper, with_path(np.random.default_rng(0), network, shape), load_pu) < TOLERANCE


@pytest.mark.parametrize("stages", [1, 2, 5])
def test_with_chebyshevs_stages(stages):
    stepper, network, load_pu = random_case(linearized, stages, unit_count=3, limit_pu=0.2)
    stepper = with_plant(stepper, substeps=stages, accelerated=True)
    assert worst_error(stepper, with_path(np.random.default_rng(0), network), load_pu) < TOLERANCE


@pytest.mark.parametrize("options", [{}, {"lag_s": 0.03, "limit_pu": 0.1}])
def test_with_ramp_rates_on_all_units_but_one(options):
    free, network, load_pu = random_case(linearized, **options)
    rng = np.random.default_rng(1)
    count = len(free.law.units)
    ramp_pu = np.r_[np.inf, rng.uniform(0.002, 0.02, count - 1)]
    ramped = with_plant(free, ramp_pu=ramp_pu, lead_s=rng.uniform(0.01, 0.05, count))
    assert worst_error(ramped, network, load_pu) < TOLERANCE
    cost_ratio = ramped.rollout(network, load_pu).cost / free.rollout(network, load_pu).cost
    assert (cost_ratio - 1).abs().max() > 0.01


def case_with(seed, *, ramped, has_areas, has_path):
    """Return a linearized case with limits. With areas, the frequency errors differ from the meters."""
    stepper, network, load_pu = random_case(linearized, seed, limit_pu=0.2, lag_s=0.02 if ramped else 0.0)
    rng = np.random.default_rng(seed)
    count = len(stepper.law.units)
    changes = {"lead_s": rng.uniform(0.02, 0.1, count)}
    if ramped:
        changes["ramp_pu"] = rng.uniform(0.01, 0.05, count)
    if has_areas:
        changes["error_output"] = 0.1 * rng.normal(size=stepper.plant.meter_output.shape)
    if has_path:
        network = with_path(rng, network)
    return with_plant(stepper, **changes), network, load_pu


def under_noise(stepper):
    """Return a noise stepper of the same loop, and a batch of noise for it."""
    noisy = NoiseStepper(
        stepper.plant, stepper.law, load_s=0.07, sample_s=0.04, warm_up_s=0.05, counted_s=0.3
    )
    rng = np.random.default_rng(1)
    count = len(stepper.law.units)
    noise = Noise(
        command_pu=torch.tensor(rng.normal(0, 0.1, (9, count))),
        load_pu=torch.tensor(rng.normal(0, 1.0, (9, noisy.samples, stepper.buses))),
        misread_hz=torch.tensor(rng.normal(0, 0.02, (9, noisy.readings, count))),
    )
    return noisy, noise


every_combination = pytest.mark.parametrize(
    ("seed", "options"),
    [
        (seed, {"ramped": ramped, "has_areas": has_areas, "has_path": has_path})
        for seed, (has_path, has_areas, ramped) in enumerate(product([False, True], repeat=3))
    ],
)


@every_combination
def test_with_ramps_areas_and_a_proportional_path(seed, options):
    assert worst_error(*case_with(seed, **options)) < TOLERANCE


@every_combination
def test_under_noise(seed, options):
    stepper, network, _ = case_with(seed, **options)
    noisy, noise = under_noise(stepper)
    assert worst_error(noisy, network, noise) < TOLERANCE


@every_combination
def test_the_kernel_takes_the_steps_that_the_simulator_takes_in_numpy(seed, options):
    """Here the curves are those of the saved policy, and one run is a vector and not a row of a batch."""
    stepper, network, load_pu = case_with(seed, **options)
    plant = stepper.plant
    policy = network.policy(stepper.law.units.buses)
    law = EulerLaw(stepper.law, plant.substep_s)
    zeros = np.zeros(len(policy.buses))
    control = IntegralControl(plant, law, policy, policy.proportional, state_rad=zeros, command_pu=zeros)
    actuators = Actuators(plant, law.min_pu, law.max_pu, zeros)
    loop = ClosedLoop(plant, control, actuators, x=np.zeros(len(plant.transition)))
    speeds_pu = []
    costs = []
    for _ in range(stepper.steps):
        speeds_pu.append(loop.step(plant.load_input @ load_pu[0].numpy()))
        costs.append(law.cost(loop.injection_pu))

    terms = stepper.rollout(network, load_pu)
    assert terms.nadir[0].item() == pytest.approx(np.abs(speeds_pu).max(axis=0).sum(), rel=TOLERANCE)
    assert terms.cost[0].item() == pytest.approx(np.mean(costs), rel=TOLERANCE)


def test_too_little_noise_is_refused_before_it_reaches_unchecked_memory():
    stepper, network, _ = random_case(linearized)
    noisy, noise = under_noise(stepper)
    with pytest.raises(ValueError, match="do not fit the kernel"):
        noisy.rollout(network, noise._replace(misread_hz=noise.misread_hz[:, 1:]))


@both
@pytest.mark.parametrize(
    "change", [{"law": "scaled"}, {"limit_pu": 0.1}, {"lag_s": 0.03}, {"lag_s": 0.01, "own_delayed": True}]
)
def test_the_comparison_sees_each_option(make, change):
    options = {"lag_s": 0.01, "steps": 30}
    other, _, _ = random_case(make, **options | change)
    assert worst_error(*random_case(make, **options), reference=other) > 100 * TOLERANCE


@both
@pytest.mark.parametrize(("steps", "batch"), [(4, 1), (5, 8), (16, 9), (17, 17)])
def test_any_horizon_and_batch(make, steps, batch):
    rng = np.random.default_rng(steps)
    stepper = make(rng, steps=steps)
    network = random_network(rng, stepper, segments=1)
    assert worst_error(stepper, network, random_loads(rng, stepper, batch)) < TOLERANCE


@both
def test_a_single_unit_has_no_links(make):
    assert worst_error(*random_case(make, unit_count=1)) < TOLERANCE


@both
@pytest.mark.parametrize("shape", [(1, 1), (3, 1), (3, 4)], ids=["single", "per_bus", "aligned"])
def test_linear_gains_and_aligned_knots(make, shape):
    stepper, _, load_pu = random_case(make, unit_count=3)
    slopes = torch.tensor(np.random.default_rng(0).uniform(1, 9, shape))
    network = AlignedReLU(slopes, slopes.new_full((3, shape[1] - 1), 0.03), 0.1, 10.0)
    assert worst_error(stepper, network, load_pu) < TOLERANCE


@both
def test_states_may_cross_many_segments_in_a_step_and_some_may_be_empty(make):
    stepper, _, load_pu = random_case(make)
    network = random_network(np.random.default_rng(1), stepper, segments=40)
    with torch.no_grad():
        network.chi *= 0.2
        network.chi[..., 1::3] = 0
    assert worst_error(stepper, network, load_pu) < TOLERANCE


@pytest.mark.parametrize("reach_rad", [np.pi / 2, 4.0, 1e3])
def test_any_angle(reach_rad):
    stepper, network, load_pu = random_case(swing, buses=8, steps=30)
    model = replace(stepper.model, shift_rad=np.linspace(-reach_rad, reach_rad, len(stepper.model.lines)))
    # No study starts from such angles, so the search for a balanced start is skipped.
    vars(model)["rest_angle_rad"] = model.angle_rad
    assert worst_error(SwingStepper(model, 2e-3, stepper.steps), network, load_pu) < TOLERANCE


def test_a_rollout_that_slips_poles():
    stepper, network, load_pu = random_case(swing, law="scaled", limit_pu=1.0, steps=90)
    # Several times what the lines at a bus can carry, in some lanes of a chunk and not in others.
    load_pu[::2] *= 200
    assert worst_error(stepper, network, load_pu) < TOLERANCE


@both
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, 1e300])
def test_a_bad_disturbance_spoils_its_own_loss_alone(make, bad):
    stepper, network, load_pu = random_case(make)
    clean = stepper.rollout(network, load_pu).loss(1.0, 1.0)
    load_pu[3] = bad
    loss = stepper.rollout(network, load_pu).loss(1.0, 1.0)
    others = torch.arange(len(loss)) != 3
    assert not loss[3].isfinite()
    assert torch.equal(loss[others], clean[others])
    loss.sum().backward()
    assert not network.mu.grad.isfinite().all()


@both
@pytest.mark.parametrize("name", ["mu", "chi"])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_bad_parameter_shows_in_the_loss_even_where_no_state_goes(make, name, bad):
    stepper, network, load_pu = random_case(make)
    with torch.no_grad():
        getattr(network, name)[0, 0, -1] = bad
    loss = stepper.rollout(network, 1e-3 * load_pu).loss(1.0, 1.0)
    loss.sum().backward()
    assert loss.isnan().all()


@both
def test_threads_and_no_grad_change_no_digit(make):
    stepper, network, _ = random_case(make)
    load_pu = random_loads(np.random.default_rng(1), stepper, batch=30)
    before = torch.get_num_threads()
    outcomes = []
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            outcomes.append(terms_and_gradients(stepper.rollout, network, load_pu))
    finally:
        torch.set_num_threads(before)
    assert all(map(torch.equal, *outcomes))
    with torch.no_grad():
        assert torch.equal(stepper.rollout(network, load_pu).nadir, outcomes[0][0])


@both
def test_single_precision_tensors_get_single_precision_results(make):
    stepper, network, load_pu = random_case(make)
    expected = terms_and_gradients(stepper.rollout, network, load_pu)
    single = terms_and_gradients(stepper.rollout, network.float(), load_pu.float())
    assert {value.dtype for value in single} == {torch.float32}
    assert worst_relative_error(single, expected) < 1e-3


@pytest.mark.slow
@both
def test_the_reference_runs_on_another_device(make):
    stepper, network, load_pu = random_case(make, steps=3, limit_pu=0.1, lag_s=0.03)
    network = network.to("meta")
    loss = stepper.rollout(network, load_pu.to("meta")).loss(1.0, 1.0)
    loss.sum().backward()
    assert loss.device.type == "meta"
    assert loss.shape == (len(load_pu),)
    assert network.mu.grad.device.type == "meta"


@both
def test_a_cost_function_of_the_users_takes_the_reference(make):
    zeta = np.array([0.5, 1.0, 1.5])
    custom, network, load_pu = random_case(make, unit_count=3, costs=Costs.custom(lambda x: x**4 / 4, zeta))
    power, _, _ = random_case(make, unit_count=3, costs=Costs.power_law(zeta**3, 4))
    by_reference = terms_and_gradients(custom.rollout, network, load_pu)
    by_kernel = terms_and_gradients(power.rollout, network, load_pu)
    assert worst_relative_error(by_reference, by_kernel) < TOLERANCE


@both
def test_a_gradient_by_the_load_takes_the_reference(make):
    stepper, network, load_pu = random_case(make, steps=5)
    stepper.rollout(network, load_pu.requires_grad_()).nadir.sum().backward()
    assert load_pu.grad.any()


def test_with_numba_turned_off_the_reference_runs(monkeypatch):
    stepper, network, load_pu = random_case(swing, steps=5)
    monkeypatch.setattr("numba.config.DISABLE_JIT", 1)
    assert stepper.rollout(network, load_pu).nadir.all()
    assert "_kernel" not in vars(stepper)


@both
def test_wrong_shapes_are_refused_before_they_reach_unchecked_memory(make):
    stepper, network, load_pu = random_case(make, unit_count=2)
    _, larger, _ = random_case(make, unit_count=3)
    with pytest.raises(ValueError, match="3 units"):
        stepper.rollout(larger, load_pu)
    for wrong in (load_pu[0], load_pu[:, :1], load_pu[:, :-1], load_pu[None], load_pu[:0]):
        with pytest.raises(ValueError, match="shape"):
            stepper.rollout(network, wrong)


COUNT_COMPILATIONS = """
from cosim.train.kernels.swing import _backward, _forward
from tests.support.rollouts import random_case, swing, terms_and_gradients

stepper, network, load_pu = random_case(swing, steps=5)
terms_and_gradients(stepper.rollout, network, load_pu)
print([(len(each.stats.cache_hits), len(each.stats.cache_misses)) for each in (_forward, _backward)])
"""


@pytest.mark.slow
def test_a_second_process_compiles_nothing():
    stepper, network, load_pu = random_case(swing, steps=5)
    terms_and_gradients(stepper.rollout, network, load_pu)
    assert swing_kernel._forward.signatures, "the rollout did not use the kernel"
    assert run_python(ROOT, "-c", COUNT_COMPILATIONS).strip() == "[(1, 0), (1, 0)]"
