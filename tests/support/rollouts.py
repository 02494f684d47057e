"""Random steppers, networks and loads, and the comparison of a kernel with autograd on plain torch."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from cosim.simulate.linearized.discrete_plant import DiscretePlant
from cosim.train.networks.monotone import StackedReLU
from cosim.train.networks.proportional import ProportionalPath
from cosim.train.steppers.base import Stepper
from cosim.train.steppers.linearized import LinearizedStepper
from cosim.train.steppers.swing import SwingStepper
from tests.support.random_loops import random_law, random_swing_model, random_units

TOLERANCE = 1e-8
"""The relative error that a kernel may have against autograd."""


class Case(NamedTuple):
    stepper: Stepper
    network: StackedReLU
    load_pu: torch.Tensor


def swing(rng, *, steps=40, **options):
    """Return a stepper of a random swing model."""
    return SwingStepper(random_swing_model(rng, **options), 2e-3, steps)


def linearized(rng, *, lag_s=0.0, own_delayed=False, steps=30, law="marginal", unit_count=None, **options):
    """Return a stepper of a random stable plant with five buses and one area."""
    states = rng.integers(3, 14)
    units = unit_count or rng.integers(2, 7)
    machines = rng.integers(1, 6)
    rotation, _ = np.linalg.qr(rng.normal(size=(states, states)))
    unit_input = 0.03 * rng.normal(size=(states, units))
    load_input = 0.03 * rng.normal(size=(states, 5))
    meter_output = 0.3 * rng.normal(size=(units, states))
    plant = DiscretePlant(
        transition=0.95 * rotation,
        unit_input=unit_input,
        load_input=load_input,
        schedule_input=np.zeros((states, 0)),
        meter_output=meter_output,
        error_output=meter_output / (-2 * np.pi),
        speed_output=0.1 * rng.normal(size=(machines, states)),
        step_s=0.01,
        substeps=int(rng.integers(1, 4)),
        lead_s=np.full(units, 0.05),
    )
    law = random_law(rng, random_units(rng, units, **options), law, lag_s, own_delayed)
    return LinearizedStepper(plant, law, steps)


def with_plant(stepper, **changes):
    """Return a linearized stepper whose plant differs in these fields."""
    return LinearizedStepper(replace(stepper.plant, **changes), stepper.law, stepper.steps)


def random_network(rng, stepper, segments=6):
    units = len(stepper.law.units)
    slopes = rng.uniform(1, 9, (units, 2, segments))
    widths = rng.uniform(0, 0.02, (units, 2, segments - 1))
    return StackedReLU(torch.tensor(slopes), torch.tensor(widths), 0.1, 10.0)


def with_path(rng, network, shape="network"):
    """Give the network a proportional path with knots where these loops go. One unit has no droop."""
    caps_pu_per_hz = rng.uniform(0.5, 3, len(network.mu))
    caps_pu_per_hz[1] = 0.0
    path = ProportionalPath(caps_pu_per_hz, shape, width_factor=3.0)
    with torch.no_grad():
        path.mu.copy_(torch.tensor(rng.uniform(0.2, 1.3, path.mu.shape)))
    network.proportional_path = path
    return network


def random_loads(rng, stepper, batch=11):
    return torch.tensor(rng.uniform(-2, 2, (batch, stepper.buses)))


def random_case(make_stepper, seed=0, **options):
    rng = np.random.default_rng(seed)
    stepper = make_stepper(rng, **options)
    return Case(stepper, random_network(rng, stepper), random_loads(rng, stepper))


def terms_and_gradients(rollout, network, load_pu):
    """Return each term of the loss with its own gradients, so that a small one cannot hide behind a large."""
    parameters = [parameter for parameter in network.parameters() if parameter.numel()]
    values = []
    for term in rollout(network, load_pu):
        weights = torch.linspace(0.5, 1.5, len(term)).to(term)
        values += [term.detach(), *torch.autograd.grad(term @ weights, parameters, retain_graph=True)]
    return values


def worst_relative_error(values, expected):
    pairs = zip(values, expected, strict=True)
    return torch.stack([(ours - theirs).abs().max() / theirs.abs().max() for ours, theirs in pairs]).max()


def worst_error(stepper, network, load_pu, reference=None):
    """Return the kernel's worst relative error against autograd on this stepper, or on `reference`."""
    expected = terms_and_gradients((reference or stepper).reference, network, load_pu)
    assert all(value.isfinite().all() for value in expected)
    assert all(value.any() for value in expected)
    return worst_relative_error(terms_and_gradients(stepper.rollout, network, load_pu), expected)
