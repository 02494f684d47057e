"""Units from published costs. The law needs strictly convex quadratics, so the true costs are kept beside."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from cosim.core.errors import InputError, listing
from cosim.core.types import Array, BusId
from cosim.study.costs.functions import Costs
from cosim.study.costs.matching import ROUNDING_MW, Matched
from cosim.study.costs.supply import Supply
from cosim.study.costs.unit_generators import UnitGenerators, unit_generators
from cosim.study.grid import Grid
from cosim.study.settings import UnitSettings
from cosim.study.tables.units import UnitRows, to_digits
from cosim.study.units import Units

_UNLIMITED = (-np.inf, np.inf)
# A generator on its limit is left with the power flow's tolerance, so limits in MW are rounded.
_LIMIT_DECIMALS = 4
_COEFFICIENT_DIGITS = 12
_MAX_LISTED = 30


@dataclass(frozen=True, eq=False)
class Published:
    """The published costs of a study's units, and how the quadratics that the law uses differ from them.

    Attributes:
        source: The file's name and form, in words.
        supplies: The true supply curve of each unit that has a published cost.
        schedule_cost: The cost of all matched generators at their schedule, in $/h.
        least_a: The minimum quadratic coefficient, in $/MW²h.
        curved: The units whose cost is linear or nearly so, and which got `least_a`.
        fitted: The other units whose true cost is no quadratic.
        generators: The generators that each unit stands for.
    """

    source: str
    supplies: dict[BusId, Supply]
    schedule_cost: float
    least_a: float
    curved: tuple[BusId, ...]
    fitted: tuple[BusId, ...]
    generators: UnitGenerators

    def cost(self, units: Units, injection_mw: Array) -> float:
        """Return the true cost of the units' injections in $/h, beyond that at the schedule."""
        # A unit with no published cost has the quadratic of its row.
        costs = (units.costs.value(injection_mw / units.base_mva) * units.costs.scale).tolist()
        for unit, bus in enumerate(units.buses):
            if bus in self.supplies:
                costs[unit] = self.supplies[bus].cost(float(injection_mw[unit]))
        return sum(costs)


class _Quadratics(NamedTuple):
    """Each unit's cost as a·P² + b·P, and the buses at which that is not the true cost. See `Published`."""

    a: Array
    b: Array
    curved: tuple[BusId, ...]
    fitted: tuple[BusId, ...]


def published_units(
    matched: Matched, source: str, grid: Grid, settings: UnitSettings, table: UnitRows | None
) -> tuple[Units, Published, list[str]]:
    """Return the units with quadratic costs, their true costs, and notes. `source` describes the costs' file.

    A unit table chooses the buses and actuators, may narrow the limits, and may add units.
    """
    rows, row_notes = _movable_rows(matched.supplies, grid, settings, table)
    supplies = {bus: matched.supplies[bus] for bus in rows.buses if bus in matched.supplies}
    usual_price = _usual_price(supplies.values())
    min_a = _min_curvature(supplies.values(), settings.least_price_rise * usual_price, grid)
    quadratics = _fit_quadratics(rows, supplies, min_a)

    units = Units(
        rows.buses,
        Costs.in_money(quadratics.a, quadratics.b, grid.base_mva),
        min_pu=rows.min_mw / grid.base_mva,
        max_pu=rows.max_mw / grid.base_mva,
        governed=rows.governed,
        base_mva=grid.base_mva,
        given_hardware=rows.hardware,
    )
    published = Published(
        source=source,
        supplies=supplies,
        schedule_cost=matched.schedule_cost,
        least_a=min_a,
        curved=quadratics.curved,
        fitted=quadratics.fitted,
        generators=unit_generators(matched.generators, grid, units.buses),
    )
    summary = (
        f"The costs of {len(supplies)} units are from {source}; their usual marginal cost is "
        f"{usual_price:.4g} $/MWh."
    )
    return units, published, [summary, *matched.notes, *row_notes, *_fit_notes(published)]


def _usual_price(supplies: Collection[Supply]) -> float:
    """Return the median marginal cost at the schedule, among those that are not zero."""
    prices = [abs(supply.marginal(0.0).mean()) for supply in supplies]
    nonzero_prices = [price for price in prices if price]
    return float(np.median(nonzero_prices)) if nonzero_prices else 1.0


def _min_curvature(supplies: Collection[Supply], price_rise: float, grid: Grid) -> float:
    """Return the a, to two digits, at which marginal cost rises by so much over the widest unit's range."""
    load_mw = max(grid.load_mw.sum(), 1.0)
    widest_mw = min(max(np.ptp(supply.power_mw) for supply in supplies), load_mw)
    return float(f"{price_rise / (2 * widest_mw):.2g}")


def _fit_quadratics(rows: UnitRows, supplies: dict[BusId, Supply], min_a: float) -> _Quadratics:
    """Return quadratics that touch the true costs at the cheapest schedule, so that it stays the optimum."""
    cheapest_mw, prices = _cheapest_schedule(rows, supplies)
    a = rows.a.copy()
    b = rows.b.copy()
    curved = []
    fitted = []
    for unit, bus in enumerate(rows.buses):
        if bus not in supplies:
            continue
        supply = supplies[bus]
        true_a = supply.slope(cheapest_mw[unit]) / 2
        a[unit] = max(true_a, min_a)
        b[unit] = prices[unit] - 2 * a[unit] * cheapest_mw[unit]
        if true_a < min_a:
            curved.append(bus)
        elif not np.allclose(supply.price, b[unit] + 2 * a[unit] * supply.power_mw, rtol=1e-9):
            fitted.append(bus)
    return _Quadratics(
        to_digits(a, _COEFFICIENT_DIGITS), to_digits(b, _COEFFICIENT_DIGITS), tuple(curved), tuple(fitted)
    )


def _fit_notes(published: Published) -> list[str]:
    notes = []
    if published.curved:
        notes.append(
            "The law needs strictly convex costs, so those that are linear or nearly so get a curvature of "
            f"{published.least_a:g} $/MW²h (units.least_price_rise): at bus "
            f"{listing(published.curved, _MAX_LISTED)}."
        )
    if published.fitted:
        notes.append(
            "The law takes a quadratic for each cost that is not one, which touches it at the cheapest "
            f"schedule: at bus {listing(published.fitted, _MAX_LISTED)}."
        )
    return notes


def _movable_rows(
    supplies: dict[BusId, Supply], grid: Grid, settings: UnitSettings, table: UnitRows | None
) -> tuple[UnitRows, list[str]]:
    """Return the units that have a cost and can move, within their generators' limits, and notes."""
    rows = table or UnitRows.blank(tuple(supplies), settings)
    is_published = np.array([bus in supplies for bus in rows.buses])
    has_own_cost = ~np.isnan(rows.a)
    rows, is_held_by_governor = _within_generator_limits(rows, supplies, grid)

    is_stuck = rows.min_mw == rows.max_mw
    if table is None:
        # A table that asks for a governor where there is none is refused later.
        has_governor = np.array([bus in grid.governor_range_pu for bus in rows.buses])
        is_stuck |= rows.governed & ~has_governor
    if not (is_published & ~is_stuck).any():
        raise _no_unit_can_move(supplies, has_table=table is not None)
    has_cost = is_published | has_own_cost

    def buses(which: Array) -> list[BusId]:
        return list(compress(rows.buses, which))

    without_row = [bus for bus in supplies if bus not in rows.buses]
    remarks = [
        ("The unit table has no row for these buses, so their generators keep their schedule", without_row),
        ("The published costs replace those of the unit table", buses(is_published & has_own_cost)),
        (
            "These rows of the unit table have no published cost, nor 'a' and 'b', and are left out",
            buses(~has_cost),
        ),
        (
            "These generators have no governor that can move, or no room, and keep their schedule",
            buses(is_stuck),
        ),
        (
            "These units are held to their governors' range, which is narrower than the published one",
            buses(is_held_by_governor & ~is_stuck),
        ),
    ]
    notes = [f"{statement}: bus {listing(named, _MAX_LISTED)}." for statement, named in remarks if named]
    return rows.select(has_cost & ~is_stuck), notes


def _within_generator_limits(
    rows: UnitRows, supplies: dict[BusId, Supply], grid: Grid
) -> tuple[UnitRows, Array]:
    """Return the rows within the published and the governors' limits, and where the latter are narrower."""
    # Each of these has a row for each unit, with its minimum and its maximum.
    published_mw = np.full((len(rows.buses), 2), _UNLIMITED)
    governor_mw = published_mw.copy()
    for unit, bus in enumerate(rows.buses):
        if bus in supplies:
            published_mw[unit] = supplies[bus].limits_mw
            if rows.governed[unit]:
                governor_mw[unit] = grid.base_mva * np.array(grid.governor_range_pu.get(bus, _UNLIMITED))
    allowed_mw = np.clip(governor_mw, published_mw[:, :1], published_mw[:, 1:])
    is_held_by_governor = np.any(~np.isclose(allowed_mw, published_mw, atol=ROUNDING_MW), axis=1)

    limits_mw = np.clip([rows.min_mw, rows.max_mw], allowed_mw[:, 0], allowed_mw[:, 1])
    # Adding zero turns the -0.0 of rounding into 0.0.
    min_mw, max_mw = limits_mw.round(_LIMIT_DECIMALS) + 0.0
    return replace(rows, min_mw=min_mw, max_mw=max_mw), is_held_by_governor


def _no_unit_can_move(buses: Collection[BusId], *, has_table: bool) -> InputError:
    problem = f"No unit can move with these costs, which are for bus {listing(buses)}."
    if has_table:
        message = f"{problem} Put units there in the unit table, or do without it."
        return InputError(message, kind="conflict", field="units.table")
    return InputError(f"{problem} Use units.actuator = 'inverter'.", kind="conflict", field="units.actuator")


def _cheapest_schedule(rows: UnitRows, supplies: dict[BusId, Supply]) -> tuple[Array, Array]:
    """Return the true costs' lossless optimum with no change in demand, and each unit's marginal cost there.

    Among schedules of equal cost it is the one that moves the units least.
    """
    # No unit can move further than all the others can make up for.
    reach_mw = sum(np.ptp(supply.power_mw) for supply in supplies.values())
    limits_mw = np.column_stack([rows.min_mw, rows.max_mw]).clip(-reach_mw, reach_mw)
    curves = []
    for unit, bus in enumerate(rows.buses):
        if bus in supplies:
            curves.append(supplies[bus])
        else:
            curves.append(Supply(limits_mw[unit], rows.b[unit] + 2 * rows.a[unit] * limits_mw[unit]))

    def offered_mw(price: Array | float) -> Array:
        by_unit_mw = np.stack([curve.offered_mw(price) for curve in curves], axis=-1)
        return by_unit_mw.clip(rows.min_mw, rows.max_mw)

    # The total is a straight line between the prices at the units' corners and limits.
    corner_prices = [curve.price for curve in curves]
    limit_prices = [curve.marginal(limits_mw[unit]).ravel() for unit, curve in enumerate(curves)]
    prices = np.unique(np.concatenate(corner_prices + limit_prices))
    total = Supply.from_offers(prices, offered_mw(prices).sum(axis=-1))
    price = float(total.marginal(0.0).mean())

    # Units with a flat cost at this price may be anywhere in a range. They move alike, to a total of zero.
    low_mw, high_mw = offered_mw(price)
    moves_mw = np.unique([low_mw, high_mw])
    totals_mw = moves_mw[:, None].clip(low_mw, high_mw).sum(axis=1)
    power_mw = np.clip(np.interp(0.0, totals_mw, moves_mw), low_mw, high_mw)

    marginal_costs = []
    for curve, unit_mw in zip(curves, power_mw, strict=True):
        below, above = curve.marginal(unit_mw)
        marginal_costs.append(np.clip(price, below, above))
    return power_mw, np.array(marginal_costs)
