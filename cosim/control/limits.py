"""What each unit can give at a moment, and how far the integral states may run ahead of that."""

import numpy as np

from cosim.control.blocks import ramp_limit
from cosim.control.law import Law
from cosim.control.policy import Policy
from cosim.core.types import Array
from cosim.study.study import Study
from cosim.study.units import Units

AHEAD_S = 1.0
"""Commands may lead the fastest ramp by this long."""

# Storage fades out over four of its lags, which is critically damped.
_LAGS_TO_FADE = 4
_MIN_FADE_S = 2.0


class Limits:
    """The units' limits during one run, as their ramp rates and stored energy narrow them.

    A range is an array of shape (2, units): the minimum and then the maximum, in p.u.

    Attributes:
        lag_s: The time constant of each unit's actuator.
        ramped: Whether any unit has a ramp rate.
        stores: Whether any unit is storage.
        vary: Whether the limits can change from step to step, for either reason.
        charge: Each unit's state of charge, from 0 to 1.
    """

    def __init__(self, study: Study) -> None:
        self._hardware = study.units.hardware
        self.lag_s = study.lag_s
        self._fade_s = np.maximum(_LAGS_TO_FADE * self.lag_s, _MIN_FADE_S)
        self.ramped = bool(self._hardware.ramped.any())
        self.stores = bool(self._hardware.stores.any())
        self.vary = self.ramped or self.stores
        self.charge = self._hardware.charge.copy()
        self.hold_to(study.units)

    @property
    def power_range_pu(self) -> Array:
        """The range of power at the present charge, whatever the ramp rate."""
        return self._power_pu

    def hold_to(self, units: Units) -> None:
        """From now on keep to these units' limits, which a generator's trip may have narrowed."""
        self._units = units
        self._power_pu = np.array([units.min_pu, units.max_pu])
        if self.stores:
            self._follow_charge()

    def discharge(self, energy_pu_s: Array) -> None:
        """Take this energy from each storage unit, and narrow its limits as it nears empty or full."""
        if self.stores:
            self.charge = self.charge - energy_pu_s / self._hardware.energy_pu_s
            self._follow_charge()

    def _follow_charge(self) -> None:
        hardware = self._hardware
        # Infinity times zero gives NaN for a unit without storage or ramp rate, and `fmin` passes over it.
        with np.errstate(invalid="ignore"):
            room_pu_s = np.maximum([1 - self.charge, self.charge], 0) * hardware.energy_pu_s
            # Along the root, a unit's power falls at half of its ramp rate.
            down_pu, up_pu = np.fmin(room_pu_s / self._fade_s, np.sqrt(hardware.ramp_pu_per_s * room_pu_s))
        self._power_pu = np.array([np.fmax(self._units.min_pu, -down_pu), np.fmin(self._units.max_pu, up_pu)])

    def range_pu(self, output_pu: Array, reach_s: Array | float) -> Array:
        """Return the range of commands that act, if a command may lead the output by `reach_s` of its ramp.

        `reach_s` is one time for both directions, or has a row for down and a row for up.
        """
        if not self.ramped:
            return self._power_pu
        down_pu, up_pu = np.broadcast_to(self._hardware.ramp_pu_per_s * reach_s, self._power_pu.shape)
        return ramp_limit(self._power_pu, output_pu, down_pu, up_pu)

    def reach_pu(self, output_pu: Array, ahead_s: float) -> Array:
        """Return the range of commands that the units can follow within `ahead_s`."""
        return self.range_pu(output_pu, self.lag_s + ahead_s)


def state_range_rad(
    law: Law, policy: Policy, offsets: Array | float, range_pu: Array, active: Array
) -> Array:
    """Return the minimum and maximum of each integral state, as an array of shape (2, units).

    Past these, every active unit of an area is at a limit of `range_pu`, and integrating on would only wind
    up. They are infinite where some unit of the area has no such limit.
    """
    count = len(active)
    bounds_rad = np.outer([-np.inf, np.inf], np.ones(count))
    for bound_rad, limit_pu, furthest in zip(bounds_rad, range_pu, (np.min, np.max), strict=True):
        is_limited = np.isfinite(limit_pu)
        for in_area in law.units.members:
            working = in_area & active
            if not working.any() or not is_limited[working].all():
                continue
            messages_at_limits = law.message(np.where(is_limited, limit_pu, 0.0)) - offsets
            common_message = np.full(count, furthest(messages_at_limits[working]))
            bound_rad[in_area] = policy.state(law.command_pu(common_message + offsets))[in_area]
    return bounds_rad
