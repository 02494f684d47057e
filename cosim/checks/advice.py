"""What to try next when a check fails. No advice names the run that has just failed."""

import numpy as np

from cosim.checks.scoring import Evidence
from cosim.checks.trained import made_for
from cosim.linear.modal.modes import is_unstable
from cosim.linear.stability import Mode
from cosim.report.wording import percent
from cosim.simulate.settling import closing_deviation_hz, rests_off_nominal

_DISPATCHES = 4
_LONGER = "Simulate for longer (simulation.limit_s, or TDS.config.tf in a script)"
_TRAIN = "make a policy for this study with 'cosim train'"
_RETUNE_GRID = "Correct or retune the grid's devices, which 'cosim inspect' names, or add stabilisers."
_NEARER_START = (
    "Lower dispatch.ramp_mw_per_min or the gain, give the units limits, or start from a case that is nearer "
    "to its cheapest schedule."
)
_AFTER_ENDING = {
    "islanding": "Choose an event that leaves the grid in one piece; cosim studies one synchronous area.",
    "solver_failed": (
        "That is no proof that the grid fails. Try a shorter step (simulation.step_s, or TDS.config.tstep "
        "in a script), or a gentler event: a ramp for a step, or more reactance for a fault."
    ),
}
AFTER_MISMATCH = (
    "The device may rest exactly on a corner of its equations, such as a breakpoint or a tie between two "
    "limiters; if so, move that parameter a little. Otherwise cosim cannot linearise this model."
)


def after_early_end(evidence: Evidence) -> str:
    """Return the next step for a run that did not reach its end."""
    run = evidence.run
    if run.failed_before_event and run.redispatch.start_pu is not None:
        return _NEARER_START
    return _AFTER_ENDING.get(run.ending) or _grid_or_controller(evidence)


def for_faster_control(evidence: Evidence) -> str:
    """Return the next step for a frequency or an interchange that is not restored."""
    if _is_trained_for_study(evidence):
        return for_settling(evidence, "raise control.slope_floor and train again")
    return for_settling(evidence, _TRAIN)


def for_settling(evidence: Evidence, otherwise: str) -> str:
    """Return the next step for a run that is not at the optimum. `otherwise` serves if it is only slow."""
    study, run, optimality, *_ = evidence
    if not run.final.active.any():
        return "Keep a unit in service, with a policy: nothing else restores the frequency."
    if optimality and optimality.shortfall_mw:
        return for_reserve(evidence)
    if run.redispatch.ramp_left_s > 1:
        return (
            f"The ramp to the dispatch has {run.redispatch.ramp_left_s:.0f} s to go. {_LONGER}, or raise "
            "dispatch.ramp_mw_per_min."
        )
    if run.period_s and run.ending != "sustained":
        return f"{_LONGER}, or retune the controller."
    if run.ending == "sustained":
        hunts = study.grid.has_deadbands and not run.period_s
        return _for_hunting(evidence) if hunts else _grid_or_controller(evidence)
    if optimality and len(optimality.parts) > 1:
        return "Add links that keep the units connected (communication.graph)."
    if study.settings.meters.has_errors:
        return "Allow for the meters' errors: lower them, raise control.weight, or widen the tolerances."
    since_change_s = run.time_s[-1] - (run.timeline.last_change_s or 0.0)
    if run.redispatch.dispatches and since_change_s < _DISPATCHES * study.dispatch_interval_s:
        return f"{_LONGER}, or shorten dispatch.interval_s: it takes a few dispatches after the last change."
    if study.units.hardware.ramped.any() and _is_ramping(evidence):
        return f"{_LONGER}: some units are still at their ramp rate."
    if not (
        study.units.within_limits(run.traces.command_mw[-1] / study.grid.base_mva) & run.final.active
    ).any():
        skip = (
            ""
            if run.redispatch.dispatches or study.areas.has_interchange
            else ", or set dispatch.interval_s, which skips the gap"
        )
        return f"Every unit is at a limit while the price crosses a gap between their costs. {_LONGER}{skip}."
    swing = _lingering_grid_mode(evidence)
    if swing:
        return (
            f"The slowest swing is the grid's own {swing.name}, with {percent(swing.damping)} damping, which "
            f"training does not remove. {_LONGER}, or add stabilisers to the grid."
        )
    return f"{_LONGER}, or {otherwise}."


def for_reserve(evidence: Evidence) -> str:
    """Return the next step for units that cannot cover the demand."""
    study, run, *_ = evidence
    advice = "Widen the units' limits, or add units."
    if run.traces.charge is not None and np.any(study.units.hardware.spent(run.traces.charge[-1])):
        advice += " Storage that is empty or full needs a larger energy_mwh."
    return advice


def for_damping(evidence: Evidence, mode: Mode) -> str:
    """Return the next step for a mode with too little damping."""
    if _is_unstable_grid(evidence, mode) or _has_no_control(evidence):
        return f"The grid is unstable there with no secondary control at all. {_RETUNE_GRID}"
    if mode.in_deadband:
        return _for_hunting(evidence)
    if not _is_trained_for_study(evidence):
        return f"Lower the gain, or {_TRAIN}."
    changes_grid = not all(event.changes_load_alone for event in evidence.study.events)
    if mode.when == "after the event" and changes_grid:
        return (
            "Training did not see the grid as this event leaves it. Set training.generator_trips or "
            f"training.line_outages for such an event, or {_gentler_training(evidence)}."
        )
    return f"This policy was trained for this study already, so {_gentler_training(evidence)}."


def for_certificate(evidence: Evidence) -> str:
    """Return the next step for a policy for which no proof was found."""
    if _is_trained_for_study(evidence) and _policy_was_certified(evidence):
        return (
            "Training had a certificate, but for another loop than the one that ran here. Make the study "
            f"from this system, or {_gentler_training(evidence)}."
        )
    return "Make a policy for this study with 'cosim train', which then trains for the certificate."


def _grid_or_controller(evidence: Evidence) -> str:
    """Return the next step for a collapse or a lasting swing, which either of them may have caused."""
    if _has_no_control(evidence):
        return (
            "The grid does this by itself. Choose a smaller event, or correct or retune the grid's devices."
        )
    if evidence.run.period_s:
        remedy = "lower the controller's gain"
    elif _is_trained_for_study(evidence):
        remedy = _gentler_training(evidence)
    else:
        remedy = "lower the gain or train a policy for it"
    return f"See whether the grid does this with policy 'none'. If not, {remedy}."


def _gentler_training(evidence: Evidence) -> str:
    """Return how to train a better damped policy, where the study's own training gave the one that failed."""
    if evidence.study.settings.training.surrogate == "swing":
        return "set training.surrogate = 'linearized', which has the whole grid, and train again"
    return "lower control.slope_cap and train again"


def _for_hunting(evidence: Evidence) -> str:
    cause = "Governors damp nothing inside their deadbands"
    if _is_trained_for_study(evidence):
        return f"{cause}, and even this trained policy hunts there. Add units or narrow the deadbands."
    return (
        f"{cause}, and equal gains hunt there. Make a policy for this study with 'cosim train'; if that "
        "hunts too, add units or narrow the deadbands."
    )


def _is_unstable_grid(evidence: Evidence, mode: Mode) -> bool:
    """Whether the bare grid is unstable at the operating point, and on the side, where this mode grows."""
    if mode.real_per_s <= 0:
        return False
    plants = {
        point.loop.plant
        for point in evidence.stability.points
        if point.when == mode.when and point.loop.plant.side == mode.side
    }
    return any(is_unstable(plant.modes_below(0.0).eigenvalues).any() for plant in plants)


def _lingering_grid_mode(evidence: Evidence) -> Mode | None:
    """Return the mode that dies out last, if it is a weak one of the grid's own and frequency only swings."""
    study, run, *_ = evidence
    decaying = [mode for mode in evidence.stability.modes if mode.real_per_s < 0 and mode.frequency_hz]
    if not decaying or rests_off_nominal(study, run):
        return None
    if closing_deviation_hz(study, run) <= study.settings.tolerances.frequency_hz:
        return None
    slowest = max(decaying, key=lambda mode: mode.real_per_s)
    return slowest if slowest.floor < study.settings.tolerances.damping else None


def _is_ramping(evidence: Evidence) -> bool:
    study, run, *_ = evidence
    rate_pu_per_s = (
        np.diff(run.traces.injection_mw[-2:], axis=0) / np.diff(run.time_s[-2:]) / study.grid.base_mva
    )
    return bool((np.abs(rate_pu_per_s) > 0.9 * study.units.hardware.ramp_pu_per_s).any())


def _has_no_control(evidence: Evidence) -> bool:
    return evidence.named_controller is not None and evidence.named_controller.controller is None


def _is_trained_for_study(evidence: Evidence) -> bool:
    """Whether 'cosim train' would only make this policy again."""
    policy = evidence.named_controller.policy if evidence.named_controller else None
    return policy is not None and policy.training.epochs is not None and made_for(evidence.study, policy)


def _policy_was_certified(evidence: Evidence) -> bool:
    policy = evidence.named_controller.policy if evidence.named_controller else None
    return policy is not None and policy.training.certificate is not None
