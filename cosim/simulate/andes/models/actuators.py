"""The limits of the units' actuators within one of ANDES's steps."""

import numpy as np

from cosim.control.limits import Limits
from cosim.core.types import Array
from cosim.study.study import Study

_MINIMUM_LEAD_S = 1e-9


class StepLimits(Limits):
    """The units' limits in one run of ANDES.

    They depend only on the last accepted step and the time, so Newton's method meets no new corner.

    Attributes:
        output_pu: The actuators' outputs at the last accepted step.
    """

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        self.output_pu = np.zeros(len(study.units))
        self._ramp_pu_per_s = study.units.hardware.ramp_pu_per_s
        self._last_step_s = 0.0
        # How far a command may lead its output, in seconds at the ramp rate.
        self._lead_s = self.lag_s
        self._cached_range_pu: Array | None = None
        self._cached_at_s = 0.0

    def after_step(self, time_s: float, output_pu: Array) -> None:
        """Take the outputs of an accepted step, and discharge storage by the trapezoid rule."""
        self.discharge((time_s - self._last_step_s) * (output_pu + self.output_pu) / 2)
        self._last_step_s = time_s
        self.output_pu = output_pu.copy()
        self._lead_s = self.lag_s
        self._cached_range_pu = None

    def start_from(self, lead_pu: Array) -> None:
        """Narrow the next step's range, given each command's lead over its output at the start of it.

        The trapezoid rule averages this lead with the next, and their mean must not exceed the ramp rate.
        """
        lead_s = np.outer([-1, 1], lead_pu / self._ramp_pu_per_s)
        self._lead_s = np.clip(2 * self.lag_s - lead_s, _MINIMUM_LEAD_S, self.lag_s)
        self._cached_range_pu = None

    def at(self, time_s: float) -> Array:
        """Return the minimum and maximum command that acts at a time in the present step: (2, units)."""
        if self._cached_range_pu is None or (self.ramped and self._cached_at_s != time_s):
            reach_s = self._lead_s + max(time_s - self._last_step_s, 0.0)
            self._cached_range_pu = self.range_pu(self.output_pu, reach_s)
            self._cached_at_s = time_s
        return self._cached_range_pu
