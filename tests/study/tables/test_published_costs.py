"""The quadratics that stand for published costs, and their gap to the true costs' optimum."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import cosim
from tests.support.published_costs import COST_TABLE, GEN, coefficients, matpower, with_costs


def dispatch_of(study, demand_mw):
    return cosim.solve_dispatch(study, demand_mw=demand_mw).data["dispatch"]


def test_the_dispatch_gives_the_move_to_the_cheapest_schedule_and_its_saving():
    report = cosim.solve_dispatch(with_costs(COST_TABLE), demand_mw=0)
    dispatch = report.data["dispatch"]
    # The marginal costs start at 25.7 and 22 $/MWh, and rise by 0.04 and 0.1 for each MW.
    move_mw = (25.7 - 22) / (0.04 + 0.1)
    assert dispatch["start"]["moved_mw"] == pytest.approx(move_mw)
    assert dispatch["start"]["saving"] == pytest.approx((25.7 - 22) * move_mw / 2)
    assert dispatch["published"]["gap"] == pytest.approx(0, abs=1e-6)
    assert "48.89 $/h" in " ".join(str(report).split())


def piecewise_linear_study(buses, schedule_mw, prices):
    """Return the study of generators of 100 MW, each with a row of prices for its four blocks of 25 MW."""
    schedule = list(zip(buses, schedule_mw, strict=True))
    gen = [f"{bus} {power_mw} 0 0 0 1 100 1 100 0;" for bus, power_mw in schedule]
    gencost = []
    for block_prices in prices:
        points = np.column_stack([25 * np.arange(5), np.cumsum([0, *25 * block_prices])])
        gencost.append("1 0 0 5 " + " ".join(map(str, points.ravel())))
    return with_costs(matpower("\n".join(gencost), "\n".join(gen)), "c.m", schedule)


@pytest.mark.parametrize("seed", range(6))
def test_the_gap_of_linear_and_piecewise_costs_is_to_a_linear_programs_optimum(seed):
    rng = np.random.default_rng(seed)
    schedule_mw = rng.uniform(20, 80, 4).round()
    random_demand_mw = rng.uniform(-60, 60)
    prices = np.sort(rng.choice([0.0, 10, 15, 20, 40], (4, 4)), axis=1)
    prices[2] = prices[2, 0]  # The cost at bus 2 is linear.
    study = piecewise_linear_study((1, 1, 2, 3), schedule_mw, prices)
    generators_by_unit = ([0, 1], [2], [3])

    def minimum_cost(generators, change_mw):
        block_prices = prices[generators].ravel()
        total_mw = schedule_mw[generators].sum() + change_mw
        return linprog(block_prices, A_eq=[np.ones(len(block_prices))], b_eq=[total_mw], bounds=(0, 25)).fun

    def cost(injection_mw):
        return sum(map(minimum_cost, generators_by_unit, injection_mw))

    for demand_mw in (0.0, random_demand_mw):
        report = cosim.solve_dispatch(study, demand_mw=demand_mw)
        published = report.data["dispatch"]["published"]
        optimum = minimum_cost([0, 1, 2, 3], demand_mw)
        assert published["optimal_cost"] == pytest.approx(optimum - cost([0, 0, 0]), abs=1e-3)
        assert published["gap"] == pytest.approx(cost(report.units.optimal_mw) - optimum, abs=1e-3)
        if demand_mw == 0:
            assert published["gap"] < 1e-3
    assert 2 in published["curved"]
    assert f"{published['least_a']:g} $/MW²h" in " ".join(report.data["notes"])


def test_the_curvature_is_a_share_of_the_usual_price_and_leaves_a_gap():
    study = with_costs("bus,c1,pmin,pmax\n1,20,80,330\n2,20.05,120,300\n")
    a = 0.01 * 20 / (2 * 250)
    assert_allclose(study.units.costs.coefficient, a, rtol=0.01)
    expensive_mw = (150 - 0.05 / (2 * a)) / 2
    assert dispatch_of(study, 150)["published"]["gap"] == pytest.approx(0.05 * expensive_mw, rel=1e-4)


def test_costs_of_zero_get_a_curvature_too():
    assert (with_costs("bus,c1\n1,0\n2,0\n").units.costs.coefficient > 0).all()


def test_limits_of_infinity_leave_the_optimum_as_it_is():
    gen = GEN.replace("300 50", "Inf -Inf")
    study = with_costs(matpower("2 0 0 3 0.02 20 0;\n2 0 0 3 0.05 10 0;", gen), "c.m")
    published = dispatch_of(study, 100)["published"]
    assert_allclose(coefficients(study)[:, :2], [[0.02, 25.2], [0.05, 22]], rtol=1e-7)
    assert published["optimal_cost"] == pytest.approx(0.02 * 70**2 + 25.2 * 70 + 0.05 * 30**2 + 22 * 30)
    assert published["gap"] < 1e-3


def test_a_cubic_is_touched_at_the_true_optimum():
    study = with_costs(matpower("2 0 0 4 1e-4 0 20 0;\n2 0 0 4 4e-4 0 20 0;"), "c.m")
    assert_allclose(
        cosim.solve_dispatch(study, demand_mw=0).units.optimal_mw, [500 / 3 - 130, 250 / 3 - 120], atol=0.02
    )
    assert study.published.fitted == (1, 2)


def test_a_unit_table_beside_published_costs_chooses_narrows_and_adds():
    table = pd.DataFrame(
        {"bus": [1, 3, 4], "a": [None, 0.5, None], "b": [None, 30, None], "max_mw": [20, None, None]}
    )
    study = with_costs(COST_TABLE, table=table)
    assert_allclose(coefficients(study), [[0.02, 25.7, -80, 20], [0.5, 30, -np.inf, np.inf]])
    assert [note.rpartition(": ")[2] for note in study.notes[1:]] == ["bus 2.", "bus 4."]
