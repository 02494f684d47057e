"""Every back end against the one statement of the law, with a further term on each of its signals."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from scipy import linalg, sparse

from cosim.control.law import Law, Signals
from cosim.linear.loop import Loop
from cosim.linear.plant import full_plant
from cosim.linear.slopes import Slopes
from cosim.simulate.andes.linearize.descriptors import jacobian
from cosim.simulate.andes.simulator import AndesSimulator
from cosim.simulate.linearized.discrete_plant import discretize
from cosim.simulate.linearized.simulator import LinearizedSimulator
from cosim.simulate.swing.model import SwingModel
from cosim.simulate.swing.simulator import SwingSimulator
from cosim.study.events.catalog import LoadStep
from cosim.train.loss import LossTerms
from cosim.train.networks.monotone import AlignedReLU
from cosim.train.steppers.linearized import LinearizedStepper
from cosim.train.steppers.swing import SwingStepper
from tests.support import four_buses
from tests.support.grids import changed, linear
from tests.support.random_loops import random_law, random_units
from tests.support.rollouts import TOLERANCE, linearized, random_case, swing, worst_error

pytestmark = pytest.mark.slow


GAIN = 0.1
LOAD_PU = 0.01
START_S = 0.1
END_S = 3.0
SIZES = Signals(frequency=0.5, state=0.3, command=3.0, message=3.0, received=3.0)


@pytest.mark.parametrize("own_delayed", [False, True])
def test_the_statement_is_the_papers(own_delayed):
    rng = np.random.default_rng(0)
    law = random_law(rng, random_units(rng, 6), "marginal", own_delayed=own_delayed)
    signals = Signals(*rng.normal(size=(5, 6)))
    costs = law.units.costs
    expected = -signals.frequency
    own_message = signals.received if own_delayed else signals.message
    for ends, weight in zip(law.graph.links, law.graph.weights, strict=True):
        for i, j in (ends, ends[::-1]):
            expected[i] -= (
                law.control.weight * costs.zeta[i] * weight * (own_message[i] - signals.received[j])
            )
    np.testing.assert_allclose(law.rate_of(signals), expected)
    np.testing.assert_allclose(law.matrix @ np.concatenate(signals), expected)
    np.testing.assert_allclose(law.message(signals.command), costs.coefficient * signals.command**3)


@pytest.fixture
def further_terms(monkeypatch):
    """Add a term on each signal, and return the paper's statement.

    Each is full and unsymmetric, so that a transposed one shows too.
    """
    papers = Law._statement

    def statement(law):
        yield from papers(law)
        rng = np.random.default_rng(1)
        count = len(law.units)
        for signal, size in SIZES._asdict().items():
            matrix = np.eye(count) + rng.uniform(0, 1, (count, count)) / count
            yield signal, sparse.csr_array(-size * matrix)

    monkeypatch.setattr(Law, "_statement", statement)
    return papers


@cache
def study():
    base = changed(
        four_buses.base_study(),
        training={"step_s": 0.002},
        simulation={"step_s": 0.02},
        swing={"generator_damping_pu": 30.0, "load_damping_pu": 60.0},
    )
    events = [LoadStep(bus=3, power_mw=100 * LOAD_PU, time_s=START_S)]
    return replace(base, settings=base.settings.model_copy(update={"events": events}))


def load_pu():
    return LOAD_PU * (np.array(study().grid.buses) == 3)


def final_states(matrix, forcing):
    """Return the last two states, the integral ones, of a linear system after a step from zero."""
    whole = np.block([[matrix, forcing[:, None]], [np.zeros(len(matrix) + 1)]])
    return linalg.expm(END_S * whole)[-3:-1, -1]


def exact(model, terms):
    """Return the integral states at the end, from the terms alone and a plant without any controller."""
    if model == "andes":
        plant = full_plant(study())
        a = plant.a
        units = plant.unit_input
        load = plant.load_input @ load_pu()
        meters = plant.meter_output
    else:
        bare = SwingModel.from_study(study())
        size = len(bare.rest(None)) - 2
        a = bare.jacobian(None, np.zeros(2), bare.angle_rad).toarray()[:size, :size]
        units = np.r_[np.zeros((4, 2)), np.diag(1 / bare.inertia_s)]
        load = bare.rate(bare.rest(None), None, load_pu())[:size]
        meters = np.c_[np.zeros((2, 4)), bare.nominal_rad_s * np.eye(2)]
    terms = Signals(*(term.toarray() for term in terms))
    by_command = terms.command + (terms.message + terms.received) * study().units.costs.zeta
    matrix = np.block([[a, GAIN * units], [terms.frequency @ meters, terms.state + GAIN * by_command]])
    return final_states(matrix, np.r_[load, 0, 0])


def by_modes():
    plant = full_plant(study())
    matrix = Loop.intact(study(), plant).matrix(Slopes(np.full(2, GAIN)))
    return final_states(matrix, np.r_[plant.load_input @ load_pu(), 0, 0])


def by_simulator(kind):
    return kind(study()).run(linear(study(), GAIN), for_s=END_S).traces.state_rad[-1]


def by_swing_modes():
    model = SwingModel.from_study(study())
    matrix = model.jacobian(GAIN, np.zeros(2), model.angle_rad).toarray()
    return final_states(matrix, model.rate(model.rest(None), None, load_pu()))


def by_rollout(stepper):
    loads = torch.tensor(load_pu())[None]
    network = AlignedReLU(loads.new_full((2, 1), GAIN), loads.new_zeros((2, 0)), 0.01, 1.0)
    law = stepper.euler_law(loads)
    with torch.no_grad():
        steps = list(stepper.march(law, network.curves(), loads))
        by_kernel = stepper.rollout(network, loads)
    injection_pu = torch.stack([step.injection_pu for step in steps])
    speed_pu = torch.stack([step.speed_pu for step in steps])
    torch.testing.assert_close(by_kernel, LossTerms.of(law, injection_pu, speed_pu), rtol=1e-9, atol=0)
    return steps[-1].state_rad[0].numpy()


def by_linearized_rollout():
    return by_rollout(LinearizedStepper(discretize(study(), full_plant(study())), Law.of(study()), 1500))


def by_swing_rollout():
    return by_rollout(SwingStepper(SwingModel.from_study(study()), 2e-3, 1500))


BACK_ENDS = {
    "modes": ("andes", by_modes),
    "ANDES": ("andes", lambda: by_simulator(AndesSimulator)),
    "linearized simulator": ("andes", lambda: by_simulator(LinearizedSimulator)),
    "linearized rollout and kernel": ("andes", by_linearized_rollout),
    "swing modes": ("swing", by_swing_modes),
    "swing simulator": ("swing", lambda: by_simulator(SwingSimulator)),
    "swing rollout and kernel": ("swing", by_swing_rollout),
}


@pytest.mark.parametrize("back_end", BACK_ENDS)
def test_every_back_end_follows_every_term(further_terms, back_end):
    model, run = BACK_ENDS[back_end]
    terms = Law.of(study()).terms
    state_rad = run()
    assert state_rad == pytest.approx(exact(model, terms), rel=0.005)

    # Each further term matters: the states are far from those without it.
    papers_terms = list(further_terms(Law.of(study())))
    for signal in Signals._fields:
        papers = sum((term for name, term in papers_terms if name == signal), 0 * terms.state)
        assert state_rad != pytest.approx(exact(model, terms._replace(**{signal: papers})), rel=0.03), signal


@pytest.mark.parametrize("make", [swing, linearized])
def test_the_kernels_gradients_follow_every_term_with_late_messages(further_terms, make):
    assert worst_error(*random_case(make, lag_s=0.03, limit_pu=0.1)) < TOLERANCE


def test_the_jacobian_in_andes_follows_every_term(further_terms):
    simulator = AndesSimulator(study())
    simulator.run(linear(study(), GAIN), for_s=0.1)
    model = simulator.system.RLDAI
    terms = Law.of(study()).terms
    rows = jacobian(simulator.system).toarray()[model.s.a]
    offset = simulator.system.dae.n
    for columns, expected in (
        (model.s.a, terms.state),
        (offset + model.f.a, 2 * np.pi * 60 * terms.frequency),
        (offset + model.cmd.a, terms.command),
        (offset + model.msg.a, terms.message + terms.received),
    ):
        np.testing.assert_allclose(rows[:, columns], expected.toarray())
