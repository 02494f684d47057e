"""Running a study in ANDES until it has settled."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cosim.control.controller import Controller, NamedController
from cosim.control.policy import Policy
from cosim.control.sampled import Sampler
from cosim.core.progress import time_bar
from cosim.core.types import Array
from cosim.simulate.andes.case.loading import load_case
from cosim.simulate.andes.case.startup import initialise
from cosim.simulate.andes.linearize.descriptors import refresh_jacobian
from cosim.simulate.andes.memory import DeviceMemory
from cosim.simulate.andes.quiet import quiet
from cosim.simulate.andes.run.changes import case_changes, series_times
from cosim.simulate.andes.run.engines import choose_engine, use_engine
from cosim.simulate.andes.run.inject import inject
from cosim.simulate.andes.run.solver_aids import FaultSteps, PressedStates
from cosim.simulate.base import Simulator
from cosim.simulate.run import Ending, Run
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

_LOOK_EVERY_S = 1.0
_LONG_LOOK_S = 60.0
# (swing in frequency tolerances, factor on the step). The trapezoid rule keeps a mode's stability.
_LONGER_STEPS = ((2, 5), (50, 3))
_LONGEST_STEP_S = 0.17
# A profile with closer rows than this is read at the steps alone.
_FINEST_S = 0.01
# For a second try: this share of the step, a new Jacobian in every iteration, and this many iterations.
_CAREFUL_STEP = 0.25
_CAREFUL_ITERATIONS = 30
# It gives up at this share of its step, since the first has tried far shorter ones in vain.
_CAREFUL_SHRINK = 0.2


class AndesSimulator(Simulator):
    """One loaded and initialised system, reset for each run. Its faults are those of `study.events`."""

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        case = load_case(study.case, study.dyr, study.settings.case)
        self.system = case.system
        in_service = NamedController(Policy.linear(study.units.buses, 1.0), "each run's own")
        self._model = inject(self.system, study, in_service, scheduled=True)
        self._model.use(None)  # No dispatch is needed to initialise.
        self._model.recorder.linearizes_at_rest = False  # The study holds that already.
        self.system.Schedule.relieves_case_load = study.settings.case.active_load == "constant_power"
        config = self.system.TDS.config
        config.method = "trapezoid"
        config.fixt = 1
        config.shrinkt = 1
        config.check_conn = 1
        config.no_tqdm = 1
        config.save_every = 0
        config.t0 = 0.0
        initialise(case)
        # ANDES asks this after every accepted step.
        self.system.TDS.check_criteria = self._after_step
        self._case_timers = [
            (model, timer, timer.v.copy())
            for model in self.system.exist.tds.values()
            for timer in model.timer_params.values()
        ]
        self._case_series = [
            (table, column, table[column].copy()) for _, table, column in series_times(self.system)
        ]
        self.system.Schedule.plan([])
        self._case_times_s = [time_s for time_s, _ in case_changes(self.system)]
        self._fault_steps = FaultSteps(self.system) if self.system.Fault.n else None
        self.engine = choose_engine(study, "verdict").engine
        """For the next run."""
        self._memory = DeviceMemory(self.system)
        self._newton = config.honest, config.max_iter

    def run(
        self, controller: Controller, events: Sequence[Event] | None = None, *, for_s: float | None = None
    ) -> Run:
        use_engine(self.system, self.engine)
        if self._fault_steps:
            self.system.TDS.itm_step = self._fault_steps
        self._events = list(self.study.events if events is None else events)
        self._for_s = for_s
        self._sudden_s = np.sort(sudden_times_s(self._events) + self._case_times_s)
        spacings_s = [
            np.median(np.diff(event.series.time_s)) for event in self._events if isinstance(event, MovingLoad)
        ]
        self._spacing_s = float(min(spacings_s, default=np.inf))
        with time_bar(max(self._event_times_s(), default=0.0), self.progress) as self._show:
            run = self._attempt(controller, careful=False)
            return self._attempt(controller, careful=True) if self._gave_up else run

    def _attempt(self, controller: Controller, *, careful: bool) -> Run:
        system = self.system
        tds = self.system.TDS
        recorder = self._model.recorder
        self._ending: Ending | None = None
        self._gave_up = False
        self._careful = careful
        self._period_s = controller.period_s if isinstance(controller, Sampler) else 0.0
        self._window_s = closing_s(self.study, self._period_s)
        self._moving = moving_span(
            self._events,
            self.study.settings.simulation.window_s,
            closing_s=self._window_s,
            other_times_s=self._case_times_s,
        )
        step_s = min(
            self.study.settings.simulation.step_s, self._period_s or np.inf, max(self._spacing_s, _FINEST_S)
        )
        self._least_step_s = step_s * (_CAREFUL_STEP if careful else 1)
        tds.config.honest, tds.config.max_iter = (1, _CAREFUL_ITERATIONS) if careful else self._newton
        self._model.use(controller)
        system.Schedule.plan([])
        with quiet():
            tds.config.tf = 1e9
            tds.config.tstep = self._least_step_s
            self.reset(controlled=controller is not None)
            # The move to the cheapest schedule must settle before any event.
            redispatch = self._model.redispatch
            moves = self.study.units.move_before_event or redispatch.start_pu is not None
            self._waiting = controller is not None and moves
            self._arm(None if self._waiting else 0.0)
            self._end_s += redispatch.start_ramp_s
            self._next_long_look_s += redispatch.start_ramp_s
            tds.run(no_summary=True)
            recorder.check_islanding()
            if tds.busted:
                self._give_up("ANDES's solver found no solution")
            if self._waiting:  # The events never came, so all of this run is before time zero.
                recorder.origin_s = recorder.times_s[-1]
            run = recorder.finished_run()
        first_s = min(self._event_times_s(), default=0.0)
        timeline = replace(run.timeline, first_event_s=first_s)
        return replace(run, ending=self._ending or run.ending, timeline=timeline)

    def _give_up(self, what: str) -> None:
        recorder = self._model.recorder
        self._gave_up = not recorder.failure
        recorder.solver_gave_up(f"{what}, also with a shorter step")

    def reset(self, *, controlled: bool) -> None:
        system = self.system
        for model in system.exist.pflow_tds.values():
            model.restore_init()
        self._memory.restore()
        self._pressed = PressedStates(system)
        # `reinit` puts lines back in service but keeps the islands of the last run.
        system.conn.invalidate()
        system.conn.check_connectivity(info=False)
        system.TDS.reinit()
        if not controlled:
            self._model.u.v[:] = self._model.ue.v[:] = 0
            self._model.recorder.start_from_here()
        if self._fault_steps:
            self._fault_steps.reset()

    def _event_times_s(self) -> list[float]:
        own_s = [time_s for event in self._events for time_s in (event.time_s, event.end_s)]
        return own_s + self._case_times_s

    def _arm(self, origin_s: float | None) -> None:
        """Schedule the events from ANDES's time `origin_s` on, or none for now."""
        system = self.system
        tds = self.system.TDS
        system.Schedule.plan([] if origin_s is None else self._events, origin_s or 0.0)

        def moved(times_s: Array) -> Array:
            return np.where(times_s > 0, -1.0 if origin_s is None else times_s + origin_s, times_s)

        for model, timer, times_s in self._case_timers:
            timer.v[:] = np.where(model.u.v > 0, moved(times_s), -1.0)
        for table, column, times_s in self._case_series:
            table[column] = moved(times_s)
        system.switch_dict.clear()
        system.store_switch_times(system.exist.tds)
        tds._switch_idx = 0
        self._model.recorder.origin_s = origin_s or 0.0
        self._quiet_from_s = 0.0 if origin_s is None else origin_s + max(self._event_times_s(), default=0.0)
        self._next_look_s = self._quiet_from_s + self._window_s
        self._next_long_look_s = self._quiet_from_s + 1.5 * _LONG_LOOK_S
        fixed_s = self.study.limit_s if origin_s is None else self._for_s or None
        self._end_times_s = end_times_s(self.study, self._quiet_from_s, self._model.recorder.run, fixed_s)
        self._stops_with_load = False
        if self._moving and origin_s is not None:
            self._next_look_s = origin_s + self._moving.start_s
            self._stops_with_load = self._moving.to_the_end and not self._for_s
        self._end_s = self._quiet_from_s if self._stops_with_load else next(self._end_times_s)
        self._set_step(self._least_step_s)

    def _time_is_up(self, time_s: float) -> bool:
        """Return whether the run has reached its end, or move that on if the run needs longer."""
        if time_s < self._end_s - 1e-9:
            return False
        if self._stops_with_load and not missing_evidence(self.study, self._model.recorder.run()):
            return True
        # A device that has just switched by itself needs its closing window, as any event does.
        self._stops_with_load = False
        self._end_s = next(self._end_times_s, self._end_s)
        return time_s >= self._end_s - 1e-9

    def _set_step(self, step_s: float) -> None:
        tds = self.system.TDS
        tds.config.tstep = tds.deltatmax = step_s

    def _step_s(self, recent_swing_hz: float) -> float:
        """Longer once the swings are small, but never so long as to skip noise or messages."""
        settings = self.study.settings
        step_s = self._least_step_s
        tolerance_hz = settings.tolerances.frequency_hz
        factor = next((factor for size, factor in _LONGER_STEPS if recent_swing_hz < size * tolerance_hz), 1)
        longest_s = min(
            _LONGEST_STEP_S,
            settings.communication.sample_s / 4 or np.inf,
            self._period_s or np.inf,
            self._spacing_s,
        )
        return step_s if settings.meters.noise_hz else max(step_s, min(factor * step_s, longest_s))

    def _after_step(self) -> bool:
        recorder = self._model.recorder
        time_s = recorder.times_s[-1]
        self._pressed.after_step()
        self._show(0.0 if self._waiting else time_s - recorder.origin_s)
        if self._careful:
            self.system.TDS.deltatmin = _CAREFUL_SHRINK * self._least_step_s
        # Each time at which ANDES switches takes a step of its own.
        if len(recorder.times_s) > 3000 + self.system.n_switches + 5 * time_s / self._least_step_s:
            self._give_up("ANDES's solver stalled")
        ending = None if recorder.failure else self._look(time_s)
        over = ending is not None or (not recorder.failure and self._time_is_up(time_s))
        if over and self._waiting and not recorder.failure:
            self._waiting = False
            self._arm(time_s)
        elif over or recorder.failure:
            self._ending = ending
            self.system.TDS.config.tf = time_s
        return True

    def _look(self, time_s: float) -> Ending | None:
        """Now and then, adapt the step and see whether more time could change the verdict."""
        if time_s < self._next_look_s:
            return None
        recorder = self._model.recorder
        study = self.study
        self._next_look_s = time_s + _LOOK_EVERY_S
        now_s = time_s - recorder.origin_s
        past, coming = self._sudden_s.searchsorted([now_s - self._window_s + 1e-6, now_s + 2 * _LOOK_EVERY_S])
        in_transient = not self._waiting and past < coming
        recent_hz = swing_hz(recorder.deviation_hz(self._window_s))
        self._set_step(self._least_step_s if in_transient else self._step_s(recent_hz))
        # ANDES would keep the Jacobian of the event's first tenth of a second, and iterate more.
        refresh_jacobian(self.system)
        if (self._for_s and not self._waiting) or time_s < self._quiet_from_s + self._window_s:
            return None
        if is_settled(study, recorder.run(last_s=self._window_s)):
            return "settled"
        if time_s < self._next_long_look_s:
            return None
        self._next_long_look_s = time_s + _LONG_LOOK_S / 2
        return "sustained" if oscillates_without_decay(study, recorder.run(last_s=_LONG_LOOK_S)) else None
