"""Reading an initialised ANDES system into plain data."""

from typing import Any

import numpy as np

from cosim.core.notes import notes_of
from cosim.core.types import AreaId, Array, BusId, bus_id
from cosim.simulate.andes import devices
from cosim.simulate.andes.case.loading import Case
from cosim.simulate.andes.case.startup import live_buses
from cosim.simulate.andes.devices import Device
from cosim.simulate.andes.governors import governor_inputs
from cosim.simulate.andes.linearize.descriptors import limits_that_matter, linearize_sides
from cosim.simulate.andes.linearize.flows import read_flow
from cosim.simulate.andes.linearize.side_notes import side_notes
from cosim.simulate.andes.linearize.sides import all_sides
from cosim.study.grid import Descriptor, Grid, OnlineGenerator, worst_mismatch

_LOAD_GROUPS = ("StaticLoad", "DynLoad", "Motor")


def drawn_pu(model: Any) -> list[Any]:
    """Return a model's terms in the active power balance of its buses. Each `e` is the power drawn."""

    def is_active_power(variable: Any) -> bool:
        # ANDES pairs a bus's angle `a` with its balance of active power.
        is_bus_angle = variable.model in ("Bus", "ACNode") and variable.src == "a"
        return is_bus_angle and bool(variable.e_str) and len(variable.e) > 0

    return list(filter(is_active_power, model.algebs_ext.values()))


def load_by_bus_mw(system: Any) -> Array:
    """Return the active power that loads and motors draw now at each bus, in the order of `live_buses`."""
    load_pu = np.zeros(system.dae.m)
    for group in _LOAD_GROUPS:
        for model in devices.models_in_use(system.groups[group].models):
            if model._all_replaced:
                continue
            for term in drawn_pu(model):
                np.add.at(load_pu, term.a, term.e)
    return load_pu[system.Bus.a.a[live_buses(system)]] * system.config.mva


def read_grid(case: Case, frequency_hz: float, descriptors: tuple[Descriptor, ...] = ()) -> Grid:
    """Return the grid of an initialised system as plain data.

    The system is linearised here, unless `descriptors` are given. A system that has a controller must give
    them.
    """
    system = case.system
    flow = read_flow(system)
    mode_notes = []
    if not descriptors:
        resting_limits = limits_that_matter(system)
        descriptors = linearize_sides(system, all_sides(system, resting_limits), nudged=True)
        mode_notes = side_notes(system, frequency_hz, resting_limits)
    mismatch = worst_mismatch(descriptors)
    if mismatch:
        mode_notes.append(f"The modes cannot be judged, and nothing can be certified, since {mismatch}.")

    live = live_buses(system)
    return Grid(
        base_mva=float(system.config.mva),
        frequency_hz=frequency_hz,
        flow=flow,
        load_mw=load_by_bus_mw(system),
        machines=_machines(system),
        inverters=tuple(_generator(inverter) for inverter in devices.inverters(system)),
        descriptors=descriptors,
        governor_range_pu=_governor_ranges_pu(system),
        notes=(*case.notes, *notes_of("modes", mode_notes)),
        series_files=tuple(system.TimeSeries.path.v),
        bus_areas=tuple(_area(system.Bus.area.v[uid]) for uid in live),
        bus_names=tuple(str(system.Bus.name.v[uid]) for uid in live),
        stand_ins=tuple(case.stand_ins),
    )


def _machines(system: Any) -> tuple[OnlineGenerator, ...]:
    governor_by_machine = {
        governor.value("syn"): governor.model.class_name for governor in devices.online(system, "TurbineGov")
    }
    return tuple(
        _generator(machine, float(machine.value("M")), governor_by_machine.get(machine.value("idx")))
        for machine in devices.machines(system)
    )


def _generator(device: Device, inertia_s: float = 0.0, governor: str | None = None) -> OnlineGenerator:
    power_pu = -sum(float(term.e[device.uid]) for term in drawn_pu(device.model))
    return OnlineGenerator(
        name=device.name,
        bus=device.bus(),
        power_mw=power_pu * float(device.model.system.config.mva),
        rating_mva=float(device.value("Sn")),
        inertia_s=inertia_s,
        governor=governor,
        id=device.machine_id,
    )


def _governor_ranges_pu(system: Any) -> dict[BusId, tuple[float, float]]:
    """Return, for each bus with governors, the range of commands in which none of them is on a limit."""
    ranges_pu = {}
    for bus, governors in governor_inputs(system).items():
        minimum_pu = max(governor.command_range_pu[0] for governor in governors)
        maximum_pu = min(governor.command_range_pu[1] for governor in governors)
        ranges_pu[bus] = (minimum_pu, maximum_pu)
    return ranges_pu


def _area(cell: Any) -> AreaId | None:
    # An empty cell of a workbook is NaN, the one value that differs from itself.
    is_empty = cell is None or cell != cell
    return None if is_empty else bus_id(cell)
