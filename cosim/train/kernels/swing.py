"""The kernel of the `swing` surrogate: the paper's Euler scheme and its adjoint.

The state is (integral states, received messages, bus angles, machine speeds). A step's tape is
(integral states, the proportional path's inputs and line angles before it, speeds after it).
"""

from math import factorial, pi
from typing import NamedTuple

import numpy as np

from cosim.core.types import Array
from cosim.simulate.swing.model import SwingModel
from cosim.train.kernels import parts
from cosim.train.kernels.driver import Kernel, Memory
from cosim.train.kernels.lanes import (
    Lanes,
    Pointer,
    any_lane,
    exact_cos,
    exact_sin,
    kernel,
    part,
    spread,
    where,
)
from cosim.train.kernels.parts import Curves, Loss, PackedLaw, floats, indices

# Taylor's series in x², highest power first. Up to π/2 the first term left out is below 3e-16.
_SINE = tuple((-1) ** k / factorial(2 * k + 1) for k in range(9, -1, -1))
_COSINE = tuple((-1) ** k / factorial(2 * k) for k in range(10, -1, -1))
_SMALL_RAD = 0.5
"""Below this, the three highest terms are lost in rounding."""


class PackedGrid(NamedTuple):
    lines: Array
    """(lines, 2): the buses at the ends."""
    coupling_pu: Array
    shift_rad: Array
    machine_buses: Array
    unit_buses: Array
    unit_machines: Array
    """The machine at each unit's bus, or -1."""
    nominal_rad_s: float
    mobility: Array
    """For each bus, 2π f0 / α."""
    speed_kept: Array
    """For each machine, 1 - h α / m."""
    speed_gain: Array
    """For each machine, h / m."""


def build(model: SwingModel, step_s: float, steps: int) -> Kernel:
    """Its forcing is the net power into each bus before the units act."""
    buses, lines = len(model.damping_pu), len(model.lines)
    units, machines = len(model.unit_buses), len(model.machine_buses)
    plant = PackedGrid(
        indices(model.lines),
        floats(model.coupling_pu),
        floats(model.shift_rad),
        indices(model.machine_buses),
        indices(model.unit_buses),
        np.array(model.unit_machines, dtype=np.int64),
        float(model.nominal_rad_s),
        floats(model.nominal_rad_s / model.damping_pu),
        floats(1 - step_s * model.damping_pu[model.machine_buses] / model.inertia_s),
        floats(step_s / model.inertia_s),
    )
    return Kernel(
        _forward,
        _backward,
        plant,
        PackedLaw.pack(model.law, step_s),
        steps,
        machines,
        start=np.r_[np.zeros(2 * units), model.rest_angle_rad, np.zeros(machines)],
        forcing_rows=buses,
        tape_rows=2 * units + lines + machines,
        scratch_rows=2 * buses + units,
    )


@part
def _horner(coefficients: tuple[float, ...], x: Lanes, first: int) -> Lanes:
    result = coefficients[first] * x + coefficients[first + 1]
    for k in range(first + 2, len(coefficients)):
        result = result * x + coefficients[k]
    return result


@part
def _sin(x: Lanes) -> Lanes:
    if not any_lane(abs(x) > _SMALL_RAD):
        return x * _horner(_SINE, x * x, 3)
    near, far = x * _horner(_SINE, x * x, 0), abs(x) > pi / 2
    return where(far, exact_sin(x), near) if any_lane(far) else near


@part
def _cos(x: Lanes) -> Lanes:
    if not any_lane(abs(x) > _SMALL_RAD):
        return _horner(_COSINE, x * x, 3)
    near, far = _horner(_COSINE, x * x, 0), abs(x) > pi / 2
    return where(far, exact_cos(x), near) if any_lane(far) else near


@part
def _step(
    plant: PackedGrid, law: PackedLaw, curves: Curves, path: Curves, memory: Memory, tape: Pointer
) -> Lanes:
    """Returns the cost."""
    buses, lines, units = len(plant.mobility), len(plant.lines), len(plant.unit_buses)
    state, angle, speed = memory.state, memory.state + 2 * units, memory.state + (2 * units + buses)
    power, rate, at_unit = memory.scratch, memory.scratch + buses, memory.scratch + 2 * buses

    error, angles = tape + units, tape + 2 * units

    parts.copy(state, tape, units)
    parts.look_up(curves, state)
    parts.copy(memory.forcing, power, buses)
    for line in range(lines):
        a, b = plant.lines[line, 0], plant.lines[line, 1]
        across = angle[a] - angle[b] - plant.shift_rad[line]
        angles[line] = across
        flow = plant.coupling_pu[line] * _sin(across)
        power[a] -= flow
        power[b] += flow
    for i in range(len(path.slopes)):
        if plant.unit_machines[i] >= 0:
            error[i] = -plant.nominal_rad_s / (2 * pi) * speed[plant.unit_machines[i]]
        else:
            error[i] = law.rest_pu[i] - power[plant.unit_buses[i]] - curves.control.command[i]
    parts.look_up(path, error)
    cost = spread(0.0)
    for i in range(units):
        u = parts.limited(law, i, parts.asked(curves, path, i))
        power[plant.unit_buses[i]] += u
        cost += parts.cost(law, i, u)

    for bus in range(buses):
        rate[bus] = plant.mobility[bus] * power[bus]
    for i in range(len(plant.machine_buses)):
        bus = plant.machine_buses[i]
        rate[bus] = plant.nominal_rad_s * speed[i]
        speed[i] = plant.speed_kept[i] * speed[i] + plant.speed_gain[i] * power[bus]
        angles[lines + i] = speed[i]
    for bus in range(buses):
        angle[bus] += law.step_s * rate[bus]
    for i in range(units):
        at_unit[i] = rate[plant.unit_buses[i]]
    parts.integrate(law, curves.control, at_unit, state)
    return cost * (1 / law.power)


@part
def _step_back(
    plant: PackedGrid,
    law: PackedLaw,
    curves: Curves,
    path: Curves,
    loss: Loss,
    memory: Memory,
    step: int,
    tape: Pointer,
) -> None:
    buses, lines, units = len(plant.mobility), len(plant.lines), len(plant.unit_buses)
    state_bar = memory.state_bar
    angle_bar, speed_bar = state_bar + 2 * units, state_bar + (2 * units + buses)
    power_bar, rate_bar, at_unit = memory.scratch, memory.scratch + buses, memory.scratch + 2 * buses

    control, error, angles = curves.control, tape + units, tape + 2 * units
    parts.look_up(curves, tape)
    parts.look_up(path, error)
    for i in range(units):
        at_unit[i] = 0.0
    parts.integrate_back(law, control, at_unit, state_bar)
    for bus in range(buses):
        rate_bar[bus] = law.step_s * angle_bar[bus]
    for i in range(units):
        rate_bar[plant.unit_buses[i]] += at_unit[i]
    for bus in range(buses):
        power_bar[bus] = plant.mobility[bus] * rate_bar[bus]
    for i in range(len(plant.machine_buses)):
        bus = plant.machine_buses[i]
        next_bar = speed_bar[i] + parts.speed_bar(loss, step, i, angles[lines + i])
        power_bar[bus] = plant.speed_gain[i] * next_bar
        speed_bar[i] = plant.speed_kept[i] * next_bar + plant.nominal_rad_s * rate_bar[bus]
    for i in range(units):
        bus, asked = plant.unit_buses[i], parts.asked(curves, path, i)
        u_bar = power_bar[bus] + parts.cost_back(law, loss, i, parts.limited(law, i, asked))
        command_bar = parts.limited_back(law, i, asked, u_bar)
        if len(path.slopes):
            at_unit[i] = 0.0
            parts.command_back(path.control, i, error, command_bar, at_unit)
            if plant.unit_machines[i] >= 0:
                speed_bar[plant.unit_machines[i]] -= plant.nominal_rad_s / (2 * pi) * at_unit[i]
            else:
                power_bar[bus] -= at_unit[i]
                command_bar -= at_unit[i]
        parts.command_back(control, i, tape, command_bar + control.command_bar[i], state_bar)
    for line in range(lines):
        a, b = plant.lines[line, 0], plant.lines[line, 1]
        across_bar = plant.coupling_pu[line] * _cos(angles[line]) * (power_bar[b] - power_bar[a])
        angle_bar[a] += across_bar
        angle_bar[b] -= across_bar


@kernel
def _forward(
    plant: PackedGrid, law: PackedLaw, curves: Curves, path: Curves, loss: Loss, memory: Memory
) -> None:
    size, machines = memory.size, len(plant.machine_buses)
    for step in range(loss.steps):
        if step % memory.block == 0:
            parts.copy(memory.state, memory.checkpoints + step // memory.block * size, size)
        cost = _step(plant, law, curves, path, memory, memory.tape)
        parts.tally(loss, step, cost, memory.state + (size - machines), machines)


@kernel
def _backward(
    plant: PackedGrid, law: PackedLaw, curves: Curves, path: Curves, loss: Loss, memory: Memory
) -> None:
    size, tape_rows = memory.size, memory.tape_rows
    for block in range((loss.steps - 1) // memory.block, -1, -1):
        first = block * memory.block
        count = min(memory.block, loss.steps - first)
        parts.copy(memory.checkpoints + block * size, memory.state, size)
        for k in range(count):
            _step(plant, law, curves, path, memory, memory.tape + k * tape_rows)
        for k in range(count - 1, -1, -1):
            _step_back(plant, law, curves, path, loss, memory, first + k, memory.tape + k * tape_rows)
    parts.bank_all(curves)
    parts.bank_all(path)
