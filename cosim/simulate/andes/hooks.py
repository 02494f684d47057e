"""Every replacement of one of ANDES's methods, and the reason for it.

Each one is made on a single system or model. ANDES's classes, and any other system in the process, stay as
they are. This module imports nothing of cosim, so that the code which builds a case can use it too.
"""

from collections.abc import Callable
from functools import partial
from typing import Any


def replace_step_length(system: Any, step_length_s: Callable[[bool], float]) -> None:
    """Replace `TDS.calc_h`, which chooses the length of the next step.

    ANDES knows nothing of a sampled controller's clock, and it takes steps that only rounding has left
    before an event, in which Newton's method can fail.
    """
    system.TDS.calc_h = step_length_s


def replace_step(system: Any, take_step: Callable[[], bool]) -> None:
    """Replace `TDS.itm_step`, which solves one step and returns whether it converged.

    The compiled engine solves the step itself. In a case with faults, cosim's own runs also retry the step
    in which a fault is applied or cleared, because ANDES starts it too far from the solution.
    """
    system.TDS.itm_step = take_step


def replace_evaluation(system: Any, j_update: Callable[..., None], b_update: Callable[[Any], None]) -> None:
    """Replace `System.j_update` and `System.b_update`, which evaluate the Jacobian and the observables.

    ANDES calls both outside its step. The compiled engine evaluates them faster, and must learn of each new
    Jacobian because it keeps the factors of the last.
    """
    system.j_update = j_update
    system.b_update = b_update


def restore_step_and_evaluation(system: Any) -> None:
    """Give a system back the methods that `replace_step` and `replace_evaluation` replaced."""
    del system.TDS.itm_step
    del system.j_update
    del system.b_update


def disable_stability_criterion(system: Any) -> None:
    """Replace `TDS.check_criteria`, which stops a run when the rotor angles spread too far.

    ANDES counts machines that are out of service, so a generator's trip would end the run. cosim's recorder
    applies the criterion to the machines in service.
    """
    system.TDS.check_criteria = _always_stable


def call_before_initialising(model: Any, prepare: Callable[[], None]) -> None:
    """Wrap `Model.init`, so that `prepare` is called before each initialisation of the model.

    PSS/E derives some parameters from the power flow, such as an exciter's KE where the file gives zero.
    ANDES has no stage between reading the power flow's results and initialising the variables.
    """
    model.init = partial(_call_after, prepare, model.init)


def call_before_limits_act(model: Any, prepare: Callable[[], None]) -> None:
    """Wrap `Model._pre_eval_discrete`, so that `prepare` is called before the model's limits first act.

    ANDES initialises a model once without its limits and once with them. Only between the two is the start
    known while a limit that it lies beyond can still be moved.
    """
    model._pre_eval_discrete = partial(_call_after, prepare, model._pre_eval_discrete)


def _always_stable() -> bool:
    return True


def _call_after(prepare: Callable[[], None], method: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    prepare()
    return method(*args, **kwargs)
