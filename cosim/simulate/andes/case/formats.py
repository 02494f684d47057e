"""Cases in ANDES's own formats, read as ANDES reads them, and what it would pass over in silence."""

import contextlib
import copy
import difflib
import io
import json
import re
import tempfile
import zipfile
from collections import Counter
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import andes.io.psse
import pandas as pd

from cosim.core.errors import CosimError, InputError, listing
from cosim.io.cost_files import AMS_SHEET
from cosim.io.files import MAX_CASE_MB, CaseFile, decode
from cosim.io.grids.dyr.reader import read_dyr
from cosim.io.grids.network import limit_buses
from cosim.simulate.andes.case.stored_controller import SHEET
from cosim.simulate.andes.devices import in_groups
from cosim.simulate.andes.generated_code import new_system
from cosim.simulate.andes.quiet import quiet

SUFFIXES = (".xlsx", ".json")
_SETTINGS_SHEET = "_config"
_WITHOUT_PHYSICS = re.compile(r"uid|name|idx|[xy]coord|owner|notes?|comments?|unnamed: \d+", re.IGNORECASE)
"""The columns that can be left out without a note."""
_MAX_REASON_LENGTH = 300
_MISSPELLING_SIMILARITY = 0.85

_Row = dict[str, Any]
_Sheets = dict[str, list[_Row]]
"""The rows of a case, by the name of their model. A JSON case has the same layout as a workbook."""


class AndesCase(NamedTuple):
    """The result of reading a case in one of ANDES's own formats."""

    system: Any
    """Not yet set up."""
    notes: list[str]
    """On what ANDES leaves out, or takes otherwise than it is meant."""
    sheets_left_out: list[str]
    """The sheets for which ANDES has no model."""


def parse(case: CaseFile, dyr: CaseFile | None) -> AndesCase:
    """Read a workbook or a JSON case into a new system, and add the records of any dyr file."""
    system, sheets = _filled_system(case)
    if system.Bus.n == 0:
        raise InputError(
            f"{case.path} has no buses. Give a grid file that ANDES reads.", kind="missing", file=case.path
        )
    # Time series that a case refers to lie beside the original.
    system.files.case_path = str(Path(case.path).parent)
    if dyr:
        _add_dyr(system, case, dyr)

    notes = []
    if sheets.pop(SHEET, None):
        notes.append(
            f"The case was written with a controller ({SHEET}), and the study's runs in its place. "
            "cosim.attach(ss) restores it."
        )
    sheets.pop(AMS_SHEET, None)  # Costs are no part of the grid.
    sheets.pop(_SETTINGS_SHEET, None)
    models = system.models | system.model_aliases
    known = {name: rows for name, rows in sheets.items() if name in models}
    unknown = {name: rows for name, rows in sheets.items() if name not in models and rows}
    notes += _unknown_sheet_notes(unknown, models)
    notes += _unknown_column_notes(known, models)
    notes += _shared_idx_notes(known, models)
    notes += _remote_control_notes(system)
    return AndesCase(system, notes, list(unknown))


def _filled_system(case: CaseFile) -> tuple[Any, _Sheets]:
    """Return a new system with the case's settings and devices, and the case's sheets."""
    with tempfile.TemporaryDirectory() as folder, quiet():
        try:
            sheets = dict(_read_sheets(case))
            system = _system_with_settings(case, sheets, Path(folder))
            for name, rows in sheets.items():
                if name == _SETTINGS_SHEET:
                    continue
                for row in rows:
                    system.add(name, copy.copy(row))
        except CosimError:
            raise
        except OSError as error:
            raise CosimError(
                f"cosim cannot write its working copy of {case.path} in {Path(folder).parent} "
                f"({error.strerror}). The case is not at fault. Point TMPDIR to a folder with room."
            ) from None
        except Exception as error:  # ANDES's readers raise whatever a bad file makes them meet.
            raise InputError(
                f"{case.path} does not parse in ANDES ({_reason(error)}). Check that it is an ANDES case.",
                kind="unreadable",
                file=case.path,
            ) from None
    return system, sheets


def _system_with_settings(case: CaseFile, sheets: _Sheets, folder: Path) -> Any:
    """Return an empty system. ANDES takes a case's settings only from a file, so a copy goes in `folder`."""
    if _SETTINGS_SHEET not in sheets:
        return new_system()
    suffix = Path(case.path).suffix.lower()
    path = folder / f"case{suffix}"
    path.write_bytes(case.content if suffix == ".xlsx" else json.dumps(sheets).encode())
    return new_system(str(path))


def _reason(error: Exception) -> str:
    """Return an exception in a few words, with 3 in place of NumPy's np.int64(3)."""
    reason = f"{type(error).__name__}: {error}"[:_MAX_REASON_LENGTH].rstrip(".")
    return re.sub(r"np\.\w+\(([^()]*)\)", r"\1", reason)


@lru_cache(maxsize=2)
def _read_sheets(case: CaseFile) -> _Sheets:
    """Return each model's rows as ANDES's readers take them. The result is shared, and must not change."""
    sheets: _Sheets
    if Path(case.path).suffix.lower() == ".json":
        sheets = json.loads(decode(case.content, case.path))
    else:
        _limit_unpacked_size(case)
        frames = pd.read_excel(io.BytesIO(case.content), sheet_name=None, engine="openpyxl")
        sheets = {name: frame.dropna(how="all").to_dict(orient="records") for name, frame in frames.items()}
    limit_buses(case.path, len(sheets.get("Bus", [])))
    return sheets


def _limit_unpacked_size(workbook: CaseFile) -> None:
    with zipfile.ZipFile(io.BytesIO(workbook.content)) as archive:
        unpacked_bytes = sum(member.file_size for member in archive.infolist())
    if unpacked_bytes > MAX_CASE_MB * 1e6:
        raise InputError(
            f"{workbook.path} unpacks to more than {MAX_CASE_MB} MB. Check that it is the right file.",
            kind="too_large",
            file=workbook.path,
        )


def _add_dyr(system: Any, case: CaseFile, dyr: CaseFile) -> None:
    """Add a dyr file through ANDES's reader, so that the case keeps ANDES's models.

    cosim reads the file first, and hands its records on in the plainest form.
    """
    dyr_file = read_dyr(dyr)
    lines = []
    for record in dyr_file.records:
        values = " ".join(map(str, record.values.values()))
        lines.append(f"{record.bus} '{record.model}' {record.id} {values} /")
    with quiet(), contextlib.suppress(Exception):  # ANDES's reader raises whatever it meets.
        if andes.io.psse.read_add(system, io.StringIO("\n".join(lines))):
            for model, parameters in dyr_file.events:
                system.add(model, dict(parameters))
            return
    raise InputError(
        f"ANDES cannot attach the records of {dyr.path} to {case.path}. "
        "It needs each generator's machine ID in a column 'subidx', and a model that it knows under each "
        "controller. cosim reads any dyr file beside a raw or MATPOWER case.",
        kind="conflict",
        file=dyr.path,
    )


def _unknown_sheet_notes(unknown: _Sheets, models: dict[str, Any]) -> list[str]:
    if not unknown:
        return []
    spelling = {name.lower(): name for name in models}
    described = []
    for name, rows in unknown.items():
        size = "1 row" if len(rows) == 1 else f"{len(rows)} rows"
        near = difflib.get_close_matches(name.strip().lower(), spelling, n=1, cutoff=_MISSPELLING_SIMILARITY)
        hint = f"; did you mean {spelling[near[0]]}?" if near else ""
        described.append(f"'{name}' ({size}{hint})")
    return [f"ANDES has no model for these sheets, and leaves them out: {', '.join(described)}."]


def _unknown_column_notes(sheets: _Sheets, models: dict[str, Any]) -> list[str]:
    columns = []
    for name, rows in sheets.items():
        filled: set[str] = set()
        for row in rows:
            filled.update(str(column) for column, cell in row.items() if _is_filled(cell))
        unknown = sorted(filled - models[name].params.keys())
        columns += [f"{name}.{column}" for column in unknown if not _WITHOUT_PHYSICS.fullmatch(column)]
    if not columns:
        return []
    return [f"ANDES has no parameter for these columns, and leaves them out: {listing(columns, 30)}."]


def _shared_idx_notes(sheets: _Sheets, models: dict[str, Any]) -> list[str]:
    counts: Counter[tuple[str, Any]] = Counter()
    for name, rows in sheets.items():
        counts.update((models[name].group, row["idx"]) for row in rows if _is_filled(row.get("idx")))
    repeated = [f"{group} {idx}" for (group, idx), count in counts.items() if count > 1]
    if not repeated:
        return []
    return [f"Several devices share an idx, and each reference to it finds the first: {listing(repeated)}."]


def _remote_control_notes(system: Any) -> list[str]:
    buses = [
        generator.value("bus")
        for generator in in_groups(system, "StaticGen")
        if generator.value("busr") not in (None, 0, generator.value("bus"))
    ]
    if not buses:
        return []
    return [f"ANDES ignores busr, so these generators hold their own voltage: at bus {listing(buses)}."]


def _is_filled(cell: Any) -> bool:
    # NaN, an empty cell, is the one value that differs from itself.
    return cell is not None and cell == cell
