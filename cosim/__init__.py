"""Train RL-DAI frequency controllers, run them in ANDES and confirm the economic dispatch."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cosim.errors import CosimError, InputError, SolverError, TrainingError

if TYPE_CHECKING:
    from cosim.loading import load_study
    from cosim.lyapunov import Lyapunov
    from cosim.policy import Policy, load_policy
    from cosim.report.report import Report, load_report
    from cosim.scripting import attach, check_optimality
    from cosim.study.study import Study
    from cosim.sweep.result import Sweep, load_sweep
    from cosim.sweep.workflow import run_sweep
    from cosim.train.trainer import train_policy
    from cosim.validate.economic import solve_dispatch
    from cosim.validate.workflow import validate_study

__all__ = [
    "CosimError",
    "InputError",
    "Lyapunov",
    "Policy",
    "Report",
    "SolverError",
    "Study",
    "Sweep",
    "TrainingError",
    "attach",
    "check_optimality",
    "load_policy",
    "load_report",
    "load_study",
    "load_sweep",
    "run_sweep",
    "solve_dispatch",
    "train_policy",
    "validate_study",
]

# Imported on first use, so that nobody waits for torch or ANDES without needing them.
_MODULES = {
    "Lyapunov": "lyapunov",
    "Policy": "policy",
    "Report": "report.report",
    "Study": "study.study",
    "Sweep": "sweep.result",
    "attach": "scripting",
    "check_optimality": "scripting",
    "load_policy": "policy",
    "load_report": "report.report",
    "load_study": "loading",
    "load_sweep": "sweep.result",
    "run_sweep": "sweep.workflow",
    "solve_dispatch": "validate.economic",
    "train_policy": "train.trainer",
    "validate_study": "validate.workflow",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _MODULES:
            raise AttributeError(f"module 'cosim' has no attribute '{name}'")
        return getattr(import_module(f"cosim.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
