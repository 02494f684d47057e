"""The samples of a run of the `linearized` simulator, as they are gathered."""

from array import array
from typing import NamedTuple

import numpy as np

from cosim.core.types import Array


class Samples(NamedTuple):
    """Trajectories as in `Traces`, with time along the first axis.

    `export_mw` has a column for each metered area. Without storage, `charge` has no columns.
    """

    time_s: Array
    deviation_hz: Array
    state_rad: Array
    command_mw: Array
    injection_mw: Array
    charge: Array
    export_mw: Array

    def select(self, rows: Array) -> "Samples":
        """Return only these samples of each trajectory."""
        return Samples._make(trace[rows] for trace in self)


class SampleLog:
    """Stretches of samples, one after another. It grows in place: joining them would hold a run twice."""

    def __init__(self, *stretches: Samples) -> None:
        first = stretches[0]
        self._buffers = [array("d") for _ in first]
        self._row_shapes = [trace.shape[1:] for trace in first]
        self._count = 0
        for stretch in stretches:
            self.add(stretch)

    def add(self, stretch: Samples) -> None:
        """Append samples that follow those in the log."""
        for buffer, trace in zip(self._buffers, stretch, strict=True):
            buffer.frombytes(trace.tobytes())
        self._count += len(stretch.time_s)

    def samples(self) -> Samples:
        """Return all samples, as views of the log. It cannot grow while they are held."""
        pairs = zip(self._buffers, self._row_shapes, strict=True)
        return Samples._make(np.asarray(buffer).reshape(self._count, *shape) for buffer, shape in pairs)
