"""A sampled controller in an ANDES run: its clock, and the commands that are held between samples."""

from collections.abc import Callable

import numpy as np

from cosim.control.sampled import ControllerError, Reading, Sampler
from cosim.core.types import Array

SLIVER_S = 5e-5
"""Times this close count as one. On some grids ANDES's Newton iteration fails in a step of a microsecond."""


class Hold:
    """The zero-order hold of a sampled controller, for one run.

    Attributes:
        sampler: The controller.
        command_pu: Each unit's command from the last sample.
        error: The controller's failure, if it has failed.
    """

    def __init__(self, sampler: Sampler, base_mva: float) -> None:
        self.sampler = sampler
        self.command_pu: Array = np.zeros(1)
        self.error: ControllerError | None = None
        self._base_mva = base_mva
        self._sample_count = 0
        self._is_reset = False

    @property
    def next_sample_s(self) -> float:
        """The time at which the next sample is due."""
        return round(self._sample_count * self.sampler.period_s, 9)

    def sample_if_due(self, time_s: float, read: Callable[[float], Reading]) -> bool:
        """Call the controller if a sample is due, and return whether it was.

        `read` takes the time of the sample, and returns what the controller measures.
        """
        try:
            if not self._is_reset:
                self._is_reset = True
                self.sampler.reset()
            if time_s < self.next_sample_s - SLIVER_S:
                return False
            commands_mw = self.sampler.commands_mw(read(self.next_sample_s))
        except ControllerError as error:
            self.error = error
            raise
        self.command_pu = commands_mw / self._base_mva
        self._sample_count += 1
        return True
