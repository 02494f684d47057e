"""A power-flow case, free of the format that it came in. Impedances are in p.u. on the system base."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import IntEnum

from cosim.core.errors import InputError, listing
from cosim.io.grids.records import Record

MAX_BUSES = 10_000
DEFAULT_FREQUENCY_HZ = 60.0
# On 100 MVA. A closed switch stays a branch, so that it can trip and both of its buses keep their numbers.
_SWITCH_REACTANCE_PU = 1e-5


class BusType(IntEnum):
    LOAD = 1
    GENERATOR = 2
    SWING = 3
    ISOLATED = 4


@dataclass(frozen=True)
class Bus:
    number: int
    name: str
    base_kv: float
    type: BusType
    voltage_pu: float
    angle_deg: float
    area: int = 1
    star_point: bool = False
    """Inside a three-winding transformer, and so not one of the file's buses."""
    line: int = field(default=0, compare=False)


@dataclass(frozen=True)
class Load:
    """Each part is what it draws at 1 p.u."""

    bus: int
    online: bool
    power_mva: complex
    current_mva: complex = 0j
    admittance_mva: complex = 0j
    id: str = "1"
    area: float | None = None
    """With the zone and the owner, a number by which a dyr record can name a group of loads."""
    zone: float | None = None
    owner: float | None = None

    def drawn_mva(self, voltage_pu: float) -> complex:
        return self.power_mva + self.current_mva * voltage_pu + self.admittance_mva * voltage_pu**2


@dataclass(frozen=True)
class Shunt:
    bus: int
    online: bool
    admittance_mva: complex
    """G + jB at 1 p.u.; B is positive for a capacitor."""


@dataclass(frozen=True)
class VoltageControl:
    bus: int
    setpoint_pu: float
    min_mvar: float
    max_mvar: float
    share: float = 100.0
    """Its plant's weight among those that hold the same bus."""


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
    id: str = "1"
    impedance_pu: complex = 1j
    """On its own rating, as is the step-up transformer's."""
    step_up_pu: complex = 0j
    min_mw: float = -9999.0
    max_mw: float = 9999.0

    def __str__(self) -> str:
        return f"{self.bus}:{self.id}"


@dataclass(frozen=True)
class Branch:
    """An ideal transformer at `start`, then a pi section. The two end shunts are at the buses themselves."""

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
    """Its impedance stands for zero."""


@dataclass
class Network:
    """Records keep the file's order, and those out of service their places, since devices are named so."""

    path: str
    base_mva: float
    frequency_hz: float | None
    """None where the file does not say."""
    reactive_limits: bool
    """Whether the format's own program applies them by default."""
    buses: dict[int, Bus] = field(default_factory=dict)
    loads: list[Load] = field(default_factory=list)
    shunts: list[Shunt] = field(default_factory=list)
    generators: list[Generator] = field(default_factory=list)
    converters: list[Source] = field(default_factory=list)
    branches: list[Branch] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def switch_impedance_pu(self) -> complex:
        return 1j * _SWITCH_REACTANCE_PU * self.base_mva / 100


def add_bus(network: Network, record: Record, number: str, base_kv: str, kind: str, area: str) -> int:
    """The last four arguments are the format's names for those fields."""
    bus = record.whole(number, None)
    if bus <= 0:
        raise record.error(number, "Give a bus number above zero")
    if bus in network.buses:
        raise InputError(
            f"{record.where}: bus {bus} is already in line {network.buses[bus].line}. Keep one.",
            kind="duplicate",
            file=record.path,
            field=number,
            line=record.line,
        )
    network.buses[bus] = Bus(
        bus,
        record.text("NAME"),
        record.number(base_kv),
        BusType(record.code(kind, 1, range(1, 5))),
        record.number("VM", 1.0),
        record.number("VA"),
        record.whole(area, 1),
        line=record.line,
    )
    return bus


def add_injections(network: Network, title: str, devices: list[list[Source]]) -> None:
    """Each device is the list of its terminals, and has none if it is out of service."""
    isolated = {number for number, bus in network.buses.items() if bus.type == BusType.ISOLATED}
    if devices := [ends for ends in devices if ends and isolated.isdisjoint(end.bus for end in ends)]:
        terminals = [terminal for device in devices for terminal in device]
        power_mw = sum(max(abs(terminal.power_mva.real) for terminal in device) for device in devices)
        network.converters += terminals
        network.notes.append(
            f"{title} become scheduled injections, which follow the load model and control nothing in a run: "
            f"{len(devices)}, with {power_mw:,.1f} MW, "
            f"at bus {listing(sorted({item.bus for item in terminals}))}."
        )


def limit_buses(path: str, count: int) -> None:
    if count > MAX_BUSES:
        raise InputError(
            f"{path} has {count:,} buses, past the limit of {MAX_BUSES:,}. Use an equivalent.",
            kind="too_large",
            file=path,
        )


def total_mw(sources: Iterable[Source]) -> str:
    return f"{sum(abs(source.power_mva.real) for source in sources):,.1f} MW"
