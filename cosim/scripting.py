"""The controller in an ANDES system that the user drives."""

from dataclasses import replace
from typing import Any

from cosim.bridge.inject import inject, recorded_run, require_open
from cosim.bridge.stored import stored_controller
from cosim.bridge.user_system import apply_raw_frequency, reader_notes
from cosim.linear.plant import full_plants
from cosim.loading import as_study, load_study, with_events
from cosim.report.report import Report
from cosim.threads import one_blas_thread
from cosim.validate.assessment import Outcome
from cosim.validate.policies import PolicyChoice, choose_policy
from cosim.validate.record import validation_report


def attach(system: Any, study: Any = None, *, policy: PolicyChoice = None, events: bool = False) -> Any:
    """Add the controller to a system from `andes.load(case, setup=False)`, before `system.setup()`.

    The system's settings, load model and events stay as they are. Only the devices of a raw file that
    ANDES has left at 60 Hz get the file's frequency.

    Args:
        system: The ANDES system.
        study: The units, costs and graph: a `Study`, or anything that `load_study` takes.
            By default they are derived from the system. A case that `andes.io` wrote with a controller
            gets that one back, with its policy.
        policy: A `Policy`, a file, "linear:GAIN" or "none". By default the study's, trained if missing.
        events: Also schedule the study's events.

    Returns:
        The ANDES model, also found as `system.RLDAI`, with the variables `s`, `cmd`, `p` and `msg`.
    """
    require_open(system)
    if study is None and (stored := stored_controller(system)):
        study = replace(load_study(system, units=stored.units, settings=stored.settings), graph=stored.graph)
        policy = (stored.policy or "none") if policy is None else policy
    study = as_study(system if study is None else study)
    if not events:
        study = with_events(study, [], study.name)
    study = replace(study, notes=tuple(dict.fromkeys([*reader_notes(system), *study.notes])))
    chosen = choose_policy(study, policy)
    controller = inject(system, study, chosen.policy, scheduled=events)
    apply_raw_frequency(system)
    controller.chosen = chosen
    return controller


@one_blas_thread
def check_optimality(system: Any) -> Report:
    """Judge what a system with an attached controller has simulated so far, by the checks of `validate`."""
    study, run = recorded_run(system)
    chosen = system.RLDAI.chosen
    outcome = Outcome.of(
        study, chosen.label, chosen.policy, run, full_plants(study, system.RLDAI.recorder.at_rest)
    )
    # What the study says of events and of the case's loading was not applied to this system.
    assumed = {key: why for key, why in study.assumed.items() if key not in ("events", "simulation.limit_s")}
    study = replace(
        study, assumed=assumed, notes=tuple(note for note in study.notes if "case's own" not in note)
    )
    return validation_report(study, {"policy": outcome}, {}, simulator="andes", policy_path=chosen.path)
