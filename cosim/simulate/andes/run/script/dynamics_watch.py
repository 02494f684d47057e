"""Telling a change to a grid's dynamics from a disturbance of that grid."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from andes.core import ConstService

from cosim.core.types import Array
from cosim.simulate.andes.devices import GENERATOR_GROUPS, models_in_use
from cosim.simulate.andes.run.recording.changes import holds_numbers

# Loads and events are the disturbances. The controller's own models are followed elsewhere.
_DISTURBING_GROUPS = {"StaticLoad", "DynLoad", "TimedEvent", "DataSeries"}
_CONTROLLER_MODELS = {"RLDAI", "Interchange"}
_TRIPPING_GROUPS = {*GENERATOR_GROUPS, "StaticGen", "ACLine", "ACShort", "ACTopology", "Motor"}
_STATUS = "u"
_STATUS_WITH_PARENTS = "ue"


class _Parameter(NamedTuple):
    model: Any
    name: str
    initial: Array


class DynamicsWatch:
    """Keeps the parameters that the grid's linearisation depends on, as they are when it is made.

    Loads and set-points are left out, since a change in them is an input to the same dynamics.
    """

    def __init__(self, system: Any) -> None:
        self._parameters: list[_Parameter] = []
        for model in models_in_use(system.exist.pflow_tds):
            if model.group in _DISTURBING_GROUPS or model.class_name in _CONTROLLER_MODELS:
                continue
            for name in _names_in_dynamics(model):
                self._parameters.append(_Parameter(model, name, getattr(model, name).v.copy()))

    def changed(self, *, with_trips: bool) -> list[str]:
        """Return the names of those that differ now. `with_trips` counts switched generators and lines."""
        names = []
        for parameter in self._parameters:
            model = parameter.model
            is_trip = parameter.name == _STATUS and model.group in _TRIPPING_GROUPS
            if is_trip and not with_trips:
                continue
            if not np.array_equal(getattr(model, parameter.name).v, parameter.initial, equal_nan=True):
                names.append(f"{model.class_name}.{parameter.name}")
        return names


def _names_in_dynamics(model: Any) -> Iterator[str]:
    """Yield the names of a model's parameters and constants on which its linearisation depends."""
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
    for name, quantity in {**model.num_params, **constants}.items():
        if holds_numbers(quantity) and name not in set_points and name != _STATUS_WITH_PARENTS:
            yield name
