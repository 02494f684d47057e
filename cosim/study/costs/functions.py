"""Unit costs whose gradients are one function up to scale: ∇C_i(u) = ∇C_o(ζ_i u) + offset_i."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from cosim.core.errors import InputError
from cosim.core.types import Array

# A user's cost is tested for convexity at these injections.
_TEST_POINTS_PU = np.linspace(-5, 5, 1001)
# The steps of a bisection, which reaches 512 p.u. of either sign.
_BISECTION_STEPS_PU = 256 * 0.5 ** np.arange(64)


@dataclass(frozen=True)
class PowerCost:
    """The base cost C_o(x) = x^r / r, for an even power r."""

    power: int

    def derivative(self, order: int, module: Any = "numpy") -> Callable[[Any], Any]:
        """Return C_o (order 0) or a derivative, as a function of arrays, tensors or Pyomo expressions."""
        if self.power == 2 and order == 1:
            return lambda x: x
        factor_by_order = (1 / self.power, 1, self.power - 1)
        factor = factor_by_order[order]
        return lambda x: factor * x ** (self.power - order)

    def argument(self, gradient: Array) -> Array:
        """Return the x at which ∇C_o has this value."""
        return np.sign(gradient) * np.abs(gradient) ** (1 / (self.power - 1))


@dataclass(frozen=True)
class CustomCost:
    """A user's strictly convex base cost C_o, held as a SymPy expression in x."""

    expression: Any

    @classmethod
    def from_function(cls, function: Callable[[Any], Any]) -> "CustomCost":
        """Return the cost of a function that SymPy can differentiate, and refuse any other."""
        import sympy

        x = sympy.Symbol("x", real=True)
        try:
            cost = cls(sympy.sympify(function(x), strict=True))
            with np.errstate(all="ignore"):
                gradient = cost.derivative(1)(_TEST_POINTS_PU)
                is_convex = np.ndim(gradient) == 1 and bool(np.all(np.diff(gradient) > 0))
        except Exception as error:
            raise InputError(
                f"cost_function cannot be differentiated ({error}). Write it with arithmetic and "
                "SymPy functions, such as lambda x: sympy.cosh(x).",
                kind="unsupported",
                field="cost_function",
            ) from None
        if not is_convex:
            raise InputError(
                "cost_function is not strictly convex between -5 and 5 p.u. "
                "Give a function whose derivative rises everywhere.",
                kind="invalid",
                field="cost_function",
            )
        return cost

    def derivative(self, order: int, module: Any = "numpy") -> Callable[[Any], Any]:
        """Return C_o (order 0) or a derivative. SymPy's lambdify takes its functions from `module`."""
        return _lambdify(self.expression, order, module)

    def argument(self, gradient: Array) -> Array:
        """Return the x at which ∇C_o has this value, by bisection. It is far out for a value never taken."""
        x = np.zeros(np.shape(gradient))
        slope = self.derivative(1)
        with np.errstate(all="ignore"):
            for step in _BISECTION_STEPS_PU:
                x += step * np.sign(np.nan_to_num(gradient - slope(x)))
        return x


@lru_cache(maxsize=64)
def _lambdify(expression: Any, order: int, module: Any) -> Callable[[Any], Any]:
    import sympy

    x = sympy.Symbol("x", real=True)
    derivative = expression.diff(x, order) if order else expression
    if derivative.is_constant():
        # The product gives the constant the shape and the type of the argument.
        return lambda value: 0 * value + float(derivative)
    return sympy.lambdify(x, derivative, modules=module)


@dataclass(frozen=True, eq=False)
class Costs:
    """The costs of all units, C_i(u) = C_o(ζ_i u) / ζ_i + offset_i u + constant_i.

    Injections are in p.u., with the units along the last axis. Costs in money are divided by `scale`, so the
    currency never reaches the dynamics.

    Attributes:
        base: The function C_o that all units share.
        zeta: Each unit's scale factor ζ. A unit with a larger one is more expensive.
        coefficient: What the user gave for each unit: c, a, or ζ itself.
        offset: Each unit's linear term, which only costs in money have.
        constant: Each unit's constant term.
        money: Whether the costs were given in money.
        scale: The factor from `value` to the reported cost, which is in $/h for money.
        price_scale: The factor from `marginal` to the reported marginal cost, which is in $/MWh for money.
    """

    base: PowerCost | CustomCost
    zeta: Array
    coefficient: Array
    offset: Array
    constant: Array
    money: bool = False
    scale: float = 1.0
    price_scale: float = 1.0

    @classmethod
    def power_law(cls, coefficient: Array, power: int, constant: Array | None = None) -> "Costs":
        """Return the costs C = coefficient·u^power / power + constant."""
        zeros = np.zeros(len(coefficient))
        zeta = coefficient ** (1 / (power - 1))
        if constant is None:
            constant = zeros
        return cls(PowerCost(power), zeta, coefficient, offset=zeros, constant=constant)

    @classmethod
    def in_money(cls, a: Array, b: Array, base_mva: float) -> "Costs":
        """Return the costs C = a·P² + b·P in $/h, with P in MW."""
        curvature = 2 * a * base_mva**2
        geometric_mean = float(np.exp(np.mean(np.log(curvature))))
        return cls(
            PowerCost(2),
            zeta=curvature / geometric_mean,
            coefficient=a,
            offset=b * base_mva / geometric_mean,
            constant=np.zeros_like(a),
            money=True,
            scale=geometric_mean,
            price_scale=geometric_mean / base_mva,
        )

    @classmethod
    def custom(cls, function: Callable[[Any], Any], zeta: Array) -> "Costs":
        """Return the costs C = function(ζ·u) / ζ."""
        base = CustomCost.from_function(function)
        return cls(base, zeta, coefficient=zeta, offset=np.zeros_like(zeta), constant=np.zeros_like(zeta))

    def select(self, which: Array) -> "Costs":
        """Return the costs of the units for which `which` is true."""
        return replace(
            self,
            zeta=self.zeta[which],
            coefficient=self.coefficient[which],
            offset=self.offset[which],
            constant=self.constant[which],
        )

    def value(self, u_pu: Array) -> Array:
        """Return each unit's cost, before `scale`."""
        return self.base.derivative(0)(self.zeta * u_pu) / self.zeta + self.offset * u_pu + self.constant

    def marginal(self, u_pu: Array) -> Array:
        """Return each unit's marginal cost, before `price_scale`."""
        return self.base.derivative(1)(self.zeta * u_pu) + self.offset

    def at_price(self, price: Array) -> Array:
        """Return the injections in p.u. that have these reported marginal costs, whatever the limits."""
        return self.base.argument(price / self.price_scale - self.offset) / self.zeta

    def reported_total(self, u_pu: Array) -> Array:
        """Return the total cost of all units, in $/h for costs in money."""
        return self.value(u_pu).sum(axis=-1) * self.scale

    def reported_marginal(self, u_pu: Array) -> Array:
        """Return each unit's marginal cost, in $/MWh for costs in money."""
        return self.marginal(u_pu) * self.price_scale
