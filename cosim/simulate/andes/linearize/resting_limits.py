"""Limits that an exciter, an inverter or another device rests on, so that it acts in one direction only.

Governors are in `sides`, since the direction of frequency says when they leave a limit.
"""

from collections.abc import Set
from typing import Any, NamedTuple

import numpy as np
from andes.core import BaseVar
from andes.core.discrete import AntiWindup

from cosim.core.types import Array
from cosim.simulate.andes.governors import is_limit

_TOUCHING = 1e-6
# Their limiters belong to `sides`, or act in the power flow alone.
_OTHER_GROUPS = ("TurbineGov", "StaticGen", "StaticLoad")


class RestingLimit(NamedTuple):
    """One limiter of a model, and which devices have its input exactly on either end."""

    limiter: Any
    at_lower: Array
    at_upper: Array

    @property
    def touching(self) -> Array:
        return self.at_lower | self.at_upper

    def only(self, chosen: Array) -> "RestingLimit":
        return RestingLimit(self.limiter, self.at_lower & chosen, self.at_upper & chosen)


def limits_of(limiter: Any) -> tuple[Array, Array]:
    """Return a limiter's lower and upper limit. One that it lacks is infinite."""
    lower = -np.inf if limiter.no_lower else limiter.sign_lower.v * limiter.lower.v
    upper = np.inf if limiter.no_upper else limiter.sign_upper.v * limiter.upper.v
    return np.asarray(lower), np.asarray(upper)


def nearer_limit(limiter: Any) -> Array:
    """Return, for each device, the limit that an anti-windup limiter's state is nearer to."""
    lower, upper = limits_of(limiter)
    return np.where(np.abs(upper - limiter.state.v) <= np.abs(lower - limiter.state.v), upper, lower)


def resting_limits(system: Any, resting_states: Set[int] | None = None) -> list[RestingLimit]:
    """Return the limiters that some device in service touches.

    After an event a state is on its limit because it is pressed there. So where `resting_states` is given,
    only those states count, which touched their limit before the event.
    """
    touched = []
    for model in system.exist.tds.values():
        if not model.n or model.group in _OTHER_GROUPS:
            continue
        for limiter in filter(is_limit, model.discrete.values()):
            if not isinstance(limiter.u, BaseVar):
                continue
            lower, upper = limits_of(limiter)
            counts = (model.ue.v > 0) & (upper - lower > _TOUCHING)
            if resting_states is not None and isinstance(limiter, AntiWindup):
                counts &= np.isin(limiter.state.a, list(resting_states))
            at_lower = counts & (np.abs(limiter.u.v - lower) < _TOUCHING)
            at_upper = counts & (np.abs(limiter.u.v - upper) < _TOUCHING)
            if at_lower.any() or at_upper.any():
                touched.append(RestingLimit(limiter, at_lower, at_upper))
    return touched
