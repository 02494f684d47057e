"""DC lines, FACTS devices and induction machines of a raw file, as their scheduled injections."""

import math
from collections.abc import Callable
from enum import IntEnum

from cosim.io.grids.network import NO_LIMIT, Branch, Network, Source, VoltageControl, add_injections
from cosim.io.grids.raw.sections import Entry, RawFile
from cosim.io.grids.records import Record

# A six-pulse bridge's DC voltage at no load, over its AC voltage.
_BRIDGE_RATIO = 3 * math.sqrt(2) / math.pi
_MAX_FIRING_ANGLE_DEG = 89.0
_NEGLIGIBLE_OVERLAP_RAD = 1e-6
# A converter's loss depends a little on the current that it helps to set.
_LOSS_ITERATIONS = 5
_TYPICAL_MOTOR_LEAKAGE_PU = 0.15
_TYPICAL_MOTOR_MAGNETISING_PU = 2.5


class _DcControl(IntEnum):
    """The field MDC of a line-commutated DC line."""

    BLOCKED = 0
    POWER = 1
    CURRENT = 2


class _VscDcControl(IntEnum):
    """The field TYPE of a voltage-source converter."""

    OUT_OF_SERVICE = 0
    VOLTAGE = 1
    POWER = 2


class _VscAcControl(IntEnum):
    """The field MODE of a voltage-source converter."""

    VOLTAGE = 1
    POWER_FACTOR = 2


class _FactsMode(IntEnum):
    """The values of a FACTS device's MODE that cosim has a model of."""

    OUT_OF_SERVICE = 0
    SCHEDULED_FLOW = 1
    SERIES_BYPASSED = 2
    SERIES_IMPEDANCE = 3


_ALL_FACTS_MODES = range(9)


def add_converters(network: Network, raw: RawFile) -> None:
    """Add the terminals of the DC lines, FACTS devices and induction machines that are in service."""

    def add(section: str, title: str, terminals_of: Callable[[Network, Entry], list[Source]]) -> None:
        add_injections(network, title, [terminals_of(network, entry) for entry in raw.sections[section]])

    add("two-terminal DC", "Two-terminal DC lines", _two_terminal_line)
    add("VSC DC", "VSC DC lines", _vsc_line)
    add("multi-terminal DC", "Multi-terminal DC lines, without their losses,", _multi_terminal_line)
    add("FACTS", "FACTS devices", _facts_device)
    add("induction machine", "Induction machines, without their losses,", _induction_machine)


def _dc_current_ka(power_mw: float, voltage_kv: float, resistance_ohm: float) -> float | None:
    """Return the current I for which (voltage + resistance · I) · I is the power, if there is one."""
    discriminant = voltage_kv**2 + 4 * resistance_ohm * power_mw
    if discriminant < 0:
        return None
    return 2 * power_mw / (voltage_kv + math.sqrt(discriminant))


def _two_terminal_line(network: Network, entry: Entry) -> list[Source]:
    head, rectifier, inverter = entry
    control = head.code("MDC", _DcControl.BLOCKED, list(_DcControl))
    if control == _DcControl.BLOCKED:
        return []
    setpoint = head.number("SETVL", None)  # In MW or in A.
    if setpoint == 0:
        return []
    line_ohm = head.number("RDC", None)
    compounding_ohm = head.number("RCOMP")
    scheduled_kv = head.positive("VSCHD", None)

    current_ka: float | None
    if control == _DcControl.CURRENT:
        current_ka = abs(setpoint) / 1000
    else:
        # A positive power is the rectifier's, and a negative one the inverter's.
        from_inverter_ohm = line_ohm if setpoint > 0 else 0.0
        current_ka = _dc_current_ka(abs(setpoint), scheduled_kv, from_inverter_ohm - compounding_ohm)
    if current_ka is None:
        raise head.error("SETVL", "Give a power that the line can carry at VSCHD")
    inverter_kv = scheduled_kv - compounding_ohm * current_ka
    rectifier_kv = inverter_kv + line_ohm * current_ka
    return [
        _line_commutated_converter(network, rectifier, -rectifier_kv, current_ka),
        _line_commutated_converter(network, inverter, inverter_kv, current_ka),
    ]


def _line_commutated_converter(network: Network, record: Record, dc_kv: float, current_ka: float) -> Source:
    """Return a converter's injection at the file's AC voltage and tap. `dc_kv` < 0 for a rectifier."""
    bus = network.buses[record.bus("IP", network.buses)]
    bridge_count = max(record.number("NB"), 1)
    reactance_ohm = abs(record.number("XC"))
    loss_kv = 2 * bridge_count * record.number("RC") * current_ka
    power_mw = (dc_kv - loss_kv) * current_ka

    valve_kv = (bus.voltage_pu or 1.0) * record.positive("EBAS", None) * record.positive("TR", 1.0)
    no_load_kv = bridge_count * _BRIDGE_RATIO * valve_kv / record.positive("TAP", 1.0)
    overlap_drop_kv = bridge_count * 3 / math.pi * reactance_ohm * current_ka
    before_overlap_kv = abs(dc_kv - loss_kv) + overlap_drop_kv
    # Where the file's tap leaves too little voltage, the tap changer restores the minimum angle.
    min_angle_rad = math.radians(min(record.number("ANMN"), _MAX_FIRING_ANGLE_DEG))
    no_load_kv = max(no_load_kv, before_overlap_kv / math.cos(min_angle_rad))

    start_rad = _clipped_acos(before_overlap_kv / no_load_kv)
    end_rad = _clipped_acos((before_overlap_kv - 2 * overlap_drop_kv) / no_load_kv)
    reactive_mvar = _commutation_mvar(no_load_kv * current_ka, start_rad, end_rad)
    return Source(bus.number, complex(power_mw, -reactive_mvar))


def _clipped_acos(cosine: float) -> float:
    return math.acos(max(min(cosine, 1.0), -1.0))


def _commutation_mvar(no_load_mva: float, start_rad: float, end_rad: float) -> float:
    """Return the reactive power that a bridge draws, from the angles where commutation starts and ends."""
    overlap_rad = end_rad - start_rad
    if overlap_rad < _NEGLIGIBLE_OVERLAP_RAD:
        return no_load_mva * math.sin(start_rad)
    numerator = 2 * overlap_rad + math.sin(2 * start_rad) - math.sin(2 * end_rad)
    denominator = 4 * (math.cos(start_rad) - math.cos(end_rad))
    return no_load_mva * numerator / denominator


def _vsc_line(network: Network, entry: Entry) -> list[Source]:
    head, *converters = entry
    by_control = {converter.code("TYPE", None, list(_VscDcControl)): converter for converter in converters}
    if not head.in_service("MDC") or _VscDcControl.OUT_OF_SERVICE in by_control:
        return []
    if len(by_control) == 1:
        remedy = "Let one converter hold the DC voltage (1) and the other the power (2)"
        raise converters[1].error("TYPE", remedy)
    voltage_end = by_control[_VscDcControl.VOLTAGE]
    power_end = by_control[_VscDcControl.POWER]
    voltage_kv = voltage_end.positive("DCSET", None)
    power_mw = power_end.number("DCSET", None)

    current_ka = 0.0
    for _ in range(_LOSS_ITERATIONS):
        dc_power_mw = power_mw + _vsc_loss_mw(power_end, current_ka)
        next_current_ka = _dc_current_ka(dc_power_mw, voltage_kv, -head.number("RDC"))
        if next_current_ka is None:
            raise power_end.error("DCSET", "Give a power that the line can carry")
        current_ka = next_current_ka
    return [
        _vsc_terminal(network, power_end, power_mw),
        _vsc_terminal(network, voltage_end, -voltage_kv * current_ka - _vsc_loss_mw(voltage_end, current_ka)),
    ]


def _vsc_loss_mw(converter: Record, current_ka: float) -> float:
    """ALOSS and MINLOSS are in kW, and BLOSS in kW per A."""
    loss_mw = converter.number("ALOSS") / 1000 + converter.number("BLOSS") * abs(current_ka)
    return max(loss_mw, converter.number("MINLOSS") / 1000)


def _vsc_terminal(network: Network, converter: Record, power_mw: float) -> Source:
    bus = converter.bus("IBUS", network.buses)
    setpoint = converter.number("ACSET", 1.0)  # A voltage or a power factor.
    if converter.code("MODE", _VscAcControl.VOLTAGE, list(_VscAcControl)) == _VscAcControl.VOLTAGE:
        min_mvar, max_mvar = sorted((converter.number("MINQ", -NO_LIMIT), converter.number("MAXQ", NO_LIMIT)))
        control = VoltageControl(converter.whole("REMOT") or bus, setpoint, min_mvar, max_mvar)
        return Source(bus, power_mw, control)
    if not 0 < abs(setpoint) <= 1:
        raise converter.error("ACSET", "Give a power factor")
    return Source(bus, power_mw * complex(1, math.tan(math.acos(setpoint))))


def _multi_terminal_line(network: Network, entry: Entry) -> list[Source]:
    head, *converters = entry
    control = head.code("MDC", _DcControl.BLOCKED, list(_DcControl))
    if control == _DcControl.BLOCKED:
        return []
    voltage_buses = {head.whole("VCONV", None), head.whole("VCONVN")}
    holding_voltage = [converter for converter in converters if converter.whole("IP") in voltage_buses]
    scheduled = [converter for converter in converters if converter not in holding_voltage]
    if not holding_voltage:
        raise head.error("VCONV", "Give the bus of one of its converters")
    voltage_kv = abs(holding_voltage[0].number("SETVL", None)) or 1.0

    # A current is positive at a rectifier. The converters that hold the voltage share what is left.
    setpoint_per_ka = 1000 if control == _DcControl.CURRENT else voltage_kv
    currents_ka = [converter.number("SETVL") / setpoint_per_ka for converter in scheduled]
    remainder_ka = -sum(currents_ka) / len(holding_voltage)
    currents_ka += [remainder_ka] * len(holding_voltage)
    return [
        _line_commutated_converter(
            network, converter, -math.copysign(voltage_kv, current_ka), abs(current_ka)
        )
        for converter, current_ka in zip(scheduled + holding_voltage, currents_ka, strict=True)
    ]


def _facts_device(network: Network, entry: Entry) -> list[Source]:
    """Return the device's terminals. A series element that is a plain impedance is added as a branch."""
    (record,) = entry
    mode = record.code("MODE", _FactsMode.SCHEDULED_FLOW, _ALL_FACTS_MODES)
    if mode == _FactsMode.OUT_OF_SERVICE:
        return []
    start = record.bus("I", network.buses)
    limit_mvar = abs(record.number("SHMX", NO_LIMIT))
    setpoint_pu = record.positive("VSET", 1.0)
    control = VoltageControl(record.whole("REMOT") or start, setpoint_pu, -limit_mvar, limit_mvar)
    shunt_element = Source(start, 0j, control)
    if not record.whole("J"):
        return [shunt_element]

    end = record.bus("J", network.buses)
    if mode in (_FactsMode.SERIES_BYPASSED, _FactsMode.SERIES_IMPEDANCE):
        impedance_pu = record.pair("SET1", "SET2") if mode == _FactsMode.SERIES_IMPEDANCE else 0j
        network.branches.append(
            Branch(
                start=start,
                end=end,
                circuit="1",
                online=True,
                impedance_pu=impedance_pu or network.switch_impedance_pu,
                switch=impedance_pu == 0,
            )
        )
        return [shunt_element]
    if mode != _FactsMode.SCHEDULED_FLOW:
        network.notes.append(
            f"cosim has no model of a FACTS device in mode {mode}: the one from bus {start} to {end} carries "
            "its PDES and QDES."
        )
    flow_mva = record.pair("PDES", "QDES")
    return [Source(start, -flow_mva.real, control), Source(end, flow_mva)]


def _induction_machine(network: Network, entry: Entry) -> list[Source]:
    """Return a motor that draws its set power, and the reactive power of its reactances at 1 p.u."""
    (record,) = entry
    if not record.in_service():
        return []
    power_mw = record.number("PSET", None)
    rating_mva = record.number("MBASE") or network.base_mva
    leakage_pu = (record.number("XA") + record.number("X1")) or _TYPICAL_MOTOR_LEAKAGE_PU
    magnetising_pu = record.number("XM") or _TYPICAL_MOTOR_MAGNETISING_PU
    reactive_mvar = rating_mva / magnetising_pu + leakage_pu * power_mw**2 / rating_mva
    return [Source(record.bus("I", network.buses), -complex(power_mw, reactive_mvar))]
