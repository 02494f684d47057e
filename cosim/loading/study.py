"""From a name, a file or an ANDES system to a complete, checked study."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from sympy import Expr

from cosim.core.errors import InputError
from cosim.core.notes import notes_of
from cosim.core.threads import one_blas_thread
from cosim.io.files import MAX_CASE_MB, CaseFile, read_bytes
from cosim.loading import consistency, derive, economics
from cosim.loading.areas import area_source, load_areas, within_areas
from cosim.simulate.andes.case.user_system import System, is_system, reader_notes, reader_stand_ins, snapshot
from cosim.simulate.andes.examination import examine
from cosim.study import studyfile
from cosim.study.areas import Areas
from cosim.study.buses import named_buses
from cosim.study.events.base import LONGEST_S
from cosim.study.events.catalog import Event
from cosim.study.events.moving_loads import MovingLoad
from cosim.study.features import features
from cosim.study.graph import Graph
from cosim.study.grid import Grid
from cosim.study.settings import FORMAT, STOCK_PREFIX, Settings
from cosim.study.study import Study
from cosim.study.support import require_compatible
from cosim.study.tables.links import read_links
from cosim.study.tables.units import units_csv
from cosim.study.units import Units

StudyLike: TypeAlias = Study | str | Path | System


@one_blas_thread()
def load_study(
    source: str | Path | System,
    *,
    dyr: str | Path | None = None,
    units: str | Path | pd.DataFrame | None = None,
    costs: str | Path | pd.DataFrame | None = None,
    ratings: str | Path | pd.DataFrame | None = None,
    areas: str | Path | pd.DataFrame | None = None,
    settings: Mapping[str, object] | None = None,
    cost_function: Callable[[Expr], Expr] | None = None,
) -> Study:
    """Read a study, derive what it leaves open, and check that its grid can be simulated.

    Args:
        source: A built-in name, a TOML study, a grid file, or an ANDES system, which is only read.
        dyr: Dynamic data for a raw or MATPOWER file.
        units: A unit table, as a file or a DataFrame, in place of the study's.
        costs: Published costs: a MATPOWER case, an AMS workbook, a table with `c2`, `c1`, `c0`, `pmin` and
            `pmax`, or "case" for the grid file's own.
        ratings: A table with `from_bus`, `to_bus` and `limit_mva`, in place of those lines' ratings.
        areas: A table with `bus` and `area`, or "case", in place of the study's `control.areas`.
        settings: Values in place of the study's, nested as in the file.
        cost_function: A strictly convex C_o, written with arithmetic and SymPy functions. Unit i then
            costs C_o(ζ·u) / ζ, with ζ from the unit table's `scale` column.

    Returns:
        The study, with every value filled in.

    Raises:
        InputError: If a file or a value is wrong, or the grid cannot be simulated.

    Example:
        >>> cosim.load_study("ieee14", settings={"communication": {"graph": "ring"}})
        Study('ieee14', 14 buses, 5 units)
    """
    is_toml = isinstance(source, str | Path) and Path(source).suffix.lower() == ".toml"
    doubts = studyfile.code_page_notes(Path(source)) if is_toml else []
    try:
        read = read_settings(source, dyr=dyr, settings=settings)
        study = _load(source, read, units, costs, ratings, areas, cost_function)
    except InputError as error:
        # A garbled path or bus is not found, and this says why.
        error.args = (" ".join([str(error), *doubts]),)
        raise
    is_changed = bool(settings) or any(item is not None for item in (units, costs, areas))
    if study.policy_path and is_changed:
        study = replace(study, has_other_units=_has_other_units(study, source))
    return replace(study, notes=(*notes_of("reading", doubts), *study.notes))


def _has_other_units(study: Study, source: Any) -> bool:
    """Whether the study has the policy that its file names, but not the units or areas that its file has."""
    try:
        settings, label, folder = read_settings(source)
    except InputError:  # The file is whole only with the caller's values.
        return False
    if not settings.control.policy or folder / settings.control.policy != study.policy_path:
        return False
    table = economics.table_source(None, settings.units.table, folder)
    try:
        costs = economics.cost_source(None, settings.units, folder, study.case, source)
        units, _, _ = economics.load_units(
            study.grid, settings.units, table, costs, None, label=label, case=study.case
        )
        areas, _, _ = load_areas(area_source(None, settings, folder), study.grid, units, settings, label)
    except InputError:
        return True
    return _units_and_areas(units, areas) != _units_and_areas(study.units, study.areas)


def _units_and_areas(units: Units, areas: Areas) -> list[Any]:
    return [sorted(units_csv(units).splitlines()), repr(units.costs.base), areas.of_bus.tolist()]


def _load(
    source: Any,
    read: tuple[Settings, str, Path],
    units: Any,
    costs: Any,
    ratings: Any,
    area_table: Any,
    cost_function: Any,
) -> Study:
    resolved, label, folder = read
    case, dyr_file = case_files(source, resolved, folder)
    examined = examine(case, dyr_file, resolved)
    grid = examined.stable_grid()
    resolved = examined.settings
    if is_system(source):
        grid = replace(grid, stand_ins=(*reader_stand_ins(source), *grid.stand_ins))

    table = economics.table_source(units, resolved.units.table, folder)
    ratings = economics.table_source(ratings, resolved.dispatch.ratings, folder)
    costs = economics.cost_source(costs, resolved.units, folder, case, source)
    chosen, published, unit_notes = economics.load_units(
        grid, resolved.units, table, costs, cost_function, label=label, case=case
    )
    graph, links = _graph(resolved.communication.graph, folder, grid, chosen)
    area_table = area_source(area_table, resolved, folder)
    areas, chosen, area_notes = load_areas(area_table, grid, chosen, resolved, label)
    if areas.has_interchange:
        graph, link_notes = within_areas(graph, resolved.communication.graph, grid, chosen)
        area_notes += link_notes
    consistency.check_connected(graph, chosen, str(links or label))

    study = Study(
        name=resolved.name or Path(case.path if is_system(source) else label).stem,
        settings=resolved,
        case=case,
        dyr=dyr_file,
        grid=grid,
        units=chosen,
        graph=graph,
        policy_path=folder / resolved.control.policy if resolved.control.policy else None,
        assumed={"units.table": derive.DEFAULT_UNITS_REASON} if table is None and costs is None else {},
        notes=(
            *(reader_notes(source) if is_system(source) else ()),
            *grid.notes,
            *unit_notes,
            *notes_of("areas", area_notes),
        ),
        table_hashes={
            path.name: hashlib.sha256(read_bytes(path)).hexdigest()
            for path in (table, links, ratings, area_table)
            if isinstance(path, Path)
        },
        published=published,
        cost_file=economics.kept_file(costs),
        ratings=economics.load_ratings(ratings, grid, case, dyr_file),
        areas=areas,
        unit_generators=published.generators if published else {},
        swing_time_s=examined.needed_s,
    )
    require_compatible(features(study), label)
    study = derive.fill_in(study, examined.needed_s)
    consistency.check_threshold(study, label)
    consistency.check_meters(study, label)
    consistency.check_events(study, study.events, label)
    return _with_series(study, folder)


def _with_series(study: Study, folder: Path) -> Study:
    events = study.events
    notes = []
    for place, event in enumerate(events):
        if isinstance(event, MovingLoad):
            events[place] = event = event.with_series(study.grid, folder)
            if source := event.series.source:
                notes.append(f"{Path(source.path).name}: {' '.join(event.series.notes)}")
    settings = study.settings.model_copy(update={"events": events})
    return replace(study, settings=settings, notes=(*study.notes, *notes_of("profile", notes)))


def as_study(study: StudyLike) -> Study:
    return study if isinstance(study, Study) else load_study(study)


def with_events(study: Study, events: Sequence[Event], source: str) -> Study:
    """The study with other events in place of its own."""
    consistency.check_events(study, events, source)
    settings = study.settings.model_copy(update={"events": list(events)})
    assumed = {key: why for key, why in study.assumed.items() if key != "events"}
    return replace(study, settings=settings, assumed=assumed)


def read_settings(
    source: Any, *, dyr: str | Path | None = None, settings: Mapping[str, Any] | None = None
) -> tuple[Settings, str, Path]:
    """The settings before anything is derived, their name for messages, and the folder of their paths."""
    built_in = studyfile.built_in_studies()
    folder = Path()
    data: dict[str, Any]
    if is_system(source):
        # A scripting user has already chosen a load model.
        label = "the ANDES system"
        data = {"format": FORMAT, "case": {"file": "system.json", "active_load": "case"}}
    elif not isinstance(source, str | Path):
        raise InputError(
            f"A study must be a name, a path or an ANDES system, not a {type(source).__name__}.",
            kind="invalid",
            field="source",
        )
    elif str(source).lower() in built_in or Path(source).suffix.lower() == ".toml":
        path = built_in.get(str(source).lower(), Path(source))
        label = str(source)
        folder = path.parent
        data = studyfile.fold_case(studyfile.read_toml(path), label)
        # Saved studies may have any number here, to mean no limit.
        if isinstance(table := data.get("simulation"), dict) and type(table.get("limit_s")) in (int, float):
            table["limit_s"] = min(table["limit_s"], LONGEST_S)
    elif Path(source).suffix or str(source).startswith(STOCK_PREFIX):
        label = str(source)
        data = {"format": FORMAT, "case": {"file": str(source)}}
    else:
        raise InputError(
            f"Unknown study '{source}'. Give a .toml study, a grid file, or one of: {', '.join(built_in)}.",
            kind="unknown",
            file=str(source),
        )

    changes = studyfile.fold_case(dict(settings or {}), "settings")
    if dyr is not None:
        changes.setdefault("case", {})["dyr"] = str(dyr)
    for key, section in studyfile.PATH_KEYS.items():
        # The caller's paths start from the working folder, not from the study's.
        value = changes[section].get(key) if isinstance(changes.get(section), dict) else None
        is_path = isinstance(value, str) and Path(value).suffix and not value.startswith(STOCK_PREFIX)
        if value and is_path and folder != Path():
            changes[section][key] = str(Path(value).absolute())
    for event in changes["events"] if isinstance(changes.get("events"), list) and folder != Path() else ():
        if isinstance(event, dict) and isinstance(event.get("file"), str):
            event["file"] = str(Path(event["file"]).absolute())
    for key, value in changes.items():
        data[key] = (
            data[key] | value if isinstance(value, dict) and isinstance(data.get(key), dict) else value
        )
    return studyfile.parse_settings(data, label), label, folder


def case_files(source: Any, settings: Settings, folder: Path) -> tuple[CaseFile, CaseFile | None]:
    """The grid file and the dyr file."""
    case = snapshot(source) if is_system(source) else _case_file(settings.case.file, folder)
    return case, _case_file(settings.case.dyr, folder) if settings.case.dyr else None


def _case_file(name: str, folder: Path) -> CaseFile:
    stock = name.startswith(STOCK_PREFIX)
    path = studyfile.stock_path(name.removeprefix(STOCK_PREFIX)) if stock else folder / name
    return CaseFile(str(path), read_bytes(path, max_mb=MAX_CASE_MB))


def _graph(name: str, folder: Path, grid: Grid, units: Units) -> tuple[Graph, Path | None]:
    if name == "lines":
        positions = np.array([grid.position[bus] for bus in units.buses])
        return Graph.along_lines(grid.flow.lines, len(grid.buses), positions), None
    if name in ("ring", "complete"):
        return (Graph.ring if name == "ring" else Graph.complete)(len(units)), None
    if not Path(name).suffix:
        raise InputError(
            f"'communication.graph' is '{name}'. Use 'lines', 'ring', 'complete', or a table's file name.",
            kind="unknown",
            field="communication.graph",
        )
    return read_links(folder / name, unit_buses=named_buses(grid).only(units.buses)), folder / name
