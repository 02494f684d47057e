"""ANDES's limiters, gates and deadbands, and the flags through which they act.

Each of these has an input `u`, and sets flags of 0 or 1 that multiply the terms of its model's equations.
A limiter or a deadband has `zl` (below), `zi` (inside) and `zu` (above). A gate has `z1` and `z0`.
An anti-windup limiter acts on a state instead, and holds it on the limit.
"""

from typing import Any

import numpy as np
from andes.core import BaseVar, LessThan, Limiter
from andes.core.discrete import DeadBand

from cosim.core.types import Array


def is_limiter(discrete: Any) -> bool:
    """Return whether a discrete element is a limiter, enabled or not. To ANDES, a deadband is one too."""
    return isinstance(discrete, Limiter) and not isinstance(discrete, DeadBand)


def is_limit(discrete: Any) -> bool:
    """Return whether a discrete element is a limiter that is enabled."""
    return is_limiter(discrete) and bool(discrete.enable)


def is_deadband(discrete: Any) -> bool:
    """Return whether a discrete element is a deadband that is enabled."""
    return isinstance(discrete, DeadBand) and bool(discrete.enable)


def is_gate(discrete: Any) -> bool:
    """Return whether a discrete element takes the lower of two signals, as GAST's temperature limit does."""
    return isinstance(discrete, LessThan) and isinstance(discrete.u, BaseVar)


def limiter_flags(limiter: Any, below: Array | bool, above: Array | bool) -> dict[str, Array]:
    """Return the flags of a limiter or a deadband for these inputs, by their names in the equations."""
    below = np.broadcast_to(below, limiter.zi.shape)
    above = np.broadcast_to(above, limiter.zi.shape)
    masks = {"zl": below, "zu": above, "zi": ~(below | above)}
    return {f"{limiter.name}_{flag}": mask.astype(float) for flag, mask in masks.items()}


def gate_flags(gate: Any, is_less: Array) -> dict[str, Array]:
    """Return the flags of a gate whose input `is_less` than its bound, by their names in the equations."""
    return {f"{gate.name}_z1": is_less.astype(float), f"{gate.name}_z0": (~is_less).astype(float)}


def limits_of(limiter: Any) -> tuple[Array, Array]:
    """Return a limiter's lower and upper limit. One that it lacks is infinite."""
    lower = -np.inf if limiter.no_lower else limiter.sign_lower.v * limiter.lower.v
    upper = np.inf if limiter.no_upper else limiter.sign_upper.v * limiter.upper.v
    return np.asarray(lower), np.asarray(upper)


def nearer_limit(limiter: Any) -> Array:
    """Return, for each device, the limit that an anti-windup limiter's state is nearer to."""
    lower, upper = limits_of(limiter)
    state = limiter.state.v
    return np.where(np.abs(upper - state) <= np.abs(lower - state), upper, lower)


def pegged_states(system: Any) -> list[int]:
    """Return the rows of the states that anti-windup limiters hold on a limit now."""
    return [row for limiter in system.antiwindups for row in limiter.state.a[limiter.zi == 0]]
