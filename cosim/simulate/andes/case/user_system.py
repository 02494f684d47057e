"""A system that the user has loaded in ANDES, perhaps through ANDES's own reader of PSS/E files."""

import io
import json
from pathlib import Path
from typing import Any

import andes
import andes.io.json

from cosim.core.errors import listing
from cosim.core.notes import Note, notes_of
from cosim.io.files import MAX_CASE_MB, CaseFile, read_bytes
from cosim.io.grids.network import DEFAULT_FREQUENCY_HZ
from cosim.simulate.andes.case.build import set_default_frequency
from cosim.simulate.andes.quiet import quiet

# ANDES's reader takes their values in another order than PSS/E, or keeps next to none of them.
_MISREAD = ("AC8B", "ESAC1A", "ESST1A", "IEEET3", "ESAC6A", "EXPIC1", "GGOV1", "SCRX")
_REMEDY = "cosim's own reader has none of these faults: give it the raw file and the dyr file."
System = andes.System


def is_system(source: object) -> bool:
    return isinstance(source, andes.System)


def snapshot(system: Any) -> CaseFile:
    """A user's system with its settings, as a JSON case. The system itself is only read."""
    stream = io.StringIO()
    with quiet():
        andes.io.json.write(system, stream, overwrite=True)
    data = json.loads(stream.getvalue())
    # What belongs to the user's own runs has no place in a copy.
    own = {"RLDAI", "Schedule", "Interchange"} if "RLDAI" in system.models else set()
    for name in {"Output", *own}:
        data.pop(name, None)
    data["_config"] = [
        row for row in data.get("_config", []) if row["section"] not in {"TDS", "Runtime", *own}
    ]
    for name in _left_at_60_hz(system):
        for row in data[name]:
            row["fn"] = system.config.freq
    # ANDES does not write the machines' IDs, and reads them if they are there.
    for model in system.StaticGen.models.values():
        for row, machine_id in zip(data.get(model.class_name, []), model.subidx.v, strict=True):
            row |= {} if machine_id is None else {"subidx": str(machine_id)}
    path = Path(system.files.case or "system").with_suffix(".json")
    return CaseFile(str(path), json.dumps(data, sort_keys=True).encode())


def own_file(system: Any) -> CaseFile | None:
    """The file that a system was loaded from, which may hold more than ANDES took."""
    path = Path(system.files.case or "")
    return CaseFile(str(path), read_bytes(path, max_mb=MAX_CASE_MB)) if path.is_file() else None


def _left_at_60_hz(system: Any) -> list[str]:
    """ANDES's reader takes a raw file's frequency for the system, and gives it to no device."""
    if system.files.input_format != "psse" or system.config.freq == DEFAULT_FREQUENCY_HZ:
        return []
    return [
        name
        for name, model in system.models.items()
        if "fn" in model.params and DEFAULT_FREQUENCY_HZ in model.fn.v
    ]


def running_frequencies_hz(system: Any) -> list[float]:
    """Return the machines' nominal frequencies, as they will be after `apply_raw_frequency`."""
    corrected = _left_at_60_hz(system)
    return [
        float(system.config.freq if name in corrected else value)
        for name, model in system.SynGen.models.items()
        for value in model.fn.v
    ]


def apply_raw_frequency(system: Any) -> None:
    for name in _left_at_60_hz(system):
        system.models[name].fn.v[:] = [system.config.freq] * system.models[name].n
    if system.files.input_format == "psse":
        set_default_frequency(system, system.config.freq)


def _misread_and_dropped(system: Any) -> tuple[list[str], list[str]]:
    given = getattr(system, "dyr_dict", {})
    known = (*_MISREAD, "GENSAL", *system.models, *system.model_aliases)
    return [name for name in given if name in _MISREAD], [name for name in given if name not in known]


def reader_stand_ins(system: Any) -> list[str]:
    misread, dropped = _misread_and_dropped(system)
    replaced = ["GENROU for GENSAL"] if "GENSAL" in getattr(system, "dyr_dict", {}) else []
    return (
        replaced + [f"{name} misread by ANDES" for name in misread] + [f"{name} left out" for name in dropped]
    )


def reader_notes(system: Any) -> list[Note]:
    """What ANDES's reader has made of a raw or dyr file, where that is not what the file means."""
    notes = []
    faults = []
    if _left_at_60_hz(system):
        notes.append(
            f"ANDES's reader left the devices at 60 Hz. They run at the raw file's {system.config.freq:g} Hz."
        )
    if (
        system.files.input_format == "psse"
        and system.config.mva != 100
        and any(
            base_mva == 100 and not transformer
            for base_mva, transformer in zip(system.Line.Sn.v, system.Line.trans.v, strict=True)
        )
    ):
        faults.append(
            f"takes the lines' impedances on 100 MVA, where the file's base is {system.config.mva:g}"
        )
    given = getattr(system, "dyr_dict", {})
    misread, dropped = _misread_and_dropped(system)
    if misread:
        faults.append(f"misreads or discards the parameters of {listing(misread)}")
    if dropped:
        faults.append(f"leaves out {listing(dropped, 30)}")
    if any(0 in list(given[name].get("H", [])) for name in given if name.startswith("GEN")):
        faults.append("gives an infinite bus (H = 0) an inertia of 3 s")
    driven = [idx for model in system.RenExciter.models.values() for idx in model.reg.v]
    if given and len(set(driven)) < len(driven):
        faults.append("connects the controls of several inverters at a bus to the first")
    if faults:
        notes.append(
            f"This system is not the grid of its files: ANDES's reader {'; '.join(faults)}. {_REMEDY}"
        )
    return notes_of("reading", notes)
