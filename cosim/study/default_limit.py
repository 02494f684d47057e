"""How long a run is given after its last event, where the study sets no `simulation.limit_s`."""

import numpy as np

from cosim.study.settings import Settings
from cosim.study.units import Units

USUAL_LIMIT_S = 300.0
"""The limit of a study with no weak modes, message delay, dispatches or ramp limits."""
SETTLING_PER_DELAY = 600
"""Seconds allowed for each second of a message's age."""
LONGEST_EXTENSION_S = 3600.0
"""How far past the default limit a run may go while it is still converging."""
# A run is given time for so many dispatches, and so many of the slowest unit's ramps.
_DISPATCHES = 8
_RAMPS = 2
_LONGEST_RAMP_S = 1800.0


def default_limit_s(settings: Settings, units: Units, swing_time_s: float) -> float:
    """Return the time allowed to a run after its last event, rounded to three digits.

    `swing_time_s` is how long the weak modes of the grid without control take to die out, or zero.
    """
    limit_s = max(USUAL_LIMIT_S, 2 * settings.simulation.window_s)
    if swing_time_s:
        # Weak modes also hold the gain down, and with it the pace of the consensus.
        limit_s = max(limit_s, swing_time_s, 2 * USUAL_LIMIT_S)
    limit_s += SETTLING_PER_DELAY * settings.communication.mean_age_s
    limit_s += _DISPATCHES * (settings.dispatch.interval_s or 0.0)
    max_step_pu = (settings.training.max_step_mw or 0.0) / units.base_mva
    limit_s += _RAMPS * _ramp_time_s(units, max_step_pu)
    return float(f"{limit_s:.3g}")


def limit_reason(settings: Settings, units: Units, limit_s: float) -> str:
    """Return the default limit in words, with what it allows for."""
    reason = f"{limit_s:g} s, long enough for the grid's slowest swing and any message delay"
    if settings.dispatch.interval_s:
        reason += f", and {_DISPATCHES} dispatches"
    if units.hardware.ramped.any():
        reason += ", and the units' ramps"
    return f"{reason}; longer for a run that is still converging"


def _ramp_time_s(units: Units, demand_pu: float) -> float:
    """Return the time that the slowest unit takes to reach its share of a demand."""
    share_pu = np.abs(units.clip(units.equilibrium_command_pu(demand_pu)))
    times_s = share_pu / units.hardware.ramp_pu_per_s
    return min(float(times_s.max()), _LONGEST_RAMP_S)
