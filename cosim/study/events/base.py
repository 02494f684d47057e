"""What every event has, and what a simulator lets it do."""

from collections.abc import Callable
from typing import Any, ClassVar, Protocol

import numpy as np
from pydantic import Field

from cosim.core.types import AreaId, Array, BusId
from cosim.study.graph import Graph
from cosim.study.grid import Grid
from cosim.study.section import LONGEST_S, Section
from cosim.study.units import Units

# An event is over this long after its end.
_JUST_AFTER_S = 1e-6


class Switchgear(Protocol):
    """What a simulator lets events switch."""

    def trip_generators(self, trips: Callable[[BusId, str, str | None], bool]) -> None:
        """Trip each generator for whose bus, name and machine ID `trips` is true."""

    def trip_line(self, ends: tuple[BusId, ...], name: str | None) -> None:
        """Trip the line with this name between two buses, or else the first in service."""

    def add_fault(self, bus: BusId, reactance_pu: float) -> None:
        """Add a fault that is not yet applied, before the simulator starts."""

    def set_fault(self, bus: BusId, reactance_pu: float, on: bool) -> None:
        """Apply or clear a fault that has been added."""

    def set_link(self, ends: tuple[BusId, ...], on: bool) -> None:
        """Restore or cut the communication link between two units."""

    def set_unit(self, bus: BusId, on: bool) -> None:
        """Put a unit into service, or take it out."""


class BaseEvent(Section):
    """Something that happens during a run. A subclass overrides the methods for what it changes.

    Attributes:
        flag: The flag of `validate` that gives such an event, and the fields that it joins with colons.
        changes_load_alone: Whether it switches nothing, so that the surrogates can run it too.
        changes_messages_alone: Whether it matters only to a controller that exchanges messages.
        time_s: When it starts.
    """

    flag: ClassVar[tuple[str, ...]] = ()
    changes_load_alone: ClassVar[bool] = False
    changes_messages_alone: ClassVar[bool] = False

    time_s: float = Field(default=1.0, gt=0, le=LONGEST_S)

    @property
    def end_s(self) -> float:
        """When the event stops changing anything: after its `duration_s`, if it has one."""
        duration_s = getattr(self, "duration_s", None) or 0.0
        return self.time_s + duration_s

    @property
    def buses(self) -> tuple[BusId, ...]:
        """The buses that must be in service: the values of the keys whose names end in "bus"."""
        return tuple(value for key, value in self if key.endswith("bus"))

    def problem(self, grid: Grid, units: Units, graph: Graph) -> str | None:
        """Return why the event cannot happen in this study, with the remedy, or None if it can.

        Its `buses` are already known to be in service.
        """
        return None

    def load_mw(self, elapsed_s: float) -> dict[BusId, float]:
        """Return the load that the event has added at each bus, so long after its start."""
        return {}

    def loads_mw(self, elapsed_s: Array) -> tuple[tuple[BusId, ...], Array]:
        """Return the buses whose load it changes, and `load_mw` at many times, with shape (times, buses)."""
        # Nothing changes before its start or after its end, so those times need one call each.
        clipped_s = elapsed_s.clip(0, self.end_s - self.time_s + _JUST_AFTER_S)
        distinct_s, row_of_time = np.unique(clipped_s, return_inverse=True)
        loads = [self.load_mw(time_s) for time_s in distinct_s.tolist()]
        power_mw = np.array([list(load.values()) for load in loads])
        return tuple(loads[0]), power_mw[row_of_time]

    def exports_mw(self, elapsed_s: Any) -> dict[AreaId, Any]:
        """Return what the event has added to each area's scheduled export, for one time or an array."""
        return {}

    def prepare(self, gear: Switchgear) -> None:
        """Add the devices that the event will switch, before the simulator starts."""

    def switch(self, gear: Switchgear, begins: bool) -> None:
        """Switch the event's devices. This is called at its start, and again at its end if that is later."""
