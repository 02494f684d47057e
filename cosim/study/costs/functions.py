"""Unit costs whose gradients are one function up to scale: ∇C_i(u) = ∇C_o(ζ_i u) + offset_i."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from cosim.core.errors import InputError
from cosim.core.types import Array


@dataclass(frozen=True)
class PowerCost:
    """C_o(x) = x^r / r for an even r."""

    power: int

    def derivative(self, order: int, module: Any = "numpy") -> Callable[[Any], Any]:
        """C_o (order 0) or a derivative, for arrays, tensors and Pyomo expressions alike."""
        factor = (1 / self.power, 1, self.power - 1)[order]
        if self.power == 2 and order == 1:
            return lambda x: x
        return lambda x: factor * x ** (self.power - order)

    def argument(self, gradient: Array) -> Array:
        """Where ∇C_o has this value."""
        return np.sign(gradient) * np.abs(gradient) ** (1 / (self.power - 1))


@dataclass(frozen=True)
class CustomCost:
    """A user's strictly convex C_o, held as a SymPy expression in x."""

    expression: Any

    @classmethod
    def from_function(cls, function: Callable[[Any], Any]) -> "CustomCost":
        import sympy

        x = sympy.Symbol("x", real=True)
        try:
            cost = cls(sympy.sympify(function(x), strict=True))
            with np.errstate(all="ignore"):
                gradient = cost.derivative(1)(np.linspace(-5, 5, 1001))
                convex = np.ndim(gradient) == 1 and bool(np.all(np.diff(gradient) > 0))
        except Exception as error:
            raise InputError(
                f"cost_function cannot be differentiated ({error}). Write it with arithmetic and "
                "SymPy functions, such as lambda x: sympy.cosh(x).",
                kind="unsupported",
                field="cost_function",
            ) from None
        if not convex:
            raise InputError(
                "cost_function is not strictly convex between -5 and 5 p.u. "
                "Give a function whose derivative rises everywhere.",
                kind="invalid",
                field="cost_function",
            )
        return cost

    def derivative(self, order: int, module: Any = "numpy") -> Callable[[Any], Any]:
        """C_o or a derivative; `module` is what SymPy's lambdify takes its functions from."""
        return _lambdify(self.expression, order, module)

    def argument(self, gradient: Array) -> Array:
        """Where ∇C_o has this value, by bisection. Far out for a value that it never takes."""
        x = np.zeros(np.shape(gradient))
        slope = self.derivative(1)
        with np.errstate(all="ignore"):
            for step in 256 * 0.5 ** np.arange(64):
                x += step * np.sign(np.nan_to_num(gradient - slope(x)))
        return x


@lru_cache(maxsize=64)
def _lambdify(expression: Any, order: int, module: Any) -> Callable[[Any], Any]:
    import sympy

    x = sympy.Symbol("x", real=True)
    derivative = expression.diff(x, order) if order else expression
    if derivative.is_constant():
        return lambda value: 0 * value + float(derivative)
    return sympy.lambdify(x, derivative, modules=module)


@dataclass(frozen=True, eq=False)
class Costs:
    """The costs of all units, for injections in p.u. along the last axis.

    Costs in money are divided by `scale`, so the currency never reaches the dynamics.
    """

    base: PowerCost | CustomCost
    zeta: Array
    coefficient: Array
    """What the user gave for each unit: c, a, or ζ itself."""
    offset: Array
    constant: Array
    money: bool = False
    scale: float = 1.0
    """Multiplies `value` to give the reported cost ($/h for money)."""
    price_scale: float = 1.0
    """Multiplies `marginal` to give the reported marginal cost ($/MWh for money)."""

    @classmethod
    def power_law(cls, coefficient: Array, power: int, constant: Array | None = None) -> "Costs":
        """C = c·u^r / r + constant."""
        zeros = np.zeros(len(coefficient))
        zeta = coefficient ** (1 / (power - 1))
        return cls(PowerCost(power), zeta, coefficient, zeros, zeros if constant is None else constant)

    @classmethod
    def in_money(cls, a: Array, b: Array, base_mva: float) -> "Costs":
        """C = a·P² + b·P in $/h, with P in MW."""
        curvature = 2 * a * base_mva**2
        scale = float(np.exp(np.mean(np.log(curvature))))
        offset = b * base_mva / scale
        return cls(PowerCost(2), curvature / scale, a, offset, 0 * a, True, scale, scale / base_mva)

    @classmethod
    def custom(cls, function: Callable[[Any], Any], zeta: Array) -> "Costs":
        """C = function(ζ·u) / ζ."""
        return cls(CustomCost.from_function(function), zeta, zeta, 0 * zeta, 0 * zeta)

    def select(self, which: Array) -> "Costs":
        names = ("zeta", "coefficient", "offset", "constant")
        return replace(self, **{name: getattr(self, name)[which] for name in names})

    def value(self, u_pu: Array) -> Array:
        return self.base.derivative(0)(self.zeta * u_pu) / self.zeta + self.offset * u_pu + self.constant

    def marginal(self, u_pu: Array) -> Array:
        return self.base.derivative(1)(self.zeta * u_pu) + self.offset

    def at_price(self, price: Array) -> Array:
        """The injections in p.u. with these reported marginal costs, whatever the limits."""
        return self.base.argument(price / self.price_scale - self.offset) / self.zeta

    def reported_total(self, u_pu: Array) -> Array:
        """Over all units, in $/h for costs in money."""
        return self.value(u_pu).sum(axis=-1) * self.scale

    def reported_marginal(self, u_pu: Array) -> Array:
        """In $/MWh for costs in money."""
        return self.marginal(u_pu) * self.price_scale
