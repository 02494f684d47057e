"""Telling a change to a grid's dynamics from a disturbance of that grid."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from andes.core import ConstService

from cosim.simulate.andes.devices import GENERATOR_GROUPS

# Loads and events are the disturbances. The controller's own models are followed elsewhere.
_DISTURBING_GROUPS = {"StaticLoad", "DynLoad", "TimedEvent", "DataSeries"}
_OWN_MODELS = {"RLDAI", "Interchange"}
_TRIPPING_GROUPS = {*GENERATOR_GROUPS, "StaticGen", "ACLine", "ACShort", "ACTopology", "Motor"}
_STATUS = "u"
_STATUS_WITH_PARENTS = "ue"


class DynamicsWatch:
    """Keeps the parameters that the grid's linearisation depends on, as they are when it is made.

    Loads and set-points are left out, since a change in them is an input to the same dynamics.
    """

    def __init__(self, system: Any) -> None:
        self._items = [
            (model, name, getattr(model, name).v.copy())
            for model in system.exist.pflow_tds.values()
            if model.n and model.group not in _DISTURBING_GROUPS and model.class_name not in _OWN_MODELS
            for name in _names_in_dynamics(model)
        ]

    def changed(self, *, with_trips: bool) -> list[str]:
        """Return the names of those that differ now. `with_trips` counts switched generators and lines."""
        names = []
        for model, name, first in self._items:
            is_trip = name == _STATUS and model.group in _TRIPPING_GROUPS
            now = getattr(model, name).v
            if (with_trips or not is_trip) and not np.array_equal(now, first, equal_nan=True):
                names.append(f"{model.class_name}.{name}")
        return names


def _names_in_dynamics(model: Any) -> Iterator[str]:
    if model.group == "StaticGen":  # All the rest of a static generator is its schedule.
        yield _STATUS
        return
    calls = model.calls
    in_jacobian = {name for names in calls.j_args.values() for name in names}
    time_constants = {state.t_const.name for state in model.states.values() if state.t_const is not None}
    # A set-point is named as one, stands in the equations, and drops out of their derivatives.
    added = {*calls.f_args, *calls.g_args} - in_jacobian - time_constants
    set_points = {name for name in added if name.endswith("0") or "ref" in name.lower()}
    constants = {
        name: service
        for name, service in model.services.items()
        if type(service) is ConstService and name in in_jacobian | time_constants
    }
    for name, item in {**model.num_params, **constants}.items():
        is_numbers = isinstance(item.v, np.ndarray) and item.v.dtype.kind in "fiub"
        if is_numbers and name not in set_points and name != _STATUS_WITH_PARENTS:
            yield name
