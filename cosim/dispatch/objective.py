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


@dataclass(frozen=True)
class CommonCost:
    """C_o(x) = curve(x) + slope·x + a constant."""

    curve: Callable[[Any], Any]
    """For Pyomo expressions."""
    curve_gradient: Callable[[Any], Any]
    """For arrays."""
    slope: float = 0.0


class Scales(NamedTuple):
    """The size of an injection and of a marginal cost. Ipopt's tolerances are absolute."""

    size_pu: float
    price: float

    @classmethod
    def near(cls, units: Units, injection_pu: Array, least_pu: float = 0.0) -> Self:
        marginal = units.costs.marginal
        # Where power has a price at zero injection, losses move the units however small the demand is.
        idle_price = float(np.abs(marginal(0 * injection_pu)).max())
        size_pu = max(float(np.abs(injection_pu).mean()), least_pu, 0.1 if idle_price else 1e-9)
        price = np.median(
            np.abs(marginal(np.copysign(np.maximum(np.abs(injection_pu), least_pu), injection_pu)))
        )
        return cls(
            size_pu, max(float(price), idle_price, float(np.abs(marginal(0 * injection_pu + size_pu)).min()))
        )


def unit_costs(model: Any, units: Units, scales: Scales, which: Iterable[int] | None = None) -> Any:
    """The cost of a model's `injection`, which is in units of the scales, for all units or some."""
    costs = units.costs
    common = common_cost(costs.base, float(costs.zeta.max()) * scales.size_pu)
    zeta = (costs.zeta * scales.size_pu).tolist()
    slope = (costs.offset + common.slope).tolist()
    return sum(
        (common.curve(zeta[unit] * model.injection[unit]) / zeta[unit] + slope[unit] * model.injection[unit])
        / scales.price
        for unit in (range(len(units)) if which is None else which)
    )


def common_cost(base: PowerCost | CustomCost, size: float) -> CommonCost:
    """C_o for arguments of about `size`."""
    if isinstance(base, PowerCost):
        return CommonCost(base.derivative(0), base.derivative(1))
    curve = _with_intrinsics(base)
    # Near zero a function such as exp(x) - x is a small difference of large terms, and its series is not.
    if size < _SERIES_BELOW and (series := _series(base)):
        terms = list(enumerate(series))[2:]
        return CommonCost(
            lambda x: sum(factor * x**order for order, factor in terms),
            lambda x: sum(order * factor * x ** (order - 1) for order, factor in terms),
            series[1],
        )
    return CommonCost(curve, base.derivative(1))


@lru_cache(maxsize=16)
def _with_intrinsics(base: CustomCost) -> Callable[[Any], Any]:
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
def _series(base: CustomCost) -> list[float] | None:
    """Taylor's coefficients at zero, if the function is smooth and curved there."""
    (x,) = base.expression.free_symbols
    derivative = base.expression
    series = []
    for order in range(_SERIES_ORDER + 1):
        try:
            series.append(float(derivative.subs(x, 0)) / math.factorial(order))
        except TypeError:
            return None
        derivative = derivative.diff(x)
    return series if all(map(math.isfinite, series)) and any(series[2:]) else None
