"""Compiled loops and Python calls, run in their order."""

import ctypes
from collections.abc import Callable, Iterable
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np

from cosim.simulate.andes.compiled.machine_code import address_of
from cosim.simulate.andes.compiled.tracing import ElementLoop

Stage = ElementLoop | Callable[[], Any]

# Each row of the table is a loop, the addresses of its arrays, and its size.
_EACH_ROW = """
define void @loop(ptr %table, i64 %rows) nounwind {
entry:
  br label %body
body:
  %i = phi i64 [0, %entry], [%next, %body]
  %at = getelementptr {ptr, ptr, i64}, ptr %table, i64 %i
  %row = load {ptr, ptr, i64}, ptr %at
  %function = extractvalue {ptr, ptr, i64} %row, 0
  %arrays = extractvalue {ptr, ptr, i64} %row, 1
  %size = extractvalue {ptr, ptr, i64} %row, 2
  call void %function(ptr %arrays, i64 %size)
  %next = add i64 %i, 1
  %more = icmp slt i64 %next, %rows
  br i1 %more, label %body, label %end
end:
  ret void
}
"""
_SIGNATURE = ctypes.PYFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64)


class Pipeline:
    """Loops that follow one another cost Python one call. It keeps their arrays alive."""

    def __init__(self, stages: Iterable[Stage]) -> None:
        self._calls: list[Callable[[], Any]] = []
        self._kept: list[object] = []
        real = (stage for stage in stages if callable(stage) or stage.size)
        for is_call, group in groupby(real, callable):
            items: list[Any] = list(group)
            self._calls += items if is_call else [self._joined(items)]

    def _joined(self, loops: list[ElementLoop]) -> Callable[[], None]:
        addresses = [np.array([array.ctypes.data for array in item.arrays], np.uint64) for item in loops]
        rows = [
            (address_of(item.code), own.ctypes.data, item.size)
            for item, own in zip(loops, addresses, strict=True)
        ]
        table = np.array(rows, np.uint64)
        self._kept += [loops, addresses, table]
        each_row = _SIGNATURE(address_of(_EACH_ROW))
        return partial(each_row, ctypes.c_void_p(table.ctypes.data), ctypes.c_int64(len(rows)))

    def __call__(self) -> None:
        for call in self._calls:
            call()
