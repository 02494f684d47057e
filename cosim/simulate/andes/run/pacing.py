"""How cosim drives its own runs: when the events come, how long the steps are, and when a run is over."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from cosim.control.controller import Controller
from cosim.control.sampled import Sampler
from cosim.simulate.andes.linearize.descriptors import refresh_jacobian
from cosim.simulate.andes.models.case_events import CaseEvents
from cosim.simulate.andes.models.rldai import RLDAI
from cosim.simulate.andes.run.results import run_so_far
from cosim.simulate.andes.run.session import Session
from cosim.simulate.andes.run.solver_aids import PressedStates
from cosim.simulate.andes.run.state import RunState
from cosim.simulate.run import Ending
from cosim.simulate.settling import (
    closing_s,
    is_settled,
    missing_evidence,
    oscillates_without_decay,
    swing_hz,
)
from cosim.simulate.time_limit import end_times_s
from cosim.study.events.catalog import Event
from cosim.study.events.moving import moving_span, sudden_times_s
from cosim.study.events.moving_loads import MovingLoad
from cosim.study.study import Study

_CHECK_EVERY_S = 1.0
# An oscillation counts as sustained if it does not decay over this long.
_SUSTAINED_WINDOW_S = 60.0
# The first such window leaves out the response to the event itself.
_FIRST_SUSTAINED_CHECK_S = 90.0
# The factor on the step while the swing is below each multiple of the frequency tolerance. The trapezoid rule
# keeps a mode's stability at any step.
_STEP_FACTOR_BY_SWING = {2: 5, 50: 3}
_MAXIMUM_STEP_S = 0.17
_STEPS_PER_MESSAGE = 4
# A profile with closer rows than this is read at the steps alone.
_FINEST_PROFILE_S = 0.01
# The retry's step, as a fraction of the first attempt's.
_RETRY_STEP_SHARE = 0.25
# Smallest step of the retry, as a fraction of its nominal step. The first attempt has tried far shorter ones.
_RETRY_MINIMUM_STEP_SHARE = 0.2
# The solver has stalled once it has taken this many times the nominal number of steps, and this many more.
_STALL_FACTOR = 5
_STALL_STEPS = 3000
_ROUNDING_S = 1e-9
_EVENT_ROUNDING_S = 1e-6


class RunPlan:
    """What one of cosim's own runs is to do. It does not change, and its times count from the run's origin.

    Attributes:
        events: The events to simulate.
        for_s: How long to simulate after the last of them. None is until the run has settled.
        first_event_s: The time of the first event, the case's own included.
        last_event_s: The time at which the last one ends.
        sudden_s: The times of the events that are no moving load, in order.
        window_s: The length of the closing window, over which the run must have settled.
        moving: The span in which the load moves, if it does.
    """

    def __init__(
        self,
        study: Study,
        controller: Controller,
        events: Sequence[Event],
        case_times_s: list[float],
        for_s: float | None,
    ) -> None:
        settings = study.settings
        period_s = controller.period_s if isinstance(controller, Sampler) else 0.0
        times_s = [time_s for event in events for time_s in (event.time_s, event.end_s)] + case_times_s
        self.events = events
        self.for_s = for_s
        self.first_event_s = min(times_s, default=0.0)
        self.last_event_s = max(times_s, default=0.0)
        self.sudden_s = np.sort(sudden_times_s(events) + case_times_s)
        self.window_s = closing_s(study, period_s)
        self.moving = moving_span(
            events, settings.simulation.window_s, closing_s=self.window_s, other_times_s=case_times_s
        )

        # No step may skip a sample, a row of a profile or a message.
        sample_s = period_s or np.inf
        row_s = _row_spacing_s(events)
        message_s = settings.communication.sample_s or np.inf
        self._transient_step_s = min(settings.simulation.step_s, sample_s, max(row_s, _FINEST_PROFILE_S))
        self._maximum_step_s = min(_MAXIMUM_STEP_S, message_s / _STEPS_PER_MESSAGE, sample_s, row_s)
        self._has_noise = bool(settings.meters.noise_hz)
        self._tolerance_hz = settings.tolerances.frequency_hz

    def transient_step_s(self, *, retry: bool) -> float:
        """Return the step through a transient, for the first attempt or for the retry."""
        return self._transient_step_s * _RETRY_STEP_SHARE if retry else self._transient_step_s

    def calm_step_s(self, transient_step_s: float, recent_swing_hz: float) -> float:
        """Return the step between transients: longer once the swings are small, unless there is noise."""
        if self._has_noise:
            return transient_step_s
        for tolerances, factor in _STEP_FACTOR_BY_SWING.items():
            if recent_swing_hz < tolerances * self._tolerance_hz:
                return max(transient_step_s, min(factor * transient_step_s, self._maximum_step_s))
        return transient_step_s

    def is_near_sudden_event(self, time_s: float) -> bool:
        """Return whether such an event came within the closing window, or comes within two checks."""
        past = self.sudden_s.searchsorted(time_s - self.window_s + _EVENT_ROUNDING_S)
        coming = self.sudden_s.searchsorted(time_s + 2 * _CHECK_EVERY_S)
        return bool(past < coming)


def _row_spacing_s(events: Sequence[Event]) -> float:
    """Return the median time between the rows of the finest moving load, or infinity if there is none."""
    profiles = [event for event in events if isinstance(event, MovingLoad)]
    spacings_s = [np.median(np.diff(profile.series.time_s)) for profile in profiles]
    return float(min(spacings_s, default=np.inf))


@dataclass
class _Stage:
    """The move to the cheapest schedule, or the events that follow it. Its times are ANDES's."""

    has_events: bool
    last_event_s: float
    next_check_s: float
    next_sustained_check_s: float
    end_s: float
    later_ends_s: Iterator[float]
    stops_with_load: bool = False
    """Whether `end_s` is the end of a moving load, with no closing window after it."""


class Pacer:
    """Drives one attempt at a run, as the session's last observer. Make it once the system is reset.

    Attributes:
        ending: "settled" or "sustained" if the run was stopped for that reason, and else None.
        gave_up: Whether it was the solver that ended the attempt, so that a retry may help.
    """

    def __init__(
        self,
        session: Session,
        plan: RunPlan,
        case_events: CaseEvents,
        show_time: Callable[[float], None],
        *,
        retry: bool,
    ) -> None:
        self.ending: Ending | None = None
        self.gave_up = False
        self._session = session
        self._tds = session.system.TDS
        self._plan = plan
        self._case_events = case_events
        self._show_time = show_time
        self._retry = retry
        self._transient_step_s = plan.transient_step_s(retry=retry)
        self._pressed_states = PressedStates(session.system)

        # The move to the cheapest schedule must settle before any event.
        redispatch = session.state.redispatch
        units_move = session.study.units.move_before_event or redispatch.start_pu is not None
        if session.state.has_control and units_move:
            self._stage = self._begin_move()
        else:
            self._stage = self._begin_events(0.0)
        self._stage.end_s += redispatch.start_ramp_s
        self._stage.next_sustained_check_s += redispatch.start_ramp_s

    def __call__(self, _: RLDAI, state: RunState) -> None:
        """Adapt the step, and go on to the events or stop ANDES if it is time."""
        recorder = state.recorder
        time_s = recorder.times_s[-1]
        self._pressed_states.after_step()
        self._show_time(time_s - state.origin_s if self._stage.has_events else 0.0)
        if self._retry:
            self._tds.deltatmin = _RETRY_MINIMUM_STEP_SHARE * self._transient_step_s
        if self._has_stalled(time_s, len(recorder.times_s)):
            self._give_up("ANDES's solver stalled")
        if recorder.failure:
            self._tds.config.tf = time_s
            return

        ending = None
        if time_s >= self._stage.next_check_s:
            self._stage.next_check_s = time_s + _CHECK_EVERY_S
            self._adapt_step(time_s)
            ending = self._early_ending(time_s)
        if ending is None and not self._time_is_up(time_s):
            return
        if self._stage.has_events:
            self.ending = ending
            self._tds.config.tf = time_s
        else:
            self._stage = self._begin_events(time_s)

    def finish(self) -> None:
        """Note how the attempt ended, once ANDES has stopped."""
        state = self._session.state
        state.recorder.check_islanding()
        if self._tds.busted:
            self._give_up("ANDES's solver found no solution")
        if not self._stage.has_events:  # The events never came, so all of this run is before time zero.
            state.origin_s = state.recorder.times_s[-1]

    def _begin_move(self) -> _Stage:
        """Hold back all events, and return the stage in which the units move to the cheapest schedule."""
        self._session.schedule.plan([])
        self._case_events.delay(None)
        self._start_stage()
        ends_s = self._ends_s(0.0, self._session.study.limit_s)
        return _Stage(
            has_events=False,
            last_event_s=0.0,
            next_check_s=self._plan.window_s,
            next_sustained_check_s=_FIRST_SUSTAINED_CHECK_S,
            end_s=next(ends_s),
            later_ends_s=ends_s,
        )

    def _begin_events(self, origin_s: float) -> _Stage:
        """Schedule the events from ANDES's time `origin_s` on, and return their stage."""
        plan = self._plan
        self._session.state.origin_s = origin_s
        self._session.schedule.plan(plan.events, origin_s)
        self._case_events.delay(origin_s)
        self._start_stage()
        last_event_s = origin_s + plan.last_event_s
        ends_s = self._ends_s(last_event_s, plan.for_s or None)
        first_check_s = last_event_s + plan.window_s
        stops_with_load = False
        if plan.moving:
            first_check_s = origin_s + plan.moving.start_s
            stops_with_load = plan.moving.to_the_end and not plan.for_s
        return _Stage(
            has_events=True,
            last_event_s=last_event_s,
            next_check_s=first_check_s,
            next_sustained_check_s=last_event_s + _FIRST_SUSTAINED_CHECK_S,
            end_s=last_event_s if stops_with_load else next(ends_s),
            later_ends_s=ends_s,
            stops_with_load=stops_with_load,
        )

    def _start_stage(self) -> None:
        """Have ANDES read the times of the events again, and go on with the step for a transient."""
        system = self._session.system
        system.switch_dict.clear()
        system.store_switch_times(system.exist.tds)
        self._tds._switch_idx = 0
        self._set_step(self._transient_step_s)

    def _ends_s(self, last_event_s: float, fixed_s: float | None) -> Iterator[float]:
        return end_times_s(self._session.study, last_event_s, partial(run_so_far, self._session), fixed_s)

    def _set_step(self, step_s: float) -> None:
        self._tds.config.tstep = step_s
        self._tds.deltatmax = step_s

    def _has_stalled(self, time_s: float, step_count: int) -> bool:
        # Each time at which ANDES switches takes a step of its own.
        spare_steps = _STALL_STEPS + self._session.system.n_switches
        return bool(step_count > spare_steps + _STALL_FACTOR * time_s / self._transient_step_s)

    def _give_up(self, cause: str) -> None:
        recorder = self._session.state.recorder
        self.gave_up = recorder.failure is None
        recorder.solver_gave_up(f"{cause}, also with a shorter step")

    def _adapt_step(self, time_s: float) -> None:
        """Take short steps near a sudden event, and longer ones as the swings die out."""
        plan = self._plan
        state = self._session.state
        if self._stage.has_events and plan.is_near_sudden_event(time_s - state.origin_s):
            self._set_step(self._transient_step_s)
        else:
            recent_swing_hz = swing_hz(state.recorder.deviation_hz(plan.window_s))
            self._set_step(plan.calm_step_s(self._transient_step_s, recent_swing_hz))
        # ANDES would keep the Jacobian of the event's first tenth of a second, and iterate more.
        refresh_jacobian(self._session.system)

    def _early_ending(self, time_s: float) -> Ending | None:
        """Return why more time could not change the verdict, or None if it could."""
        stage = self._stage
        session = self._session
        window_s = self._plan.window_s
        has_fixed_length = stage.has_events and self._plan.for_s
        if has_fixed_length or time_s < stage.last_event_s + window_s:
            return None
        if is_settled(session.study, run_so_far(session, last_s=window_s)):
            return "settled"
        if time_s < stage.next_sustained_check_s:
            return None
        stage.next_sustained_check_s = time_s + _SUSTAINED_WINDOW_S / 2
        if oscillates_without_decay(session.study, run_so_far(session, last_s=_SUSTAINED_WINDOW_S)):
            return "sustained"
        return None

    def _time_is_up(self, time_s: float) -> bool:
        """Return whether the stage has reached its end, or move that on if it needs longer."""
        stage = self._stage
        if time_s < stage.end_s - _ROUNDING_S:
            return False
        if stage.stops_with_load and not missing_evidence(self._session.study, run_so_far(self._session)):
            return True
        # A device that has just switched by itself needs its closing window, as any event does.
        stage.stops_with_load = False
        stage.end_s = next(stage.later_ends_s, stage.end_s)
        return time_s >= stage.end_s - _ROUNDING_S
