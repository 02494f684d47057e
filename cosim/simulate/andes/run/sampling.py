"""A sampled controller in an ANDES run: the clock, and the commands that are held."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cosim.control.sampled import ControllerError, Reading, Sampler
from cosim.core.types import Array
from cosim.simulate.andes.run.step_ends import SLIVER_S


class Hold:
    """Calls a sampled controller when a sample is due, and keeps its commands until the next."""

    def __init__(self, system: Any, sampler: Sampler) -> None:
        self.sampler = sampler
        self._system = system
        self.command_pu: Array = np.zeros(1)
        self.error: ControllerError | None = None
        self._samples = 0
        self._has_stepped = True

    def after_step(self, time_s: float, read: Callable[[float], Reading]) -> None:
        """`read` takes the time of the sample."""
        # ANDES comes by twice at time zero, and again after `reinit`.
        restarts = time_s == 0 and self._has_stepped
        self._has_stepped = time_s > 0
        try:
            if restarts:
                self._samples = 0
                self.error = None
                self.sampler.reset()
            if time_s >= self.next_sample_s - SLIVER_S:
                commands_mw = self.sampler.commands_mw(read(self.next_sample_s))
                self.command_pu, self._samples = commands_mw / self._system.config.mva, self._samples + 1
        except ControllerError as error:
            self.error = error
            raise

    @property
    def next_sample_s(self) -> float:
        """When the next sample is due. `StepEnds` ends a step there."""
        return round(self._samples * self.sampler.period_s, 9)
