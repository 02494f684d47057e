"""An ANDES system's network at its present state, and how its flows change with the voltages."""

from collections.abc import Mapping
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cosim.core.types import Array, BusId, bus_id
from cosim.dispatch.branches import IMPEDANCE_FLOOR_PU, end_terms_pu
from cosim.simulate.andes import devices
from cosim.simulate.andes.case.startup import live_buses
from cosim.simulate.andes.models.corrections.network import repeats_start_shunt
from cosim.study.grid import Lines, PowerFlow

_JUMPER_REACTANCE_PU = 1e-5
_OPEN_ADMITTANCE_PU = -1e-12j


class FlowJacobian(NamedTuple):
    """How the active power that enters each line at its start changes with the DAE's variables."""

    line_ends: Array
    """(2, lines): the positions of the buses at the start and at the end."""
    matrix: sparse.csr_array
    """(lines, variables), with the states first."""


def read_flow(system: Any) -> PowerFlow:
    """Return the buses and branches that are in service, with the present voltages."""
    live = live_buses(system)
    buses = tuple(bus_id(system.Bus.idx.v[uid]) for uid in live)
    lines = _read_lines(system, {bus: position for position, bus in enumerate(buses)})
    generator_buses = {device.bus() for device in devices.online(system, "SynGen", "RenGen", "StaticGen")}
    regulated = np.array([bus in generator_buses for bus in buses])
    return PowerFlow(buses, lines, system.Bus.v.v[live].copy(), system.Bus.a.v[live].copy(), regulated)


def _read_lines(system: Any, bus_positions: Mapping[BusId, int]) -> Lines:
    """Return the branches in service, as the simulation has them.

    ANDES works out a line's admittances and ratio once, and its equations read those alone. A parameter
    that a script changes later moves no power, while a change to one of these does.
    """
    branches = list(devices.online(system, "ACLine", "ACShort"))

    def column(name: str, for_jumper: float = 0.0) -> Array:
        values = [branch.value(name) if hasattr(branch.model, name) else for_jumper for branch in branches]
        return np.array(values)

    stated_pu = column("r") + 1j * column("x", _JUMPER_REACTANCE_PU)
    simulated_pu = _impedance_pu(column("ghk") + 1j * column("bhk"))
    is_jumper = np.array([branch.model.group == "ACShort" for branch in branches], dtype=bool)
    # Where the two agree the stated impedance is taken, which has no rounding in it.
    is_as_stated = is_jumper | np.isclose(simulated_pu, stated_pu, rtol=1e-12, atol=1e-15)

    start_shunt_pu = column("gh") + 1j * column("bh")
    end_shunt_pu = column("gk") + 1j * column("bk")
    if repeats_start_shunt(system.Line):
        # The simulated voltages obey the model's equations, so the dispatch must too.
        end_shunt_pu = start_shunt_pu

    return Lines(
        names=tuple(branch.name for branch in branches),
        start=np.array([bus_positions[branch.bus("bus1")] for branch in branches], dtype=int),
        end=np.array([bus_positions[branch.bus("bus2")] for branch in branches], dtype=int),
        impedance_pu=np.where(is_as_stated, stated_pu, simulated_pu),
        start_shunt_pu=start_shunt_pu,
        end_shunt_pu=end_shunt_pu,
        tap=1 / column("itap", 1.0),
        shift_rad=column("phi"),
        rating_mva=column("rate_a"),
        jumpers=tuple(branch.name for branch in compress(branches, is_jumper)),
    )


def _impedance_pu(admittance_pu: Array) -> Array:
    """Return the impedance behind ANDES's series admittance, which is zero for a line that started open."""
    return 1 / np.where(admittance_pu == 0, _OPEN_ADMITTANCE_PU, admittance_pu) - IMPEDANCE_FLOOR_PU


def flow_jacobian(system: Any) -> FlowJacobian:
    """Return the derivatives of the lines' active power flows at the system's present state."""
    flow = read_flow(system)
    ends = np.array([flow.lines.start, flow.lines.end])
    # The complex power at a line's start is a term in |V_start|², plus one in V_start·conj(V_end).
    self_term, mutual_term = end_terms_pu(flow.lines, flow.phasor_pu)[:, 0]
    by_angle = np.array([-mutual_term.imag, mutual_term.imag])
    by_voltage = np.array([2 * self_term.real + mutual_term.real, mutual_term.real]) / flow.voltage_pu[ends]
    slopes = np.vstack([by_angle, by_voltage])

    dae = system.dae
    live = live_buses(system)
    line_count = len(self_term)
    rows = np.tile(np.arange(line_count), len(slopes))
    columns = dae.n + np.vstack([system.Bus.a.a[live][ends], system.Bus.v.a[live][ends]])
    matrix = sparse.csr_array((slopes.ravel(), (rows, columns.ravel())), shape=(line_count, dae.n + dae.m))
    return FlowJacobian(ends, matrix)
