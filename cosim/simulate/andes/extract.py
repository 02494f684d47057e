"""Reading an initialised ANDES system into plain data."""

from typing import Any

import numpy as np

from cosim.core.notes import notes_of
from cosim.core.types import Array, bus_id
from cosim.simulate.andes import devices
from cosim.simulate.andes.case import Case
from cosim.simulate.andes.corrections.network import repeats_start_shunt
from cosim.simulate.andes.devices import Device
from cosim.simulate.andes.governors import governor_inputs
from cosim.simulate.andes.linearization import linearize
from cosim.simulate.andes.sides import side_notes
from cosim.simulate.andes.startup import live_buses
from cosim.study.grid import Grid, Lines, OnlineGenerator, PowerFlow

_JUMPER_REACTANCE_PU = 1e-5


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


def read_grid(case: Case, frequency_hz: float) -> Grid:
    system = case.system
    base_mva = float(system.config.mva)
    flow = read_flow(system)
    governors = {
        governor.value("syn"): governor.model.class_name for governor in devices.online(system, "TurbineGov")
    }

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
        descriptors=linearize(system),
        governor_range_pu={
            bus: (
                max(item.command_range_pu[0] for item in own),
                min(item.command_range_pu[1] for item in own),
            )
            for bus, own in governor_inputs(system).items()
        },
        notes=(*case.notes, *notes_of("modes", side_notes(system, frequency_hz))),
        series_files=tuple(system.TimeSeries.path.v),
        stand_ins=tuple(case.stand_ins),
    )


def read_flow(system: Any) -> PowerFlow:
    live = live_buses(system)
    buses = tuple(bus_id(system.Bus.idx.v[uid]) for uid in live)
    position = {bus: index for index, bus in enumerate(buses)}
    branches = list(devices.online(system, "ACLine", "ACShort"))

    def column(name: str, for_jumper: float = 0.0) -> Array:
        return np.array(
            [branch.value(name) if name in branch.model.params else for_jumper for branch in branches]
        )

    half_shunt = (column("g") + 1j * column("b")) / 2
    start_shunt_pu = half_shunt + column("g1") + 1j * column("b1")
    end_shunt_pu = half_shunt + column("g2") + 1j * column("b2")
    lines = Lines(
        names=tuple(branch.name for branch in branches),
        start=np.array([position[branch.bus("bus1")] for branch in branches], dtype=int),
        end=np.array([position[branch.bus("bus2")] for branch in branches], dtype=int),
        impedance_pu=column("r") + 1j * column("x", _JUMPER_REACTANCE_PU),
        start_shunt_pu=start_shunt_pu,
        # The simulated voltages obey the model's equations, so the dispatch must too.
        end_shunt_pu=start_shunt_pu if repeats_start_shunt(system.Line) else end_shunt_pu,
        tap=column("tap", 1.0),
        shift_rad=column("phi"),
        rating_mva=column("rate_a"),
        jumpers=tuple(branch.name for branch in branches if branch.model.group == "ACShort"),
    )
    held = {device.bus() for device in devices.online(system, "SynGen", "RenGen", "StaticGen")}
    regulated = np.array([bus in held for bus in buses])
    return PowerFlow(buses, lines, system.Bus.v.v[live].copy(), system.Bus.a.v[live].copy(), regulated)
