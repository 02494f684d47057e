"""Noticing that a system has been changed, whoever has changed it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from andes.core import TimerParam

from cosim.core.types import Array
from cosim.simulate.andes.devices import models_in_use

# A script's own controller may write to a set-point at every step. Once that has settled, it is no change.
_MINIMUM_CHANGE = 1e-6


class ChangeWatch:
    """Notices a change to any parameter, set-point or status, as a script makes between two legs of a run."""

    def __init__(self, system: Any) -> None:
        self._watched = [
            quantity for model in models_in_use(system.exist.pflow_tds) for quantity in _constants(model)
        ]
        self._last_values = self._values()

    def _values(self) -> Array:
        return np.concatenate([quantity.v for quantity in self._watched])

    def has_changed(self) -> bool:
        """Return whether anything has changed since this last returned True."""
        values = self._values()
        if values.tobytes() == self._last_values.tobytes():
            return False
        if np.allclose(values, self._last_values, rtol=0, atol=_MINIMUM_CHANGE, equal_nan=True):
            return False
        self._last_values = values
        return True


def holds_numbers(quantity: Any) -> bool:
    """Return whether a parameter or service of ANDES has an array of real numbers or booleans."""
    return isinstance(quantity.v, np.ndarray) and quantity.v.dtype.kind in "fiub"


def _constants(model: Any) -> Iterator[Any]:
    """Yield a model's parameters and services that a run does not change by itself."""
    for name, quantity in {**model.num_params, **model.services}.items():
        if name in model.services_var or isinstance(quantity, TimerParam):
            continue
        if holds_numbers(quantity) and quantity.v.ndim == 1:
            yield quantity
