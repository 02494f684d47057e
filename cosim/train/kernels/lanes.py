"""A SIMD number for numba: one float64 for each of eight disturbances.

LLVM's own vectoriser gives up on loops that branch, and pays for alias checks on the rest. With the
vector as a type, a kernel reads like scalar code and is vectorised by construction. LLVM splits the
vector to fit whatever registers the processor has.
"""

import contextlib
import hashlib
import operator
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import (
    NativeValue,
    lower_builtin,
    models,
    register_model,
    type_callable,
    typeof_impl,
    unbox,
)

from cosim.train.kernels.cache import ForgivingCache

WIDTH = 8
Lanes = Any
"""WIDTH floats inside a kernel. Arithmetic and comparisons take plain numbers too."""


class Rows:
    """Zeroed memory for `count` Lanes, aligned to the cache line.

    Inside a kernel it is an unchecked pointer: `rows[i]` is a Lanes, `rows[i, lane]` a float, and
    `rows + i` the rows from i on. Outside, `values` is the same memory as a (count, WIDTH) array.
    """

    def __init__(self, count: int) -> None:
        memory = np.zeros((count + 1) * WIDTH)
        start = -memory.ctypes.data // memory.itemsize % WIDTH
        self.values = memory[start : start + count * WIDTH].reshape(count, WIDTH)
        self.address = memory.ctypes.data + start * memory.itemsize


Pointer = Any
"""Rows, as a kernel sees them."""

_SOURCES = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
).hexdigest()[:12]
# Kernels allocate nothing, so they need no reference counts.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile an entry point that releases the GIL, cached on disk wherever numba can write."""
    # numba would notice a change to the function's own file only, and not to the parts that it calls.
    function.__qualname__ += f"_{_SOURCES}"
    dispatcher = numba.njit(nogil=True, **_OPTIONS)(function)
    with contextlib.suppress(RuntimeError):  # Neither the package's folder nor the user's cache is writable.
        dispatcher._cache = ForgivingCache(function)  # In place of what `cache=True` would set.
    return dispatcher


def part(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call, into its callers."""
    options: dict[str, Any] = _OPTIONS | {"forceinline": True, "no_cpython_wrapper": True}
    return numba.njit(**options)(function)


class _VectorType(types.Type):
    """Lanes, or the mask that comparing them gives."""


class _RowsType(types.Type):
    pass


_LANES, _MASK, _ROWS = _VectorType("Lanes"), _VectorType("Mask"), _RowsType("Rows")
_DOUBLE, _INT = ir.DoubleType(), ir.IntType(32)
_VECTOR, _BITS = ir.VectorType(_DOUBLE, WIDTH), ir.VectorType(ir.IntType(1), WIDTH)
_IR_TYPES = {_LANES: _VECTOR, _MASK: _BITS, _ROWS: _VECTOR.as_pointer()}


@register_model(_VectorType)
@register_model(_RowsType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _IR_TYPES[numba_type])


typeof_impl.register(Rows)(lambda value, context: _ROWS)


@unbox(_RowsType)
def _unbox_rows(numba_type: Any, rows: Any, c: Any) -> Any:
    address = c.pyapi.object_getattr_string(rows, "address")
    pointer = c.pyapi.long_as_voidptr(address)
    c.pyapi.decref(address)
    return NativeValue(c.builder.bitcast(pointer, _IR_TYPES[_ROWS]))


def _define(function: Any, result: Any, arguments: tuple[Any, ...], emit: Callable[..., Any]) -> None:
    """Teach numba a function as `emit(builder, *values)`. A number may stand in for any Lanes."""

    def fits(given: Any, wanted: Any) -> bool:
        if wanted == types.intp:
            return isinstance(given, types.Integer)
        return given == wanted or (wanted in (_LANES, types.float64) and isinstance(given, types.Number))

    def typer(*given: Any) -> Any:
        ours = function is spread or any(each in _IR_TYPES for each in given)
        return result if ours and len(given) == len(arguments) and all(map(fits, given, arguments)) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def convert(value: Any, given: Any, wanted: Any) -> Any:
            if wanted != _LANES or given == _LANES:
                return context.cast(builder, value, given, wanted)
            first = builder.insert_element(_VECTOR(None), convert(value, given, types.float64), _INT(0))
            return builder.shuffle_vector(first, first, ir.VectorType(_INT, WIDTH)(None))

        value = emit(builder, *map(convert, values, signature.args, arguments))
        return context.get_dummy_value() if result == types.none else value

    by_count: list[Any] = [lambda a: typer(a), lambda a, b: typer(a, b), lambda a, b, c: typer(a, b, c)]
    type_callable(function)(lambda context: by_count[len(arguments) - 1])
    patterns: list[tuple[Any, ...]] = [()]
    for wanted in arguments:
        numbers = [types.Number] if wanted in (_LANES, types.float64, types.intp) else []
        kinds = numbers if isinstance(wanted, types.Number) else [wanted, *numbers]
        patterns = [(*pattern, kind) for pattern in patterns for kind in kinds]
    for pattern in patterns:
        if function is spread or any(kind in _IR_TYPES for kind in pattern):
            lower_builtin(function, *pattern)(lower)


def _kernel_only(name: str) -> Any:
    def function(*arguments: Any) -> Any:
        raise TypeError(f"{name} exists only inside a compiled kernel.")

    function.__name__ = function.__qualname__ = name
    return function


spread = _kernel_only("spread")
"""spread(number): the number in every lane."""
where = _kernel_only("where")
"""where(mask, a, b), lane by lane."""
any_lane = _kernel_only("any_lane")
"""any_lane(mask): whether any lane is true."""
exact_sin = _kernel_only("exact_sin")
"""The C library's, a lane at a time."""
exact_cos = _kernel_only("exact_cos")


def _arithmetic(name: str) -> Callable[..., Any]:
    # Fusing a multiplication with an addition is the only liberty: NaN and infinity keep their meaning.
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=("contract",))


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.fcmp_ordered(symbol, a, b)


def _intrinsic(name: str) -> Callable[..., Any]:
    def emit(builder: Any, a: Any) -> Any:
        signature = ir.FunctionType(_VECTOR, [_VECTOR])
        return builder.call(
            cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{WIDTH}f64"), [a]
        )

    return emit


def _any(builder: Any, mask: Any) -> Any:
    bits = ir.IntType(WIDTH)
    return builder.icmp_unsigned("!=", builder.bitcast(mask, bits), bits(0))


def _lane(builder: Any, rows: Any, index: Any) -> Any:
    row, lane = cgutils.unpack_tuple(builder, index)
    return builder.gep(builder.bitcast(builder.gep(rows, [row]), _DOUBLE.as_pointer()), [lane])


for _name in ("add", "sub", "mul"):
    for _operator in (getattr(operator, _name), getattr(operator, f"i{_name}")):
        _define(_operator, _LANES, (_LANES, _LANES), _arithmetic(f"f{_name}"))
for _name, _symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _define(getattr(operator, _name), _MASK, (_LANES, _LANES), _comparison(_symbol))
for _function, _name in ((abs, "fabs"), (exact_sin, "sin"), (exact_cos, "cos")):
    _define(_function, _LANES, (_LANES,), _intrinsic(_name))
_define(spread, _LANES, (_LANES,), lambda builder, a: a)
_define(where, _LANES, (_MASK, _LANES, _LANES), lambda builder, mask, a, b: builder.select(mask, a, b))
_define(operator.or_, _MASK, (_MASK, _MASK), lambda builder, a, b: builder.or_(a, b))
_define(any_lane, types.boolean, (_MASK,), _any)

_PAIR = types.UniTuple(types.intp, 2)
_define(operator.add, _ROWS, (_ROWS, types.intp), lambda b, rows, i: b.gep(rows, [i]))
_define(operator.getitem, _LANES, (_ROWS, types.intp), lambda b, rows, i: b.load(b.gep(rows, [i])))
_define(operator.getitem, types.float64, (_ROWS, _PAIR), lambda b, rows, i: b.load(_lane(b, rows, i)))
_define(
    operator.setitem,
    types.none,
    (_ROWS, types.intp, _LANES),
    lambda b, rows, i, value: b.store(value, b.gep(rows, [i])),
)
_define(
    operator.setitem,
    types.none,
    (_ROWS, _PAIR, types.float64),
    lambda b, rows, i, value: b.store(value, _lane(b, rows, i)),
)
