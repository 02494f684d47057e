"""A PSS/E raw file as a network, with PSS/E's defaults for what it leaves out."""

import math
from dataclasses import replace

from cosim.core.errors import InputError, listing
from cosim.io.files import CaseFile
from cosim.io.grids.network import (
    Branch,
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
from cosim.io.grids.raw.versions import ASSUMED
from cosim.io.grids.records import Record, identifier, to_number

_NO_LIMIT = 9999.0


def read_raw(file: CaseFile) -> Network:
    raw = read_sections(file)
    if not raw.version_is_assumed:
        return _network(file, raw)
    try:
        network = _network(file, raw)
    except InputError as error:
        raise error.reworded(f"{error} {ASSUMED}") from None
    network.notes.append(ASSUMED)
    return network


def _network(file: CaseFile, raw: RawFile) -> Network:
    # Some writers put 0 for "not given".
    frequency_hz = raw.header.positive("BASFRQ", None) if raw.header.number("BASFRQ") else None
    network = Network(file.path, raw.header.positive("SBASE", 100.0), frequency_hz, reactive_limits=True)
    bus_records = {}
    for record in raw.records("bus"):
        bus = add_bus(network, record, "I", "BASKV", "IDE", "AREA")
        bus_records[bus] = record
    network.loads += [_load(network, record, bus_records) for record in raw.records("load")]
    _add_shunts(network, raw)
    _add_generators(network, raw.records("generator"))
    network.branches += [_line(network, record, raw.zero_impedance_pu) for record in raw.records("branch")]
    add_transformers(network, raw)
    network.branches += [
        _line(network, record, raw.zero_impedance_pu) for record in raw.records("switching device")
    ]
    add_converters(network, raw)
    if count := len(raw.sections["GNE"]):
        network.notes.append(
            f"cosim has no model of GNE devices, and leaves out the {count} of the raw file."
        )
    if raw.sections["substation"]:
        network.notes.append("The substations' nodes and breakers are left out: each bus is one node.")
    return network


def _load(network: Network, record: Record, bus_records: dict[int, Record]) -> Load:
    bus = record.bus("I", network.buses)
    behind_the_meter = record.pair("DGENP", "DGENQ") if record.number("DGENF") else 0j

    def group(name: str) -> float | None:
        # Only a note uses these, so text in place of a number is no reason to refuse the file.
        return to_number(record.text(name) or bus_records[bus].text(name) or "1")

    return Load(
        bus,
        record.in_service(),
        record.pair("PL", "QL") - behind_the_meter,
        record.pair("IP", "IQ"),
        # YQ is a susceptance, and so negative for an inductive load.
        record.pair("YP", "YQ").conjugate(),
        id=identifier(record.text("ID")),
        area=group("AREA"),
        zone=group("ZONE"),
        owner=group("OWNER"),
    )


def _add_shunts(network: Network, raw: RawFile) -> None:
    on_buses = [record for record in raw.records("bus") if record.pair("GL", "BL")]
    for record in on_buses + raw.records("fixed shunt"):
        network.shunts.append(
            Shunt(record.bus("I", network.buses), record.in_service(), record.pair("GL", "BL"))
        )
    automatic = 0
    for record in raw.records("switched shunt"):
        shunt = Shunt(record.bus("I", network.buses), record.in_service(), 1j * record.number("BINIT"))
        network.shunts.append(shunt)
        automatic += shunt.online and record.number("MODSW", 1) != 0
    if automatic:
        network.notes.append(f"Switched shunts ({automatic}) stay where the file has them (BINIT).")


def _add_generators(network: Network, records: list[Record]) -> None:
    generators = [_generator(network, record) for record in records]
    idle = [item for item in generators if item.online and network.buses[item.bus].type == BusType.LOAD]
    network.generators += [replace(item, online=False) if item in idle else item for item in generators]
    if idle:
        network.notes.append(
            f"Generators at a load bus (type 1) do not run, as in PSS/E ({len(idle)}, {total_mw(idle)}): "
            f"{listing(idle)}."
        )


def _generator(network: Network, record: Record) -> Generator:
    bus = record.bus("I", network.buses)
    power_mva = record.pair("PG", "QG")
    limits_mvar = record.number("QB", -_NO_LIMIT), record.number("QT", _NO_LIMIT)
    # A wind machine's limits (mode 2) or its reactive power itself (mode 3) follow from a power factor.
    if (mode := record.whole("WMOD")) in (2, 3):
        reactive_mvar = power_mva.real * math.tan(math.acos(_power_factor(record)))
        limits_mvar = (-abs(reactive_mvar), abs(reactive_mvar)) if mode == 2 else (reactive_mvar,) * 2
    online = record.in_service()
    control = VoltageControl(
        record.whole("IREG") or bus,
        record.positive("VS", 1.0) if online and network.buses[bus].type != BusType.LOAD else 1.0,
        min(limits_mvar),
        max(limits_mvar),
        record.number("RMPCT", 100.0),
    )
    if record.number("MBASE") < 0:
        raise record.error("MBASE", "Give the machine's rating")
    return Generator(
        bus,
        power_mva,
        control,
        online,
        record.number("MBASE") or network.base_mva,
        identifier(record.text("ID")),
        complex(record.number("ZR"), record.number("ZX", 1.0)),
        record.pair("RT", "XT"),
        record.number("PB", -_NO_LIMIT),
        record.number("PT", _NO_LIMIT),
    )


def _power_factor(record: Record) -> float:
    if not 0 < abs(factor := record.number("WPF", 1.0)) <= 1:
        raise record.error("WPF", "Give a power factor")
    return factor


def _line(network: Network, record: Record, zero_impedance_pu: float) -> Branch:
    reactance_pu = record.number("X", None if record.kind == "branch" else 0.0)
    impedance_pu = complex(record.number("R"), reactance_pu)
    switch = impedance_pu.real == 0 and abs(reactance_pu) <= zero_impedance_pu
    start = record.bus("I", network.buses)
    end = record.bus("J", network.buses)
    if start == end:
        raise record.error("J", "Give another bus than I")
    return Branch(
        start,
        end,
        identifier(record.text("CKT")),
        record.in_service(),
        network.switch_impedance_pu if switch else impedance_pu,
        record.number("B"),
        record.pair("GI", "BI"),
        record.pair("GJ", "BJ"),
        ratings_mva=ratings_mva(record),
        switch=switch,
    )
