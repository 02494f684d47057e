"""All that cosim keeps for one run of an ANDES system."""

import numpy as np

from cosim.control.controller import Controller
from cosim.control.limits import AHEAD_S, state_range_rad
from cosim.control.sampled import Sampler
from cosim.core.types import Array
from cosim.simulate.andes.models.control_state import ControlState
from cosim.simulate.andes.models.rldai import RLDAI
from cosim.simulate.andes.run.availability import Availability
from cosim.simulate.andes.run.exact_lags import ExactLags
from cosim.simulate.andes.run.recording.recorder import Recorder
from cosim.simulate.andes.run.script.log import ScriptLog
from cosim.simulate.redispatch import Redispatch


class RunState:
    """The state of one run, beside ANDES's own variables. Nothing is reset: each run gets a new one.

    It takes no step. The observers in `observers.py` bring it up to date after each.

    Attributes:
        has_control: False for a run with no secondary control.
        control: The part that the controller's equations read.
        availability: The units' limits, after any trips.
        redispatch: The dispatches in the loop, and the offsets that they move.
        exact_lags: The actuators' last outputs, to correct the next.
        active: True for the units that could inject at the last step.
        origin_s: ANDES's time at the run's time zero. A move to the cheapest schedule comes before it.
        script_log: What the user's script has changed. None in cosim's own runs.
    """

    def __init__(self, model: RLDAI, controller: Controller) -> None:
        study = model.study
        sampler = controller if isinstance(controller, Sampler) else None
        self.has_control = controller is not None
        self.control = ControlState(study, sampler)
        self.availability = Availability(study)
        self.redispatch = Redispatch(study, steers=sampler is None)
        self.exact_lags = ExactLags(len(study.units))
        self.active: Array = np.ones(len(study.units), dtype=bool)
        self.origin_s = 0.0
        self.script_log: ScriptLog | None = None
        self._recorder: Recorder | None = None
        self.update_offsets(model)

    @property
    def recorder(self) -> Recorder:
        """The run's trajectories and its failure, once it has started."""
        if self._recorder is None:
            raise RuntimeError("ANDES has not reached time zero of this run.")
        return self._recorder

    def start_recording(self, model: RLDAI) -> None:
        """Take the system as it is now for the start of the run."""
        self._recorder = Recorder(model)

    def active_units(self, model: RLDAI) -> Array:
        """Return True for each unit that is in service now, and has not lost its generators."""
        active = (model.ue.v > 0) & self.availability.has_generator
        machines = self.recorder.machines
        if len(machines.governor_units):
            active[machines.governor_units] &= machines.units_with_a_machine()
        return active

    def update_offsets(self, model: RLDAI) -> None:
        """Pass the dispatch's present offsets to the controller."""
        self.control.set_offsets(self.redispatch.offsets.values)
        self.update_state_range(model)

    def update_state_range(self, model: RLDAI) -> None:
        """Set the range of the integral states from the present limits, offsets and active units."""
        limits = self.control.limits
        reach_pu = limits.reach_pu(limits.output_pu, AHEAD_S)
        offsets = self.redispatch.offsets.values
        self.control.state_range_rad = state_range_rad(
            model.law, model.policy, offsets, reach_pu, self.active
        )
