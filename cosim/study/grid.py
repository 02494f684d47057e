"""What cosim knows of a grid, as plain data that needs no ANDES."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cosim.core.errors import listing
from cosim.core.notes import Note
from cosim.core.types import AreaId, Array, BusId


@dataclass(frozen=True, eq=False)
class Lines:
    """Branches in service, in p.u. on the system base.

    The series impedance and both shunts lie behind an ideal transformer at the `start` end.
    """

    names: tuple[str, ...]
    start: Array
    """Positions in the list of buses."""
    end: Array
    impedance_pu: Array
    start_shunt_pu: Array
    end_shunt_pu: Array
    tap: Array
    shift_rad: Array
    rating_mva: Array
    """Zero where the case gives none."""
    jumpers: tuple[str, ...] = ()
    """The names of those with no impedance, whose flow is not known."""

    @property
    def limit_mva(self) -> Array:
        """The rating, or infinity for a line with none."""
        return np.where(self.rating_mva > 0, self.rating_mva, np.inf)


@dataclass(frozen=True, eq=False)
class PowerFlow:
    """The AC network at one operating point."""

    buses: tuple[BusId, ...]
    lines: Lines
    voltage_pu: Array
    angle_rad: Array
    regulated: Array
    """True where a generator holds the voltage."""

    @property
    def phasor_pu(self) -> Array:
        return self.voltage_pu * np.exp(1j * self.angle_rad)

    @property
    def ends(self) -> list[tuple[BusId, BusId]]:
        """Of each line."""
        pairs = zip(self.lines.start, self.lines.end, strict=True)
        return [(self.buses[start], self.buses[end]) for start, end in pairs]


@dataclass(frozen=True, eq=False)
class Measurement:
    """What a dispatch knows of the grid at one moment."""

    flow: PowerFlow
    carried_pu: Array
    """At each bus, the power that the units are to cover: theirs, and any machine's beyond its set-point."""


@dataclass(frozen=True, eq=False)
class NetworkTrace:
    """Voltages and flows through a run, with time along the first axis."""

    buses: tuple[BusId, ...]
    voltage_pu: Array
    lines: tuple[str, ...]
    ends: tuple[tuple[BusId, BusId], ...]
    rating_mva: Array
    """Zero where the case gives none."""
    flow_mva: Array
    """At each line's busier end."""


@dataclass(frozen=True)
class OnlineGenerator:
    """A synchronous machine or an inverter, in service."""

    name: str
    bus: BusId
    power_mw: float
    rating_mva: float
    inertia_s: float = 0.0
    """2H on the system base; zero for an inverter."""
    governor: str | None = None
    """The ANDES model of its governor."""
    id: str | None = None
    """Among the generators of its bus, where the case gives one."""


@dataclass(frozen=True)
class Mismatch:
    """How a linearisation's response to a very small step of load differs from the nonlinear grid's."""

    error: float
    """The largest difference in a machine's speed or a bus's voltage, as a fraction of its swing."""
    devices: tuple[str, ...]
    """Those whose equations cause most of it."""

    def __str__(self) -> str:
        amount = f"{self.error:.1%}" if self.error < 1 else "over 100%"
        return (
            f"the linear model does not follow ANDES at {listing(self.devices)}: after a very small step of "
            f"load, their responses differ by {amount}"
        )


@dataclass(frozen=True, eq=False)
class Descriptor:
    """The grid without secondary control, linearised: diag(time_constants)·ẋ = jacobian·x + inputs."""

    jacobian: Any
    """A sparse matrix."""
    time_constants: Array
    angle_rows: Array
    """For each bus, the row of its angle, which is also that of its active power drawn."""
    voltage_rows: Array
    """For each bus, the row of its voltage."""
    speed_rows: Array
    """For each machine in service, the row of its speed."""
    governor_inputs: dict[BusId, list[tuple[int, float]]]
    """For each bus, the (row, gain) pairs that raise its machines' power at rest by 1 p.u."""
    state_devices: tuple[str, ...]
    """The device that owns each row with a time constant."""
    line_ends: Array
    """(2, lines): the positions of the buses at the start and at the end of each line in service."""
    line_flows: Any
    """A sparse matrix, from x to the active power that enters each of those lines at its start."""
    side: str = ""
    """Of a deadband or a governor's limit, in words; empty where the grid has one linearisation."""
    load_signs: tuple[int, ...] = (1, -1)
    """The signs of the real load steps that meet this side. None stays inside a deadband."""
    mismatch: Mismatch | None = None
    """Set if it was held against the nonlinear grid, and failed."""


def worst_mismatch(descriptors: Sequence[Descriptor]) -> Mismatch | None:
    mismatches = [descriptor.mismatch for descriptor in descriptors if descriptor.mismatch]
    return max(mismatches, key=lambda mismatch: mismatch.error, default=None)


@dataclass(frozen=True, eq=False)
class Grid:
    """A case at rest, before any event."""

    base_mva: float
    frequency_hz: float
    flow: PowerFlow
    load_mw: Array
    """For each bus."""
    machines: tuple[OnlineGenerator, ...]
    inverters: tuple[OnlineGenerator, ...]
    descriptors: tuple[Descriptor, ...]
    """One for each side of its deadbands and of the limits that governors rest on."""
    governor_range_pu: dict[BusId, tuple[float, float]]
    """For each bus whose governors take a command, the changes at which the first of them meets a limit."""
    notes: tuple[Note, ...] = ()
    stand_ins: tuple[str, ...] = ()
    """In a few words each, the models that were replaced or left out."""
    series_files: tuple[str, ...] = ()
    """The paths of the case's time series, as it gives them."""
    bus_areas: tuple[AreaId | None, ...] = ()
    """As the case has them."""
    bus_names: tuple[str, ...] = ()

    @property
    def descriptor(self) -> Descriptor:
        """The side that a rise in load meets."""
        return self.descriptors[0]

    @property
    def mismatch(self) -> Mismatch | None:
        """The worst way in which a linearisation fails to follow the nonlinear grid, if any does."""
        return worst_mismatch(self.descriptors)

    @property
    def has_deadbands(self) -> bool:
        return not all(descriptor.load_signs for descriptor in self.descriptors)

    @property
    def buses(self) -> tuple[BusId, ...]:
        """The buses in service."""
        return self.flow.buses

    @cached_property
    def position(self) -> dict[BusId, int]:
        return {bus: index for index, bus in enumerate(self.buses)}
