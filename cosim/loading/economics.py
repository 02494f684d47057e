"""A study's units and line ratings, from whichever files or tables give them."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cosim.core.errors import InputError, listing
from cosim.core.notes import Note, notes_of
from cosim.core.types import Array
from cosim.io.cost_files import AMS_BASE_MVA, AMS_SHEET, holds_costs, read_cost_rows
from cosim.io.files import MAX_CASE_MB, CaseFile, read_bytes
from cosim.io.grids.reading import read_case
from cosim.io.grids.records import identifier
from cosim.io.tables.csv_writing import csv_text
from cosim.loading.consistency import check_governors
from cosim.loading.derive import default_units
from cosim.simulate.andes.case.user_system import is_system, source_file_of
from cosim.study.buses import named_buses, with_bus_numbers
from cosim.study.costs.matching import match_costs
from cosim.study.grid import Grid
from cosim.study.settings import FROM_CASE, UnitSettings
from cosim.study.tables.published_costs import Published, published_units
from cosim.study.tables.ratings import Rating, read_ratings
from cosim.study.tables.units import read_unit_rows, read_units
from cosim.study.units import Units

# A governor on its limit is left with the power flow's tolerance, so its range is rounded.
_RANGE_DECIMALS = 6
_RANGE_TOLERANCE_PU = 1e-6


class LoadedUnits(NamedTuple):
    """A study's units, the published costs behind them if there are any, and notes on what was decided."""

    units: Units
    published: Published | None
    notes: list[Note]


def is_from_case(source: Any) -> bool:
    """Return whether a value is the word that takes costs or areas from the grid file."""
    return isinstance(source, str) and source.strip().lower() == FROM_CASE


def table_source(given: Any, in_study: str | None, folder: Path) -> Any:
    """Return the caller's path or DataFrame, else the path that the study gives from `folder`, else None."""
    if given is not None:
        return Path(given) if isinstance(given, str) else given
    return folder / in_study if in_study else None


def cost_source(given: Any, settings: UnitSettings, folder: Path, case: CaseFile, origin: Any) -> Any:
    """Return the published costs as a `CaseFile` or a DataFrame, or None if there are none.

    `given` is the caller's value, which replaces the study's. `origin` is what the study was loaded from.
    """
    if is_from_case(settings.costs if given is None else given):
        return _case_with_costs(case, origin)
    source = table_source(given, settings.costs, folder)
    if isinstance(source, Path):
        return CaseFile(str(source), read_bytes(source, max_mb=MAX_CASE_MB))
    return source


def _case_with_costs(case: CaseFile, origin: Any) -> CaseFile:
    if is_system(origin):
        # ANDES keeps no costs, so they are in the file that the system was loaded from.
        case = source_file_of(origin) or case
    if not holds_costs(case):
        raise InputError(
            f"units.costs is '{FROM_CASE}', but {case.path} holds no costs: no mpc.gencost and no sheet "
            f"{AMS_SHEET}. Give a file that has them.",
            kind="missing",
            file=case.path,
            field="units.costs",
        )
    return case


def as_cost_file(costs: Any) -> CaseFile | None:
    """Return what `cost_source` gave as a file to write with the study. A DataFrame becomes CSV."""
    if costs is None or isinstance(costs, CaseFile):
        return costs
    return CaseFile("costs.csv", csv_text(costs).encode())


def load_units(
    grid: Grid,
    settings: UnitSettings,
    table: Any,
    costs: Any,
    cost_function: Callable[[Any], Any] | None,
    *,
    label: str,
    case: CaseFile,
) -> LoadedUnits:
    """Return the units from published costs, from a unit table, from both, or by default.

    `table` and `costs` are what `table_source` and `cost_source` gave. `label` names the study in messages.
    """
    if cost_function is not None:
        _require_table_alone(table, costs, label)
    if costs is not None:
        loaded = _from_published_costs(grid, settings, table, costs, case)
    elif table is not None:
        units = read_units(table, named_buses(grid), grid.base_mva, settings, cost_function)
        loaded = LoadedUnits(units, None, [])
    else:
        loaded = LoadedUnits(default_units(grid, settings), None, [])

    source = str(table) if isinstance(table, Path) else label
    check_governors(grid, loaded.units, source)
    units, limit_notes = _with_governor_limits(grid, loaded.units, source)
    return LoadedUnits(units, loaded.published, loaded.notes + limit_notes)


def _require_table_alone(table: Any, costs: Any, label: str) -> None:
    """Refuse a cost function beside published costs, or without a unit table."""
    if costs is not None:
        raise InputError(
            f"{label}: published costs and cost_function both give the costs. Keep one.",
            kind="conflict",
            file=label,
            field="cost_function",
        )
    if table is None:
        raise InputError(
            "cost_function needs a unit table with a 'scale' column. Pass one as units=.",
            kind="missing",
            field="units",
        )


def _from_published_costs(
    grid: Grid, settings: UnitSettings, table: Any, costs: Any, case: CaseFile
) -> LoadedUnits:
    if isinstance(costs, CaseFile):
        # AMS gives costs for each p.u., and the grid file's own are on the grid's base.
        cost_rows, form = read_cost_rows(costs, grid.base_mva if costs == case else AMS_BASE_MVA)
        label = costs.path
        description = f"{Path(costs.path).name} ({form})"
    else:
        cost_rows, description = read_cost_rows(costs)
        label = "The cost table"

    unit_rows = None
    if table is not None:
        unit_rows = read_unit_rows(table, named_buses(grid), grid.base_mva, settings)
    matched = match_costs(with_bus_numbers(cost_rows, grid, label), grid, label)
    units, published, notes = published_units(matched, description, grid, settings, unit_rows)
    return LoadedUnits(units, published, notes_of("costs", notes))


def _with_governor_limits(grid: Grid, units: Units, source: str) -> tuple[Units, list[Note]]:
    """Return the units with the case's limits wherever a governor unit states none, and notes."""
    ranges_pu = [
        grid.governor_range_pu[bus] if governed else (-np.inf, np.inf)
        for bus, governed in zip(units.buses, units.governed, strict=True)
    ]
    # Adding zero turns the -0.0 of rounding into 0.0.
    case_min_pu, case_max_pu = np.round(ranges_pu, _RANGE_DECIMALS).T + 0.0
    min_pu = np.where(np.isfinite(units.min_pu), units.min_pu, case_min_pu)
    max_pu = np.where(np.isfinite(units.max_pu), units.max_pu, case_max_pu)
    is_stuck = min_pu == max_pu
    if is_stuck.any():
        raise InputError(
            f"{source}: the actuator of bus {listing(units.select(is_stuck).buses)} is 'governor', but "
            "its governors have no room to move. Use 'inverter' there, or leave that bus out of "
            "the unit table.",
            kind="conflict",
            file=source,
            field="actuator",
        )

    def case_ranges(which: Array) -> str:
        return listing(
            f"bus {units.buses[unit]} from {case_min_pu[unit] * grid.base_mva:.4g} to "
            f"{case_max_pu[unit] * grid.base_mva:.4g} MW"
            for unit in np.flatnonzero(which)
        )

    notes = []
    from_case = (min_pu != units.min_pu) | (max_pu != units.max_pu)
    if from_case.any():
        notes.append(
            f"Governor units take the limits that they do not state from the case: {case_ranges(from_case)}."
        )
    is_wider = (min_pu < case_min_pu - _RANGE_TOLERANCE_PU) | (max_pu > case_max_pu + _RANGE_TOLERANCE_PU)
    if is_wider.any():
        notes.append(
            f"These units state wider limits than their governors have in the case: {case_ranges(is_wider)}."
        )
    return replace(units, min_pu=min_pu, max_pu=max_pu), notes_of("units", notes)


def load_ratings(source: Any, grid: Grid, case: CaseFile, dyr: CaseFile | None) -> tuple[Rating, ...]:
    """Return the line ratings of a path or a DataFrame, or none if `source` is None."""
    if source is None:
        return ()
    circuit_ids = {}
    if case.suffix == ".raw":
        for number, branch in enumerate(read_case(case, dyr).network.branches, 1):
            circuit_ids[f"Line_{number}"] = identifier(branch.circuit)
    return read_ratings(source, grid.flow, circuit_ids, named_buses(grid))
