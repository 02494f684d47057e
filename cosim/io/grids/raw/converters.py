"""DC lines, FACTS devices and induction machines of a raw file, as their scheduled injections."""

import math
from collections.abc import Callable

from cosim.io.grids.network import Branch, Network, Source, VoltageControl, add_injections
from cosim.io.grids.raw.sections import RawFile, SectionLines
from cosim.io.grids.records import Record

_BRIDGE_RATIO = 3 * math.sqrt(2) / math.pi
"""A six-pulse bridge's DC voltage at no load, over its AC voltage."""


def add_converters(network: Network, raw: RawFile) -> None:
    kinds: dict[str, tuple[str, Callable[[Network, SectionLines], list[Source]]]] = {
        "two-terminal DC": ("Two-terminal DC lines", _line_commutated),
        "VSC DC": ("VSC DC lines", _voltage_source),
        "multi-terminal DC": ("Multi-terminal DC lines, without their losses,", _multi_terminal),
        "FACTS": ("FACTS devices", _facts),
        "induction machine": ("Induction machines, without their losses,", _induction_machine),
    }
    for section, (title, read) in kinds.items():
        add_injections(network, title, [read(network, lines) for lines in raw.sections[section]])


def _current_ka(power_mw: float, voltage_kv: float, resistance_ohm: float) -> float | None:
    """The I for which (voltage + resistance · I) · I is the power, if there is one."""
    discriminant = voltage_kv**2 + 4 * resistance_ohm * power_mw
    return 2 * power_mw / (voltage_kv + math.sqrt(discriminant)) if discriminant >= 0 else None


def _line_commutated(network: Network, lines: SectionLines) -> list[Source]:
    head, rectifier, inverter = lines
    if not (mode := head.code("MDC", 0, (0, 1, 2))) or not (demand := head.number("SETVL", None)):
        return []
    line_ohm = head.number("RDC", None)
    compounding_ohm = head.number("RCOMP")
    scheduled_kv = head.positive("VSCHD", None)
    # A positive power is the rectifier's, and a negative one the inverter's.
    beyond_ohm = (line_ohm if demand > 0 else 0.0) - compounding_ohm
    current_ka = abs(demand) / 1000 if mode == 2 else _current_ka(abs(demand), scheduled_kv, beyond_ohm)
    if current_ka is None:
        raise head.error("SETVL", "Give a power that the line can carry at VSCHD")
    inverter_kv = scheduled_kv - compounding_ohm * current_ka
    return [
        _bridge(network, rectifier, -(inverter_kv + line_ohm * current_ka), current_ka),
        _bridge(network, inverter, inverter_kv, current_ka),
    ]


def _bridge(network: Network, record: Record, voltage_kv: float, current_ka: float) -> Source:
    """A converter at the file's AC voltage and tap. Its DC voltage is negative if it rectifies."""
    bus = network.buses[record.bus("IP", network.buses)]
    bridges = max(record.number("NB"), 1)
    reactance_ohm = abs(record.number("XC"))
    loss_kv = 2 * bridges * record.number("RC") * current_ka
    power_mw = (voltage_kv - loss_kv) * current_ka
    valve_kv = (bus.voltage_pu or 1.0) * record.positive("EBAS", None) * record.positive("TR", 1.0)
    no_load_kv = bridges * _BRIDGE_RATIO * valve_kv / record.positive("TAP", 1.0)
    overlap_kv = bridges * 3 / math.pi * reactance_ohm * current_ka
    behind_kv = abs(voltage_kv - loss_kv) + overlap_kv
    # Where the file's tap leaves too little voltage, the tap changer restores the least angle.
    no_load_kv = max(no_load_kv, behind_kv / math.cos(math.radians(min(record.number("ANMN"), 89.0))))
    angle = math.acos(min(behind_kv / no_load_kv, 1.0))
    end = math.acos(max(min((behind_kv - 2 * overlap_kv) / no_load_kv, 1.0), -1.0))
    if end - angle < 1e-6:
        reactive_mvar = no_load_kv * current_ka * math.sin(angle)
    else:
        reactive_mvar = (
            no_load_kv
            * current_ka
            * (2 * (end - angle) + math.sin(2 * angle) - math.sin(2 * end))
            / (4 * (math.cos(angle) - math.cos(end)))
        )
    return Source(bus.number, complex(power_mw, -reactive_mvar))


def _voltage_source(network: Network, lines: SectionLines) -> list[Source]:
    head, *ends = lines
    types = [end.code("TYPE", None, (0, 1, 2)) for end in ends]
    if not head.in_service("MDC") or 0 in types:
        return []
    if sorted(types) != [1, 2]:
        raise ends[1].error("TYPE", "Let one converter hold the DC voltage (1) and the other the power (2)")
    holder, scheduled = ends if types[0] == 1 else ends[::-1]
    voltage_kv = holder.positive("DCSET", None)
    power_mw = scheduled.number("DCSET", None)

    def loss_mw(end: Record, current_ka: float) -> float:
        return max(
            end.number("ALOSS") / 1000 + end.number("BLOSS") * abs(current_ka), end.number("MINLOSS") / 1000
        )

    current_ka = 0.0
    for _ in range(5):
        found = _current_ka(power_mw + loss_mw(scheduled, current_ka), voltage_kv, -head.number("RDC"))
        if found is None:
            raise scheduled.error("DCSET", "Give a power that the line can carry")
        current_ka = found
    return [
        _vsc_end(network, scheduled, power_mw),
        _vsc_end(network, holder, -voltage_kv * current_ka - loss_mw(holder, current_ka)),
    ]


def _vsc_end(network: Network, end: Record, power_mw: float) -> Source:
    bus = end.bus("IBUS", network.buses)
    setpoint = end.number("ACSET", 1.0)
    if end.code("MODE", 1, (1, 2)) == 1:
        limits_mvar = sorted((end.number("MINQ", -9999.0), end.number("MAXQ", 9999.0)))
        return Source(bus, power_mw, VoltageControl(end.whole("REMOT") or bus, setpoint, *limits_mvar))
    if not 0 < abs(setpoint) <= 1:
        raise end.error("ACSET", "Give a power factor")
    return Source(bus, power_mw * complex(1, math.tan(math.acos(setpoint))))


def _multi_terminal(network: Network, lines: SectionLines) -> list[Source]:
    head, *converters = lines
    if not (mode := head.code("MDC", 0, (0, 1, 2))):
        return []
    poles = {head.whole("VCONV", None), head.whole("VCONVN")}
    holders = [item for item in converters if item.whole("IP") in poles]
    if not holders:
        raise head.error("VCONV", "Give the bus of one of its converters")
    voltage_kv = abs(holders[0].number("SETVL", None)) or 1.0
    # Positive at a rectifier. The converters that hold the voltage take what is left.
    currents_ka = [
        (item, item.number("SETVL") / (1000 if mode == 2 else voltage_kv))
        for item in converters
        if item not in holders
    ]
    rest_ka = -sum(current_ka for _, current_ka in currents_ka) / len(holders)
    return [
        _bridge(network, item, -math.copysign(voltage_kv, current_ka), abs(current_ka))
        for item, current_ka in [*currents_ka, *((holder, rest_ka) for holder in holders)]
    ]


def _facts(network: Network, lines: SectionLines) -> list[Source]:
    (record,) = lines
    if not (mode := record.code("MODE", 1, range(9))):
        return []
    start = record.bus("I", network.buses)
    limit_mvar = abs(record.number("SHMX", 9999.0))
    setpoint_pu = record.positive("VSET", 1.0)
    control = VoltageControl(record.whole("REMOT") or start, setpoint_pu, -limit_mvar, limit_mvar)
    shunt = Source(start, 0j, control)
    if not record.whole("J"):
        return [shunt]
    end = record.bus("J", network.buses)
    if mode in (2, 3):  # The series element is bypassed, or a constant impedance.
        impedance_pu = record.pair("SET1", "SET2") if mode == 3 else 0j
        series_pu = impedance_pu or network.switch_impedance_pu
        network.branches.append(Branch(start, end, "1", True, series_pu, switch=not impedance_pu))
        return [shunt]
    if mode != 1:
        network.notes.append(
            f"cosim has no model of a FACTS device in mode {mode}: the one from bus {start} to {end} carries "
            "its PDES and QDES."
        )
    flow_mva = record.pair("PDES", "QDES")
    return [Source(start, -flow_mva.real, control), Source(end, flow_mva)]


def _induction_machine(network: Network, lines: SectionLines) -> list[Source]:
    (record,) = lines
    if not record.in_service():
        return []
    power_mw = record.number("PSET", None)
    rating_mva = record.number("MBASE") or network.base_mva
    # The magnetising and the leakage reactance at 1 p.u., with typical values where the file has none.
    leakage_pu = record.number("XA") + record.number("X1") or 0.15
    reactive_mvar = rating_mva / (record.number("XM") or 2.5) + leakage_pu * power_mw**2 / rating_mva
    return [Source(record.bus("I", network.buses), -complex(power_mw, reactive_mvar))]
