"""What both kernels share: the policy table, the integral law and the loss, each with its adjoint.

A name that ends in `_bar` is the derivative of the loss by that quantity.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from cosim.control.euler import EulerLaw
from cosim.control.law import Law, Signals
from cosim.core.types import Array
from cosim.study.costs.functions import PowerCost
from cosim.train.kernels.lanes import WIDTH, Lanes, Pointer, Rows, any_lane, part, spread, where

NADIR, COST, SETTLING, MILEAGE, SQUARE = TERMS = range(5)
FREQUENCY, STATE, COMMAND, MESSAGE, HEARD = range(len(Signals._fields))


class PackedLaw(NamedTuple):
    """An `EulerLaw`. The gains are the entries of the law's terms, times the step."""

    step_s: float
    power: int
    message_power: int
    """The message is (ζ·u) to this power, less one."""
    heard_share: float
    zeta: Array
    min_pu: Array
    max_pu: Array
    rest_pu: Array
    own_gains: Array
    """(units, signals): the diagonals."""
    pairs: Array
    """(pairs, 2): the units that the other entries join, signal by signal."""
    gains: Array
    """(pairs, 2): into each of them, from the other."""
    firsts: Array
    """Where each signal's pairs start."""

    @classmethod
    def pack(cls, law: Law, step_s: float) -> "PackedLaw":
        cost, message, euler = law.units.costs.base, law.message_cost, EulerLaw(law, step_s)
        assert isinstance(cost, PowerCost) and isinstance(message, PowerCost)
        numbers = float(step_s), int(cost.power), int(message.power), float(euler.received_share)
        own = np.column_stack([term.diagonal() for term in law.terms])
        pairs = [np.transpose(sparse.triu(abs(term) + abs(term.T), 1).nonzero()) for term in law.terms]
        gains = [term.toarray()[ends, ends[:, ::-1]] for term, ends in zip(law.terms, pairs, strict=True)]
        arrays = map(floats, (euler.zeta, euler.min_pu, euler.max_pu, euler.rest_pu, step_s * own))
        shared = indices(np.vstack(pairs)), floats(step_s * np.vstack(gains))
        return cls._make([*numbers, *arrays, *shared, indices(np.cumsum([0, *map(len, pairs)]))])


class Control(NamedTuple):
    """The controllers' working memory, with a row for each unit."""

    segment: Array
    """The segment that each state was last seen in. The next four describe it."""
    lower: Pointer
    upper: Pointer
    slope: Pointer
    intercept: Pointer
    slope_bar: Pointer
    """Gathered since the state entered the segment."""
    intercept_bar: Pointer
    table_bar: Array
    """(2, units, segments): for the slopes and the intercepts."""
    command: Pointer
    command_bar: Pointer
    """By way of the law, and not of the injection."""
    message: Pointer
    shared: Pointer
    """Three rows for each unit, which are zero wherever no pair reaches."""

    @classmethod
    def allocate(cls, units: int, segments: int) -> "Control":
        # The empty span from 0 to 0 makes the first look-up search.
        rows = {name: Rows(units) for name in cls._fields if name not in ("segment", "table_bar")}
        rows["shared"] = Rows(3 * units)
        segment = np.full((units, WIDTH), segments // 2, dtype=np.int64)
        return cls(segment=segment, table_bar=np.zeros((2, units, segments)), **rows)


class Curves(NamedTuple):
    """A `SegmentTable` whose segment j spans edges[:, j] to edges[:, j + 1], and the memory to follow it.

    An absent proportional path has no rows in its table, and its commands stay zero.
    """

    edges: Array
    slopes: Array
    intercepts: Array
    control: Control


class Loss(NamedTuple):
    """The loss so far. The last two have a row for each of TERMS."""

    steps: int
    peak: Pointer
    """For each machine."""
    peak_step: Pointer
    terms: Pointer
    terms_bar: Pointer

    @classmethod
    def allocate(cls, steps: int, machines: int) -> "Loss":
        return cls(int(steps), Rows(machines), Rows(machines), Rows(len(TERMS)), Rows(len(TERMS)))


def floats(values: Array) -> Array:
    """A fresh array of the one layout that the kernels are compiled for."""
    return np.array(values, dtype=np.float64, order="C")


def indices(values: Array) -> Array:
    """Unsigned, or numba would test each for counting from the end."""
    return np.array(values, dtype=np.uint64, order="C")


@part
def copy(source: Pointer, target: Pointer, count: int) -> None:
    for i in range(count):
        target[i] = source[i]


@part
def _even_power(x: Lanes, power: int) -> Lanes:
    if power == 0:
        return spread(1.0)
    result = square = x * x
    while power > 2:
        result, power = result * square, power - 2
    return result


@part
def _bank(control: Control, unit: int, lane: int) -> None:
    segment = control.segment[unit, lane]
    control.table_bar[0, unit, segment] += control.slope_bar[unit, lane]
    control.table_bar[1, unit, segment] += control.intercept_bar[unit, lane]
    control.slope_bar[unit, lane] = 0.0
    control.intercept_bar[unit, lane] = 0.0


@part
def bank_all(curves: Curves) -> None:
    """Complete `table_bar` at the end of the backward pass."""
    for unit in range(len(curves.slopes)):
        for lane in range(WIDTH):
            _bank(curves.control, unit, lane)


@part
def _change_segments(table: Curves, state: Pointer, unit: int) -> None:
    control, last = table.control, table.slopes.shape[1] - 1
    for lane in range(WIDTH):
        s = state[unit, lane]
        if s < control.lower[unit, lane] or s >= control.upper[unit, lane]:
            _bank(control, unit, lane)
            # The walk is bounded by the index, so no NaN or infinity can lead it out of the table.
            j = control.segment[unit, lane]
            while j > 0 and s < table.edges[unit, j]:
                j -= 1
            while j < last and s >= table.edges[unit, j + 1]:
                j += 1
            control.segment[unit, lane] = j
            control.lower[unit, lane] = table.edges[unit, j]
            control.upper[unit, lane] = table.edges[unit, j + 1]
            control.slope[unit, lane] = table.slopes[unit, j]
            control.intercept[unit, lane] = table.intercepts[unit, j]


@part
def look_up(table: Curves, state: Pointer) -> None:
    """Set the commands. A state seldom leaves its segment, so the cost does not grow with their number."""
    control, units, i = table.control, len(table.slopes), 0
    while i < units:
        # A loop of its own for the common case, which then has the registers to itself.
        while i < units and not any_lane((state[i] < control.lower[i]) | (state[i] >= control.upper[i])):
            control.command[i] = control.slope[i] * state[i] + control.intercept[i]
            i += 1
        if i < units:
            _change_segments(table, state, i)
            control.command[i] = control.slope[i] * state[i] + control.intercept[i]
            i += 1


@part
def command_back(control: Control, i: int, state: Pointer, command_bar: Lanes, state_bar: Pointer) -> None:
    """`state` must be the last one looked up."""
    control.slope_bar[i] += command_bar * state[i]
    control.intercept_bar[i] += command_bar
    state_bar[i] += command_bar * control.slope[i]


@part
def asked(curves: Curves, path: Curves, i: int) -> Lanes:
    """Of one unit by both paths, before its limits."""
    return curves.control.command[i] + path.control.command[i]


@part
def sign(x: Lanes) -> Lanes:
    return where(x > 0.0, 1.0, where(x < 0.0, -1.0, 0.0))


@part
def limited(law: PackedLaw, i: int, command: Lanes) -> Lanes:
    """The injection for a command."""
    low, high = law.min_pu[i], law.max_pu[i]
    return where(command < low, low, where(command > high, high, command)) - law.rest_pu[i]


@part
def limited_back(law: PackedLaw, i: int, command: Lanes, injection_bar: Lanes) -> Lanes:
    return where((command < law.min_pu[i]) | (command > law.max_pu[i]), 0.0, injection_bar)


@part
def cost(law: PackedLaw, i: int, injection: Lanes) -> Lanes:
    """Times the power, and without its constant."""
    scaled = law.zeta[i] * injection
    return _even_power(scaled, law.power - 2) * scaled * injection


@part
def cost_back(law: PackedLaw, loss: Loss, i: int, injection: Lanes) -> Lanes:
    scaled = law.zeta[i] * injection
    return loss.terms_bar[COST] * (1 / loss.steps) * _even_power(scaled, law.power - 2) * scaled


@part
def _share(law: PackedLaw, signal: int, values: Pointer, total: Pointer, transposed: int) -> None:
    """Add a term without its diagonal."""
    for pair in range(law.firsts[signal], law.firsts[signal + 1]):
        a, b = law.pairs[pair, 0], law.pairs[pair, 1]
        total[a] += law.gains[pair, transposed] * values[b]
        total[b] += law.gains[pair, 1 - transposed] * values[a]


@part
def _share_aside(law: PackedLaw, signal: int, values: Pointer, total: Pointer, transposed: int) -> None:
    for pair in range(law.firsts[signal], law.firsts[signal + 1]):
        total[law.pairs[pair, 0]] = total[law.pairs[pair, 1]] = 0.0
    _share(law, signal, values, total, transposed)


@part
def integrate(law: PackedLaw, control: Control, measured: Pointer, state: Pointer) -> None:
    """`EulerLaw.step`. `state` holds the integral states, then the received messages."""
    units, own = len(law.zeta), law.own_gains
    received = state + units
    _share_aside(law, STATE, state, control.shared, 0)
    for i in range(units):
        command = control.command[i]
        scaled = law.zeta[i] * command
        message = _even_power(scaled, law.message_power - 2) * scaled
        late = received[i] + law.heard_share * (message - received[i])
        change = own[i, FREQUENCY] * measured[i] + own[i, STATE] * state[i] + own[i, COMMAND] * command
        state[i] += control.shared[i] + change + own[i, MESSAGE] * message + own[i, HEARD] * late
        control.message[i], received[i] = message, late
    _share(law, FREQUENCY, measured, state, 0)
    _share(law, COMMAND, control.command, state, 0)
    _share(law, MESSAGE, control.message, state, 0)
    _share(law, HEARD, received, state, 0)


@part
def integrate_back(law: PackedLaw, control: Control, measured_bar: Pointer, state_bar: Pointer) -> None:
    """The adjoint of `integrate` as far as the commands, added to `measured_bar`."""
    units, own, shared = len(law.zeta), law.own_gains, control.shared
    _share(law, FREQUENCY, state_bar, measured_bar, 1)
    _share(law, HEARD, state_bar, state_bar + units, 1)
    for signal in (STATE, COMMAND, MESSAGE):
        _share_aside(law, signal, state_bar, shared + (signal - STATE) * units, 1)
    for i in range(units):
        change_bar = state_bar[i]
        heard_bar = state_bar[units + i] + own[i, HEARD] * change_bar
        message_bar = shared[2 * units + i] + own[i, MESSAGE] * change_bar + law.heard_share * heard_bar
        curvature = _even_power(law.zeta[i] * control.command[i], law.message_power - 2)
        command_bar = shared[units + i] + own[i, COMMAND] * change_bar
        control.command_bar[i] = command_bar + (law.message_power - 1) * law.zeta[i] * curvature * message_bar
        measured_bar[i] += own[i, FREQUENCY] * change_bar
        state_bar[i] = change_bar + shared[i] + own[i, STATE] * change_bar
        state_bar[units + i] = (1 - law.heard_share) * heard_bar


@part
def tally(loss: Loss, step: int, step_cost: Lanes, speed: Pointer, machines: int) -> None:
    """Add a step to the loss."""
    nadir = total = spread(0.0)
    for i in range(machines):
        deviation = abs(speed[i])
        # False for NaN, which therefore becomes the peak.
        lower = deviation <= loss.peak[i]
        loss.peak_step[i] = where(lower, loss.peak_step[i], step)
        loss.peak[i] = where(lower, loss.peak[i], deviation)
        nadir += loss.peak[i]
        total += deviation
    loss.terms[NADIR] = nadir
    loss.terms[COST] += step_cost * (1 / loss.steps)
    loss.terms[SETTLING] += total * ((step + 1) / loss.steps / loss.steps)


@part
def speed_bar(loss: Loss, step: int, machine: int, speed: Lanes) -> Lanes:
    """The adjoint of `tally` for one machine."""
    deviation_bar = loss.terms_bar[SETTLING] * ((step + 1) / loss.steps / loss.steps)
    deviation_bar += where(loss.peak_step[machine] == step, loss.terms_bar[NADIR], 0.0)
    return deviation_bar * sign(speed)
