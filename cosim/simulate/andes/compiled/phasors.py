"""Complex arithmetic on pairs of real stand-ins, for the services that work with phasors."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin


class Phasor(NDArrayOperatorsMixin):
    """An operation that it lacks raises NumPy's TypeError."""

    def __init__(self, real: Any, imag: Any) -> None:
        self.real, self.imag = real, imag

    @classmethod
    def of(cls, item: Any) -> "Phasor":
        return cls(item.real, item.imag) if is_complex(item) else cls(item, 0)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return NotImplemented if options or method != "__call__" else apply(ufunc, inputs)

    def __array_function__(self, function: Any, _: Any, inputs: Any, options: Any) -> Any:
        return {np.real: self.real, np.imag: self.imag}.get(function, NotImplemented)

    def __setitem__(self, index: Any, item: Any) -> None:
        value = Phasor.of(item)
        self.real[index], self.imag[index] = value.real, value.imag


def is_complex(item: Any) -> bool:
    return isinstance(item, Phasor | complex)


def apply(ufunc: np.ufunc, inputs: Sequence[Any]) -> Any:
    rule = _RULES.get(ufunc.__name__)
    return rule(*map(Phasor.of, inputs)) if rule else NotImplemented


def _squared(a: Phasor) -> Any:
    return a.real * a.real + a.imag * a.imag


_RULES: dict[str, Callable[..., Any]] = {
    "add": lambda a, b: Phasor(a.real + b.real, a.imag + b.imag),
    "subtract": lambda a, b: Phasor(a.real - b.real, a.imag - b.imag),
    "multiply": lambda a, b: Phasor(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real),
    "divide": lambda a, b: a * np.conj(b) * (1 / _squared(b)),
    "negative": lambda a: Phasor(-a.real, -a.imag),
    "conjugate": lambda a: Phasor(a.real, -a.imag),
    "absolute": lambda a: np.sqrt(_squared(a)),
    "exp": lambda a: Phasor(np.cos(a.imag), np.sin(a.imag)) * np.exp(a.real),
}
