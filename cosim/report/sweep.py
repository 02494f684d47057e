"""The result of a sweep: one record, with tables as views of it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from cosim.io.files import read_versioned_json
from cosim.io.folder import write_folder
from cosim.io.tables.csv_writing import csv_text
from cosim.records.base import json_text
from cosim.records.sweep import FORMAT, Entry, SweepRecord
from cosim.report.sweep_page import render_page
from cosim.report.sweep_text import sweep_text
from cosim.report.wording import notebook_heading

_SCORES = ("nadir_hz", "final_deviation_hz", "settling_s", "rocof_hz_per_s", "min_damping", "dispatch_error")
_REMEDY = "Run the sweep again with the same --out."


@dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """The result of `run_sweep` or `load_sweep`: a verdict, and the status of each scenario."""

    data: dict[str, Any]
    """The content of sweep.json."""

    @property
    def record(self) -> SweepRecord:
        """The content of sweep.json as a typed record."""
        return SweepRecord.model_validate(self.data)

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
        """A row for each scenario, with the policy's scores and then linear DAI's, and AGC's if it ran."""
        record = self.record
        rows = [_row(entry, with_agc=bool(record.agc)) for entry in record.scenarios]
        score_columns = [*_SCORES, *(f"linear_{name}" for name in _SCORES)]
        return pd.DataFrame(rows).astype(dict.fromkeys(score_columns, float)).set_index("name")

    def save(self, folder: str | Path) -> Path:
        """Write the JSON, the table and the HTML page, all or none.

        Args:
            folder: It is made if need be. Earlier results in it are replaced, and other files left alone.

        Returns:
            The path of the page.

        Raises:
            InputError: If the folder cannot be written.
        """
        files = {
            "sweep.csv": csv_text(self.scenarios),
            "sweep.html": render_page(self.record),
            "sweep.json": json_text(self.data),
        }
        write_folder(Path(folder), files)
        return Path(folder, "sweep.html")

    def __repr__(self) -> str:
        return sweep_text(self.record)

    def _repr_html_(self) -> str:
        heading = notebook_heading(self.record)
        table = self.scenarios[["status", "nadir_hz", "linear_nadir_hz", "settling_s", "min_damping"]]
        return heading + table.to_html(na_rep="", float_format="{:.4g}".format, max_rows=100)


def _row(entry: Entry, *, with_agc: bool) -> dict[str, Any]:
    """Return a scenario's row in the table of scenarios."""
    row: dict[str, Any] = {"name": entry.name, "kind": entry.kind, "status": entry.status}
    row |= {name: entry.score("policy", name) for name in _SCORES}
    row |= {f"linear_{name}": entry.score("linear", name) for name in _SCORES}
    row["linear_passed"] = bool(entry.score("linear", "passed"))
    row["events"] = "; ".join(entry.events)
    row["reason"] = entry.reason
    row["replay"] = entry.replay
    if with_agc:
        row |= {f"agc_{name}": entry.score("agc", name) for name in _SCORES if name != "min_damping"}
        row["agc_passed"] = bool(entry.score("agc", "passed"))
    return row


def load_sweep(path: str | Path) -> Sweep:
    """Read a sweep that this release or an earlier one saved.

    Args:
        path: Its folder, or its sweep.json.

    Returns:
        The sweep.

    Raises:
        InputError: If the file is missing, damaged or of a later release.

    Example:
        >>> sweep = cosim.load_sweep("results/ieee14-sweep")
        >>> sweep.passed, sweep.save("copy").name
        (True, 'sweep.html')
    """
    path = Path(path, "sweep.json") if Path(path).is_dir() else Path(path)
    data = read_versioned_json(path, kind="sweep", version=FORMAT, remedy=_REMEDY)
    return Sweep(SweepRecord.read(data, path, "sweep", _REMEDY).data())
