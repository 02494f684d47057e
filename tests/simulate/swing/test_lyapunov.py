"""The paper's two theorems, on random small networks."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import sympy
from scipy.integrate import quad

from cosim.control.policy import Policy
from cosim.dispatch.model import optimize
from cosim.simulate.swing.lyapunov import Lyapunov
from cosim.study.costs.functions import Costs
from tests.support.errors import refused
from tests.support.random_loops import random_policy, random_swing_model

COSTS = {
    "quadratic": lambda c: Costs.power_law(c, 2),
    "quartic": lambda c: Costs.power_law(c, 4),
    "sextic": lambda c: Costs.power_law(c, 6),
    "money": lambda c: Costs.in_money(0.01 * c, 20 + c[::-1], 100.0),
    "cosh": lambda c: Costs.custom(sympy.cosh, c),
}


def loop(law="marginal", cost="quartic"):
    """Return a model, a policy, a load and the generator. Each law and kind of cost gets its own."""
    rng = np.random.default_rng([len(law), list(COSTS).index(cost)])
    model = random_swing_model(rng, law=law)
    costs = COSTS[cost](rng.uniform(0.2, 1, len(model.units)))
    model = replace(model, law=replace(model.law, units=replace(model.units, costs=costs)))
    load_pu = rng.choice([-1, 1]) * rng.uniform(0, 2, len(model.damping_pu))
    return model, random_policy(rng, model.units.buses), load_pu, rng


def states_near(model, lyapunov, rng, count):
    sizes = [len(model.damping_pu), len(model.machine_buses), len(model.units)]
    reach = np.repeat([0.3, 0.01, 0.3], sizes)
    states = lyapunov.equilibrium + rng.uniform(-reach, reach, (count, len(reach)))
    assert np.abs(model.across_rad(model.split(states).angle_rad)).max() < np.pi / 2
    return states


def solved(model, policy, load_pu, start):
    """Return the times and the states of the solver's steps, until long after all has settled."""
    steps = [(0.0, start), *model.solve(policy, lambda _: load_pu, start, (0.0, 1e5))]
    return np.array([time_s for time_s, _ in steps]), np.array([state for _, state in steps])


@cache
def solved_from_a_random_state(law, cost):
    model, policy, load_pu, rng = loop(law, cost)
    (start,) = states_near(model, Lyapunov.of_model(model, policy, load_pu), rng, 1)
    return solved(model, policy, load_pu, start)


every_loop = pytest.mark.parametrize(
    ("law", "cost"), [(law, cost) for law in ("marginal", "scaled") for cost in COSTS]
)
# The messages of the scaled law take nothing from a cost but its ζ, so one kind stands for all in a run.
every_kind_of_message = pytest.mark.parametrize(
    ("law", "cost"), [*(("marginal", cost) for cost in COSTS), ("scaled", "quartic")]
)


@pytest.mark.slow
@every_kind_of_message
def test_theorem_1_simulation_closed_form_and_ipopt_agree(law, cost):
    model, policy, load_pu, _ = loop(law, cost)
    _, states = solved_from_a_random_state(law, cost)
    angle_rad, speed_pu, state_rad = model.split(states[-1])

    zeta = model.units.costs.zeta
    offset = model.units.costs.offset
    # The paper's formula. Linear terms in the costs, which it does not have, shift it.
    closed_form_pu = ((load_pu.sum() + (offset / zeta).sum()) / (1 / zeta).sum() - offset) / zeta
    optimum = optimize(model.units, 100 * load_pu.sum())
    assert policy(state_rad) == pytest.approx(closed_form_pu, rel=1e-6)
    assert optimum.injection_mw / 100 == pytest.approx(closed_form_pu, rel=1e-6)
    assert np.abs(speed_pu).max() < 1e-10
    expected = model.split(model.equilibrium(policy, load_pu))
    assert model.across_rad(angle_rad) == pytest.approx(model.across_rad(expected.angle_rad), abs=1e-7)
    assert state_rad == pytest.approx(expected.state_rad, rel=1e-6)


def test_theorem_1_needs_a_connected_graph():
    model, policy, load_pu, _ = loop()
    graph = model.law.graph
    model = replace(model, law=replace(model.law, graph=graph.select((graph.links != 0).all(axis=1))))
    _, states = solved(model, policy, load_pu, model.rest(policy))
    injection_mw = 100 * policy(model.split(states[-1]).state_rad)
    assert injection_mw.sum() == pytest.approx(100 * load_pu.sum())
    assert injection_mw != pytest.approx(optimize(model.units, 100 * load_pu.sum()).injection_mw, rel=0.01)


@pytest.mark.slow
@every_kind_of_message
def test_theorem_2_w_never_rises_along_a_trajectory(law, cost):
    model, policy, load_pu, _ = loop(law, cost)
    lyapunov = Lyapunov.of_model(model, policy, load_pu)
    time_s, states = solved_from_a_random_state(law, cost)
    early = time_s <= 3.0
    values = lyapunov.value(states[early])
    derivatives = lyapunov.derivative(states[early])
    assert np.diff(values).max() <= 1e-12 * values[0]
    assert (derivatives < 0).all()
    assert 0 < values[-1] < 0.2 * values[0]
    assert np.trapezoid(derivatives, time_s[early]) == pytest.approx(values[-1] - values[0], rel=0.01)


@every_loop
def test_theorem_2_the_papers_expression_is_the_derivative_of_w(law, cost):
    model, policy, load_pu, rng = loop(law, cost)
    lyapunov = Lyapunov.of_model(model, policy, load_pu)
    states = states_near(model, lyapunov, rng, 30)
    nudge = 1e-7 * np.array([model.rate(state, policy, load_pu) for state in states])
    slope = (lyapunov.value(states + nudge) - lyapunov.value(states - nudge)) / 2e-7
    assert lyapunov.derivative(states) == pytest.approx(slope, rel=1e-6)
    assert (lyapunov.value(states) > 0).all()
    assert lyapunov.value(lyapunov.equilibrium) == 0
    assert lyapunov.derivative(lyapunov.equilibrium) == pytest.approx(0, abs=1e-20)


def test_w_is_the_papers_function_term_by_term():
    model, policy, load_pu, rng = loop()
    lyapunov = Lyapunov.of_model(model, policy, load_pu)
    state = states_near(model, lyapunov, rng, 1)[0]
    angle, speed, s = model.split(state)
    final_angle, _, final_s = model.split(lyapunov.equilibrium)

    def potential(angle):
        return -model.coupling_pu @ np.cos(model.across_rad(angle))

    def integral(s):
        crossings = (policy.knots_rad / s[:, None]).ravel()
        return quad(lambda share: policy(share * s) @ s, 0, 1, points=crossings, limit=200)[0]

    expected = np.pi * model.frequency_hz * speed**2 @ model.inertia_s
    expected += (
        potential(angle) - potential(final_angle) - model.outflow_pu(final_angle) @ (angle - final_angle)
    )
    expected += integral(s) - integral(final_s) - policy(final_s) @ (s - final_s)
    assert lyapunov.value(state) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("law", ["marginal", "scaled"])
def test_a_policy_that_is_not_monotone_breaks_theorem_2(law):
    """dW/dt ≤ 0 holds for any policy. What fails is W > 0, so a falling W leads away from the equilibrium."""
    model, _, load_pu, _ = loop(law)
    units = len(model.units)
    no_load_pu = 0 * load_pu
    for middle_slope in (2.0, -2.0):
        policy = Policy(model.units.buses, np.tile([-0.2, 0.2], (units, 1)), np.full((units, 3), 2.0))
        policy.slopes[:, 1] = middle_slope  # Behind the constructor's back, which refuses a falling curve.
        lyapunov = Lyapunov.of_model(model, policy, no_load_pu)
        assert not model.split(lyapunov.equilibrium).state_rad.any()
        start = lyapunov.equilibrium.copy()
        start[-units:] = 1e-3
        values = lyapunov.trajectory(10.0, start).value
        if middle_slope > 0:
            assert 0 < values.iloc[-1] < 0.1 * values[0]
        else:
            assert values.iloc[-1] < 1000 * values[0] < 0


@pytest.mark.slow
def test_w_rises_along_the_trajectory_of_another_model():
    """The check on a trajectory can fail: these states follow other equations than those W was made for."""
    model, policy, load_pu, _ = loop()
    lyapunov = Lyapunov.of_model(model, policy, load_pu)
    other = replace(model, damping_pu=model.damping_pu / 20, inertia_s=5 * model.inertia_s)
    states = np.array([state for _, state in other.solve(policy, lambda _: load_pu, lyapunov.rest, (0, 1.0))])
    assert np.diff(lyapunov.value(states)).max() > 1e-6 * lyapunov.value(lyapunov.rest)


@pytest.mark.parametrize(
    ("call", "field"),
    [
        (lambda lyapunov: lyapunov.value(np.zeros(2)), "state"),
        (lambda lyapunov: lyapunov.trajectory(1.0, np.array([lyapunov.rest] * 2)), "start"),
        (lambda lyapunov: lyapunov.trajectory(1.0, np.nan * lyapunov.rest), "start"),
        (lambda lyapunov: lyapunov.trajectory(np.inf), "duration_s"),
    ],
)
def test_a_bad_argument_is_refused(call, field):
    model, policy, load_pu, _ = loop()
    with refused("invalid", field=field):
        call(Lyapunov.of_model(model, policy, load_pu))


def test_a_load_without_an_equilibrium_is_refused():
    model, policy, load_pu, _ = loop()
    with refused("no_operating_point"):
        Lyapunov.of_model(model, policy, np.r_[500.0, load_pu[1:]])


def test_units_with_limits_are_refused():
    rng = np.random.default_rng(0)
    model = random_swing_model(rng, limit_pu=1.0)
    with refused("unsupported", field="max_mw"):
        Lyapunov.of_model(model, random_policy(rng, model.units.buses), np.zeros_like(model.damping_pu))
