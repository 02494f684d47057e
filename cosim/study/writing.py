"""Writing a study file and its tables."""

import contextlib
import os
from pathlib import Path
from typing import Any

import tomlkit

from cosim.core.errors import InputError
from cosim.io.files import MAX_CASE_MB, read_bytes, write_atomic
from cosim.io.tables.csv_writing import csv_text
from cosim.study.areas import areas_frame
from cosim.study.events.moving_loads import LoadProfile
from cosim.study.settings import FROM_CASE, GRAPH_NAMES, STOCK_PREFIX
from cosim.study.study import Study
from cosim.study.studyfile import stock_path
from cosim.study.tables.links import links_csv
from cosim.study.tables.ratings import ratings_frame
from cosim.study.tables.units import units_csv


def study_files(
    study: Study, path: Path, policy_file: str | None = None, *, with_case: bool = False
) -> dict[Path, str | bytes]:
    """A study file at `path` and its tables, with every value written out and explained.

    `with_case` adds copies of the grid's files from outside its folder, so that the folder can be handed on.
    """
    settings = study.settings.model_dump()
    settings["name"] = study.name
    settings["control"]["policy"] = policy_file
    files: dict[Path, str | bytes] = {}

    def beside(section: str, key: str, name: str, content: str | bytes) -> None:
        settings[section][key] = f"{path.stem}-{name}"
        files[path.with_name(settings[section][key])] = content

    beside(
        "units",
        "table",
        "units.csv",
        units_csv(study.units, study.published.supplies if study.published else None),
    )
    if study.cost_file in study.case_files:
        settings["units"]["costs"] = FROM_CASE
    elif study.cost_file:
        beside("units", "costs", f"costs{Path(study.cost_file.path).suffix}", study.cost_file.content)
    if study.ratings:
        beside("dispatch", "ratings", "ratings.csv", csv_text(ratings_frame(study.ratings)))
    if study.areas.has_interchange:
        beside("control", "areas", "areas.csv", csv_text(areas_frame(study.areas, study.grid)))
    else:
        settings["control"] |= {"areas": None, "bias_mw_per_hz": {}}
    for number, (event, written) in enumerate(zip(study.events, settings["events"], strict=True), 1):
        if isinstance(event, LoadProfile) and (source := event.series.source):
            written["file"] = f"{path.stem}-profile-{number}{Path(source.path).suffix}"
            files[path.with_name(written["file"])] = source.content
    if settings["communication"]["graph"] not in GRAPH_NAMES:
        beside("communication", "graph", "links.csv", links_csv(study.graph, study.units.buses))
    for key, case in (("file", study.case), ("dyr", study.dyr)):
        if case is None or settings["case"][key].startswith(STOCK_PREFIX):
            continue
        target = Path(case.path).resolve()
        folder = path.parent.resolve()
        # A system built in a script is in no file yet.
        unsaved = target.suffix == ".json" and not (target.is_file() and target.read_bytes() == case.content)
        if target.is_relative_to(stock := stock_path("").resolve()) and not unsaved:
            settings["case"][key] = STOCK_PREFIX + target.relative_to(stock).as_posix()
            continue
        if unsaved or (with_case and not target.is_relative_to(folder)):
            files |= _series_files(study, target.parent, path.parent)
            target = folder / f"{path.stem}-case{target.suffix if key == 'file' else '.dyr'}"
            files[path.with_name(target.name)] = case.content
        with contextlib.suppress(ValueError):  # On Windows, no relative path leads to another drive.
            target = Path(os.path.relpath(target, folder))
        settings["case"][key] = target.as_posix()

    lines = [
        "# A cosim study. Paths are relative to this file. Delete an assumed value to have it derived again."
    ]
    lines += [_assignment(key, settings.pop(key)) for key in ("format", "name")]
    events = settings.pop("events")
    if not events:
        lines.append("events = []")
    for section, values in settings.items():
        lines += ["", f"[{section}]"]
        for key, value in values.items():
            description = type(getattr(study.settings, section)).model_fields[key].description
            reason = study.assumed.get(f"{section}.{key}")
            lines.append(f"# {description}" + (f". Assumed: {reason}" if reason else ""))
            lines.append(f"# {key} =" if value is None else _assignment(key, value))
    if "events" in study.assumed:
        lines += ["", f"# Assumed: {study.assumed['events']}"]
    for event in events:
        lines += ["", "[[events]]", _assignment("type", event.pop("type"))]
        lines += [_assignment(key, value) for key, value in event.items() if value is not None]
    return {**files, path: "\n".join(lines) + "\n"}


def _series_files(study: Study, source: Path, folder: Path) -> dict[Path, bytes]:
    """Copies of the time series that the case finds beside itself."""
    names = (Path(name) for name in study.grid.series_files)
    return {
        folder / name: read_bytes(source / name, max_mb=MAX_CASE_MB)
        for name in names
        if not name.is_absolute() and ".." not in name.parts and not (folder / name).exists()
    }


def _assignment(key: str, value: Any) -> str:
    if isinstance(value, dict):
        table = tomlkit.inline_table()
        table.update(value)
        value = table
    return f"{key} = {tomlkit.item(value).as_string()}"


def write_new(files: dict[Path, str | bytes]) -> None:
    """Write files that a user will edit, never over ones that they may have edited."""
    for path in files:
        if path.exists():
            raise InputError(
                f"{path} already exists. Move it away, or choose another name with --out.",
                kind="unwritable",
                file=path,
                field="--out",
            )
    for path, text in files.items():
        write_atomic(path, text)
