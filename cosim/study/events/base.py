"""What every event has, and what a simulator lets it do."""

from collections.abc import Callable
from typing import Annotated, Any, ClassVar, Protocol

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from cosim.core.types import AreaId, Array, BusId, bus_id
from cosim.study.graph import Graph
from cosim.study.grid import Grid
from cosim.study.units import Units

LONGEST_S = 100_000
"""For the time of an event: more than a day."""


class Section(BaseModel):
    """A table of the study file. Unknown keys and non-finite numbers are errors."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, strict=True)


def _bus(value: Any) -> Any:
    return bus_id(value) if isinstance(value, str | float) or hasattr(value, "dtype") else value


BusField = Annotated[BusId, BeforeValidator(_bus)]


class Switchgear(Protocol):
    """What a simulator lets events switch."""

    def trip_generators(self, trips: Callable[[BusId, str, str | None], bool]) -> None: ...
    def trip_line(self, ends: tuple[BusId, ...], name: str | None) -> None: ...
    def add_fault(self, bus: BusId, reactance_pu: float) -> None: ...
    def set_fault(self, bus: BusId, reactance_pu: float, on: bool) -> None: ...
    def set_link(self, ends: tuple[BusId, ...], on: bool) -> None: ...
    def set_unit(self, bus: BusId, on: bool) -> None: ...


class BaseEvent(Section):
    flag: ClassVar[tuple[str, ...]] = ()
    """The flag of `validate` that gives such an event, and the fields that it joins with colons."""
    changes_load_alone: ClassVar[bool] = False
    changes_messages_alone: ClassVar[bool] = False

    time_s: float = Field(default=1.0, gt=0, le=LONGEST_S)

    @property
    def end_s(self) -> float:
        """When the event stops changing anything."""
        return self.time_s + (getattr(self, "duration_s", None) or 0.0)

    @property
    def buses(self) -> tuple[BusId, ...]:
        return tuple(value for name, value in self if name.endswith("bus"))

    def problem(self, grid: Grid, units: Units, graph: Graph) -> str | None:
        """Why it cannot happen in this study, and the remedy. Its buses are known to be in service."""
        return None

    def load_mw(self, elapsed_s: float) -> dict[BusId, float]:
        """The load that it has added, so long after its time."""
        return {}

    def loads_mw(self, elapsed_s: Array) -> tuple[tuple[BusId, ...], Array]:
        """The buses, and `load_mw` at each of these times down the rows."""
        # Nothing changes before its time or after its end.
        times_s, rows = np.unique(elapsed_s.clip(0, self.end_s - self.time_s + 1e-6), return_inverse=True)
        loads = [self.load_mw(time_s) for time_s in times_s.tolist()]
        return tuple(loads[0]), np.array([list(load.values()) for load in loads])[rows]

    def exports_mw(self, elapsed_s: Any) -> dict[AreaId, Any]:
        """What it has added to the areas' scheduled exports, for one time or an array."""
        return {}

    def prepare(self, gear: Switchgear) -> None:
        """Add the devices that it will switch, before the simulator starts."""

    def switch(self, gear: Switchgear, begins: bool) -> None:
        """Called at its time, and again at its end if that is later."""
