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
    """The branches in service, in p.u. on the system base. Every array has one entry for each.

    The series impedance and both shunts lie behind an ideal transformer at the `start` end.

    Attributes:
        names: Each branch's name in ANDES.
        start: The position of its first bus in the list of buses.
        end: The position of its second bus.
        impedance_pu: Its complex series impedance.
        start_shunt_pu: Its complex shunt admittance at the start.
        end_shunt_pu: Its complex shunt admittance at the end.
        tap: The transformer's ratio.
        shift_rad: The transformer's phase shift.
        rating_mva: Its rating; zero where the case gives none.
        jumpers: The names of the branches with no impedance, whose flow is not known.
    """

    names: tuple[str, ...]
    start: Array
    end: Array
    impedance_pu: Array
    start_shunt_pu: Array
    end_shunt_pu: Array
    tap: Array
    shift_rad: Array
    rating_mva: Array
    jumpers: tuple[str, ...] = ()

    @property
    def limit_mva(self) -> Array:
        """Each line's rating, or infinity for a line with none."""
        return np.where(self.rating_mva > 0, self.rating_mva, np.inf)


@dataclass(frozen=True, eq=False)
class PowerFlow:
    """The AC network at one operating point.

    Attributes:
        buses: The buses in service.
        lines: The branches in service.
        voltage_pu: Each bus's voltage magnitude.
        angle_rad: Each bus's voltage angle.
        regulated: True for each bus at which a generator holds the voltage.
    """

    buses: tuple[BusId, ...]
    lines: Lines
    voltage_pu: Array
    angle_rad: Array
    regulated: Array

    @property
    def phasor_pu(self) -> Array:
        """Each bus's complex voltage."""
        return self.voltage_pu * np.exp(1j * self.angle_rad)

    @property
    def ends(self) -> list[tuple[BusId, BusId]]:
        """The two buses of each line."""
        pairs = zip(self.lines.start, self.lines.end, strict=True)
        return [(self.buses[start], self.buses[end]) for start, end in pairs]


@dataclass(frozen=True, eq=False)
class Measurement:
    """What a dispatch knows of the grid at one moment.

    Attributes:
        flow: The state of the network.
        carried_pu: The power at each bus that the units are to cover: their own injection, and any
            machine's output beyond its set point.
    """

    flow: PowerFlow
    carried_pu: Array


@dataclass(frozen=True, eq=False)
class NetworkTrace:
    """Voltages and flows through a run.

    Attributes:
        buses: The buses that are recorded.
        voltage_pu: Their voltage magnitudes, with shape (times, buses).
        lines: The names of the lines that are recorded.
        ends: Each line's two buses.
        rating_mva: Each line's rating; zero where the case gives none.
        flow_mva: The apparent power at each line's more loaded end, with shape (times, lines).
    """

    buses: tuple[BusId, ...]
    voltage_pu: Array
    lines: tuple[str, ...]
    ends: tuple[tuple[BusId, BusId], ...]
    rating_mva: Array
    flow_mva: Array


@dataclass(frozen=True)
class OnlineGenerator:
    """A synchronous machine or an inverter, in service.

    Attributes:
        name: Its name in ANDES.
        bus: The bus that it feeds.
        power_mw: Its output at the initial operating point.
        rating_mva: Its rated power.
        inertia_s: 2H on the system base; zero for an inverter.
        governor: The ANDES model of its governor, if it has one.
        id: Its machine ID among the generators of its bus, where the case gives one.
    """

    name: str
    bus: BusId
    power_mw: float
    rating_mva: float
    inertia_s: float = 0.0
    governor: str | None = None
    id: str | None = None


@dataclass(frozen=True)
class Mismatch:
    """How a linearisation's response to a very small step of load differs from the nonlinear grid's.

    Attributes:
        error: The largest difference in a machine's speed or a bus's voltage, as a fraction of its swing.
        devices: The devices whose equations cause most of the difference.
    """

    error: float
    devices: tuple[str, ...]

    def __str__(self) -> str:
        amount = f"{self.error:.1%}" if self.error < 1 else "over 100%"
        return (
            f"the linear model does not follow ANDES at {listing(self.devices)}: after a very small step of "
            f"load, their responses differ by {amount}"
        )


@dataclass(frozen=True, eq=False)
class Descriptor:
    """One linearisation of the grid without secondary control: diag(time_constants)·ẋ = jacobian·x + inputs.

    A grid has several where it starts inside a deadband or on a governor's limit.

    Attributes:
        jacobian: A sparse matrix, over the differential and the algebraic variables.
        time_constants: One for each row; zero for an algebraic equation.
        angle_rows: The row of each bus's angle, which is also that of the active power drawn there.
        voltage_rows: The row of each bus's voltage.
        speed_rows: The row of the speed of each machine in service.
        governor_inputs: By bus, the (row, gain) pairs that raise its machines' steady-state power by 1 p.u.
        state_devices: The device that owns each row with a time constant.
        line_ends: The positions of the buses at the start and end of each line in service, with shape
            (2, lines).
        line_flows: A sparse matrix, from x to the active power that enters each of those lines at its start.
        side: Which side of a deadband or a limit this is, in words; empty where the grid has one
            linearisation.
        load_signs: The signs of the real load steps for which it holds. It is empty inside a deadband,
            which every real step leaves.
        mismatch: How it differs from the nonlinear grid, if it was compared with that and failed.
    """

    jacobian: Any
    time_constants: Array
    angle_rows: Array
    voltage_rows: Array
    speed_rows: Array
    governor_inputs: dict[BusId, list[tuple[int, float]]]
    state_devices: tuple[str, ...]
    line_ends: Array
    line_flows: Any
    side: str = ""
    load_signs: tuple[int, ...] = (1, -1)
    mismatch: Mismatch | None = None


def worst_mismatch(descriptors: Sequence[Descriptor]) -> Mismatch | None:
    """Return the largest mismatch of these linearisations, or None if all follow the nonlinear grid."""
    mismatches = [descriptor.mismatch for descriptor in descriptors if descriptor.mismatch]
    return max(mismatches, key=lambda mismatch: mismatch.error, default=None)


@dataclass(frozen=True, eq=False)
class Grid:
    """A case at its initial operating point, before any event.

    Attributes:
        base_mva: The system base.
        frequency_hz: The nominal frequency.
        flow: The solved power flow.
        load_mw: The load at each bus.
        machines: The synchronous machines in service.
        inverters: The inverters in service.
        descriptors: One linearisation for each side of its deadbands, and of the limits that governors
            start on.
        governor_range_pu: For each bus whose governors take a command, the fall and the rise in power at
            which the first of them meets a limit.
        notes: What the user should know of how the case was read.
        stand_ins: The models that were replaced or left out, in a few words each.
        series_files: The paths of the case's time series, as it gives them.
        bus_areas: The area that the case gives each bus, if any.
        bus_names: The name that the case gives each bus.
    """

    base_mva: float
    frequency_hz: float
    flow: PowerFlow
    load_mw: Array
    machines: tuple[OnlineGenerator, ...]
    inverters: tuple[OnlineGenerator, ...]
    descriptors: tuple[Descriptor, ...]
    governor_range_pu: dict[BusId, tuple[float, float]]
    notes: tuple[Note, ...] = ()
    stand_ins: tuple[str, ...] = ()
    series_files: tuple[str, ...] = ()
    bus_areas: tuple[AreaId | None, ...] = ()
    bus_names: tuple[str, ...] = ()

    @property
    def descriptor(self) -> Descriptor:
        """The linearisation that holds for a rise in load."""
        return self.descriptors[0]

    @property
    def mismatch(self) -> Mismatch | None:
        """The worst way in which a linearisation fails to follow the nonlinear grid, if any does."""
        return worst_mismatch(self.descriptors)

    @property
    def has_deadbands(self) -> bool:
        """Whether the grid starts inside a deadband."""
        return not all(descriptor.load_signs for descriptor in self.descriptors)

    @property
    def buses(self) -> tuple[BusId, ...]:
        """The buses in service."""
        return self.flow.buses

    @cached_property
    def position(self) -> dict[BusId, int]:
        """The index of each bus in `buses`."""
        return {bus: index for index, bus in enumerate(self.buses)}

    def positions(self, buses: Sequence[BusId]) -> Array:
        """Return the index in the grid's `buses` of each of these."""
        return np.array([self.position[bus] for bus in buses], dtype=int)

    @property
    def generators(self) -> tuple[OnlineGenerator, ...]:
        """The machines in service, and then the inverters."""
        return self.machines + self.inverters
