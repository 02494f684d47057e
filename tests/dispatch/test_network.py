"""The dispatch over the AC network, against PYPOWER's optimal power flow."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pypower import idx_brch as branch
from pypower import idx_bus as bus
from pypower import idx_gen as gen

from cosim.core.errors import SolverError
from cosim.dispatch.branches import IMPEDANCE_FLOOR_PU
from cosim.dispatch.model import optimize
from cosim.dispatch.network import Dispatcher, RatingsError, optimize_over_network
from cosim.study.costs.functions import Costs
from cosim.study.grid import Lines, PowerFlow
from tests.support.dispatch import make_units
from tests.support.new_england import (
    CONGESTED_LINES,
    FORMS,
    LINE_COUNT,
    busier_end_mva,
    congested_ratings_mva,
    five_units,
    flow_of,
    measured_at,
    reference_opf,
    simulated_case,
)

# A simulated dispatch far from the optimum.
ONE_UNIT_MW = np.array([0, 0, 0, 0, 300.0])


def simulated_flow(**changes_to_lines):
    flow = flow_of(simulated_case())
    return replace(flow, lines=replace(flow.lines, **changes_to_lines))


def price_factor(form):
    """Without money, cosim's prices are for a p.u. and PYPOWER's for a MW."""
    return 1 if form == "money" else 100


def injection_mw(reference):
    return reference["gen"][-5:, gen.PG]


def losses_mw(case):
    return case["branch"][:, [branch.PF, branch.PT]].sum()


def lossless_mw(units, demand_mw):
    """Return the lossless dispatch to the kW, so that every solver gets the same reference."""
    return optimize(units, demand_mw).injection_mw.round(3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("form", "demand_mw", "max_mw", "route"),
    [
        ("money", None, 5000.0, "embedded"),
        ("money", 500.0, 120.0, "embedded"),
        ("money", 500.0, 120.0, "executable"),
        ("quadratic", -300.0, 5000.0, "embedded"),
    ],
    indirect=["route"],
)
def test_the_dispatch_with_losses_is_pypowers(capfd, form, demand_mw, max_mw, route):
    units = five_units(form, max_mw=max_mw)
    simulated_mw = ONE_UNIT_MW if demand_mw is None else lossless_mw(units, demand_mw)
    optimum = optimize_over_network(units, simulated_flow(), simulated_mw)
    assert capfd.readouterr() == ("", "")

    reference = reference_opf(form, tuple(simulated_mw), max_mw)
    simulated_cost = sum(
        cost(power_mw) for cost, power_mw in zip(FORMS[form].polynomials, simulated_mw, strict=True)
    )
    assert_allclose(optimum.injection_mw, injection_mw(reference), rtol=1e-5)
    assert_allclose(optimum.nodal_price, price_factor(form) * reference["bus"][:, bus.LAM_P], rtol=1e-5)
    assert_allclose(optimum.cost, reference["f"], rtol=1e-6)
    assert_allclose(optimum.extra_cost, simulated_cost - reference["f"], rtol=1e-3)
    assert optimum.extra_cost > 0
    assert_allclose(optimum.losses_mw, losses_mw(reference), rtol=1e-4)
    assert_allclose(optimum.simulated_losses_mw, losses_mw(simulated_case()), rtol=1e-4)


@pytest.mark.parametrize("form", ["money", "quartic"])
def test_the_congested_dispatch_is_pypowers_from_any_measured_point(form, route):
    units = five_units(form)
    simulated_mw = lossless_mw(units, 500.0)
    rating_mva = congested_ratings_mva()
    reference = reference_opf(form, tuple(simulated_mw), congested=True)
    shadow_price = price_factor(form) * reference["branch"][:, [branch.MU_SF, branch.MU_ST]].sum(axis=1)
    assert np.flatnonzero(shadow_price > 1e-4 * shadow_price.max()).tolist() == CONGESTED_LINES

    # The same loads, seen first from the simulated point, and then from PYPOWER's optimum.
    dispatcher = Dispatcher()
    for case, measured_mw in ((simulated_case(), simulated_mw), (reference, injection_mw(reference))):
        optimum = dispatcher.solve(units, measured_at(case, measured_mw, rating_mva), measured_mw)
        assert_allclose(optimum.injection_mw, injection_mw(reference), rtol=1e-5)
        assert_allclose(optimum.nodal_price, price_factor(form) * reference["bus"][:, bus.LAM_P], rtol=1e-5)
        assert_allclose(optimum.cost, reference["f"], rtol=1e-6)
        assert_allclose(optimum.shadow_price, shadow_price, atol=1e-4 * shadow_price.max())
        assert_allclose(optimum.flow_mva[CONGESTED_LINES], rating_mva[CONGESTED_LINES], rtol=1e-6)
    # The model of the first point has served for the second.
    assert_allclose(dispatcher._model.flow.angle_rad, simulated_flow().angle_rad)


def test_ratings_that_cannot_be_met_give_the_minimum_overload():
    # Bus 38's machine sends 830 MW down one line, and its unit can take off only 30 MW.
    units = five_units("money", min_mw=-30.0)
    rating_mva = np.zeros(LINE_COUNT)
    rating_mva[45] = 700.0
    with pytest.raises(RatingsError, match=r"100 MVA.*29-38 at 800") as raised:
        Dispatcher().solve(units, measured_at(simulated_case(), np.zeros(5), rating_mva), np.zeros(5))
    assert raised.value.total_mva == pytest.approx(830 - 30 - 700, abs=0.5)


@pytest.mark.slow
def test_a_line_is_listed_if_it_is_overloaded_at_either_point():
    before_mva = busier_end_mva(simulated_case())
    after_mva = busier_end_mva(reference_opf("money", tuple(ONE_UNIT_MW), 5000.0))
    most_relieved = (after_mva - before_mva).argmin()
    most_loaded = (after_mva - before_mva).argmax()
    overloaded = sorted([most_relieved, most_loaded])
    rating_mva = np.zeros(LINE_COUNT)
    rating_mva[overloaded] = (before_mva + after_mva)[overloaded] / 2
    rating_mva[0] = 1.01 * max(before_mva[0], after_mva[0])  # This one is just within its rating.

    optimum = optimize_over_network(five_units("money"), simulated_flow(rating_mva=rating_mva), ONE_UNIT_MW)
    for overload, line in zip(optimum.overloads, overloaded, strict=True):
        assert overload.name == f"Line_{line}"
        assert [overload.from_bus, overload.to_bus] == simulated_case()["branch"][line, :2].tolist()
        assert_allclose(
            [overload.rating_mva, overload.simulated_mva, overload.optimal_mva],
            [rating_mva[line], before_mva[line], after_mva[line]],
            rtol=1e-4,
        )


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("demand_mw", [0.1, -30.0, 900.0])
def test_without_resistance_it_is_the_lossless_dispatch(form, demand_mw):
    units = five_units(form)
    reactance_pu = simulated_flow().lines.impedance_pu.imag
    # The real part cancels the floor that ANDES puts under every impedance.
    flow = simulated_flow(impedance_pu=1j * reactance_pu - IMPEDANCE_FLOOR_PU.real)
    lossless = optimize(units, demand_mw)
    optimum = optimize_over_network(units, flow, np.full(5, demand_mw / 5))
    assert_allclose(optimum.injection_mw, lossless.injection_mw, rtol=1e-6)
    assert_allclose(optimum.nodal_price, lossless.price, rtol=1e-6)


@pytest.mark.parametrize("form", ["quadratic", "quartic"])
def test_zero_demand_costs_nothing(form):
    optimum = optimize_over_network(five_units(form), simulated_flow(), np.zeros(5))
    assert_allclose([*optimum.injection_mw, optimum.cost, optimum.extra_cost], 0, atol=1e-6)


def test_all_units_may_be_at_their_limits():
    optimum = optimize_over_network(five_units("money", max_mw=50.0), simulated_flow(), np.full(5, 50.0))
    assert_allclose(optimum.injection_mw, 50.0, rtol=1e-6)


def test_each_island_meets_its_own_demand():
    # Buses 1 and 2 are joined, 3 is alone with a unit, and 4 is alone without one.
    tie = Lines(
        names=("tie",),
        start=np.array([0]),
        end=np.array([1]),
        impedance_pu=np.array([0.1j]),
        start_shunt_pu=np.zeros(1),
        end_shunt_pu=np.zeros(1),
        tap=np.ones(1),
        shift_rad=np.zeros(1),
        rating_mva=np.zeros(1),
    )
    flow = PowerFlow(
        (1, 2, 3, 4), tie, np.ones(4), np.zeros(4), regulated=np.array([True, False, True, True])
    )
    units = make_units(Costs.power_law(np.array([1.0, 3.0, 1.0]), 2), -5000.0, 5000.0)
    optimum = optimize_over_network(units, flow, np.array([20.0, 20.0, 10.0]))
    assert_allclose(optimum.injection_mw, [30, 10, 10], rtol=1e-6)
    assert_allclose(optimum.nodal_price, [0.3, 0.3, 0.1, np.nan], rtol=1e-6)


def test_a_failed_simulation_is_refused():
    with pytest.raises(SolverError, match="not finite"):
        optimize_over_network(five_units("money"), simulated_flow(), np.full(5, np.nan))
