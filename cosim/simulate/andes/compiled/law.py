"""The controller's numeric hooks as loops."""

import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from cosim.control.segments import Segments
from cosim.core.types import Array
from cosim.simulate.andes.compiled.pipeline import Pipeline
from cosim.simulate.andes.compiled.tracing import ElementLoop, loop
from cosim.simulate.andes.models.actuators import unwound, within


class CompiledLaw:
    """What depends on time alone is taken from the controller once in a step."""

    def __init__(self, controller: Any) -> None:
        self._controller, count = controller, controller.n
        self._limits_pu, self._range_rad = np.zeros((2, 2, count))
        self._error_hz, self._received, self._own_offset, self._command_pu, self._rate = np.zeros((5, count))
        self._signals, self._numbers = np.zeros((5, count)), np.zeros(3)
        self._drive_gains, self._nothing = np.zeros(len(controller.drive.rows)), np.zeros(count)
        self._built_for: tuple[object, ...] = (None,) * 3
        self._rates: Callable[[], None]
        self._residuals: Callable[[], None]

    @property
    def hooks(self) -> dict[str, Callable[[], None]]:
        return {"f_numeric": lambda: self._rates(), "g_numeric": lambda: self._residuals()}

    def before_step(self) -> None:
        own, time_s = self._controller, float(self._controller.system.dae.t)
        own.follow_status()
        if not all(map(operator.is_, parts := (own.policy, own.terms, own.hold), self._built_for)):
            self._built_for = parts
            try:
                self._rates = Pipeline(self._rate_loops())
                self._residuals = Pipeline([*self._residual_loops(), own.correct_jacobian])
            except Exception:  # A user's own cost function may have no translation.
                self._rates, self._residuals = own.f_numeric, own.g_numeric
        # What is received is linear in the present message.
        self._received[:], fresh = own.channel.received(time_s, self._nothing)
        if fresh != own.fresh:
            own.fresh = fresh
        self._numbers[:] = fresh, own.shared_offset, time_s > 0
        self._error_hz[:], self._limits_pu[:] = own.meter_errors.error_hz(time_s), own.limits.at(time_s)
        self._range_rad[:], self._own_offset[:] = own.state_range_rad, own.own_offset
        self._drive_gains[:] = own.drive.gains
        if own.hold:
            self._command_pu[:] = own.hold.command_pu

    def _rate_loops(self) -> Iterator[ElementLoop]:
        own, count = self._controller, self._controller.n
        fresh, shared_offset, running = self._numbers[:, None]
        frequency, state, command, message, received = self._signals
        yield loop(_measure, count, frequency, own.wn.v, own.f.v, self._error_hz)
        yield loop(_exchange, count, message, received, own.msg.v, shared_offset, self._received, fresh)
        yield loop(_start, count, state, own.s.v, command, own.cmd.v, self._rate)
        added_pu = np.zeros(count)
        if path := own.policy.proportional_path:
            yield _curves(path, frequency, added_pu, own.local.droop, per=-2 * np.pi)
        yield loop(_inject, count, own.p.e, own.local.free, own.ue.v, command, added_pu, *self._limits_pu)
        if own.study.areas.has_interchange:
            units, areas = own.area_gains.nonzero()
            entries = units, areas, own.area_gains[units, areas]
            yield _product(frequency, entries, own.system.Interchange.error.v)
        yield _product(self._rate, own.terms, self._signals.ravel())
        given = self._rate, own.ue.v, state, *self._range_rad
        yield loop(_integrate, count, own.s.e, own.local.relaxing, 0 if own.hold else running, *given)

    def _residual_loops(self) -> Iterator[ElementLoop]:
        own, count, drive = self._controller, self._controller.n, self._controller.drive
        by_curves = np.zeros(count)
        yield _curves(Segments(own.policy.knots_rad, own.policy.slopes), own.s.v, by_curves, own.local.slope)
        command = (self._command_pu, self._numbers[2:]) if own.hold else (by_curves, 1)
        yield loop(_add, count, own.cmd.e, *command)
        yield loop(_send, count, own.law, own.msg.e, own.local.message_slope, own.cmd.v, self._own_offset)
        yield _product(own.system.dae.g, (drive.rows, drive.units, self._drive_gains), own.p.v)


def _product(result: Array, entries: tuple[Array, Array, Array], vector: Array) -> ElementLoop:
    """Adds a sparse matrix, as rows, columns and gains, times the vector."""

    def body(result: Any, rows: Any, columns: Any, gains: Any, vector: Any) -> None:
        result[rows] += gains * vector[columns]

    return loop(body, len(entries[0]), result, *entries, vector)


def _curves(curves: Segments, argument: Array, value: Array, slope: Array, per: float = 1.0) -> ElementLoop:
    """`Segments.evaluate` at `argument / per`, with the segment found by halving."""
    count, knot_count = curves.knots.shape
    halvings = knot_count.bit_length()
    # Each row is filled up to a power of two, so that no probe can leave it.
    width = 2**halvings
    knots, slopes, intercepts = (
        np.pad(table, ((0, 0), (0, width - table.shape[1])), constant_values=np.nan).ravel()
        for table in (curves.knots.astype(float), curves.slopes.astype(float), curves.intercepts)
    )

    def body(argument: Any, value: Any, slope: Any, place: Any, *tables: Any) -> None:
        at = argument / per
        for stride in (2**power for power in reversed(range(halvings))):
            place = np.where(at >= tables[0][place + (stride - 1)], place + stride, place)
        slope[:] = tables[1][place]
        value[:] = slope * at + tables[2][place]

    return loop(body, count, argument, value, slope, width * np.arange(count), knots, slopes, intercepts)


def _measure(frequency_rad_s: Any, nominal_rad_s: Any, frequency_pu: Any, error_hz: Any) -> None:
    frequency_rad_s[:] = nominal_rad_s * (frequency_pu - 1) + 2 * np.pi * error_hz


def _exchange(message: Any, received: Any, sent: Any, shared_offset: Any, earlier: Any, fresh: Any) -> None:
    message[:] = sent - shared_offset
    received[:] = earlier + fresh * message


def _start(state: Any, own_state: Any, command: Any, own_command: Any, rate: Any) -> None:
    state[:], command[:], rate[:] = own_state, own_command, 0


def _inject(rate: Any, free: Any, on: Any, command_pu: Any, added_pu: Any, *limits_pu: Any) -> None:
    injection_pu, free[:] = within(command_pu + added_pu, *limits_pu)
    rate[:] += on * injection_pu


def _integrate(total: Any, relaxing: Any, integrates: Any, *given: Any) -> None:
    change, relaxing[:] = unwound(*given)
    total[:] += np.where(integrates, change, 0)


def _add(total: Any, term: Any, factor: Any) -> None:
    total[:] += term * factor


def _send(law: Any, residual: Any, slope: Any, command_pu: Any, own_offset: Any) -> None:
    residual[:] += law.message(command_pu) - own_offset
    slope[:] = law.message_slope(command_pu)
