"""Loading a case into ANDES as a study asks for it."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from cosim.core.errors import InputError, listing
from cosim.core.notes import Note, notes_of
from cosim.io.files import CaseFile
from cosim.io.grids.dyr.approximations import Approximation
from cosim.io.grids.dyr.dynamics import INFINITE_BUS
from cosim.io.grids.network import DEFAULT_FREQUENCY_HZ
from cosim.io.grids.other_formats import naming_other_formats, refuse_other_format
from cosim.io.grids.reading import ParsedCase, is_read_by_cosim, read_case
from cosim.io.grids.solution import Voltages
from cosim.simulate.andes.case import formats
from cosim.simulate.andes.case.build import build_system, set_default_frequency
from cosim.simulate.andes.case.inverters import replace_machines
from cosim.simulate.andes.case.user_system import reader_approximations, reader_notes, reader_stand_ins
from cosim.simulate.andes.devices import Device, devices_of, machine_frequencies_hz, models_in_use
from cosim.study.settings import CaseSettings

_EVENT_MODELS = ("Toggle", "Fault", "Alter", "TimeSeries")


@dataclass(eq=False)
class Case:
    """A grid in ANDES, with what is known of how it was read."""

    system: Any
    """The ANDES system."""
    path: str
    """The case file, as messages name it."""
    stored_voltages: Voltages
    """The bus voltages that the file holds."""
    notes: list[Note] = field(default_factory=list)
    """What was assumed or changed. Each step towards an initialised system adds to them."""
    reading: ParsedCase | None = None
    """The PSS/E or MATPOWER case as cosim has read and solved it. None for ANDES's own formats."""
    approximations: list[Approximation] = field(default_factory=list)
    """The models that were replaced or left out, or that are known to differ from PSS/E's."""
    holds_frequency: InputError | None = None
    """The refusal, if something in the grid leaves a secondary controller nothing to do."""
    stand_ins: list[str] = field(default_factory=list)
    """The models that were replaced or left out, in a few words each."""


def load_case(file: CaseFile, dyr: CaseFile | None, settings: CaseSettings) -> Case:
    """Return the case in an ANDES system, with the study's `[case]` settings applied.

    The system is not yet set up, so devices can still be added to it.
    """
    if is_read_by_cosim(file):
        case = _from_raw_or_matpower(file, dyr, settings)
    else:
        case = _from_andes_format(file, dyr, settings)
    if settings.active_load == "constant_power":
        _make_active_load_constant(case.system)
    _keep_or_drop_events(case, settings.keep_events)
    _scale_inertia(case, settings.inertia_scale)
    _note_ignored_series(case)
    if settings.inverter_buses:
        replace_machines(case.system, settings.inverter_buses, file.path)
        case.stand_ins.append(f"inverters for the machines at bus {listing(settings.inverter_buses)}")
    return case


def _make_active_load_constant(system: Any) -> None:
    """Set the shares of constant power, current and impedance that active load has in a run."""
    system.PQ.config.p2p = 1.0
    system.PQ.config.p2i = 0.0
    system.PQ.config.p2z = 0.0


def _keep_or_drop_events(case: Case, keep_events: bool) -> None:
    """Note the events that the file itself schedules, and switch them off unless they are kept."""
    fate = "kept" if keep_events else "switched off; case.keep_events keeps them"
    for name in _EVENT_MODELS:
        model = case.system.models[name]
        count = sum(bool(status) for status in model.u.v)
        if count:
            case.notes += notes_of("case_events", [f"The case's own {name} events ({count}) are {fate}."])
        if not keep_events:
            model.u.v[:] = [0] * model.n


def _scale_inertia(case: Case, scale: float) -> None:
    """Scale each machine's inertia, and refuse a model that has none."""
    for model in models_in_use(case.system.SynGen.models):
        if "M" not in model.params:
            raise InputError(
                f"{case.path}: {model.class_name} plays back a recorded frequency, which no controller can "
                "move. Replace it by a machine model.",
                kind="unsupported",
                file=case.path,
            )
        model.M.v[:] = [inertia_s * scale for inertia_s in model.M.v]


def _note_ignored_series(case: Case) -> None:
    ignored = [
        series.name
        for series in devices_of(case.system.TimeSeries)
        if series.value("u") and series.value("mode") != 1
    ]
    if ignored:
        note = f"ANDES applies only time series of mode 1, and passes over {listing(ignored)}."
        case.notes += notes_of("reading", [note])


def _from_raw_or_matpower(file: CaseFile, dyr: CaseFile | None, settings: CaseSettings) -> Case:
    reading = read_case(file, dyr)
    frequency_hz, frequency_notes = _chosen_frequency(settings.frequency_hz, reading.network.frequency_hz)
    # The star point of a three-winding transformer is no bus of the file.
    stored_voltages = {
        bus: voltage
        for bus, voltage in reading.topology.stored_voltages.items()
        if not reading.network.buses[bus].star_point
    }
    case = Case(
        build_system(reading, frequency_hz),
        file.path,
        stored_voltages,
        notes=notes_of("reading", reading.notes() + frequency_notes),
        reading=reading,
    )
    dynamics = reading.dynamics
    if dyr and dynamics:
        case.notes += notes_of("models", dynamics.notes())
        case.approximations = dynamics.approximations()
        case.stand_ins = dynamics.stand_ins()
        refusal = dynamics.holds_frequency()
        if refusal:
            case.holds_frequency = InputError(refusal, kind="unsupported", file=dyr.path)
    return case


def _chosen_frequency(setting_hz: float | None, file_hz: float | None) -> tuple[float, list[str]]:
    """Return the nominal frequency, with a note unless it is the file's."""
    frequency_hz = setting_hz or file_hz or DEFAULT_FREQUENCY_HZ
    notes = []
    if not (setting_hz or file_hz):
        notes.append(
            f"The file gives no frequency, so it is taken as {frequency_hz:g} Hz (case.frequency_hz)."
        )
    elif file_hz not in (None, frequency_hz):
        notes.append(f"case.frequency_hz sets {frequency_hz:g} Hz in place of the file's {file_hz:g}.")
    return frequency_hz, notes


def _from_andes_format(file: CaseFile, dyr: CaseFile | None, settings: CaseSettings) -> Case:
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
            f"case.frequency_hz is for raw and MATPOWER files. In {file.path} each device has its own "
            "frequency, fn. Remove the key.",
            kind="conflict",
            file=file.path,
            field="case.frequency_hz",
        )
    with naming_other_formats(file, "case"):
        parsed = formats.parse(file, dyr)
    system = parsed.system
    if set(machine_frequencies_hz(system)) == {system.config.freq}:
        set_default_frequency(system, system.config.freq)
    case = Case(
        system,
        file.path,
        _stored_voltages(system),
        notes=notes_of("reading", parsed.notes),
        holds_frequency=_infinite_bus_refusal(system, file.path),
        stand_ins=[f"{sheet} left out" for sheet in parsed.sheets_left_out],
    )
    if dyr:
        case.notes += reader_notes(system)
        case.approximations = reader_approximations(system, dyr)
        case.stand_ins += reader_stand_ins(system)
    return case


def _stored_voltages(system: Any) -> Voltages:
    return {
        bus.bus("idx"): (bus.value("v0"), math.degrees(bus.value("a0"))) for bus in devices_of(system.Bus)
    }


def _infinite_bus_refusal(system: Any, path: str) -> InputError | None:
    """Return the refusal of any machines in service to which the file gives no inertia."""
    infinite = []
    for model in system.SynGen.models.values():
        # ANDES has already put 6 s in place of each zero, and keeps a list of where.
        for idx in model._param_corrections.get(("M", "non_zero"), []):
            machine = Device(model, model.uid[idx])
            if machine.value("u"):
                infinite.append(machine.name)
    if not infinite:
        return None
    message = f"{path}: {listing(infinite)} has M = 0, {INFINITE_BUS}"
    return InputError(message, kind="unsupported", file=path, field="M")
