"""The kernel of the `linearized` surrogate: `stepping.march` and its adjoint.

The state is (integral states, heard messages, x, outputs), and a step's tape is (speeds, the integral
states before each substep and after the last, outputs). The outputs are there only with ramp rates.
"""

from typing import NamedTuple

import numpy as np

from cosim.control.law import Law
from cosim.core.types import Array
from cosim.simulate.linearized.stepping import DiscretePlant
from cosim.train.kernels import parts
from cosim.train.kernels.driver import Kernel, Memory
from cosim.train.kernels.lanes import Lanes, Pointer, kernel, part, spread, where
from cosim.train.kernels.parts import Control, Loss, PackedCurves, PackedLaw, floats


class PackedPlant(NamedTuple):
    update: Array
    """From (x, injections) to the next x."""
    meters: Array
    speeds: Array
    update_back: Array
    """The transpose of `update`."""
    outputs_back: Array
    """From (measured frequencies, speeds) back to x."""
    substeps: int
    ramp_pu: Array
    """Empty without ramp rates, as is the share of its gap that each output closes in a step."""
    follows: Array


def build(plant: DiscretePlant, law: Law, steps: int) -> Kernel:
    """Its forcing is load_input·load."""
    update = np.hstack([plant.transition, plant.unit_input])
    outputs = np.vstack([plant.meter_output, plant.speed_output])
    states, units, machines = len(update), len(law.units), len(plant.speed_output)
    if update.shape[1] != states + units or outputs.shape != (units + machines, states):
        raise ValueError(f"The plant's matrices do not fit {states} states and {units} units.")
    matrices = update, plant.meter_output, plant.speed_output, update.T, outputs.T
    ramps = [np.zeros(0)] * 2 if plant.ramp_pu is None else [plant.ramp_pu, plant.step_s / plant.lead_s]
    if any(len(part) not in (0, units) for part in ramps):
        raise ValueError(f"The plant's ramp rates do not fit {units} units.")
    return Kernel(
        _forward,
        _backward,
        PackedPlant._make([*map(floats, matrices), int(plant.substeps), *map(floats, ramps)]),
        PackedLaw.pack(law, plant.substep_s),
        steps,
        machines,
        start=np.zeros(2 * units + states + len(ramps[0])),
        tape_rows=machines + (plant.substeps + 1) * units + len(ramps[0]),
        scratch_rows=2 * (states + 2 * units) + machines,
    )


@part
def _multiply(matrix: Array, vector: Pointer, product: Pointer) -> None:
    """Six rows at once: each load of the vector serves six sums that do not wait for each other."""
    rows, columns = matrix.shape
    for i in range(0, rows, 6):
        j, k, m = min(i + 1, rows - 1), min(i + 2, rows - 1), min(i + 3, rows - 1)
        n, p = min(i + 4, rows - 1), min(i + 5, rows - 1)
        a = b = c = d = e = f = spread(0.0)
        for column in range(columns):
            value = vector[column]
            a, b = a + matrix[i, column] * value, b + matrix[j, column] * value
            c, d = c + matrix[k, column] * value, d + matrix[m, column] * value
            e, f = e + matrix[n, column] * value, f + matrix[p, column] * value
        product[i], product[j], product[k], product[m], product[n], product[p] = a, b, c, d, e, f


@part
def _ramped(plant: PackedPlant, law: PackedLaw, i: int, command: Lanes, output: Lanes) -> Lanes:
    gap, most = parts.limited(law, i, command) - output, plant.ramp_pu[i]
    return output + where(gap < -most, -most, where(gap > most, most, gap))


@part
def _inject_ramped(
    plant: PackedPlant, law: PackedLaw, control: Control, output: Pointer, injection: Pointer
) -> Lanes:
    """`parts.inject`, within reach of the outputs, which then move on."""
    total = spread(0.0)
    for i in range(len(plant.ramp_pu)):
        u = _ramped(plant, law, i, control.command[i], output[i])
        injection[i] = u
        output[i] += plant.follows[i] * (u - output[i])
        total += parts.cost(law, i, u)
    return total * (1 / law.power)


@part
def _inject_ramped_back(
    plant: PackedPlant,
    law: PackedLaw,
    loss: Loss,
    i: int,
    command: Lanes,
    output: Lanes,
    injection_bar: Lanes,
    output_bar: Pointer,
) -> Lanes:
    """As far as one unit's command. `output` is from before the step."""
    u_bar = injection_bar + parts.cost_back(law, loss, i, _ramped(plant, law, i, command, output))
    u_bar += plant.follows[i] * output_bar[i]
    ramping = abs(parts.limited(law, i, command) - output) > plant.ramp_pu[i]
    output_bar[i] = (1 - plant.follows[i]) * output_bar[i] + where(ramping, u_bar, 0.0)
    return parts.limited_back(law, i, command, where(ramping, 0.0, u_bar))


@part
def _step(
    plant: PackedPlant, law: PackedLaw, table: PackedCurves, control: Control, memory: Memory, tape: Pointer
) -> Lanes:
    """Returns the cost. The commands must match the state, and do so again afterwards."""
    units, states = plant.meters.shape
    state, x = memory.state, memory.state + 2 * units
    inputs, measured = memory.scratch, memory.scratch + (states + units)
    history = tape + len(plant.speeds)

    _multiply(plant.meters, x, measured)
    parts.copy(state, history, units)
    for substep in range(plant.substeps):
        parts.integrate(law, control, measured, state)
        parts.look_up(table, control, state)
        parts.copy(state, history + (substep + 1) * units, units)
    parts.copy(x, inputs, states)
    if len(plant.ramp_pu):
        parts.copy(x + states, history + (plant.substeps + 1) * units, units)
        cost = _inject_ramped(plant, law, control, x + states, inputs + states)
    else:
        cost = parts.inject(law, control, inputs + states)
    _multiply(plant.update, inputs, x)
    for i in range(states):
        x[i] += memory.forcing[i]
    _multiply(plant.speeds, x, tape)
    return cost


@part
def _step_back(
    plant: PackedPlant,
    law: PackedLaw,
    table: PackedCurves,
    control: Control,
    loss: Loss,
    memory: Memory,
    step: int,
    tape: Pointer,
) -> None:
    """The commands must match the step's last state, and match its first afterwards."""
    (units, states), machines = plant.meters.shape, len(plant.speeds)
    state_bar, x_bar = memory.state_bar, memory.state_bar + 2 * units
    # Past the scratch of `_step`, because the meters' part waits there for the step before this one.
    outputs_bar = memory.scratch + (states + 2 * units)
    inputs_bar = outputs_bar + (units + machines)
    history = tape + machines

    for i in range(machines):
        outputs_bar[units + i] = parts.speed_bar(loss, step, i, tape[i])
    _multiply(plant.outputs_back, outputs_bar, inputs_bar)
    for i in range(states):
        x_bar[i] += inputs_bar[i]
    _multiply(plant.update_back, x_bar, inputs_bar)
    parts.copy(inputs_bar, x_bar, states)
    for i in range(units):
        if len(plant.ramp_pu):
            output = history[(plant.substeps + 1) * units + i]
            command_bar = _inject_ramped_back(
                plant, law, loss, i, control.command[i], output, inputs_bar[states + i], x_bar + states
            )
        else:
            command_bar = parts.inject_back(law, control, loss, i, inputs_bar[states + i])
        parts.command_back(control, i, history + plant.substeps * units, command_bar, state_bar)
        outputs_bar[i] = 0.0
    for substep in range(plant.substeps - 1, -1, -1):
        parts.look_up(table, control, history + substep * units)
        parts.integrate_back(law, control, outputs_bar, state_bar)
        for i in range(units):
            parts.command_back(control, i, history + substep * units, control.command_bar[i], state_bar)


@kernel
def _forward(
    plant: PackedPlant, law: PackedLaw, table: PackedCurves, control: Control, loss: Loss, memory: Memory
) -> None:
    size = 2 * len(law.zeta) + len(plant.update) + len(plant.ramp_pu)
    parts.look_up(table, control, memory.state)
    for step in range(loss.steps):
        if step % memory.block == 0:
            parts.copy(memory.state, memory.checkpoints + step // memory.block * size, size)
        cost = _step(plant, law, table, control, memory, memory.tape)
        parts.tally(loss, step, cost, memory.tape, len(plant.speeds))


@kernel
def _backward(
    plant: PackedPlant, law: PackedLaw, table: PackedCurves, control: Control, loss: Loss, memory: Memory
) -> None:
    size = 2 * len(law.zeta) + len(plant.update) + len(plant.ramp_pu)
    tape_rows = len(plant.speeds) + (plant.substeps + 1) * len(law.zeta) + len(plant.ramp_pu)
    for block in range((loss.steps - 1) // memory.block, -1, -1):
        first = block * memory.block
        count = min(memory.block, loss.steps - first)
        parts.copy(memory.checkpoints + block * size, memory.state, size)
        parts.look_up(table, control, memory.state)
        for k in range(count):
            _step(plant, law, table, control, memory, memory.tape + k * tape_rows)
        for k in range(count - 1, -1, -1):
            _step_back(plant, law, table, control, loss, memory, first + k, memory.tape + k * tape_rows)
    parts.bank_all(control)
