"""Reading a case as `validate` would, and stopping before any training or run."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from cosim.core.threads import one_blas_thread
from cosim.linear.bare_modes import BareModes
from cosim.linear.modal.modes import WEAK_BELOW, frequency_hz
from cosim.loading.study import case_files, read_settings
from cosim.records.inspection import BareModeRow, BusRow, GeneratorRow, Inspection, ModelRow, SolutionMatch
from cosim.simulate.andes import devices
from cosim.simulate.andes.case.inventory import InventoryEntry
from cosim.simulate.andes.case.startup import NoDynamicsError, solution_match, solved_voltages
from cosim.simulate.andes.examination import examine
from cosim.simulate.andes.linearize.extract import load_by_bus_mw

_MODES_SHOWN = 5


@one_blas_thread()
def inspect_case(source: str, *, dyr: str | None, settings: Mapping[str, Any]) -> Inspection:
    """A case with no power flow raises. Any later refusal is the result's `problem`."""
    resolved, _, folder = read_settings(source, dyr=dyr, settings=settings)
    examined = examine(*case_files(source, resolved, folder), resolved)
    case = examined.case
    grid = examined.grid
    system = examined.case.system
    match = solution_match(case)
    voltages = solved_voltages(system)
    machines_hz = devices.machine_frequencies_hz(system)
    if reading := case.reading:
        loads = filter(reading.topology.is_live, reading.network.loads)
        load_mw = sum(load.drawn_mva(voltages[load.bus][0]).real for load in loads)
    else:
        load_mw = load_by_bus_mw(system).sum()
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
        load_mw=load_mw,
        states=len(grid.descriptor.state_devices) if grid else None,
        notes=notes,
        solution=SolutionMatch(agrees=match.agrees, **asdict(match)) if match else None,
        modes=_weakest(examined.modes) if examined.modes else [],
        buses=[
            BusRow(bus=bus, voltage_pu=voltage_pu, angle_deg=angle_deg)
            for bus, (voltage_pu, angle_deg) in voltages.items()
            if bus in case.stored_voltages
        ],
        generators=[_generator(entry) for entry in examined.generators],
    )


def _generator(entry: InventoryEntry) -> GeneratorRow:
    return GeneratorRow(
        bus=entry.bus,
        id=entry.id,
        name=entry.name,
        model=entry.models[0][1] if entry.models else None,
        power_mw=entry.power_mva.real,
        reactive_mvar=entry.power_mva.imag,
        rating_mva=entry.rating_mva,
        models=[ModelRow(given=given, used=used) for given, used in entry.models],
    )


def _weakest(modes: BareModes) -> list[BareModeRow]:
    return [
        BareModeRow(
            frequency_hz=float(frequency_hz(value)),
            damping=damping,
            real_per_s=value.real,
            devices=modes.devices(mode) if damping < WEAK_BELOW else [],
        )
        for mode, (value, damping) in enumerate(
            zip(modes.eigenvalues[:_MODES_SHOWN], modes.damping, strict=False)
        )
        if damping < 1 - 1e-9
    ]
