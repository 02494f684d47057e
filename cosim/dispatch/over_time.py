"""The cheapest dispatch at many moments, from a few solutions."""

import numpy as np

from cosim.core.types import Array
from cosim.dispatch.model import optimize
from cosim.study.units import Units


def cheapest_mw(units: Units, injection_mw: Array) -> Array:
    """Return the cheapest dispatch with the same total in each control area, at each moment.

    The argument and the result have the shape (moments, units). A few solutions are enough, because the
    optimum is a straight line between two demands at which a unit meets a limit.
    """
    optimal_mw = np.zeros(injection_mw.shape)
    for members in units.members:
        area_units = units.select(members).as_one_area()
        optimal_mw[:, members] = _area_cheapest_mw(area_units, injection_mw[:, members].sum(axis=1))
    return optimal_mw


def _area_cheapest_mw(units: Units, demand_mw: Array) -> Array:
    """Solve with Ipopt at the extremes of one area's demand and the breakpoints between, and interpolate."""
    demand_mw = demand_mw.clip(units.min_pu.sum() * units.base_mva, units.max_pu.sum() * units.base_mva)
    levels_mw = np.r_[-np.inf, _breakpoints_mw(units), np.inf]
    levels_mw = np.unique(levels_mw.clip(demand_mw.min(), demand_mw.max()))
    optima_mw = np.array([optimize(units, level_mw).injection_mw for level_mw in levels_mw.tolist()])
    return np.column_stack([np.interp(demand_mw, levels_mw, unit_mw) for unit_mw in optima_mw.T])


def _breakpoints_mw(units: Units) -> Array:
    """Return the demands at which a unit meets a limit."""
    zeta = units.costs.zeta
    offset = units.costs.offset
    # At the optimum, all units that are free to move have the same message ζ·u + offset.
    messages = np.r_[zeta * units.min_pu + offset, zeta * units.max_pu + offset]
    messages = messages[np.isfinite(messages)]
    injection_pu = units.clip((messages[:, None] - offset) / zeta)
    return injection_pu.sum(axis=1) * units.base_mva
