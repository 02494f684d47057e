"""The units' actuators in an ANDES run: their limits within a step, and their way to the governors."""

from typing import Any

import numpy as np

from cosim.control.limits import RELAX_PER_S, Limits
from cosim.core.errors import InputError, listing
from cosim.core.types import Array
from cosim.simulate.andes.governors import governor_inputs, governor_models
from cosim.study.study import Study

_LAGS_TO_SETTLE = 5


def within(asked: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """What the limits let through, and where that is all."""
    given = np.minimum(np.maximum(asked, low), high)
    return given, given == asked


def unwound(rate: Array, on: Array, state_rad: Array, *range_rad: Array) -> tuple[Array, Array]:
    """The law's rate with the pull back into the states' range, and where that pull acts."""
    excess_rad = state_rad - on * within(state_rad, *range_rad)[0]
    return on * rate - RELAX_PER_S * excess_rad, excess_rad != 0


class StepLimits(Limits):
    """They depend on the last accepted step and the time alone, so Newton's method meets no new corner."""

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        self._ramp_pu_per_s = study.units.hardware.ramp_pu_per_s
        self._time_s = 0.0
        self.output_pu = np.zeros(len(study.units))
        self._lead_s = self.lag_s
        self._latest: tuple[float, Array] | None = None

    @property
    def power_range_pu(self) -> Array:
        """The minimum and maximum power at the present charge, whatever the ramp rate."""
        return self._power_pu

    def after_step(self, time_s: float, output_pu: Array) -> None:
        self.discharge((time_s - self._time_s) * (output_pu + self.output_pu) / 2)
        self._time_s, self.output_pu, self._lead_s, self._latest = time_s, output_pu.copy(), self.lag_s, None

    def start_from(self, lead_pu: Array) -> None:
        """The trapezoid rule averages this lead with the next, and their mean must not pass the ramp's."""
        lead_s = np.outer([-1, 1], lead_pu / self._ramp_pu_per_s)
        self._lead_s = np.clip(2 * self.lag_s - lead_s, 1e-9, self.lag_s)
        self._latest = None

    def at(self, time_s: float) -> Array:
        """The least and the greatest command that acts."""
        if self._latest is None or (self.ramped and self._latest[0] != time_s):
            self._latest = (
                time_s,
                self.range_pu(self.output_pu, self._lead_s + max(time_s - self._time_s, 0.0)),
            )
        return self._latest[1]


class ExactLags:
    """Replaces the trapezoid rule's result for an actuator whose input has jumped.

    That rule overshoots and rings if the step is over twice the lag, which would count as mileage. The input
    jumps at each sample of a sampled controller, and when a unit drops out or returns.
    """

    def __init__(self, controller: Any) -> None:
        self._controller = controller
        self._time_s = np.inf
        """Of the last step, as are the outputs and their gaps to the inputs."""
        self._output_pu = np.zeros(0)
        self._gap_pu = np.zeros(0)
        self._last_out_s = np.full(len(controller.study.units), -np.inf)

    def after_step(self, time_s: float) -> None:
        """Call this before anything reads the outputs or changes the commands."""
        controller = self._controller
        in_service = controller.ue.v > 0
        self._last_out_s[~in_service] = time_s
        recently_out = self._time_s - self._last_out_s < _LAGS_TO_SETTLE * controller.T.v
        if time_s > self._time_s:
            step_s = time_s - self._time_s
            if controller.hold:
                self._follow_constant_input(np.ones_like(in_service), controller.hold.command_pu, step_s)
            elif recently_out.any():
                self._follow_constant_input(~in_service, np.zeros(1), step_s)
                self._follow_return(recently_out & in_service & (step_s > 2 * controller.T.v), step_s)
        self._time_s = time_s
        self._output_pu = controller.p.v.copy()
        self._gap_pu = controller.system.dae.f[controller.p.a]

    def _follow_constant_input(self, units: Array, command_pu: Array, step_s: float) -> None:
        controller = self._controller
        in_service = controller.ue.v > 0
        target_pu = in_service * np.clip(command_pu, *controller.limits.power_range_pu)
        ramp_pu_per_s = np.where(in_service, controller.study.units.hardware.ramp_pu_per_s, np.inf)
        lag_s = controller.T.v
        # An output that was cut off, or cut down to a new limit, has no lag to follow. Storage fades slowly.
        units = units & (in_service | (controller.p.v != 0))
        within_pu = self._output_pu.clip(*controller.limits.power_range_pu)
        start_pu = np.where(controller.study.units.hardware.stores, self._output_pu, within_pu)
        gap_pu = _gap_after_pu(target_pu - start_pu, step_s, lag_s, ramp_pu_per_s)
        self._set(units, target_pu - gap_pu, gap_pu.clip(-ramp_pu_per_s * lag_s, ramp_pu_per_s * lag_s))

    def _follow_return(self, units: Array, step_s: float) -> None:
        """Let the gap that a unit's return opened decay. A ramp rate keeps it from opening."""
        controller = self._controller
        input_pu = controller.p.v + controller.system.dae.f[controller.p.a]
        gap_pu = self._gap_pu * np.exp(-step_s / controller.T.v)
        self._set(units & ~controller.study.units.hardware.ramped, input_pu - gap_pu, gap_pu)

    def _set(self, units: Array, output_pu: Array, gap_pu: Array) -> None:
        dae = self._controller.system.dae
        addresses = self._controller.p.a[units]
        dae.x[addresses] = output_pu[units]
        # The next step of the trapezoid rule starts from this right-hand side.
        dae.f[addresses] = gap_pu[units]


def _gap_after_pu(gap_pu: Array, step_s: float, lag_s: Array, ramp_pu_per_s: Array) -> Array:
    """Return what is left of a lag's gap to a constant input: it closes at the ramp rate, and then decays."""
    size_pu = np.abs(gap_pu)
    ramped_pu = np.clip(size_pu - ramp_pu_per_s * lag_s, 0.0, ramp_pu_per_s * step_s)
    decay_s = step_s - ramped_pu / ramp_pu_per_s
    return np.sign(gap_pu) * (size_pu - ramped_pu) * np.exp(-decay_s / lag_s)


class GovernorDrive:
    """For each governor that a unit commands: the unit, the row of its auxiliary input, and its gain."""

    def __init__(self, system: Any, study: Study) -> None:
        inputs = governor_inputs(system)
        units = study.units
        if missing := [bus for bus in units.select(units.governed).buses if bus not in inputs]:
            raise InputError(
                f"Study '{study.name}' acts through the governor at bus {listing(missing)}, and this ANDES "
                "system has none in service there. Make a study for the system with cosim.load_study(ss).",
                kind="conflict",
                field="actuator",
            )
        pairs = [
            (unit, entry.address)
            for unit in np.flatnonzero(units.governed)
            for entry in inputs[units.buses[unit]]
        ]
        self.units, self.rows = np.array(pairs, dtype=int).reshape(-1, 2).T.copy()
        self._system = system
        self._status = bytes(1)
        self.share()

    def share(self) -> None:
        """When one of a bus's machines trips, the others take over its part of the command."""
        models = governor_models(self._system) if len(self.rows) else []
        status = b"".join(model.ue.v.tobytes() for model in models)
        if status != self._status:
            gain = {
                entry.address: entry.gain for own in governor_inputs(self._system).values() for entry in own
            }
            self._status, self.gains = status, np.array([gain.get(row, 0.0) for row in self.rows])
