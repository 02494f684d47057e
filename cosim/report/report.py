"""The result of a validation or a dispatch: one record, with tables as views of it."""

import contextlib
import hashlib
import io
import zipfile
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

import pandas as pd

from cosim.core.beside import beside
from cosim.core.errors import InputError
from cosim.io.files import read_bytes, read_versioned_json
from cosim.io.folder import write_folder
from cosim.io.tables.csv_writing import csv_text
from cosim.linear.certificate.record import Certificate
from cosim.records.base import Result, json_text
from cosim.records.dispatch import DispatchRecord
from cosim.records.validation import USUAL_RUNS, ValidationRecord
from cosim.report import text, trajectories
from cosim.report.page import render_page
from cosim.report.plots.series import Validation
from cosim.report.wording import notebook_heading
from cosim.verify import LOOP_FILE

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = 2
_TABLE_FILES = {
    name: f"{name.replace('_', '-')}.csv"
    for name in ("checks", "runs", "units", "modes", "nodal_prices", "lines", "areas", "ties")
}
_OPTIONAL_FILES = ("figure.png", LOOP_FILE)
_USUAL_TRAJECTORIES = [name + suffix for name in USUAL_RUNS for suffix in ("", "-surrogate")]
_MAX_LOOP_MB = 2000
_REMEDY = "Run the command that made it again."


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """The result of `validate_study`, `check_optimality` or `solve_dispatch`: a verdict with its tables."""

    data: dict[str, Any]
    """The content of report.json."""
    trajectories: dict[str, pd.DataFrame] = field(default_factory=dict)
    """For each run, time down the rows, and (quantity, machine or bus) across."""
    _loops: bytes = b""
    """The file with the linear systems that the certificate's proofs are about."""

    @property
    def record(self) -> DispatchRecord:
        """The content of report.json as a typed record."""
        return _record_type(self.data).model_validate(self.data)

    @property
    def passed(self) -> bool:
        return bool(self.data["passed"])

    @property
    def verdict(self) -> str:
        return str(self.data["verdict"])

    @property
    def checks(self) -> pd.DataFrame:
        """A row for each check, with its value, its limit and what it found."""
        return _table(getattr(self.record, "checks", []), "name")

    @property
    def runs(self) -> pd.DataFrame:
        """A row for each controller's run, with its scores."""
        runs = getattr(self.record, "runs", {})
        return _table(runs.values()).set_axis(pd.Index(runs, name="run"))

    @property
    def units(self) -> pd.DataFrame:
        """A row for each unit, with its cost, its optimal injection and its simulated one."""
        return _table(self.record.units, "bus")

    @property
    def dispatch(self) -> pd.Series:
        """The demand, price and cost of the economic dispatch."""
        table = pd.json_normalize(self.record.dispatch.data())
        return table.drop(columns="parts", errors="ignore").iloc[0].rename("dispatch")

    @property
    def modes(self) -> pd.DataFrame:
        """The modes below 50% damping, the one nearest to its minimum damping first."""
        record = self.record
        modes = record.stability.modes if isinstance(record, ValidationRecord) else []
        return pd.DataFrame([mode.data() | {"units": ", ".join(map(str, mode.units))} for mode in modes])

    @property
    def nodal_prices(self) -> pd.DataFrame:
        """Each bus's price in the dispatch over the AC network."""
        network = getattr(self.record, "network", None)
        return _table(network.buses if network else [], "bus")

    @property
    def lines(self) -> pd.DataFrame:
        """Every line's flow at the end, with its rating and its shadow price in the AC dispatch."""
        network = getattr(self.record, "network", None)
        return _table(network.lines if network else [], "name")

    @property
    def areas(self) -> pd.DataFrame:
        """Each control area's interchange and price."""
        table = _table(self.record.areas, "area")
        if table.empty:
            return table
        return table.assign(units=[", ".join(map(str, buses)) for buses in table.units])

    @property
    def ties(self) -> pd.DataFrame:
        """The lines between control areas, with their flows at the start and at the end."""
        return _table(getattr(self.record, "ties", []), "name")

    @property
    def certificate(self) -> Certificate | None:
        """The stability certificate, or None for a dispatch and for a report saved without one."""
        return getattr(self.record, "certificate", None)

    def plot(self) -> "Figure":
        """Draw frequency, injections and marginal costs, or for a dispatch each unit's share.

        Returns:
            A matplotlib figure. A notebook shows it, and `savefig` writes it.

        Raises:
            InputError: If the report was loaded without its trajectory files.
        """
        from cosim.report.plots.figure import draw, draw_dispatch

        record = self.record
        if not isinstance(record, ValidationRecord):
            return draw_dispatch(record)
        if "policy" not in self.trajectories:
            raise InputError(
                "This report has no trajectories. Load it with trajectory-policy.csv beside it.",
                kind="missing",
            )
        return draw(Validation(record, self.trajectories))

    def save(self, folder: str | Path) -> Path:
        """Write the JSON, the HTML page, the tables and the figure, all or none.

        Args:
            folder: It is made if need be. Earlier results in it are replaced, and other files left alone.

        Returns:
            The path of the page.

        Raises:
            InputError: If the folder cannot be written, or a table would replace one of the study's inputs.
        """
        record = self.record
        frames = self.trajectories
        has_figure = "policy" in frames and isinstance(record, ValidationRecord)
        require_inputs_kept(Path(folder), record.provenance.sha256)
        # The figure is the slowest part, so another core draws it meanwhile.
        drawing = [partial(_figure, record, frames)] if has_figure else []
        with beside(drawing) as drawn:
            files: dict[str, str | bytes] = {file: csv_text(table) for file, table in self._tables().items()}
            files |= {_trajectory_file(name): trajectories.to_csv(frame) for name, frame in frames.items()}
            page = render_page(record, frames)
            for picture in drawn():
                files["figure.png"] = picture
        if self._loops:
            files[LOOP_FILE] = self._loops
        files |= {"report.html": page, "report.json": json_text(self.data)}
        write_folder(Path(folder), files, stale=_earlier_files(Path(folder), files))
        return Path(folder, "report.html")

    def _tables(self) -> dict[str, pd.DataFrame]:
        """Return the tables that have rows, by the names of their files."""
        tables = {file: getattr(self, name) for name, file in _TABLE_FILES.items()}
        return {file: table for file, table in tables.items() if len(table)}

    def __repr__(self) -> str:
        return text.summary(self.record)

    def _repr_html_(self) -> str:
        is_dispatch = self.checks.empty and self.runs.empty
        tables = [self.units] if is_dispatch else [self.checks, self.runs.T]
        heading = notebook_heading(self.record)
        return heading + "".join(table.to_html(na_rep="", float_format="{:.4g}".format) for table in tables)


def _figure(record: Any, frames: dict[str, pd.DataFrame]) -> bytes:
    from cosim.report.plots.figure import render_figure

    return render_figure(Validation(record, frames))


def load_report(path: str | Path) -> Report:
    """Read a report that this release or an earlier one saved.

    Args:
        path: Its folder, or its report.json.

    Returns:
        The report, with the trajectories whose files are beside it.

    Raises:
        InputError: If the file is missing, damaged or of a later release.

    Example:
        >>> page = cosim.solve_dispatch("ieee14", demand_mw=50).save("dispatch")
        >>> report = cosim.load_report("dispatch")
        >>> report.plot().savefig("shares.png")
        >>> print(report.dispatch["demand_mw"])
        50.0
    """
    path = Path(path, "report.json") if Path(path).is_dir() else Path(path)
    data = read_versioned_json(path, kind="report", version=FORMAT, remedy=_REMEDY)
    record = _record_type(data).read(data, path, "report", _REMEDY)
    files = {name: path.with_name(_trajectory_file(name)) for name in record.trajectories}
    ends_s = _ends_s(record)
    # The JSON is often handed on alone.
    frames = {
        name: trajectories.from_csv(file, end_s=ends_s.get(name))
        for name, file in files.items()
        if file.exists()
    }
    loops = path.with_name(LOOP_FILE)
    has_loops = getattr(record, "certificate", None) is not None and loops.exists()
    return Report(data, frames, _read_loops(loops) if has_loops else b"")


def _ends_s(record: DispatchRecord) -> dict[str, float]:
    """Return when each trajectory ends, as far as the record says."""
    if not isinstance(record, ValidationRecord):
        return {}
    ends_s = {name: run.duration_s for name, run in record.runs.items()}
    for name, run in record.runs.items():
        if run.surrogate_duration_s is not None:
            ends_s[f"{name}-surrogate"] = run.surrogate_duration_s
    return ends_s


def _read_loops(path: Path) -> bytes:
    content = read_bytes(path, max_mb=_MAX_LOOP_MB)
    if not zipfile.is_zipfile(io.BytesIO(content)):
        raise InputError(
            f"{path} is cut short or damaged. Restore or delete it.", kind="unreadable", file=path
        )
    return content


def require_inputs_kept(folder: Path, input_hashes: Mapping[str, str]) -> None:
    """Refuse a folder in which a table of the report would replace a file that the study was read from."""
    for name in _TABLE_FILES.values():
        path = folder / name
        if name not in input_hashes or not path.is_file():
            continue
        if hashlib.sha256(read_bytes(path)).hexdigest() == input_hashes[name]:
            raise InputError(
                f"{path} is an input of the study, and a report has a table of that name. Rename the file, "
                "or save the report in another folder.",
                kind="unwritable",
                file=path,
            )


def _earlier_files(folder: Path, replaced: Container[str]) -> list[str]:
    """Return the files that an earlier report wrote there. Others of like names are the user's."""
    path = folder / "report.json"
    # Reading the earlier report takes time, and is needless if all that is there will be replaced.
    if not path.exists() or all(file.name in replaced for file in folder.iterdir()):
        return []
    with contextlib.suppress(InputError):
        data = read_versioned_json(path, kind="report", version=FORMAT, remedy="")
        runs = _record_type(data).read(data, path, "report", "").trajectories
        tables = Report(data)._tables()
        return [*_OPTIONAL_FILES, *tables, *map(_trajectory_file, runs)]
    return [*_OPTIONAL_FILES, *map(_trajectory_file, _USUAL_TRAJECTORIES)]


def _record_type(data: dict[str, Any]) -> type[DispatchRecord]:
    return DispatchRecord if data.get("kind") == "dispatch" else ValidationRecord


def _trajectory_file(run: str) -> str:
    return f"trajectory-{quote(run, safe=' ()+,=')}.csv"


def _table(rows: Iterable[Result], index: str | None = None) -> pd.DataFrame:
    table = pd.DataFrame([row.data() for row in rows])
    return table.set_index(index) if index and len(table) else table
