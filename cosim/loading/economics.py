"""A study's units and ratings, from whichever files or tables give them."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from cosim.core.errors import InputError
from cosim.core.notes import Note, notes_of
from cosim.io.cost_files import AMS_BASE_MVA, AMS_SHEET, holds_costs, read_cost_rows
from cosim.io.files import MAX_CASE_MB, CaseFile, read_bytes
from cosim.io.grids.reading import read_case
from cosim.io.grids.records import identifier
from cosim.io.tables.csv_writing import csv_text
from cosim.loading import consistency, derive
from cosim.simulate.andes.case.user_system import is_system, own_file
from cosim.study.buses import named_buses, with_bus_numbers
from cosim.study.costs.matching import match_costs
from cosim.study.grid import Grid
from cosim.study.settings import FROM_CASE, UnitSettings
from cosim.study.tables.published_costs import Published, published_units
from cosim.study.tables.ratings import Rating, read_ratings
from cosim.study.tables.units import read_unit_rows, read_units
from cosim.study.units import Units


def table_source(given: Any, named: str | None, folder: Path) -> Any:
    """The caller's file or DataFrame, else the study's file, else None."""
    if given is None:
        return folder / named if named else None
    return Path(given) if isinstance(given, str) else given


def cost_source(given: Any, settings: UnitSettings, folder: Path, case: CaseFile, origin: Any) -> Any:
    """A file's content, a DataFrame or None. `origin` is what the study was loaded from."""
    word = settings.costs if given is None else given
    if isinstance(word, str) and word.strip().lower() == FROM_CASE:
        case = (is_system(origin) and own_file(origin)) or case
        if not holds_costs(case):
            raise InputError(
                f"units.costs is '{FROM_CASE}', but {case.path} holds no costs: no mpc.gencost and no sheet "
                f"{AMS_SHEET}. Give a file that has them.",
                kind="missing",
                file=case.path,
                field="units.costs",
            )
        return case
    source = table_source(given, settings.costs, folder)
    return (
        CaseFile(str(source), read_bytes(source, max_mb=MAX_CASE_MB)) if isinstance(source, Path) else source
    )


def kept_file(costs: Any) -> CaseFile | None:
    """For writing the study. A DataFrame becomes CSV."""
    return costs if isinstance(costs, CaseFile | None) else CaseFile("costs.csv", csv_text(costs).encode())


def load_units(
    grid: Grid,
    settings: UnitSettings,
    table: Any,
    costs: Any,
    cost_function: Callable[[Any], Any] | None,
    *,
    label: str,
    case: CaseFile,
) -> tuple[Units, Published | None, list[Note]]:
    published = None
    notes = list[str]()
    if costs is not None:
        if cost_function is not None:
            raise InputError(
                f"{label}: published costs and cost_function both give the costs. Keep one.",
                kind="conflict",
                file=label,
                field="cost_function",
            )
        is_file = isinstance(costs, CaseFile)
        rows, form = read_cost_rows(costs, grid.base_mva if is_file and costs == case else AMS_BASE_MVA)
        path = costs.path if is_file else "The cost table"
        source = f"{Path(path).name} ({form})" if is_file else form
        chosen = None if table is None else read_unit_rows(table, named_buses(grid), grid.base_mva, settings)
        units, published, notes = published_units(
            match_costs(with_bus_numbers(rows, grid), grid, path), source, grid, settings, chosen
        )
    elif table is not None:
        units = read_units(table, named_buses(grid), grid.base_mva, settings, cost_function)
    elif cost_function is not None:
        raise InputError(
            "cost_function needs a unit table with a 'scale' column. Pass one as units=.",
            kind="missing",
            field="units",
        )
    else:
        units = derive.default_units(grid, settings)
    source = str(table) if isinstance(table, Path) else label
    consistency.check_governors(grid, units, source)
    units, limit_notes = derive.with_governor_limits(grid, units, source)
    return units, published, notes_of("costs", notes) + limit_notes


def load_ratings(source: Any, grid: Grid, case: CaseFile, dyr: CaseFile | None) -> tuple[Rating, ...]:
    if source is None:
        return ()
    branches = read_case(case, dyr).network.branches if Path(case.path).suffix.lower() == ".raw" else []
    circuits = {f"Line_{place}": identifier(branch.circuit) for place, branch in enumerate(branches, 1)}
    return read_ratings(source, grid.flow, circuits, named_buses(grid))
