"""The units' costs in a form that Pyomo can hold."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple, Self

import numpy as np
import pyomo.core as pyo
import pyomo.core.expr as intrinsics

from cosim.core.errors import InputError
from cosim.core.types import Array
from cosim.study.costs.functions import CustomCost, PowerCost
from cosim.study.units import Units

# Below this argument, the terms that a series of this order leaves out are lost in rounding.
_SERIES_BELOW = 1e-4
_SERIES_ORDER = 6
# Where power has a price at zero injection, losses move the units by about this however small the demand is.
_PRICED_MIN_SIZE_PU = 0.1
_MIN_SIZE_PU = 1e-9


@dataclass(frozen=True)
class CommonCost:
    """The cost function that all units share: C_o(x) = curve(x) + slope·x + a constant.

    Attributes:
        curve: The curved part, as a function of a Pyomo expression.
        curve_gradient: Its derivative, as a function of an array.
        slope: The linear part, where it is held apart from the curve.
    """

    curve: Callable[[Any], Any]
    curve_gradient: Callable[[Any], Any]
    slope: float = 0.0


class Scales(NamedTuple):
    """A typical injection and price, by which a model is divided. Ipopt's tolerances are absolute."""

    size_pu: float
    price: float

    @classmethod
    def near(cls, units: Units, injection_pu: Array, min_size_pu: float = 0.0) -> Self:
        """Return the scales for a solution near these injections, each taken as at least `min_size_pu`."""
        marginal = units.costs.marginal
        zeros = np.zeros(len(units))
        price_at_zero = float(np.abs(marginal(zeros)).max())
        floor_pu = _PRICED_MIN_SIZE_PU if price_at_zero else _MIN_SIZE_PU
        size_pu = max(float(np.abs(injection_pu).mean()), min_size_pu, floor_pu)

        enlarged_pu = np.copysign(np.maximum(np.abs(injection_pu), min_size_pu), injection_pu)
        median_price = float(np.median(np.abs(marginal(enlarged_pu))))
        price_at_size = float(np.abs(marginal(zeros + size_pu)).min())
        return cls(size_pu, max(median_price, price_at_zero, price_at_size))

    def bounds(self, units: Units) -> dict[int, tuple[float, float]]:
        """Return each unit's limits in these scales, by its index."""
        lower = (units.min_pu / self.size_pu).tolist()
        upper = (units.max_pu / self.size_pu).tolist()
        return dict(enumerate(zip(lower, upper, strict=True)))


def unit_costs(model: Any, units: Units, scales: Scales, indices: Iterable[int] | None = None) -> Any:
    """Return the total cost of a model's variable `injection`, with both in units of the scales.

    `indices` selects some of the units. By default all count.
    """
    costs = units.costs
    common = common_cost(costs.base, float(costs.zeta.max()) * scales.size_pu)
    zeta = (costs.zeta * scales.size_pu).tolist()
    slope = (costs.offset + common.slope).tolist()

    def unit_cost(unit: int) -> Any:
        injection = model.injection[unit]
        return (common.curve(zeta[unit] * injection) / zeta[unit] + slope[unit] * injection) / scales.price

    if indices is None:
        indices = range(len(units))
    return sum(map(unit_cost, indices))


def common_cost(base: PowerCost | CustomCost, size: float) -> CommonCost:
    """Return the units' common cost function, in a form that is accurate for arguments of about `size`."""
    if isinstance(base, PowerCost):
        return CommonCost(base.derivative(0), base.derivative(1))
    curve = _in_pyomo_functions(base)
    # Near zero a function such as exp(x) - x is a small difference of large terms, and its series is not.
    series = _taylor_series(base) if size < _SERIES_BELOW else None
    if series is None:
        return CommonCost(curve, base.derivative(1))
    curved_terms = list(enumerate(series))[2:]
    return CommonCost(
        curve=lambda x: sum(factor * x**order for order, factor in curved_terms),
        curve_gradient=lambda x: sum(order * factor * x ** (order - 1) for order, factor in curved_terms),
        slope=series[1],
    )


@lru_cache(maxsize=16)
def _in_pyomo_functions(base: CustomCost) -> Callable[[Any], Any]:
    """Return a user's cost function as a function of a Pyomo expression."""
    import sympy

    # CasADi's reader of NL files lacks the inverse hyperbolic functions.
    expression = base.expression.rewrite([sympy.asinh, sympy.acosh, sympy.atanh], sympy.log)
    trial = pyo.Var()
    trial.construct()
    try:
        curve = CustomCost(expression).derivative(0, intrinsics)
        curve(trial)
    except Exception:  # What SymPy's generated code raises depends on the function.
        raise InputError(
            f"cost_function ({base.expression}) uses a function that Pyomo does not have. Write it with "
            "powers, exp, log, sqrt, Abs and the trigonometric and hyperbolic functions.",
            kind="unsupported",
            field="cost_function",
        ) from None
    return curve


@lru_cache(maxsize=16)
def _taylor_series(base: CustomCost) -> list[float] | None:
    """Return the Taylor coefficients at zero, or None unless the function is smooth and curved there."""
    (x,) = base.expression.free_symbols
    derivative = base.expression
    series = []
    for order in range(_SERIES_ORDER + 1):
        try:
            series.append(float(derivative.subs(x, 0)) / math.factorial(order))
        except TypeError:
            return None
        derivative = derivative.diff(x)
    is_smooth = all(map(math.isfinite, series))
    is_curved = any(series[2:])
    return series if is_smooth and is_curved else None
