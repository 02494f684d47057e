"""Writing a study file and its tables."""

import contextlib
import os
from pathlib import Path
from typing import Any

import tomlkit

from cosim.core.errors import InputError
from cosim.io.files import MAX_CASE_MB, CaseFile, read_bytes, write_atomic
from cosim.io.tables.csv_writing import csv_text
from cosim.study.areas import areas_frame
from cosim.study.events.moving_loads import LoadProfile
from cosim.study.settings import FROM_CASE, GRAPH_NAMES, STOCK_PREFIX
from cosim.study.study import Study
from cosim.study.studyfile import stock_path
from cosim.study.tables.links import links_csv
from cosim.study.tables.ratings import ratings_frame
from cosim.study.tables.units import units_csv

_FIRST_LINE = (
    "# A cosim study. Paths are relative to this file. Delete an assumed value to have it derived again."
)


def study_files(
    study: Study, path: Path, policy_file: str | None = None, *, with_case: bool = False
) -> dict[Path, str | bytes]:
    """Return the content of a study file at `path` and of its tables, with every value given and explained.

    `with_case` adds copies of the grid's files from outside its folder, so that the folder can be handed on.
    """
    draft = _Draft(study, path)
    draft.settings["name"] = study.name
    draft.settings["control"]["policy"] = policy_file
    draft.add_units()
    draft.add_ratings()
    draft.add_areas()
    draft.add_profiles()
    draft.add_links()
    draft.add_case_file("file", study.case, always_copy=with_case)
    if study.dyr is not None:
        draft.add_case_file("dyr", study.dyr, always_copy=with_case)
    return {**draft.files, path: _toml_text(study, draft.settings)}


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
    for path, content in files.items():
        write_atomic(path, content)


class _Draft:
    """The files that go beside a study file, and its settings with their paths changed to match."""

    def __init__(self, study: Study, path: Path) -> None:
        self._study = study
        self._path = path
        self.settings: dict[str, Any] = study.settings.model_dump()
        self.files: dict[Path, str | bytes] = {}

    def add_units(self) -> None:
        study = self._study
        supplies = study.published.supplies if study.published else None
        self.settings["units"]["table"] = self._add_file("units.csv", units_csv(study.units, supplies))
        if study.cost_file in study.case_files:
            self.settings["units"]["costs"] = FROM_CASE
        elif study.cost_file:
            suffix = Path(study.cost_file.path).suffix
            self.settings["units"]["costs"] = self._add_file(f"costs{suffix}", study.cost_file.content)

    def add_ratings(self) -> None:
        if self._study.ratings:
            table = csv_text(ratings_frame(self._study.ratings))
            self.settings["dispatch"]["ratings"] = self._add_file("ratings.csv", table)

    def add_areas(self) -> None:
        control = self.settings["control"]
        if self._study.control_areas.has_interchange:
            table = csv_text(areas_frame(self._study.control_areas, self._study.grid))
            control["areas"] = self._add_file("areas.csv", table)
        else:
            control["areas"] = None
            control["bias_mw_per_hz"] = {}

    def add_profiles(self) -> None:
        for index, event in enumerate(self._study.events):
            if isinstance(event, LoadProfile) and event.series.source:
                source = event.series.source
                name = f"profile-{index + 1}{Path(source.path).suffix}"
                self.settings["events"][index]["file"] = self._add_file(name, source.content)

    def add_links(self) -> None:
        communication = self.settings["communication"]
        if communication["graph"] not in GRAPH_NAMES:
            table = links_csv(self._study.graph, self._study.units.buses)
            communication["graph"] = self._add_file("links.csv", table)

    def add_case_file(self, key: str, case: CaseFile, *, always_copy: bool) -> None:
        """Point `case.file` or `case.dyr` at ANDES's own file, at the user's, or at a copy of it."""
        case_settings = self.settings["case"]
        if case_settings[key].startswith(STOCK_PREFIX):
            return
        target = Path(case.path).resolve()
        is_unsaved = _is_unsaved(case, target)
        stock_folder = stock_path("").resolve()
        if target.is_relative_to(stock_folder) and not is_unsaved:
            case_settings[key] = STOCK_PREFIX + target.relative_to(stock_folder).as_posix()
            return

        folder = self._path.parent.resolve()
        if is_unsaved or (always_copy and not target.is_relative_to(folder)):
            self._add_time_series(target.parent)
            suffix = target.suffix if key == "file" else ".dyr"
            target = folder / self._add_file(f"case{suffix}", case.content)
        with contextlib.suppress(ValueError):  # On Windows, no relative path leads to another drive.
            target = Path(os.path.relpath(target, folder))
        case_settings[key] = target.as_posix()

    def _add_time_series(self, case_folder: Path) -> None:
        """Add copies of the time series that the case finds beside itself."""
        for name in map(Path, self._study.grid.series_files):
            is_beside_case = not name.is_absolute() and ".." not in name.parts
            copy = self._path.parent / name
            if is_beside_case and not copy.exists():
                self.files[copy] = read_bytes(case_folder / name, max_mb=MAX_CASE_MB)

    def _add_file(self, ending: str, content: str | bytes) -> str:
        """Add a file that is named after the study file, and return its name."""
        name = f"{self._path.stem}-{ending}"
        self.files[self._path.with_name(name)] = content
        return name


def _is_unsaved(case: CaseFile, path: Path) -> bool:
    """Return whether a case is a system built in a script, which is in no file yet."""
    if path.suffix != ".json":
        return False
    return not path.is_file() or path.read_bytes() != case.content


def _toml_text(study: Study, settings: dict[str, Any]) -> str:
    lines = [_FIRST_LINE, _assignment("format", settings["format"]), _assignment("name", settings["name"])]
    if not settings["events"]:
        lines.append("events = []")
    for name, values in settings.items():
        if isinstance(values, dict):
            lines += _table_lines(study, name, values)
    if "events" in study.assumed:
        lines += ["", f"# Assumed: {study.assumed['events']}"]
    for event in settings["events"]:
        lines += _event_lines(event)
    return "\n".join(lines) + "\n"


def _table_lines(study: Study, name: str, values: dict[str, Any]) -> list[str]:
    """Return one table's lines: each key below its description, and commented out if it has no value."""
    schema = type(getattr(study.settings, name)).model_fields
    lines = ["", f"[{name}]"]
    for key, value in values.items():
        comment = f"# {schema[key].description}"
        if reason := study.assumed.get(f"{name}.{key}"):
            comment += f". Assumed: {reason}"
        lines.append(comment)
        lines.append(f"# {key} =" if value is None else _assignment(key, value))
    return lines


def _event_lines(event: dict[str, Any]) -> list[str]:
    lines = ["", "[[events]]", _assignment("type", event["type"])]
    for key, value in event.items():
        if key != "type" and value is not None:
            lines.append(_assignment(key, value))
    return lines


def _assignment(key: str, value: Any) -> str:
    if isinstance(value, dict):
        table = tomlkit.inline_table()
        table.update(value)
        value = table
    return f"{key} = {tomlkit.item(value).as_string()}"
