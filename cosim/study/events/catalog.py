"""What happens to the grid and to the communication network, and when. Each event knows what it does."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from cosim.core.errors import listing
from cosim.core.types import AreaId, BusId
from cosim.study.areas import area_place
from cosim.study.buses import lines_from
from cosim.study.events.base import LONGEST_S, BaseEvent, BusField, Switchgear
from cosim.study.events.moving_loads import MovingLoad
from cosim.study.graph import Graph
from cosim.study.grid import Grid
from cosim.study.units import Units


class LoadStep(BaseEvent):
    """More load at a bus (less if negative), at once."""

    flag = ("--step", "bus", "power_mw")
    changes_load_alone = True

    type: Literal["load_step"] = "load_step"
    bus: BusField
    power_mw: float = Field(ge=-1e7, le=1e7)

    def load_mw(self, elapsed_s: float) -> dict[BusId, float]:
        return {self.bus: self.power_mw * (elapsed_s > 0)}

    def __str__(self) -> str:
        return f"{self.power_mw:+g} MW at bus {self.bus}"


class LoadRamp(BaseEvent):
    """More load at a bus, rising evenly over the duration."""

    changes_load_alone = True

    type: Literal["load_ramp"] = "load_ramp"
    bus: BusField
    power_mw: float = Field(ge=-1e7, le=1e7)
    duration_s: float = Field(gt=0, le=LONGEST_S)

    def load_mw(self, elapsed_s: float) -> dict[BusId, float]:
        return {self.bus: self.power_mw * min(max(elapsed_s / self.duration_s, 0.0), 1.0)}

    def __str__(self) -> str:
        return f"{self.power_mw:+g} MW at bus {self.bus} over {self.duration_s:g} s"


class ScheduleChange(BaseEvent):
    """One control area is to export more to another, at once or evenly over the duration."""

    changes_load_alone = True

    type: Literal["schedule_change"] = "schedule_change"
    from_area: BusField
    to_area: BusField
    power_mw: float = Field(ge=-1e7, le=1e7)
    duration_s: float | None = Field(default=None, gt=0, le=LONGEST_S)

    def problem(self, grid: Grid, units: Units, graph: Graph) -> str | None:
        if not units.areas:
            return "the study has no control areas. Set control.areas"
        places = [area_place(units.areas, name) for name in (self.from_area, self.to_area)]
        if None in places or places[0] == places[1]:
            return f"it needs two different control areas. Use two of {listing(units.areas)}"
        return None

    def exports_mw(self, elapsed_s: Any) -> dict[AreaId, Any]:
        share = np.clip(elapsed_s / self.duration_s, 0, 1) if self.duration_s else elapsed_s > 0
        return {self.from_area: self.power_mw * share, self.to_area: -self.power_mw * share}

    def __str__(self) -> str:
        over = f" over {self.duration_s:g} s" if self.duration_s else ""
        return f"area {self.from_area} exports {self.power_mw:+g} MW to area {self.to_area}{over}"


class GeneratorTrip(BaseEvent):
    """Every generator at a bus trips, or only the one with that name or machine ID."""

    flag = ("--trip-gen", "bus", "name")

    type: Literal["generator_trip"] = "generator_trip"
    bus: BusField
    name: Annotated[str | None, BeforeValidator(lambda name: str(name) if type(name) is int else name)] = None

    def trips(self, bus: BusId, name: str, machine_id: str | None) -> bool:
        return bus == self.bus and (self.name is None or self.name == name or self.name.upper() == machine_id)

    def problem(self, grid: Grid, units: Units, graph: Graph) -> str | None:
        generators = grid.machines + grid.inverters
        there = [item for item in generators if item.bus == self.bus]
        if not there:
            others = listing(dict.fromkeys(item.bus for item in generators), 12)
            return f"bus {self.bus} has no generator in service with a dynamic model. Use one of {others}"
        if any(self.trips(item.bus, item.name, item.id) for item in there):
            return None
        known = (f"{item.name} (ID {item.id})" if item.id else item.name for item in there)
        return f"there is no '{self.name}' there. Use one of {listing(known, 20)}"

    def switch(self, gear: Switchgear, begins: bool) -> None:
        gear.trip_generators(self.trips)

    def __str__(self) -> str:
        return f"generator {self.name + ' ' if self.name else ''}at bus {self.bus} trips"


class LineTrip(BaseEvent):
    """One line between two buses trips: the one named, or else the first in service."""

    flag = ("--trip-line", "from_bus", "to_bus", "name")

    type: Literal["line_trip"] = "line_trip"
    from_bus: BusField
    to_bus: BusField
    name: str | None = None

    def problem(self, grid: Grid, units: Units, graph: Graph) -> str | None:
        lines = grid.flow.lines
        first = grid.position[self.from_bus]
        far_ends = [
            (name, grid.buses[start + end - first])
            for name, start, end in zip(lines.names, lines.start, lines.end, strict=True)
            if first in (start, end)
        ]
        names = [name for name, bus in far_ends if bus == self.to_bus]
        if not names:
            return f"no line in service joins them. {lines_from(self.from_bus, grid)}"
        known = self.name in (None, *names)
        return None if known else f"there is no '{self.name}' there. Use one of {listing(names)}"

    def switch(self, gear: Switchgear, begins: bool) -> None:
        gear.trip_line(self.buses, self.name)

    def __str__(self) -> str:
        return f"line {self.from_bus}-{self.to_bus} {f'({self.name}) ' if self.name else ''}trips"


class Fault(BaseEvent):
    """A three-phase fault at a bus, cleared after the duration."""

    type: Literal["fault"] = "fault"
    bus: BusField
    duration_s: float = Field(default=0.1, gt=0, le=LONGEST_S)
    reactance_pu: float = Field(default=0.01, gt=0)

    def prepare(self, gear: Switchgear) -> None:
        gear.add_fault(self.bus, self.reactance_pu)

    def switch(self, gear: Switchgear, begins: bool) -> None:
        gear.set_fault(self.bus, self.reactance_pu, begins)

    def __str__(self) -> str:
        return f"fault at bus {self.bus} for {self.duration_s:g} s"


class _Outage(BaseEvent):
    """Of a part of the control, for the duration or for good."""

    duration_s: float | None = Field(default=None, gt=0, le=LONGEST_S)

    def problem(self, grid: Grid, units: Units, graph: Graph) -> str | None:
        bare = [bus for bus in self.buses if bus not in units.buses]
        return f"bus {bare[0]} has no unit. Use one of {listing(units.buses)}" if bare else None


class LinkFailure(_Outage):
    """A communication link fails."""

    flag = ("--fail-link", "from_bus", "to_bus")
    changes_messages_alone = True

    type: Literal["link_failure"] = "link_failure"
    from_bus: BusField
    to_bus: BusField

    @model_validator(mode="after")
    def _two_ends(self) -> Self:
        if self.from_bus == self.to_bus:
            raise ValueError("from_bus and to_bus are the same; name the two ends of a link")
        return self

    def problem(self, grid: Grid, units: Units, graph: Graph) -> str | None:
        problem = super().problem(grid, units, graph)
        if problem or sorted(map(units.buses.index, self.buses)) in graph.links.tolist():
            return problem
        return "the communication graph has no such link. Name two units that are linked"

    def switch(self, gear: Switchgear, begins: bool) -> None:
        gear.set_link(self.buses, not begins)

    def __str__(self) -> str:
        return f"link {self.from_bus}-{self.to_bus} fails"


class UnitDropout(_Outage):
    """A unit stops injecting and communicating."""

    type: Literal["unit_dropout"] = "unit_dropout"
    bus: BusField

    def switch(self, gear: Switchgear, begins: bool) -> None:
        gear.set_unit(self.bus, not begins)

    def __str__(self) -> str:
        return f"unit at bus {self.bus} drops out"


LoadEvent = LoadStep | LoadRamp | MovingLoad
Event = LoadEvent | ScheduleChange | GeneratorTrip | LineTrip | Fault | LinkFailure | UnitDropout
