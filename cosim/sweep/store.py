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
from cosim.sweep.runner import Job
from cosim.sweep.scenarios import Scenario

FORMAT = 1
# File names stand in the key by their content, and training by the policies that it gave.
_NOT_INPUTS: dict[str, Any] = {
    **dict.fromkeys(("name", "events", "sweep", "training", "swing", "agc"), True),
    "case": {"file", "dyr"},
    "units": {"table", "costs"},
    "dispatch": {"ratings"},
    "control": {"policy", "slope_cap", "areas"},
    "communication": {"graph"},
}
# Every other field of a study counts, so that none is forgotten. The grid follows from the case's files.
_STUDY_DATA = {field.name for field in dataclasses.fields(Study)} - {
    *("settings", "case", "dyr", "grid", "cost_file", "table_hashes"),
    *("name", "notes", "assumed", "policy_path", "has_other_units", "linear_gain"),
}


def digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=_exact).encode()).hexdigest()[:32]


def _exact(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if dataclasses.is_dataclass(value):
        return {field.name: _sortable(getattr(value, field.name)) for field in dataclasses.fields(value)}
    return repr(value)


def _sortable(value: Any) -> Any:
    """The keys of a table by bus may be numbers and names together, which JSON cannot sort."""
    return {str(key): item for key, item in value.items()} if isinstance(value, dict) else value


def scenario_keys(job: Job, scenarios: list[Scenario]) -> dict[str, str]:
    """For each scenario's name, the digest of its inputs."""
    study = job.study
    settings = study.settings.model_dump(exclude=_NOT_INPUTS)
    files = [file.sha256 for file in study.case_files]
    data = {name: value for name, value in vars(study).items() if name in _STUDY_DATA}
    shared = digest(versions(), settings, files, job.series, data, job.curves)
    return {
        scenario.name: digest(shared, list(map(_event, scenario.events)), scenario.changes)
        for scenario in scenarios
    }


def _event(event: Event) -> Any:
    source = event.series.source if isinstance(event, LoadProfile) else None
    return event.model_dump() | ({"file": source.sha256} if source else {})


class Store:
    """One small file for each result. Without a folder nothing is kept."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder

    def read(self, key: str) -> dict[str, Any]:
        """Empty if the file is missing or damaged, so that the work is done again."""
        if self._folder is None:
            return {}
        try:
            data = read_versioned_json(self._folder / f"{key}.json", kind="result", version=FORMAT, remedy="")
        except InputError:
            return {}
        return data if data.get("key") == key else {}

    def write(self, key: str, **fields: Any) -> None:
        if self._folder is not None:
            text = json.dumps({"format": FORMAT, "key": key, **fields}, allow_nan=False)
            write_atomic(self._folder / f"{key}.json", text + "\n")

    def finding(self, key: str) -> Finding | None:
        try:
            return Finding.model_validate(self.read(key).get("finding"))
        except ValidationError:
            return None

    def keep(self, key: str, finding: Finding) -> None:
        if finding.status not in UNFINISHED:
            self.write(key, finding=finding.model_dump())
