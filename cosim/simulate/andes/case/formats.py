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
from typing import Any

import andes.io.psse
import pandas as pd

from cosim.core.errors import CosimError, InputError, listing
from cosim.io.cost_files import AMS_SHEET
from cosim.io.files import MAX_CASE_MB, CaseFile, decode
from cosim.io.grids.dyr.reader import read_dyr
from cosim.io.grids.network import limit_buses
from cosim.simulate.andes.case.stored_controller import SHEET
from cosim.simulate.andes.generated_code import new_system
from cosim.simulate.andes.quiet import quiet

SUFFIXES = (".xlsx", ".json")
_CONFIG = "_config"
_WITHOUT_PHYSICS = re.compile(r"uid|name|idx|[xy]coord|owner|notes?|comments?|unnamed: \d+", re.IGNORECASE)


def parse(case: CaseFile, dyr: CaseFile | None) -> tuple[Any, list[str], list[str]]:
    """A system that is not yet set up, notes on what it did not take, and the sheets that it left out."""
    suffix = Path(case.path).suffix.lower()
    with tempfile.TemporaryDirectory() as folder, quiet():
        path = Path(folder, "case" + suffix)
        try:
            tables = dict(_tables(case))
            # ANDES takes its settings from the file itself.
            if has_settings := _CONFIG in tables:
                path.write_bytes(case.content if suffix == ".xlsx" else json.dumps(tables).encode())
            system = new_system(str(path) if has_settings else None)
            for name in (name for name in tables if name != _CONFIG):
                for row in tables[name]:
                    system.add(name, copy.copy(row))
        except CosimError:
            raise
        except OSError as error:
            raise CosimError(
                f"cosim cannot write its working copy of {case.path} in {Path(folder).parent} "
                f"({error.strerror}). The case is not at fault. Point TMPDIR to a folder with room."
            ) from None
        except Exception as error:  # ANDES's readers raise whatever a bad file makes them meet.
            reason = f"{type(error).__name__}: {error}"[:300].rstrip(".")
            reason = re.sub(r"np\.\w+\(([^()]*)\)", r"\1", reason)
            raise InputError(
                f"{case.path} does not parse in ANDES ({reason}). Check that it is an ANDES case.",
                kind="unreadable",
                file=case.path,
            ) from None
    if system.Bus.n == 0:
        raise InputError(
            f"{case.path} has no buses. Give a grid file that ANDES reads.", kind="missing", file=case.path
        )
    # Time series that a case refers to lie beside the original.
    system.files.case_path = str(Path(case.path).parent)
    if dyr:
        _add_dyr(system, case, dyr)
    notes = []
    if tables.pop(SHEET, None):
        notes.append(
            f"The case was written with a controller ({SHEET}), and the study's runs in its place. "
            "cosim.attach(ss) restores it."
        )
    tables.pop(AMS_SHEET, None)  # Costs are no part of the grid.
    unused, left_out = _unused(system, tables)
    return system, notes + unused + _misread(system, tables), left_out


@lru_cache(maxsize=2)
def _tables(case: CaseFile) -> dict[str, list[dict[str, Any]]]:
    """Each model's rows as ANDES's readers take them, once for all the systems of a process."""
    if Path(case.path).suffix.lower() == ".json":
        tables: dict[str, list[dict[str, Any]]] = json.loads(decode(case.content, case.path))
    else:
        _limit_workbook(case)
        sheets = pd.read_excel(io.BytesIO(case.content), sheet_name=None, engine="openpyxl")
        tables = {name: sheet.dropna(how="all").to_dict(orient="records") for name, sheet in sheets.items()}
    limit_buses(case.path, len(tables.get("Bus", [])))
    return tables


def _add_dyr(system: Any, case: CaseFile, dyr: CaseFile) -> None:
    """Through ANDES's reader: the case keeps ANDES's models, and a note says what that misreads."""
    read = read_dyr(dyr)
    lines = [
        f"{record.bus} '{record.model}' {record.id} {' '.join(map(str, record.values.values()))} /"
        for record in read.records
    ]
    with quiet(), contextlib.suppress(Exception):  # It raises whatever it meets.
        if andes.io.psse.read_add(system, io.StringIO("\n".join(lines))):
            for model, values in read.events:
                system.add(model, dict(values))
            return
    raise InputError(
        f"ANDES cannot attach the records of {dyr.path} to {case.path}. "
        "It needs each generator's machine ID in a column 'subidx', and a model that it knows under each "
        "controller. cosim reads any dyr file beside a raw or MATPOWER case.",
        kind="conflict",
        file=dyr.path,
    )


def _limit_workbook(case: CaseFile) -> None:
    with zipfile.ZipFile(io.BytesIO(case.content)) as archive:
        if sum(item.file_size for item in archive.infolist()) > MAX_CASE_MB * 1e6:
            raise InputError(
                f"{case.path} unpacks to more than {MAX_CASE_MB} MB. Check that it is the right file.",
                kind="too_large",
                file=case.path,
            )


def _unused(system: Any, tables: dict[str, list[dict[str, Any]]]) -> tuple[list[str], list[str]]:
    models = system.models | system.model_aliases
    spelling = {name.lower(): name for name in models}
    sheets = {}
    columns = []
    for name, rows in tables.items():
        if name in models:
            filled = {str(key) for row in rows for key, value in row.items() if _filled(value)}
            unknown = sorted(filled - models[name].params.keys())
            columns += [f"{name}.{key}" for key in unknown if not _WITHOUT_PHYSICS.fullmatch(key)]
        elif rows and name != _CONFIG:
            near = difflib.get_close_matches(name.strip().lower(), spelling, n=1, cutoff=0.85)
            hint = f"; did you mean {spelling[near[0]]}?" if near else ""
            sheets[name] = f"'{name}' ({len(rows)} {'row' if len(rows) == 1 else 'rows'}{hint})"
    notes = []
    if sheets:
        notes.append(
            f"ANDES has no model for these sheets, and leaves them out: {', '.join(sheets.values())}."
        )
    if columns:
        notes.append(
            f"ANDES has no parameter for these columns, and leaves them out: {listing(columns, 30)}."
        )
    return notes, list(sheets)


def _misread(system: Any, tables: dict[str, list[dict[str, Any]]]) -> list[str]:
    models = system.models | system.model_aliases
    given = Counter(
        (models[name].group, row["idx"])
        for name, rows in tables.items()
        if name in models
        for row in rows
        if _filled(row.get("idx"))
    )
    notes = []
    if repeated := [f"{group} {idx}" for (group, idx), count in given.items() if count > 1]:
        notes.append(
            f"Several devices share an idx, and whatever names it gets the first: {listing(repeated)}."
        )
    remote = [
        bus
        for model in system.StaticGen.models.values()
        for bus, held in zip(model.bus.v, model.busr.v, strict=True)
        if held not in (None, 0, bus)
    ]
    if remote:
        notes.append(
            f"ANDES ignores busr, so these generators hold their own voltage: at bus {listing(remote)}."
        )
    return notes


def _filled(cell: Any) -> bool:
    # NaN, an empty cell, is the one value that differs from itself.
    return cell is not None and cell == cell
