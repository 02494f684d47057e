"""The result of a sweep: one record, with tables as views of it."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import pandas as pd
from pydantic import Field, ValidationError

from cosim.errors import InputError
from cosim.files import read_versioned_json
from cosim.report.folder import write_folder
from cosim.report.report import json_text
from cosim.report.wording import notebook_heading
from cosim.study.study import Study
from cosim.sweep import summary
from cosim.sweep.records import HARMLESS, MEANINGS, Finding, Record, Status
from cosim.sweep.scenarios import Scenario
from cosim.sweep.versions import versions
from cosim.tables import csv_text
from cosim.validate.cautions import Caution, study_cautions

FORMAT = 1
_SCORES = ("nadir_hz", "final_deviation_hz", "settling_s", "rocof_hz_per_s", "min_damping", "dispatch_error")
_REMEDY = "Run the sweep again with the same --out."


class _Named(Record):
    name: str


class _Entry(Finding, _Named):
    kind: str
    nadir_hz: float | None
    events: list[str]
    replay: str | None


class _Saved(Record):
    """The content of sweep.json."""

    format: int
    kind: Literal["sweep"]
    passed: bool
    verdict: str
    cautions: list[Caution] = Field(default_factory=list)
    study: str
    policy: str
    linear: str
    counts: dict[Status, int]
    reused: int
    notes: list[str]
    scenarios: list[_Entry] = Field(min_length=1)
    provenance: dict[str, Any]


@dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """What `run_sweep` and `load_sweep` return."""

    data: dict[str, Any]
    """The content of sweep.json."""

    @property
    def passed(self) -> bool:
        return bool(self.data["passed"])

    @property
    def verdict(self) -> str:
        return str(self.data["verdict"])

    @property
    def counts(self) -> pd.Series:
        """How many scenarios have each status."""
        return pd.Series(self.data["counts"], name="scenarios").rename_axis("status")

    @property
    def scenarios(self) -> pd.DataFrame:
        """A row for each scenario, with the policy's scores and then linear DAI's."""
        entries = self.data["scenarios"]

        def of_run(run: str, field: str) -> list[Any]:
            return [summary.score(entry, run, field) for entry in entries]

        columns: dict[str, Any] = {
            key: [entry[key] for entry in entries] for key in ("name", "kind", "status")
        }
        for run, prefix in (("policy", ""), ("linear", "linear_")):
            columns |= {prefix + name: pd.Series(of_run(run, name), dtype=float) for name in _SCORES}
        columns["linear_passed"] = [bool(passed) for passed in of_run("linear", "passed")]
        columns["events"] = ["; ".join(entry["events"]) for entry in entries]
        columns |= {key: [entry[key] for entry in entries] for key in ("reason", "replay")}
        return pd.DataFrame(columns).set_index("name")

    def save(self, folder: str | Path) -> Path:
        """Write the JSON, the table and the HTML page, all or none. Returns the page."""
        from cosim.sweep.page import render_page

        files = {
            "sweep.csv": csv_text(self.scenarios),
            "sweep.html": render_page(self.data),
            "sweep.json": json_text(self.data),
        }
        write_folder(Path(folder), files)
        return Path(folder, "sweep.html")

    def __repr__(self) -> str:
        return summary.text(self.data)

    def _repr_html_(self) -> str:
        heading = notebook_heading(self.data)
        table = self.scenarios[["status", "nadir_hz", "linear_nadir_hz", "settling_s", "min_damping"]]
        return heading + table.to_html(na_rep="", float_format="{:.4g}".format, max_rows=100)


def sum_up(
    study: Study,
    rows: Sequence[tuple[Scenario, Finding, str | None]],
    *,
    policy: str,
    linear: str,
    reused: int,
    notes: list[str],
) -> Sweep:
    """Each row holds a scenario, what was found, and the command that replays it."""
    entries = [
        _Entry(
            **dict(finding),
            name=scenario.name,
            kind=scenario.kind,
            nadir_hz=finding.runs["policy"].nadir_hz if finding.runs else None,
            events=[str(event) for event in scenario.events],
            replay=command,
        )
        for scenario, finding, command in rows
    ]
    found = Counter(entry.status for entry in entries)
    counts = {status: found[status] for status in MEANINGS}
    saved = _Saved(
        format=FORMAT,
        kind="sweep",
        # A sweep in which the grid survives nothing has shown nothing of the policy.
        passed=counts["passed"] > 0 and all(status in HARMLESS for status in found),
        verdict=summary.verdict(counts),
        cautions=[*_scenario_cautions(entries), *study_cautions(study)],
        study=study.name,
        policy=policy,
        linear=linear,
        counts=counts,
        reused=reused,
        notes=notes,
        scenarios=entries,
        provenance={
            "study": study.settings.model_dump(mode="json"),
            "sha256": study.file_hashes,
            "versions": versions(),
        },
    )
    return Sweep(saved.model_dump(mode="json"))


def _scenario_cautions(entries: Sequence[_Entry]) -> list[Caution]:
    """For each kind that the policy's runs have, how many do, and the first of them in full."""
    by_kind: dict[str, list[tuple[str, str]]] = {}
    for entry in (entry for entry in entries if entry.runs):
        for kind, text in entry.runs["policy"].cautions.items():
            by_kind.setdefault(kind, []).append((entry.name, text))
    return [
        Caution(
            kind, f"In {len(found)} of the {len(entries)} scenarios, as in '{found[0][0]}': {found[0][1]}"
        )
        for kind, found in by_kind.items()
    ]


def load_sweep(path: str | Path) -> Sweep:
    """Read a saved sweep, from its folder or its sweep.json."""
    path = Path(path, "sweep.json") if Path(path).is_dir() else Path(path)
    data = read_versioned_json(path, kind="sweep", version=FORMAT, remedy=_REMEDY)
    try:
        return Sweep(_Saved.model_validate(data).model_dump(mode="json", exclude_unset=True))
    except ValidationError as error:
        first = error.errors()[0]
        field = ".".join(map(str, first["loc"]))
        raise InputError(f"{path} is not a whole sweep ('{field}': {first['msg']}). {_REMEDY}") from None
