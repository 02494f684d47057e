"""What ANDES's devices remember of a run, and `TDS.reinit` leaves in place: shunt steps, timers, delays."""

from typing import Any, NamedTuple

import numpy as np

from cosim.core.types import Array
from cosim.simulate.andes.devices import models_in_use


class _Saved(NamedTuple):
    component: Any
    name: str
    value: Any
    """The attribute's own object. The model's equations hold the same array, so it must be kept."""
    content: Array


class DeviceMemory:
    """The arrays and numbers of every discrete element and service, as they are when this is made."""

    def __init__(self, system: Any) -> None:
        self._saved: list[_Saved] = []
        for model in models_in_use(system.exist.pflow_tds):
            for components in (model.discrete, model.services_ops, model.services_var):
                for component in components.values():
                    self._save(component)

    def _save(self, component: Any) -> None:
        for name, value in vars(component).items():
            if value is None or isinstance(value, np.ndarray | np.number | int | float):
                self._saved.append(_Saved(component, name, value, np.array(value)))

    def restore(self) -> None:
        """Put back all that was saved, each array in place."""
        for saved in self._saved:
            if isinstance(saved.value, np.ndarray):
                saved.value[...] = saved.content
            vars(saved.component)[saved.name] = saved.value
