"""A power-flow case, free of the format that it came in. Impedances are in p.u. on the system base."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

from cosim.core.errors import InputError, listing
from cosim.io.grids.records import Record

MAX_BUSES = 10_000
DEFAULT_FREQUENCY_HZ = 60.0
NO_LIMIT = 9999.0
"""PSS/E's default for a limit in MW or Mvar."""
# On 100 MVA. A closed switch stays a branch, so that it can trip and both of its buses keep their numbers.
_SWITCH_REACTANCE_PU = 1e-5


class BusType(IntEnum):
    """The codes that PSS/E and MATPOWER share."""

    LOAD = 1
    GENERATOR = 2
    SWING = 3
    ISOLATED = 4


@dataclass(frozen=True)
class Bus:
    """A bus, with the voltage that the file holds for it.

    Attributes:
        star_point: Whether it is inside a three-winding transformer, and so not one of the file's buses.
        line: The line of the file that defines it.
    """

    number: int
    name: str
    base_kv: float
    type: BusType
    voltage_pu: float
    angle_deg: float
    area: int = 1
    star_point: bool = False
    line: int = field(default=0, compare=False)


@dataclass(frozen=True)
class Load:
    """A load with parts of constant power, current and admittance. Each is given as what it draws at 1 p.u.

    `area`, `zone` and `owner` are numbers by which a dyr record can name a group of loads.
    """

    bus: int
    online: bool
    power_mva: complex
    current_mva: complex = 0j
    admittance_mva: complex = 0j
    id: str = "1"
    area: float | None = None
    zone: float | None = None
    owner: float | None = None

    def drawn_mva(self, voltage_pu: float) -> complex:
        """Return the power that the load draws at this voltage."""
        return self.power_mva + self.current_mva * voltage_pu + self.admittance_mva * voltage_pu**2


@dataclass(frozen=True)
class Shunt:
    """A shunt, whose admittance is G + jB at 1 p.u. B is positive for a capacitor."""

    bus: int
    online: bool
    admittance_mva: complex


@dataclass(frozen=True)
class VoltageControl:
    """The voltage that a source holds, within its reactive limits.

    Attributes:
        bus: The regulated bus, which may be a remote one.
        share_percent: The weight of the source's plant among those that hold the same bus.
    """

    bus: int
    setpoint_pu: float
    min_mvar: float
    max_mvar: float
    share_percent: float = 100.0


@dataclass(frozen=True, eq=False)
class Source:
    """A scheduled injection, such as one end of a DC line."""

    bus: int
    power_mva: complex
    control: VoltageControl | None = None
    online: bool = True
    rating_mva: float = 1.0


@dataclass(frozen=True, eq=False)
class Generator(Source):
    """A generator, which messages call BUS:ID.

    Attributes:
        impedance_pu: The machine's source impedance, on its own rating.
        step_up_pu: The impedance of a step-up transformer in the generator's own record, on the same rating.
    """

    id: str = "1"
    impedance_pu: complex = 1j
    step_up_pu: complex = 0j
    min_mw: float = -NO_LIMIT
    max_mw: float = NO_LIMIT

    def __str__(self) -> str:
        return f"{self.bus}:{self.id}"


@dataclass(frozen=True)
class Branch:
    """An ideal transformer at `start`, then a pi section. The two end shunts are at the buses themselves.

    Attributes:
        switch: Whether it has no impedance in the file, so that `impedance_pu` stands for zero.
    """

    start: int
    end: int
    circuit: str
    online: bool
    impedance_pu: complex
    charging_pu: float = 0.0
    start_shunt_pu: complex = 0j
    end_shunt_pu: complex = 0j
    tap: float = 1.0
    shift_deg: float = 0.0
    ratings_mva: tuple[float, ...] = (0.0, 0.0, 0.0)
    transformer: bool = False
    switch: bool = False


@dataclass
class Network:
    """A power-flow case. Its lists keep the file's order and what is out of service: devices are named so.

    Attributes:
        frequency_hz: The nominal frequency, or None where the file does not say.
        reactive_limits: Whether the format's own program applies the generators' reactive limits by default.
        converters: The terminals of DC lines and other devices that become scheduled injections.
        notes: Sentences on what the reader has changed or left out.
    """

    path: str
    base_mva: float
    frequency_hz: float | None
    reactive_limits: bool
    buses: dict[int, Bus] = field(default_factory=dict)
    loads: list[Load] = field(default_factory=list)
    shunts: list[Shunt] = field(default_factory=list)
    generators: list[Generator] = field(default_factory=list)
    converters: list[Source] = field(default_factory=list)
    branches: list[Branch] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def switch_impedance_pu(self) -> complex:
        """The small impedance that a closed switch gets, on the system base."""
        return 1j * _SWITCH_REACTANCE_PU * self.base_mva / 100


class BusFields(NamedTuple):
    """A format's names for the fields of a bus record. NAME, VM and VA are the same in all."""

    number: str
    base_kv: str
    type: str
    area: str


def add_bus(network: Network, record: Record, fields: BusFields) -> int:
    """Add the bus of a record to the network, and return its number."""
    number = record.whole(fields.number, None)
    if number <= 0:
        raise record.error(fields.number, "Give a bus number above zero")
    if number in network.buses:
        raise record.refusal(
            f"bus {number} is already in line {network.buses[number].line}. Keep one.",
            kind="duplicate",
            field=fields.number,
        )
    network.buses[number] = Bus(
        number=number,
        name=record.text("NAME"),
        base_kv=record.number(fields.base_kv),
        type=BusType(record.code(fields.type, BusType.LOAD, list(BusType))),
        voltage_pu=record.number("VM", 1.0),
        angle_deg=record.number("VA"),
        area=record.whole(fields.area, 1),
        line=record.line,
    )
    return number


def add_injections(network: Network, title: str, devices: list[list[Source]]) -> None:
    """Add devices of one kind as scheduled injections, with a note that starts with `title`.

    Each device is the list of its terminals, and has none if it is out of service. One with a terminal at an
    isolated bus is left out.
    """
    isolated = {number for number, bus in network.buses.items() if bus.type == BusType.ISOLATED}
    connected = [ends for ends in devices if ends and isolated.isdisjoint(end.bus for end in ends)]
    if not connected:
        return
    power_mw = 0.0
    buses = set()
    for terminals in connected:
        network.converters += terminals
        power_mw += max(abs(terminal.power_mva.real) for terminal in terminals)
        buses |= {terminal.bus for terminal in terminals}
    network.notes.append(
        f"{title} become scheduled injections, which follow the load model and control nothing in a run: "
        f"{len(connected)}, with {power_mw:,.1f} MW, at bus {listing(sorted(buses))}."
    )


def limit_buses(path: str, count: int) -> None:
    """Refuse a case with more than `MAX_BUSES` buses."""
    if count > MAX_BUSES:
        raise InputError(
            f"{path} has {count:,} buses, past the limit of {MAX_BUSES:,}. Use an equivalent.",
            kind="too_large",
            file=path,
        )


def total_mw(sources: Iterable[Source]) -> str:
    """Return the sum of the sources' absolute scheduled powers for a message, as in '1,250.0 MW'."""
    return f"{sum(abs(source.power_mva.real) for source in sources):,.1f} MW"
