"""The economic dispatch: least total cost, with the injections meeting the demand within their limits."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pyomo.core as pyo

from cosim.core.errors import InputError
from cosim.core.types import Array
from cosim.dispatch.objective import CommonCost, common_cost
from cosim.dispatch.solver import solve
from cosim.study.costs.functions import Costs
from cosim.study.units import Units

# Relative to the demand: what summing the limits and changing their unit can leave.
_ROUNDING = 1e-13
# With nothing to dispatch, any scale serves at which the costs are curved.
_IDLE_SIZE = 0.01


@dataclass(frozen=True, eq=False)
class Optimum:
    """Ipopt's dispatch. With costs in money, prices are in $/MWh and the cost is in $/h."""

    solver: str
    demand_mw: float
    price: float
    """The multiplier of the power balance, or with several its mean over the units."""
    unit_price: Array
    """The same for every unit, or each one's area's price or nodal price."""
    injection_mw: Array
    marginal_cost: Array
    limit_multiplier: Array
    """Price less marginal cost: positive at a maximum, negative at a minimum, else zero."""
    binding: tuple[Literal["min", "max"] | None, ...]
    cost: float
    area_price: tuple[float, ...] = ()
    """For each control area; NaN for one with no unit."""


def optimize(units: Units, demand_mw: float | Array) -> Optimum:
    """The cheapest injections that add up to the demand, of the grid or of each control area."""
    if not units.areas:
        return _optimize_area(units, float(np.sum(demand_mw)))
    # The balances share no unit, so each is a problem of its own, at its own scale.
    demands_mw = demand_mw + np.zeros(len(units.areas))
    injection_pu = np.zeros(len(units))
    prices = []
    for name, own, area_mw in zip(units.areas, units.members, demands_mw.tolist(), strict=True):
        if not (own.any() or area_mw):
            prices.append(np.nan)
            continue
        try:
            found = _optimize_area(area := units.select(own).as_one_area(), area_mw)
        except InputError as error:
            raise error.reworded(f"Area {name}: {error}") from None
        at_limits = [np.array(found.binding) == side for side in ("min", "max")]
        injection_pu[own] = np.select(
            at_limits, [area.min_pu, area.max_pu], found.injection_mw / units.base_mva
        )
        prices.append(found.price)
    whole = optimum_at(
        units, injection_pu, np.take(prices, units.area), found.solver, float(demands_mw.sum())
    )
    return replace(whole, area_price=tuple(prices))


def _optimize_area(units: Units, demand_mw: float) -> Optimum:
    demand_pu = _checked_demand_pu(units, demand_mw)
    solver, price, injection_pu = _solve_within_limits(units, demand_pu)

    near_pu = _ROUNDING * abs(demand_pu)
    tolerance_pu = np.minimum(near_pu, 1e-7 * np.abs(injection_pu))
    at_max = injection_pu >= units.max_pu - tolerance_pu
    at_min = injection_pu <= units.min_pu + tolerance_pu
    injection_pu = np.select([at_max, at_min], [units.max_pu, units.min_pu], injection_pu)
    return optimum_at(units, injection_pu, price * units.costs.price_scale, solver, float(demand_mw))


def optimum_at(
    units: Units, injection_pu: Array, price: float | Array, solver: str, demand_mw: float
) -> Optimum:
    """From a solution that has its binding units exactly on their limits, and one price or each unit's."""
    at_max = injection_pu >= units.max_pu
    at_min = injection_pu <= units.min_pu
    marginal = units.costs.reported_marginal(injection_pu)
    gap = price - marginal
    return Optimum(
        solver=solver,
        demand_mw=demand_mw,
        price=float(np.mean(price)),
        unit_price=price + 0 * gap,
        injection_mw=injection_pu * units.base_mva,
        marginal_cost=marginal,
        limit_multiplier=np.select([at_max, at_min], [np.maximum(gap, 0), np.minimum(gap, 0)], 0.0),
        binding=tuple(
            "max" if high else "min" if low else None for high, low in zip(at_max, at_min, strict=True)
        ),
        cost=float(units.costs.reported_total(injection_pu)),
    )


def _checked_demand_pu(units: Units, demand_mw: float) -> float:
    if not math.isfinite(demand_mw):
        raise InputError(
            f"The demand is {demand_mw} MW. Give a finite number.", kind="invalid", field="demand_mw"
        )
    if not len(units):
        raise InputError(
            "No unit is left to meet the demand. Add one that stays in service.",
            kind="missing",
            field="units",
        )
    demand_pu = demand_mw / units.base_mva
    (shortfall_pu,) = units.shortfall_pu(demand_pu)
    if abs(shortfall_pu) > _ROUNDING * abs(demand_pu):
        column, limit_pu = ("max_mw", units.max_pu) if demand_pu > 0 else ("min_mw", units.min_pu)
        raise InputError(
            f"The demand of {demand_mw:g} MW is {abs(shortfall_pu) * units.base_mva:g} MW beyond the units' "
            f"total {column} of {limit_pu.sum() * units.base_mva:g} MW. Widen the limits or add units.",
            kind="conflict",
            field=column,
        )
    return demand_pu


def _solve_within_limits(units: Units, demand_pu: float) -> tuple[str, float, Array]:
    """Solve, fix the units that must be at a limit, and solve again for the rest.

    Limits given to Ipopt as bounds bring a barrier that shifts the small units, and leave the scale of
    the price unknown. Fixing is exact for convex costs: if more lies above the maxima than below the
    minima, the price can only rise, so the units above stay at their maxima, and the other way round.
    """
    injection_pu = np.zeros(len(units))
    free = np.ones(len(units), dtype=bool)
    while True:
        rest_pu = math.fsum([demand_pu, *-injection_pu[~free]])
        solver, price, injection_pu[free] = _solve_balance(units.costs.select(free), rest_pu)
        clipped_pu = units.clip(injection_pu)
        excess_pu = injection_pu - clipped_pu
        injection_pu = clipped_pu
        fixed = excess_pu * np.sign(excess_pu.sum()) > 0
        # Every free unit can be fixed only by rounding, when the demand is at the total limit.
        if not fixed.any() or fixed[free].all():
            return solver, price, injection_pu
        free &= ~fixed


def _solve_balance(costs: Costs, demand_pu: float) -> tuple[str, float, Array]:
    """The solver's name, the price and the injections in p.u., without limits.

    Ipopt's tolerances are absolute, while a quartic price spans twelve decades from 0.1 to 1,000 MW.
    So the variables are scaled to unit norm and equal curvature, and the price to about one.
    """
    total = (1 / costs.zeta).sum()
    root_share = np.sqrt(1 / costs.zeta / total)
    # A slope that all units share moves the price and no injection.
    shared_offset = costs.offset[costs.zeta.argmin()]
    offset = costs.offset - shared_offset
    size = max(abs(demand_pu) / total, float(np.linalg.norm(root_share * offset))) or _IDLE_SIZE
    common = common_cost(costs.base, size)
    price_size = _price_size(common, math.copysign(size, demand_pu))

    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(len(offset)), initialize=0.0)
    x = list(model.x.values())
    weights = root_share.tolist()
    # With u = size·x / (ζ·root_share), the argument of the common cost is ζ·u = size·x / root_share.
    arguments = [size / weight * variable for weight, variable in zip(weights, x, strict=True)]
    model.cost = pyo.Objective(
        expr=sum(
            weight**2 / size / price_size * (common.curve(argument) + unit_offset * argument)
            for weight, argument, unit_offset in zip(weights, arguments, offset.tolist(), strict=True)
        )
    )
    supply = sum(weight * variable for weight, variable in zip(weights, x, strict=True))
    model.balance = pyo.Constraint(expr=supply == demand_pu / total / size)

    solution = solve(model, {"tol": 1e-11})
    injection_pu = size * np.array([variable.value for variable in x]) / (costs.zeta * root_share)
    price = solution.duals[model.balance] * price_size + common.slope + shared_offset
    return solution.solver, float(price), injection_pu


def _price_size(common: CommonCost, argument: float) -> float:
    """How large the common marginal cost is near this argument, even where it passes through zero."""
    with np.errstate(all="ignore"):
        marginal, nearby = common.curve_gradient(np.array([1.0, 0.99]) * argument)
        change = 100 * abs(marginal - nearby)
        size = float(max(abs(marginal), change))
    if not 1e-290 < size * abs(argument) < 1e290:
        raise InputError(
            "The units' costs at this demand are beyond the range of floating-point numbers. "
            "Check the demand, and rescale the costs or lower their power.",
            kind="too_large",
        )
    if change < 1e-9 * size:
        raise InputError(
            "cost_function is a straight line, to within rounding, at this demand, so every dispatch costs "
            "the same. Lower the units' scales or add a quadratic term.",
            kind="invalid",
            field="cost_function",
        )
    return size
