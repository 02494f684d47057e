"""The demand that the units must meet, measured from the grid and never from the controllers."""

from typing import Any

import numpy as np

from cosim.core.types import Array
from cosim.simulate.andes.linearize.extract import drawn_pu

CAUSES = ("event", "load", "network_losses", "machine_losses", "other_generation")
_CAUSE_OF_GROUP = {
    **dict.fromkeys(("StaticLoad", "DynLoad", "Motor"), "load"),
    **dict.fromkeys(("ACLine", "ACShort", "StaticShunt", "Interface"), "network_losses"),
    "TimedEvent": "event",
}


class Accounts:
    """The changes in active power since this object was made.

    They come from every device's term in the buses' balance of power. Of the machines' part, only the moves
    of their set-points count: their response to frequency is what the units have yet to take over.
    """

    def __init__(self, system: Any, area_of_bus: Array) -> None:
        self._system = system
        self._area_of_bus = area_of_bus
        models = [
            model
            for model in system.exist.pflow_tds.values()
            if model.class_name != "RLDAI" and not model._all_replaced and drawn_pu(model)
        ]
        self._initial_drawn_pu = [(model, _total_drawn_pu(model)) for model in models]
        self._initial_air_gap_pu = {
            model.class_name: model.te.v.copy() for model in models if model.group == "SynGen"
        }

    def demand_mw(self, machine_buses: Array, set_point_moves_pu: Array) -> dict[str, Array]:
        """Return the demand by cause, with an entry for each control area.

        A branch's losses fall to the area of its to bus.

        Args:
            machine_buses: The index of each machine's bus.
            set_point_moves_pu: How far something other than a unit has moved each machine's set-point.
        """
        area_count = self._area_of_bus.max() + 1
        demand_pu = {cause: np.zeros(area_count) for cause in CAUSES}

        def add(cause: str, buses: Array, power_pu: Array) -> None:
            demand_pu[cause] += np.bincount(self._area_of_bus[buses], power_pu, area_count)

        for model, initial_pu in self._initial_drawn_pu:
            change_pu = _total_drawn_pu(model) - initial_pu
            # The address of a bus's angle is the bus's index.
            buses = drawn_pu(model)[-1].a
            if model.group in _CAUSE_OF_GROUP:
                add(_CAUSE_OF_GROUP[model.group], buses, change_pu)
                continue
            online = model.ue.v > 0
            add("event", buses, change_pu * ~online)
            if model.group == "SynGen":
                losses_pu = change_pu + model.te.v - self._initial_air_gap_pu[model.class_name]
                add("machine_losses", buses, losses_pu * online)
            else:
                add("other_generation", buses, change_pu * online)
        add("other_generation", machine_buses, -set_point_moves_pu)
        return {cause: power_pu * self._system.config.mva for cause, power_pu in demand_pu.items()}


def _total_drawn_pu(model: Any) -> Array:
    """Return the active power that each of a model's devices draws from all its buses."""
    return np.sum([term.e for term in drawn_pu(model)], axis=0)
