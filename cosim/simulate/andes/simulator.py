"""Running a study in ANDES until it has settled."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from cosim.control.controller import Controller, NamedController
from cosim.control.policy import Policy
from cosim.core.progress import time_bar
from cosim.simulate.andes import hooks
from cosim.simulate.andes.case.loading import load_case
from cosim.simulate.andes.case.startup import initialise
from cosim.simulate.andes.memory import DeviceMemory
from cosim.simulate.andes.models.case_events import CaseEvents
from cosim.simulate.andes.quiet import quiet
from cosim.simulate.andes.run.engines import choose_engine
from cosim.simulate.andes.run.inject import inject
from cosim.simulate.andes.run.pacing import Pacer, RunPlan
from cosim.simulate.andes.run.results import finished_run
from cosim.simulate.andes.run.solver_aids import FaultSteps
from cosim.simulate.base import Simulator
from cosim.simulate.run import Run
from cosim.study.events.catalog import Event
from cosim.study.study import Study

# ANDES's final time, until the pacer sets the true one.
_UNLIMITED_S = 1e9


class _NewtonSettings(NamedTuple):
    honest: int
    """1 builds a new Jacobian in every iteration."""
    max_iter: int


_RETRY_NEWTON = _NewtonSettings(honest=1, max_iter=30)


class _Attempt(NamedTuple):
    run: Run
    solver_gave_up: bool


class AndesSimulator(Simulator):
    """One loaded and initialised ANDES system, which is reset for each run.

    A run can have only those faults that `study.events` has, since ANDES takes no device after set-up.

    Attributes:
        system: The ANDES system.
        session: Its controller, its observers and the state of its last run.
        engine: The engine for the next run.
    """

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        case = load_case(study.case, study.dyr, study.settings.case)
        self.system = case.system
        self.engine = choose_engine(study, "verdict").engine
        # Any policy puts the units in service. Initialising them needs no control, and so no dispatch.
        placeholder = NamedController(Policy.linear(study.units.buses, 1.0), "each run's own")
        self.session = inject(self.system, study, placeholder, scheduled=True)
        self.session.use_controller(None)
        self.session.schedule.relieves_case_load = study.settings.case.active_load == "constant_power"

        config = self.system.TDS.config
        config.method = "trapezoid"
        config.fixt = 1
        config.shrinkt = 1
        config.check_conn = 1
        config.no_tqdm = 1
        config.save_every = 0
        config.t0 = 0.0
        initialise(case)
        hooks.disable_stability_criterion(self.system)

        self.session.schedule.plan([])
        self._case_events = CaseEvents(self.system)
        self._initial_memory = DeviceMemory(self.system)
        self._newton = _NewtonSettings(config.honest, config.max_iter)

    def run(
        self, controller: Controller, events: Sequence[Event] | None = None, *, for_s: float | None = None
    ) -> Run:
        """Simulate the events, the study's by default, until settled or for `for_s` after the last one.

        If ANDES's solver gives up, the run is tried once more with shorter steps and a more careful solver.
        """
        events = self.supported_events(controller, events)
        self.session.use_engine(self.engine)
        plan = RunPlan(self.study, controller, events, self._case_events.times_s, for_s)
        with time_bar(plan.last_event_s, self.progress) as show_time:
            attempt = self._attempt(controller, plan, show_time, retry=False)
            if attempt.solver_gave_up:
                attempt = self._attempt(controller, plan, show_time, retry=True)
        return attempt.run

    def reset(self, *, controlled: bool) -> None:
        """Go back to time zero of a new run. Unless `controlled`, the units are out of service."""
        system = self.system
        for model in system.exist.pflow_tds.values():
            model.restore_init()
        self._initial_memory.restore()
        # `reinit` puts lines back in service but keeps the islands of the last run.
        system.conn.invalidate()
        system.conn.check_connectivity(info=False)
        system.TDS.reinit()
        if not controlled:
            self.session.model.u.v[:] = 0
            self.session.model.ue.v[:] = 0
            self.session.state.recorder.ignore_changes_so_far()
        if system.Fault.n:
            hooks.replace_step(system, FaultSteps(system, self.session.solve_step))

    def _attempt(
        self, controller: Controller, plan: RunPlan, show_time: Callable[[float], None], *, retry: bool
    ) -> _Attempt:
        session = self.session
        tds = self.system.TDS
        newton = _RETRY_NEWTON if retry else self._newton
        tds.config.honest = newton.honest
        tds.config.max_iter = newton.max_iter
        tds.config.tf = _UNLIMITED_S
        tds.config.tstep = plan.transient_step_s(retry=retry)
        session.use_controller(controller)
        session.schedule.plan([])
        with quiet():
            self.reset(controlled=controller is not None)
            pacer = Pacer(session, plan, self._case_events, show_time, retry=retry)
            with session.observed_by(pacer):
                tds.run(no_summary=True)
            pacer.finish()
            run = finished_run(session)
        timeline = replace(run.timeline, first_event_s=plan.first_event_s)
        run = replace(run, ending=pacer.ending or run.ending, timeline=timeline)
        return _Attempt(run, pacer.gave_up)
