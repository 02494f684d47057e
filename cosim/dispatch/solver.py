"""Ipopt for a Pyomo model: an executable where there is one, else the library in CasADi's wheel."""

import os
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
"""The environment variable that names an Ipopt executable, or says 'embedded'."""
_TIMEOUT_S = 600
# AMPL's result codes from 0 to this mean that the problem is solved.
_LAST_SOLVED_CODE = 99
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
    """What a solve gives besides the optimal values, which it leaves in the model's variables.

    Attributes:
        solver: The name and version of the solver.
        duals: For each constraint, the rise of the objective with its right-hand side.
    """

    solver: str
    duals: ComponentMap


class _Output(NamedTuple):
    """A solver's answer, with the variables and the constraints in the order of the NL file."""

    solver: str
    values: Array
    duals: Array


class _NlFile(NamedTuple):
    """A model written in AMPL's NL format, with its variables and its constraints in the file's order."""

    path: Path
    variables: list[Any]
    constraints: list[Any]


def find_executable() -> Path | None:
    """Return the Ipopt executable to use, or None for the embedded library.

    The setting comes first, then IDAES's folder, then PATH.
    """
    setting = os.environ.get(SETTING, "").strip()
    if setting.lower() == "embedded":
        return None
    if setting:
        executable = shutil.which(os.path.expanduser(setting))  # noqa: PTH111 (Path raises on an unknown user)
        if not executable:
            raise SolverError(f"{SETTING} is '{setting}', which is not an executable. {_USE_EMBEDDED}")
    else:
        idaes_bin = _idaes_bin()
        from_idaes = shutil.which("ipopt", path=idaes_bin) if idaes_bin else None
        executable = from_idaes or shutil.which("ipopt")
    return Path(executable).absolute() if executable else None


def _idaes_bin() -> Path | None:
    """Return where `idaes get-extensions` puts Ipopt. Importing idaes would alter PATH and logging."""
    data_folder = os.environ.get("IDAES_DATA")
    if data_folder:
        return Path(data_folder, "bin")
    home_variable = "LOCALAPPDATA" if os.name == "nt" else "HOME"
    name = "idaes" if os.name == "nt" else ".idaes"
    if home_variable not in os.environ:
        return None
    return Path(os.environ[home_variable], name, "bin")


def solve(model: Any, options: Options) -> Solved:
    """Minimise a Pyomo model from the present values of its variables, and leave the optimum in them."""
    return Program(model, options).solve()


def values_of(variables: Any) -> Array:
    """Return the values of an indexed Pyomo variable."""
    return np.array([variable.value for variable in variables.values()])


class Program:
    """A model to solve many times. Between solves only its right-hand sides and its start may change.

    The embedded Ipopt then keeps the derivatives, which take several times as long to make as to use.
    """

    def __init__(self, model: Any, options: Options) -> None:
        self._model = model
        self._options = {**_OPTIONS, **options}
        self._embedded: _Embedded | None = None

    def solve(self) -> Solved:
        """Minimise the model from the present values of its variables, and leave the optimum in them."""
        try:
            problem, output = self._run()
        except OSError as error:
            raise SolverError(f"The solver's files cannot be written: {error}. Check TMPDIR.") from None
        if not _is_complete(output, problem):
            raise SolverError(f"{output.solver} gave an incomplete solution. {_USE_EMBEDDED}")
        for variable, value in zip(problem.variables, output.values, strict=True):
            variable.set_value(float(value), skip_validation=True)
        return Solved(output.solver, ComponentMap(zip(problem.constraints, output.duals, strict=True)))

    def _run(self) -> tuple[_NlFile, _Output]:
        executable = find_executable()
        if executable:
            with _nl_file(self._model) as problem:
                return problem, _run_executable(executable, problem.path, self._options)
        if self._embedded is None:
            with _nl_file(self._model) as problem:
                self._embedded = _Embedded(problem, self._options)
        return self._embedded.problem, self._embedded.run()


@contextmanager
def _nl_file(model: Any) -> Iterator[_NlFile]:
    """Write the model into a temporary folder, which lasts as long as the block."""
    with tempfile.TemporaryDirectory(prefix="cosim-") as folder:
        path = Path(folder, "dispatch.nl")
        with path.open("w", newline="") as stream:
            # Presolve would eliminate the constraints whose multipliers are the prices.
            written = NLWriter().write(model, stream, linear_presolve=False, scale_model=False)
        yield _NlFile(path, written.variables, written.constraints)


def _is_complete(output: _Output, problem: _NlFile) -> bool:
    if len(output.values) != len(problem.variables) or len(output.duals) != len(problem.constraints):
        return False
    return bool(np.isfinite(output.values).all() and np.isfinite(output.duals).all())


class _Embedded:
    """One problem in the Ipopt library that comes with CasADi."""

    def __init__(self, problem: _NlFile, options: Options) -> None:
        import casadi

        self.problem = problem
        self._name = f"Ipopt (embedded in CasADi {casadi.CasadiMeta.version()})"
        settings: dict[str, Any] = {
            # An ipopt.opt in the working folder is for the user's own models.
            "ipopt": {**options, "option_file_name": ""},
            "expand": True,
            "print_time": False,
            "show_eval_warnings": False,
            "calc_lam_p": False,
        }
        with self._as_solver_error():
            self._nlp = casadi.NlpBuilder()
            self._nlp.import_nl(str(problem.path))
            self._ipopt = casadi.nlpsol("dispatch", "ipopt", self._nlp, settings)
        self._bounds_when_written = self._constraint_bounds()

    def run(self) -> _Output:
        """Solve with the model's present start and right-hand sides."""
        nlp = self._nlp
        start = [variable.value or 0.0 for variable in self.problem.variables]
        # The bounds go in as changes, because those of the file have taken in the constraints' constants.
        change = self._constraint_bounds() - self._bounds_when_written
        lower, upper = np.array([nlp.g_lb, nlp.g_ub]) + change
        with self._as_solver_error():
            result = self._ipopt(x0=start, lbx=nlp.x_lb, ubx=nlp.x_ub, lbg=lower, ubg=upper)
        statistics = self._ipopt.stats()
        if not statistics["success"]:
            raise _no_optimum(self._name, statistics["return_status"])
        # CasADi's multipliers have the opposite sign to AMPL's.
        return _Output(self._name, values=result["x"].full().ravel(), duals=-result["lam_g"].full().ravel())

    def _constraint_bounds(self) -> Array:
        """Return the lower and the upper bounds, with shape (2, constraints) and zero for none."""
        lower = [constraint.lb or 0.0 for constraint in self.problem.constraints]
        upper = [constraint.ub or 0.0 for constraint in self.problem.constraints]
        return np.array([lower, upper])

    @contextmanager
    def _as_solver_error(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            reason = str(error).strip().splitlines()[-1]
            raise SolverError(
                f"{self._name} cannot run this model ({reason}). Set {SETTING} to an executable."
            ) from None


def _run_executable(executable: Path, problem: Path, options: Options) -> _Output:
    """Run a solver that speaks AMPL's protocol, in the folder of the NL file `problem`."""
    # Older builds take only some options on the command line, and all of them from a file.
    problem.with_name("ipopt.opt").write_text("".join(f"{key} {value}\n" for key, value in options.items()))
    try:
        process = subprocess.run(
            [executable, problem.name, "-AMPL", "option_file_name=ipopt.opt"],
            cwd=problem.parent,
            env=_environment_for(executable),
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
        raise SolverError(f"{executable} wrote no solution ({_ending(process)}). {_USE_EMBEDDED}") from None
    return _output_of(executable, results)


def _environment_for(executable: Path) -> dict[str, str]:
    """Return the environment without the user's own Ipopt options, and with IDAES's libraries if needed."""
    environment = dict(os.environ)
    environment.pop("ipopt_options", None)
    if executable.parent == _idaes_bin():
        for key in ("LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH"):
            folders = [environment.get(key), str(executable.parent)]
            environment[key] = os.pathsep.join(filter(None, folders))
    return environment


def _ending(process: subprocess.CompletedProcess[str]) -> str:
    """Return a process's exit status and its last line of output, for a message."""
    output = process.stderr.strip() or process.stdout.strip()
    status = f"exit status {process.returncode}"
    return f"{status}; {output.splitlines()[-1]}" if output else status


def _output_of(executable: Path, results: Any) -> _Output:
    """Return the solution that Pyomo has read from a solver's file, or raise if it is no optimum."""
    # The name is the program's own, since anything that speaks AMPL's protocol can stand here.
    message = str(results.solver.message).replace("\\x3a", ":")
    program, _, status = message.partition(":")
    name = f"{program.lstrip('; ')} ({executable})"
    if not 0 <= results.solver.id <= _LAST_SOLVED_CODE:
        raise _no_optimum(name, status.strip())
    solution = results.solution(0)
    values = [entry["Value"] for entry in solution.variable.values()]
    duals = [entry["Dual"] for entry in solution.constraint.values()]
    return _Output(name, np.array(values), np.array(duals))


def _no_optimum(name: str, status: str) -> SolverError:
    return SolverError(f"{name} found no optimum ({status}). Check the units' costs and limits.")
