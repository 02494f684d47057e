"""The lossless dispatch against closed forms and SciPy."""

from functools import cache

import numpy as np
import pytest
import sympy
from numpy.testing import assert_allclose
from scipy import optimize as scipy_optimize

from cosim.dispatch.model import optimize
from cosim.study.costs.functions import Costs
from tests.support.dispatch import in_areas, make_units
from tests.support.errors import refused

COST = np.random.default_rng(0).uniform(0.01, 1, 39)
# Both routes get the same model, so the extremes are enough for the slower one.
DEMANDS_MW = {"embedded": [0.1, -0.1, 9.0, -260.0, 5000.0, -5000.0], "executable": [0.1, -5000.0]}


@pytest.mark.parametrize("power", [2, 4, 8, 20])
def test_powers_match_theorem_1(route, power):
    units = make_units(Costs.power_law(COST, power))
    share = COST ** (-1 / (power - 1))
    for demand_mw in DEMANDS_MW[route]:
        expected_pu = demand_mw / 100 * share / share.sum()
        optimum = optimize(units, demand_mw)
        assert_allclose(optimum.injection_mw, 100 * expected_pu, rtol=1e-6)
        assert_allclose(optimum.price, COST * expected_pu ** (power - 1), rtol=1e-6)
        assert_allclose(optimum.marginal_cost, optimum.price, rtol=1e-6)
        assert_allclose(optimum.cost, (COST * expected_pu**power).sum() / power, rtol=1e-6)
        assert optimum.binding == (None,) * 39


@pytest.mark.parametrize("power", [2, 4, 20])
@pytest.mark.parametrize("min_mw", [-np.inf, 0.0])
def test_zero_demand_costs_nothing(route, power, min_mw):
    optimum = optimize(make_units(Costs.power_law(COST, power), min_mw), 0.0)
    assert not optimum.injection_mw.any()
    assert optimum.price == 0
    assert optimum.cost == 0


def test_one_unit_meets_the_demand_on_another_base(route):
    costs = Costs.power_law(np.array([3.0]), 4, np.array([7.0]))
    optimum = optimize(make_units(costs, base_mva=1000.0), 2000.0)
    assert_allclose(optimum.injection_mw, [2000])
    assert_allclose(optimum.price, 24)
    assert_allclose(optimum.cost, 19)


@pytest.mark.parametrize("power", [2, 4])
def test_costs_may_span_twelve_decades(route, power):
    cost = np.logspace(-6, 6, 13)
    share = cost ** (-1 / (power - 1))
    optimum = optimize(make_units(Costs.power_law(cost, power)), 50.0)
    assert_allclose(optimum.injection_mw, 50 * share / share.sum(), rtol=1e-6)


# Each is a common cost function and its derivative.
CUSTOM = {
    "cosh": (sympy.cosh, np.sinh),
    "lopsided": (lambda x: sympy.exp(x) - x, np.expm1),
    "sloped at zero": (lambda x: x**2 + 3 * x, lambda x: 2 * x + 3),
    "mixed powers": (lambda x: x**2 + x**4, lambda x: 2 * x + 4 * x**3),
    "hyperbola": (lambda x: sympy.sqrt(1 + x**2), lambda x: x / np.hypot(1, x)),
    "asinh": (lambda x: x * sympy.asinh(x), lambda x: np.arcsinh(x) + x / np.hypot(1, x)),
    "cubic": (lambda x: sympy.Abs(x) ** 3, lambda x: 3 * x * abs(x)),
}


@cache
def units_with_custom_cost(name):
    function, _ = CUSTOM[name]
    return make_units(Costs.custom(function, COST))


@pytest.mark.parametrize("name", CUSTOM)
def test_custom_costs_match_theorem_1(route, name):
    units = units_with_custom_cost(name)
    _, gradient = CUSTOM[name]
    for demand_mw in [0.0, *DEMANDS_MW[route]]:
        level = demand_mw / 100 / (1 / COST).sum()
        optimum = optimize(units, demand_mw)
        assert_allclose(optimum.injection_mw, 100 * level / COST, rtol=1e-6, atol=0 if demand_mw else 1e-9)
        assert_allclose(optimum.price, gradient(level), rtol=1e-6, atol=0 if demand_mw else 1e-12)


def test_a_function_that_pyomo_lacks_is_refused():
    units = make_units(Costs.custom(lambda x: x**2 + sympy.sinc(x + 0.001), COST))
    with refused("unsupported", field="cost_function", naming="sinc"):
        optimize(units, 100.0)


@pytest.mark.parametrize("currency", [1e-6, 1.0, 1e6])
def test_money_matches_equal_incremental_cost(route, currency):
    a = currency * np.array([0.001562, 0.00194, 0.00482])
    b = currency * np.array([7.92, 7.85, 7.97])
    units = make_units(Costs.in_money(a, b, 100.0))
    for demand_mw in [0.0, *DEMANDS_MW[route]]:
        price = (demand_mw + (b / (2 * a)).sum()) / (1 / (2 * a)).sum()
        expected_mw = (price - b) / (2 * a)
        optimum = optimize(units, demand_mw)
        assert_allclose(optimum.injection_mw, expected_mw, rtol=1e-6)
        assert_allclose([optimum.price, *optimum.marginal_cost], price, rtol=1e-9)
        assert_allclose(optimum.cost, a @ expected_mw**2 + b @ expected_mw, rtol=1e-6)


def test_limits_match_a_worked_example(route):
    # At 30 $/MWh the four would give 1000, 250, 100 and -500 MW.
    costs = Costs.in_money(np.array([0.01, 0.02, 0.05, 0.01]), np.array([10.0, 20, 20, 40]), 100.0)
    optimum = optimize(make_units(costs, -50.0, np.array([200, 300, np.inf, 100])), 500.0)
    assert_allclose(optimum.injection_mw, [200, 250, 100, -50])
    assert_allclose(optimum.price, 30)
    assert optimum.binding == ("max", None, None, "min")
    assert_allclose(optimum.limit_multiplier, [16, 0, 0, -9])


def test_limits_match_slsqp(route):
    cost = COST[:8]
    max_mw = np.linspace(40, 180, 8)
    reference = scipy_optimize.minimize(
        lambda u: (cost @ u**4 / 4, cost * u**3),
        np.zeros(8),
        jac=True,
        method="SLSQP",
        bounds=scipy_optimize.Bounds(-np.inf, max_mw / 100),
        constraints=scipy_optimize.LinearConstraint(np.ones(8), 7, 7),
        tol=1e-15,
    )
    optimum = optimize(make_units(Costs.power_law(cost, 4), max_mw=max_mw), 700.0)
    assert 2 <= optimum.binding.count("max") < 8
    assert_allclose(optimum.injection_mw, 100 * reference.x, rtol=1e-6)


@pytest.mark.parametrize("power", [None, 2, 4, 8], ids=["money", "quadratic", "quartic", "eighth power"])
@pytest.mark.parametrize("seed", range(15))
def test_kkt_conditions_hold_for_any_limits(seed, power):
    rng = np.random.default_rng([seed, power or 0])
    count = int(rng.integers(1, 12))
    cost = 10 ** rng.uniform(-3, 0, count)
    b = rng.uniform(5, 60, count)
    max_mw = 10 ** rng.uniform(-1, 3, count)
    min_mw = np.where(rng.random(count) < 0.7, -(10 ** rng.uniform(-1, 3, count)), 0.0)
    # The share of the reserve that the demand takes. The first seeds have the extremes.
    fill = [0.0, 1.0, -1.0, 1e-4][seed] if seed < 4 else rng.uniform(-1, 1)
    demand_mw = fill * (max_mw.sum() if fill > 0 else -min_mw.sum())
    costs = Costs.power_law(cost, power) if power else Costs.in_money(cost, b, 100.0)
    optimum = optimize(make_units(costs, min_mw, max_mw), demand_mw)

    power_mw = optimum.injection_mw
    assert power_mw.sum() == pytest.approx(demand_mw, rel=1e-9, abs=1e-8)
    assert (power_mw <= max_mw * (1 + 1e-12)).all()
    assert (power_mw >= min_mw * (1 + 1e-12)).all()

    marginal = cost * (power_mw / 100) ** (power - 1) if power else 2 * cost * power_mw + b
    assert_allclose(marginal + optimum.limit_multiplier, optimum.price, rtol=1e-7)

    at_max = np.array(optimum.binding) == "max"
    at_min = np.array(optimum.binding) == "min"
    assert at_max[optimum.limit_multiplier > 0].all()
    assert at_min[optimum.limit_multiplier < 0].all()
    assert_allclose(power_mw[at_max], max_mw[at_max])
    assert_allclose(power_mw[at_min], min_mw[at_min])


def test_a_demand_at_the_total_limit_puts_every_unit_on_its_own():
    optimum = optimize(make_units(Costs.power_law(COST[:3], 4), max_mw=np.array([0.1, 0.2, 7.0])), 7.3)
    assert_allclose(optimum.injection_mw, [0.1, 0.2, 7.0])
    assert optimum.binding == ("max",) * 3


@pytest.mark.parametrize(
    ("demand_mw", "limit", "facts"),
    [(400.0, "max_mw", ["10 MW beyond", "390 MW"]), (-200.0, "min_mw", ["5 MW beyond", "-195 MW"])],
)
def test_a_demand_beyond_the_limits_is_refused(demand_mw, limit, facts):
    with refused("conflict", field=limit, naming=[limit, *facts]):
        optimize(make_units(Costs.power_law(COST, 2), -5.0, 10.0), demand_mw)


@pytest.mark.parametrize("demand_mw", [np.nan, np.inf])
def test_a_demand_that_is_not_finite_is_refused(demand_mw):
    with refused("invalid", field="demand_mw"):
        optimize(make_units(Costs.power_law(COST, 2), -5.0, 10.0), demand_mw)


@pytest.mark.parametrize("demand_mw", [1e300, 1e-300])
def test_costs_beyond_floating_point_are_refused(demand_mw):
    with refused("too_large"):
        optimize(make_units(Costs.power_law(COST, 4)), demand_mw)


@pytest.mark.parametrize("demand_mw", [1.0, 0.0])
def test_a_dispatch_without_units_is_refused(demand_mw):
    with refused("missing", field="units"):
        optimize(make_units(Costs.power_law(COST[:0], 2)), demand_mw)


def three_units():
    return make_units(Costs.power_law(np.array([1.0, 2.0, 3.0]), 2), max_mw=100.0)


def test_an_undivided_grid_is_one_area():
    optimum = optimize(three_units(), 110.0)
    assert_allclose(optimum.injection_mw, [60, 30, 20])
    assert_allclose(optimum.area_price, [0.6])


def test_each_area_meets_its_own_demand_at_its_own_price():
    optimum = optimize(in_areas(three_units(), East=[0, 2], West=[1]), np.array([40.0, 50.0]))
    assert_allclose(optimum.injection_mw, [30, 50, 10])
    assert_allclose(optimum.area_price, [0.3, 1.0])
    assert_allclose(optimum.unit_price, [0.3, 1.0, 0.3])


def test_an_area_with_no_unit_and_no_demand_has_no_price():
    optimum = optimize(in_areas(three_units(), East=[0, 1, 2], West=[]), np.array([110.0, 0.0]))
    assert_allclose(optimum.area_price, [0.6, np.nan])


def test_an_area_that_cannot_meet_its_demand_is_named():
    with refused("conflict", field="max_mw", naming=["West", "20 MW beyond"]):
        optimize(in_areas(three_units(), East=[0, 2], West=[1]), np.array([40.0, 120.0]))
