"""Taking a case as far towards a stable grid as it will go, and keeping what each step has shown."""

from dataclasses import dataclass, replace

from cosim.core.errors import InputError
from cosim.core.notes import notes_of
from cosim.io.files import CaseFile
from cosim.linear.bare_modes import BareModes, bare_modes
from cosim.linear.diagnosis import (
    MOST_SWING_PU,
    TEST_SHARE,
    UnstableGridError,
    diagnose,
    drift_notes,
    growing_mode,
    has_frail_voltages,
)
from cosim.simulate.andes.case.blame import advice_on_mode
from cosim.simulate.andes.case.inventory import InventoryEntry, inventory
from cosim.simulate.andes.case.loading import Case, load_case
from cosim.simulate.andes.case.startup import initialise, nominal_frequency_hz, solve_power_flow
from cosim.simulate.andes.linearize.extract import read_grid
from cosim.study.grid import Grid
from cosim.study.settings import Settings


@dataclass(eq=False)
class Examination:
    settings: Settings
    """Those under which the grid is stable, if any are."""
    case: Case
    generators: list[InventoryEntry]
    grid: Grid | None = None
    modes: BareModes | None = None
    """Those of the first linearisation, or of the one on which the grid is unstable."""
    modes_side: str = ""
    """That linearisation in words; empty where the grid has only one."""
    needed_s: float = 0.0
    """For the weak modes to die out."""
    problem: InputError | None = None
    """Why the grid cannot be studied."""

    def stable_grid(self) -> Grid:
        if self.problem:
            raise self.problem
        assert self.grid is not None
        return self.grid


def examine(file: CaseFile, dyr: CaseFile | None, settings: Settings) -> Examination:
    """A file that gives no power flow raises. Any later refusal is the result's `problem`."""
    first = _attempt(file, dyr, settings)
    if "active_load" in settings.case.model_fields_set:
        return first
    frail = not first.problem and has_frail_voltages(first.stable_grid())
    if not (frail or isinstance(first.problem, UnstableGridError)):
        return first
    # Constant-power load was only assumed, and is the harshest model.
    eased = settings.model_copy(update={"case": settings.case.model_copy(update={"active_load": "case"})})
    second = _attempt(file, dyr, eased)
    if second.problem or (frail and has_frail_voltages(second.stable_grid())):
        return first
    swings = f"a step of {TEST_SHARE:.0%} moves this grid's voltages by over {MOST_SWING_PU:g} p.u."
    fault = swings if frail else "this grid is unstable"
    note = f"With loads of constant power {fault}, so they keep ANDES's model (case.active_load)."
    grid = second.stable_grid()
    second.grid = replace(grid, notes=(*notes_of("models", [note]), *grid.notes))
    return second


def _attempt(file: CaseFile, dyr: CaseFile | None, settings: Settings) -> Examination:
    case = load_case(file, dyr, settings.case)
    solve_power_flow(case)
    found = Examination(settings, case, inventory(case))
    try:
        frequency_hz = nominal_frequency_hz(case)
        initialise(case)
        found.grid = grid = read_grid(case, frequency_hz)
        if not grid.machines:
            raise InputError(
                f"{file.path} has no synchronous machine in service, and frequency is read from them. "
                "Keep one.",
                kind="unsupported",
                file=file.path,
            )
        _examine_modes(found, grid)
    except InputError as problem:
        found.problem = problem
    return found


def _examine_modes(examination: Examination, grid: Grid) -> None:
    """Refuse a grid with a growing mode on any of its linearisations, and note weak modes and drifts."""
    case = examination.case
    every_side = []
    for descriptor in grid.descriptors:
        source = f"{case.path}, {descriptor.side}," if descriptor.side else case.path
        is_first = descriptor is grid.descriptor
        modes = bare_modes(descriptor, source, only_growing=not is_first)
        mode = growing_mode(modes)
        if is_first or mode is not None:
            examination.modes = modes
            examination.modes_side = descriptor.side
        if mode is not None:
            advice = advice_on_mode(case.system, case.approximations, descriptor, modes, mode)
            raise UnstableGridError(
                f"{source} is unstable with no controller at all: a {modes.describe(mode)}, grows at "
                f"{modes.eigenvalues[mode].real:.3g}/s.{advice}",
                kind="unstable",
                file=case.path,
            )
        every_side.append(modes)

    # The time to settle is that of the first linearisation, which a rise in load meets.
    notes, examination.needed_s = diagnose(every_side[0], examination.settings.tolerances.damping)
    if not drift_notes(every_side[0]):
        sides = zip(every_side, grid.descriptors, strict=True)
        notes += [note for modes, descriptor in sides for note in drift_notes(modes, descriptor.side)][:1]
    examination.grid = replace(grid, notes=(*grid.notes, *notes_of("modes", notes)))
