"""The loop with its curves and limits cut out, and its frequency response."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from cosim.control.law import Law
from cosim.core.types import Array
from cosim.linear.plant import Plant
from cosim.verify import ZERO_PER_S


@dataclass(frozen=True, eq=False)
class CutLoop:
    """From commands u and injections q to the states s, for a law whose messages are linear in u.

    ds/dt = meters·x + on_state·s + on_command·u + on_heard·u(t - delay_s), and dx/dt = a·x + b·q + load·d.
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

    @classmethod
    def of(cls, law: Law, plant: Plant) -> "CutLoop":
        rest_pu, terms = np.zeros(len(law.units)), law.terms
        on_command = law.by_command(rest_pu, at_once=0.0).toarray()
        on_heard = terms.heard.toarray() * law.message_slope(rest_pu)
        grid = plant.a, plant.unit_input, plant.load_input, terms.frequency @ plant.meter_output
        on_state, delay_s = terms.state.toarray(), law.communication.delay_s
        return cls(*grid, on_state, on_command, on_heard, law.units.limited, delay_s)

    def arrays(self) -> dict[str, Array]:
        """As the verifier takes them."""
        return {name: np.asarray(getattr(self, name)) for name in self.__dataclass_fields__}

    def without_drift(self) -> "CutLoop":
        """With no input to the plant's growing modes."""
        values, left, right = linalg.eig(self.a, left=True)
        growing = values.real > ZERO_PER_S
        left, right = left[:, growing].conj().T, right[:, growing]
        return replace(self, b=self.b - (right @ np.linalg.solve(left @ right, left @ self.b)).real)

    @cached_property
    def _triangular(self) -> tuple[Array, Array, Array]:
        a, basis = linalg.rsf2csf(*linalg.schur(self.a))
        return a, basis.conj().T @ self.b, self.meters @ basis

    def response(self, rad_s: Array) -> "Response":
        a, b, c = self._triangular
        shifted, p = np.asfortranarray(-a), 1j * rad_s[:, None, None]
        by_injection = np.empty((len(rad_s), len(c), len(c)), dtype=complex)
        for index, point in enumerate(p.ravel()):
            np.fill_diagonal(shifted, point - np.diag(a))
            by_injection[index] = c @ linalg.solve_triangular(shifted, b, check_finite=False)
        by_command = by_injection + self.on_command + np.exp(-p * self.delay_s) * self.on_heard
        return Response(rad_s, p * np.eye(len(c)) - self.on_state, by_command, by_injection)


@dataclass(frozen=True, eq=False)
class Response:
    """At each frequency, in ascending order, own·s = by_command·u - by_injection·(u - q)."""

    rad_s: Array
    own: Array
    by_command: Array
    by_injection: Array

    def joined(self, other: "Response") -> "Response":
        _, order = np.unique(np.r_[self.rad_s, other.rad_s], return_index=True)
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Response(*(np.concatenate(pair)[order] for pair in pairs))

    def transfer(self, low: Array, high: Array, limited: Array) -> Array:
        """T, from what each curve and limit gives to what it takes, all scaled to slopes from 0 to 1.

        A curve takes (high - low)·s and gives u - low·s. A limit takes u and gives u - q.
        """
        inputs = np.concatenate([self.by_command, -self.by_injection[..., limited]], axis=-1)
        state = np.linalg.solve(self.own - self.by_command * low, inputs)
        command = low[:, None] * state + np.eye(*state.shape[1:])
        return np.concatenate([(high - low)[:, None] * state, command[:, limited]], axis=1)
