"""A PSS/E raw file as a network, with PSS/E's defaults for what it leaves out."""

import math
from dataclasses import replace

from cosim.core.errors import listing
from cosim.io.files import CaseFile
from cosim.io.grids.network import (
    NO_LIMIT,
    Branch,
    BusFields,
    BusType,
    Generator,
    Load,
    Network,
    Shunt,
    VoltageControl,
    add_bus,
    total_mw,
)
from cosim.io.grids.raw.converters import add_converters
from cosim.io.grids.raw.sections import RawFile, read_sections
from cosim.io.grids.raw.transformers import add_transformers, ratings_mva
from cosim.io.grids.raw.versions import ASSUMED_VERSION_NOTE, naming_assumed_version
from cosim.io.grids.records import Record, identifier, to_number

_BUS_FIELDS = BusFields(number="I", base_kv="BASKV", type="IDE", area="AREA")
# The values of WMOD at which a wind machine's power factor gives its reactive limits, or its reactive power.
_LIMITS_FROM_POWER_FACTOR = 2
_FIXED_POWER_FACTOR = 3


def read_raw(file: CaseFile) -> Network:
    """Return the network of a raw file of version 30 to 35."""
    raw = read_sections(file)
    with naming_assumed_version(raw.version):
        network = _network(file.path, raw)
    if raw.version.assumed:
        network.notes.append(ASSUMED_VERSION_NOTE)
    return network


def _network(path: str, raw: RawFile) -> Network:
    # Some writers put 0 for "not given".
    frequency_hz = raw.header.positive("BASFRQ", None) if raw.header.number("BASFRQ") else None
    network = Network(path, raw.header.positive("SBASE", 100.0), frequency_hz, reactive_limits=True)
    bus_records = {}
    for record in raw.records("bus"):
        bus = add_bus(network, record, _BUS_FIELDS)
        bus_records[bus] = record
    network.loads += [_load(network, record, bus_records) for record in raw.records("load")]
    _add_shunts(network, raw)
    _add_generators(network, raw)
    _add_lines(network, raw, "branch")
    add_transformers(network, raw)
    _add_lines(network, raw, "switching device")
    add_converters(network, raw)

    gne_count = len(raw.sections["GNE"])
    if gne_count:
        network.notes.append(
            f"cosim has no model of GNE devices, and leaves out the {gne_count} of the raw file."
        )
    if raw.sections["substation"]:
        network.notes.append("The substations' nodes and breakers are left out: each bus is one node.")
    return network


def _load(network: Network, record: Record, bus_records: dict[int, Record]) -> Load:
    bus = record.bus("I", network.buses)
    behind_the_meter_mva = record.pair("DGENP", "DGENQ") if record.number("DGENF") else 0j

    def group(name: str) -> float | None:
        # Only a note uses these, so text in place of a number is no reason to refuse the file.
        return to_number(record.text(name) or bus_records[bus].text(name) or "1")

    return Load(
        bus=bus,
        online=record.in_service(),
        power_mva=record.pair("PL", "QL") - behind_the_meter_mva,
        current_mva=record.pair("IP", "IQ"),
        # YQ is a susceptance, and so negative for an inductive load.
        admittance_mva=record.pair("YP", "YQ").conjugate(),
        id=identifier(record.text("ID")),
        area=group("AREA"),
        zone=group("ZONE"),
        owner=group("OWNER"),
    )


def _add_shunts(network: Network, raw: RawFile) -> None:
    # Version 30 has its fixed shunts in the bus records.
    buses_with_shunt = [record for record in raw.records("bus") if record.pair("GL", "BL")]
    for record in buses_with_shunt + raw.records("fixed shunt"):
        bus = record.bus("I", network.buses)
        network.shunts.append(Shunt(bus, record.in_service(), record.pair("GL", "BL")))

    automatic_count = 0
    for record in raw.records("switched shunt"):
        shunt = Shunt(record.bus("I", network.buses), record.in_service(), 1j * record.number("BINIT"))
        network.shunts.append(shunt)
        if shunt.online and record.number("MODSW", 1) != 0:
            automatic_count += 1
    if automatic_count:
        network.notes.append(f"Switched shunts ({automatic_count}) stay where the file has them (BINIT).")


def _add_generators(network: Network, raw: RawFile) -> None:
    idle = []
    for record in raw.records("generator"):
        generator = _generator(network, record)
        if generator.online and network.buses[generator.bus].type == BusType.LOAD:
            generator = replace(generator, online=False)
            idle.append(generator)
        network.generators.append(generator)
    if idle:
        network.notes.append(
            f"Generators at a load bus (type 1) do not run, as in PSS/E ({len(idle)}, {total_mw(idle)}): "
            f"{listing(idle)}."
        )


def _generator(network: Network, record: Record) -> Generator:
    bus = record.bus("I", network.buses)
    power_mva = record.pair("PG", "QG")
    limits_mvar = _reactive_limits_mvar(record, power_mva.real)
    online = record.in_service()
    regulates = online and network.buses[bus].type != BusType.LOAD
    control = VoltageControl(
        bus=record.whole("IREG") or bus,
        setpoint_pu=record.positive("VS", 1.0) if regulates else 1.0,
        min_mvar=min(limits_mvar),
        max_mvar=max(limits_mvar),
        share_percent=record.number("RMPCT", 100.0),
    )
    if record.number("MBASE") < 0:
        raise record.error("MBASE", "Give the machine's rating")
    return Generator(
        bus=bus,
        power_mva=power_mva,
        control=control,
        online=online,
        rating_mva=record.number("MBASE") or network.base_mva,
        id=identifier(record.text("ID")),
        impedance_pu=complex(record.number("ZR"), record.number("ZX", 1.0)),
        step_up_pu=record.pair("RT", "XT"),
        min_mw=record.number("PB", -NO_LIMIT),
        max_mw=record.number("PT", NO_LIMIT),
    )


def _reactive_limits_mvar(record: Record, power_mw: float) -> tuple[float, float]:
    """Return a generator's two reactive limits, in either order."""
    given_mvar = record.number("QB", -NO_LIMIT), record.number("QT", NO_LIMIT)
    wind_mode = record.whole("WMOD")
    if wind_mode not in (_LIMITS_FROM_POWER_FACTOR, _FIXED_POWER_FACTOR):
        return given_mvar
    power_factor = record.number("WPF", 1.0)
    if not 0 < abs(power_factor) <= 1:
        raise record.error("WPF", "Give a power factor")
    reactive_mvar = power_mw * math.tan(math.acos(power_factor))
    if wind_mode == _FIXED_POWER_FACTOR:
        return reactive_mvar, reactive_mvar
    return -abs(reactive_mvar), abs(reactive_mvar)


def _add_lines(network: Network, raw: RawFile, section: str) -> None:
    network.branches += [_line(network, record, raw.zero_impedance_pu) for record in raw.records(section)]


def _line(network: Network, record: Record, zero_impedance_pu: float) -> Branch:
    """Return a line or a switching device. Only the latter may leave out its reactance."""
    reactance_pu = record.number("X", None if record.kind == "branch" else 0.0)
    resistance_pu = record.number("R")
    is_switch = resistance_pu == 0 and abs(reactance_pu) <= zero_impedance_pu
    start = record.bus("I", network.buses)
    end = record.bus("J", network.buses)
    if start == end:
        raise record.error("J", "Give another bus than I")
    return Branch(
        start=start,
        end=end,
        circuit=identifier(record.text("CKT")),
        online=record.in_service(),
        impedance_pu=network.switch_impedance_pu if is_switch else complex(resistance_pu, reactance_pu),
        charging_pu=record.number("B"),
        start_shunt_pu=record.pair("GI", "BI"),
        end_shunt_pu=record.pair("GJ", "BJ"),
        ratings_mva=ratings_mva(record),
        switch=is_switch,
    )
