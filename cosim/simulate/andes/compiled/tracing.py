"""From a NumPy function that works element by element to one loop in LLVM's language.

The function is called once, on stand-ins that write down what is done to them.
"""

import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from cosim.core.types import Array
from cosim.simulate.andes.compiled import phasors

_STORED = {"float64": "double", "int64": "i64", "int32": "i32", "bool": "i8"}
_ARITHMETIC = {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv"}
_COMPARISONS = {
    "less": "olt",
    "less_equal": "ole",
    "greater": "ogt",
    "greater_equal": "oge",
    "equal": "oeq",
    "not_equal": "une",
}
_LOGIC = {"logical_and": "and", "logical_or": "or", "bitwise_and": "and", "bitwise_or": "or"}
# On booleans alone, NumPy gives a boolean for these.
_ON_BOOLEANS = {
    "add": "logical_or",
    "multiply": "logical_and",
    "maximum": "logical_or",
    "minimum": "logical_and",
    "absolute": "logical_or",
}
_FUNCTIONS = {
    **{name: f"llvm.{name}.f64" for name in ("sin", "cos", "sqrt", "exp", "log")},
    "absolute": "llvm.fabs.f64",
    "power": "llvm.pow.f64",
    "tan": "tan",
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2")},
}
# NumPy's own short cuts.
_QUICK_POWERS: dict[float, Callable[[Any], Any]] = {
    -1: lambda x: 1 / x,
    0.5: np.sqrt,
    1: lambda x: 1 * x,
    2: lambda x: x * x,
}


class NotCompilableError(Exception):
    """The function does something that has no translation, so Python must run it."""


@dataclass(frozen=True, eq=False)
class ElementLoop:
    code: str
    """Defines `@loop(addresses of the arrays, size)`. It does not depend on the size."""
    size: int
    arrays: list[Array]


def loop(function: Callable[..., None], size: int, *arguments: Any) -> ElementLoop:
    """Arrays have `size` elements or one, unless they are indexed. Any other argument is a constant.

    The function writes by `array[:] = ...` or `array[index] = ...`. Elements take their turns, so `+=` sums
    over repeated indices, and into an array of one element.
    """
    trace = _Trace(size)

    def stand_in(item: Any) -> Any:
        if not isinstance(item, np.ndarray):
            return item
        if np.iscomplexobj(item):
            return phasors.Phasor(stand_in(item.real), stand_in(item.imag))
        return _Operand(trace, item)

    function(*map(stand_in, arguments))
    return ElementLoop(trace.code(), size, trace.arrays)


class _Trace:
    def __init__(self, size: int) -> None:
        self.size, self.arrays = size, list[Array]()
        self._lines: list[str] = []
        self._declarations: dict[str, None] = {}
        self.stores = 0

    def emit(self, instruction: str, kind: str = "double") -> "_Value":
        self._lines.append(f"%v{len(self._lines)} = {instruction}")
        return _Value(self, f"%v{len(self._lines) - 1}", kind)

    def code(self) -> str:

        addresses = [
            f"%at{k} = getelementptr ptr, ptr %arrays, i64 {k}\n%a{k} = load ptr, ptr %at{k}"
            for k in range(len(self.arrays))
        ]
        return "\n".join(
            [
                *self._declarations,
                "define void @loop(ptr %arrays, i64 %size) nounwind {\nentry:",
                *addresses,
                "br label %body\nbody:\n%i = phi i64 [0, %entry], [%next, %body]",
                *self._lines,
                "%next = add i64 %i, 1\n%more = icmp slt i64 %next, %size",
                "br i1 %more, label %body, label %end\nend:\nret void\n}",
            ]
        )

    def value(self, item: Any) -> "_Value":
        if isinstance(item, np.ndarray):
            item = _Operand(self, item)
        if isinstance(item, _Traced):
            return item.read()
        if isinstance(item, bool | np.bool_):
            return _Value(self, str(bool(item)).lower(), "i1")
        if isinstance(item, int | float | np.integer | np.floating):
            return _Value(self, f"0x{struct.pack('>d', float(item)).hex()}", "double")
        raise NotCompilableError(f"a {type(item).__name__}")

    def number(self, item: Any) -> str:
        value = self.value(item)
        if value.kind == "double":
            return value.name
        signed = "si" if value.kind in ("i64", "i32") else "ui"
        return self.emit(f"{signed}tofp {value.kind} {value.name} to double").name

    def truth(self, item: Any) -> str:
        value = self.value(item)
        return value.name if value.kind == "i1" else self.apply("not_equal", value, 0).name

    def are_booleans(self, *items: Any) -> bool:
        return all(self.value(item).kind == "i1" for item in items)

    def choose(self, condition: Any, chosen: Any, other: Any) -> "_Value":
        if self.are_booleans(chosen, other):
            names = self.truth(condition), self.truth(chosen), self.truth(other)
            return self.emit("select i1 {}, i1 {}, i1 {}".format(*names), "i1")
        names = self.truth(condition), self.number(chosen), self.number(other)
        return self.emit("select i1 {}, double {}, double {}".format(*names))

    def apply(self, name: str, *inputs: Any) -> "_Value":
        first, last = inputs[0], inputs[-1]
        if self.are_booleans(*inputs):
            name = _ON_BOOLEANS.get(name, name)
            if name in ("subtract", "negative", *_FUNCTIONS):
                # NumPy refuses the first two, and computes the others in fewer bits.
                raise NotCompilableError(f"{name} of booleans")
        if name in _LOGIC:
            return self.emit(f"{_LOGIC[name]} i1 {self.truth(first)}, {self.truth(last)}", "i1")
        if name == "logical_not":
            return self.emit(f"xor i1 {self.truth(first)}, true", "i1")
        if name in ("minimum", "maximum"):
            wins = self.apply("less" if name == "minimum" else "greater", first, last)
            return self.choose(wins | self.apply("not_equal", first, first), first, last)
        if name == "power" and isinstance(last, int | float) and last in _QUICK_POWERS:
            # The square of a boolean is a number.
            return _QUICK_POWERS[last](_Value(self, self.number(first), "double"))
        numbers = [self.number(item) for item in inputs]
        if name in _ARITHMETIC:
            return self.emit(f"{_ARITHMETIC[name]} double {', '.join(numbers)}")
        if name in _COMPARISONS:
            return self.emit(f"fcmp {_COMPARISONS[name]} double {', '.join(numbers)}", "i1")
        if name == "negative":
            return self.emit(f"fneg double {numbers[0]}")
        if name not in _FUNCTIONS:
            raise NotCompilableError(name)
        kinds = ", ".join(["double"] * len(inputs))
        self._declarations[f"declare double @{_FUNCTIONS[name]}({kinds})"] = None
        return self.emit(f"call double @{_FUNCTIONS[name]}(double {', double '.join(numbers)})")

    def store(self, item: Any, kind: str, address: str) -> None:
        if kind == "i8":
            name = self.emit(f"zext i1 {self.truth(item)} to i8").name
        else:
            name = self.number(item)
            name = name if kind == "double" else self.emit(f"fptosi double {name} to {kind}").name
        self._lines.append(f"store {kind} {name}, ptr {address}")
        self.stores += 1


class _Traced(NDArrayOperatorsMixin):
    trace: _Trace

    def read(self) -> "_Value":
        raise NotImplementedError

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        # `array[:] += x` adds to the value that it has read, and then stores that.
        in_place = list(options) == ["out"] and isinstance(options["out"][0], _Value)
        if method != "__call__" or (options and not in_place):
            raise NotCompilableError(f"{ufunc.__name__}.{method}")
        if any(map(phasors.is_complex, inputs)):
            return phasors.apply(ufunc, inputs)
        return self.trace.apply(ufunc.__name__, *inputs)

    def __array_function__(self, function: Any, _: Any, inputs: Sequence[Any], options: Any) -> "_Value":
        if function is np.where and len(inputs) == 3:
            return self.trace.choose(*inputs)
        if function is not np.select or len(inputs) != 2:
            raise NotCompilableError(function.__name__)
        result = options.get("default", 0)
        for condition, choice in reversed(list(zip(*inputs, strict=True))):
            result = self.trace.choose(condition, choice, result)
        return result

    def __array__(self, *_: Any, **__: Any) -> Array:
        raise NotCompilableError("a whole array")

    def __bool__(self) -> bool:
        raise NotCompilableError("a branch on a value")


class _Value(_Traced):
    def __init__(self, trace: _Trace, name: str, kind: str) -> None:
        self.trace, self.name, self.kind = trace, name, kind

    def read(self) -> "_Value":
        return self


class _Operand(_Traced):
    def __init__(self, trace: _Trace, array: Array) -> None:
        self.trace, self.array, self._place = trace, array, -1
        self._latest: tuple[int, _Value] | None = None

    def _address(self, index: Any) -> tuple[str, str]:
        """And the kind of what is stored there."""
        trace, array = self.trace, self.array
        kind = _STORED.get(array.dtype.name)
        if kind is None or array.ndim > 1 or not (array.dtype.isnative and array.flags.aligned):
            raise NotCompilableError(f"an array of {array.dtype} with {array.ndim} axes")
        if self._place < 0:
            self._place = len(trace.arrays)
            trace.arrays.append(array)
        position, stride = self._position(index), array.strides[0] if array.ndim else 0
        if position != "0" and stride != array.itemsize:
            position = trace.emit(f"mul i64 {position}, {stride // array.itemsize}").name
        return trace.emit(f"getelementptr {kind}, ptr %a{self._place}, i64 {position}").name, kind

    def _position(self, index: Any) -> str:
        trace, array = self.trace, self.array
        if isinstance(index, slice):
            if index != slice(None) or array.size not in (1, trace.size):
                raise NotCompilableError("arrays of unequal lengths")
            return "%i" if array.ndim and array.size == trace.size else "0"
        if isinstance(index, _Operand) and ((index.array < 0) | (index.array >= array.size)).any():
            raise NotCompilableError("an index out of range")
        value = trace.value(index)
        return (
            value.name
            if value.kind == "i64"
            else trace.emit(f"fptosi double {trace.number(value)} to i64").name
        )

    def __getitem__(self, index: Any) -> _Value:
        address, kind = self._address(index)
        value = self.trace.emit(f"load {kind}, ptr {address}", kind)
        return self.trace.emit(f"icmp ne i8 {value.name}, 0", "i1") if kind == "i8" else value

    def __setitem__(self, index: Any, item: Any) -> None:
        if not self.array.flags.writeable:
            raise NotCompilableError("an array that cannot be written")
        address, kind = self._address(index)
        self.trace.store(item, kind, address)

    def read(self) -> _Value:
        if self._latest is None or self._latest[0] != self.trace.stores:
            self._latest = self.trace.stores, self[:]
        return self._latest[1]
