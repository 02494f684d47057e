"""Limits that a device rests on, so that it acts in one direction only.

Governors are kept apart from other devices, since the direction of frequency says when they leave a limit.
"""

from collections.abc import Iterator, Set
from typing import Any, NamedTuple

import numpy as np
from andes.core import BaseVar
from andes.core.discrete import AntiWindup

from cosim.core.types import Array
from cosim.simulate.andes.devices import models_in_use
from cosim.simulate.andes.governors import governor_models
from cosim.simulate.andes.limiters import is_gate, is_limit, limits_of

_TOUCHING_PU = 1e-6
"""How near its limit the signal of a device other than a governor must be, to count as on it."""
_GOVERNOR_TOUCHING = 1e-3
"""The same for a governor, as a fraction of its rating or of its range, whichever is smaller."""
_ROUNDING_PU = 1e-9
"""Lets a governor touch its limits where they are equal."""
_POWER_FLOW_GROUPS = ("StaticGen", "StaticLoad")
"""The groups whose limiters act in the power flow alone."""


class RestingLimit(NamedTuple):
    """One limiter or gate of a model, with masks of the devices whose input is on either end."""

    limiter: Any
    at_lower: Array
    at_upper: Array

    @property
    def touching(self) -> Array:
        """A mask of the devices that are on either end."""
        return self.at_lower | self.at_upper

    def only(self, chosen: Array) -> "RestingLimit":
        """Return the limit as if only the devices of this mask could touch it."""
        return RestingLimit(self.limiter, self.at_lower & chosen, self.at_upper & chosen)


def limits_of_governors(system: Any) -> Iterator[RestingLimit]:
    """Yield every limiter and gate of the governors, whether or not one in service touches it."""
    for model in governor_models(system):
        rating_pu = model.Sn.v / system.config.mva
        is_online = model.ue.v > 0
        for limiter in model.discrete.values():
            if is_gate(limiter):
                # A gate that takes the lower of two signals is an upper limit.
                at_lower = np.zeros_like(is_online)
                at_upper = abs(limiter.u.v - limiter.bound.v) < _GOVERNOR_TOUCHING * rating_pu
            elif is_limit(limiter):
                lower, upper = limits_of(limiter)
                tolerance_pu = _GOVERNOR_TOUCHING * np.minimum(rating_pu, upper - lower) + _ROUNDING_PU
                at_lower = abs(limiter.u.v - lower) < tolerance_pu
                at_upper = abs(limiter.u.v - upper) < tolerance_pu
            else:
                continue
            yield RestingLimit(limiter, at_lower, at_upper).only(is_online)


def resting_limits(system: Any, resting_states: Set[int] | None = None) -> list[RestingLimit]:
    """Return the limiters that some device in service touches, other than a governor.

    After an event a state is on its limit because it is pressed there. So where `resting_states` is given,
    only those states count, which touched their limit before the event.
    """
    limits = []
    for model in models_in_use(system.exist.tds):
        if model.group == "TurbineGov" or model.group in _POWER_FLOW_GROUPS:
            continue
        for limiter in model.discrete.values():
            if is_limit(limiter) and isinstance(limiter.u, BaseVar):
                limits.append(_resting_limit(model, limiter, resting_states))
    return [limit for limit in limits if limit.touching.any()]


def _resting_limit(model: Any, limiter: Any, resting_states: Set[int] | None) -> RestingLimit:
    lower, upper = limits_of(limiter)
    counts = (model.ue.v > 0) & (upper - lower > _TOUCHING_PU)
    if resting_states is not None and isinstance(limiter, AntiWindup):
        counts &= np.isin(limiter.state.a, list(resting_states))
    at_lower = np.abs(limiter.u.v - lower) < _TOUCHING_PU
    at_upper = np.abs(limiter.u.v - upper) < _TOUCHING_PU
    return RestingLimit(limiter, at_lower, at_upper).only(counts)
