"""The controller's numeric hooks as loops."""

import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cosim.control.blocks import anti_windup_rate, limit_with_slope
from cosim.control.law import Law, Signals
from cosim.control.segments import Segments
from cosim.core.types import Array
from cosim.simulate.andes.compiled.pipeline import Pipeline
from cosim.simulate.andes.compiled.tracing import ElementLoop, NotCompilableError, loop
from cosim.simulate.andes.models.rldai import RLDAI


class _SparseTerms(NamedTuple):
    """The entries of a sparse matrix."""

    rows: Array
    columns: Array
    gains: Array


class CompiledLaw:
    """`RLDAI.f_numeric` and `RLDAI.g_numeric` as machine code.

    The loops read arrays of their own, to which `before_step` copies what depends on the time alone.

    Attributes:
        fallback_cause: What had no translation, such as a function in a user's cost. The model's own methods
            then run in place of the loops. None while the law is compiled.
    """

    def __init__(self, model: RLDAI) -> None:
        count = model.n
        self.fallback_cause: str | None = None
        self._model = model
        self._limits_pu = np.zeros((2, count))
        self._state_range_rad = np.zeros((2, count))
        self._meter_error_hz = np.zeros(count)
        self._received_earlier = np.zeros(count)
        self._relative_offset = np.zeros(count)
        self._held_command_pu = np.zeros(count)
        self._drive_gains = np.zeros(len(model.drive.rows))
        self._fresh_share = np.zeros(1)
        self._shared_offset = np.zeros(1)
        self._is_running = np.zeros(1)
        self._no_message = np.zeros(count)
        self._built_for: tuple[object, ...] = (None, None, None)
        self._add_rates: Callable[[], None] = model.f_numeric
        self._add_residuals: Callable[[], None] = model.g_numeric

    @property
    def hooks(self) -> dict[str, Callable[[], None]]:
        """The calls that take the place of the model's numeric methods, whichever loops are built later."""
        return {"f_numeric": lambda: self._add_rates(), "g_numeric": lambda: self._add_residuals()}

    def before_step(self) -> None:
        """Build the loops again if the controller has changed, and copy this step's inputs."""
        model = self._model
        control = model.session.control
        time_s = float(model.system.dae.t)
        model.update_working_law()
        parts = (model.policy, model.working_law, control.hold)
        if not all(map(operator.is_, parts, self._built_for)):
            self._built_for = parts
            self._build(is_sampled=control.hold is not None)

        # What is received is linear in the present message, so a message of zero gives the constant part.
        self._received_earlier[:], fresh_share = control.channel.received(time_s, self._no_message)
        model.jacobian.fresh_share = fresh_share
        self._fresh_share[0] = fresh_share
        self._shared_offset[0] = control.shared_offset
        self._is_running[0] = time_s > 0
        self._meter_error_hz[:] = model.meter_errors.error_hz(time_s)
        self._limits_pu[:] = control.limits.at(time_s)
        self._state_range_rad[:] = control.state_range_rad
        self._relative_offset[:] = control.relative_offset
        self._drive_gains[:] = model.drive.gains
        if control.hold:
            self._held_command_pu[:] = control.hold.command_pu

    def _build(self, *, is_sampled: bool) -> None:
        model = self._model
        try:
            rate_loops = list(self._rate_loops(is_sampled))
            residual_loops = list(self._residual_loops(is_sampled))
        except NotCompilableError as error:
            self.fallback_cause = str(error)
            self._add_rates = model.f_numeric
            self._add_residuals = model.g_numeric
        else:
            self.fallback_cause = None
            self._add_rates = Pipeline(rate_loops)
            self._add_residuals = Pipeline([*residual_loops, model.jacobian.correct])

    def _rate_loops(self, is_sampled: bool) -> Iterator[ElementLoop]:
        """Yield the loops of `f_numeric`."""
        model = self._model
        count = model.n
        slopes = model.jacobian.slopes
        all_signals = np.zeros((len(Signals._fields), count))
        signals = Signals(*all_signals)
        rate = np.zeros(count)
        proportional_pu = np.zeros(count)

        yield loop(_measure, count, signals.frequency, model.wn.v, model.f.v, self._meter_error_hz)
        yield loop(_read_message, count, signals.message, model.msg.v, self._shared_offset)
        yield loop(
            _receive, count, signals.received, signals.message, self._received_earlier, self._fresh_share
        )
        yield loop(_start, count, signals.state, model.s.v, signals.command, model.cmd.v, rate)

        path = model.policy.proportional_path
        if path:
            yield _curves(path, signals.frequency, proportional_pu, slopes.droop, divisor=-2 * np.pi)
        commands_pu = (signals.command, proportional_pu)
        yield loop(_inject, count, model.p.e, slopes.free, model.ue.v, *commands_pu, *self._limits_pu)

        if model.study.control_areas.has_interchange:
            units, areas = model.area_gains.nonzero()
            area_terms = _SparseTerms(units, areas, model.area_gains[units, areas])
            yield _product(signals.frequency, area_terms, model.interchange_error_pu())
        yield _product(rate, _terms_of(model.working_law.matrix), all_signals.ravel())
        integrates = 0 if is_sampled else self._is_running
        inputs = (rate, model.ue.v, signals.state, *self._state_range_rad)
        yield loop(_integrate, count, model.s.e, slopes.relaxing, integrates, *inputs)

    def _residual_loops(self, is_sampled: bool) -> Iterator[ElementLoop]:
        """Yield the loops of `g_numeric`."""
        model = self._model
        count = model.n
        slopes = model.jacobian.slopes
        command_pu = np.zeros(count)

        curves = Segments(model.policy.knots_rad, model.policy.slopes)
        yield _curves(curves, model.s.v, command_pu, slopes.command)
        if is_sampled:
            yield loop(_add, count, model.cmd.e, self._held_command_pu, self._is_running)
        else:
            yield loop(_add, count, model.cmd.e, command_pu, 1)
        yield loop(_send, count, model.law, model.msg.e, slopes.message, model.cmd.v, self._relative_offset)
        drive_terms = _SparseTerms(model.drive.rows, model.drive.units, self._drive_gains)
        yield _product(model.system.dae.g, drive_terms, model.p.v)


def _terms_of(matrix: sparse.csr_array) -> _SparseTerms:
    rows, columns, gains = sparse.find(matrix)
    return _SparseTerms(rows.astype(np.intp), columns.astype(np.intp), gains)


def _product(result: Array, terms: _SparseTerms, vector: Array) -> ElementLoop:
    """Return the loop that adds a sparse matrix times `vector` to `result`."""

    def body(result: Any, rows: Any, columns: Any, gains: Any, vector: Any) -> None:
        result[rows] += gains * vector[columns]

    return loop(body, len(terms.rows), result, terms.rows, terms.columns, terms.gains, vector)


def _curves(
    curves: Segments, argument: Array, value: Array, slope: Array, divisor: float = 1.0
) -> ElementLoop:
    """Return the loop of `Segments.evaluate` at `argument / divisor`. It finds the segment by bisection."""
    count, knot_count = curves.knots.shape
    halvings = knot_count.bit_length()
    # Each row is filled up to a power of two, so that no probe can leave it.
    width = 2**halvings

    def flattened(table: Array) -> Array:
        padding = ((0, 0), (0, width - table.shape[1]))
        return np.pad(table.astype(float), padding, constant_values=np.nan).ravel()

    def body(
        argument: Any, value: Any, slope: Any, index: Any, knots: Any, slopes: Any, intercepts: Any
    ) -> None:
        scaled = argument / divisor
        for power in reversed(range(halvings)):
            stride = 2**power
            index = np.where(scaled >= knots[index + (stride - 1)], index + stride, index)
        slope[:] = slopes[index]
        value[:] = slope * scaled + intercepts[index]

    row_starts = width * np.arange(count)
    tables = (flattened(curves.knots), flattened(curves.slopes), flattened(curves.intercepts))
    return loop(body, count, argument, value, slope, row_starts, *tables)


def _measure(deviation_rad_s: Any, nominal_rad_s: Any, frequency_pu: Any, error_hz: Any) -> None:
    deviation_rad_s[:] = nominal_rad_s * (frequency_pu - 1) + 2 * np.pi * error_hz


def _read_message(message: Any, sent: Any, shared_offset: Any) -> None:
    message[:] = sent - shared_offset


def _receive(received: Any, message: Any, received_earlier: Any, fresh_share: Any) -> None:
    received[:] = received_earlier + fresh_share * message


def _start(state: Any, model_state: Any, command: Any, model_command: Any, rate: Any) -> None:
    state[:] = model_state
    command[:] = model_command
    rate[:] = 0


def _inject(
    rate: Any, free: Any, in_service: Any, command_pu: Any, proportional_pu: Any, *limits_pu: Any
) -> None:
    limited_pu, free[:] = limit_with_slope(command_pu + proportional_pu, *limits_pu)
    rate[:] += in_service * limited_pu


def _integrate(total: Any, relaxing: Any, integrates: Any, *inputs: Any) -> None:
    rate, relaxing[:] = anti_windup_rate(*inputs)
    total[:] += np.where(integrates, rate, 0)


def _add(total: Any, term: Any, factor: Any) -> None:
    total[:] += term * factor


def _send(law: Law, residual: Any, slope: Any, command_pu: Any, relative_offset: Any) -> None:
    residual[:] += law.message(command_pu) - relative_offset
    slope[:] = law.message_slope(command_pu)
