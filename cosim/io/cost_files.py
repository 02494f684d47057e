"""Generators' costs as they are published: MATPOWER's gencost, AMS's GCost, or a table in absolute terms."""

import io
import json
import re
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

from cosim.core.errors import InputError
from cosim.core.types import Array, BusId, bus_id
from cosim.io.files import CaseFile, decode
from cosim.io.grids.matpower import GENCOST, read_cost_tables
from cosim.io.grids.records import Record, identifier, to_number
from cosim.io.tables.headers import read_sheet, read_table
from cosim.io.tables.sheets import XLS_MARK, XLSX_MARK, Sheet, content_sheets, frame_sheet
from cosim.io.tables.table import BUS, POWER_MW, PRICE, PRICE_SLOPE, Column, Table, TableSource

AMS_SHEET = "GCost"
AMS_BASE_MVA = 100.0
_AMS_GENERATORS = ("PV", "Slack")
_GENCOST_MARK = r"(?m)^[^%\n]*\bgencost\s*="
_NUMBER = Column(numeric=True)
_COLUMNS = {
    "bus": BUS,
    "id": Column(("machine_id", "gen_id")),
    "c2": PRICE_SLOPE,
    "c1": PRICE,
    "c0": Column(unit="$/h", unit_pattern=r"[^/]+(/hr?)?", numeric=True),
    "pmin": Column(("pmin_mw",), POWER_MW.unit, POWER_MW.unit_pattern, numeric=True),
    "pmax": Column(("pmax_mw",), POWER_MW.unit, POWER_MW.unit_pattern, numeric=True),
    "status": _NUMBER,
}


@dataclass(frozen=True, eq=False)
class CostRow:
    """One generator's cost in $/h, of its whole output in MW."""

    where: str
    """The file and the row, for messages."""
    number: int
    bus: BusId
    id: str | None
    cost: Polynomial | Array
    """Or the corners of a piecewise-linear one, as rows of MW and $/h."""
    min_mw: float
    """NaN where the file gives none."""
    max_mw: float
    online: bool = True
    power_mw: float | None = None
    """The file's own schedule, which tells generators at one bus apart."""
    controllable: bool = True
    """False for AMS's ctrl = 0. Both limits are then the file's schedule."""


def read_cost_rows(
    source: "CaseFile | TableSource", ams_base_mva: float = AMS_BASE_MVA
) -> tuple[list[CostRow], str]:
    """The rows, and their form in words. The content decides it."""
    if isinstance(source, CaseFile):
        if sheets := _ams_sheets(source):
            return _ams_rows(sheets, ams_base_mva), f"AMS's {AMS_SHEET}, per p.u. on {ams_base_mva:g} MVA"
        if _is_matpower(source):
            return _gencost_rows(source), "MATPOWER's gencost"
    table = read_table(source, kind="cost", columns=_COLUMNS, required=["bus", "c1"])
    costs = np.c_[table.numbers("c0", empty=0.0), table.numbers("c1"), table.numbers("c2", empty=0.0)]
    limits_mw = np.c_[table.numbers("pmin", empty=-np.inf), table.numbers("pmax", empty=np.inf)]
    limits_mw[np.isinf(limits_mw)] = np.nan
    ids = table.texts("id")
    online = table.numbers("status", empty=1.0) > 0
    return [
        CostRow(
            table.where(at),
            table.row_numbers[at],
            bus,
            ids[at] and identifier(str(ids[at])),
            Polynomial(costs[at]),
            limits_mw[at, 0],
            limits_mw[at, 1],
            online[at],
        )
        for at, bus in enumerate(table.buses("bus"))
    ], "a table"


def holds_costs(case: CaseFile) -> bool:
    """Of a grid file that has been read. It does not say that they are sound."""
    suffix = Path(case.path).suffix.lower()
    if suffix == ".xlsx":
        with zipfile.ZipFile(io.BytesIO(case.content)) as archive:
            return f'name="{AMS_SHEET.lower()}"'.encode() in archive.read("xl/workbook.xml").lower()
    mark = {".m": _GENCOST_MARK, ".json": f'"{AMS_SHEET}"'}.get(suffix)
    return bool(mark and re.search(mark, decode(case.content, case.path)))


def _is_matpower(file: CaseFile) -> bool:
    if Path(file.path).suffix.lower() == ".mat":
        raise InputError(
            f"{file.path} is a binary MATLAB file. Save the case as a .m file with savecase.",
            kind="unsupported",
            file=file.path,
        )
    is_text = not file.content.startswith((XLSX_MARK, XLS_MARK))
    named = is_text and re.search(_GENCOST_MARK, decode(file.content, file.path))
    return Path(file.path).suffix.lower() == ".m" or bool(named)


def _gencost_rows(file: CaseFile) -> list[CostRow]:
    tables = read_cost_tables(file)
    for name in ("gencost", "gen"):
        if not tables.get(name):
            raise InputError(
                f"{file.path} gives no mpc.{name}. Give a case that has both mpc.gen and mpc.gencost.",
                kind="missing",
                file=file.path,
                field=f"mpc.{name}",
            )
    generators = tables["gen"]
    costs = tables["gencost"]
    # A second block has the costs of reactive power.
    if len(costs) not in (len(generators), 2 * len(generators)):
        raise InputError(
            f"{file.path}: mpc.gencost has {len(costs)} rows for the {len(generators)} of mpc.gen. Give "
            "one for each.",
            kind="conflict",
            file=file.path,
            field="mpc.gencost",
        )
    return [
        CostRow(
            f"{cost.where} (row {number} of mpc.gencost)",
            number,
            generator.whole("GEN_BUS", None),
            None,
            _gencost(cost),
            generator.number("PMIN"),
            generator.number("PMAX"),
            generator.number("GEN_STATUS") > 0,
            generator.number("PG"),
        )
        for number, (generator, cost) in enumerate(zip(generators, costs, strict=False), 1)
    ]


def _gencost(record: Record) -> Polynomial | Array:
    piecewise = record.code("MODEL", None, (1, 2)) == 1
    count = record.whole("NCOST", None)
    needed = count * (1 + piecewise)
    # Anything but padding after the cost is a sign of decimal commas.
    if (
        count < 1 + piecewise
        or 4 + needed > len(record.fields)
        or any(map(to_number, record.fields[4 + needed :]))
    ):
        remedy = "Give the number of coefficients or points that follow it, and a point in each decimal"
        raise record.error("NCOST", remedy)
    names = [f"COST({place + 1})" for place in range(needed)]
    record = Record(record.path, record.line, record.kind, " ".join([GENCOST, *names]), record.fields)
    values = np.array([record.number(name, None) for name in names])
    if not piecewise:
        return Polynomial(values[::-1])
    if (np.diff(values[::2]) <= 0).any():
        raise InputError(
            f"{record.where}: the points of this piecewise-linear cost do not rise in MW. Sort them.",
            kind="invalid",
            file=record.path,
            field="COST",
            line=record.line,
        )
    return values.reshape(-1, 2)


def _ams_sheets(file: CaseFile) -> dict[str, Sheet]:
    """By their names in lower case; none unless the costs are among them."""
    sheets = {}
    if file.content.startswith(XLSX_MARK):
        sheets = {str(sheet.title).strip().lower(): sheet for sheet in content_sheets(file)}
    elif Path(file.path).suffix.lower() == ".json":
        import pandas as pd

        try:
            tables = json.loads(decode(file.content, file.path))
            names = [name for name in (AMS_SHEET, *_AMS_GENERATORS) if tables.get(name)]
            sheets = {
                name.lower(): frame_sheet(pd.DataFrame(tables[name]), f"{file.path}, {name}")
                for name in names
            }
        except (ValueError, TypeError, AttributeError, RecursionError):
            raise InputError(
                f"{file.path} is not an AMS case in JSON. Write it again with AMS.",
                kind="unreadable",
                file=file.path,
            ) from None
    if AMS_SHEET.lower() in sheets:
        return sheets
    if "slack" in sheets or Path(file.path).suffix.lower() == ".json":
        raise InputError(
            f"{file.path} has no sheet {AMS_SHEET}. Give an AMS case with costs, or a table of them.",
            kind="missing",
            file=file.path,
            field=AMS_SHEET,
        )
    return {}


def _ams_rows(sheets: dict[str, Sheet], base_mva: float) -> list[CostRow]:
    def read(name: str, words: list[str], numbers: list[str], required: list[str]) -> Table:
        columns = dict.fromkeys(words, Column()) | dict.fromkeys(numbers, _NUMBER)
        return read_sheet(sheets[name.lower()], columns, required)

    generators: dict[Any, tuple[Any, ...]] = {}
    for name in (name for name in _AMS_GENERATORS if name.lower() in sheets):
        table = read(name, ["idx", "bus"], ["u", "ctrl", "p0", "pmin", "pmax"], ["idx", "bus"])
        powers_mw = (
            base_mva
            * np.c_[
                table.numbers("pmin", empty=-np.inf),
                table.numbers("pmax", empty=np.inf),
                table.numbers("p0", empty=0.0),
            ]
        )
        powers_mw[np.isinf(powers_mw)] = np.nan
        in_service = table.numbers("u", empty=1.0) > 0
        free = table.numbers("ctrl", empty=1.0) != 0
        powers_mw[~free, :2] = powers_mw[~free, 2:]
        rows = zip(table.buses("bus"), in_service, free, *powers_mw.T, strict=True)
        generators |= zip(map(bus_id, map(str, table.texts("idx"))), rows, strict=True)

    table = read(AMS_SHEET, ["gen"], ["u", "type", "c2", "c1", "c0"], ["gen", "c1"])
    table.require(
        table.numbers("type", empty=2.0) == 2, "type", "is not 2. AMS holds only polynomial costs; give those"
    )
    costs = np.transpose([table.numbers(f"c{order}", empty=0.0) / base_mva**order for order in range(3)])
    used = table.numbers("u", empty=1.0) > 0
    found = []
    for at, idx in enumerate(table.texts("gen")):
        if bus_id(str(idx)) not in generators:
            problem = (
                f"no sheet {' or '.join(_AMS_GENERATORS)} has a generator {idx!r}. Give the whole AMS case"
            )
            raise table.error(at, "gen", problem)
        bus, online, controllable, min_mw, max_mw, power_mw = generators[bus_id(str(idx))]
        found.append(
            CostRow(
                table.where(at),
                table.row_numbers[at],
                bus,
                None,
                Polynomial(costs[at]),
                min_mw,
                max_mw,
                online and used[at],
                power_mw,
                controllable,
            )
        )
    return found
