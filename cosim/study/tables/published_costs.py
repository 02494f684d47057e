"""Units from published costs. The law needs strictly convex quadratics, so the true costs are kept beside."""

from dataclasses import dataclass, replace

import numpy as np

from cosim.core.errors import InputError, listing
from cosim.core.types import Array, BusId
from cosim.study.costs.functions import Costs
from cosim.study.costs.matching import Matched
from cosim.study.costs.supply import Supply
from cosim.study.costs.unit_generators import UnitGenerators, unit_generators
from cosim.study.grid import Grid
from cosim.study.settings import UnitSettings
from cosim.study.tables.units import UnitRows
from cosim.study.units import Units


@dataclass(frozen=True, eq=False)
class Published:
    source: str
    """The file's name and form, in words."""
    supplies: dict[BusId, Supply]
    """The true costs, for the units that have a published one."""
    schedule_cost: float
    least_a: float
    """In $/MW²h."""
    curved: tuple[BusId, ...]
    """The units that got `least_a`."""
    fitted: tuple[BusId, ...]
    """The others whose true cost is no quadratic."""
    generators: UnitGenerators

    def cost(self, units: Units, injection_mw: Array) -> float:
        """The true cost in $/h, beyond that at the schedule."""
        own = units.costs.value(injection_mw / units.base_mva) * units.costs.scale
        rows = zip(units.buses, injection_mw.tolist(), own.tolist(), strict=True)
        return sum(self.supplies[bus].cost(mw) if bus in self.supplies else cost for bus, mw, cost in rows)


def published_units(
    matched: Matched, source: str, grid: Grid, settings: UnitSettings, table: UnitRows | None
) -> tuple[Units, Published, list[str]]:
    """A unit table chooses the buses and actuators, may narrow the limits, and may add units."""
    rows, notes = _rows(matched.supplies, grid, settings, table)
    supplies = {bus: matched.supplies[bus] for bus in rows.buses if bus in matched.supplies}
    usual = [price for supply in supplies.values() if (price := abs(supply.marginal(0.0).mean()))]
    usual_price = float(np.median(usual)) if usual else 1.0
    widest_mw = max(min(np.ptp(item.power_mw), max(grid.load_mw.sum(), 1.0)) for item in supplies.values())
    least_a = float(f"{settings.least_price_rise * usual_price / (2 * widest_mw):.2g}")

    a = rows.a.copy()
    b = rows.b.copy()
    curved = []
    fitted = []
    for unit, (bus, touch_mw, price) in enumerate(zip(rows.buses, *_cheapest(rows, supplies), strict=True)):
        if supply := supplies.get(bus):
            own_a = supply.slope(touch_mw) / 2
            a[unit] = max(own_a, least_a)
            b[unit] = price - 2 * a[unit] * touch_mw
            if own_a < least_a:
                curved.append(bus)
            elif not np.allclose(supply.price, b[unit] + 2 * a[unit] * supply.power_mw, rtol=1e-9):
                fitted.append(bus)
    if curved:
        notes.append(
            f"The law needs strictly convex costs, so those that are linear or nearly so get a curvature of "
            f"{least_a:g} $/MW²h (units.least_price_rise): at bus {listing(curved, 30)}."
        )
    if fitted:
        notes.append(
            "The law takes a quadratic for each cost that is not one, which touches it at the cheapest "
            f"schedule: at bus {listing(fitted, 30)}."
        )
    a, b = (np.array([float(f"{value:.12g}") for value in part]) for part in (a, b))
    limits_pu = rows.min_mw / grid.base_mva, rows.max_mw / grid.base_mva
    units = Units(
        rows.buses,
        Costs.in_money(a, b, grid.base_mva),
        *limits_pu,
        rows.governed,
        grid.base_mva,
        rows.hardware,
    )
    heading = (
        f"The costs of {len(supplies)} units are from {source}; their usual marginal cost is "
        f"{usual_price:.4g} $/MWh."
    )
    generators = unit_generators(matched.generators, grid, units.buses)
    published = Published(
        source, supplies, matched.schedule_cost, least_a, tuple(curved), tuple(fitted), generators
    )
    return units, published, [heading, *matched.notes, *notes]


def _rows(
    supplies: dict[BusId, Supply], grid: Grid, settings: UnitSettings, table: UnitRows | None
) -> tuple[UnitRows, list[str]]:
    """The units, with their limits within those of their generators and their governors."""
    rows = table or UnitRows.blank(tuple(supplies), settings)
    ranges_mw = np.array(
        [supplies[bus].power_mw[[0, -1]] if bus in supplies else (-np.inf, np.inf) for bus in rows.buses]
    )
    published = np.array([bus in supplies for bus in rows.buses])
    governors_mw = grid.base_mva * np.array(
        [grid.governor_range_pu.get(bus, (-np.inf, np.inf)) for bus in rows.buses]
    )
    governors_mw[~(rows.governed & published)] = -np.inf, np.inf
    within_mw = np.clip(governors_mw, ranges_mw[:, :1], ranges_mw[:, 1:])
    narrower = published & ~np.isclose(within_mw, ranges_mw, atol=0.05).all(axis=1)
    # Rounded, since a generator on its limit is left with the power flow's tolerance.
    min_mw, max_mw = np.clip([rows.min_mw, rows.max_mw], *within_mw.T).round(4) + 0.0
    ungoverned = rows.governed & np.array([bus not in grid.governor_range_pu for bus in rows.buses])
    stuck = (min_mw == max_mw) | (ungoverned & (table is None))
    costless = ~published & np.isnan(rows.a)
    if not (published & ~stuck).any():
        raise InputError(
            f"No unit can move with these costs, which are for bus {listing(supplies)}. "
            + (
                "Put units there in the unit table, or do without it."
                if table
                else "Use units.actuator = 'inverter'."
            ),
            kind="conflict",
            field="units.table" if table else "units.actuator",
        )
    buses = np.array(rows.buses, dtype=object)
    lists = {
        "The unit table has no row for these buses, so their generators keep their schedule": [
            bus for bus in supplies if bus not in rows.buses
        ],
        "The published costs replace those of the unit table": buses[published & ~np.isnan(rows.a)],
        "These rows of the unit table have no published cost, nor 'a' and 'b', and are left out": buses[
            costless
        ],
        "These generators have no governor that can move, or no room, and keep their schedule": buses[stuck],
        "These units are held to their governors' range, which is narrower than the published one": buses[
            narrower & ~stuck
        ],
    }
    notes = [f"{words}: bus {listing(items, 30)}." for words, items in lists.items() if len(items)]
    return replace(rows, min_mw=min_mw, max_mw=max_mw).select(~costless & ~stuck), notes


def _cheapest(rows: UnitRows, supplies: dict[BusId, Supply]) -> tuple[Array, Array]:
    """The true costs' lossless optimum with no change in demand, and each unit's marginal cost there.

    Among equal costs it is the one that moves the units least.
    """
    reach_mw = sum(np.ptp(supply.power_mw) for supply in supplies.values())
    curves = []
    for bus, a, b, *limits_mw in zip(rows.buses, rows.a, rows.b, rows.min_mw, rows.max_mw, strict=True):
        ends_mw = np.clip(limits_mw, -reach_mw, reach_mw)
        curves.append(supplies.get(bus) or Supply(ends_mw, b + 2 * a * ends_mw))

    def offered_mw(price: Array | float) -> Array:
        return np.stack([curve.offered_mw(price) for curve in curves], axis=-1).clip(rows.min_mw, rows.max_mw)

    # Between these the total is a straight line.
    ends = [
        curve.marginal(np.clip(limits_mw, -reach_mw, reach_mw)).ravel()
        for curve, *limits_mw in zip(curves, rows.min_mw, rows.max_mw, strict=True)
    ]
    prices = np.unique(np.concatenate([*(curve.price for curve in curves), *ends]))
    total = Supply(np.maximum.accumulate(offered_mw(prices).sum(axis=-1).T.ravel()), np.repeat(prices, 2))
    price = float(total.marginal(0.0).mean())
    low_mw, high_mw = offered_mw(price)
    shifts_mw = np.unique([low_mw, high_mw])
    shift_mw = np.interp(0.0, shifts_mw[:, None].clip(low_mw, high_mw).sum(axis=1), shifts_mw)
    power_mw = np.clip(shift_mw, low_mw, high_mw)
    return power_mw, np.array(
        [np.clip(price, *curve.marginal(mw)) for curve, mw in zip(curves, power_mw, strict=True)]
    )
