"""The exact response of an actuator whose input has jumped, in place of the trapezoid rule's."""

import numpy as np

from cosim.control.blocks import limit
from cosim.core.types import Array
from cosim.simulate.andes.models.control_state import ControlState
from cosim.simulate.andes.models.rldai import RLDAI

_LAGS_TO_SETTLE = 5


class ExactLags:
    """Corrects the actuators' outputs after each step of one run.

    The trapezoid rule overshoots and rings if the step is over twice the lag, which would count as mileage.
    An input jumps at each sample of a sampled controller, and when a unit drops out or returns.
    """

    def __init__(self, unit_count: int) -> None:
        self._last_step_s = np.inf
        self._last_output_pu = np.zeros(unit_count)
        # Each actuator's input less its output.
        self._last_gap_pu = np.zeros(unit_count)
        self._last_out_of_service_s = np.full(unit_count, -np.inf)

    def after_step(self, model: RLDAI, control: ControlState, time_s: float) -> None:
        """Correct the outputs. Call this before anything reads them or changes the commands."""
        in_service = model.ue.v > 0
        self._last_out_of_service_s[~in_service] = time_s
        recently_out = self._last_step_s - self._last_out_of_service_s < _LAGS_TO_SETTLE * model.T.v
        if time_s > self._last_step_s:
            step_s = time_s - self._last_step_s
            if control.hold:
                all_units = np.ones_like(in_service)
                self._follow_constant_input(model, control, all_units, control.hold.command_pu, step_s)
            elif recently_out.any():
                self._follow_constant_input(model, control, ~in_service, np.zeros(1), step_s)
                would_ring = recently_out & in_service & (step_s > 2 * model.T.v)
                self._follow_return(model, would_ring, step_s)
        self._last_step_s = time_s
        self._last_output_pu = model.p.v.copy()
        self._last_gap_pu = model.system.dae.f[model.p.a]

    def _follow_constant_input(
        self, model: RLDAI, control: ControlState, units: Array, command_pu: Array, step_s: float
    ) -> None:
        """Set the outputs of the units in a mask to their response to a command held through the step."""
        hardware = model.study.units.hardware
        power_range_pu = control.limits.power_range_pu
        in_service = model.ue.v > 0
        lag_s = model.T.v
        target_pu = in_service * limit(command_pu, *power_range_pu)
        ramp_pu_per_s = np.where(in_service, hardware.ramp_pu_per_s, np.inf)
        # An output that was cut off, or cut down to a new limit, has no lag to follow. Storage fades slowly.
        units = units & (in_service | (model.p.v != 0))
        start_pu = np.where(
            hardware.stores, self._last_output_pu, limit(self._last_output_pu, *power_range_pu)
        )
        gap_pu = _gap_after_pu(target_pu - start_pu, step_s, lag_s, ramp_pu_per_s)
        ramp_limited_gap_pu = limit(gap_pu, -ramp_pu_per_s * lag_s, ramp_pu_per_s * lag_s)
        _set_outputs(model, units, target_pu - gap_pu, ramp_limited_gap_pu)

    def _follow_return(self, model: RLDAI, units: Array, step_s: float) -> None:
        """Let the gap that a unit's return opened decay. A ramp rate keeps it from opening."""
        input_pu = model.p.v + model.system.dae.f[model.p.a]
        gap_pu = self._last_gap_pu * np.exp(-step_s / model.T.v)
        _set_outputs(model, units & ~model.study.units.hardware.ramped, input_pu - gap_pu, gap_pu)


def _set_outputs(model: RLDAI, units: Array, output_pu: Array, gap_pu: Array) -> None:
    dae = model.system.dae
    addresses = model.p.a[units]
    dae.x[addresses] = output_pu[units]
    # The next step of the trapezoid rule starts from this right-hand side.
    dae.f[addresses] = gap_pu[units]


def _gap_after_pu(gap_pu: Array, step_s: float, lag_s: Array, ramp_pu_per_s: Array) -> Array:
    """Return what is left of a lag's gap to a constant input: it closes at the ramp rate, and then decays."""
    size_pu = np.abs(gap_pu)
    ramped_pu = np.clip(size_pu - ramp_pu_per_s * lag_s, 0.0, ramp_pu_per_s * step_s)
    decay_s = step_s - ramped_pu / ramp_pu_per_s
    return np.sign(gap_pu) * (size_pu - ramped_pu) * np.exp(-decay_s / lag_s)
