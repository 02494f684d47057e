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
from cosim.study.tables.hardware import HARDWARE_COLUMNS, hardware_columns, read_hardware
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
}
# The columns of each way to give the costs. A form is named after its first column, which it needs.
_COST_FORMS = {"cost": ("cost", "constant"), "a": ("a", "b"), "scale": ("scale",)}
# So many digits drop the rounding that a change of units leaves, such as 7.000000000000001 for 7.
_WRITTEN_DIGITS = 15
# A limit this near to the published one is that limit.
_SAME_LIMIT_MW = 1e-4


@dataclass(frozen=True, eq=False)
class UnitRows:
    """A unit table beside published costs, where a row needs no cost of its own.

    Attributes:
        buses: Each row's bus.
        a: Its quadratic coefficient in $/MW²h; NaN for a row with no cost in money.
        b: Its linear coefficient in $/MWh; NaN likewise.
        min_mw: Its lower limit as a change from the schedule; -inf where there is none.
        max_mw: Its upper limit; inf where there is none.
        governed: True where the unit acts through governors.
        hardware: The table's hardware, if it gives any.
    """

    buses: tuple[BusId, ...]
    a: Array
    b: Array
    min_mw: Array
    max_mw: Array
    governed: Array
    hardware: Hardware | None

    @classmethod
    def blank(cls, buses: tuple[BusId, ...], settings: UnitSettings) -> Self:
        """Return the rows of a table that has nothing but these buses."""
        count = len(buses)
        return cls(
            buses,
            a=np.full(count, np.nan),
            b=np.full(count, np.nan),
            min_mw=np.full(count, -np.inf),
            max_mw=np.full(count, np.inf),
            governed=np.full(count, settings.actuator == "governor"),
            hardware=None,
        )

    def select(self, which: Array) -> "UnitRows":
        """Return the rows for which `which` is true."""
        return UnitRows(
            tuple(compress(self.buses, which)),
            a=self.a[which],
            b=self.b[which],
            min_mw=self.min_mw[which],
            max_mw=self.max_mw[which],
            governed=self.governed[which],
            hardware=self.hardware.select(which) if self.hardware else None,
        )


def read_unit_rows(
    source: TableSource, buses: Sequence[BusId], base_mva: float, settings: UnitSettings
) -> UnitRows:
    """Return a unit table that stands beside published costs. `buses` are the grid's buses in service."""
    table = read_table(source, kind="unit", columns=_COLUMNS, required=["bus"])
    unit_buses = _read_buses(table, buses)
    a, b = _read_optional_money(table)
    governed = _read_governed(table, settings)
    min_mw, max_mw = _read_limits_mw(table)
    return UnitRows(unit_buses, a, b, min_mw, max_mw, governed, read_hardware(table, governed, base_mva))


def read_units(
    source: TableSource,
    buses: Sequence[BusId],
    base_mva: float,
    settings: UnitSettings,
    cost_function: Callable[[Any], Any] | None = None,
) -> Units:
    """Return the units of a file or a DataFrame, in its order. `buses` are the grid's buses in service."""
    table = read_table(source, kind="unit", columns=_COLUMNS, required=["bus"])
    form = _cost_form(table, has_function=cost_function is not None)
    unit_buses = _read_buses(table, buses)
    if cost_function is not None:
        costs = Costs.custom(cost_function, table.positive("scale"))
    elif form == "a":
        costs = _read_money(table, base_mva)
    else:
        constant = table.numbers("constant", empty=0.0)
        costs = Costs.power_law(table.positive("cost"), settings.cost_power, constant)
    min_mw, max_mw = _read_limits_mw(table)
    governed = _read_governed(table, settings)
    hardware = read_hardware(table, governed, base_mva)
    return Units(unit_buses, costs, min_mw / base_mva, max_mw / base_mva, governed, base_mva, hardware)


def units_csv(units: Units, published: Mapping[BusId, Supply] | None = None) -> str:
    """Return units as CSV that reads back, given the same `cost_power`, `cost_function` or published costs.

    What the `published` costs give is left empty, so that it can be edited in their file.
    """
    frame = units_frame(units)
    for row, bus in enumerate(units.buses):
        if published and bus in published:
            limits_mw = [frame.min_mw[row], frame.max_mw[row]]
            is_published = np.isclose(limits_mw, published[bus].limits_mw, atol=_SAME_LIMIT_MW)
            published_limits = compress(("min_mw", "max_mw"), is_published)
            frame.loc[row, ["a", "b", *published_limits]] = np.nan
    return csv_text(frame)


def units_frame(units: Units) -> "pd.DataFrame":
    """Return units as a unit table, with NaN for an empty cell."""
    import pandas as pd

    columns: dict[str, Any] = {"bus": pd.Series(units.buses, dtype=object), **_cost_columns(units.costs)}
    for name, limit_pu in (("min_mw", units.min_pu), ("max_mw", units.max_pu)):
        limit_mw = to_digits(limit_pu * units.base_mva, _WRITTEN_DIGITS)
        columns[name] = np.where(np.isfinite(limit_pu), limit_mw, np.nan)
    columns["actuator"] = np.where(units.governed, "governor", "inverter")
    for name, values in hardware_columns(units.hardware, units.base_mva).items():
        columns[name] = to_digits(values, _WRITTEN_DIGITS)
    return pd.DataFrame(columns)


def to_digits(values: Array, digits: int) -> Array:
    """Return values rounded to so many significant digits."""
    return np.array([float(f"{value:.{digits}g}") for value in values])


def _cost_columns(costs: Costs) -> dict[str, Array]:
    if costs.money:
        return {"a": costs.coefficient, "b": to_digits(costs.offset * costs.price_scale, _WRITTEN_DIGITS)}
    form = "scale" if isinstance(costs.base, CustomCost) else "cost"
    columns = {form: costs.coefficient}
    if costs.constant.any():
        columns["constant"] = costs.constant
    return columns


def _cost_form(table: Table, *, has_function: bool) -> str:
    """Return the one form in which a table gives its costs. Only "scale" goes with a cost function."""
    given = {}
    for form, columns in _COST_FORMS.items():
        present = [column for column in columns if column in table]
        if present:
            given[form] = present[0]
    if len(given) > 1:
        names = " and ".join(repr(column) for column in given.values())
        raise InputError(
            f"{table.label}: columns {names} belong to different forms of cost. Keep 'cost' (with "
            "'constant'), or 'a' (with 'b'), or 'scale'.",
            kind="conflict",
            file=table.file,
        )
    form = next(iter(given), "")
    if has_function and form != "scale":
        raise InputError(
            f"{table.label} has no column 'scale', which cost_function needs. "
            "Give each unit's ζ there, in place of any other costs.",
            kind="missing",
            file=table.file,
            field="scale",
        )
    if form == "scale" and not has_function:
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


def _read_buses(table: Table, buses: Sequence[BusId]) -> tuple[BusId, ...]:
    if not len(table):
        raise InputError(
            f"{table.label} has no units. Add a row for each below the header.",
            kind="missing",
            file=table.file,
        )
    first_row: dict[BusId, int] = {}
    positions = table.bus_positions("bus", buses, among="the grid's buses in service")
    for index, position in enumerate(positions):
        bus = buses[position]
        if bus in first_row:
            problem = f"bus {bus} is already in row {first_row[bus]}. Keep one row for each bus"
            raise table.error(index, "bus", problem, kind="duplicate")
        first_row[bus] = table.row_numbers[index]
    return tuple(first_row)


def _read_money(table: Table, base_mva: float) -> Costs:
    currencies = {table.header_units.get(column, "").split("/")[0] for column in ("a", "b")}
    currencies.discard("")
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


def _read_optional_money(table: Table) -> tuple[Array, Array]:
    """Return a and b, both with NaN for a row that gives neither."""
    a = table.numbers("a", empty=np.inf)
    b = table.numbers("b", empty=np.inf)
    table.require(a > 0, "a", "is not positive. Give a number above zero")
    lacks_a = np.isinf(a)
    half_given = np.flatnonzero(lacks_a != np.isinf(b))
    if len(half_given):
        index = half_given[0]
        column = "a" if lacks_a[index] else "b"
        raise table.error(
            index, column, "the cell is empty. Give both 'a' and 'b', or neither", kind="missing"
        )
    return np.where(lacks_a, np.nan, a), np.where(lacks_a, np.nan, b)


def _read_governed(table: Table, settings: UnitSettings) -> Array:
    actuators = table.choices("actuator", ("inverter", "governor"), empty=settings.actuator)
    return np.array(actuators) == "governor"


def _read_limits_mw(table: Table) -> tuple[Array, Array]:
    min_mw = table.numbers("min_mw", empty=-np.inf)
    max_mw = table.numbers("max_mw", empty=np.inf)
    remedy = "Limits are changes from the schedule: subtract the scheduled output"
    table.require(min_mw <= 0, "min_mw", f"is above zero. {remedy}")
    table.require(max_mw >= 0, "max_mw", f"is below zero. {remedy}")
    table.require(
        min_mw < max_mw, "max_mw", "equals min_mw, so the unit cannot move. Widen or delete the row"
    )
    return min_mw, max_mw
