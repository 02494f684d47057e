"""A system that the user has loaded in ANDES, perhaps through ANDES's own reader of PSS/E files."""

import io
import json
from pathlib import Path
from typing import Any, NamedTuple

import andes
import andes.io.json

from cosim.core.errors import listing
from cosim.core.notes import Note, notes_of
from cosim.io.files import MAX_CASE_MB, CaseFile, read_bytes
from cosim.io.grids.dyr.approximations import Approximation, places_of
from cosim.io.grids.dyr.families import Family
from cosim.io.grids.dyr.reader import read_dyr
from cosim.io.grids.network import DEFAULT_FREQUENCY_HZ
from cosim.simulate.andes.case.build import set_default_frequency
from cosim.simulate.andes.devices import devices_of, in_groups
from cosim.simulate.andes.quiet import quiet

System = andes.System

_COSIM_MODELS = ("RLDAI", "Schedule", "Interchange")
"""The models that `cosim.attach` adds to a system."""
_MISREAD_MODELS = ("AC8B", "ESAC1A", "ESST1A", "IEEET3", "ESAC6A", "EXPIC1", "GGOV1", "SCRX")
"""ANDES's reader takes the values of these in another order than PSS/E, or keeps next to none of them."""
_READER_LINE_BASE_MVA = 100
"""The base on which ANDES's reader takes a line's impedance, whatever the raw file's is."""
_REMEDY = "cosim's own reader has none of these faults: give it the raw file and the dyr file."


def is_system(source: object) -> bool:
    """Return whether the source of a study is an ANDES system."""
    return isinstance(source, andes.System)


def snapshot(system: Any) -> CaseFile:
    """Return a user's system with its settings as a JSON case. The system itself is only read."""
    stream = io.StringIO()
    with quiet():
        andes.io.json.write(system, stream, overwrite=True)
    sheets = json.loads(stream.getvalue())

    # What belongs to the user's own runs has no place in a copy.
    attached = _COSIM_MODELS if "RLDAI" in system.models else ()
    for name in ("Output", *attached):
        sheets.pop(name, None)
    run_sections = ("TDS", "Runtime", *attached)
    sheets["_config"] = [row for row in sheets.get("_config", []) if row["section"] not in run_sections]

    for name in _models_left_at_60_hz(system):
        for row in sheets[name]:
            row["fn"] = system.config.freq
    # ANDES does not write the machines' IDs, and reads them if they are there.
    for generator in in_groups(system, "StaticGen"):
        machine_id = generator.value("subidx")
        if machine_id is not None:
            sheets[generator.model.class_name][generator.uid]["subidx"] = str(machine_id)

    path = Path(system.files.case or "system").with_suffix(".json")
    return CaseFile(str(path), json.dumps(sheets, sort_keys=True).encode())


def source_file_of(system: Any) -> CaseFile | None:
    """Return the file that a system was loaded from, if any. It may hold more than ANDES took."""
    path = Path(system.files.case or "")
    if not path.is_file():
        return None
    return CaseFile(str(path), read_bytes(path, max_mb=MAX_CASE_MB))


def _is_from_raw_file(system: Any) -> bool:
    return bool(system.files.input_format == "psse")


def _models_left_at_60_hz(system: Any) -> list[str]:
    """Return the models that lack the raw file's frequency, which ANDES's reader gives to no device."""
    if not _is_from_raw_file(system) or system.config.freq == DEFAULT_FREQUENCY_HZ:
        return []
    return [
        name
        for name, model in system.models.items()
        if "fn" in model.params and DEFAULT_FREQUENCY_HZ in model.fn.v
    ]


def running_frequencies_hz(system: Any) -> list[float]:
    """Return the machines' nominal frequencies, as they will be after `apply_raw_frequency`."""
    to_correct = _models_left_at_60_hz(system)
    return [
        float(system.config.freq if machine.model.class_name in to_correct else machine.value("fn"))
        for machine in in_groups(system, "SynGen")
    ]


def apply_raw_frequency(system: Any) -> None:
    """Give the frequency of a system's raw file to its devices, and to those yet to come."""
    if not _is_from_raw_file(system):
        return
    for name in _models_left_at_60_hz(system):
        model = system.models[name]
        model.fn.v[:] = [system.config.freq] * model.n
    set_default_frequency(system, system.config.freq)


class _StandIn(NamedTuple):
    """A model of a dyr file that does not run as itself after ANDES's reader."""

    model: str
    text: str
    is_left_out: bool = False


def _dyr_tables(system: Any) -> dict[str, Any]:
    """Return the records that ANDES's reader has found in a dyr file, as a table for each model."""
    return getattr(system, "dyr_dict", {})


def _misread_models(system: Any) -> list[str]:
    return [model for model in _dyr_tables(system) if model in _MISREAD_MODELS]


def _dropped_models(system: Any) -> list[str]:
    known = (*_MISREAD_MODELS, "GENSAL", *system.models, *system.model_aliases)
    return [model for model in _dyr_tables(system) if model not in known]


def _stand_ins(system: Any) -> list[_StandIn]:
    stand_ins = []
    if "GENSAL" in _dyr_tables(system):
        stand_ins.append(_StandIn("GENSAL", "GENROU for GENSAL"))
    stand_ins += [_StandIn(model, f"{model} misread by ANDES") for model in _misread_models(system)]
    stand_ins += [_StandIn(model, f"{model} left out", is_left_out=True) for model in _dropped_models(system)]
    return stand_ins


def reader_stand_ins(system: Any) -> list[str]:
    """Return the dyr models that ANDES's reader has replaced, misread or left out, in a few words each."""
    return [stand_in.text for stand_in in _stand_ins(system)]


def reader_approximations(system: Any, dyr: CaseFile) -> list[Approximation]:
    """Return the same models as `reader_stand_ins`, each with the places where it acts."""
    all_records = read_dyr(dyr).records
    approximations = []
    for stand_in in _stand_ins(system):
        # The name of a user-written model has more than one word.
        first_word = stand_in.model.split()[0]
        records = [record for record in all_records if record.model.split()[0] == first_word]
        if not records:
            continue
        family = records[0].family
        buses = frozenset(record.bus for record in records)
        may_be_generator = stand_in.is_left_out and family == Family.GENERATOR
        approximation = Approximation(
            f"The dyr file went through ANDES's reader: {stand_in.text}.",
            places_of(family, buses),
            affects_start=not stand_in.is_left_out,
            may_be_generator_at=buses if may_be_generator else frozenset(),
        )
        approximations.append(approximation)
    return approximations


def reader_notes(system: Any) -> list[Note]:
    """Return notes on what ANDES's reader has made of a raw or dyr file, where the file means otherwise."""
    notes = []
    if _models_left_at_60_hz(system):
        notes.append(
            f"ANDES's reader left the devices at 60 Hz. They run at the raw file's {system.config.freq:g} Hz."
        )
    faults = _reader_faults(system)
    if faults:
        notes.append(
            f"This system is not the grid of its files: ANDES's reader {'; '.join(faults)}. {_REMEDY}"
        )
    return notes_of("reading", notes)


def _reader_faults(system: Any) -> list[str]:
    """Return what ANDES's reader has done wrong to this system, each as the predicate of a sentence."""
    faults = []
    if _has_lines_on_wrong_base(system):
        faults.append(
            f"takes the lines' impedances on {_READER_LINE_BASE_MVA} MVA, where the file's base is "
            f"{system.config.mva:g}"
        )
    misread = _misread_models(system)
    if misread:
        faults.append(f"misreads or discards the parameters of {listing(misread)}")
    dropped = _dropped_models(system)
    if dropped:
        faults.append(f"leaves out {listing(dropped, 30)}")

    tables = _dyr_tables(system)
    machine_tables = [table for model, table in tables.items() if model.startswith("GEN")]
    if any(0 in list(table.get("H", [])) for table in machine_tables):
        faults.append("gives an infinite bus (H = 0) an inertia of 3 s")
    controlled_converters = [control.value("reg") for control in in_groups(system, "RenExciter")]
    if tables and len(set(controlled_converters)) < len(controlled_converters):
        faults.append("connects the controls of several inverters at a bus to the first")
    return faults


def _has_lines_on_wrong_base(system: Any) -> bool:
    if not _is_from_raw_file(system) or system.config.mva == _READER_LINE_BASE_MVA:
        return False
    lines = [branch for branch in devices_of(system.Line) if not branch.value("trans")]
    return any(line.value("Sn") == _READER_LINE_BASE_MVA for line in lines)
