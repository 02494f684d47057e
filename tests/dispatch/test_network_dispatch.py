"""The dispatch over the AC network, against PYPOWER's optimal power flow and ANDES's power flow."""

from dataclasses import replace
from types import SimpleNamespace

import andes
import numpy as np
import pytest
from numpy.polynomial import Polynomial
from numpy.testing import assert_allclose
from pypower import api as pypower
from pypower import idx_brch as branch
from pypower import idx_bus as bus
from pypower import idx_gen as gen

from cosim.core.errors import SolverError
from cosim.dispatch.branches import admittance_matrix, end_powers_pu
from cosim.dispatch.model import optimize
from cosim.dispatch.network import Dispatcher, RatingsError, optimize_over_network
from cosim.dispatch.prices import split_prices
from cosim.dispatch.solver import SETTING
from cosim.simulate.andes.linearize.flows import read_flow
from cosim.study.costs.functions import Costs
from cosim.study.grid import Lines, Measurement, PowerFlow
from cosim.study.studyfile import stock_path
from cosim.study.units import Units
from tests.dispatch.test_dispatch import POUNCE
from tests.support.raw_files import RAW, started

OPTIONS = pypower.ppoption(
    VERBOSE=0,
    OUT_ALL=0,
    PF_TOL=1e-12,
    **dict.fromkeys(["PDIPM_GRADTOL", "PDIPM_COMPTOL", "PDIPM_COSTTOL", "OPF_VIOLATION"], 1e-9),
)
# Three have a generator, and two have none.
UNIT_BUSES = (30, 33, 38, 4, 20)
A = np.array([0.01, 0.02, 0.015, 0.03, 0.05])
B = np.array([20.0, 21.0, 19.5, 22.0, 20.0])
C = np.array([200.0, 900, 500, 50, 400])
FORMS = {
    "money": (Costs.in_money(A, B, 100.0), [Polynomial([0, b, a]) for a, b in zip(A, B, strict=True)]),
    "quadratic": (Costs.power_law(C, 2), [c / 2 * Polynomial([0, 0.01]) ** 2 for c in C]),
    "quartic": (Costs.power_law(C, 4), [c / 4 * Polynomial([0, 0.01]) ** 4 for c in C]),
}


@pytest.fixture(autouse=True)
def embedded(monkeypatch):
    monkeypatch.setenv(SETTING, "embedded")


@pytest.fixture(scope="module")
def point():
    """PYPOWER's New England case, solved, with a phase shifter added."""
    case = pypower.case39()
    case["branch"][2, [branch.TAP, branch.SHIFT]] = 1.02, 3.0
    solved, success = pypower.runpf(case, OPTIONS)
    assert success
    return solved


def flow_of(case):
    buses = case["bus"]
    rows = case["branch"]
    shunt_pu = 0.5j * rows[:, branch.BR_B]
    lines = Lines(
        names=tuple(f"Line_{row}" for row in range(len(rows))),
        start=rows[:, branch.F_BUS].astype(int) - 1,
        end=rows[:, branch.T_BUS].astype(int) - 1,
        impedance_pu=rows[:, branch.BR_R] + 1j * rows[:, branch.BR_X],
        start_shunt_pu=shunt_pu,
        end_shunt_pu=shunt_pu,
        tap=np.where(rows[:, branch.TAP], rows[:, branch.TAP], 1.0),
        shift_rad=np.radians(rows[:, branch.SHIFT]),
        rating_mva=rows[:, branch.RATE_A],
    )
    numbers = tuple(range(1, len(buses) + 1))
    return PowerFlow(
        numbers, lines, buses[:, bus.VM], np.radians(buses[:, bus.VA]), buses[:, bus.BUS_TYPE] > 1
    )


def make_units(costs, max_mw=5000.0, buses=UNIT_BUSES):
    ones = np.ones(len(buses))
    return Units(buses, costs, -50 * ones, max_mw / 100 * ones, ones < 0, 100.0)


def reference_opf(point, units, polynomials, simulated_mw, rating_mva=9000):
    """The same problem in PYPOWER: generators hold their power and voltage, and units move."""
    buses, rows, held = (point[name].copy() for name in ("bus", "branch", "gen"))
    at = np.array(units.buses) - 1
    buses[at, bus.PD] += simulated_mw
    regulated = buses[:, bus.BUS_TYPE] > 1
    buses[:, bus.VMIN] = np.where(regulated, buses[:, bus.VM], 0.5)
    buses[:, bus.VMAX] = np.where(regulated, buses[:, bus.VM], 1.5)
    # Its solver fails with no rating at all.
    rows[:, branch.RATE_A] = rating_mva
    held[:, gen.PMIN] = held[:, gen.PMAX] = held[:, gen.PG]
    held[:, [gen.QMIN, gen.QMAX]] = -9000, 9000
    moving = np.zeros((len(units), held.shape[1]))
    moving[:, [gen.MBASE, gen.GEN_STATUS]] = 100, 1
    moving[:, [gen.GEN_BUS, gen.VG]] = np.c_[units.buses, buses[at, bus.VM]]
    moving[:, [gen.PMIN, gen.PMAX]] = 100 * np.c_[units.min_pu, units.max_pu]
    gencost = np.tile([2.0, 0, 0, 5, 0, 0, 0, 0, 0], (len(held) + len(units), 1))
    for row, polynomial in zip(gencost[len(held) :], polynomials, strict=True):
        row[-len(polynomial) :] = polynomial.coef[::-1]
    case = {"bus": buses, "branch": rows, "gen": np.r_[held, moving], "gencost": gencost}
    result = pypower.opf({"version": "2", "baseMVA": 100.0, **case}, OPTIONS)
    assert result["success"]
    return result


def busier_end_mva(case):
    rows = case["branch"]
    return np.hypot(rows[:, [branch.PF, branch.PT]], rows[:, [branch.QF, branch.QT]]).max(axis=1)


@pytest.mark.parametrize(
    ("form", "demand_mw", "max_mw", "solver"),
    [
        ("money", 500.0, 5000.0, "embedded"),
        ("money", 500.0, 120.0, "embedded"),
        ("money", 500.0, 120.0, POUNCE),
        ("quadratic", -300.0, 5000.0, "embedded"),
        ("quartic", 900.0, 5000.0, "embedded"),
        ("quartic", 900.0, 5000.0, POUNCE),
    ],
    ids=lambda value: "executable" if value == POUNCE else None,
)
def test_matches_pypower(point, monkeypatch, capfd, form, demand_mw, max_mw, solver):
    monkeypatch.setenv(SETTING, solver)
    costs, polynomials = FORMS[form]
    units = make_units(costs, max_mw)
    lossless = optimize(units, demand_mw)
    optimum = optimize_over_network(units, flow_of(point), lossless.injection_mw)
    assert capfd.readouterr() == ("", "")

    reference = reference_opf(point, units, polynomials, lossless.injection_mw)
    # Without money, our prices are for a p.u. and PYPOWER's for a MW.
    prices = reference["bus"][:, bus.LAM_P] * (1 if costs.money else 100)
    assert_allclose(optimum.injection_mw, reference["gen"][-5:, gen.PG], rtol=1e-5)
    assert_allclose(optimum.nodal_price, prices, rtol=1e-5)
    assert_allclose(optimum.cost, reference["f"], rtol=1e-6)
    assert_allclose(optimum.extra_cost, lossless.cost - reference["f"], rtol=1e-3)
    assert optimum.extra_cost > 0
    for losses_mw, case in ((optimum.losses_mw, reference), (optimum.simulated_losses_mw, point)):
        assert_allclose(losses_mw, case["branch"][:, [branch.PF, branch.PT]].sum(), rtol=1e-4)


def measured_at(case, units, injection_mw, rating_mva):
    flow = flow_of(case)
    carried_pu = np.zeros(39)
    carried_pu[np.array(units.buses) - 1] = injection_mw / 100
    # Less the floor that ANDES puts under every impedance, and PYPOWER does not.
    lines = replace(flow.lines, rating_mva=rating_mva, impedance_pu=flow.lines.impedance_pu - 1e-8 - 1e-8j)
    return Measurement(replace(flow, lines=lines), carried_pu)


def congested(point):
    """Two lines at 95% of what they carry, 2-3 in a mesh and 16-19, which alone joins bus 20 and bus 33."""
    rating_mva = np.full(46, 9000.0)
    rating_mva[[2, 26]] = 0.95 * busier_end_mva(point)[[2, 26]]
    return rating_mva


@pytest.mark.parametrize(
    ("form", "solver"),
    [("money", "embedded"), ("money", POUNCE), ("quartic", "embedded")],
    ids=["money", "executable", "quartic"],
)
def test_a_congested_case_matches_pypower(point, monkeypatch, form, solver):
    monkeypatch.setenv(SETTING, solver)
    (costs, polynomials) = FORMS[form]
    rating_mva = congested(point)
    units = make_units(costs)
    dispatcher = Dispatcher()
    simulated_mw = optimize(units, 500.0).injection_mw
    reference = reference_opf(point, units, polynomials, simulated_mw, rating_mva)
    per_mw = 1 if costs.money else 100
    optimal_mw = reference["gen"][-5:, gen.PG]
    shadow_prices = per_mw * reference["branch"][:, [branch.MU_SF, branch.MU_ST]].sum(axis=1)
    assert np.flatnonzero(shadow_prices > 1e-4 * shadow_prices.max()).tolist() == [2, 26]
    reference["bus"][:, bus.BUS_TYPE] = point["bus"][:, bus.BUS_TYPE]

    # The same loads, seen first from the simulated point, and then by the same model from PYPOWER's optimum.
    for case, injection_mw in ((point, simulated_mw), (reference, optimal_mw)):
        optimum = dispatcher.solve(units, measured_at(case, units, injection_mw, rating_mva), injection_mw)
        assert_allclose(optimum.injection_mw, optimal_mw, rtol=1e-5)
        assert_allclose(optimum.nodal_price, per_mw * reference["bus"][:, bus.LAM_P], rtol=1e-5)
        assert_allclose(optimum.shadow_price, shadow_prices, atol=1e-4 * shadow_prices.max())
        assert_allclose(optimum.flow_mva[[2, 26]], rating_mva[[2, 26]], rtol=1e-6)
    assert_allclose(dispatcher._model.flow.angle_rad, flow_of(point).angle_rad)


def test_prices_split_into_energy_marginal_losses_and_congestion(point):
    units = make_units(FORMS["money"][0])
    load_mw = point["bus"][:, bus.PD]
    simulated_mw = optimize(units, 500.0).injection_mw
    grid = SimpleNamespace(load_mw=load_mw, position={number + 1: number for number in range(39)})

    def split(rating_mva):
        measured = measured_at(point, units, simulated_mw, rating_mva)
        optimum = Dispatcher().solve(units, measured, simulated_mw)
        return optimum, split_prices(units, measured.flow, optimum, grid)

    free, parts = split(np.zeros(46))
    assert_allclose(parts.congestion, 0, atol=1e-6)
    assert_allclose(parts.energy, np.average(free.nodal_price, weights=load_mw))
    assert np.ptp(parts.losses) > 0.3

    optimum, parts = split(congested(point))

    def supply_mw(more_mw):
        """From PYPOWER's power flow at the optimum, with more load."""
        case = {name: np.copy(point[name]) for name in ("bus", "branch", "gen")}
        case["bus"][np.array(UNIT_BUSES) - 1, bus.PD] += simulated_mw - optimum.injection_mw
        case["bus"][:, bus.PD] += more_mw
        return pypower.runpf({"version": "2", "baseMVA": 100.0, **case}, OPTIONS)[0]["gen"][:, gen.PG].sum()

    at_8, spread = (
        supply_mw(0.1 * share) - supply_mw(-0.1 * share) for share in (np.eye(39)[7], load_mw / load_mw.sum())
    )
    assert parts.losses[7] == pytest.approx(parts.energy[7] * (at_8 / spread - 1), rel=1e-4)
    assert parts.congestion[32] < -1 and abs(np.average(parts.congestion, weights=load_mw)) < 1e-9


def test_ratings_that_cannot_be_met_give_the_least_overload(point):
    # Bus 38's machine has one line, and its unit can take off only 30 MW.
    units = replace(make_units(FORMS["money"][0]), min_pu=np.full(5, -0.3))
    rating_mva = np.zeros(46)
    rating_mva[45] = 700.0
    with pytest.raises(RatingsError, match=r"minimum overload is 100 MVA, with line 29-38 at 800") as raised:
        Dispatcher().solve(units, measured_at(point, units, np.zeros(5), rating_mva), np.zeros(5))
    assert raised.value.total_mva == pytest.approx(830 - 30 - 700, abs=0.5)


def test_overloads_at_either_point(point):
    costs, polynomials = FORMS["money"]
    units = make_units(costs)
    flow = flow_of(point)
    simulated_mw = np.array([0, 0, 0, 0, 300.0])
    before_mva = busier_end_mva(point)
    after_mva = busier_end_mva(reference_opf(point, units, polynomials, simulated_mw))
    relieved = (after_mva - before_mva).argmin()
    loaded = (after_mva - before_mva).argmax()
    safe = 0
    rating_mva = np.zeros(len(before_mva))
    rating_mva[[relieved, loaded]] = (before_mva + after_mva)[[relieved, loaded]] / 2
    rating_mva[safe] = 1.01 * max(before_mva[safe], after_mva[safe])
    flow = replace(flow, lines=replace(flow.lines, rating_mva=rating_mva))

    overloads = optimize_over_network(units, flow, simulated_mw).overloads
    for overload, line in zip(overloads, sorted([relieved, loaded]), strict=True):
        assert overload.name == f"Line_{line}"
        assert [overload.from_bus, overload.to_bus] == point["branch"][line, :2].tolist()
        assert_allclose(
            [overload.rating_mva, overload.simulated_mva, overload.optimal_mva],
            [rating_mva[line], before_mva[line], after_mva[line]],
            rtol=1e-4,
        )


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("demand_mw", [0.1, -30.0, 900.0])
def test_without_resistance_it_is_the_lossless_dispatch(point, form, demand_mw):
    flow = flow_of(point)
    units = make_units(FORMS[form][0])
    # The real part cancels the floor that ANDES puts under every impedance.
    flow = replace(flow, lines=replace(flow.lines, impedance_pu=1j * flow.lines.impedance_pu.imag - 1e-8))
    lossless = optimize(units, demand_mw)
    optimum = optimize_over_network(units, flow, np.full(5, demand_mw / 5))
    assert_allclose(optimum.injection_mw, lossless.injection_mw, rtol=1e-6)
    assert_allclose(optimum.nodal_price, lossless.price, rtol=1e-6)


@pytest.mark.parametrize("form", ["quadratic", "quartic"])
def test_nothing_to_dispatch(point, form):
    optimum = optimize_over_network(make_units(FORMS[form][0]), flow_of(point), np.zeros(5))
    assert_allclose([*optimum.injection_mw, optimum.cost, optimum.extra_cost], 0, atol=1e-6)


def test_all_units_at_their_limits(point):
    optimum = optimize_over_network(make_units(FORMS["money"][0], 50.0), flow_of(point), np.full(5, 50.0))
    assert_allclose(optimum.injection_mw, 50.0, rtol=1e-6)


def test_each_island_meets_its_own_demand():
    # Buses 1 and 2 are joined, 3 is alone with a unit, and 4 is alone without one.
    one = np.ones(1)
    lines = Lines(("tie",), np.array([0]), np.array([1]), 0.1j * one, 0 * one, 0 * one, one, 0 * one, 0 * one)
    flow = PowerFlow((1, 2, 3, 4), lines, np.ones(4), np.zeros(4), np.array([True, False, True, True]))
    units = make_units(Costs.power_law(np.array([1.0, 3.0, 1.0]), 2), buses=(1, 2, 3))
    optimum = optimize_over_network(units, flow, np.array([20.0, 20.0, 10.0]))
    assert_allclose(optimum.injection_mw, [30, 10, 10], rtol=1e-6)
    assert_allclose(optimum.nodal_price, [0.3, 0.3, 0.1, np.nan], rtol=1e-6)


def test_failed_simulation_is_refused(point):
    with pytest.raises(SolverError, match="not finite"):
        optimize_over_network(make_units(FORMS["money"][0]), flow_of(point), np.full(5, np.nan))


def test_branch_model_is_that_of_andes():
    system = andes.load(
        str(stock_path("ieee14/ieee14.raw")), setup=False, no_output=True, default_config=True
    )
    for name, value in {"g1": 0.01, "b1": 0.05, "g2": 0.03, "b2": -0.1, "tap": 1.04, "phi": 0.05}.items():
        system.Line.params[name].v[3] = value
    system.setup()
    system.PFlow.config.tol = 1e-12
    assert system.PFlow.run()
    flow = read_flow(system)
    line = system.Line
    phasor_pu = flow.voltage_pu * np.exp(1j * flow.angle_rad)
    expected_pu = np.array([line.a1.e + 1j * line.v1.e, line.a2.e + 1j * line.v2.e])
    assert_allclose(end_powers_pu(flow.lines, phasor_pu), expected_pu, atol=1e-9)

    leaving_pu = np.zeros(14, dtype=complex)
    np.add.at(leaving_pu, [flow.lines.start, flow.lines.end], expected_pu)
    assert_allclose(phasor_pu * (admittance_matrix(flow.lines, 14) @ phasor_pu).conj(), leaving_pu, atol=1e-9)


def test_a_raw_case_has_its_own_shunt_at_each_end():
    system = started(RAW.replace("0.025,0.02,0,0,0,0,0,0,0", "0.025,0,0,0,0,0,0,0.03,-0.3")).system
    flow = read_flow(system)
    line = system.Line
    phasor_pu = flow.voltage_pu * np.exp(1j * flow.angle_rad)
    found_pu = end_powers_pu(flow.lines, phasor_pu)
    assert_allclose(found_pu, [line.a1.e + 1j * line.v1.e, line.a2.e + 1j * line.v2.e], atol=1e-6)
    series_pu = abs(phasor_pu[1] - phasor_pu[2]) ** 2 / (0.002 - 0.025j)
    assert_allclose(found_pu[:, 2].sum(), series_pu + (0.03 + 0.3j) * flow.voltage_pu[2] ** 2, atol=1e-6)
