"""Reading an initialised ANDES system into plain data."""

from typing import Any

import numpy as np

from cosim.core.notes import notes_of
from cosim.core.types import AreaId, Array, bus_id
from cosim.simulate.andes import devices
from cosim.simulate.andes.case.loading import Case
from cosim.simulate.andes.case.startup import live_buses
from cosim.simulate.andes.devices import Device
from cosim.simulate.andes.governors import governor_inputs
from cosim.simulate.andes.linearize.descriptors import limits_that_matter, linearize
from cosim.simulate.andes.linearize.flows import read_flow
from cosim.simulate.andes.linearize.sides import side_notes
from cosim.study.grid import Descriptor, Grid, OnlineGenerator, worst_mismatch


def drawn_pu(model: Any) -> list[Any]:
    """A model's terms in the buses' active power balance; their `e` is the power drawn."""
    return [
        variable
        for variable in model.algebs_ext.values()
        if variable.model in ("Bus", "ACNode") and variable.src == "a" and variable.e_str and len(variable.e)
    ]


def load_by_bus_mw(system: Any) -> Array:
    load_pu = np.zeros(system.dae.m)
    for group in ("StaticLoad", "DynLoad", "Motor"):
        for model in system.groups[group].models.values():
            for term in drawn_pu(model) if model.n and not model._all_replaced else []:
                np.add.at(load_pu, term.a, term.e)
    return load_pu[system.Bus.a.a[live_buses(system)]] * system.config.mva


def read_grid(case: Case, frequency_hz: float, descriptors: tuple[Descriptor, ...] = ()) -> Grid:
    """Return the grid of an initialised system. One that has a controller must give its `descriptors`."""
    system = case.system
    base_mva = float(system.config.mva)
    flow = read_flow(system)
    governors = {
        governor.value("syn"): governor.model.class_name for governor in devices.online(system, "TurbineGov")
    }
    mode_notes = []
    if not descriptors:
        descriptors = linearize(system, nudged=True)
        mode_notes = side_notes(system, frequency_hz, limits_that_matter(system))
    mismatch = worst_mismatch(descriptors)
    if mismatch:
        mode_notes.append(f"The modes cannot be judged, and nothing can be certified, since {mismatch}.")

    def generator(device: Device, inertia_s: float = 0.0, governor: str | None = None) -> OnlineGenerator:
        power_mw = -sum(float(term.e[device.uid]) for term in drawn_pu(device.model)) * base_mva
        rating_mva = float(device.value("Sn"))
        return OnlineGenerator(
            device.name, device.bus(), power_mw, rating_mva, inertia_s, governor, device.machine_id
        )

    return Grid(
        base_mva=base_mva,
        frequency_hz=frequency_hz,
        flow=flow,
        load_mw=load_by_bus_mw(system),
        machines=tuple(
            generator(machine, float(machine.value("M")), governors.get(machine.value("idx")))
            for machine in devices.machines(system)
        ),
        inverters=tuple(generator(inverter) for inverter in devices.inverters(system)),
        descriptors=descriptors,
        governor_range_pu={
            bus: (
                max(item.command_range_pu[0] for item in own),
                min(item.command_range_pu[1] for item in own),
            )
            for bus, own in governor_inputs(system).items()
        },
        notes=(*case.notes, *notes_of("modes", mode_notes)),
        series_files=tuple(system.TimeSeries.path.v),
        bus_areas=tuple(_area(system.Bus.area.v[uid]) for uid in live_buses(system)),
        bus_names=tuple(str(system.Bus.name.v[uid]) for uid in live_buses(system)),
        stand_ins=tuple(case.stand_ins),
    )


def _area(value: Any) -> AreaId | None:
    """An empty cell of a workbook is NaN."""
    return None if value is None or value != value else bus_id(value)
