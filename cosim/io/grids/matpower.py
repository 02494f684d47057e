"""A MATPOWER case file as a network. The file is read as data, and never run."""

import re
from collections import Counter

from cosim.core.errors import InputError, listing
from cosim.io.files import CaseFile
from cosim.io.grids.network import (
    Branch,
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
from cosim.io.grids.records import Record, numbered_lines

ASSUMED_REACTANCE_PU = 0.3
"""The format has none for a generator, and a classical machine takes its own from the power-flow case."""
_LAYOUTS = {
    "bus": "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV",
    "gen": "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN",
    "branch": "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS",
    "dcline": "F_BUS T_BUS BR_STATUS PF PT QF QT VF VT PMIN PMAX QMINF QMAXF QMINT QMAXT LOSS0 LOSS1",
    "baseMVA": "baseMVA",
}
GENCOST = "MODEL STARTUP SHUTDOWN NCOST"
# Costs, names and the like, which do not change the power flow.
_WITHOUT_PHYSICS = re.compile(r"version|areas|reserves|if|softlims|gentype|genfuel|\w*(cost|name|names)")
_TOKEN = re.compile(r"""'(?:[^'\n]|'')*'|"[^"\n]*"|%.*|\.\.\..*|[][{};]|[^][{};%'".]+|.""")
_ASSIGNMENT = re.compile(r"(?:\w+\.)?(\w+)[\w.]*\s*=(.*)", re.DOTALL)
_Rows = list[tuple[int, str]]


def read_matpower(file: CaseFile) -> Network:
    tables, unused = _tables(file, _LAYOUTS)
    for name in ("baseMVA", "bus", "gen", "branch"):
        if not tables.get(name):
            raise InputError(
                f"{file.path} gives no mpc.{name}. Save the case with MATPOWER's savecase.",
                kind="missing",
                file=file.path,
                field=f"mpc.{name}",
            )
    network = Network(file.path, tables["baseMVA"][0].positive("baseMVA", None), None, reactive_limits=False)
    for record in tables["bus"]:
        bus = add_bus(network, record, "BUS_I", "BASE_KV", "BUS_TYPE", "BUS_AREA")
        if power_mva := record.pair("PD", "QD"):
            network.loads.append(Load(bus, True, power_mva))
        if admittance_mva := record.pair("GS", "BS"):
            network.shunts.append(Shunt(bus, True, admittance_mva))
    at_bus = Counter[int]()
    for record in tables["gen"]:
        bus = record.bus("GEN_BUS", network.buses)
        at_bus[bus] += 1
        network.generators.append(_generator(network, record, bus, str(at_bus[bus])))
    network.branches += [_branch(network, record) for record in tables["branch"]]
    add_injections(network, "DC lines", [_dc_line(network, record) for record in tables.get("dcline", [])])
    if unused:
        network.notes.append(f"cosim does not use these fields of the MATPOWER case: {listing(unused)}.")
    return network


def _generator(network: Network, record: Record, bus: int, name: str) -> Generator:
    online = record.number("GEN_STATUS") > 0
    limits_mvar = sorted((record.number("QMIN"), record.number("QMAX")))
    return Generator(
        bus,
        record.pair("PG", "QG"),
        VoltageControl(bus, record.positive("VG", None) if online else 1.0, *limits_mvar),
        online,
        abs(record.number("MBASE")) or network.base_mva,
        name,
        1j * ASSUMED_REACTANCE_PU,
        min_mw=record.number("PMIN"),
        max_mw=record.number("PMAX"),
    )


def _branch(network: Network, record: Record) -> Branch:
    impedance_pu = record.pair("BR_R", "BR_X")
    tap = record.number("TAP")
    shift_deg = record.number("SHIFT")
    return Branch(
        record.bus("F_BUS", network.buses),
        record.bus("T_BUS", network.buses),
        "1",
        record.in_service("BR_STATUS"),
        impedance_pu or network.switch_impedance_pu,
        record.number("BR_B"),
        tap=record.positive("TAP", None) if tap else 1.0,
        shift_deg=shift_deg,
        ratings_mva=tuple(record.number(f"RATE_{letter}") for letter in "ABC"),
        transformer=bool(tap or shift_deg),
        switch=not (impedance_pu or tap or shift_deg),
    )


def _dc_line(network: Network, record: Record) -> list[Source]:
    if not record.in_service("BR_STATUS"):
        return []
    sent_mw = record.number("PF")
    received_mw = sent_mw - record.number("LOSS0") - record.number("LOSS1") * sent_mw
    ends = []
    for end, power_mw in (("F", -sent_mw), ("T", received_mw)):
        bus = record.bus(f"{end}_BUS", network.buses)
        limits_mvar = sorted((record.number(f"QMIN{end}"), record.number(f"QMAX{end}")))
        control = VoltageControl(bus, record.positive(f"V{end}", None), *limits_mvar)
        ends.append(Source(bus, complex(power_mw, record.number(f"Q{end}")), control))
    return ends


def read_cost_tables(file: CaseFile) -> dict[str, list[Record]]:
    """`gen` and `gencost`, where the file has them."""
    return _tables(file, {"gen": _LAYOUTS["gen"], "gencost": GENCOST})[0]


def _tables(file: CaseFile, layouts: dict[str, str]) -> tuple[dict[str, list[Record]], list[str]]:
    """The tables of these layouts, and the names of others that may bear on the power flow."""
    tables = {}
    unused = []
    for rows in _statements(file):
        number, text = rows[0]
        if re.match(r"(function|end|endfunction|return)\b", text):
            continue
        if not (assignment := _ASSIGNMENT.fullmatch(text)):
            raise InputError(
                f"{file.path}, line {number} is MATLAB code, which cosim cannot run and which may change the "
                "case. Load the case in MATPOWER, and write it out with savecase.",
                kind="unsupported",
                file=file.path,
                line=number,
            )
        name = assignment[1]
        rows[0] = (number, assignment[2])
        if name in layouts:
            limit_buses(file.path, len(rows) - 1 if name == "bus" else 0)
            tables[name] = _records(
                file.path, name, layouts[name], [(number, row) for number, row in rows if row.strip()]
            )
        elif not _WITHOUT_PHYSICS.fullmatch(name):
            unused.append(name)
    return tables, unused


def _records(path: str, name: str, layout: str, rows: _Rows) -> list[Record]:
    records = [
        Record(path, number, name, layout, re.sub(r"(?i)\binf\b", "1e9", row).replace(",", " ").split())
        for number, row in rows
    ]
    least = len(layout.split())
    usual = Counter(len(record.fields) for record in records).most_common(1)
    for record in records:
        # Costs of several kinds need rows of several lengths, which people do not always pad.
        if len(record.fields) < least or (len(record.fields) != usual[0][0] and name != "gencost"):
            raise InputError(
                f"{record.where}: this row of mpc.{name} has {len(record.fields)} values, where "
                f"{max(least, usual[0][0])} are needed. Correct the row, with a point in each decimal.",
                kind="invalid",
                file=record.path,
                field=f"mpc.{name}",
                line=record.line,
            )
    return records


def _statements(file: CaseFile) -> list[_Rows]:
    """Each as its rows, which a semicolon or a line's end separates inside brackets."""
    statements: list[_Rows] = []
    rows: _Rows = []
    text = ""
    depth = 0
    commented = False
    for number, line in numbered_lines(file):
        if commented or line.strip() == "%{":
            commented = line.strip() != "%}"
            continue
        for token in [*_TOKEN.findall(line.replace("−", "-")), ";"]:
            if token.startswith("..."):
                break
            if token == ";":
                rows += [(number, text.strip())] if text.strip() else []
                text = ""
                if rows and depth <= 0:
                    statements.append(rows)
                    rows = []
                    depth = 0
            elif token in ("[", "{", "]", "}"):
                depth += 1 if token in "[{" else -1
                text += " "
            elif token[0] != "%":
                text += token
    if rows:
        raise InputError(
            f"{file.path}, line {rows[0][0]}: this table has no closing bracket. "
            "The file may be cut short; copy it again.",
            kind="unreadable",
            file=file.path,
            line=rows[0][0],
        )
    return statements
