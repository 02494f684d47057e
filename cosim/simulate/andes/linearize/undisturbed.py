"""Evaluating a system's equations at other points, and leaving no trace of it in the run."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from cosim.core.types import Array
from cosim.simulate.andes.devices import models_in_use
from cosim.simulate.andes.memory import DeviceMemory


@contextlib.contextmanager
def undisturbed(system: Any) -> Iterator[None]:
    """Restore the time, the variables, the residuals and the devices' flags and memory after the block."""
    arrays = _working_arrays(system)
    copies = [array.copy() for array in arrays]
    memory = DeviceMemory(system)
    clamps = [limiter.x_set for limiter in system.antiwindups]
    has_event = system.TDS.custom_event
    try:
        # A point beside the true one may lie outside an equation's domain.
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore", np.exceptions.ComplexWarning)  # ANDES's PVD1 gives one each time.
            yield
    finally:
        for array, copy in zip(arrays, copies, strict=True):
            array[...] = copy
        memory.restore()
        for limiter, clamp in zip(system.antiwindups, clamps, strict=True):
            limiter.x_set = clamp
        system.TDS.custom_event = has_event


def _working_arrays(system: Any) -> list[Array]:
    """Return the time, variables and residuals of the DAE, and each model's own arrays of them."""
    dae = system.dae
    arrays = [dae.t, dae.x, dae.y, dae.f, dae.g]
    for model in models_in_use(system.exist.pflow_tds):
        for variable in model.cache.all_vars.values():
            arrays += [variable.v, variable.e]
    return arrays
