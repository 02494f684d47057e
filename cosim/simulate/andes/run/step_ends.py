"""Where ANDES's steps end: on each sample, event and final time, and never a sliver before one."""

import numpy as np

from cosim.simulate.andes.models.hold import SLIVER_S
from cosim.simulate.andes.models.rldai import RLDAI

# A step that ends this close after a sample is left as it is.
_ROUNDING_S = 1e-6
# After a failed step ANDES tries a shorter one, which must stay shorter when it is stretched.
_STRETCH_DIVISOR = 20


class StepEnds:
    """Chooses the length of each step of one system, in place of `TDS.calc_h`.

    ANDES cuts a step short at each stop, however little that leaves. Rounding alone leaves 1e-17 s between
    three steps of 1/30 s and a final time of 0.1 s, or between events at 0.3 s and at 0.1 + 0.2 s.
    """

    def __init__(self, model: RLDAI) -> None:
        self._model = model
        self._system = model.system

    def __call__(self, resume: bool = False) -> float:
        """Set and return the length of the next step."""
        tds = self._system.TDS
        if tds.data_csv is not None:  # A replay takes its times from the file.
            return float(type(tds).calc_h(tds, resume))
        if resume or self._system.dae.t > 0:
            self._pass_slivers()
        type(tds).calc_h(tds, resume)
        if tds.h > 0:
            tds.h = self._fitted_s(float(tds.h))
        return float(tds.h)

    def _next_stop_s(self) -> float:
        """Return the time of ANDES's next switching, or its final time if that comes first."""
        system = self._system
        tds = system.TDS
        switch_s = system.switch_times[tds._switch_idx] if tds._switch_idx < system.n_switches else np.inf
        return float(min(switch_s, tds.config.tf))

    def _sliver_s(self) -> float:
        """Return the shortest step worth taking, which is less for a user who asks for very short ones."""
        step_s = self._system.TDS.config.tstep
        return min(SLIVER_S, step_s / 2) if step_s > 0 else SLIVER_S

    def _pass_slivers(self) -> None:
        """Move the clock on to each stop that is only a sliver away, and switch what is due there."""
        dae = self._system.dae
        tds = self._system.TDS
        while abs(self._next_stop_s() - dae.t) < self._sliver_s():
            dae.set_t(self._next_stop_s())
            has_switched = tds.do_switch()
            if not has_switched or dae.t == tds.config.tf:
                break

    def _fitted_s(self, step_s: float) -> float:
        """Return the step, cut short at a sample, or stretched to a stop that it would just miss."""
        now_s = float(self._system.dae.t)
        hold = self._model.session.control.hold
        if hold:
            to_sample_s = hold.next_sample_s - now_s
            if SLIVER_S < to_sample_s < step_s - _ROUNDING_S:
                step_s = to_sample_s
        to_stop_s = self._next_stop_s() - now_s
        maximum_stretch_s = min(self._sliver_s(), step_s / _STRETCH_DIVISOR)
        if to_stop_s - step_s < maximum_stretch_s:
            return to_stop_s
        return step_s
