"""Finding a solver, naming it, and reporting one that is broken."""

import sys

import numpy as np
import pyomo.core as pyo
import pytest
from numpy.testing import assert_allclose

from cosim.core.errors import SolverError
from cosim.dispatch.model import optimize
from cosim.dispatch.solver import SETTING, find_executable, solve
from cosim.study.costs.functions import Costs
from tests.support.dispatch import POUNCE, make_units

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="runs shell scripts")


def two_units():
    return optimize(make_units(Costs.power_law(np.array([1.0, 3.0]), 2)), 100.0)


def test_the_solver_prints_nothing_and_ignores_the_users_own_options(route, capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ipopt.opt").write_text("max_iter 0\nprint_level 5\n")
    monkeypatch.setenv("ipopt_options", "max_iter=0")
    assert_allclose(two_units().injection_mw, [75, 25])
    assert capfd.readouterr() == ("", "")
    assert list(tmp_path.iterdir()) == [tmp_path / "ipopt.opt"]


def test_the_embedded_solver_is_named():
    assert two_units().solver.startswith("Ipopt (embedded in CasADi ")


def test_infeasible_model_is_an_error(route):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(2), initialize=1.0)
    model.cost = pyo.Objective(expr=model.x[0] ** 2 + model.x[1])
    model.never = pyo.Constraint(expr=model.x[0] ** 2 + model.x[1] ** 2 == -1)
    with pytest.raises(SolverError, match="no optimum"):
        solve(model, {})


def script(path, body="exit 0"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)
    return path


@posix_only
def test_the_setting_comes_before_idaes_and_that_before_the_path(tmp_path, monkeypatch):
    chosen = script(tmp_path / "my solver" / "ipopt")
    data = script(tmp_path / "data" / "bin" / "ipopt")
    home = script(tmp_path / ".idaes" / "bin" / "ipopt")
    on_path = script(tmp_path / "path" / "ipopt")
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("IDAES_DATA", str(tmp_path / "data"))
    monkeypatch.setenv("PATH", str(on_path.parent))

    monkeypatch.setenv(SETTING, "embedded")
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
    assert name.startswith("POUNCE")
    assert name.endswith(f"({path})")


def test_wrong_setting_does_not_fall_back(tmp_path, monkeypatch):
    monkeypatch.setenv(SETTING, str(tmp_path / "absent"))
    with pytest.raises(SolverError, match=f"{SETTING}.*absent"):
        two_units()


# The start of a solution file for one constraint and two variables, in the escapes of printf.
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
    ids=["cannot start", "rubbish", "cut short", "not finite"],
)
def test_a_broken_executable_is_reported_with_the_remedy(tmp_path, monkeypatch, body, message):
    monkeypatch.setenv(SETTING, str(script(tmp_path / "ipopt", body)))
    with pytest.raises(SolverError, match=f"{message}.*{SETTING}"):
        two_units()
