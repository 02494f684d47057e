"""What happens to the grid and to the communication network, and when. Each event knows what it does.

A new type of event is a class here and a member of `Event`, from which the study file's schema takes it.
"""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from cosim.core.errors import listing
from cosim.core.types import AreaId, BusId
from cosim.study.areas import area_index
from cosim.study.buses import lines_from
from cosim.study.events.base import BaseEvent, Switchgear
from cosim.study.events.moving_loads import MovingLoad
from cosim.study.graph import Graph
from cosim.study.grid import Grid, OnlineGenerator
from cosim.study.section import LONGEST_S, BusField
from cosim.study.units import Units


class LoadStep(BaseEvent):
    """More load at a bus (less if negative), at once."""

    flag = ("--step", "bus", "power_mw")
    changes_load_alone = True

    type: Literal["load_step"] = "load_step"
    bus: BusField
    power_mw: float = Field(ge=-1e7, le=1e7)

    def load_mw(self, elapsed_s: float) -> dict[BusId, float]:
        return {self.bus: self.power_mw if elapsed_s > 0 else 0.0}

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
        share = min(max(elapsed_s / self.duration_s, 0.0), 1.0)
        return {self.bus: self.power_mw * share}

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
        exporter = area_index(units.areas, self.from_area)
        importer = area_index(units.areas, self.to_area)
        if exporter is None or importer is None or exporter == importer:
            return f"it needs two different control areas. Use two of {listing(units.areas)}"
        return None

    def exports_mw(self, elapsed_s: Any) -> dict[AreaId, Any]:
        share = np.clip(elapsed_s / self.duration_s, 0, 1) if self.duration_s else elapsed_s > 0
        return {self.from_area: self.power_mw * share, self.to_area: -self.power_mw * share}

    def __str__(self) -> str:
        over = f" over {self.duration_s:g} s" if self.duration_s else ""
        return f"area {self.from_area} exports {self.power_mw:+g} MW to area {self.to_area}{over}"


def _number_as_text(name: Any) -> Any:
    """Return a machine ID that is written without quotes as text."""
    return str(name) if type(name) is int else name


def _name_and_id(generator: OnlineGenerator) -> str:
    return f"{generator.name} (ID {generator.id})" if generator.id else generator.name


class GeneratorTrip(BaseEvent):
    """Every generator at a bus trips, or only the one with that name or machine ID."""

    flag = ("--trip-gen", "bus", "name")

    type: Literal["generator_trip"] = "generator_trip"
    bus: BusField
    name: Annotated[str | None, BeforeValidator(_number_as_text)] = None

    def trips(self, bus: BusId, name: str, machine_id: str | None) -> bool:
        """Return whether the generator with this bus, name and machine ID is one that trips."""
        if bus != self.bus:
            return False
        return self.name is None or self.name == name or self.name.upper() == machine_id

    def problem(self, grid: Grid, units: Units, graph: Graph) -> str | None:
        at_bus = [generator for generator in grid.generators if generator.bus == self.bus]
        if not at_bus:
            buses = listing(dict.fromkeys(generator.bus for generator in grid.generators), 12)
            return f"bus {self.bus} has no generator in service with a dynamic model. Use one of {buses}"
        if not any(self.trips(generator.bus, generator.name, generator.id) for generator in at_bus):
            return f"there is no '{self.name}' there. Use one of {listing(map(_name_and_id, at_bus), 20)}"
        return None

    def switch(self, gear: Switchgear, begins: bool) -> None:
        gear.trip_generators(self.trips)

    def __str__(self) -> str:
        generator = f"generator {self.name}" if self.name else "generator"
        return f"{generator} at bus {self.bus} trips"


class LineTrip(BaseEvent):
    """One line between two buses trips: the one named, or else the first in service."""

    flag = ("--trip-line", "from_bus", "to_bus", "name")

    type: Literal["line_trip"] = "line_trip"
    from_bus: BusField
    to_bus: BusField
    name: str | None = None

    def problem(self, grid: Grid, units: Units, graph: Graph) -> str | None:
        lines = zip(grid.flow.lines.names, grid.flow.ends, strict=True)
        names = [name for name, ends in lines if set(ends) == {self.from_bus, self.to_bus}]
        if not names:
            return f"no line in service joins them. {lines_from(self.from_bus, grid)}"
        if self.name is not None and self.name not in names:
            return f"there is no '{self.name}' there. Use one of {listing(names)}"
        return None

    def switch(self, gear: Switchgear, begins: bool) -> None:
        gear.trip_line(self.buses, self.name)

    def __str__(self) -> str:
        line = f"line {self.from_bus}-{self.to_bus}"
        if self.name:
            line += f" ({self.name})"
        return f"{line} trips"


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


class Outage(BaseEvent):
    """The loss of a unit or a link, for the duration or for good."""

    duration_s: float | None = Field(default=None, gt=0, le=LONGEST_S)

    def problem(self, grid: Grid, units: Units, graph: Graph) -> str | None:
        for bus in self.buses:
            if bus not in units.buses:
                return f"bus {bus} has no unit. Use one of {listing(units.buses)}"
        return None


class LinkFailure(Outage):
    """A communication link fails, for the duration or for good."""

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
        if missing_unit := super().problem(grid, units, graph):
            return missing_unit
        link = sorted(units.buses.index(bus) for bus in self.buses)
        if link not in graph.links.tolist():
            return "the communication graph has no such link. Name two units that are linked"
        return None

    def switch(self, gear: Switchgear, begins: bool) -> None:
        gear.set_link(self.buses, not begins)

    def __str__(self) -> str:
        return f"link {self.from_bus}-{self.to_bus} fails"


class UnitDropout(Outage):
    """A unit stops injecting and communicating, for the duration or for good."""

    type: Literal["unit_dropout"] = "unit_dropout"
    bus: BusField

    def switch(self, gear: Switchgear, begins: bool) -> None:
        gear.set_unit(self.bus, not begins)

    def __str__(self) -> str:
        return f"unit at bus {self.bus} drops out"


LoadEvent = LoadStep | LoadRamp | MovingLoad
Event = LoadEvent | ScheduleChange | GeneratorTrip | LineTrip | Fault | LinkFailure | UnitDropout
"""Every type of event that a study may have."""
