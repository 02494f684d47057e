"""Loading a case into ANDES as a study asks for it."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from cosim.core.errors import InputError, listing
from cosim.core.notes import Note, notes_of
from cosim.core.types import bus_id
from cosim.io.files import CaseFile
from cosim.io.grids.dyr.approximations import Approximation, places_of
from cosim.io.grids.dyr.dynamics import INFINITE_BUS
from cosim.io.grids.dyr.families import Family
from cosim.io.grids.dyr.reader import read_dyr
from cosim.io.grids.network import DEFAULT_FREQUENCY_HZ
from cosim.io.grids.other_formats import naming_other_formats, refuse_other_format
from cosim.io.grids.reading import ParsedCase, is_read_by_cosim, read_case
from cosim.io.grids.solution import Voltages
from cosim.simulate.andes.case import formats
from cosim.simulate.andes.case.build import build_system, set_default_frequency
from cosim.simulate.andes.case.inverters import replace_machines
from cosim.simulate.andes.case.user_system import reader_notes, reader_stand_ins
from cosim.simulate.andes.devices import machine_frequencies_hz
from cosim.simulate.andes.names import qualified_name
from cosim.study.settings import CaseSettings

_EVENT_MODELS = ("Toggle", "Fault", "Alter", "TimeSeries")


@dataclass(eq=False)
class Case:
    """A grid in ANDES, with what is known of its reading."""

    system: Any
    path: str
    stored_voltages: Voltages
    """Those that the file holds."""
    notes: list[Note] = field(default_factory=list)
    reading: ParsedCase | None = None
    """None for ANDES's own formats."""
    approximations: list[Approximation] = field(default_factory=list)
    """The models that were replaced or left out, or that are known to differ from PSS/E's."""
    holds_frequency: str | None = None
    """The refusal, if something in the grid leaves a secondary controller nothing to do."""
    stand_ins: list[str] = field(default_factory=list)
    """The models that were replaced or left out, in a few words each."""


def load_case(file: CaseFile, dyr: CaseFile | None, settings: CaseSettings) -> Case:
    """Its system is not yet set up."""
    case = _from_reading(file, dyr, settings) if is_read_by_cosim(file) else _from_andes(file, dyr, settings)
    system = case.system
    if settings.active_load == "constant_power":
        system.PQ.config.p2p = 1.0
        system.PQ.config.p2i = 0.0
        system.PQ.config.p2z = 0.0
    for name in _EVENT_MODELS:
        model = system.models[name]
        scheduled = sum(bool(status) for status in model.u.v)
        if scheduled:
            fate = "kept" if settings.keep_events else "switched off; case.keep_events keeps them"
            case.notes += notes_of("case_events", [f"The case's own {name} events ({scheduled}) are {fate}."])
        if not settings.keep_events:
            model.u.v[:] = [0] * model.n
    for model in (model for model in system.SynGen.models.values() if model.n):
        if "M" not in model.params:
            raise InputError(
                f"{file.path}: {model.class_name} plays back a recorded frequency, which no controller can "
                "move. Replace it by a machine model.",
                kind="unsupported",
                file=file.path,
            )
        model.M.v[:] = [inertia * settings.inertia_scale for inertia in model.M.v]
    series = system.TimeSeries
    if ignored := [
        qualified_name(series, uid) for uid in range(series.n) if series.u.v[uid] and series.mode.v[uid] != 1
    ]:
        note = f"ANDES applies only time series of mode 1, and passes over {listing(ignored)}."
        case.notes += notes_of("reading", [note])
    replace_machines(system, settings.inverter_buses, file.path)
    if settings.inverter_buses:
        case.stand_ins.append(f"inverters for the machines at bus {listing(settings.inverter_buses)}")
    return case


def _from_reading(file: CaseFile, dyr: CaseFile | None, settings: CaseSettings) -> Case:
    reading = read_case(file, dyr)
    notes = reading.notes()
    stated_hz = reading.network.frequency_hz
    frequency_hz = settings.frequency_hz or stated_hz or DEFAULT_FREQUENCY_HZ
    if not (settings.frequency_hz or stated_hz):
        notes.append(
            f"The file gives no frequency, so it is taken as {frequency_hz:g} Hz (case.frequency_hz)."
        )
    elif stated_hz not in (None, frequency_hz):
        notes.append(f"case.frequency_hz sets {frequency_hz:g} Hz in place of the file's {stated_hz:g}.")
    model_notes = reading.dynamics.notes() if reading.dynamics else []
    approximations = reading.dynamics.approximations() if reading.dynamics else []
    buses = reading.network.buses
    stored = {
        bus: held for bus, held in reading.topology.stored_voltages.items() if not buses[bus].star_point
    }
    system = build_system(reading, frequency_hz)
    refusal = reading.dynamics.holds_frequency() if reading.dynamics else None
    stand_ins = reading.dynamics.stand_ins() if reading.dynamics else []
    noted = notes_of("reading", notes) + notes_of("models", model_notes)
    return Case(system, file.path, stored, noted, reading, approximations, refusal, stand_ins)


def _from_andes(file: CaseFile, dyr: CaseFile | None, settings: CaseSettings) -> Case:
    if Path(file.path).suffix.lower() not in formats.SUFFIXES:
        refuse_other_format(file, "case")
        raise InputError(
            f"{file.path} is not a study or a grid file. Give a .toml study, or a .raw, .m, "
            ".xlsx or .json case.",
            kind="unreadable",
            file=file.path,
        )
    if settings.frequency_hz:
        raise InputError(
            "case.frequency_hz is for raw and MATPOWER files. "
            f"{file.path} has each device's in its fn; remove the key.",
            kind="conflict",
            file=file.path,
            field="case.frequency_hz",
        )
    with naming_other_formats(file, "case"):
        system, notes, left_out = formats.parse(file, dyr)
    if set(machine_frequencies_hz(system)) == {system.config.freq}:
        set_default_frequency(system, system.config.freq)
    bus = system.Bus
    stored = {
        bus_id(idx): (voltage_pu, math.degrees(angle_rad))
        for idx, voltage_pu, angle_rad in zip(bus.idx.v, bus.v0.v, bus.a0.v, strict=True)
    }
    misreadings = reader_notes(system) if dyr else []
    approximations = _misread_records(system, dyr) if dyr else []
    # ANDES has already put 6 s in place of each zero.
    infinite = [
        qualified_name(model, model.uid[idx])
        for model in system.SynGen.models.values()
        for idx in model._param_corrections.get(("M", "non_zero"), [])
        if model.u.v[model.uid[idx]]
    ]
    refusal = f"{file.path}: {listing(infinite)} has M = 0, {INFINITE_BUS}" if infinite else None
    stand_ins = [f"{name} left out" for name in left_out] + (reader_stand_ins(system) if dyr else [])
    noted = notes_of("reading", notes) + misreadings
    return Case(system, file.path, stored, noted, None, approximations, refusal, stand_ins)


def _misread_records(system: Any, dyr: CaseFile) -> list[Approximation]:
    """Return the models of a dyr file that ANDES's reader has misread or left out."""
    records = read_dyr(dyr).records
    approximations = []
    for stand_in in reader_stand_ins(system):
        affected = [record for record in records if stand_in.startswith(f"{record.model.split()[0]} ")]
        # This is the one entry that does not start with the record's model.
        if stand_in.endswith("for GENSAL"):
            affected = [record for record in records if record.model == "GENSAL"]
        if not affected:
            continue
        family = affected[0].family
        buses = frozenset(record.bus for record in affected)
        left_out = stand_in.endswith("left out")
        approximations.append(
            Approximation(
                f"The dyr file went through ANDES's reader: {stand_in}.",
                places_of(family, buses),
                affects_start=not left_out,
                may_be_generator_at=buses if left_out and family == Family.GENERATOR else frozenset(),
            )
        )
    return approximations
