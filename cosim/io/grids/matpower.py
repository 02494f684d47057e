"""A MATPOWER case file as a network. The file is read as data, and never run."""

import re
import statistics
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from cosim.core.errors import InputError, listing
from cosim.io.files import CaseFile
from cosim.io.grids.network import (
    Branch,
    BusFields,
    Generator,
    Load,
    Network,
    Shunt,
    Source,
    VoltageControl,
    add_bus,
    add_injections,
    limit_buses,
)
from cosim.io.grids.records import Line, Record, numbered_lines

ASSUMED_REACTANCE_PU = 0.3
"""Every generator's reactance. The format has none, and a classical machine takes its own from the case."""
_LAYOUTS = {
    "bus": "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV",
    "gen": "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN",
    "branch": "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS",
    "dcline": "F_BUS T_BUS BR_STATUS PF PT QF QT VF VT PMIN PMAX QMINF QMAXF QMINT QMAXT LOSS0 LOSS1",
    "baseMVA": "baseMVA",
}
GENCOST_LAYOUT = "MODEL STARTUP SHUTDOWN NCOST"
"""The fields of a row of mpc.gencost, before its coefficients or points."""
_BUS_FIELDS = BusFields(number="BUS_I", base_kv="BASE_KV", type="BUS_TYPE", area="BUS_AREA")
# Costs, names and the like, which do not change the power flow.
_WITHOUT_PHYSICS = re.compile(r"version|areas|reserves|if|softlims|gentype|genfuel|\w*(cost|name|names)")
# A string, a comment, a continuation, a bracket or a semicolon, or a run of other text.
_TOKEN = re.compile(r"""'(?:[^'\n]|'')*'|"[^"\n]*"|%.*|\.\.\..*|[][{};]|[^][{};%'".]+|.""")
_ASSIGNMENT = re.compile(r"(?:\w+\.)?(?P<name>\w+)[\w.]*\s*=(?P<value>.*)", re.DOTALL)
_KEYWORD = re.compile(r"(function|end|endfunction|return)\b")
_INFINITY = re.compile(r"\binf\b", re.IGNORECASE)


class _Tables(NamedTuple):
    """The tables that were asked for, by name, and the names of others that may bear on the power flow."""

    records: dict[str, list[Record]]
    unused: list[str]


def read_matpower(file: CaseFile) -> Network:
    """Return the network of a MATPOWER case. The generators of one bus get the IDs 1, 2 and so on."""
    tables, unused = _read_tables(file, _LAYOUTS)
    for name in ("baseMVA", "bus", "gen", "branch"):
        if not tables.get(name):
            raise InputError(
                f"{file.path} gives no mpc.{name}. Save the case with MATPOWER's savecase.",
                kind="missing",
                file=file.path,
                field=f"mpc.{name}",
            )
    base_mva = tables["baseMVA"][0].positive("baseMVA", None)
    network = Network(file.path, base_mva, frequency_hz=None, reactive_limits=False)
    for record in tables["bus"]:
        _add_bus_with_devices(network, record)

    generator_count = Counter[int]()
    for record in tables["gen"]:
        bus = record.bus("GEN_BUS", network.buses)
        generator_count[bus] += 1
        network.generators.append(_generator(network, record, bus, machine_id=str(generator_count[bus])))

    network.branches += [_branch(network, record) for record in tables["branch"]]
    add_injections(network, "DC lines", [_dc_line(network, record) for record in tables.get("dcline", [])])
    if unused:
        network.notes.append(f"cosim does not use these fields of the MATPOWER case: {listing(unused)}.")
    return network


def read_cost_tables(file: CaseFile) -> dict[str, list[Record]]:
    """Return the rows of "gen" and of "gencost" by those names, where the file has them."""
    return _read_tables(file, {"gen": _LAYOUTS["gen"], "gencost": GENCOST_LAYOUT}).records


def _add_bus_with_devices(network: Network, record: Record) -> None:
    bus = add_bus(network, record, _BUS_FIELDS)
    load_mva = record.pair("PD", "QD")
    if load_mva:
        network.loads.append(Load(bus, online=True, power_mva=load_mva))
    shunt_mva = record.pair("GS", "BS")
    if shunt_mva:
        network.shunts.append(Shunt(bus, online=True, admittance_mva=shunt_mva))


def _generator(network: Network, record: Record, bus: int, machine_id: str) -> Generator:
    online = record.number("GEN_STATUS") > 0
    min_mvar, max_mvar = sorted((record.number("QMIN"), record.number("QMAX")))
    power_mva = record.pair("PG", "QG")
    setpoint_pu = record.positive("VG", None) if online else 1.0
    return Generator(
        bus=bus,
        power_mva=power_mva,
        control=VoltageControl(bus, setpoint_pu, min_mvar, max_mvar),
        online=online,
        rating_mva=abs(record.number("MBASE")) or network.base_mva,
        id=machine_id,
        impedance_pu=1j * ASSUMED_REACTANCE_PU,
        min_mw=record.number("PMIN"),
        max_mw=record.number("PMAX"),
    )


def _branch(network: Network, record: Record) -> Branch:
    impedance_pu = record.pair("BR_R", "BR_X")
    has_tap = record.number("TAP") != 0
    shift_deg = record.number("SHIFT")
    is_transformer = has_tap or shift_deg != 0
    return Branch(
        start=record.bus("F_BUS", network.buses),
        end=record.bus("T_BUS", network.buses),
        circuit="1",
        online=record.in_service("BR_STATUS"),
        impedance_pu=impedance_pu or network.switch_impedance_pu,
        charging_pu=record.number("BR_B"),
        tap=record.positive("TAP", None) if has_tap else 1.0,
        shift_deg=shift_deg,
        ratings_mva=tuple(record.number(f"RATE_{letter}") for letter in "ABC"),
        transformer=is_transformer,
        switch=impedance_pu == 0 and not is_transformer,
    )


def _dc_line(network: Network, record: Record) -> list[Source]:
    """Return the two terminals of a DC line, or none if it is out of service."""
    if not record.in_service("BR_STATUS"):
        return []
    sent_mw = record.number("PF")
    received_mw = sent_mw - record.number("LOSS0") - record.number("LOSS1") * sent_mw
    return [_dc_terminal(network, record, "F", -sent_mw), _dc_terminal(network, record, "T", received_mw)]


def _dc_terminal(network: Network, record: Record, end: str, power_mw: float) -> Source:
    """`end` is the letter in the names of its fields: F for from, or T for to."""
    bus = record.bus(f"{end}_BUS", network.buses)
    min_mvar, max_mvar = sorted((record.number(f"QMIN{end}"), record.number(f"QMAX{end}")))
    control = VoltageControl(bus, record.positive(f"V{end}", None), min_mvar, max_mvar)
    return Source(bus, complex(power_mw, record.number(f"Q{end}")), control)


def _read_tables(file: CaseFile, layouts: dict[str, str]) -> _Tables:
    """Read the tables that have a layout here. Refuse a statement that is no plain assignment."""
    tables = _Tables(records={}, unused=[])
    for statement in _statements(file):
        first = statement[0]
        if _KEYWORD.match(first.text):
            continue
        assignment = _ASSIGNMENT.fullmatch(first.text)
        if not assignment:
            raise InputError(
                f"{file.path}, line {first.number} is MATLAB code, which cosim cannot run and which may "
                "change the case. Load the case in MATPOWER, and write it out with savecase.",
                kind="unsupported",
                file=file.path,
                line=first.number,
            )
        name = assignment["name"]
        if name in layouts:
            if name == "bus":
                limit_buses(file.path, len(statement) - 1)
            rows = [Line(first.number, assignment["value"]), *statement[1:]]
            tables.records[name] = _records(file.path, name, layouts[name], rows)
        elif not _WITHOUT_PHYSICS.fullmatch(name):
            tables.unused.append(name)
    return tables


def _records(path: str, name: str, layout: str, rows: list[Line]) -> list[Record]:
    """Return the rows of one table as records. Refuse a row that is too short, or unlike the others."""
    records = [Record(path, row.number, name, layout, _values(row.text)) for row in rows if row.text.strip()]
    if not records:
        return []
    min_length = len(layout.split())
    usual_length = statistics.mode(len(record.fields) for record in records)
    # Costs of several kinds need rows of several lengths, which people do not always pad.
    may_differ = name == "gencost"
    for record in records:
        length = len(record.fields)
        if length < min_length or (length != usual_length and not may_differ):
            raise record.refusal(
                f"this row of mpc.{name} has {length} values, where {max(min_length, usual_length)} are "
                "needed. Correct the row, with a point in each decimal.",
                kind="invalid",
                field=f"mpc.{name}",
            )
    return records


def _values(row: str) -> list[str]:
    return _INFINITY.sub("1e9", row).replace(",", " ").split()


def _statements(file: CaseFile) -> list[list[Line]]:
    """Return each statement as its rows, which a semicolon or a line's end separates inside brackets."""
    statements = []
    rows: list[Line] = []
    text = ""
    depth = 0
    for number, token in _tokens(file):
        if token in ("[", "{"):
            depth += 1
            text += " "
        elif token in ("]", "}"):
            depth -= 1
            text += " "
        elif token != ";":
            text += token
        else:
            if text.strip():
                rows.append(Line(number, text.strip()))
            text = ""
            if rows and depth <= 0:
                statements.append(rows)
                rows = []
                depth = 0
    if rows:
        raise InputError(
            f"{file.path}, line {rows[0].number}: this table has no closing bracket. "
            "The file may be cut short; copy it again.",
            kind="unreadable",
            file=file.path,
            line=rows[0].number,
        )
    return statements


def _tokens(file: CaseFile) -> Iterator[tuple[int, str]]:
    """Yield each token with its line's number, without comments. A line that is not continued ends in ";"."""
    in_block_comment = False
    for line in numbered_lines(file):
        if in_block_comment or line.text.strip() == "%{":
            in_block_comment = line.text.strip() != "%}"
            continue
        for token in [*_TOKEN.findall(line.text.replace("−", "-")), ";"]:
            if token.startswith("..."):
                break
            if not token.startswith("%"):
                yield line.number, token
