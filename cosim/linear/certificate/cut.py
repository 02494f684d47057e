"""The loop with its curves and limits cut out, and its frequency response.

The symbols are those of docs/certificate.md. Each curve and each limit is a channel, which takes an input y
from the linear part of the loop and gives w back to it:

    an integral curve      y = (high - low)·s          w = u - low·s
    a proportional curve   the same, with the frequency error for s
    a limit                y = the sum of commands     w = y - q

Every channel's w then rises with its y at a slope from 0 to 1.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from cosim.control.law import Law
from cosim.core.types import Array
from cosim.linear.plant import DensePlant
from cosim.linear.slopes import SlopeRanges
from cosim.verify import ZERO_PER_S


@dataclass(frozen=True, eq=False)
class Channels:
    """A loop's channels in order: the integral curves, then any proportional curves, and then the limits.

    The multiplier, a saved proof and the verifier treat all curves alike. This is where the slopes of the two
    paths become one vector for them.

    Attributes:
        ranges: The range of slopes of each curve.
        limited: True for each unit whose limit is a channel.
    """

    ranges: SlopeRanges
    limited: Array

    @cached_property
    def low(self) -> Array:
        """The minimum slope of each curve."""
        return self.ranges.low.stacked()

    @cached_property
    def high(self) -> Array:
        """The maximum slope of each curve."""
        return self.ranges.high.stacked()

    @property
    def curve_count(self) -> int:
        return len(self.low)

    @property
    def limit_count(self) -> int:
        return int(self.limited.sum())

    @property
    def units(self) -> Array:
        """The index of the unit that each channel belongs to."""
        every_unit = np.arange(len(self.limited))
        path_count = 2 if self.ranges.has_proportional_path else 1
        return np.r_[np.tile(every_unit, path_count), every_unit[self.limited]]


class _SchurForm(NamedTuple):
    """The plant from q to the meters and then any errors, in a basis that makes `a` upper triangular."""

    a: Array
    b: Array
    c: Array


@dataclass(frozen=True, eq=False)
class CutLoop:
    """The linear part of the loop, for a law whose messages are linear in the commands.

        dx/dt = a·x + b·q + load·d
        ds/dt = meters·x + on_state·s + on_command·u + on_heard·u(t - delay_s)

    It leads from the commands u and the injections q to the integral states s. The attributes' names are
    the keys of the saved loop file.

    Attributes:
        on_heard: From the commands to ds/dt, by way of the messages that the units receive.
        limited: True for each unit that has a limit.
        errors: From x to each unit's frequency error in Hz, if there is a proportional path. That path adds
            its curves of the errors to u, on the way to q.
    """

    a: Array
    b: Array
    load: Array
    meters: Array
    on_state: Array
    on_command: Array
    on_heard: Array
    limited: Array
    delay_s: float = 0.0
    errors: Array | None = None

    @classmethod
    def of(cls, law: Law, plant: DensePlant, errors: Array | None = None) -> "CutLoop":
        """Return the linear part of a control law's loop round a plant."""
        # The messages are linear, so their slopes are the same at any command.
        command_pu = np.zeros(len(law.units))
        return cls(
            a=plant.a,
            b=plant.unit_input,
            load=plant.load_input,
            meters=law.terms.frequency @ plant.meter_output,
            on_state=law.terms.state.toarray(),
            on_command=law.by_command(command_pu, at_once=0.0).toarray(),
            on_heard=law.terms.received.toarray() * law.message_slope(command_pu),
            limited=law.units.limited,
            delay_s=law.communication.delay_s,
            errors=errors,
        )

    def arrays(self) -> dict[str, Array]:
        """Return its attributes by name, as the verifier takes them."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: np.asarray(value) for name, value in values.items() if value is not None}

    def without_drift(self) -> "CutLoop":
        """Return the loop with no input to the plant's growing modes."""
        eigenvalues, left, right = linalg.eig(self.a, left=True)
        growing = eigenvalues.real > ZERO_PER_S
        left = left[:, growing].conj().T
        right = right[:, growing]
        into_growing_modes = right @ np.linalg.solve(left @ right, left @ self.b)
        return replace(self, b=self.b - into_growing_modes.real)

    def response(self, rad_s: Array) -> "Response":
        """Return the frequency response at these ascending frequencies."""
        unit_count = len(self.meters)
        by_injection, errors = np.split(self._plant_response(rad_s), [unit_count], axis=1)
        p = 1j * rad_s[:, None, None]
        return Response(
            rad_s=rad_s,
            by_state=p * np.eye(unit_count) - self.on_state,
            by_command=by_injection + self.on_command + np.exp(-p * self.delay_s) * self.on_heard,
            by_injection=by_injection,
            errors=errors,
        )

    def _plant_response(self, rad_s: Array) -> Array:
        """Return (frequencies, meters and then any errors, units): the plant's response to q."""
        plant = self._schur_form
        shifted = np.asfortranarray(-plant.a)
        response = np.empty((len(rad_s), len(plant.c), len(self.meters)), dtype=complex)
        for index, p in enumerate(1j * rad_s):
            np.fill_diagonal(shifted, p - np.diag(plant.a))
            response[index] = plant.c @ linalg.solve_triangular(shifted, plant.b, check_finite=False)
        return response

    @cached_property
    def _schur_form(self) -> _SchurForm:
        triangle, basis = linalg.rsf2csf(*linalg.schur(self.a))
        outputs = self.meters if self.errors is None else np.vstack([self.meters, self.errors])
        return _SchurForm(triangle, basis.conj().T @ self.b, outputs @ basis)


@dataclass(frozen=True, eq=False)
class Response:
    """A cut loop's frequency response. Each matrix has the frequencies along its first axis.

        by_state·s = by_command·u + by_injection·(q - u)

    Attributes:
        rad_s: The frequencies, in ascending order.
        errors: From q to the frequency errors. It has no rows without a proportional path.
    """

    rad_s: Array
    by_state: Array
    by_command: Array
    by_injection: Array
    errors: Array

    def joined(self, other: "Response") -> "Response":
        """Return the response at the frequencies of both."""
        _, ascending = np.unique(np.r_[self.rad_s, other.rad_s], return_index=True)
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Response(*(np.concatenate(pair)[ascending] for pair in pairs))

    def transfer(self, channels: Channels) -> Array:
        """Return (frequencies, channels, channels): T in y = T·w, which is I - F in the theorem."""
        unit_count = len(channels.limited)
        curve_count = channels.curve_count
        low = channels.low
        w = np.eye(curve_count + channels.limit_count)

        # Each curve has an argument r, which is s or the error, and gives the command low·r + w.
        to_integral_command = np.eye(unit_count, curve_count)
        to_sum_of_commands = np.hstack([np.eye(unit_count), np.eye(unit_count, curve_count - unit_count)])
        w_to_injection = np.hstack([to_sum_of_commands, -np.eye(unit_count)[:, channels.limited]])

        # The arguments solve: by_argument·r = through_law·(integral commands) + through_plant·q.
        by_argument = np.tile(np.eye(curve_count, dtype=complex), (len(self.rad_s), 1, 1))
        by_argument[:, :unit_count, :unit_count] = self.by_state
        through_law = np.concatenate([self.by_command - self.by_injection, 0 * self.errors], axis=1)
        through_plant = np.concatenate([self.by_injection, self.errors], axis=1)
        feedback = (through_law @ to_integral_command + through_plant @ to_sum_of_commands) * low
        drive = through_law @ w[:unit_count] + through_plant @ w_to_injection
        arguments = np.linalg.solve(by_argument - feedback, drive)

        curve_inputs = (channels.high - low)[:, None] * arguments
        commands = low[:, None] * arguments + w[:curve_count]
        limit_inputs = to_sum_of_commands[channels.limited] @ commands
        return np.concatenate([curve_inputs, limit_inputs], axis=1)
