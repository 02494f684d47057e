"""An ANDES system's network at its present state, and how its flows change with the voltages."""

from typing import Any

import numpy as np
from scipy import sparse

from cosim.core.types import Array, bus_id
from cosim.dispatch.branches import end_terms_pu
from cosim.simulate.andes import devices
from cosim.simulate.andes.corrections.network import repeats_start_shunt
from cosim.simulate.andes.startup import live_buses
from cosim.study.grid import Lines, PowerFlow

_JUMPER_REACTANCE_PU = 1e-5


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


def flow_jacobian(system: Any) -> tuple[Array, sparse.csr_array]:
    """The ends of each line, and the derivative of the active power at its start by all variables."""
    flow, live, dae = read_flow(system), live_buses(system), system.dae
    ends = np.array([flow.lines.start, flow.lines.end])
    near, far = end_terms_pu(flow.lines, flow.phasor_pu)[:, 0]
    by_voltage = np.array([2 * near.real + far.real, far.real]) / flow.voltage_pu[ends]
    columns = dae.n + np.vstack([system.Bus.a.a[live][ends], system.Bus.v.a[live][ends]])
    values, rows = np.vstack([-far.imag, far.imag, by_voltage]), np.tile(np.arange(len(near)), 4)
    return ends, sparse.csr_array((values.ravel(), (rows, columns.ravel())), shape=(len(near), dae.n + dae.m))
