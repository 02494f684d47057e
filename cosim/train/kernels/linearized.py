"""The kernel of the `linearized` surrogate: `ClosedLoop.step` under `IntegralControl`, and its adjoint.

The state is (integral states, received messages, x, outputs, last frequency errors, last sampled outputs).
A step's tape is (speeds, outputs, the proportional path's inputs, moves since the last sample, and the
integral states before each substep and after the last).
"""

from math import pi
from typing import NamedTuple

import numpy as np

from cosim.control.law import Law
from cosim.core.types import Array
from cosim.simulate.linearized.discrete_plant import DiscretePlant
from cosim.train.kernels import parts
from cosim.train.kernels.driver import Kernel, Memory
from cosim.train.kernels.lanes import Lanes, Pointer, kernel, part, spread, where
from cosim.train.kernels.parts import MILEAGE, SQUARE, Curves, Loss, PackedLaw, floats, indices

_TO_ERROR_HZ = -1 / (2 * pi)


class Clock(NamedTuple):
    """For each step of a rollout under noise. All are empty for a load step."""

    load_row: Array
    """In the forcing, of the last sample of the load. The next one follows it."""
    load_share: Array
    """Of the way to that next one."""
    noise_row: Array
    """In the forcing, of the meters' errors in Hz."""
    mileage_weight: Array
    """Of the outputs' moves since the last sample, and negative where no sample is taken."""
    square_weight: Array
    """Of the square of the machines' mean speed."""

    def packed(self) -> "Clock":
        rows = ("load_row", "noise_row")
        return Clock(*((indices if name in rows else floats)(part) for name, part in self._asdict().items()))


class PackedPlant(NamedTuple):
    update: Array
    """From (x, injections) to the next x."""
    meters: Array
    speeds: Array
    errors: Array
    """It has no rows where the meters give the frequency errors."""
    update_back: Array
    """The transpose of `update`."""
    outputs_back: Array
    """From (measured frequencies, speeds, errors) back to x."""
    ramp_pu: Array
    """Empty without ramp rates."""
    follows: Array
    """The share of its gap that each output closes in a step."""
    momenta: Array
    """For each substep."""
    substeps: int
    clock: Clock


def build(plant: DiscretePlant, law: Law, steps: int, clock: Clock | None = None) -> Kernel:
    """Its forcing is load_input·load. A clock asks for that at each sample, and then the meters' errors."""
    update = np.hstack([plant.transition, plant.unit_input])
    states, units, machines = len(update), len(law.units), len(plant.speed_output)
    # Where the meters hold nothing but frequency, scaling their output spares a product in every step.
    only_frequency = np.array_equal(plant.error_output, plant.meter_output / (-2 * pi))
    errors = np.zeros((0, states)) if only_frequency else plant.error_output
    outputs = np.vstack([plant.meter_output, plant.speed_output, errors])
    if update.shape[1] != states + units or len(plant.meter_output) != units or len(errors) not in (0, units):
        raise ValueError(f"The plant's matrices do not fit {states} states and {units} units.")
    ramp_pu = np.zeros(0) if plant.ramp_pu is None else plant.ramp_pu
    follows = plant.step_s / plant.lead_s
    if len(ramp_pu) not in (0, units) or len(follows) != units:
        raise ValueError(f"The plant's ramp rates do not fit {units} units.")
    if clock and any(len(part) != steps for part in clock):
        raise ValueError(f"The clock does not fit {steps} steps.")
    matrices = update, plant.meter_output, plant.speed_output, errors, update.T, outputs.T, ramp_pu, follows
    packed_clock = (clock or Clock._make([np.zeros(0)] * len(Clock._fields))).packed()
    return Kernel(
        _forward,
        _backward,
        PackedPlant._make(
            [*map(floats, (*matrices, np.array(plant.momenta))), int(plant.substeps), packed_clock]
        ),
        PackedLaw.pack(law, plant.substep_s),
        steps,
        machines,
        start=np.zeros(5 * units + states),
        forcing_rows=int(max(clock.noise_row.max() + units, clock.load_row.max() + 2 * states))
        if clock
        else states,
        tape_rows=machines + (plant.substeps + 4) * units,
        scratch_rows=2 * states + 7 * units + machines,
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
def _injection(plant: PackedPlant, law: PackedLaw, i: int, asked: Lanes, output: Lanes) -> Lanes:
    u = parts.limited(law, i, asked)
    if len(plant.ramp_pu):
        gap, most = u - output, plant.ramp_pu[i]
        u = output + where(gap < -most, -most, where(gap > most, most, gap))
    return u


@part
def _mean(values: Pointer, count: int) -> Lanes:
    total = spread(0.0)
    for i in range(count):
        total += values[i]
    return total * (1 / count)


@part
def _measure(
    plant: PackedPlant, path: Curves, memory: Memory, step: int, measured: Pointer, error: Pointer
) -> None:
    """What the units integrate, and the proportional path's input."""
    units, states = plant.meters.shape
    x, before = memory.state + 2 * units, memory.state + (3 * units + states)
    _multiply(plant.meters, x, measured)
    _multiply(plant.errors, x, error)
    for i in range(len(path.slopes)):
        now = error[i] if len(plant.errors) else _TO_ERROR_HZ * measured[i]
        error[i], before[i] = 1.5 * now - 0.5 * before[i], now
    if len(plant.clock.noise_row):
        misread = memory.forcing + plant.clock.noise_row[step]
        for i in range(units):
            measured[i] += 2 * pi * misread[i]
            error[i] -= misread[i]


@part
def _step(
    plant: PackedPlant, law: PackedLaw, curves: Curves, path: Curves, memory: Memory, step: int, tape: Pointer
) -> Lanes:
    """Returns the cost. The commands must match the state, and do so again afterwards."""
    (units, states), clock = plant.meters.shape, plant.clock
    state, x, output = memory.state, memory.state + 2 * units, memory.state + (2 * units + states)
    inputs, measured = memory.scratch, memory.scratch + (states + units)
    outputs = tape + len(plant.speeds)
    error, moved, history = outputs + units, outputs + 2 * units, outputs + 3 * units

    _measure(plant, path, memory, step, measured, error)
    parts.look_up(path, error)
    parts.copy(state, history, units)
    for substep in range(plant.substeps):
        parts.integrate(law, curves.control, measured, state)
        momentum = plant.momenta[substep]
        for i in range(units if momentum else 0):
            state[i] += momentum * (state[i] - history[(substep - 1) * units + i])
        parts.look_up(curves, state)
        parts.copy(state, history + (substep + 1) * units, units)

    parts.copy(x, inputs, states)
    cost = spread(0.0)
    for i in range(units):
        u = _injection(plant, law, i, parts.asked(curves, path, i), output[i])
        inputs[states + i], outputs[i] = u, output[i]
        output[i] += plant.follows[i] * (u - output[i])
        cost += parts.cost(law, i, u)
    _multiply(plant.update, inputs, x)
    if len(clock.load_row):
        load, share, sampled = (
            memory.forcing + clock.load_row[step],
            clock.load_share[step],
            output + 2 * units,
        )
        for i in range(states):
            x[i] += load[i] + share * (load[states + i] - load[i])
        for i in range(units if clock.mileage_weight[step] >= 0 else 0):
            moved[i], sampled[i] = output[i] - sampled[i], output[i]
    else:
        for i in range(states):
            x[i] += memory.forcing[i]
    _multiply(plant.speeds, x, tape)
    return cost * (1 / law.power)


@part
def _tally_noise(plant: PackedPlant, loss: Loss, step: int, tape: Pointer) -> None:
    units, machines, weight = len(plant.meters), len(plant.speeds), plant.clock.mileage_weight[step]
    speed = _mean(tape, machines)
    loss.terms[SQUARE] += plant.clock.square_weight[step] * speed * speed
    for i in range(units if weight > 0 else 0):
        loss.terms[MILEAGE] += weight * abs(tape[machines + 2 * units + i])


@part
def _tally_noise_back(
    plant: PackedPlant, loss: Loss, step: int, tape: Pointer, speeds_bar: Pointer, output_bar: Pointer
) -> None:
    units, machines, weight = len(plant.meters), len(plant.speeds), plant.clock.mileage_weight[step]
    speed_bar = (
        loss.terms_bar[SQUARE] * (2 * plant.clock.square_weight[step] / machines) * _mean(tape, machines)
    )
    for i in range(machines):
        speeds_bar[i] += speed_bar
    sampled_bar = output_bar + 2 * units
    for i in range(units if weight >= 0 else 0):
        moved_bar = weight * loss.terms_bar[MILEAGE] * parts.sign(tape[machines + 2 * units + i])
        output_bar[i] += sampled_bar[i] + moved_bar
        sampled_bar[i] = 0.0 - moved_bar


@part
def _inject_back(
    plant: PackedPlant,
    law: PackedLaw,
    loss: Loss,
    i: int,
    asked: Lanes,
    output: Lanes,
    injection_bar: Lanes,
    output_bar: Pointer,
) -> Lanes:
    """As far as what one unit is asked for. `output` is from before the step."""
    u_bar = injection_bar + parts.cost_back(law, loss, i, _injection(plant, law, i, asked, output))
    u_bar += plant.follows[i] * output_bar[i]
    output_bar[i] = (1 - plant.follows[i]) * output_bar[i]
    if len(plant.ramp_pu):
        ramping = abs(parts.limited(law, i, asked) - output) > plant.ramp_pu[i]
        output_bar[i] += where(ramping, u_bar, 0.0)
        u_bar = where(ramping, 0.0, u_bar)
    return parts.limited_back(law, i, asked, u_bar)


@part
def _step_back(
    plant: PackedPlant,
    law: PackedLaw,
    curves: Curves,
    path: Curves,
    loss: Loss,
    memory: Memory,
    step: int,
    tape: Pointer,
) -> None:
    """The commands must match the step's last state, and match its first afterwards."""
    (units, states), machines, control = plant.meters.shape, len(plant.speeds), curves.control
    state_bar, x_bar = memory.state_bar, memory.state_bar + 2 * units
    output_bar, before_bar = x_bar + states, x_bar + (states + units)
    # Past the scratch of `_step`, because the meters' part waits there for the step before this one.
    outputs_bar = memory.scratch + (states + 2 * units)
    inputs_bar = outputs_bar + (2 * units + machines)
    error_bar = inputs_bar + (states + units)
    earlier_bar = error_bar + units
    error, history = tape + (machines + units), tape + (machines + 3 * units)

    for i in range(machines):
        outputs_bar[units + i] = parts.speed_bar(loss, step, i, tape[i])
    if len(plant.clock.load_row):
        _tally_noise_back(plant, loss, step, tape, outputs_bar + units, output_bar)
    _multiply(plant.outputs_back, outputs_bar, inputs_bar)
    for i in range(states):
        x_bar[i] += inputs_bar[i]
    _multiply(plant.update_back, x_bar, inputs_bar)
    parts.copy(inputs_bar, x_bar, states)

    parts.look_up(path, error)
    for i in range(units):
        asked, output = parts.asked(curves, path, i), tape[machines + i]
        asked_bar = _inject_back(plant, law, loss, i, asked, output, inputs_bar[states + i], output_bar)
        parts.command_back(control, i, history + plant.substeps * units, asked_bar, state_bar)
        outputs_bar[i] = error_bar[i] = 0.0
        if len(path.slopes):
            parts.command_back(path.control, i, error, asked_bar, error_bar)
            now_bar = 1.5 * error_bar[i] + before_bar[i]
            before_bar[i] = -0.5 * error_bar[i]
            if len(plant.errors):
                outputs_bar[units + machines + i] = now_bar
            else:
                outputs_bar[i] = _TO_ERROR_HZ * now_bar
    accelerated = plant.momenta[plant.substeps - 1] != 0
    for substep in range(plant.substeps - 1, -1, -1):
        momentum = plant.momenta[substep]
        for i in range(units if accelerated else 0):
            # `error_bar` is free by now, and holds what the substep after this one owes to this one's start.
            error_bar[i], earlier_bar[i] = earlier_bar[i], -momentum * state_bar[i]
            state_bar[i] = (1 + momentum) * state_bar[i]
        parts.look_up(curves, history + substep * units)
        parts.integrate_back(law, control, outputs_bar, state_bar)
        for i in range(units):
            parts.command_back(control, i, history + substep * units, control.command_bar[i], state_bar)
        for i in range(units if accelerated else 0):
            state_bar[i] += error_bar[i]


@kernel
def _forward(
    plant: PackedPlant, law: PackedLaw, curves: Curves, path: Curves, loss: Loss, memory: Memory
) -> None:
    parts.look_up(curves, memory.state)
    for step in range(loss.steps):
        if step % memory.block == 0:
            parts.copy(memory.state, memory.checkpoints + step // memory.block * memory.size, memory.size)
        cost = _step(plant, law, curves, path, memory, step, memory.tape)
        parts.tally(loss, step, cost, memory.tape, len(plant.speeds))
        if len(plant.clock.load_row):
            _tally_noise(plant, loss, step, memory.tape)


@kernel
def _backward(
    plant: PackedPlant, law: PackedLaw, curves: Curves, path: Curves, loss: Loss, memory: Memory
) -> None:
    for block in range((loss.steps - 1) // memory.block, -1, -1):
        first = block * memory.block
        count = min(memory.block, loss.steps - first)
        parts.copy(memory.checkpoints + block * memory.size, memory.state, memory.size)
        parts.look_up(curves, memory.state)
        for k in range(count):
            _step(plant, law, curves, path, memory, first + k, memory.tape + k * memory.tape_rows)
        for k in range(count - 1, -1, -1):
            _step_back(plant, law, curves, path, loss, memory, first + k, memory.tape + k * memory.tape_rows)
    parts.bank_all(curves)
    parts.bank_all(path)
