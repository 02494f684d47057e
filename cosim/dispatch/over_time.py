"""The cheapest dispatch at many moments, from a few solutions."""

import numpy as np

from cosim.core.types import Array
from cosim.dispatch.model import optimize
from cosim.study.units import Units


def cheapest_mw(units: Units, injection_mw: Array) -> Array:
    """For each row, the dispatch with the same total in each control area.

    Between two demands at which a unit meets a limit the optimum is a straight line, so Ipopt solves those.
    """
    found_mw = np.zeros(injection_mw.shape)
    for own in units.members:
        area = units.select(own).as_one_area()
        limits_mw = area.min_pu.sum() * area.base_mva, area.max_pu.sum() * area.base_mva
        total_mw = injection_mw[:, own].sum(axis=1).clip(*limits_mw)
        zeta = area.costs.zeta
        offset = area.costs.offset
        messages = np.r_[zeta * area.min_pu + offset, zeta * area.max_pu + offset]
        corners_mw = (
            area.clip((messages[np.isfinite(messages), None] - offset) / zeta).sum(axis=1) * area.base_mva
        )
        levels_mw = np.unique(np.r_[-np.inf, corners_mw, np.inf].clip(total_mw.min(), total_mw.max()))
        optima_mw = np.array([optimize(area, level_mw).injection_mw for level_mw in levels_mw.tolist()])
        found_mw[:, own] = np.column_stack([np.interp(total_mw, levels_mw, column) for column in optima_mw.T])
    return found_mw
