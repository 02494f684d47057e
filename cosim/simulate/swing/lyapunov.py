"""The paper's Lyapunov function W. It certifies the `swing` model, and says nothing of ANDES."""

from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from cosim.control.policy import Policy, align
from cosim.core.errors import InputError
from cosim.core.types import Array
from cosim.simulate.inputs import load_at
from cosim.simulate.swing.model import SwingModel, SwingState
from cosim.simulate.swing.simulator import SwingSimulator
from cosim.study.study import Study

if TYPE_CHECKING:
    import pandas as pd


class Lyapunov:
    """W about the equilibrium that follows a study's load events, in p.u.·rad.

    A state holds the bus angles in rad, the speed deviations in p.u. at the buses with machines,
    and the integral states in rad, along the last axis. `rest` and `equilibrium` are two such.
    For an increasing policy, W is positive away from the equilibrium wherever the angle across
    every line is below π/2.

    Args:
        study: A study that the swing model can represent, with no limits on its units.
        policy: A `Policy` for its units.

    Raises:
        InputError: If the study has more than that model, or the policy does not fit it.

    Example:
        >>> study = cosim.load_study("ieee39-paper")
        >>> w = cosim.Lyapunov(study, cosim.load_policy(study.policy_path))
        >>> print(w.value(w.rest) > 0 > w.derivative(w.rest), w.trajectory(0.1).value.is_monotonic_decreasing)
        True True
    """

    def __init__(self, study: Study, policy: Policy) -> None:
        policy = align(policy, study.units.buses, "The policy")
        self._bind(SwingSimulator(study).model, policy, load_at(study, np.inf))

    @classmethod
    def of_model(cls, model: SwingModel, policy: Policy, load_pu: Array) -> "Lyapunov":
        """Return W for a model that comes from no study, and a load step at each of its buses."""
        lyapunov = cls.__new__(cls)
        lyapunov._bind(model, policy, load_pu)
        return lyapunov

    def _bind(self, model: SwingModel, policy: Policy, load_pu: Array) -> None:
        if model.units.limited.any():
            raise InputError(
                "The Lyapunov function holds for units without limits. "
                "Leave min_mw and max_mw out of the units table.",
                kind="unsupported",
                field="max_mw",
            )
        self._model = model
        self._policy = policy
        self._load_pu = load_pu
        self.rest = model.rest(policy)
        self.equilibrium = model.equilibrium(policy, load_pu)

    def _split(self, state: Array) -> SwingState:
        if np.ndim(state) > 2 or np.shape(state)[-1:] != self.rest.shape:
            raise InputError(
                f"state has shape {np.shape(state)}. Give {len(self.rest)} values in the order of "
                "Lyapunov.rest, or rows of them.",
                kind="invalid",
                field="state",
            )
        return self._model.split(np.asarray(state, dtype=float))

    def value(self, state: Array) -> Array:
        """Evaluate W: the kinetic energy, and the Bregman distances of the lines' potential and of ∫u ds.

        Args:
            state: One state, or rows of them.

        Returns:
            W at each.

        Raises:
            InputError: If a state has another length than `rest`.
        """
        model = self._model
        parts = self._split(state)
        kinetic = model.nominal_rad_s / 2 * parts.speed_pu**2 @ model.inertia_s
        return kinetic + self._in_lines(parts.angle_rad) + self._in_integrators(parts.state_rad)

    def _in_lines(self, angle_rad: Array) -> Array:
        """Return the Bregman distance of the lines' potential from the equilibrium."""
        model = self._model
        final_rad = model.across_rad(model.split(self.equilibrium).angle_rad)
        gap_rad = model.across_rad(angle_rad) - final_rad
        # cos(final) - cos(final + gap) - sin(final)·gap, in a form that keeps its digits as the gap closes.
        even_part = 2 * np.cos(final_rad) * np.sin(gap_rad / 2) ** 2
        odd_part = np.sin(final_rad) * (np.sin(gap_rad) - gap_rad)
        return (even_part + odd_part) @ model.coupling_pu

    def _in_integrators(self, state_rad: Array) -> Array:
        """Return the Bregman distance of ∫u ds. The midpoint rule is exact on each straight segment."""
        policy = self._policy
        final_rad = self._model.split(self.equilibrium).state_rad
        final_pu = policy(final_rad)
        edges_rad = np.pad(policy.knots_rad, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf)).T
        by_unit = np.zeros_like(state_rad)
        for lower_rad, upper_rad in pairwise(edges_rad):
            start_rad = final_rad.clip(lower_rad, upper_rad)
            end_rad = state_rad.clip(lower_rad, upper_rad)
            by_unit += (end_rad - start_rad) * (policy((start_rad + end_rad) / 2) - final_pu)
        return by_unit.sum(-1)

    def derivative(self, state: Array) -> Array:
        """Evaluate the paper's dW/dt: the damping at machines and at loads, and the consensus.

        A proportional path adds to the damping.

        Args:
            state: One state, or rows of them.

        Returns:
            dW/dt at each.

        Raises:
            InputError: If a state has another length than `rest`.
        """
        model = self._model
        angle_rad, speed_pu, state_rad = self._split(state)
        final = model.split(self.equilibrium)
        command_pu = self._policy(state_rad)
        excess_pu = command_pu - self._policy(final.state_rad)

        surplus_pu = model.outflow_pu(final.angle_rad) - model.outflow_pu(angle_rad)
        added_pu = model.proportional_pu(np.asarray(state, dtype=float), self._policy, self._load_pu)
        surplus_pu[..., model.unit_buses] += excess_pu + added_pu
        frequency_pu = surplus_pu / model.damping_pu
        frequency_pu[..., model.machine_buses] = speed_pu
        # The paper's uᵀ Z L m, since u*ᵀ Z L = 0 there. This form also holds for costs with linear terms.
        consensus_rate = model.law.rate(np.zeros_like(state_rad), state_rad, command_pu)
        consensus = (excess_pu * consensus_rate).sum(-1)
        by_path = (frequency_pu[..., model.unit_buses] * added_pu).sum(-1)
        return model.nominal_rad_s * (by_path - frequency_pu**2 @ model.damping_pu) + consensus

    def trajectory(self, duration_s: float, start: Array | None = None) -> "pd.DataFrame":
        """Follow W with a stiff solver, with the whole load on.

        Args:
            duration_s: How long to follow it.
            start: The state to start from; `rest` by default.

        Returns:
            `time_s`, `value` and `derivative` at each step.

        Raises:
            InputError: For a wrong duration or start.
            SolverError: If the solver stops.
        """
        import pandas as pd

        if not 0 < duration_s < np.inf:
            raise InputError(
                f"duration_s is {duration_s}. Give a positive number of seconds.",
                kind="invalid",
                field="duration_s",
            )
        first = np.asarray(self.rest if start is None else start, dtype=float)
        if first.shape != self.rest.shape or not np.isfinite(first).all():
            raise InputError(
                f"start must be {len(self.rest)} finite values, in the order of Lyapunov.rest.",
                kind="invalid",
                field="start",
            )
        steps = [
            (0.0, first),
            *self._model.solve(self._policy, lambda _: self._load_pu, first, (0.0, duration_s)),
        ]
        time_s = np.array([time_s for time_s, _ in steps])
        states = np.array([state for _, state in steps])
        return pd.DataFrame(
            {"time_s": time_s, "value": self.value(states), "derivative": self.derivative(states)}
        )
