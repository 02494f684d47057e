"""A sampled controller in an ANDES run: the clock, and the commands that are held."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cosim.control.sampled import ControllerError, Reading, Sampler
from cosim.core.types import Array

# A step that ends this near to a sample is on it, so that rounding leaves no sliver of a step.
_ON_TIME_S = 1e-6


class Hold:
    """Takes over the choice of step of one system, so that a step ends on each sample."""

    def __init__(self, system: Any, sampler: Sampler) -> None:
        self.sampler, self._system = sampler, system
        self.command_pu: Array = np.zeros(1)
        self.error: ControllerError | None = None
        self._samples, self._has_stepped = 0, True
        system.TDS.calc_h = self._calc_h

    def release(self) -> None:
        del self._system.TDS.calc_h

    def after_step(self, time_s: float, read: Callable[[float], Reading]) -> None:
        """`read` takes the time of the sample."""
        # ANDES comes by twice at time zero, and again after `reinit`.
        restarts, self._has_stepped = time_s == 0 and self._has_stepped, time_s > 0
        try:
            if restarts:
                self._samples, self.error = 0, None
                self.sampler.reset()
            if time_s >= self._next_s - _ON_TIME_S:
                commands_mw = self.sampler.commands_mw(read(self._next_s))
                self.command_pu, self._samples = commands_mw / self._system.config.mva, self._samples + 1
        except ControllerError as error:
            self.error = error
            raise

    @property
    def _next_s(self) -> float:
        return round(self._samples * self.sampler.period_s, 9)

    def _calc_h(self, resume: bool = False) -> float:
        tds = self._system.TDS
        type(tds).calc_h(tds, resume)
        if _ON_TIME_S < (left_s := self._next_s - float(self._system.dae.t)) < tds.h - _ON_TIME_S:
            tds.h = left_s
        return float(tds.h)
