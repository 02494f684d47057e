"""The table of units in a report."""

from typing import Any

import numpy as np

from cosim.checks.figures.optimality import Optimality
from cosim.checks.figures.quality import unit_mileage_mw
from cosim.core.types import BusId
from cosim.dispatch.model import Optimum
from cosim.dispatch.network import NetworkOptimum
from cosim.records.dispatch import UnitRow
from cosim.simulate.run import Run
from cosim.simulate.settling import final_injection_mw
from cosim.study.study import Study
from cosim.study.tables.hardware import hardware_columns
from cosim.study.units import Units


def unit_rows(study: Study, dispatched_buses: tuple[BusId, ...], optimum: Optimum | None) -> list[UnitRow]:
    """Return a row for each of a study's units. `optimum` has those at `dispatched_buses`, in that order."""
    units = study.units
    index_in_optimum = {bus: index for index, bus in enumerate(dispatched_buses)}
    rows = [
        _unit_row(units, unit, optimum, index_in_optimum.get(bus)) for unit, bus in enumerate(units.buses)
    ]
    _add_hardware(rows, units)
    return rows


def simulated_unit_rows(study: Study, run: Run, optimality: Optimality | None) -> list[UnitRow]:
    """Return a row for every unit of a study, with its state at the end of a run beside its optimum."""
    if optimality:
        rows = unit_rows(study, optimality.units.buses, optimality.optimum)
    else:
        rows = unit_rows(study, (), None)
    _add_final_state(rows, study, run, optimality)
    if optimality and isinstance(optimality.network, NetworkOptimum):
        dispatched_rows = [row for row in rows if row.in_dispatch]
        for row, price in zip(dispatched_rows, optimality.network.unit_price.tolist(), strict=True):
            row.nodal_price = price
    _add_charge(rows, study, run)
    if run.completed and run.timeline.moving:
        for row, mileage_mw in zip(rows, unit_mileage_mw(study, run).tolist(), strict=True):
            row.mileage_mw = mileage_mw
    return rows


def _unit_row(units: Units, unit: int, optimum: Optimum | None, index_in_optimum: int | None) -> UnitRow:
    optimal: dict[str, Any] = dict.fromkeys(("optimal_mw", "marginal_cost", "binding", "limit_multiplier"))
    if optimum and index_in_optimum is not None:
        optimal = {
            "optimal_mw": optimum.injection_mw[index_in_optimum],
            "marginal_cost": optimum.marginal_cost[index_in_optimum],
            "binding": optimum.binding[index_in_optimum],
            "limit_multiplier": optimum.limit_multiplier[index_in_optimum],
        }
    costs = units.costs
    row = UnitRow(
        bus=units.buses[unit],
        cost=costs.coefficient[unit],
        actuator="governor" if units.governed[unit] else "inverter",
        min_mw=units.min_pu[unit] * units.base_mva,
        max_mw=units.max_pu[unit] * units.base_mva,
        **optimal,
    )
    if costs.money:
        # Fifteen digits undo the rounding of the conversion, and give back the number that the user wrote.
        row.linear_cost = float(f"{costs.offset[unit] * costs.price_scale:.15g}")
    if units.areas:
        row.area = units.areas[units.area[unit]]
    return row


def _add_hardware(rows: list[UnitRow], units: Units) -> None:
    """Copy the hardware columns that the unit table has."""
    for column, values in hardware_columns(units.hardware, units.base_mva).items():
        # In a report, `state_of_charge` is that at the end of the run.
        field = "start_charge" if column == "state_of_charge" else column
        for row, value in zip(rows, values.tolist(), strict=True):
            setattr(row, field, None if np.isnan(value) else value)


def _add_final_state(rows: list[UnitRow], study: Study, run: Run, optimality: Optimality | None) -> None:
    """Give each row the simulated injection and marginal cost, and the error against the optimum."""
    errors = dict(zip(optimality.units.buses, optimality.errors.tolist(), strict=True)) if optimality else {}
    # Under a moving load there is no optimum, and every unit in service counts as dispatched.
    dispatched_buses = set(study.units.select(run.final.active).buses if run.ends_moving else errors)
    injection_mw = final_injection_mw(study, run)
    marginal_cost = study.units.costs.reported_marginal(injection_mw / study.units.base_mva)
    for unit, row in enumerate(rows):
        row.in_dispatch = row.bus in dispatched_buses
        row.error = errors.get(row.bus)
        row.optimal_marginal_cost = row.marginal_cost
        row.injection_mw = float(injection_mw[unit]) if run.completed else None
        row.marginal_cost = float(marginal_cost[unit]) if run.completed else None


def _add_charge(rows: list[UnitRow], study: Study, run: Run) -> None:
    if run.traces.charge is None:
        return
    for unit in np.flatnonzero(study.units.hardware.stores):
        charge = run.traces.charge[:, unit].clip(0, 1).tolist()
        row = rows[unit]
        row.lowest_charge = min(charge)
        row.highest_charge = max(charge)
        row.state_of_charge = charge[-1] if run.completed else None
