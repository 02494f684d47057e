"""The dispatch of units without limits against one power balance, scaled for Ipopt."""

import math
from typing import NamedTuple

import numpy as np
import pyomo.core as pyo

from cosim.core.errors import InputError
from cosim.core.types import Array
from cosim.dispatch.objective import CommonCost, common_cost
from cosim.dispatch.solver import solve, values_of
from cosim.study.costs.functions import Costs

# With nothing to dispatch, any scale serves at which the costs are curved.
_IDLE_SIZE = 0.01
# The range of costs that leaves Ipopt room within floating-point numbers.
_MIN_COST = 1e-290
_MAX_COST = 1e290
# A marginal cost that changes by less than this share of itself is constant, to within rounding.
_MIN_RELATIVE_CHANGE = 1e-9


class Balance(NamedTuple):
    """Injections that meet one demand at minimum cost.

    Attributes:
        solver: The name and version of the solver.
        price: The multiplier of the power balance, in the units of `Costs.marginal`.
        injection_pu: Each unit's injection.
    """

    solver: str
    price: float
    injection_pu: Array


def solve_balance(costs: Costs, demand_pu: float) -> Balance:
    """Return the cheapest injections that add up to the demand, whatever the units' limits.

    Ipopt's tolerances are absolute, while a quartic price spans twelve decades from 0.1 to 1,000 MW.
    So the variables x are scaled to unit norm and equal curvature, and the price to about one:
    u = size·x / (ζ·weight), where weight² is the unit's share of the demand.
    """
    inverse_zeta_sum = (1 / costs.zeta).sum()
    weight = np.sqrt(1 / costs.zeta / inverse_zeta_sum)
    # A slope that all units share moves the price and no injection.
    shared_offset = costs.offset[costs.zeta.argmin()]
    offset = costs.offset - shared_offset
    size_for_demand = abs(demand_pu) / inverse_zeta_sum
    size_for_offsets = float(np.linalg.norm(weight * offset))
    size = max(size_for_demand, size_for_offsets) or _IDLE_SIZE
    common = common_cost(costs.base, size)
    price_size = _price_size(common, math.copysign(size, demand_pu))

    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(len(offset)), initialize=0.0)
    cost_terms = []
    supply_terms = []
    for x, unit_weight, unit_offset in zip(model.x.values(), weight.tolist(), offset.tolist(), strict=True):
        argument = size / unit_weight * x  # This is ζ·u.
        cost = common.curve(argument) + unit_offset * argument
        cost_terms.append(unit_weight**2 / size / price_size * cost)
        supply_terms.append(unit_weight * x)
    model.cost = pyo.Objective(expr=sum(cost_terms))
    model.balance = pyo.Constraint(expr=sum(supply_terms) == demand_pu / inverse_zeta_sum / size)

    solved = solve(model, {"tol": 1e-11})
    injection_pu = size * values_of(model.x) / (costs.zeta * weight)
    price = solved.duals[model.balance] * price_size + common.slope + shared_offset
    return Balance(solved.solver, float(price), injection_pu)


def _price_size(common: CommonCost, argument: float) -> float:
    """Return the size of the common marginal cost near this argument, even where it passes through zero."""
    with np.errstate(all="ignore"):
        marginal, one_percent_lower = common.curve_gradient(np.array([1.0, 0.99]) * argument)
        change_from_zero = 100 * abs(marginal - one_percent_lower)
        size = float(max(abs(marginal), change_from_zero))
    if not _MIN_COST < size * abs(argument) < _MAX_COST:
        raise InputError(
            "The units' costs at this demand are beyond the range of floating-point numbers. "
            "Check the demand, and rescale the costs or lower their power.",
            kind="too_large",
        )
    if change_from_zero < _MIN_RELATIVE_CHANGE * size:
        raise InputError(
            "cost_function is a straight line, to within rounding, at this demand, so every dispatch costs "
            "the same. Lower the units' scales or add a quadratic term.",
            kind="invalid",
            field="cost_function",
        )
    return size
