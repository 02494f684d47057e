"""The units' actuators in an ANDES run: their limits within a step, and their way to the governors."""

from typing import Any

import numpy as np

from cosim.control.limits import RELAX_PER_S, Limits
from cosim.core.errors import InputError, listing
from cosim.core.types import Array
from cosim.simulate.andes.governors import governor_inputs, governor_models
from cosim.study.study import Study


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
        self._time_s, self.output_pu, self._lead_s = 0.0, np.zeros(len(study.units)), self.lag_s
        self._latest: tuple[float, Array] | None = None

    def after_step(self, time_s: float, output_pu: Array) -> None:
        self.discharge((time_s - self._time_s) * (output_pu + self.output_pu) / 2)
        self._time_s, self.output_pu, self._lead_s, self._latest = time_s, output_pu.copy(), self.lag_s, None

    def start_from(self, lead_pu: Array) -> None:
        """The trapezoid rule averages this lead with the next, and their mean must not pass the ramp's."""
        lead_s = np.outer([-1, 1], lead_pu / self._ramp_pu_per_s)
        self._lead_s, self._latest = np.clip(2 * self.lag_s - lead_s, 1e-9, self.lag_s), None

    def at(self, time_s: float) -> Array:
        """The least and the greatest command that acts."""
        if self._latest is None or (self.ramped and self._latest[0] != time_s):
            self._latest = (
                time_s,
                self.range_pu(self.output_pu, self._lead_s + max(time_s - self._time_s, 0.0)),
            )
        return self._latest[1]


class GovernorDrive:
    """For each governor that a unit commands: the unit, the row of its auxiliary input, and its gain."""

    def __init__(self, system: Any, study: Study) -> None:
        inputs, units = governor_inputs(system), study.units
        if missing := [bus for bus in units.select(units.governed).buses if bus not in inputs]:
            raise InputError(
                f"Study '{study.name}' acts through the governor at bus {listing(missing)}, and this ANDES "
                "system has none in service there. Make a study for the system with cosim.load_study(ss)."
            )
        pairs = [
            (unit, entry.address)
            for unit in np.flatnonzero(units.governed)
            for entry in inputs[units.buses[unit]]
        ]
        self.units, self.rows = np.array(pairs, dtype=int).reshape(-1, 2).T.copy()
        self._system, self._status = system, bytes(1)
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
