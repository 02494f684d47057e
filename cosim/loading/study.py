"""From a name, a file or an ANDES system to a complete, checked study."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import pandas as pd
from sympy import Expr

from cosim.core.errors import InputError
from cosim.core.notes import notes_of
from cosim.core.threads import one_blas_thread
from cosim.io.files import MAX_CASE_MB, CaseFile, read_bytes
from cosim.loading import communication, consistency, derive, economics
from cosim.loading.areas import LoadedAreas, area_source, load_areas
from cosim.simulate.andes.case.user_system import System, is_system, reader_notes, reader_stand_ins, snapshot
from cosim.simulate.andes.examination import examine
from cosim.study import studyfile
from cosim.study.areas import Areas
from cosim.study.events.catalog import Event
from cosim.study.events.moving_loads import MovingLoad
from cosim.study.features import features
from cosim.study.section import LONGEST_S
from cosim.study.settings import FORMAT, STOCK_PREFIX, Settings
from cosim.study.study import Study
from cosim.study.support import require_compatible
from cosim.study.tables.units import units_csv
from cosim.study.units import Units

StudyLike: TypeAlias = Study | str | Path | System
"""A study, or anything that `load_study` makes one from."""


class StudyFile(NamedTuple):
    """A study's settings before anything is derived, its name in messages, and the folder of its paths."""

    settings: Settings
    label: str
    folder: Path


class _Replacements(NamedTuple):
    """What the caller of `load_study` gives in place of the study's own. Each may be None."""

    units: Any
    costs: Any
    ratings: Any
    areas: Any
    cost_function: Callable[[Expr], Expr] | None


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
    encoding_notes = studyfile.code_page_notes(Path(source)) if is_toml else []
    try:
        study_file = read_settings(source, dyr=dyr, settings=settings)
        study = _assemble(source, study_file, _Replacements(units, costs, ratings, areas, cost_function))
        study = _complete(study, study_file)
    except InputError as error:
        # A garbled path or bus is not found, and this says why.
        error.args = (" ".join([str(error), *encoding_notes]),)
        raise

    is_changed = bool(settings) or any(table is not None for table in (units, costs, areas))
    if study.policy_path and is_changed:
        study = replace(study, has_other_units=_has_other_units(study, source))
    return replace(study, notes=(*notes_of("reading", encoding_notes), *study.notes))


def _has_other_units(study: Study, source: Any) -> bool:
    """Return whether a study has the policy that its file names, but not its file's units or areas."""
    try:
        study_file = read_settings(source)
    except InputError:  # The file is whole only with the caller's values.
        return False
    policy = study_file.settings.control.policy
    if not policy or study_file.folder / policy != study.policy_path:
        return False
    try:
        original = _units_of_file(study, study_file, source)
    except InputError:
        return True
    return _identity(original.units, original.areas) != _identity(study.units, study.control_areas)


def _units_of_file(study: Study, study_file: StudyFile, source: Any) -> LoadedAreas:
    """Return the units and areas that a study's file alone gives on the study's grid."""
    settings = study_file.settings
    folder = study_file.folder
    table = economics.table_source(None, settings.units.table, folder)
    costs = economics.cost_source(None, settings.units, folder, study.case, source)
    loaded = economics.load_units(
        study.grid, settings.units, table, costs, None, label=study_file.label, case=study.case
    )
    area_table = area_source(None, settings, folder)
    return load_areas(area_table, study.grid, loaded.units, settings, study_file.label)


def _identity(units: Units, areas: Areas) -> list[Any]:
    """Return a value that is equal for the same units and areas, in whatever order the units come."""
    rows = sorted(units_csv(units).splitlines())
    return [rows, repr(units.costs.base), areas.of_bus.tolist()]


def _assemble(source: Any, study_file: StudyFile, given: _Replacements) -> Study:
    """Return a study with its grid and its tables read, and its open values not yet derived."""
    label = study_file.label
    folder = study_file.folder
    case, dyr = case_files(source, study_file.settings, folder)
    examined = examine(case, dyr, study_file.settings)
    grid = examined.stable_grid()
    settings = examined.settings
    notes = list(grid.notes)
    if is_system(source):
        grid = replace(grid, stand_ins=(*reader_stand_ins(source), *grid.stand_ins))
        notes = [*reader_notes(source), *notes]

    unit_table = economics.table_source(given.units, settings.units.table, folder)
    costs = economics.cost_source(given.costs, settings.units, folder, case, source)
    loaded = economics.load_units(
        grid, settings.units, unit_table, costs, given.cost_function, label=label, case=case
    )
    has_default_units = unit_table is None and costs is None

    link_table = communication.link_table(settings.communication.graph, folder)
    area_table = area_source(given.areas, settings, folder)
    divided = load_areas(area_table, grid, loaded.units, settings, label)
    graph_source = link_table or settings.communication.graph
    graph, link_notes = communication.load_graph(graph_source, grid, divided.units, divided.areas, label)
    rating_table = economics.table_source(given.ratings, settings.dispatch.ratings, folder)

    return Study(
        name=settings.name or Path(case.path if is_system(source) else label).stem,
        settings=settings,
        case=case,
        dyr=dyr,
        grid=grid,
        units=divided.units,
        graph=graph,
        areas=divided.areas if divided.areas.has_interchange else None,
        policy_path=folder / settings.control.policy if settings.control.policy else None,
        assumed={"units.table": derive.DEFAULT_UNITS_REASON} if has_default_units else {},
        notes=(*notes, *loaded.notes, *notes_of("areas", divided.notes + link_notes)),
        table_hashes=_file_hashes([unit_table, link_table, rating_table, area_table]),
        published=loaded.published,
        cost_file=economics.as_cost_file(costs),
        ratings=economics.load_ratings(rating_table, grid, case, dyr),
        unit_generators=loaded.published.generators if loaded.published else {},
        swing_time_s=examined.needed_s,
    )


def _file_hashes(tables: Sequence[Any]) -> dict[str, str]:
    """Return the SHA-256 of each table that is a file, by its name."""
    paths = [table for table in tables if isinstance(table, Path)]
    return {path.name: hashlib.sha256(read_bytes(path)).hexdigest() for path in paths}


def _complete(study: Study, study_file: StudyFile) -> Study:
    """Return an assembled study with its open values derived, its parts checked and its profiles read."""
    label = study_file.label
    require_compatible(features(study), label)
    study = derive.fill_in(study)
    consistency.check_threshold(study, label)
    consistency.check_meters(study, label)
    consistency.check_events(study, study.events, label)
    return _with_series(study, study_file.folder)


def _with_series(study: Study, folder: Path) -> Study:
    """Return the study with the samples of its profiles and noise, and a note on each profile."""
    events: list[Event] = []
    notes = []
    for event in study.events:
        if isinstance(event, MovingLoad):
            event = event.with_series(study.grid, folder)
            series = event.series
            if series.source:
                notes.append(f"{Path(series.source.path).name}: {' '.join(series.notes)}")
        events.append(event)
    settings = study.settings.model_copy(update={"events": events})
    return replace(study, settings=settings, notes=(*study.notes, *notes_of("profile", notes)))


def as_study(study: StudyLike) -> Study:
    """Return a study as it is, and load anything else."""
    return study if isinstance(study, Study) else load_study(study)


def with_events(study: Study, events: Sequence[Event], source: str) -> Study:
    """Return the study with other events, checked against it. `source` names them in messages."""
    consistency.check_events(study, events, source)
    settings = study.settings.model_copy(update={"events": list(events)})
    assumed = {key: reason for key, reason in study.assumed.items() if key != "events"}
    return replace(study, settings=settings, assumed=assumed)


def read_settings(
    source: Any, *, dyr: str | Path | None = None, settings: Mapping[str, Any] | None = None
) -> StudyFile:
    """Return a study's settings, checked against the schema, without reading its grid or its tables.

    The arguments are those of `load_study`.
    """
    label = "the ANDES system" if is_system(source) else str(source)
    path = _toml_path(source)
    if path is None:
        data = _implied_tables(source)
        folder = Path()
    else:
        data = _tables_of_file(path, label)
        folder = path.parent

    changes = studyfile.fold_case(dict(settings or {}), "settings")
    if dyr is not None:
        changes.setdefault("case", {})["dyr"] = str(dyr)
    if folder != Path():
        # The caller's paths start from the working folder, not from the study's.
        _make_paths_absolute(changes)
    for key, value in changes.items():
        if isinstance(value, dict) and isinstance(data.get(key), dict):
            data[key] = data[key] | value
        else:
            data[key] = value
    return StudyFile(studyfile.parse_settings(data, label), label, folder)


def _toml_path(source: Any) -> Path | None:
    """Return the file of a built-in or TOML study, or None for any other source."""
    if not isinstance(source, str | Path):
        return None
    path = studyfile.built_in_studies().get(str(source).lower(), Path(source))
    return path if path.suffix.lower() == ".toml" else None


def _tables_of_file(path: Path, label: str) -> dict[str, Any]:
    data = studyfile.fold_case(studyfile.read_toml(path), label)
    simulation = data.get("simulation")
    # Saved studies may have any number here, to mean no limit.
    if isinstance(simulation, dict) and type(simulation.get("limit_s")) in (int, float):
        simulation["limit_s"] = min(simulation["limit_s"], LONGEST_S)
    return data


def _implied_tables(source: Any) -> dict[str, Any]:
    """Return the study that an ANDES system or a grid file stands for."""
    if is_system(source):
        # A scripting user has already chosen a load model.
        return {"format": FORMAT, "case": {"file": "system.json", "active_load": "case"}}
    if not isinstance(source, str | Path):
        raise InputError(
            f"A study must be a name, a path or an ANDES system, not a {type(source).__name__}.",
            kind="invalid",
            field="source",
        )
    if Path(source).suffix or str(source).startswith(STOCK_PREFIX):
        return {"format": FORMAT, "case": {"file": str(source)}}
    names = ", ".join(studyfile.built_in_studies())
    raise InputError(
        f"Unknown study '{source}'. Give a .toml study, a grid file, or one of: {names}.",
        kind="unknown",
        file=source,
    )


def _make_paths_absolute(changes: dict[str, Any]) -> None:
    """Rewrite the paths among the caller's settings. What has the wrong type is left for the schema."""
    for key, section in studyfile.PATH_KEYS.items():
        table = changes.get(section)
        if isinstance(table, dict) and _is_path(table.get(key)):
            table[key] = str(Path(table[key]).absolute())

    events = changes.get("events")
    if isinstance(events, list):
        for event in events:
            if isinstance(event, dict) and isinstance(event.get("file"), str):
                event["file"] = str(Path(event["file"]).absolute())


def _is_path(value: Any) -> bool:
    """Return whether a value names a user's file, and not a choice such as "ring" or a case of ANDES."""
    return isinstance(value, str) and bool(Path(value).suffix) and not value.startswith(STOCK_PREFIX)


def case_files(source: Any, settings: Settings, folder: Path) -> tuple[CaseFile, CaseFile | None]:
    """Return a study's grid file, which for an ANDES system is a snapshot, and its dyr file if it has one."""
    case = snapshot(source) if is_system(source) else _read_case_file(settings.case.file, folder)
    dyr = _read_case_file(settings.case.dyr, folder) if settings.case.dyr else None
    return case, dyr


def _read_case_file(name: str, folder: Path) -> CaseFile:
    if name.startswith(STOCK_PREFIX):
        path = studyfile.stock_path(name.removeprefix(STOCK_PREFIX))
    else:
        path = folder / name
    return CaseFile(str(path), read_bytes(path, max_mb=MAX_CASE_MB))
