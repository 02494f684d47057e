"""The entries that the controller's numeric equations add to ANDES's Jacobian."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cosim.control.blocks import RELAX_PER_S
from cosim.control.law import Law
from cosim.core.types import Array
from cosim.simulate.andes.factorisation import note_new_jacobian
from cosim.simulate.andes.models.governor_drive import GovernorDrive


class LocalSlopes(NamedTuple):
    """The derivatives of each unit's nonlinear parts, as the last evaluation of the equations found them."""

    command: Array
    """Of the policy's command with respect to the state, in p.u./rad."""
    droop: Array
    """Of the proportional path, in p.u./Hz."""
    message: Array
    """Of the message with respect to the command."""
    relaxing: Array
    """1 where the state is being pulled back into its range, and else 0."""
    free: Array
    """1 where the command is within the unit's limits, and else 0."""


class _Entries(NamedTuple):
    rows: Array
    columns: Array


class _RateJacobians(NamedTuple):
    """The Jacobians of ds/dt, as sparse matrices or as the values of their entries."""

    by_state: Any
    by_algebraic: Any
    """With respect to the frequencies, the commands and the messages, in that order."""
    by_received: Any
    """The same for the messages as they are received."""


class LawJacobian:
    """The controller's part of one system's Jacobian, which it keeps up to date between ANDES's updates.

    It holds nothing of a run: all of it follows from the last evaluation of the equations.

    Attributes:
        slopes: The equations write these in place.
        fresh_share: The derivative of a received message with respect to the one that is being sent.
    """

    def __init__(self, model: Any, drive: GovernorDrive, unit_count: int, frequency_hz: float) -> None:
        self.slopes = LocalSlopes(*(np.zeros(unit_count) for _ in LocalSlopes._fields))
        self.fresh_share = 1.0
        self._model = model
        self._drive = drive
        self._frequency_hz = frequency_hz
        nothing = np.zeros(0, dtype=int)
        self._state_entries = _Entries(nothing, nothing)
        self._algebraic_entries = _Entries(nothing, nothing)
        self._law_values = _RateJacobians(nothing, nothing, nothing)
        self._pattern: dict[str, _Entries] = {}
        # The values that ANDES's blocks hold now, and what they were computed from.
        self._applied: dict[str, Array] = {}
        self._applied_for: object = None

    def store_pattern(self, law: Law) -> None:
        """Add the entries to the model's sparse pattern, after its symbolic ones.

        ANDES finds the symbolic entries by their position in the list.
        """
        model = self._model
        drive = self._drive
        # Whatever is out of service, the law has no entry but these. The relaxation takes the diagonal.
        whole = self._rate_jacobians(law)
        by_state = _Entries(*(abs(whole.by_state) + sparse.eye_array(model.n)).nonzero())
        by_algebraic = _Entries(*(abs(whole.by_algebraic) + abs(whole.by_received)).nonzero())
        algebraic = np.r_[model.f.a, model.cmd.a, model.msg.a]
        self._state_entries = by_state
        self._algebraic_entries = by_algebraic
        self._pattern = {
            "fx": _Entries(model.s.a[by_state.rows], model.s.a[by_state.columns]),
            "fy": _Entries(
                np.r_[model.p.a, model.p.a, model.s.a[by_algebraic.rows]],
                np.r_[model.cmd.a, model.f.a, algebraic[by_algebraic.columns]],
            ),
            "gx": _Entries(np.r_[model.cmd.a, drive.rows], np.r_[model.s.a, model.p.a[drive.units]]),
            "gy": _Entries(model.msg.a, model.cmd.a),
        }
        self._applied = {}
        for block, entries in self._pattern.items():
            model.triplets.append_ijv(block, entries.rows, entries.columns, np.zeros(len(entries.rows)))

    def set_law(self, law: Law, integrating: Array) -> None:
        """Take the law on the links that work. `integrating` is 1 for each unit that follows it."""

        def values(matrix: sparse.csr_array, entries: _Entries) -> Array:
            return integrating[entries.rows] * matrix[entries.rows, entries.columns]

        matrices = self._rate_jacobians(law)
        self._law_values = _RateJacobians(
            by_state=values(matrices.by_state, self._state_entries),
            by_algebraic=values(matrices.by_algebraic, self._algebraic_entries),
            by_received=values(matrices.by_received, self._algebraic_entries),
        )
        self._applied_for = None

    def write_triplets(self) -> None:
        """Give the model's triplets their present values, from which ANDES builds a new Jacobian."""
        self._applied = self._values()
        self._applied_for = None
        for block, values in self._applied.items():
            self._model.triplets.vjac[block][-1][:] = values

    def correct(self) -> None:
        """Add to ANDES's Jacobian whatever has changed since it was built.

        ANDES rebuilds it rarely, and a stale slope in the stiff consensus stalls Newton's method.
        """
        arrays: tuple[Any, ...] = (*self.slopes, self._drive.gains)
        inputs = (self.fresh_share, b"".join(arrays))
        if not self._applied or inputs == self._applied_for:
            return
        self._applied_for = inputs
        system = self._model.system
        for block, values in self._values().items():
            if values.tobytes() != self._applied[block].tobytes():
                getattr(system.dae, block).ipadd(values - self._applied[block], *self._pattern[block])
                self._applied[block] = values
                note_new_jacobian(system)

    def _rate_jacobians(self, law: Law) -> _RateJacobians:
        terms = law.terms
        nothing = 0 * terms.received
        by_frequency = 2 * np.pi * self._frequency_hz * terms.frequency
        return _RateJacobians(
            by_state=sparse.hstack([terms.state], format="csr"),
            by_algebraic=sparse.hstack([by_frequency, terms.command, terms.message], format="csr"),
            by_received=sparse.hstack([nothing, nothing, terms.received], format="csr"),
        )

    def _values(self) -> dict[str, Array]:
        """Return the values of each block's entries, in the order of the pattern."""
        slopes = self.slopes
        law = self._law_values
        rows, columns = self._state_entries
        output_by_command = self._model.ue.v * slopes.free
        output_by_frequency = -output_by_command * slopes.droop * self._model.fn.v
        rate_by_algebraic = law.by_algebraic + self.fresh_share * law.by_received
        return {
            "fx": law.by_state - RELAX_PER_S * slopes.relaxing[rows] * (rows == columns),
            "fy": np.concatenate([output_by_command, output_by_frequency, rate_by_algebraic]),
            "gx": np.concatenate([slopes.command, self._drive.gains]),
            "gy": slopes.message.copy(),
        }
