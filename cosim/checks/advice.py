"""What to try next when a check fails. No advice suggests the run that has just failed."""

import numpy as np

from cosim.checks.scoring import Evidence
from cosim.checks.trained import made_for
from cosim.control.policy import Policy
from cosim.linear.modal.modes import is_unstable
from cosim.linear.stability import Mode
from cosim.report.wording import percent
from cosim.simulate.settling import closing_deviation_hz, closing_s, rests_off_nominal

# The AC dispatch in the loop needs about this many solutions to converge after a change.
_DISPATCHES_TO_CONVERGE = 4
# A unit that moves at more than this share of its ramp rate is limited by it.
_RAMP_LIMITED_SHARE = 0.9
_NEGLIGIBLE_RAMP_S = 1.0

_SIMULATE_LONGER = "Simulate for longer (simulation.limit_s, or TDS.config.tf in a script)"
_TRAIN = "train a policy for this study with 'cosim train'"

AFTER_MISMATCH = (
    "The device may start exactly on a corner of its equations, such as a breakpoint or a tie between two "
    "limiters; if so, move that parameter a little. Otherwise cosim cannot linearise this model."
)
"""The next step where the linearisation disagrees with the nonlinear model."""


def after_early_end(evidence: Evidence) -> str:
    """Return the next step for a run that did not reach its end."""
    run = evidence.run
    if run.failed_before_event and run.redispatch.start_pu is not None:
        return (
            "Lower dispatch.ramp_mw_per_min or the gain, give the units limits, or start from a case that is "
            "nearer to its cheapest schedule."
        )
    if run.ending == "islanding":
        return "Choose an event that leaves the grid in one piece; cosim studies one synchronous area."
    if run.ending == "solver_failed":
        return (
            "That is no proof that the grid fails. Try a shorter step (simulation.step_s, or "
            "TDS.config.tstep in a script), or a gentler event: a ramp instead of a step, or more reactance "
            "in a fault."
        )
    return _for_instability(evidence)


def for_short_run(evidence: Evidence) -> str:
    """Return the next step for a run that stopped before its last event, or too soon after it."""
    window_s = closing_s(evidence.study, evidence.run.period_s)
    advice = f"Simulate until at least {window_s:g} s after the last change"
    if evidence.run.timeline.pending:
        return f"{advice}, or switch off the events that you do not want (u = 0)."
    return f"{advice}."


def for_faster_control(evidence: Evidence) -> str:
    """Return the next step for a frequency or an interchange that is not restored."""
    if _is_trained_for_study(evidence):
        return for_settling(evidence, "raise control.slope_floor and train again")
    return for_settling(evidence, _TRAIN)


def for_settling(evidence: Evidence, if_only_slow: str) -> str:
    """Return the next step for a run that is not at the optimum, from the first cause that fits.

    `if_only_slow` is the remedy where no cause is found, as a clause that follows "Simulate for longer, or".
    """
    study = evidence.study
    run = evidence.run
    optimality = evidence.optimality
    if not run.final.active.any():
        return "Keep a unit in service, with a policy: nothing else restores the frequency."
    if optimality and optimality.shortfall_mw:
        return for_reserve(evidence)
    if run.redispatch.ramp_left_s > _NEGLIGIBLE_RAMP_S:
        return (
            f"The ramp to the dispatch has {run.redispatch.ramp_left_s:.0f} s to go. {_SIMULATE_LONGER}, or "
            "raise dispatch.ramp_mw_per_min."
        )
    if run.ending == "sustained":
        is_hunting = study.grid.has_deadbands and not run.period_s
        return _for_hunting(evidence) if is_hunting else _for_instability(evidence)
    if run.period_s:
        return f"{_SIMULATE_LONGER}, or retune the controller."
    if optimality and len(optimality.parts) > 1:
        return "Add links that keep the units connected (communication.graph)."
    if study.settings.meters.has_errors:
        return "Allow for the meters' errors: lower them, raise control.weight, or widen the tolerances."
    return _for_slow_convergence(evidence) or f"{_SIMULATE_LONGER}, or {if_only_slow}."


def _for_slow_convergence(evidence: Evidence) -> str | None:
    """Return the next step for a run that only needs more time, if it can tell what holds the run back."""
    study = evidence.study
    run = evidence.run
    since_change_s = run.time_s[-1] - (run.timeline.last_change_s or 0.0)
    if run.redispatch.dispatches and since_change_s < _DISPATCHES_TO_CONVERGE * study.dispatch_interval_s:
        return (
            f"{_SIMULATE_LONGER}, or shorten dispatch.interval_s: it takes a few dispatches after the last "
            "change."
        )
    if study.units.hardware.ramped.any() and _is_ramp_limited(evidence):
        return f"{_SIMULATE_LONGER}: some units are still at their ramp rate."
    if _are_all_units_at_limits(evidence):
        remedy = _SIMULATE_LONGER
        if not run.redispatch.dispatches and not study.control_areas.has_interchange:
            remedy += ", or set dispatch.interval_s, which moves the price there at once"
        return (
            "All units are at their limits. None will move until the price reaches its marginal cost. "
            f"{remedy}."
        )
    mode = _lingering_grid_mode(evidence)
    if mode:
        return (
            f"The slowest swing is the grid's own {mode.name}, with {percent(mode.damping)} damping, which "
            f"training does not remove. {_SIMULATE_LONGER}, or add stabilisers to the grid."
        )
    return None


def for_reserve(evidence: Evidence) -> str:
    """Return the next step for units that cannot cover the demand."""
    charge = evidence.run.traces.charge
    advice = "Widen the units' limits, or add units."
    if charge is not None and np.any(evidence.study.units.hardware.spent(charge[-1])):
        advice += " Storage that is empty or full needs a larger energy_mwh."
    return advice


def for_damping(evidence: Evidence, mode: Mode) -> str:
    """Return the next step for a mode with too little damping."""
    if _is_unstable_without_control(evidence, mode) or _has_no_control(evidence):
        return (
            "The grid is unstable there with no secondary control at all. Correct or retune the grid's "
            "devices, which 'cosim inspect' names, or add stabilisers."
        )
    if mode.in_deadband:
        return _for_hunting(evidence)
    if not _is_trained_for_study(evidence):
        return f"Lower the gain, or {_TRAIN}."
    events_change_grid = not all(event.changes_load_alone for event in evidence.study.events)
    if mode.when == "after the event" and events_change_grid:
        return (
            "Training did not see the grid as this event leaves it. Set training.generator_trips or "
            f"training.line_outages for such an event, or {_gentler_training(evidence)}."
        )
    return f"This policy was trained for this study already, so {_gentler_training(evidence)}."


def for_certificate(evidence: Evidence) -> str:
    """Return the next step for a policy for which no certificate was found."""
    policy = _policy(evidence)
    if policy and _is_trained_for_study(evidence) and policy.training.certificate is not None:
        return (
            "Training found a certificate, but for a different closed loop from the one that ran here. Make "
            f"the study from this system, or {_gentler_training(evidence)}."
        )
    return "Train a policy for this study with 'cosim train', which then trains for the certificate."


def _for_instability(evidence: Evidence) -> str:
    """Return the next step for a collapse or a lasting swing, which the grid or the controller may cause."""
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


def _for_hunting(evidence: Evidence) -> str:
    """Return the next step for an oscillation inside the governors' deadbands."""
    cause = "Governors give no damping inside their deadbands"
    if _is_trained_for_study(evidence):
        return f"{cause}, and even this trained policy hunts there. Add units or narrow the deadbands."
    return (
        f"{cause}, and equal gains hunt there. Train a policy for this study with 'cosim train'; if that "
        "hunts too, add units or narrow the deadbands."
    )


def _gentler_training(evidence: Evidence) -> str:
    """Return how to train a better damped policy, where the study's own training gave the one that failed."""
    if evidence.study.settings.training.surrogate == "swing":
        return "set training.surrogate = 'linearized', which models the whole grid, and train again"
    return "lower control.slope_cap and train again"


def _is_unstable_without_control(evidence: Evidence, mode: Mode) -> bool:
    """Return whether this mode grows in a linearisation that is unstable without secondary control too."""
    if mode.real_per_s <= 0:
        return False
    plants = {
        point.loop.plant
        for point in evidence.stability.points
        if point.when == mode.when and point.loop.plant.side == mode.side
    }
    return any(is_unstable(plant.modes_below(0.0).eigenvalues).any() for plant in plants)


def _lingering_grid_mode(evidence: Evidence) -> Mode | None:
    """Return the slowest oscillation, if it is a weak mode of the grid's own and frequency still swings."""
    study = evidence.study
    run = evidence.run
    tolerances = study.settings.tolerances
    decaying = [mode for mode in evidence.stability.modes if mode.real_per_s < 0 and mode.frequency_hz]
    if not decaying or rests_off_nominal(study, run):
        return None
    if closing_deviation_hz(study, run) <= tolerances.frequency_hz:
        return None
    slowest = max(decaying, key=lambda mode: mode.real_per_s)
    # Only a weak mode of the grid's own has a lower minimum than the study's.
    return slowest if slowest.floor < tolerances.damping else None


def _is_ramp_limited(evidence: Evidence) -> bool:
    """Return whether any unit moves at its ramp rate in the last step of the run."""
    study = evidence.study
    run = evidence.run
    change_mw = np.diff(run.traces.injection_mw[-2:], axis=0)
    rate_pu_per_s = change_mw / np.diff(run.time_s[-2:]) / study.grid.base_mva
    return bool((np.abs(rate_pu_per_s) > _RAMP_LIMITED_SHARE * study.units.hardware.ramp_pu_per_s).any())


def _are_all_units_at_limits(evidence: Evidence) -> bool:
    final_command_pu = evidence.run.traces.command_mw[-1] / evidence.study.grid.base_mva
    free_to_move = evidence.study.units.within_limits(final_command_pu) & evidence.run.final.active
    return not free_to_move.any()


def _has_no_control(evidence: Evidence) -> bool:
    return evidence.named_controller is not None and evidence.named_controller.controller is None


def _is_trained_for_study(evidence: Evidence) -> bool:
    """Return whether 'cosim train' would only make this policy again."""
    policy = _policy(evidence)
    return policy is not None and policy.training.epochs is not None and made_for(evidence.study, policy)


def _policy(evidence: Evidence) -> Policy | None:
    return evidence.named_controller.policy if evidence.named_controller else None
