"""What happens to the grid and to the communication network, and when. Each event knows what it does."""

import math
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Protocol, Self

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PrivateAttr, model_validator

from cosim.core.errors import InputError, listing
from cosim.core.types import AreaId, Array, BusId, bus_id
from cosim.io.files import CaseFile, read_bytes
from cosim.io.profiles import MAX_PROFILE_MB
from cosim.io.times import DateOrder
from cosim.study.areas import area_place
from cosim.study.graph import Graph
from cosim.study.grid import Grid
from cosim.study.series import LoadSeries, noise_series, profile_series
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

    def trip_generators(self, trip: "GeneratorTrip") -> None: ...
    def trip_line(self, ends: tuple[BusId, ...], name: str | None) -> None: ...
    def add_fault(self, bus: BusId, reactance_pu: float) -> None: ...
    def set_fault(self, bus: BusId, reactance_pu: float, on: bool) -> None: ...
    def set_link(self, ends: tuple[BusId, ...], on: bool) -> None: ...
    def set_unit(self, bus: BusId, on: bool) -> None: ...


class _Event(Section):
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


class LoadStep(_Event):
    """More load at a bus (less if negative), at once."""

    flag, changes_load_alone = ("--step", "bus", "power_mw"), True

    type: Literal["load_step"] = "load_step"
    bus: BusField
    power_mw: float = Field(ge=-1e7, le=1e7)

    def load_mw(self, elapsed_s: float) -> dict[BusId, float]:
        return {self.bus: self.power_mw * (elapsed_s > 0)}

    def __str__(self) -> str:
        return f"{self.power_mw:+g} MW at bus {self.bus}"


class LoadRamp(_Event):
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


class _Sampled(_Event):
    """It acts once `with_series` has given it its samples."""

    changes_load_alone = True

    _series: LoadSeries = PrivateAttr()

    @property
    def series(self) -> LoadSeries:
        return self._series

    def with_series(self, grid: Grid, folder: Path) -> Self:
        event = self.model_copy()
        event._series = self._make_series(grid, folder)
        return event

    def _make_series(self, grid: Grid, folder: Path) -> LoadSeries:
        raise NotImplementedError

    @property
    def end_s(self) -> float:
        return self.time_s + min(getattr(self, "duration_s", None) or np.inf, float(self.series.time_s[-1]))

    def loads_mw(self, elapsed_s: Array) -> tuple[tuple[BusId, ...], Array]:
        return self.series.buses, self.series.at(np.minimum(elapsed_s, self.end_s - self.time_s))

    def load_mw(self, elapsed_s: float) -> dict[BusId, float]:
        buses, power_mw = self.loads_mw(np.array([elapsed_s]))
        return dict(zip(buses, power_mw[0].tolist(), strict=True))


class LoadProfile(_Sampled):
    """Load or wind over time, from a table."""

    type: Literal["load_profile"] = "load_profile"
    file: str
    duration_s: float | None = Field(default=None, gt=0, le=LONGEST_S)
    scale: float = Field(default=1.0, ge=-1e6, le=1e6)
    baseline: Literal["first_row", "zero"] = "first_row"
    dates: DateOrder | None = None

    def _make_series(self, grid: Grid, folder: Path) -> LoadSeries:
        file = CaseFile(str(folder / self.file), read_bytes(folder / self.file, max_mb=MAX_PROFILE_MB))
        series = profile_series(
            file, grid, dates=self.dates, from_first_row=self.baseline == "first_row", scale=self.scale
        )
        if series.time_s[-1] > LONGEST_S and not self.duration_s:
            raise InputError(
                f"{file.path} spans {series.time_s[-1]:,.0f} s, and cosim runs up to {LONGEST_S:,}. Cut the "
                "table, or give the event a duration_s."
            )
        return series

    def __str__(self) -> str:
        return f"load follows {Path(self.file).name}" + (
            f" for {self.duration_s:g} s" if self.duration_s else ""
        )


class LoadNoise(_Sampled):
    """Random load, independent from bus to bus. `power_mw` is the standard deviation of its total."""

    type: Literal["load_noise"] = "load_noise"
    power_mw: float = Field(gt=0, le=1e7)
    duration_s: float = Field(gt=0, le=LONGEST_S)
    correlation_s: float = Field(default=30.0, gt=0, le=LONGEST_S)
    sample_s: float = Field(default=1.0, ge=0.01, le=3600)
    seed: int = Field(default=0, ge=0, lt=2**63)
    at_buses: list[BusField] = []

    @property
    def buses(self) -> tuple[BusId, ...]:
        return tuple(self.at_buses)

    def _make_series(self, grid: Grid, folder: Path) -> LoadSeries:
        time_s = self.sample_s * np.arange(math.ceil(self.duration_s / self.sample_s) + 1)
        return noise_series(
            grid, self.buses, time_s, power_mw=self.power_mw, correlation_s=self.correlation_s, seed=self.seed
        )

    def __str__(self) -> str:
        return f"{self.power_mw:g} MW of load noise for {self.duration_s:g} s"


MovingLoad = LoadProfile | LoadNoise


class ScheduleChange(_Event):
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


class GeneratorTrip(_Event):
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
        gear.trip_generators(self)

    def __str__(self) -> str:
        return f"generator {self.name + ' ' if self.name else ''}at bus {self.bus} trips"


class LineTrip(_Event):
    """One line between two buses trips: the one named, or else the first in service."""

    flag = ("--trip-line", "from_bus", "to_bus", "name")

    type: Literal["line_trip"] = "line_trip"
    from_bus: BusField
    to_bus: BusField
    name: str | None = None

    def problem(self, grid: Grid, units: Units, graph: Graph) -> str | None:
        lines, first = grid.flow.lines, grid.position[self.from_bus]
        far_ends = [
            (name, grid.buses[start + end - first])
            for name, start, end in zip(lines.names, lines.start, lines.end, strict=True)
            if first in (start, end)
        ]
        names = [name for name, bus in far_ends if bus == self.to_bus]
        if not names:
            neighbours = listing(dict.fromkeys(bus for _, bus in far_ends))
            return f"no line in service joins them. From bus {self.from_bus}, use {neighbours}"
        known = self.name in (None, *names)
        return None if known else f"there is no '{self.name}' there. Use one of {listing(names)}"

    def switch(self, gear: Switchgear, begins: bool) -> None:
        gear.trip_line(self.buses, self.name)

    def __str__(self) -> str:
        return f"line {self.from_bus}-{self.to_bus} {f'({self.name}) ' if self.name else ''}trips"


class Fault(_Event):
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


class _Outage(_Event):
    """Of a part of the control, for the duration or for good."""

    duration_s: float | None = Field(default=None, gt=0, le=LONGEST_S)

    def problem(self, grid: Grid, units: Units, graph: Graph) -> str | None:
        bare = [bus for bus in self.buses if bus not in units.buses]
        return f"bus {bare[0]} has no unit. Use one of {listing(units.buses)}" if bare else None


class LinkFailure(_Outage):
    """A communication link fails."""

    flag, changes_messages_alone = ("--fail-link", "from_bus", "to_bus"), True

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
