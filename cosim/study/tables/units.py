"""The table of units: their buses, costs, limits and actuators."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from cosim.core.errors import InputError
from cosim.core.types import Array, BusId
from cosim.io.tables.csv_writing import csv_text
from cosim.io.tables.headers import read_table
from cosim.io.tables.table import BUS, POWER_MW, PRICE, PRICE_SLOPE, Column, Table, TableSource
from cosim.study.costs.functions import Costs, CustomCost
from cosim.study.costs.supply import Supply
from cosim.study.settings import UnitSettings
from cosim.study.tables.hardware import HARDWARE_COLUMNS, SPELLINGS, hardware_columns, read_hardware
from cosim.study.units import Hardware, Units

if TYPE_CHECKING:
    import pandas as pd

_PER_UNIT = Column(
    unit="p.u., while costs in money go in 'a' and 'b'", unit_pattern="(?!.*[kmg]w).*", numeric=True
)
_COLUMNS = {
    "bus": BUS,
    "cost": _PER_UNIT,
    "constant": _PER_UNIT,
    "a": PRICE_SLOPE,
    "b": PRICE,
    "scale": _PER_UNIT,
    "min_mw": POWER_MW,
    "max_mw": POWER_MW,
    "actuator": Column(),
    **HARDWARE_COLUMNS,
    **SPELLINGS,
}
_COST_FORMS = {"cost": "cost", "constant": "cost", "a": "a", "b": "a", "scale": "scale"}


@dataclass(frozen=True, eq=False)
class UnitRows:
    """A unit table beside published costs, where a row needs no cost of its own."""

    buses: tuple[BusId, ...]
    a: Array
    """NaN for a row with no cost in money."""
    b: Array
    min_mw: Array
    max_mw: Array
    governed: Array
    hardware: Hardware | None

    @classmethod
    def blank(cls, buses: tuple[BusId, ...], settings: UnitSettings) -> Self:
        none = np.full(len(buses), np.inf)
        governed = np.full(len(buses), settings.actuator == "governor")
        return cls(buses, np.nan * none, np.nan * none, -none, none, governed, None)

    def select(self, which: Array) -> "UnitRows":
        buses, *columns, hardware = vars(self).values()
        kept = [*(column[which] for column in columns), hardware and hardware.select(which)]
        return UnitRows(tuple(compress(buses, which)), *kept)


def read_unit_rows(
    source: TableSource, buses: Sequence[BusId], base_mva: float, settings: UnitSettings
) -> UnitRows:
    table = read_table(source, kind="unit", columns=_COLUMNS, required=["bus"])
    unit_buses = _buses(table, buses)
    (a, b) = (table.numbers(name, empty=np.inf) for name in "ab")
    table.require(a > 0, "a", "is not positive. Give a number above zero")
    for index in np.flatnonzero(np.isinf(a) != np.isinf(b))[:1]:
        raise table.error(
            index,
            "a" if np.isinf(a[index]) else "b",
            "the cell is empty. Give both 'a' and 'b', or neither",
            kind="missing",
        )
    costs = np.where(np.isinf(a), np.nan, [a, b])
    governed = _governed(table, settings)
    return UnitRows(
        unit_buses, costs[0], costs[1], *_limits_mw(table), governed, read_hardware(table, governed, base_mva)
    )


def read_units(
    source: TableSource,
    buses: Sequence[BusId],
    base_mva: float,
    settings: UnitSettings,
    cost_function: Callable[[Any], Any] | None = None,
) -> Units:
    """The units of a file or DataFrame, in its order. `buses` are the grid's buses in service."""
    table = read_table(source, kind="unit", columns=_COLUMNS, required=["bus"])
    form = _cost_form(table, custom=cost_function is not None)
    unit_buses = _buses(table, buses)
    if cost_function is not None:
        costs = Costs.custom(cost_function, table.positive("scale"))
    elif form == "a":
        costs = _money(table, base_mva)
    else:
        constant = table.numbers("constant", empty=0.0)
        costs = Costs.power_law(table.positive("cost"), settings.cost_power, constant)
    (min_mw, max_mw) = _limits_mw(table)
    governed = _governed(table, settings)
    hardware = read_hardware(table, governed, base_mva)
    return Units(unit_buses, costs, min_mw / base_mva, max_mw / base_mva, governed, base_mva, hardware)


def _governed(table: Table, settings: UnitSettings) -> Array:
    return (
        np.array(table.choices("actuator", ("inverter", "governor"), empty=settings.actuator)) == "governor"
    )


def units_csv(units: Units, published: Mapping[BusId, Supply] | None = None) -> str:
    """A table that reads back, given the same `cost_power`, `cost_function` or published costs."""
    frame = units_frame(units)
    for row, bus in enumerate(units.buses):
        if published and bus in published:  # What they give is left to them, so that it can be edited there.
            same = np.isclose(
                [frame.min_mw[row], frame.max_mw[row]], published[bus].power_mw[[0, -1]], atol=1e-4
            )
            frame.loc[row, ["a", "b", *compress(("min_mw", "max_mw"), same)]] = np.nan
    return csv_text(frame)


def units_frame(units: Units) -> "pd.DataFrame":
    import pandas as pd

    costs = units.costs
    table: dict[str, Any] = {"bus": pd.Series(units.buses, dtype=object)}
    if costs.money:
        table |= {"a": costs.coefficient, "b": _tidy(costs.offset * costs.price_scale)}
    else:
        table["scale" if isinstance(costs.base, CustomCost) else "cost"] = costs.coefficient
        if costs.constant.any():
            table["constant"] = costs.constant
    for name, limit_pu in (("min_mw", units.min_pu), ("max_mw", units.max_pu)):
        table[name] = np.where(np.isfinite(limit_pu), _tidy(limit_pu * units.base_mva), np.nan)
    table["actuator"] = np.where(units.governed, "governor", "inverter")
    table |= {
        name: _tidy(values) for name, values in hardware_columns(units.hardware, units.base_mva).items()
    }
    return pd.DataFrame(table)


def _tidy(values: Array) -> Array:
    """Without the rounding that a change of units leaves, such as 7.000000000000001 for 7."""
    return np.array([float(f"{value:.15g}") for value in values])


def _cost_form(table: Table, *, custom: bool) -> str:
    """The leading column of the one way in which the table gives its costs."""
    given = {form: column for column, form in reversed(_COST_FORMS.items()) if column in table}
    if len(given) > 1:
        names = " and ".join(repr(column) for column in reversed(given.values()))
        raise InputError(
            f"{table.label}: columns {names} belong to different forms of cost. Keep 'cost' (with "
            "'constant'), or 'a' (with 'b'), or 'scale'.",
            kind="conflict",
            file=table.file,
        )
    form = next(iter(given), "")
    if custom and form != "scale":
        raise InputError(
            f"{table.label} has no column 'scale', which cost_function needs. "
            "Give each unit's ζ there, in place of any other costs.",
            kind="missing",
            file=table.file,
            field="scale",
        )
    if form == "scale" and not custom:
        raise InputError(
            f"{table.label}: column 'scale' needs a cost_function from Python. "
            "Pass one, or give the costs as 'cost', or as 'a' and 'b'.",
            kind="conflict",
            file=table.file,
            field="scale",
        )
    if form not in table:
        raise InputError(
            f"{table.label} has no column '{form or 'cost'}'. Give 'cost' (c in c·u^r / r), "
            "or 'a' and 'b' (a·P² + b·P in $/h).",
            kind="missing",
            file=table.file,
            field=form or "cost",
        )
    return form


def _buses(table: Table, buses: Sequence[BusId]) -> tuple[BusId, ...]:
    if not len(table):
        raise InputError(
            f"{table.label} has no units. Add a row for each below the header.",
            kind="missing",
            file=table.file,
        )
    first_row: dict[BusId, int] = {}
    for index, position in enumerate(table.bus_positions("bus", buses, among="the grid's buses in service")):
        bus = buses[position]
        if bus in first_row:
            problem = f"bus {bus} is already in row {first_row[bus]}. Keep one row for each bus"
            raise table.error(index, "bus", problem, kind="duplicate")
        first_row[bus] = table.row_numbers[index]
    return tuple(first_row)


def _money(table: Table, base_mva: float) -> Costs:
    currencies = {table.header_units.get(column, "").split("/")[0] for column in "ab"} - {""}
    if len(currencies) > 1:
        raise InputError(
            f"{table.label}: the headers of 'a' and 'b' differ in currency. Use one for both.",
            kind="conflict",
            file=table.file,
            field="b",
        )
    # An empty b is refused: read as zero, it would make that unit the cheapest by far.
    b = table.numbers("b") if "b" in table else np.zeros(len(table))
    return Costs.in_money(table.positive("a"), b, base_mva)


def _limits_mw(table: Table) -> tuple[Array, Array]:
    min_mw = table.numbers("min_mw", empty=-np.inf)
    max_mw = table.numbers("max_mw", empty=np.inf)
    remedy = "Limits are changes from the schedule: subtract the scheduled output"
    table.require(min_mw <= 0, "min_mw", f"is above zero. {remedy}")
    table.require(max_mw >= 0, "max_mw", f"is below zero. {remedy}")
    table.require(
        min_mw < max_mw, "max_mw", "equals min_mw, so the unit cannot move. Widen or delete the row"
    )
    return min_mw, max_mw
