"""What both kernels share: the policy table, the integral law and the loss, each with its adjoint.

A name that ends in `_bar` is the derivative of the loss by that quantity.
"""

from typing import NamedTuple

import numpy as np

from cosim.costs import PowerCost
from cosim.surrogates.kernels.lanes import WIDTH, Lanes, Pointer, Rows, any_lane, part, spread, where
from cosim.surrogates.law import IntegralLaw
from cosim.types import Array

NADIR, COST, SETTLING = range(3)


class Law(NamedTuple):
    """An `IntegralLaw` over one Euler step."""

    step_s: float
    power: int
    message_power: int
    """The message is (ζ·u) to this power, less one."""
    zeta: Array
    min_pu: Array
    max_pu: Array
    rest_pu: Array
    links: Array
    weights: Array
    heard: float
    """The share of its gap to the message that a received value closes in a step."""
    own_degree: Array
    """Weighs the gap between a unit's own message and its delayed one."""

    @classmethod
    def pack(cls, law: IntegralLaw, step_s: float) -> "Law":
        assert isinstance(law.base, PowerCost)
        power = int(law.base.power)
        return cls(
            float(step_s),
            power,
            power if law.law == "marginal" else 2,
            floats(law.zeta),
            floats(law.min_pu),
            floats(law.max_pu),
            floats(law.rest_pu),
            indices(law.graph.links),
            floats(law.graph.weights),
            float(step_s / (law.message_lag_s + step_s)),
            floats(law.degree * (not law.own_delayed)),
        )


class Table(NamedTuple):
    """A `SegmentTable` whose segment j spans edges[:, j] to edges[:, j + 1]."""

    edges: Array
    slopes: Array
    intercepts: Array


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
    disagreement: Pointer

    @classmethod
    def allocate(cls, table: Table) -> "Control":
        units = len(table.slopes)
        # The empty span from 0 to 0 makes the first look-up search.
        rows = {name: Rows(units) for name in cls._fields if name not in ("segment", "table_bar")}
        segment = np.full((units, WIDTH), table.slopes.shape[1] // 2, dtype=np.int64)
        return cls(segment=segment, table_bar=np.zeros((2, *table.slopes.shape)), **rows)


class Score(NamedTuple):
    """The loss so far. The last two have the rows NADIR, COST and SETTLING."""

    steps: int
    peak: Pointer
    """For each machine."""
    peak_step: Pointer
    terms: Pointer
    terms_bar: Pointer

    @classmethod
    def allocate(cls, steps: int, machines: int) -> "Score":
        return cls(int(steps), Rows(machines), Rows(machines), Rows(3), Rows(3))


def floats(values: Array) -> Array:
    """A fresh array of the one layout that the kernels are compiled for."""
    return np.array(values, dtype=np.float64, order="C")


def indices(values: Array) -> Array:
    return np.array(values, dtype=np.int64, order="C")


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
def bank_all(control: Control) -> None:
    """Complete `table_bar` at the end of the backward pass."""
    for unit in range(len(control.segment)):
        for lane in range(WIDTH):
            _bank(control, unit, lane)


@part
def _change_segments(table: Table, control: Control, state: Pointer, unit: int) -> None:
    last = table.slopes.shape[1] - 1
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
def look_up(table: Table, control: Control, state: Pointer) -> None:
    """Set the commands. A state seldom leaves its segment, so the cost does not grow with their number."""
    units, i = len(table.slopes), 0
    while i < units:
        # A loop of its own for the common case, which then has the registers to itself.
        while i < units and not any_lane((state[i] < control.lower[i]) | (state[i] >= control.upper[i])):
            control.command[i] = control.slope[i] * state[i] + control.intercept[i]
            i += 1
        if i < units:
            _change_segments(table, control, state, i)
            control.command[i] = control.slope[i] * state[i] + control.intercept[i]
            i += 1


@part
def _command_back(control: Control, i: int, state: Pointer, command_bar: Lanes, state_bar: Pointer) -> None:
    control.slope_bar[i] += command_bar * state[i]
    control.intercept_bar[i] += command_bar
    state_bar[i] += command_bar * control.slope[i]


@part
def _injection(law: Law, i: int, command: Lanes) -> Lanes:
    low, high = law.min_pu[i], law.max_pu[i]
    return where(command < low, low, where(command > high, high, command)) - law.rest_pu[i]


@part
def inject(law: Law, control: Control, injection: Pointer) -> Lanes:
    """Set the injections from the commands, and return their cost without its constant."""
    total = spread(0.0)
    for i in range(len(law.zeta)):
        u = _injection(law, i, control.command[i])
        injection[i] = u
        scaled = law.zeta[i] * u
        total += _even_power(scaled, law.power - 2) * scaled * u
    return total * (1 / law.power)


@part
def inject_back(
    law: Law, control: Control, score: Score, state: Pointer, injection_bar: Pointer, state_bar: Pointer
) -> None:
    """The adjoint of `inject` and of its cost. `state` must be the last one looked up."""
    cost_bar = score.terms_bar[COST] * (1 / score.steps)
    for i in range(len(law.zeta)):
        command = control.command[i]
        scaled = law.zeta[i] * _injection(law, i, command)
        u_bar = injection_bar[i] + cost_bar * _even_power(scaled, law.power - 2) * scaled
        limited = (command < law.min_pu[i]) | (command > law.max_pu[i])
        _command_back(control, i, state, where(limited, 0.0, u_bar), state_bar)


@part
def _add_laplacian(law: Law, values: Pointer, total: Pointer) -> None:
    for link in range(len(law.weights)):
        a, b = law.links[link, 0], law.links[link, 1]
        gap = law.weights[link] * (values[a] - values[b])
        total[a] += gap
        total[b] -= gap


@part
def integrate(law: Law, control: Control, measured: Pointer, state: Pointer) -> None:
    """One Euler step from the commands. `state` holds the integral states, then the received messages."""
    units = len(law.zeta)
    received = state + units
    for i in range(units):
        scaled = law.zeta[i] * control.command[i]
        message = _even_power(scaled, law.message_power - 2) * scaled
        unheard = (1 - law.heard) * (message - received[i])
        received[i] = message - unheard
        control.disagreement[i] = law.own_degree[i] * unheard
    _add_laplacian(law, received, control.disagreement)
    for i in range(units):
        state[i] -= law.step_s * (measured[i] + law.zeta[i] * control.disagreement[i])


@part
def integrate_back(
    law: Law, control: Control, state: Pointer, measured_bar: Pointer, state_bar: Pointer
) -> None:
    """The adjoint of `integrate`, added to `measured_bar`. `state` must be the last one looked up."""
    units = len(law.zeta)
    received_bar, disagreement_bar = state_bar + units, control.disagreement
    for i in range(units):
        rate_bar = -law.step_s * state_bar[i]
        measured_bar[i] += rate_bar
        disagreement_bar[i] = law.zeta[i] * rate_bar
    _add_laplacian(law, disagreement_bar, received_bar)
    for i in range(units):
        gap_bar = (1 - law.heard) * (law.own_degree[i] * disagreement_bar[i] - received_bar[i])
        message_bar = received_bar[i] + gap_bar
        received_bar[i] = -1.0 * gap_bar
        curvature = _even_power(law.zeta[i] * control.command[i], law.message_power - 2)
        command_bar = (law.message_power - 1) * law.zeta[i] * curvature * message_bar
        _command_back(control, i, state, command_bar, state_bar)


@part
def tally(score: Score, step: int, cost: Lanes, speed: Pointer, machines: int) -> None:
    """Add a step to the loss."""
    nadir = total = spread(0.0)
    for i in range(machines):
        deviation = abs(speed[i])
        # False for NaN, which therefore becomes the peak.
        lower = deviation <= score.peak[i]
        score.peak_step[i] = where(lower, score.peak_step[i], step)
        score.peak[i] = where(lower, score.peak[i], deviation)
        nadir += score.peak[i]
        total += deviation
    score.terms[NADIR] = nadir
    score.terms[COST] += cost * (1 / score.steps)
    score.terms[SETTLING] += total * ((step + 1) / score.steps / score.steps)


@part
def speed_bar(score: Score, step: int, machine: int, speed: Lanes) -> Lanes:
    """The adjoint of `tally` for one machine."""
    deviation_bar = score.terms_bar[SETTLING] * ((step + 1) / score.steps / score.steps)
    deviation_bar += where(score.peak_step[machine] == step, score.terms_bar[NADIR], 0.0)
    return deviation_bar * where(speed > 0.0, 1.0, where(speed < 0.0, -1.0, 0.0))
