"""The result of a validation or a dispatch: one record, with tables as views of it."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cosim.errors import InputError
from cosim.files import read_versioned_json
from cosim.report import text, trajectories
from cosim.report.folder import write_folder
from cosim.report.wording import notebook_heading
from cosim.tables import csv_text

FORMAT = 1
_FILES = ("figure.png", "checks.csv", "runs.csv", "units.csv", "modes.csv", "nodal-prices.csv")
_RUNS = ("policy", "linear", "none", "policy-surrogate", "linear-surrogate", "none-surrogate")
_PARTS: dict[str, type] = {
    **dict.fromkeys(("kind", "study", "verdict"), str),
    "passed": bool,
    **dict.fromkeys(("units", "notes", "trajectories"), list),
    **dict.fromkeys(("dispatch", "assumed", "provenance"), dict),
}
_VALIDATION_PARTS = dict.fromkeys(("runs", "stability"), dict) | dict.fromkeys(
    ("checks", "events", "curves"), list
)
_REMEDY = "Run the command that made it again."


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """What `validate_study`, `check_optimality` and `solve_dispatch` return."""

    data: dict[str, Any]
    """The content of report.json."""
    trajectories: dict[str, pd.DataFrame] = field(default_factory=dict)
    """For each run, time down the rows, and (quantity, machine or bus) across."""

    @classmethod
    def of(cls, trajectories: Mapping[str, pd.DataFrame] | None = None, **fields: Any) -> "Report":
        frames = dict(trajectories or {})
        return cls(plain({"format": FORMAT, **fields, "trajectories": list(frames)}), frames)

    @property
    def passed(self) -> bool:
        return bool(self.data["passed"])

    @property
    def verdict(self) -> str:
        return str(self.data["verdict"])

    @property
    def checks(self) -> pd.DataFrame:
        return _table(self.data.get("checks", []), "name")

    @property
    def runs(self) -> pd.DataFrame:
        return _table([{"run": name, **run} for name, run in self.data.get("runs", {}).items()], "run")

    @property
    def units(self) -> pd.DataFrame:
        return _table(self.data["units"], "bus")

    @property
    def dispatch(self) -> pd.Series:
        return (
            pd.json_normalize(self.data["dispatch"])
            .drop(columns="parts", errors="ignore")
            .iloc[0]
            .rename("dispatch")
        )

    @property
    def modes(self) -> pd.DataFrame:
        """Those below 50% damping, the one with the least to spare first."""
        modes = self.data.get("stability", {}).get("modes", [])
        return pd.DataFrame([mode | {"units": ", ".join(map(str, mode["units"]))} for mode in modes])

    @property
    def nodal_prices(self) -> pd.DataFrame:
        """From the dispatch over the AC network."""
        return _table((self.data.get("network") or {}).get("buses", []), "bus")

    def save(self, folder: str | Path) -> Path:
        """Write the JSON, the HTML page, the tables and the figure, all or none. Returns the page."""
        from cosim.report.figure import render_figure
        from cosim.report.page import render_page

        tables = {name: getattr(self, name) for name in ("checks", "runs", "units", "modes", "nodal_prices")}
        files: dict[str, str | bytes] = {
            f"{name.replace('_', '-')}.csv": csv_text(table) for name, table in tables.items() if len(table)
        }
        files |= {
            _trajectory_file(name): trajectories.to_csv(frame) for name, frame in self.trajectories.items()
        }
        if self.trajectories:
            files["figure.png"] = render_figure(self)
        files |= {"report.html": render_page(self), "report.json": json_text(self.data)}
        write_folder(Path(folder), files, stale=[*_FILES, *map(_trajectory_file, _RUNS)])
        return Path(folder, "report.html")

    def __repr__(self) -> str:
        return text.summary(self.data)

    def _repr_html_(self) -> str:
        tables = [table for table in (self.checks, self.runs.T) if len(table)] or [self.units]
        heading = notebook_heading(self.data)
        return heading + "".join(table.to_html(na_rep="", float_format="{:.4g}".format) for table in tables)


def load_report(path: str | Path) -> Report:
    """Read what `Report.save` or a command wrote, from its folder or its report.json."""
    path = Path(path, "report.json") if Path(path).is_dir() else Path(path)
    data = read_versioned_json(path, kind="report", version=FORMAT, remedy=_REMEDY)
    for key, kind in (_PARTS | (_VALIDATION_PARTS if data.get("kind") != "dispatch" else {})).items():
        if not isinstance(data.get(key), kind) or (key == "runs" and "policy" not in data[key]):
            raise InputError(f"{path} is not a whole report: it has no '{key}'. {_REMEDY}")
    names = [name for name in _RUNS if name in data["trajectories"]]
    files = {name: path.with_name(_trajectory_file(name)) for name in names}
    # The JSON is often handed on alone.
    return Report(data, {name: trajectories.from_csv(file) for name, file in files.items() if file.exists()})


def _trajectory_file(run: str) -> str:
    return f"trajectory-{run}.csv"


def _table(rows: list[dict[str, Any]], index: str) -> pd.DataFrame:
    return pd.DataFrame(rows).set_index(index) if rows else pd.DataFrame()


def json_text(data: Mapping[str, Any]) -> str:
    return json.dumps(data, indent=1, allow_nan=False) + "\n"


def plain(value: Any) -> Any:
    """The same data in JSON's own types, with null for what is not a finite number."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
