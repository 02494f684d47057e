"""The loop with its curves and limits cut out, and its frequency response."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from cosim.control.law import Law
from cosim.core.types import Array
from cosim.linear.plant import DensePlant
from cosim.verify import ZERO_PER_S


@dataclass(frozen=True, eq=False)
class CutLoop:
    """From commands u and injections q to the states s, for a law whose messages are linear in u.

    ds/dt = meters·x + on_state·s + on_command·u + on_heard·u(t - delay_s), and dx/dt = a·x + b·q + load·d.
    A proportional path adds its curves of errors·x to u, on the way to q.
    """

    a: Array
    b: Array
    load: Array
    meters: Array
    on_state: Array
    on_command: Array
    on_heard: Array
    limited: Array
    """True for a unit with a limit."""
    delay_s: float = 0.0
    errors: Array | None = None

    @classmethod
    def of(cls, law: Law, plant: DensePlant, errors: Array | None = None) -> "CutLoop":
        rest_pu = np.zeros(len(law.units))
        terms = law.terms
        on_command = law.by_command(rest_pu, at_once=0.0).toarray()
        on_heard = terms.received.toarray() * law.message_slope(rest_pu)
        grid = plant.a, plant.unit_input, plant.load_input, terms.frequency @ plant.meter_output
        on_state = terms.state.toarray()
        delay_s = law.communication.delay_s
        return cls(*grid, on_state, on_command, on_heard, law.units.limited, delay_s, errors)

    def arrays(self) -> dict[str, Array]:
        """As the verifier takes them."""
        return {
            name: np.asarray(part)
            for name in self.__dataclass_fields__
            if (part := getattr(self, name)) is not None
        }

    def without_drift(self) -> "CutLoop":
        """With no input to the plant's growing modes."""
        values, left, right = linalg.eig(self.a, left=True)
        growing = values.real > ZERO_PER_S
        left = left[:, growing].conj().T
        right = right[:, growing]
        return replace(self, b=self.b - (right @ np.linalg.solve(left @ right, left @ self.b)).real)

    @cached_property
    def _triangular(self) -> tuple[Array, Array, Array]:
        a, basis = linalg.rsf2csf(*linalg.schur(self.a))
        outputs = self.meters if self.errors is None else np.vstack([self.meters, self.errors])
        return a, basis.conj().T @ self.b, outputs @ basis

    def response(self, rad_s: Array) -> "Response":
        a, b, c = self._triangular
        shifted = np.asfortranarray(-a)
        p = 1j * rad_s[:, None, None]
        by_injection = np.empty((len(rad_s), len(c), len(self.meters)), dtype=complex)
        for index, point in enumerate(p.ravel()):
            np.fill_diagonal(shifted, point - np.diag(a))
            by_injection[index] = c @ linalg.solve_triangular(shifted, b, check_finite=False)
        by_injection, errors = np.split(by_injection, [len(self.meters)], axis=1)
        by_command = by_injection + self.on_command + np.exp(-p * self.delay_s) * self.on_heard
        return Response(rad_s, p * np.eye(len(self.meters)) - self.on_state, by_command, by_injection, errors)


@dataclass(frozen=True, eq=False)
class Response:
    """At each frequency, in ascending order, own·s = by_command·u - by_injection·(u - q)."""

    rad_s: Array
    own: Array
    by_command: Array
    by_injection: Array
    errors: Array
    """From q to a proportional path's inputs. It has no rows without one."""

    def joined(self, other: "Response") -> "Response":
        _, order = np.unique(np.r_[self.rad_s, other.rad_s], return_index=True)
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Response(*(np.concatenate(pair)[order] for pair in pairs))

    def transfer(self, low: Array, high: Array, limited: Array) -> Array:
        """T, from what each curve and limit gives to what it takes, all scaled to slopes from 0 to 1.

        A curve takes (high - low)·s and gives u - low·s, and one of a path does the same with its error. A
        limit takes what both ask, and gives that less q.
        """
        paths, units = self.errors.shape[1:]
        curves = units + paths
        eye = np.eye(units + paths + limited.sum())
        # The curves' arguments and what the channels give, to u and to what is asked, and then to q.
        by_argument = np.eye(units, curves)
        by_given = eye[:units]
        both = np.hstack([np.eye(units), np.eye(units, paths)])
        to_injection = np.hstack([both, -np.eye(units)[:, limited]])
        by_law = np.concatenate([self.by_command - self.by_injection, 0 * self.errors], axis=1)
        by_plant = np.concatenate([self.by_injection, self.errors], axis=1)
        own = np.tile(np.eye(curves, dtype=complex), (len(self.rad_s), 1, 1))
        own[:, :units, :units] = self.own
        closed = own - (by_law @ by_argument + by_plant @ both) * low
        argument = np.linalg.solve(closed, by_law @ by_given + by_plant @ to_injection)
        asked = both[limited] @ (low[:, None] * argument + eye[:curves])
        return np.concatenate([(high - low)[:, None] * argument, asked], axis=1)
