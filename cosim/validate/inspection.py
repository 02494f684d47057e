"""Reading a case as `validate` would, and stopping before any training or run."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from cosim.core.threads import one_blas_thread
from cosim.core.types import BusId
from cosim.linear.bare_modes import BareModes
from cosim.linear.modal.modes import WEAK_DAMPING, frequency_hz
from cosim.loading.study import case_files, read_settings
from cosim.records.inspection import BareModeRow, BusRow, GeneratorRow, Inspection, ModelRow, SolutionMatch
from cosim.simulate.andes import devices
from cosim.simulate.andes.case.inventory import InventoryEntry
from cosim.simulate.andes.case.loading import Case
from cosim.simulate.andes.case.startup import NoDynamicsError, solution_match, solved_voltages
from cosim.simulate.andes.examination import examine
from cosim.simulate.andes.linearize.extract import load_by_bus_mw

_MAX_SHOWN_MODES = 5
# A mode with at least this damping ratio decays without oscillating.
_FULLY_DAMPED = 1 - 1e-9


@one_blas_thread()
def inspect_case(source: str, *, dyr: str | None, settings: Mapping[str, Any]) -> Inspection:
    """Return what cosim finds in a case: its power flow, its generators' models and its weakest modes.

    A case with no power flow raises an `InputError`. Any later refusal becomes the result's `problem`.
    """
    resolved, _, folder = read_settings(source, dyr=dyr, settings=settings)
    examined = examine(*case_files(source, resolved, folder), resolved)
    case = examined.case
    grid = examined.grid
    system = case.system
    match = solution_match(case)
    voltages = solved_voltages(system)
    machines_hz = devices.machine_frequencies_hz(system)
    notes: list[str] = list(grid.notes if grid else case.notes)
    if examined.modes_side:
        notes.append(f"The modes listed are those {examined.modes_side}.")
    return Inspection(
        case=source,
        ready=examined.problem is None,
        has_dynamics=not isinstance(examined.problem, NoDynamicsError),
        problem=str(examined.problem) if examined.problem else None,
        base_mva=system.config.mva,
        frequency_hz=machines_hz[0] if machines_hz else system.config.freq,
        branches=len(list(devices.online(system, "ACLine", "ACShort"))),
        load_mw=_total_load_mw(case, voltages),
        states=len(grid.descriptor.state_devices) if grid else None,
        notes=notes,
        solution=SolutionMatch(agrees=match.agrees, **asdict(match)) if match else None,
        modes=_weakest_modes(examined.modes) if examined.modes else [],
        buses=[
            BusRow(bus=bus, voltage_pu=voltage_pu, angle_deg=angle_deg)
            for bus, (voltage_pu, angle_deg) in voltages.items()
            if bus in case.stored_voltages
        ],
        generators=[_generator_row(entry) for entry in examined.generators],
    )


def _total_load_mw(case: Case, voltages: Mapping[BusId, tuple[float, float]]) -> float:
    """Return the load at the solved voltages, from the file's own records if cosim has read the file."""
    reading = case.reading
    if not reading:
        return load_by_bus_mw(case.system).sum()
    magnitudes_pu = {bus: voltage_pu for bus, (voltage_pu, _) in voltages.items()}
    loads = filter(reading.topology.is_live, reading.network.loads)
    return sum(load.drawn_mva(magnitudes_pu[load.bus]).real for load in loads)


def _generator_row(entry: InventoryEntry) -> GeneratorRow:
    models = [ModelRow(given=given, used=used) for given, used in entry.models]
    return GeneratorRow(
        bus=entry.bus,
        id=entry.id,
        name=entry.name,
        model=models[0].used if models else None,  # The machine or the converter comes first.
        power_mw=entry.power_mva.real,
        reactive_mvar=entry.power_mva.imag,
        rating_mva=entry.rating_mva,
        models=models,
    )


def _weakest_modes(modes: BareModes) -> list[BareModeRow]:
    """Return the modes with the lowest damping, and name the devices that take part in the weak ones."""
    rows = []
    for index, eigenvalue in enumerate(modes.eigenvalues[:_MAX_SHOWN_MODES]):
        damping = modes.damping[index]
        if damping < _FULLY_DAMPED:
            rows.append(
                BareModeRow(
                    frequency_hz=float(frequency_hz(eigenvalue)),
                    damping=damping,
                    real_per_s=eigenvalue.real,
                    devices=modes.devices(index) if damping < WEAK_DAMPING else [],
                )
            )
    return rows
