"""Costs against their definitions, and the properties that the controller rests on."""

import math

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from cosim.study.costs.functions import Costs
from tests.support.errors import refused
from tests.support.random_loops import random_law, random_units

C = np.array([0.02, 0.7, 3.0])
A = np.array([0.01, 0.02, 0.05])
B = np.array([10.0, 20.0, 25.0])
U_PU = np.array([[0.3, -1.2, 0.05], [-2.0, 0.4, 1.1]])
FORMS = {
    "quadratic": Costs.power_law(C, 2),
    "quartic": Costs.power_law(C, 4, np.array([1.0, 2.0, 3.0])),
    "eighth": Costs.power_law(C, 8),
    "money": Costs.in_money(A, B, 100.0),
    "cosh": Costs.custom(sympy.cosh, C),
    "custom square": Costs.custom(lambda x: x**2 + x, C),
}
every_form = pytest.mark.parametrize("costs", FORMS.values(), ids=FORMS)


def derivative(function, at):
    """Return the derivative by a complex step, which is exact to rounding."""
    return function(at + 1e-30j).imag / 1e-30


def law_of(costs, law):
    rng = np.random.default_rng(0)
    return random_law(rng, random_units(rng, len(costs.zeta), costs=costs), law)


def test_values_follow_their_definitions():
    assert_allclose(FORMS["quartic"].value(U_PU), C * U_PU**4 / 4 + [1, 2, 3])
    assert_allclose(FORMS["cosh"].value(U_PU), np.cosh(C * U_PU) / C)


@pytest.mark.parametrize("base_mva", [1.0, 100.0, 1000.0])
def test_money_is_reported_per_hour_and_per_mwh(base_mva):
    costs = Costs.in_money(A, B, base_mva)
    power_mw = 100 * U_PU
    assert_allclose(costs.value(power_mw / base_mva) * costs.scale, A * power_mw**2 + B * power_mw)
    assert_allclose(costs.marginal(power_mw / base_mva) * costs.price_scale, 2 * A * power_mw + B)


@every_form
def test_marginal_cost_is_the_gradient(costs):
    assert_allclose(costs.marginal(U_PU), derivative(costs.value, U_PU))


@every_form
@pytest.mark.parametrize("law", ["scaled", "marginal"])
def test_message_slope_is_the_gradient(costs, law):
    slope = np.broadcast_to(law_of(costs, law).message_slope(U_PU), U_PU.shape)
    assert_allclose(slope, derivative(law_of(costs, law).message, U_PU))


@every_form
def test_messages_agree_where_marginal_costs_do(costs):
    agreed_pu = (0.8 - costs.offset) / costs.zeta
    for values in (law_of(costs, "scaled").message(agreed_pu), costs.marginal(agreed_pu)):
        assert_allclose(values, values[0])


@every_form
def test_messages_rank_the_units_as_marginal_costs_do(costs):
    for u_pu in U_PU:
        assert_array_equal(law_of(costs, "scaled").message(u_pu).argsort(), costs.marginal(u_pu).argsort())


@pytest.mark.slow
@settings(derandomize=True, deadline=None, database=None)
@given(st.floats(1e-6, 1e6), st.sampled_from(range(2, 21, 2)), st.floats(1e-3, 50), st.sampled_from([-1, 1]))
def test_gradients_are_identical_up_to_scale(cost, power, size_pu, sign):
    costs = Costs.power_law(np.array([cost]), power)
    u_pu = np.array([sign * size_pu])
    assert_allclose(costs.marginal(u_pu), cost * u_pu ** (power - 1), rtol=1e-12)
    assert_allclose((costs.zeta * u_pu) ** (power - 1), cost * u_pu ** (power - 1), rtol=1e-12)


@pytest.mark.parametrize("rate", [1e-9, 0.01, 150.0, 1e9])
@pytest.mark.parametrize("law", ["scaled", "marginal"])
def test_currency_does_not_reach_the_dynamics(rate, law):
    dollars = FORMS["money"]
    other = Costs.in_money(rate * A, rate * B, 100.0)
    assert_allclose(other.zeta, dollars.zeta, rtol=1e-12)
    assert_allclose(law_of(other, law).message(U_PU), law_of(dollars, law).message(U_PU), rtol=1e-12)
    assert_allclose(other.value(U_PU), dollars.value(U_PU), rtol=1e-12)
    assert_allclose([other.scale, other.price_scale], [rate * dollars.scale, rate * dollars.price_scale])


@every_form
def test_selection_keeps_each_units_cost(costs):
    which = np.array([True, False, True])
    chosen = costs.select(which)
    assert_allclose(chosen.value(U_PU[:, which]) * chosen.scale, costs.value(U_PU)[:, which] * costs.scale)


@pytest.mark.parametrize("function", [lambda x: x**3, lambda x: -(x**2), lambda x: 2 * x, abs, lambda x: 1])
def test_function_must_be_strictly_convex(function):
    with refused("invalid", field="cost_function", naming="convex"):
        Costs.custom(function, C)


@pytest.mark.parametrize(
    "function", [np.cosh, math.cosh, lambda x: x**2 if x > 0 else x**4, lambda x: "x**2"]
)
def test_function_must_be_symbolic(function):
    with refused("unsupported", field="cost_function", naming="SymPy"):
        Costs.custom(function, C)
