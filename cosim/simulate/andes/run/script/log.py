"""What a script has changed in one run of its own system."""

from cosim.core.errors import InputError, listing
from cosim.core.types import Array
from cosim.simulate.andes.case.loading import Case
from cosim.simulate.andes.devices import machine_frequencies_hz
from cosim.simulate.andes.linearize.extract import read_grid
from cosim.simulate.andes.models.rldai import RLDAI
from cosim.simulate.andes.models.schedule import Schedule
from cosim.simulate.andes.run.recording.recorder import Recorder
from cosim.simulate.andes.run.script.as_run import (
    WASHOUT,
    on_grid,
    require_frequency,
    time_constants_s,
    with_time_constants,
)
from cosim.simulate.andes.run.script.design import Design
from cosim.simulate.andes.run.script.dynamics_watch import DynamicsWatch
from cosim.study.events.catalog import Outage
from cosim.study.grid import Grid
from cosim.study.study import Study

# A change this near to a scheduled event is that event.
_ON_TIME_S = 1e-3


class ScriptLog:
    """Follows one run that the user drives. It is made at time zero, where it linearises the grid.

    Attributes:
        not_certifiable: Why the loop at the initial operating point is not the one that ran, or "".
        first_active: True for the units that were in service in the first step.
        first_graph: The links that worked in the first step.
    """

    def __init__(
        self,
        model: RLDAI,
        schedule: Schedule,
        recorder: Recorder,
        design: Design,
        *,
        has_control: bool,
        initialisation_problem: str | None,
    ) -> None:
        system = model.system
        self.not_certifiable = ""
        self.first_active: Array = model.ue.v > 0
        self.first_graph = model.study.graph

        self._model = model
        self._schedule = schedule
        self._recorder = recorder
        self._design = design
        self._has_control = has_control
        self._initialisation_problem = initialisation_problem
        self._power_flow = system.PFlow.y_sol
        self._frequencies_hz = machine_frequencies_hz(system)
        self._grid = None if initialisation_problem else _present_grid(model, recorder)
        self._dynamics = DynamicsWatch(system)
        self._time_constants_s: dict[str, Array] = {}
        self._working_law = model.working_law
        self._changes_followed = 0
        self._refusal: InputError | None = None

    def after_step(self) -> None:
        """Note what was changed before the step that has just been recorded."""
        times_s = self._recorder.times_s
        step_start_s = times_s[-2]
        if len(times_s) == 2:
            self._note_first_step()
        self._refusal = self._refusal or self._design.refusal() or self._device_refusal(step_start_s)
        if not self.not_certifiable:
            self.not_certifiable = self._controller_change(step_start_s) or self._grid_change(step_start_s)

    def study_as_run(self) -> Study:
        """Return the controller's study with the grid, the lags and the meters that the run started with.

        Raises:
            InputError: If the run cannot be judged, or no study describes it.
        """
        if self._model.system.PFlow.y_sol is not self._power_flow:
            raise InputError(
                "ss.PFlow.run() was called after ss.TDS.run(), and that later power flow has overwritten the "
                "state in which the run ended. Call cosim.check_optimality(ss) before it.",
                kind="out_of_order",
                field="system",
            )
        if self._grid is None:
            raise InputError(
                f"This ANDES system's run means nothing: {self._initialisation_problem}",
                kind="no_operating_point",
                field="system",
            )
        refusal = self._refusal or self._design.refusal()
        if refusal:
            raise refusal
        study = self._model.study
        require_frequency(study, self._frequencies_hz)
        return with_time_constants(on_grid(study, self._grid), self._time_constants_s)

    def _note_first_step(self) -> None:
        """Take the controller now, since a script may still set it up between `TDS.init` and `TDS.run`."""
        model = self._model
        self.first_active = model.ue.v > 0
        self.first_graph = model.working_graph()
        self._time_constants_s = time_constants_s(model)
        self._working_law = model.working_law
        if not self.first_active.all():
            buses = listing(model.study.units.select(~self.first_active).buses)
            self.not_certifiable = f"the unit at bus {buses} was out of service from the start"
        elif len(self.first_graph.links) < len(model.study.graph.links):
            self.not_certifiable = "a link of the study's graph was down from the start"

    def _device_refusal(self, time_s: float) -> InputError | None:
        """Return the error for a step whose devices were not those of the first, or of any study."""
        model = self._model
        for name, values_s in time_constants_s(model).items():
            if values_s.tobytes() != self._time_constants_s[name].tobytes():
                return InputError(
                    f"{name} was changed at {time_s:.4g} s, and a report judges one controller. "
                    "Set it before the run starts.",
                    kind="out_of_order",
                    field=name,
                )
        # The washout's output takes the parameter itself, where its state takes ANDES's copy.
        if model.Tw.v.tobytes() != self._time_constants_s[WASHOUT].tobytes():
            return InputError(
                f"{WASHOUT} is not the time constant that ANDES integrates with, as after TDS.reinit() or "
                "a write to its array. Set it before ss.setup().",
                kind="conflict",
                field=WASHOUT,
            )
        if not self._has_control and model.ue.v.any():
            return InputError(
                "RLDAI.u puts a unit in service, but the policy is 'none'. Give cosim.attach a policy.",
                kind="conflict",
                field="RLDAI.u",
            )
        return None

    def _controller_change(self, time_s: float) -> str:
        """Return the words for a unit or a link that the script has switched, or ""."""
        if self._model.working_law is self._working_law:
            return ""
        self._working_law = self._model.working_law
        if self._is_outage_due(time_s):
            return ""
        return f"the script switched a unit or a link at {time_s:.4g} s"

    def _is_outage_due(self, time_s: float) -> bool:
        """Return whether one of the study's own link failures or dropouts begins or ends at this time."""
        outages = [event for event in self._schedule.events if isinstance(event, Outage)]
        due_times_s = [due_s for event in outages for due_s in (event.time_s, event.end_s)]
        return any(abs(time_s - due_s) < _ON_TIME_S for due_s in due_times_s)

    def _grid_change(self, time_s: float) -> str:
        """Return the words for a change in the grid's dynamics, or ""."""
        change_count = len(self._recorder.changes_s)
        if change_count == self._changes_followed:
            return ""
        self._changes_followed = change_count
        # A trip is a disturbance of the initial grid, unless that grid never took a step.
        changed = self._dynamics.changed(with_trips=time_s == 0)
        return f"{listing(changed)} changed at {time_s:.4g} s" if changed else ""


def _present_grid(model: RLDAI, recorder: Recorder) -> Grid:
    """Return the system's own grid, which may differ from the study's case."""
    system = model.system
    descriptors = recorder.linearize(nudged=True)
    case = Case(system, str(system.files.case), stored_voltages={})
    return read_grid(case, model.study.grid.frequency_hz, descriptors)
