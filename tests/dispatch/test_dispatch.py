"""The lossless dispatch against closed forms and SciPy, and the choice of solver."""

import shutil
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pyomo.core as pyo
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize as scipy_optimize

from cosim.core.errors import InputError, SolverError
from cosim.dispatch.model import optimize
from cosim.dispatch.solver import SETTING, find_executable, solve
from cosim.study.costs.functions import Costs
from cosim.study.units import Units

# Not Ipopt, but an executable that speaks its protocol. The script on PATH takes a second to start it.
POUNCE = shutil.which("pounce", path=Path(find_spec("pounce").origin).with_name("bin"))
COST = np.random.default_rng(0).uniform(0.01, 1, 39)
DEMANDS_MW = [0.1, -0.1, 9.0, -260.0, 5000.0, -5000.0]
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="runs shell scripts")


def make_units(costs, min_mw=-np.inf, max_mw=np.inf, base_mva=100.0):
    count = len(costs.zeta)
    limits = (np.broadcast_to(limit, count) / base_mva for limit in (min_mw, max_mw))
    return Units(tuple(range(1, count + 1)), costs, *limits, np.zeros(count, dtype=bool), base_mva)


@pytest.fixture(autouse=True)
def embedded(monkeypatch):
    monkeypatch.setenv(SETTING, "embedded")


@pytest.fixture(params=["embedded", "executable"])
def route(request, monkeypatch, embedded):
    if request.param == "executable":
        monkeypatch.setenv(SETTING, POUNCE)
    return request.param


@pytest.mark.parametrize("power", [2, 4, 8, 20])
def test_powers_match_theorem_1(route, power):
    units = make_units(Costs.power_law(COST, power))
    share = COST ** (-1 / (power - 1))
    for demand_mw in DEMANDS_MW:
        expected_pu = demand_mw / 100 * share / share.sum()
        optimum = optimize(units, demand_mw)
        assert_allclose(optimum.injection_mw, 100 * expected_pu, rtol=1e-6)
        assert_allclose(optimum.price, COST * expected_pu ** (power - 1), rtol=1e-6)
        assert_allclose(optimum.marginal_cost, optimum.price, rtol=1e-6)
        assert_allclose(optimum.cost, (COST * expected_pu**power).sum() / power, rtol=1e-6)
        assert optimum.binding == (None,) * 39


@pytest.mark.parametrize("power", [2, 4, 20])
@pytest.mark.parametrize("min_mw", [-np.inf, 0.0])
def test_zero_demand(route, power, min_mw):
    optimum = optimize(make_units(Costs.power_law(COST, power), min_mw), 0.0)
    assert not optimum.injection_mw.any()
    assert (optimum.price, optimum.cost) == (0, 0)


def test_one_unit_and_another_base(route):
    costs = Costs.power_law(np.array([3.0]), 4, np.array([7.0]))
    optimum = optimize(make_units(costs, base_mva=1000.0), 2000.0)
    assert_allclose([*optimum.injection_mw, optimum.price, optimum.cost], [2000, 24, 19])


@pytest.mark.parametrize("power", [2, 4])
def test_costs_that_span_twelve_decades(route, power):
    cost = np.logspace(-6, 6, 13)
    share = cost ** (-1 / (power - 1))
    optimum = optimize(make_units(Costs.power_law(cost, power)), 50.0)
    assert_allclose(optimum.injection_mw, 50 * share / share.sum(), rtol=1e-6)


CUSTOM = {
    "cosh": (sympy.cosh, np.sinh),
    "lopsided": (lambda x: sympy.exp(x) - x, np.expm1),
    "sloped at zero": (lambda x: x**2 + 3 * x, lambda x: 2 * x + 3),
    "mixed powers": (lambda x: x**2 + x**4, lambda x: 2 * x + 4 * x**3),
    "hyperbola": (lambda x: sympy.sqrt(1 + x**2), lambda x: x / np.hypot(1, x)),
    "asinh": (lambda x: x * sympy.asinh(x), lambda x: np.arcsinh(x) + x / np.hypot(1, x)),
    "cubic": (lambda x: sympy.Abs(x) ** 3, lambda x: 3 * x * abs(x)),
}


@pytest.mark.parametrize("name", CUSTOM)
def test_custom_costs_match_theorem_1(route, name):
    function, gradient = CUSTOM[name]
    units = make_units(Costs.custom(function, COST))
    for demand_mw in [0.0, *DEMANDS_MW]:
        level = demand_mw / 100 / (1 / COST).sum()
        optimum = optimize(units, demand_mw)
        assert_allclose(optimum.injection_mw, 100 * level / COST, rtol=1e-6, atol=0 if demand_mw else 1e-9)
        assert_allclose(optimum.price, gradient(level), rtol=1e-6, atol=0 if demand_mw else 1e-12)


def test_function_that_pyomo_lacks():
    units = make_units(Costs.custom(lambda x: x**2 + sympy.sinc(x + 0.001), COST))
    with pytest.raises(InputError, match=r"cost_function .* Pyomo does not have"):
        optimize(units, 100.0)


@pytest.mark.parametrize("currency", [1e-6, 1.0, 1e6])
def test_money_matches_equal_incremental_cost(route, currency):
    a = currency * np.array([0.001562, 0.00194, 0.00482])
    b = currency * np.array([7.92, 7.85, 7.97])
    units = make_units(Costs.in_money(a, b, 100.0))
    for demand_mw in [0.0, *DEMANDS_MW]:
        price = (demand_mw + (b / (2 * a)).sum()) / (1 / (2 * a)).sum()
        expected_mw = (price - b) / (2 * a)
        optimum = optimize(units, demand_mw)
        assert_allclose(optimum.injection_mw, expected_mw, rtol=1e-6)
        assert_allclose([optimum.price, *optimum.marginal_cost], price, rtol=1e-9)
        assert_allclose(optimum.cost, a @ expected_mw**2 + b @ expected_mw, rtol=1e-6)


def test_limits_worked_by_hand(route):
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


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(
    seed=st.integers(0, 2**32),
    power=st.sampled_from([0, 2, 4, 8]),
    fill=st.floats(-1, 1).map(lambda x: round(x, 4)),
)
def test_kkt_conditions_hold_for_any_limits(seed, power, fill):
    rng = np.random.default_rng(seed)
    count = int(rng.integers(1, 12))
    cost = 10 ** rng.uniform(-3, 0, count)
    b = rng.uniform(5, 60, count)
    max_mw = 10 ** rng.uniform(-1, 3, count)
    min_mw = -(10 ** rng.uniform(-1, 3, count)) * (rng.random(count) < 0.7)
    demand_mw = fill * (max_mw.sum() if fill > 0 else -min_mw.sum())
    costs = Costs.power_law(cost, power) if power else Costs.in_money(cost, b, 100.0)
    optimum = optimize(make_units(costs, min_mw, max_mw), demand_mw)

    power_mw = optimum.injection_mw
    binding = np.array(optimum.binding)
    marginal = cost * (power_mw / 100) ** (power - 1) if power else 2 * cost * power_mw + b
    assert power_mw.sum() == pytest.approx(demand_mw, rel=1e-9, abs=1e-8)
    assert (power_mw <= max_mw * (1 + 1e-12)).all() and (power_mw >= min_mw * (1 + 1e-12)).all()
    assert_allclose(marginal + optimum.limit_multiplier, optimum.price, rtol=1e-7)
    raised = optimum.limit_multiplier > 0
    lowered = optimum.limit_multiplier < 0
    assert (binding[raised] == "max").all() and (binding[lowered] == "min").all()
    assert_allclose(power_mw[binding == "max"], max_mw[binding == "max"])
    assert_allclose(power_mw[binding == "min"], min_mw[binding == "min"])


def test_demand_at_the_total_limit():
    optimum = optimize(make_units(Costs.power_law(COST[:3], 4), max_mw=np.array([0.1, 0.2, 7.0])), 7.3)
    assert_allclose(optimum.injection_mw, [0.1, 0.2, 7.0])
    assert optimum.binding == ("max",) * 3


@pytest.mark.parametrize(
    ("demand_mw", "message"),
    [
        (400.0, "10 MW beyond the units' total max_mw of 390 MW"),
        (-200.0, "5 MW beyond the units' total min_mw of -195 MW"),
        (np.nan, "finite"),
        (np.inf, "finite"),
    ],
)
def test_impossible_demand(demand_mw, message):
    with pytest.raises(InputError, match=message):
        optimize(make_units(Costs.power_law(COST, 2), -5.0, 10.0), demand_mw)


@pytest.mark.parametrize("demand_mw", [1e300, 1e-300])
def test_demand_beyond_floating_point(demand_mw):
    with pytest.raises(InputError, match="beyond the range"):
        optimize(make_units(Costs.power_law(COST, 4)), demand_mw)


def test_no_units():
    with pytest.raises(InputError, match="No unit is left"):
        optimize(make_units(Costs.power_law(COST[:0], 2)), 1.0)


def two_units():
    return optimize(make_units(Costs.power_law(np.array([1.0, 3.0]), 2)), 100.0)


def test_solver_is_named_and_leaves_no_trace(route, capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ipopt.opt").write_text("max_iter 0\nprint_level 5\n")
    monkeypatch.setenv("ipopt_options", "max_iter=0")
    optimum = two_units()
    assert_allclose(optimum.injection_mw, [75, 25])
    assert capfd.readouterr() == ("", "")
    assert list(tmp_path.iterdir()) == [tmp_path / "ipopt.opt"]
    if route == "embedded":
        assert optimum.solver.startswith("Ipopt (embedded in CasADi ")
    else:
        assert optimum.solver.startswith("POUNCE") and optimum.solver.endswith(f"({POUNCE})")


def test_infeasible_model_is_an_error(route):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(2), initialize=1.0)
    model.cost = pyo.Objective(expr=model.x[0] ** 2 + model.x[1])
    model.never = pyo.Constraint(expr=model.x[0] ** 2 + model.x[1] ** 2 == -1)
    with pytest.raises(SolverError, match="found no optimum"):
        solve(model, {})


def script(path, body="exit 0"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)
    return path


@posix_only
def test_search_order(tmp_path, monkeypatch):
    chosen, data, home, on_path = (
        script(tmp_path / folder / "ipopt") for folder in ("my solver", "data/bin", ".idaes/bin", "path")
    )
    for name, value in {"HOME": tmp_path, "IDAES_DATA": tmp_path / "data", "PATH": on_path.parent}.items():
        monkeypatch.setenv(name, str(value))
    assert find_executable() is None
    monkeypatch.setenv(SETTING, "~/my solver/ipopt")
    assert find_executable() == chosen
    monkeypatch.delenv(SETTING)
    assert find_executable() == data
    monkeypatch.delenv("IDAES_DATA")
    assert find_executable() == home
    home.unlink()
    assert find_executable() == on_path
    on_path.unlink()
    assert find_executable() is None


@posix_only
def test_another_program_under_ipopts_name_is_not_called_ipopt(tmp_path, monkeypatch):
    path = script(tmp_path / "bin" / "ipopt", f'exec "{POUNCE}" "$@"')
    monkeypatch.delenv(SETTING)
    monkeypatch.setenv("IDAES_DATA", str(tmp_path))
    name = two_units().solver
    assert name.startswith("POUNCE") and name.endswith(f"({path})")


def test_wrong_setting_does_not_fall_back(tmp_path, monkeypatch):
    monkeypatch.setenv(SETTING, str(tmp_path / "absent"))
    with pytest.raises(SolverError, match=f"{SETTING} is .*absent', which is not an executable"):
        two_units()


SOL_HEAD = "\\nIpopt 3.13.2: Optimal Solution Found\\n\\nOptions\\n3\\n1\\n1\\n0\\n1\\n1\\n2\\n2\\n"


@posix_only
def test_ipopts_own_message_gives_its_name(tmp_path, monkeypatch):
    path = script(tmp_path / "ipopt", f"printf '{SOL_HEAD}1\\n1\\n1\\nobjno 0 0\\n' > dispatch.sol")
    monkeypatch.setenv(SETTING, str(path))
    assert two_units().solver == f"Ipopt 3.13.2 ({path})"


@posix_only
@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("echo 'libgfortran.so.5 is missing' >&2; exit 127", "exit status 127; libgfortran.so.5 is missing"),
        ("echo rubbish > dispatch.sol", "wrote no solution"),
        (f"printf '{SOL_HEAD}0.5\\n' > dispatch.sol", "wrote no solution"),
        (f"printf '{SOL_HEAD}1\\nnan\\n1\\nobjno 0 0\\n' > dispatch.sol", "incomplete solution"),
    ],
)
def test_broken_executable(tmp_path, monkeypatch, body, message):
    monkeypatch.setenv(SETTING, str(script(Path(tmp_path, "ipopt"), body)))
    with pytest.raises(SolverError, match=f"{message}.*{SETTING}"):
        two_units()
