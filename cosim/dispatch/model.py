"""The lossless economic dispatch: minimum total cost, with each area's demand met within the limits."""

import math
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from cosim.core.errors import InputError
from cosim.core.types import Array
from cosim.dispatch.balance import Balance, solve_balance
from cosim.study.units import Units

Limit = Literal["min", "max"]

# Relative to the demand: the error that summing the limits and converting them to p.u. can leave.
_DEMAND_ROUNDING = 1e-13
# Relative to its own injection: the furthest that a unit is moved to put it exactly on a limit.
_MAX_SNAP = 1e-7


@dataclass(frozen=True, eq=False)
class Optimum:
    """The lossless dispatch that Ipopt found. With costs in money, prices are in $/MWh and the cost in $/h.

    Attributes:
        solver: The name and version of the solver.
        demand_mw: The total demand of all areas.
        price: The mean of `unit_price`. With one area, it is the multiplier of the power balance.
        unit_price: The price that each unit sees, which is its area's price or its nodal price.
        injection_mw: Each unit's change from its schedule.
        marginal_cost: Each unit's marginal cost at that injection.
        limit_multiplier: Price less marginal cost: positive at a maximum, negative at a minimum, else zero.
        binding: The limit that each unit is on, if any.
        cost: The total cost of all units.
        area_price: Each control area's price, or NaN for an area with no unit. Empty with nodal prices.
    """

    solver: str
    demand_mw: float
    price: float
    unit_price: Array
    injection_mw: Array
    marginal_cost: Array
    limit_multiplier: Array
    binding: tuple[Limit | None, ...]
    cost: float
    area_price: tuple[float, ...] = ()


class _AreaOptimum(NamedTuple):
    solver: str
    reported_price: float
    injection_pu: Array


def optimize(units: Units, demand_mw: float | Array) -> Optimum:
    """Return the cheapest injections that meet each control area's demand. An undivided grid is one area.

    Args:
        units: The units that are in service.
        demand_mw: The demand of each area, or one number that holds for each of them.

    Raises:
        InputError: If an area's units cannot meet its demand.
        SolverError: If Ipopt is missing, or finds no optimum.
    """
    _require_units(units)
    area_demand_mw = demand_mw + np.zeros(units.area_count)
    area_price = np.full(units.area_count, np.nan)
    injection_pu = np.zeros(len(units))
    # The areas share no unit, so each is a problem of its own, at its own scale.
    for area, members in enumerate(units.members):
        if not members.any() and area_demand_mw[area] == 0:
            continue
        try:
            solved = _optimize_area(units.select(members).as_one_area(), float(area_demand_mw[area]))
        except InputError as error:
            raise _naming_area(error, units, area) from None
        injection_pu[members] = solved.injection_pu
        area_price[area] = solved.reported_price

    total_demand_mw = float(area_demand_mw.sum())
    optimum = optimum_at(units, injection_pu, area_price[units.area], solved.solver, total_demand_mw)
    return replace(optimum, area_price=tuple(area_price.tolist()))


def optimum_at(
    units: Units, injection_pu: Array, price: float | Array, solver: str, demand_mw: float
) -> Optimum:
    """Return the `Optimum` of a known solution, with its costs and multipliers worked out.

    A unit whose limit binds must be exactly on it. `price` is one for all units, or each unit's.
    """
    at_max = injection_pu >= units.max_pu
    at_min = injection_pu <= units.min_pu
    marginal_cost = units.costs.reported_marginal(injection_pu)
    gap = price - marginal_cost
    return Optimum(
        solver=solver,
        demand_mw=demand_mw,
        price=float(np.mean(price)),
        unit_price=np.full(len(units), price, dtype=float),
        injection_mw=injection_pu * units.base_mva,
        marginal_cost=marginal_cost,
        limit_multiplier=np.select([at_max, at_min], [np.maximum(gap, 0), np.minimum(gap, 0)], 0.0),
        binding=tuple(map(_binding_limit, at_max, at_min)),
        cost=float(units.costs.reported_total(injection_pu)),
    )


def _binding_limit(at_max: bool, at_min: bool) -> Limit | None:
    if at_max:
        return "max"
    return "min" if at_min else None


def _naming_area(error: InputError, units: Units, area: int) -> InputError:
    """Return the error with the name of its area in front, if the areas have names."""
    return error.reworded(f"Area {units.areas[area]}: {error}") if units.areas else error


def _optimize_area(units: Units, demand_mw: float) -> _AreaOptimum:
    """Return the dispatch of one area, with each unit that is within rounding of a limit exactly on it."""
    _require_feasible(units, demand_mw)
    demand_pu = demand_mw / units.base_mva
    balance = _solve_within_limits(units, demand_pu)

    injection_pu = balance.injection_pu
    tolerance_pu = np.minimum(_DEMAND_ROUNDING * abs(demand_pu), _MAX_SNAP * np.abs(injection_pu))
    at_max = injection_pu >= units.max_pu - tolerance_pu
    at_min = injection_pu <= units.min_pu + tolerance_pu
    injection_pu = np.select([at_max, at_min], [units.max_pu, units.min_pu], injection_pu)
    return _AreaOptimum(balance.solver, balance.price * units.costs.price_scale, injection_pu)


def _require_units(units: Units) -> None:
    if not len(units):
        raise InputError(
            "No unit is left to meet the demand. Add one that stays in service.",
            kind="missing",
            field="units",
        )


def _require_feasible(units: Units, demand_mw: float) -> None:
    """Refuse a demand that the units of one area cannot meet."""
    if not math.isfinite(demand_mw):
        raise InputError(
            f"The demand is {demand_mw} MW. Give a finite number.", kind="invalid", field="demand_mw"
        )
    _require_units(units)
    demand_pu = demand_mw / units.base_mva
    shortfall_pu = abs(units.shortfall_pu(demand_pu).item())
    if shortfall_pu > _DEMAND_ROUNDING * abs(demand_pu):
        column = "max_mw" if demand_pu > 0 else "min_mw"
        limit_pu = units.max_pu if demand_pu > 0 else units.min_pu
        raise InputError(
            f"The demand of {demand_mw:g} MW is {shortfall_pu * units.base_mva:g} MW beyond the units' "
            f"total {column} of {limit_pu.sum() * units.base_mva:g} MW. Widen the limits or add units.",
            kind="conflict",
            field=column,
        )


def _solve_within_limits(units: Units, demand_pu: float) -> Balance:
    """Solve without limits, fix the units that must be at a limit, and solve again for the rest.

    Limits given to Ipopt as bounds bring a barrier that shifts the small units, and leave the scale of
    the price unknown. Fixing is exact for convex costs: if more lies above the maxima than below the
    minima, the price can only rise, so the units above stay at their maxima, and the other way round.
    """
    injection_pu = np.zeros(len(units))
    free = np.ones(len(units), dtype=bool)
    while True:
        remaining_pu = math.fsum([demand_pu, *-injection_pu[~free]])
        balance = solve_balance(units.costs.select(free), remaining_pu)
        injection_pu[free] = balance.injection_pu

        excess_pu = injection_pu - units.clip(injection_pu)
        injection_pu = units.clip(injection_pu)
        price_direction = np.sign(excess_pu.sum())
        newly_fixed = excess_pu * price_direction > 0
        # Every free unit can be fixed only by rounding, when the demand is at the total limit.
        if not newly_fixed.any() or newly_fixed[free].all():
            return balance._replace(injection_pu=injection_pu)
        free &= ~newly_fixed
