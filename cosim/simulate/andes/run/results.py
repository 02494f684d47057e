"""A session's present run as a `Run`."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cosim.core.errors import InputError
from cosim.simulate.andes.models.case_events import case_changes
from cosim.simulate.andes.models.hold import SLIVER_S
from cosim.simulate.andes.quiet import quiet
from cosim.simulate.andes.run.script.log import ScriptLog
from cosim.simulate.andes.run.session import Session
from cosim.simulate.andes.run.state import RunState
from cosim.simulate.run import DispatchLog, FinalState, Run, Timeline, Traces
from cosim.simulate.settling import closing_window, rests_off_nominal
from cosim.simulate.thinning import thinned
from cosim.study.events.moving import moving_span, sudden_times_s
from cosim.study.events.moving_loads import MovingLoad
from cosim.study.study import Study

# While a voltage swings by more than this, the Jacobian describes no operating point.
_WIDE_SWING_PU = 0.1
_ROUNDING_S = 1e-9


def run_so_far(session: Session, *, last_s: float | None = None) -> Run:
    """Return the run so far, or only its last seconds, without the network's traces or a linearisation."""
    state = session.state
    failure = state.recorder.failure
    hold = state.control.hold
    is_whole = last_s is None
    traces = state.recorder.traces(state.origin_s, last_s)
    return Run(
        traces,
        _final_state(session, traces),
        _timeline(session, is_whole=is_whole),
        _dispatch_log(state, is_whole=is_whole),
        ending=failure.ending if failure else "limit",
        engine=session.engine,
        failure=f"{failure.cause} {_time_of_failure(state)}" if failure else None,
        period_s=hold.sampler.period_s if hold else 0.0,
    )


def finished_run(session: Session) -> Run:
    """Return the whole run. If it was completed, it has the grid's final power flow and linearisations."""
    study = session.study
    recorder = session.state.recorder
    network = recorder.network.trace(study)
    run = run_so_far(session)
    run = replace(run, traces=replace(run.traces, network=network))
    if run.completed:
        voltage_swing_pu = np.ptp(network.voltage_pu[closing_window(study, run)], axis=0).max()
        off_nominal = rests_off_nominal(study, run) and not run.ends_moving
        descriptors = recorder.linearize(off_nominal=off_nominal) if voltage_swing_pu < _WIDE_SWING_PU else ()
        final = replace(run.final, descriptors=descriptors, measured=recorder.measurement())
        run = replace(run, final=final)
    return thinned(study, session.schedule.events, run)


def _time_of_failure(state: RunState) -> str:
    failure_s = state.recorder.failure_s
    if state.origin_s > 0 and failure_s == state.origin_s:
        return f"after {failure_s:.2f} s of the move to the cheapest schedule"
    return f"at t = {failure_s - state.origin_s:.2f} s"


def _final_state(session: Session, traces: Traces) -> FinalState:
    state = session.state
    availability = state.availability
    demand_mw = state.recorder.demand_mw()
    return FinalState(
        demand_mw={cause: float(by_area_mw.sum()) for cause, by_area_mw in demand_mw.items()},
        area_demand_mw=sum(demand_mw.values()) + traces.scheduled_mw[-1],
        active=state.active_units(session.model),
        units=availability.units if availability.narrowed else None,
        graph=session.model.working_graph(),
        limited_governors=state.recorder.governor_limits.names(),
    )


def _timeline(session: Session, *, is_whole: bool) -> Timeline:
    """Return when the run was disturbed, and what is still to come. Only a whole run has a moving span."""
    origin_s = session.state.origin_s
    recorder = session.state.recorder
    events = session.schedule.events
    now_s = recorder.times_s[-1]
    scheduled = session.schedule.all_changes()

    changes_s = [time_s - origin_s for time_s in recorder.changes_s if time_s >= origin_s]
    changes_s += [change.time_s - origin_s for change in scheduled if change.time_s <= now_s]
    last_change_s = max(changes_s, default=None)
    to_come = [change for change in scheduled if change.time_s > now_s]

    window_s = session.study.settings.simulation.window_s
    moving = moving_span(events, window_s, now_s - origin_s) if is_whole else None
    if moving and moving.to_the_end:
        last_change_s = _last_sudden_change_s(session) - origin_s
        # A script may stop in the middle of a profile.
        under_way = {
            f"'{event}'" for event in events if isinstance(event, MovingLoad) and event.time_s < moving.end_s
        }
        to_come = [change for change in to_come if change.name not in under_way]

    return Timeline(
        first_event_s=min(changes_s, default=0.0),
        last_change_s=last_change_s,
        pending=f"{to_come[0].name} at {to_come[0].time_s - origin_s:g} s" if to_come else None,
        moving=moving,
    )


def _last_sudden_change_s(session: Session) -> float:
    """Return ANDES's time of the last change so far that is no part of a moving load.

    What a script changes again and again, with no closing window between, counts at its first time.
    """
    schedule = session.schedule
    recorder = session.state.recorder
    noticed_s = np.array(recorder.changes_s)
    after_a_pause = np.diff(noticed_s, prepend=-np.inf) >= session.study.settings.simulation.window_s
    scheduled_s = [time_s + schedule.delay_s for time_s in sudden_times_s(schedule.events)]
    scheduled_s += [change.time_s for change in case_changes(session.system)]
    past_s = [time_s for time_s in scheduled_s if time_s <= recorder.times_s[-1] + SLIVER_S]
    return max([0.0, *noticed_s[after_a_pause].tolist(), *past_s])


def _dispatch_log(state: RunState, *, is_whole: bool) -> DispatchLog:
    """Return the dispatches of a whole run, or only the last."""
    redispatch = state.redispatch
    dispatches = redispatch.log if is_whole else redispatch.log[-1:]
    return DispatchLog(
        dispatches=tuple(
            replace(dispatch, time_s=dispatch.time_s - state.origin_s) for dispatch in dispatches
        ),
        start_pu=redispatch.start_pu,
        start_ramp_s=redispatch.start_ramp_s,
        ramp_left_s=redispatch.offsets.left_s,
    )


class ScriptRun(NamedTuple):
    """What a user's own system has simulated."""

    study: Study
    """The controller's study, with the grid, the lags and the meters that the run started with."""
    run: Run
    log: ScriptLog


def script_run(session: Session) -> ScriptRun:
    """Return what a user's own simulation has done so far.

    Raises:
        InputError: If there is no run, its sampled controller failed, or no study describes it.
    """
    state = session.state
    hold = state.control.hold
    if hold and hold.error:
        raise hold.error
    log = state.script_log
    if log is None or len(state.recorder.times_s) < 2:
        raise InputError(
            "This ANDES system has not been simulated. Call ss.PFlow.run() and ss.TDS.run() first.",
            kind="out_of_order",
            field="system",
        )
    study = log.study_as_run()
    recorder = state.recorder
    recorder.check_islanding()
    tds = session.system.TDS
    # ANDES also gives up on a last step that only rounding has left, as at 2.999999999999999 s.
    if tds.busted and tds.config.tf - recorder.times_s[-1] > _ROUNDING_S:
        andes_message = " ".join(tds.err_msg.split()).rstrip(".")
        recorder.solver_gave_up(f"ANDES stopped ({andes_message})")
    recorder.notice_changes()
    with quiet():
        return ScriptRun(study, finished_run(session), log)
