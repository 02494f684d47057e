"""Loading a case into ANDES as a study asks for it."""

import io
import json
import re
import tempfile
import zipfile
from pathlib import Path
from typing import Any

import andes
import andes.io.json

from cosim.bridge import psse
from cosim.bridge.inverters import replace_machines
from cosim.bridge.quiet import quiet
from cosim.errors import InputError
from cosim.files import MAX_CASE_MB, decode
from cosim.study.grid import CaseFile
from cosim.study.settings import CaseSettings

MAX_BUSES = 10_000
_EVENT_MODELS = ("Toggle", "Fault", "Alter", "TimeSeries")


def stock_path(name: str) -> Path:
    """Where the installed ANDES keeps one of its own cases."""
    return Path(andes.__file__).parent / "cases" / name


def is_system(source: object) -> bool:
    return isinstance(source, andes.System)


def snapshot(system: Any) -> CaseFile:
    """A user's system with its settings, as a JSON case. The system itself is only read."""
    stream = io.StringIO()
    with quiet():
        andes.io.json.write(system, stream, overwrite=True)
    data = json.loads(stream.getvalue())
    # What belongs to the user's own runs has no place in a copy.
    own = {system.RLDAI.class_name, system.Schedule.class_name} if "RLDAI" in system.models else set()
    for name in {"Output", *own}:
        data.pop(name, None)
    if "BusFreq" in data:
        data["BusFreq"] = [row for row in data["BusFreq"] if not str(row["idx"]).startswith("RLDAI_")]
    data["_config"] = [
        row for row in data.get("_config", []) if row["section"] not in {"TDS", "Runtime", *own}
    ]
    path = Path(system.files.case or "system").with_suffix(".json")
    return CaseFile(str(path), json.dumps(data, sort_keys=True).encode())


def load_case(case: CaseFile, dyr: CaseFile | None, settings: CaseSettings) -> tuple[Any, list[str]]:
    """An ANDES system that is not yet set up, and notes on what was changed in it."""
    system, notes = _parse(case, dyr)
    if system.Bus.n == 0:
        raise InputError(f"{case.path} has no buses. Give a grid file that ANDES reads.")
    _limit_buses(case, system.Bus.n)
    if settings.active_load == "constant_power":
        system.PQ.config.p2p, system.PQ.config.p2i, system.PQ.config.p2z = 1.0, 0.0, 0.0
    for name in _EVENT_MODELS:
        model = system.models[name]
        scheduled = sum(bool(status) for status in model.u.v)
        if scheduled and settings.keep_events:
            notes.append(f"The case's own {name} events ({scheduled}) are kept.")
        elif scheduled:
            model.u.v[:] = [0] * model.n
            notes.append(
                f"The case's own {name} events ({scheduled}) are switched off; case.keep_events keeps them."
            )
    for model in (model for model in system.SynGen.models.values() if model.n):
        if "M" not in model.params:
            raise InputError(
                f"{case.path}: {model.class_name} plays back a recorded frequency, which no controller can "
                "move. Replace it by a machine model."
            )
        model.M.v[:] = [inertia * settings.inertia_scale for inertia in model.M.v]
    replace_machines(system, settings.inverter_buses, case.path)
    return system, notes


def _limit_buses(case: CaseFile, count: int) -> None:
    if count > MAX_BUSES:
        raise InputError(
            f"{case.path} has {count:,} buses, past the limit of {MAX_BUSES:,}. Use an equivalent."
        )


def _content(case: CaseFile, suffix: str) -> bytes:
    """The file as ANDES wants it. Oversized grids stop here where they can, before the slow parser."""
    if suffix == ".raw":
        text = psse.clean_raw(case)
        sections = text.split("\n0 /\n", 2)[:2]
        version_34 = text.split(",", 3)[2].strip().startswith("34")
        _limit_buses(case, sections[-1].count("\n") + 1 if version_34 else sections[0].count("\n") - 2)
        return text.encode("ascii", "replace")
    if suffix == ".json":
        data = json.loads(decode(case.content, case.path))
        _limit_buses(case, len(data.get("Bus", [])))
        return json.dumps(data).encode()
    if suffix == ".xlsx":
        with zipfile.ZipFile(io.BytesIO(case.content)) as archive:
            if sum(item.file_size for item in archive.infolist()) > MAX_CASE_MB * 1e6:
                raise InputError(
                    f"{case.path} unpacks to more than {MAX_CASE_MB} MB. Check that it is the right file."
                )
    return case.content


def _parse(case: CaseFile, dyr: CaseFile | None) -> tuple[Any, list[str]]:
    suffix = Path(case.path).suffix.lower()
    if suffix not in (".xlsx", ".json", ".raw", ".m"):
        raise InputError(
            f"{case.path} is not a study or a grid file. Give a .toml study, or an .xlsx, .json or .raw case."
        )
    notes: list[str] = []
    with tempfile.TemporaryDirectory() as folder, quiet() as errors:
        options = {}
        if dyr is not None:
            text, notes = psse.clean_dyr(dyr)
            options["addfile"] = str(Path(folder, "case.dyr"))
            Path(options["addfile"]).write_bytes(text.encode("ascii", "replace"))
        path = Path(folder, "case" + suffix)
        try:
            path.write_bytes(_content(case, suffix))
            system = andes.load(
                str(path), setup=False, use_input_path=False, no_output=True, default_config=True, **options
            )
        except InputError:
            raise
        except Exception as error:  # ANDES's readers raise whatever a bad file makes them meet.
            system, errors[:] = None, [f"{type(error).__name__}: {error}"]
        if system is None:
            reason = " ".join(line for line in errors if folder not in line)[:300].rstrip(".")
            reason = re.sub(r"np\.\w+\(([^()]*)\)", r"\1", reason)
            names = case.path + (f" with {dyr.path}" if dyr else "")
            raise InputError(
                " ".join(
                    [f"{names} does not parse ({reason}).", *notes, "Correct the file, or export it again."]
                )
            )
    # Time series that a case refers to lie beside the original.
    system.files.case_path = str(Path(case.path).parent)
    if suffix == ".raw":
        notes += psse.raw_notes(case)
        # The dyr reader leaves every device at 60 Hz, whatever the raw file's header says.
        for model in system.models.values():
            if "fn" in model.params:
                model.fn.v[:] = [system.config.freq] * model.n
    return system, notes
