"""Qualifications: the cautions that change what a verdict means, and so are part of its text."""

import numpy as np

from cosim.checks.cautions.disagreement import disagreement
from cosim.checks.cautions.governor_limits import governor_limits
from cosim.core.errors import listing
from cosim.linear.stability import Stability
from cosim.records.base import Caution
from cosim.simulate.run import Run
from cosim.study.study import Study

# A response below this share of the tolerances for frequency and for power shows nothing.
_NEGLIGIBLE_SHARE = 0.1
_ROUNDING_HZ = 1e-9

NOT_ASSESSED = "The modes are not assessed, because cosim cannot linearise a sampled controller."


def qualifications(study: Study, run: Run, stability: Stability) -> list[Caution]:
    """Return the cautions that change the meaning of a run's verdict."""
    return Caution.all_of(
        modes=None if stability.modes else NOT_ASSESSED,
        messages=_unused_messages(study, run),
        undisturbed=_undisturbed(study, run),
        earlier_move=_earlier_move(study, run),
        governor_limits=governor_limits(study, run),
        disagreement=disagreement(study, run, stability),
    )


def _unused_messages(study: Study, run: Run) -> str | None:
    """Name the settings and events that act on messages, which a sampled controller does not send."""
    if not run.period_s:
        return None
    communication = study.settings.communication
    unused = [f"communication.{key}" for key in ("delay_s", "sample_s") if getattr(communication, key)]
    unused += [f"'{event}'" for event in study.events if event.changes_messages_alone]
    if study.dispatch_interval_s:
        unused.append("the offsets of dispatch.interval_s")
    if not unused:
        return None
    return f"A sampled controller sends no messages, so it was not tested by {listing(unused)}."


def _undisturbed(study: Study, run: Run) -> str | None:
    """Say so if a run had no event, or only events that changed nothing."""
    if not run.completed or run.timeline.pending:
        return None
    tolerances = study.settings.tolerances
    if _has_no_event(study, run):
        cause = "no event took place"
        moves_by_itself = run.starts_with_move(study.units) or study.settings.meters.has_errors
        is_undisturbed = moves_by_itself or run.nadir_hz <= tolerances.frequency_hz
    else:
        cause = "the events changed neither frequency nor demand"
        is_undisturbed = (
            run.nadir_hz <= _NEGLIGIBLE_SHARE * tolerances.frequency_hz
            and np.abs(run.final.area_demand_mw).max() <= _NEGLIGIBLE_SHARE * tolerances.floor_mw
        )
    if not is_undisturbed:
        return None
    return f"Nothing disturbed the grid: {cause}, so the run shows nothing of the response to an event."


def _earlier_move(study: Study, run: Run) -> str | None:
    """Say so if the move to the cheapest schedule ended the run, or was larger than the event."""
    if not run.starts_with_move(study.units) or not run.traces.command_mw.any():
        return None
    if run.failed_before_event:
        return _move_that_ended_the_run(study, run)
    if not run.completed or run.after_event.all() or _has_no_event(study, run):
        return None

    injection_before_mw = run.traces.injection_mw[~run.after_event]
    move_mw = np.abs(injection_before_mw).max()
    move_hz = np.nanmax(np.abs(run.traces.deviation_hz[~run.after_event]))
    event_mw = np.abs(run.traces.injection_mw[run.after_event] - injection_before_mw[-1]).max()
    if move_mw <= event_mw and move_hz <= run.nadir_hz:
        return None

    if move_hz > _ROUNDING_HZ:
        effect = f"which moved frequency by {move_hz:.3g} Hz"
    else:
        effect = "which the surrogate does not simulate"
    return (
        f"Before the event, the units moved by up to {move_mw:.3g} MW to their cheapest schedule, {effect}. "
        f"The event moved them by {event_mw:.3g} MW and frequency by {run.nadir_hz:.3g} Hz. So the dispatch "
        "that is checked is mostly that earlier move, and the nadir leaves it out."
    )


def _move_that_ended_the_run(study: Study, run: Run) -> str:
    units = study.units
    move_mw = np.abs(units.clip(run.cheapest_pu(units))).max() * units.base_mva
    move_hz = np.nanmax(np.abs(run.traces.deviation_hz))
    return (
        f"Before the event, the units had to move by up to {move_mw:.3g} MW to their cheapest "
        f"schedule, and that moved frequency by {move_hz:.3g} Hz. The event was never tested."
    )


def _has_no_event(study: Study, run: Run) -> bool:
    return run.timeline.last_change_s is None and not study.events
