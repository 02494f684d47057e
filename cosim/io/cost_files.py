"""Generators' costs as they are published: MATPOWER's gencost, AMS's GCost, or a table in absolute terms."""

import io
import json
import re
import zipfile
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from cosim.core.errors import InputError
from cosim.core.types import Array, BusId, bus_id
from cosim.io.files import CaseFile, decode
from cosim.io.grids.matpower import GENCOST_LAYOUT, read_cost_tables
from cosim.io.grids.records import Record, identifier, to_number
from cosim.io.tables.headers import read_sheet, read_table
from cosim.io.tables.sheets import XLS_MARK, XLSX_MARK, Sheet, content_sheets, frame_sheet
from cosim.io.tables.table import BUS, POWER_MW, PRICE, PRICE_SLOPE, Column, Table, TableSource

AMS_SHEET = "GCost"
AMS_BASE_MVA = 100.0
_AMS_GENERATORS = ("PV", "Slack")
_GENCOST_MARK = r"(?m)^[^%\n]*\bgencost\s*="
# The codes for the two forms of a cost, in MATPOWER and in AMS.
_PIECEWISE_LINEAR = 1
_POLYNOMIAL = 2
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
    """One generator's cost in $/h, as a function of its whole output in MW.

    Attributes:
        where: The file and the row, for messages.
        number: The row's number in its table.
        bus: The generator's bus.
        id: Its machine ID, if the file gives one.
        cost: A polynomial, or the corners of a piecewise-linear cost as rows of MW and $/h.
        min_mw: Its minimum output, or NaN where the file gives none.
        max_mw: Its maximum output, likewise.
        online: Whether the file has it in service.
        power_mw: The file's own schedule, which tells generators at one bus apart.
        controllable: False for AMS's ctrl = 0. Both limits are then the file's schedule.
    """

    where: str
    number: int
    bus: BusId
    id: str | None
    cost: Polynomial | Array
    min_mw: float
    max_mw: float
    online: bool = True
    power_mw: float | None = None
    controllable: bool = True


class _AmsGenerator(NamedTuple):
    bus: BusId
    online: bool
    controllable: bool
    min_mw: float
    max_mw: float
    power_mw: float


def read_cost_rows(
    source: "CaseFile | TableSource", ams_base_mva: float = AMS_BASE_MVA
) -> tuple[list[CostRow], str]:
    """Return each generator's cost, and the name of the form that they came in. The content decides that.

    An AMS case does not state its system base, so `ams_base_mva` gives it.
    """
    if isinstance(source, CaseFile):
        sheets = _ams_sheets(source)
        if sheets:
            return _ams_rows(sheets, ams_base_mva), f"AMS's {AMS_SHEET}, per p.u. on {ams_base_mva:g} MVA"
        if _is_matpower(source):
            return _gencost_rows(source), "MATPOWER's gencost"
    return _table_rows(source), "a table"


def holds_costs(case: CaseFile) -> bool:
    """Return whether a grid file that has already been read has a table of costs, sound or not."""
    if case.suffix == ".xlsx":
        with zipfile.ZipFile(io.BytesIO(case.content)) as archive:
            workbook = archive.read("xl/workbook.xml")
        return f'name="{AMS_SHEET.lower()}"'.encode() in workbook.lower()
    if case.suffix == ".json":
        return f'"{AMS_SHEET}"' in decode(case.content, case.path)
    return case.suffix == ".m" and _assigns_gencost(case)


def _table_rows(source: "CaseFile | TableSource") -> list[CostRow]:
    table = read_table(source, kind="cost", columns=_COLUMNS, required=["bus", "c1"])
    coefficients = np.c_[table.numbers("c0", empty=0.0), table.numbers("c1"), table.numbers("c2", empty=0.0)]
    min_mw = _nan_if_infinite(table.numbers("pmin", empty=-np.inf))
    max_mw = _nan_if_infinite(table.numbers("pmax", empty=np.inf))
    machine_ids = [identifier(text) if text else text for text in table.texts("id")]
    online = table.numbers("status", empty=1.0) > 0
    return [
        CostRow(
            where=table.where(row),
            number=table.row_numbers[row],
            bus=bus,
            id=machine_ids[row],
            cost=Polynomial(coefficients[row]),
            min_mw=min_mw[row],
            max_mw=max_mw[row],
            online=online[row],
        )
        for row, bus in enumerate(table.buses("bus"))
    ]


def _nan_if_infinite(limits: Array) -> Array:
    return np.where(np.isinf(limits), np.nan, limits)


def _is_matpower(file: CaseFile) -> bool:
    if file.suffix == ".mat":
        raise InputError(
            f"{file.path} is a binary MATLAB file. Save the case as a .m file with savecase.",
            kind="unsupported",
            file=file.path,
        )
    is_workbook = file.content.startswith((XLSX_MARK, XLS_MARK))
    has_gencost = not is_workbook and _assigns_gencost(file)
    return has_gencost or file.suffix == ".m"


def _assigns_gencost(file: CaseFile) -> bool:
    return bool(re.search(_GENCOST_MARK, decode(file.content, file.path)))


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
            where=f"{cost.where} (row {number} of mpc.gencost)",
            number=number,
            bus=generator.whole("GEN_BUS", None),
            id=None,
            cost=_gencost(cost),
            min_mw=generator.number("PMIN"),
            max_mw=generator.number("PMAX"),
            online=generator.number("GEN_STATUS") > 0,
            power_mw=generator.number("PG"),
        )
        for number, (generator, cost) in enumerate(zip(generators, costs, strict=False), 1)
    ]


def _gencost(record: Record) -> Polynomial | Array:
    """Return the cost in one row of mpc.gencost, in the form of `CostRow.cost`."""
    if record.code("MODEL", None, (_PIECEWISE_LINEAR, _POLYNOMIAL)) == _POLYNOMIAL:
        highest_order_first = _gencost_values(record, values_per_term=1, min_terms=1)
        return Polynomial(highest_order_first[::-1])
    points = _gencost_values(record, values_per_term=2, min_terms=2).reshape(-1, 2)
    if (np.diff(points[:, 0]) <= 0).any():
        raise record.refusal(
            "the points of this piecewise-linear cost do not rise in MW. Sort them.",
            kind="invalid",
            field="COST",
        )
    return points


def _gencost_values(record: Record, values_per_term: int, min_terms: int) -> Array:
    """Return the values after NCOST, which counts the terms: coefficients, or points of two values."""
    term_count = record.whole("NCOST", None)
    value_count = term_count * values_per_term
    end = len(GENCOST_LAYOUT.split()) + value_count
    # Anything but zeros after the cost is a sign of decimal commas.
    has_surplus = any(map(to_number, record.fields[end:]))
    if term_count < min_terms or end > len(record.fields) or has_surplus:
        remedy = "Give the number of coefficients or points that follow it, and a point in each decimal"
        raise record.error("NCOST", remedy)
    names = [f"COST({number})" for number in range(1, value_count + 1)]
    with_costs = replace(record, layout=" ".join([GENCOST_LAYOUT, *names]))
    return np.array([with_costs.number(name, None) for name in names])


def _ams_sheets(file: CaseFile) -> dict[str, Sheet]:
    """Return the sheets of an AMS case by their names in lower case, or none if the file is no such case."""
    sheets = {}
    if file.content.startswith(XLSX_MARK):
        sheets = {str(sheet.title).strip().lower(): sheet for sheet in content_sheets(file)}
    elif file.suffix == ".json":
        sheets = _ams_json_sheets(file)
    if AMS_SHEET.lower() in sheets:
        return sheets
    if "slack" in sheets or file.suffix == ".json":
        raise InputError(
            f"{file.path} has no sheet {AMS_SHEET}. Give an AMS case with costs, or a table of them.",
            kind="missing",
            file=file.path,
            field=AMS_SHEET,
        )
    return {}


def _ams_json_sheets(file: CaseFile) -> dict[str, Sheet]:
    import pandas as pd

    try:
        tables = json.loads(decode(file.content, file.path))
        names = [name for name in (AMS_SHEET, *_AMS_GENERATORS) if tables.get(name)]
        return {name.lower(): frame_sheet(pd.DataFrame(tables[name]), file.path, name) for name in names}
    except (ValueError, TypeError, AttributeError, RecursionError):
        raise InputError(
            f"{file.path} is not an AMS case in JSON. Write it again with AMS.",
            kind="unreadable",
            file=file.path,
        ) from None


def _ams_table(sheet: Sheet, *, texts: list[str], numbers: list[str], required: list[str]) -> Table:
    columns = dict.fromkeys(texts, Column()) | dict.fromkeys(numbers, _NUMBER)
    return read_sheet(sheet, columns, required)


def _ams_generators(sheet: Sheet, base_mva: float) -> dict[BusId, _AmsGenerator]:
    """Return the generators of one sheet, by their idx."""
    table = _ams_table(
        sheet, texts=["idx", "bus"], numbers=["u", "ctrl", "p0", "pmin", "pmax"], required=["idx", "bus"]
    )
    min_mw = _nan_if_infinite(base_mva * table.numbers("pmin", empty=-np.inf))
    max_mw = _nan_if_infinite(base_mva * table.numbers("pmax", empty=np.inf))
    power_mw = base_mva * table.numbers("p0", empty=0.0)
    online = table.numbers("u", empty=1.0) > 0
    controllable = table.numbers("ctrl", empty=1.0) != 0
    buses = table.buses("bus")
    return {
        bus_id(str(idx)): _AmsGenerator(
            bus=buses[row],
            online=online[row],
            controllable=controllable[row],
            min_mw=min_mw[row] if controllable[row] else power_mw[row],
            max_mw=max_mw[row] if controllable[row] else power_mw[row],
            power_mw=power_mw[row],
        )
        for row, idx in enumerate(table.texts("idx"))
    }


def _ams_rows(sheets: dict[str, Sheet], base_mva: float) -> list[CostRow]:
    generators: dict[BusId, _AmsGenerator] = {}
    for name in map(str.lower, _AMS_GENERATORS):
        if name in sheets:
            generators |= _ams_generators(sheets[name], base_mva)

    table = _ams_table(
        sheets[AMS_SHEET.lower()],
        texts=["gen"],
        numbers=["u", "type", "c2", "c1", "c0"],
        required=["gen", "c1"],
    )
    is_polynomial = table.numbers("type", empty=float(_POLYNOMIAL)) == _POLYNOMIAL
    problem = f"is not {_POLYNOMIAL}. AMS holds only polynomial costs; give those"
    table.require(is_polynomial, "type", problem, kind="unsupported")
    # AMS's costs are functions of the output in p.u.
    by_order = [table.numbers(f"c{order}", empty=0.0) / base_mva**order for order in range(3)]
    coefficients = np.transpose(by_order)
    in_use = table.numbers("u", empty=1.0) > 0

    rows = []
    for row, idx in enumerate(table.texts("gen")):
        generator = generators.get(bus_id(str(idx)))
        if generator is None:
            names = " or ".join(_AMS_GENERATORS)
            problem = f"no sheet {names} has a generator {idx!r}. Give the whole AMS case"
            raise table.error(row, "gen", problem, kind="unknown")
        rows.append(
            CostRow(
                where=table.where(row),
                number=table.row_numbers[row],
                bus=generator.bus,
                id=None,
                cost=Polynomial(coefficients[row]),
                min_mw=generator.min_mw,
                max_mw=generator.max_mw,
                online=generator.online and in_use[row],
                power_mw=generator.power_mw,
                controllable=generator.controllable,
            )
        )
    return rows
