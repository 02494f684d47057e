"""What each unit can give at a moment, and how far the integral states may run ahead of that."""

import numpy as np

from cosim.control.law import Law
from cosim.control.policy import Policy
from cosim.core.types import Array
from cosim.study.study import Study
from cosim.study.units import Units

RELAX_PER_S = 5.0
"""How fast a state relaxes when its unit is out, or when no unit of its area can follow."""
AHEAD_S = 1.0
"""Commands may lead the fastest ramp by this long."""
# Storage fades out over four of its lags, which is critically damped, and over no less than this.
_FADE_S = 2.0


class Limits:
    """For one run: it keeps the state of charge."""

    def __init__(self, study: Study) -> None:
        self._units = study.units
        self._hardware = study.units.hardware
        self.lag_s = study.lag_s
        self._fade_s = np.maximum(4 * self.lag_s, _FADE_S)
        self.ramped = bool(self._hardware.ramped.any())
        self.stores = bool(self._hardware.stores.any())
        self.vary = self.ramped or self.stores
        self.charge = self._hardware.charge.copy()
        self.hold_to(study.units)

    def hold_to(self, units: Units) -> None:
        """From now on keep to these units' limits, which a generator's trip may have narrowed."""
        self._units = units
        self._power_pu = np.array([units.min_pu, units.max_pu])
        self.discharge(0 * self.charge)

    def discharge(self, energy_pu_s: Array) -> None:
        if not self.stores:
            return
        hardware = self._hardware
        self.charge = self.charge - energy_pu_s / hardware.energy_pu_s
        with np.errstate(invalid="ignore"):
            room_pu_s = np.maximum([1 - self.charge, self.charge], 0) * hardware.energy_pu_s
            # Along the root, its power falls at half of its ramp rate.
            down_pu, up_pu = np.fmin(room_pu_s / self._fade_s, np.sqrt(hardware.ramp_pu_per_s * room_pu_s))
        self._power_pu = np.array([np.fmax(self._units.min_pu, -down_pu), np.fmin(self._units.max_pu, up_pu)])

    def range_pu(self, output_pu: Array, reach_s: Array | float) -> Array:
        """The least and the greatest command that acts, where the ramp may lead the output by `reach_s`.

        One time serves both, or a row serves each. A lag whose command leads by its time constant moves at
        the ramp rate.
        """
        if not self.ramped:
            return self._power_pu
        down_pu, up_pu = np.broadcast_to(self._hardware.ramp_pu_per_s * reach_s, self._power_pu.shape)
        return self._power_pu.clip(output_pu - down_pu, output_pu + up_pu)

    def reach_pu(self, output_pu: Array, ahead_s: float) -> Array:
        """The range of the commands that the units can follow within `ahead_s`."""
        return self.range_pu(output_pu, self.lag_s + ahead_s)


def state_range_rad(
    law: Law, policy: Policy, offsets: Array | float, range_pu: Array, active: Array
) -> Array:
    """Past these states every unit of an area is at a limit, and integrating on would only wind up."""
    found_rad = np.outer([-np.inf, np.inf], np.ones(len(active)))
    for side, limit_pu, furthest in zip(found_rad, range_pu, (np.min, np.max), strict=True):
        finite = np.isfinite(limit_pu)
        for own in law.units.members:
            if (working := own & active).any() and finite[working].all():
                message = furthest((law.message(np.where(finite, limit_pu, 0.0)) - offsets)[working])
                side[own] = policy.state(law.command_pu(message + offsets + 0 * law.units.area))[own]
    return found_rad
