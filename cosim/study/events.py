"""What happens to the grid and to the communication network, and when."""

from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from cosim.types import BusId, bus_id

LONGEST_S = 100_000
"""For any time in a study: more than a day."""


class Section(BaseModel):
    """A table of the study file. Unknown keys and non-finite numbers are errors."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, strict=True)


def _bus(value: Any) -> Any:
    return bus_id(value) if isinstance(value, str | float) or hasattr(value, "dtype") else value


def _machine_id(value: Any) -> Any:
    return str(value) if type(value) is int else value


Bus = Annotated[BusId, BeforeValidator(_bus)]


class _Timed(Section):
    time_s: float = Field(default=1.0, gt=0, le=LONGEST_S)

    @property
    def end_s(self) -> float:
        """When the event stops changing anything."""
        return self.time_s


class _Outage(_Timed):
    duration_s: float | None = Field(default=None, gt=0, le=LONGEST_S)

    @property
    def end_s(self) -> float:
        return self.time_s + (self.duration_s or 0.0)


class LoadStep(_Timed):
    """More load at a bus (less if negative), at once."""

    type: Literal["load_step"] = "load_step"
    bus: Bus
    power_mw: float = Field(ge=-1e7, le=1e7)

    def __str__(self) -> str:
        return f"{self.power_mw:+g} MW at bus {self.bus}"


class LoadRamp(_Timed):
    """More load at a bus, rising evenly over the duration."""

    type: Literal["load_ramp"] = "load_ramp"
    bus: Bus
    power_mw: float = Field(ge=-1e7, le=1e7)
    duration_s: float = Field(gt=0, le=LONGEST_S)

    @property
    def end_s(self) -> float:
        return self.time_s + self.duration_s

    def __str__(self) -> str:
        return f"{self.power_mw:+g} MW at bus {self.bus} over {self.duration_s:g} s"


class GeneratorTrip(_Timed):
    """Every generator at a bus trips, or only the one with that name or machine ID."""

    type: Literal["generator_trip"] = "generator_trip"
    bus: Bus
    name: Annotated[str | None, BeforeValidator(_machine_id)] = None

    def trips(self, name: str, machine_id: str | None) -> bool:
        """Whether it takes out this generator of its bus."""
        return self.name is None or self.name == name or self.name.upper() == machine_id

    def __str__(self) -> str:
        return f"generator {self.name + ' ' if self.name else ''}at bus {self.bus} trips"


class LineTrip(_Timed):
    """One line between two buses trips: the one named, or else the first in service."""

    type: Literal["line_trip"] = "line_trip"
    from_bus: Bus
    to_bus: Bus
    name: str | None = None

    def __str__(self) -> str:
        return f"line {self.from_bus}-{self.to_bus} {f'({self.name}) ' if self.name else ''}trips"


class Fault(_Timed):
    """A three-phase fault at a bus, cleared after the duration."""

    type: Literal["fault"] = "fault"
    bus: Bus
    duration_s: float = Field(default=0.1, gt=0, le=LONGEST_S)
    reactance_pu: float = Field(default=0.01, gt=0)

    @property
    def end_s(self) -> float:
        return self.time_s + self.duration_s

    def __str__(self) -> str:
        return f"fault at bus {self.bus} for {self.duration_s:g} s"


class LinkFailure(_Outage):
    """A communication link fails, for the duration or for good."""

    type: Literal["link_failure"] = "link_failure"
    from_bus: Bus
    to_bus: Bus

    @model_validator(mode="after")
    def _two_ends(self) -> Self:
        if self.from_bus == self.to_bus:
            raise ValueError("from_bus and to_bus are the same; name the two ends of a link")
        return self

    def __str__(self) -> str:
        return f"link {self.from_bus}-{self.to_bus} fails"


class UnitDropout(_Outage):
    """A unit stops injecting and communicating, for the duration or for good."""

    type: Literal["unit_dropout"] = "unit_dropout"
    bus: Bus

    def __str__(self) -> str:
        return f"unit at bus {self.bus} drops out"


Event = LoadStep | LoadRamp | GeneratorTrip | LineTrip | Fault | LinkFailure | UnitDropout
