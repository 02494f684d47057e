"""Ipopt for a Pyomo model: an executable where there is one, else the library in CasADi's wheel."""

import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.opt.plugins.sol import ResultsReader_sol
from pyomo.repn.plugins.nl_writer import NLWriter

from cosim.core.errors import SolverError
from cosim.core.types import Array

SETTING = "COSIM_IPOPT"
_TIMEOUT_S = 600
_USE_EMBEDDED = f"Set {SETTING} to a working Ipopt executable, or to 'embedded'."
_OPTIONS: dict[str, float | str] = {
    "print_level": 0,
    "sb": "yes",
    "max_iter": 300,
    # The models scale themselves at the solution; Ipopt would do so at the starting point.
    "nlp_scaling_method": "none",
    "bound_relax_factor": 0.0,
    "acceptable_tol": 1e-7,
}

Options = Mapping[str, float | str]


class Solved(NamedTuple):
    """What a solve gives besides the values, which it leaves in the model's variables."""

    solver: str
    duals: ComponentMap
    """For each constraint, the rise of the objective with its right-hand side."""


def find_executable() -> Path | None:
    """The Ipopt executable to use, or None for the embedded library."""
    setting = os.environ.get(SETTING, "").strip()
    if setting.lower() == "embedded":
        return None
    if setting:
        found = shutil.which(os.path.expanduser(setting))  # noqa: PTH111 (Path raises on an unknown user)
        if not found:
            raise SolverError(f"{SETTING} is '{setting}', which is not an executable. {_USE_EMBEDDED}")
    else:
        folder = _idaes_bin()
        found = (folder and shutil.which("ipopt", path=folder)) or shutil.which("ipopt")
    return Path(found).absolute() if found else None


def _idaes_bin() -> Path | None:
    """Where `idaes get-extensions` puts Ipopt. Importing idaes would alter PATH and logging."""
    if data := os.environ.get("IDAES_DATA"):
        return Path(data, "bin")
    variable, name = ("LOCALAPPDATA", "idaes") if os.name == "nt" else ("HOME", ".idaes")
    return Path(os.environ[variable], name, "bin") if variable in os.environ else None


def solve(model: Any, options: Options) -> Solved:
    """Minimise the model from the present values of its variables, and leave the optimum in them."""
    return Program(model, options).solve()


class Program:
    """A model to solve many times. Between solves only its right-hand sides and its start may change.

    The embedded Ipopt then keeps the derivatives, which take several times as long to make as to use.
    """

    def __init__(self, model: Any, options: Options) -> None:
        self._model = model
        self._options = {**_OPTIONS, **options}
        self._embedded: _Embedded | None = None

    def solve(self) -> Solved:
        executable = find_executable()
        try:
            if executable:
                with self._written() as (problem, written):
                    name, values, duals = _run_executable(executable, problem, self._options)
            else:
                if self._embedded is None:
                    with self._written() as (problem, written):
                        self._embedded = _Embedded(problem, written, self._options)
                written = self._embedded.written
                (name, values, duals) = self._embedded.run()
        except OSError as error:
            raise SolverError(f"The solver's files cannot be written: {error}. Check TMPDIR.") from None
        whole = (len(values), len(duals)) == (len(written.variables), len(written.constraints))
        if not (whole and np.isfinite(np.r_[values, duals]).all()):
            raise SolverError(f"{name} gave an incomplete solution. {_USE_EMBEDDED}")
        for variable, value in zip(written.variables, values, strict=True):
            variable.set_value(float(value), skip_validation=True)
        return Solved(name, ComponentMap(zip(written.constraints, duals, strict=True)))

    @contextmanager
    def _written(self) -> Iterator[tuple[Path, Any]]:
        with tempfile.TemporaryDirectory(prefix="cosim-") as folder:
            problem = Path(folder, "dispatch.nl")
            with problem.open("w", newline="") as stream:
                # Presolve would eliminate the constraints whose multipliers are the prices.
                written = NLWriter().write(self._model, stream, linear_presolve=False, scale_model=False)
            yield problem, written


class _Embedded:
    def __init__(self, problem: Path, written: Any, options: Options) -> None:
        import casadi

        self.written = written
        self._name = f"Ipopt (embedded in CasADi {casadi.CasadiMeta.version()})"
        settings: dict[str, Any] = {
            # An ipopt.opt in the working folder is for the user's own models.
            "ipopt": {**options, "option_file_name": ""},
            "expand": True,
            "print_time": False,
            "show_eval_warnings": False,
            "calc_lam_p": False,
        }
        with self._explained():
            self._nlp = casadi.NlpBuilder()
            self._nlp.import_nl(str(problem))
            self._ipopt = casadi.nlpsol("dispatch", "ipopt", self._nlp, settings)
        self._written_sides = self._sides()

    def run(self) -> tuple[str, Array, Array]:
        nlp = self._nlp
        start = [variable.value or 0.0 for variable in self.written.variables]
        # As changes, because the file's bounds have taken in the constants of the bodies.
        lower, upper = np.array([nlp.g_lb, nlp.g_ub]) + (self._sides() - self._written_sides)
        with self._explained():
            result = self._ipopt(x0=start, lbx=nlp.x_lb, ubx=nlp.x_ub, lbg=lower, ubg=upper)
        if not (stats := self._ipopt.stats())["success"]:
            raise _no_optimum(self._name, stats["return_status"])
        # CasADi's multipliers have the opposite sign to AMPL's.
        return self._name, result["x"].full().ravel(), -result["lam_g"].full().ravel()

    def _sides(self) -> Array:
        return np.array([(row.lb or 0.0, row.ub or 0.0) for row in self.written.constraints]).reshape(-1, 2).T

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            reason = str(error).strip().splitlines()[-1]
            raise SolverError(
                f"{self._name} cannot run this model ({reason}). Set {SETTING} to an executable."
            ) from None


def _run_executable(executable: Path, problem: Path, options: Options) -> tuple[str, Array, Array]:
    # Older builds take only some options on the command line, and all of them from a file.
    problem.with_name("ipopt.opt").write_text("".join(f"{key} {value}\n" for key, value in options.items()))
    environment = {key: value for key, value in os.environ.items() if key != "ipopt_options"}
    if executable.parent == _idaes_bin():
        for key in ("LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH"):
            environment[key] = os.pathsep.join(filter(None, [environment.get(key), str(executable.parent)]))
    try:
        process = subprocess.run(
            [executable, problem.name, "-AMPL", "option_file_name=ipopt.opt"],
            cwd=problem.parent,
            env=environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_TIMEOUT_S,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise SolverError(f"{executable} did not run to its end ({error}). {_USE_EMBEDDED}") from None
    try:
        results = ResultsReader_sol()(str(problem.with_suffix(".sol")), suffixes=["dual"])
    except (OSError, ValueError, AssertionError):
        said = (process.stderr.strip() or process.stdout.strip()).splitlines()[-1:]
        reason = "; ".join([f"exit status {process.returncode}", *said])
        raise SolverError(f"{executable} wrote no solution ({reason}). {_USE_EMBEDDED}") from None

    # The program's own name, since anything that speaks AMPL's protocol can stand here.
    program, _, status = str(results.solver.message).replace("\\x3a", ":").partition(":")
    name = f"{re.sub(r'^[; ]+', '', program)} ({executable})"
    if not 0 <= results.solver.id < 100:
        raise _no_optimum(name, status.strip())
    solution = results.solution(0)
    values = [entry["Value"] for entry in solution.variable.values()]
    return name, np.array(values), np.array([entry["Dual"] for entry in solution.constraint.values()])


def _no_optimum(name: str, status: str) -> SolverError:
    return SolverError(f"{name} found no optimum ({status}). Check the units' costs and limits.")
