"""Taking a case as far towards a stable grid as it will go, and keeping what each step has shown.

The steps are loading, the power flow, initialisation, linearisation and the search for growing modes.
"""

from dataclasses import dataclass, replace

from cosim.core.errors import InputError
from cosim.core.notes import notes_of
from cosim.io.files import CaseFile
from cosim.linear.bare_modes import BareModes, bare_modes
from cosim.linear.diagnosis import (
    ASSUMED_STEP_SHARE,
    MAX_VOLTAGE_SWING_PU,
    UnstableGridError,
    diagnose,
    drift_notes,
    growing_mode,
    has_weak_voltages,
)
from cosim.simulate.andes.case.blame import advice_on_mode
from cosim.simulate.andes.case.inventory import InventoryEntry, inventory
from cosim.simulate.andes.case.loading import Case, load_case
from cosim.simulate.andes.case.startup import initialise, nominal_frequency_hz, solve_power_flow
from cosim.simulate.andes.linearize.extract import read_grid
from cosim.study.grid import Descriptor, Grid
from cosim.study.settings import Settings


@dataclass(eq=False)
class Examination:
    """What is known of a case after `examine`. A step that was not reached leaves its defaults."""

    settings: Settings
    """The settings given, or a copy with the case's own load model if only that makes the grid usable."""
    case: Case
    generators: list[InventoryEntry]
    """The generators in service, with their models."""
    grid: Grid | None = None
    """The grid as plain data, which may be unstable."""
    modes: BareModes | None = None
    """The modes of the first linearisation, or of the one on which the grid is unstable."""
    modes_side: str = ""
    """The linearisation that `modes` belong to, in words. Empty if the grid has only one."""
    needed_s: float = 0.0
    """The time that the weakly damped modes need to die out."""
    problem: InputError | None = None
    """Why the grid cannot be studied."""

    def stable_grid(self) -> Grid:
        """Return the grid, or raise the `problem` if there is one."""
        if self.problem:
            raise self.problem
        assert self.grid is not None
        return self.grid


def examine(file: CaseFile, dyr: CaseFile | None, settings: Settings) -> Examination:
    """Load, initialise and linearise a case, and return what that shows.

    Loads draw constant power unless the study says otherwise. That is the harshest model, so a grid that
    cannot bear it is tried again with ANDES's load model.

    Raises:
        InputError: If the files give no power flow. Any later refusal is the result's `problem`.
    """
    first = _attempt(file, dyr, settings)
    if "active_load" in settings.case.model_fields_set:
        return first
    is_unstable = isinstance(first.problem, UnstableGridError)
    is_frail = not first.problem and has_weak_voltages(first.stable_grid())
    if not (is_unstable or is_frail):
        return first

    case_settings = settings.case.model_copy(update={"active_load": "case"})
    second = _attempt(file, dyr, settings.model_copy(update={"case": case_settings}))
    if second.problem:
        return first
    grid = second.stable_grid()
    if is_frail and has_weak_voltages(grid):
        return first

    if is_frail:
        step = f"a step of {ASSUMED_STEP_SHARE:.0%}"
        fault = f"{step} moves this grid's voltages by over {MAX_VOLTAGE_SWING_PU:g} p.u."
    else:
        fault = "this grid is unstable"
    note = f"With loads of constant power {fault}, so they keep ANDES's model (case.active_load)."
    second.grid = replace(grid, notes=(*notes_of("models", [note]), *grid.notes))
    return second


def _attempt(file: CaseFile, dyr: CaseFile | None, settings: Settings) -> Examination:
    """Examine the case with exactly these settings."""
    case = load_case(file, dyr, settings.case)
    solve_power_flow(case)
    examination = Examination(settings, case, inventory(case))
    try:
        frequency_hz = nominal_frequency_hz(case)
        initialise(case)
        examination.grid = read_grid(case, frequency_hz)
        if not examination.grid.machines:
            raise InputError(
                f"{file.path} has no synchronous machine in service, and frequency is read from them. "
                "Keep one.",
                kind="unsupported",
                file=file.path,
            )
        _examine_modes(examination, examination.grid)
    except InputError as problem:
        examination.problem = problem
    return examination


def _examine_modes(examination: Examination, grid: Grid) -> None:
    """Refuse a grid with a growing mode on any of its linearisations, and note weak modes and drifts."""
    case = examination.case
    modes_by_side = []
    for descriptor in grid.descriptors:
        is_first = descriptor is grid.descriptor
        modes = bare_modes(descriptor, _subject(case, descriptor), only_growing=not is_first)
        growing = growing_mode(modes)
        if is_first or growing is not None:
            examination.modes = modes
            examination.modes_side = descriptor.side
        if growing is not None:
            raise _instability(case, descriptor, modes, growing)
        modes_by_side.append(modes)

    # The time to settle is that of the first linearisation, which a rise in load meets.
    first_modes = modes_by_side[0]
    notes, examination.needed_s = diagnose(first_modes, examination.settings.tolerances.damping)
    if not drift_notes(first_modes):
        drifts = []
        for modes, descriptor in zip(modes_by_side, grid.descriptors, strict=True):
            drifts += drift_notes(modes, descriptor.side)
        notes += drifts[:1]
    examination.grid = replace(grid, notes=(*grid.notes, *notes_of("modes", notes)))


def _subject(case: Case, descriptor: Descriptor) -> str:
    """Return the words that open a message on one linearisation of a case."""
    return f"{case.path}, {descriptor.side}," if descriptor.side else case.path


def _instability(case: Case, descriptor: Descriptor, modes: BareModes, growing: int) -> UnstableGridError:
    advice = advice_on_mode(case.system, case.approximations, descriptor, modes, growing)
    return UnstableGridError(
        f"{_subject(case, descriptor)} is unstable with no controller at all: a {modes.describe(growing)}, "
        f"grows at {modes.eigenvalues[growing].real:.3g}/s.{advice}",
        kind="unstable",
        file=case.path,
    )
