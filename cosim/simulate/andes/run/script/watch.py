"""What is known of a user's own system from `attach` on, through all its runs."""

from cosim.simulate.andes.case.startup import initialisation_problem
from cosim.simulate.andes.models.rldai import RLDAI
from cosim.simulate.andes.models.schedule import Schedule
from cosim.simulate.andes.run.recording.recorder import Recorder
from cosim.simulate.andes.run.script.design import Design
from cosim.simulate.andes.run.script.log import ScriptLog


class ScriptWatch:
    """Keeps the controller as it was attached and the result of `TDS.init`, and starts each run's log."""

    def __init__(self, model: RLDAI, schedule: Schedule, *, has_control: bool) -> None:
        self._model = model
        self._schedule = schedule
        self._has_control = has_control
        self._design = Design(model)
        self._initialisation_problem: str | None = None

    def start_log(self, recorder: Recorder) -> ScriptLog:
        """Return the log of a run that is at its time zero."""
        system = self._model.system
        # Only within `TDS.init` do the residuals show whether it has succeeded.
        if not system.TDS.initialized:
            self._initialisation_problem = initialisation_problem(system)
        return ScriptLog(
            self._model,
            self._schedule,
            recorder,
            self._design,
            has_control=self._has_control,
            initialisation_problem=self._initialisation_problem,
        )
