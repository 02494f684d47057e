"""An ANDES system's network at its present state, and how its flows change with the voltages."""

from typing import Any

import numpy as np
from scipy import sparse

from cosim.core.types import Array, bus_id
from cosim.dispatch.branches import IMPEDANCE_FLOOR_PU, end_terms_pu
from cosim.simulate.andes import devices
from cosim.simulate.andes.case.startup import live_buses
from cosim.simulate.andes.models.corrections.network import repeats_start_shunt
from cosim.study.grid import Lines, PowerFlow

_JUMPER_REACTANCE_PU = 1e-5
_OPEN_ADMITTANCE_PU = -1e-12j


def read_flow(system: Any) -> PowerFlow:
    live = live_buses(system)
    buses = tuple(bus_id(system.Bus.idx.v[uid]) for uid in live)
    position = {bus: index for index, bus in enumerate(buses)}
    branches = list(devices.online(system, "ACLine", "ACShort"))

    def column(name: str, for_jumper: float = 0.0) -> Array:
        return np.array(
            [branch.value(name) if hasattr(branch.model, name) else for_jumper for branch in branches]
        )

    # ANDES works out a line's admittances and ratio once, and its equations read those alone. A parameter
    # that a script changes later moves no power, while a change to one of these does.
    start_shunt_pu = column("gh") + 1j * column("bh")
    end_shunt_pu = column("gk") + 1j * column("bk")
    stated_pu = column("r") + 1j * column("x", _JUMPER_REACTANCE_PU)
    jumper = np.array([branch.model.group == "ACShort" for branch in branches], dtype=bool)
    simulated_pu = _impedance_pu(column("ghk") + 1j * column("bhk"))
    # The stated value has no rounding in it.
    as_stated = jumper | np.isclose(simulated_pu, stated_pu, rtol=1e-12, atol=1e-15)
    lines = Lines(
        names=tuple(branch.name for branch in branches),
        start=np.array([position[branch.bus("bus1")] for branch in branches], dtype=int),
        end=np.array([position[branch.bus("bus2")] for branch in branches], dtype=int),
        impedance_pu=np.where(as_stated, stated_pu, simulated_pu),
        start_shunt_pu=start_shunt_pu,
        # The simulated voltages obey the model's equations, so the dispatch must too.
        end_shunt_pu=start_shunt_pu if repeats_start_shunt(system.Line) else end_shunt_pu,
        tap=1 / column("itap", 1.0),
        shift_rad=column("phi"),
        rating_mva=column("rate_a"),
        jumpers=tuple(branch.name for branch in branches if branch.model.group == "ACShort"),
    )
    held = {device.bus() for device in devices.online(system, "SynGen", "RenGen", "StaticGen")}
    regulated = np.array([bus in held for bus in buses])
    return PowerFlow(buses, lines, system.Bus.v.v[live].copy(), system.Bus.a.v[live].copy(), regulated)


def _impedance_pu(admittance_pu: Array) -> Array:
    """Undo ANDES's sum for the series admittance. That is zero for a line that started out of service."""
    return 1 / np.where(admittance_pu == 0, _OPEN_ADMITTANCE_PU, admittance_pu) - IMPEDANCE_FLOOR_PU


def flow_jacobian(system: Any) -> tuple[Array, sparse.csr_array]:
    """The ends of each line, and the derivative of the active power at its start by all variables."""
    flow = read_flow(system)
    live = live_buses(system)
    dae = system.dae
    ends = np.array([flow.lines.start, flow.lines.end])
    near, far = end_terms_pu(flow.lines, flow.phasor_pu)[:, 0]
    by_voltage = np.array([2 * near.real + far.real, far.real]) / flow.voltage_pu[ends]
    columns = dae.n + np.vstack([system.Bus.a.a[live][ends], system.Bus.v.a[live][ends]])
    values = np.vstack([-far.imag, far.imag, by_voltage])
    rows = np.tile(np.arange(len(near)), 4)
    return ends, sparse.csr_array((values.ravel(), (rows, columns.ravel())), shape=(len(near), dae.n + dae.m))
