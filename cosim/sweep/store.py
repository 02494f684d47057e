"""Results that are kept between sweeps, each under a digest of all that it depends on."""

import dataclasses
import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from cosim.core.errors import InputError
from cosim.core.versions import versions
from cosim.io.files import read_versioned_json, write_atomic
from cosim.records.sweep import UNFINISHED, Finding
from cosim.study.events.catalog import Event
from cosim.study.events.moving_loads import LoadProfile
from cosim.study.study import Study
from cosim.sweep.job import Job
from cosim.sweep.scenarios import Scenario

FORMAT = 1
_DIGEST_LENGTH = 32
# Files stand in the key by their content and not their names, and training by the policies that it gave.
_IGNORED_SETTINGS: dict[str, Any] = {
    "name": True,
    "events": True,
    "sweep": True,
    "training": True,
    "swing": True,
    "agc": True,
    "case": {"file", "dyr"},
    "units": {"table", "costs"},
    "dispatch": {"ratings"},
    "control": {"policy", "slope_cap", "areas"},
    "communication": {"graph"},
}
# These reach the key in another form. The grid follows from the case's files.
_FIELDS_KEYED_ELSEWHERE = {"settings", "case", "dyr", "grid", "cost_file", "table_hashes"}
_FIELDS_WITHOUT_EFFECT = {"name", "notes", "assumed", "policy_path", "has_other_units", "linear_gain"}
# Every other field of a study counts, so that a new one is not forgotten.
_KEYED_FIELDS = (
    {field.name for field in dataclasses.fields(Study)} - _FIELDS_KEYED_ELSEWHERE - _FIELDS_WITHOUT_EFFECT
)


def digest(*parts: Any) -> str:
    """Return a hash of plain data, arrays and dataclasses, which changes with the last bit of any number."""
    text = json.dumps(parts, sort_keys=True, default=_as_json)
    return hashlib.sha256(text.encode()).hexdigest()[:_DIGEST_LENGTH]


def _as_json(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if dataclasses.is_dataclass(value):
        fields = dataclasses.fields(value)
        return {field.name: _with_text_keys(getattr(value, field.name)) for field in fields}
    return repr(value)


def _with_text_keys(value: Any) -> Any:
    """Return a dict with its keys as text. JSON cannot sort bus numbers and bus names together."""
    if not isinstance(value, dict):
        return value
    return {str(key): entry for key, entry in value.items()}


def scenario_keys(job: Job, scenarios: list[Scenario]) -> dict[str, str]:
    """Return, by each scenario's name, the digest of all that its result depends on."""
    study = job.study
    settings = study.settings.model_dump(exclude=_IGNORED_SETTINGS)
    file_hashes = [file.sha256 for file in study.case_files]
    study_data = {name: value for name, value in vars(study).items() if name in _KEYED_FIELDS}
    job_key = digest(versions(), settings, file_hashes, job.series, study_data, job.curves)
    keys = {}
    for scenario in scenarios:
        events = [_event_data(event) for event in scenario.events]
        keys[scenario.name] = digest(job_key, events, scenario.changes)
    return keys


def _event_data(event: Event) -> dict[str, Any]:
    """Return an event's fields, with a load profile's file given by its content."""
    data = event.model_dump()
    if isinstance(event, LoadProfile) and event.series.source:
        data["file"] = event.series.source.sha256
    return data


class Store:
    """A folder with one small JSON file for each result. Without a folder, nothing is kept."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder

    def read(self, key: str) -> dict[str, Any]:
        """Return the fields under a key, or none if its file is missing or damaged, so the work is redone."""
        if self._folder is None:
            return {}
        try:
            data = read_versioned_json(self._folder / f"{key}.json", kind="result", version=FORMAT, remedy="")
        except InputError:
            return {}
        return data if data.get("key") == key else {}

    def write(self, key: str, **fields: Any) -> None:
        """Save these fields under a key."""
        if self._folder is not None:
            text = json.dumps({"format": FORMAT, "key": key, **fields}, allow_nan=False)
            write_atomic(self._folder / f"{key}.json", text + "\n")

    def read_finding(self, key: str) -> Finding | None:
        """Return a scenario's saved result, if there is a whole one."""
        try:
            return Finding.model_validate(self.read(key).get("finding"))
        except ValidationError:
            return None

    def write_finding(self, key: str, finding: Finding) -> None:
        """Save a scenario's result, unless it is a timeout or an error, which the next sweep tries again."""
        if finding.status not in UNFINISHED:
            self.write(key, finding=finding.model_dump())
