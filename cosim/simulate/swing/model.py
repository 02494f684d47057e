"""The paper's model of a grid in continuous time: its equations, equilibria and Jacobian."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.integrate import Radau
from scipy.sparse.linalg import splu

from cosim.control.law import Law
from cosim.control.policy import Policy
from cosim.core.errors import InputError, SolverError, listing
from cosim.core.types import Array
from cosim.study.graph import Graph
from cosim.study.study import Study
from cosim.study.units import Units

_USE_ANDES = "Use the 'linearized' surrogate and the 'andes' simulator for this study."


@dataclass(frozen=True, eq=False)
class SwingModel:
    """Lossless lines, fixed voltages, and units that measure and act at once under the law.

        dθ/dt = 2π f0 ω
        m dω/dt = -α ω - ∇U(θ) + p + u    (m = 0 at a bus without a machine)

    A state is the bus angles θ, then ω at the buses with machines, then s, along the last axis.
    A load is the change from the operating point at each bus, in p.u.
    """

    frequency_hz: float
    lines: Array
    """(lines, 2): the positions of the buses at the ends."""
    coupling_pu: Array
    """v_i v_j / (x · tap)."""
    shift_rad: Array
    angle_rad: Array
    """At the operating point. They define p, which therefore balances without losses."""
    damping_pu: Array
    machine_buses: Array
    inertia_s: Array
    """2H on the system base, summed over the machines at each of those buses."""
    unit_buses: Array
    law: Law

    @classmethod
    def from_study(cls, study: Study) -> "SwingModel":
        _check_assumptions(study)
        grid = study.grid
        settings = study.settings.swing
        lines = grid.flow.lines
        voltage_pu = grid.flow.voltage_pu
        inertia_s = np.zeros(len(grid.buses))
        for machine in grid.machines:
            inertia_s[grid.position[machine.bus]] += machine.inertia_s
        return cls(
            frequency_hz=settings.frequency_hz or grid.frequency_hz,
            lines=np.c_[lines.start, lines.end],
            coupling_pu=voltage_pu[lines.start]
            * voltage_pu[lines.end]
            / (lines.impedance_pu.imag * lines.tap),
            shift_rad=lines.shift_rad,
            angle_rad=grid.flow.angle_rad,
            damping_pu=np.where(inertia_s > 0, settings.generator_damping_pu, settings.load_damping_pu),
            machine_buses=np.flatnonzero(inertia_s),
            inertia_s=inertia_s[inertia_s > 0],
            unit_buses=np.array([grid.position[bus] for bus in study.units.buses]),
            law=Law.of(study),
        )

    @property
    def units(self) -> Units:
        return self.law.units

    @property
    def nominal_rad_s(self) -> float:
        return 2 * np.pi * self.frequency_hz

    @cached_property
    def unit_machines(self) -> Array:
        """The place among the machines of the one at each unit's bus, or -1."""
        places = np.full(len(self.angle_rad), -1)
        places[self.machine_buses] = np.arange(len(self.machine_buses))
        return places[self.unit_buses]

    def with_droops(self, droops_pu_per_hz: Array) -> "SwingModel":
        """With no lags, a linear proportional path is more damping at the units' buses."""
        damping_pu = self.damping_pu.astype(float)
        damping_pu[self.unit_buses] += self.frequency_hz * droops_pu_per_hz
        return replace(self, damping_pu=damping_pu)

    def error_hz(self, state: Array, policy: Policy, load_pu: Array) -> Array:
        """At each unit. At a bus with no machine the path moves its own input, and that loop is solved."""
        angle_rad, speed_pu, state_rad = self.split(state)
        lacking_pu = -self._surplus_pu(angle_rad, policy(state_rad), load_pu)[..., self.unit_buses]
        stiffness = self.damping_pu[self.unit_buses] / self.frequency_hz
        path = policy.proportional_path
        at_once_hz = (
            replace(path, slopes=path.slopes + stiffness[:, None]).invert(lacking_pu)
            if path
            else lacking_pu / stiffness
        )
        return np.where(
            self.unit_machines >= 0, -self.frequency_hz * speed_pu[..., self.unit_machines], at_once_hz
        )

    def proportional_pu(self, state: Array, policy: Policy | None, load_pu: Array) -> Array | float:
        if policy is None or policy.proportional_path is None:
            return 0.0
        return policy.proportional(self.error_hz(state, policy, load_pu))

    def about(self, policy: Policy, command_pu: Array, error_hz: Array) -> "SwingModel":
        """With the policy's proportional path linearised at these errors."""
        if (path := policy.proportional_path) is None:
            return self
        added_pu, droops = path.evaluate(error_hz)
        return self.with_droops(droops * self.units.within_limits(command_pu + added_pu))

    @cached_property
    def _incidence(self) -> sparse.csr_array:
        buses = sparse.eye_array(len(self.angle_rad), format="csr")
        return (buses[self.lines[:, 0]] - buses[self.lines[:, 1]]).T.tocsr()

    @cached_property
    def _schedule_pu(self) -> Array:
        return self.outflow_pu(self.angle_rad)

    @cached_property
    def rest_angle_rad(self) -> Array:
        """The angles once the units have reached the dispatch that holds before any event."""
        injection_pu = self.units.clip(self.units.equilibrium_command_pu(0.0))
        return self.power_flow(injection_pu, np.zeros(len(self.angle_rad)))

    def split(self, state: Array) -> list[Array]:
        """Angles in rad, machine speeds in p.u., and integral states in rad."""
        speeds = len(self.angle_rad)
        states = len(self.angle_rad) + len(self.machine_buses)
        return [state[..., :speeds], state[..., speeds:states], state[..., states:]]

    def across_rad(self, angle_rad: Array) -> Array:
        """The angle across each line."""
        return angle_rad[..., self.lines[:, 0]] - angle_rad[..., self.lines[:, 1]] - self.shift_rad

    def outflow_pu(self, angle_rad: Array) -> Array:
        """∇U: the power that leaves each bus over its lines."""
        return (self._incidence @ (self.coupling_pu * np.sin(self.across_rad(angle_rad))).T).T

    def _stiffness(self, angle_rad: Array) -> sparse.csr_array:
        lines = sparse.diags_array(self.coupling_pu * np.cos(self.across_rad(angle_rad)))
        return self._incidence @ lines @ self._incidence.T

    def _surplus_pu(self, angle_rad: Array, injection_pu: Array, load_pu: Array) -> Array:
        surplus_pu = self._schedule_pu - load_pu - self.outflow_pu(angle_rad)
        surplus_pu[..., self.unit_buses] += injection_pu
        return surplus_pu

    def power_flow(self, injection_pu: Array, load_pu: Array) -> Array:
        """The angles, within π/2 across every line, at which these injections meet the load."""
        angle_rad = np.array(self.angle_rad, dtype=float)
        for _ in range(50):
            if np.any(np.abs(self.across_rad(angle_rad)) >= np.pi / 2):
                break
            surplus_pu = self._surplus_pu(angle_rad, injection_pu, load_pu)
            if np.abs(surplus_pu).max() <= 1e-13 * self.coupling_pu.sum():
                return angle_rad
            angle_rad[1:] += splu(self._stiffness(angle_rad)[1:, 1:].tocsc()).solve(surplus_pu[1:])
        raise InputError(
            f"The swing model finds no equilibrium with every line's angle below π/2 for a load change of "
            f"{load_pu.sum() * self.units.base_mva:g} MW. Make the events or the units' dispatch smaller.",
            kind="no_operating_point",
        )

    def equilibrium(self, policy: Policy, load_pu: Array) -> Array:
        """The state that Theorem 1 gives for this load."""
        command_pu = self.units.equilibrium_command_pu(float(load_pu.sum()))
        speed_pu = np.zeros(len(self.machine_buses))
        return np.r_[
            self.power_flow(self.units.clip(command_pu), load_pu), speed_pu, policy.state(command_pu)
        ]

    def rest(self, policy: Policy | None) -> Array:
        """The state before any event."""
        if policy is None:
            return np.r_[self.angle_rad, np.zeros(len(self.machine_buses) + len(self.units))]
        return self.equilibrium(policy, np.zeros(len(self.angle_rad)))

    def rate(self, state: Array, policy: Policy | None, load_pu: Array) -> Array:
        """The time derivative of one state. Angles are measured in a frame that turns with the first bus."""
        angle_rad, speed_pu, state_rad = self.split(state)
        command_pu = policy(state_rad) if policy else 0 * state_rad
        injection_pu = self.units.clip(command_pu + self.proportional_pu(state, policy, load_pu))
        surplus_pu = self._surplus_pu(angle_rad, injection_pu, load_pu)
        machines = self.machine_buses
        turning = self.nominal_rad_s * surplus_pu / self.damping_pu
        turning[machines] = self.nominal_rad_s * speed_pu
        acceleration = (surplus_pu[machines] - self.damping_pu[machines] * speed_pu) / self.inertia_s
        integrating = self.law.rate(turning[self.unit_buses], state_rad, command_pu) if policy else command_pu
        return np.concatenate([turning - turning[0], acceleration, integrating])

    def jacobian(self, slopes: Array | float | None, command_pu: Array, angle_rad: Array) -> sparse.csc_array:
        """The closed loop's state matrix: the derivative of `rate`. Without slopes there is no control."""
        buses = len(angle_rad)
        machines = self.machine_buses
        diagonal = sparse.diags_array
        rows = sparse.eye_array(buses + len(machines) + len(command_pu), format="csr")
        angle = rows[:buses]
        speed = rows[buses : buses + len(machines)]
        state = rows[buses + len(machines) :]
        at_machine = angle[machines][:, :buses]
        at_unit = angle[self.unit_buses][:, :buses]

        command = diagonal(np.full(len(command_pu), 0.0 if slopes is None else slopes, dtype=float)) @ state
        free = self.units.within_limits(command_pu)
        surplus = at_unit.T @ diagonal(1.0 * free) @ command - self._stiffness(angle_rad) @ angle
        yielding = 1 / self.damping_pu
        yielding[machines] = 0
        turning = (self.nominal_rad_s * (diagonal(yielding) @ surplus + at_machine.T @ speed)).tocsr()
        acceleration = diagonal(1 / self.inertia_s) @ (
            surplus.tocsr()[machines] - diagonal(self.damping_pu[machines]) @ speed
        )
        terms = self.law.terms
        by_command = self.law.by_command(command_pu)
        integrating = terms.frequency @ turning[self.unit_buses] + terms.state @ state + by_command @ command
        integrating = integrating * (slopes is not None)
        return sparse.vstack(
            [turning - turning[np.zeros(buses, int)], acceleration, integrating], format="csc"
        )

    def eigenvalues(self, slopes: Array | float | None, command_pu: Array, angle_rad: Array) -> Array:
        """The modes in 1/s, less the zeros of the angle reference and of idle integrators."""
        values = np.linalg.eigvals(self.jacobian(slopes, command_pu, angle_rad).toarray()).astype(complex)
        return values[np.abs(values) > 1e-12 * np.abs(values).max()]

    def longest_step_s(self, slopes: Array | float | None, command_pu: Array) -> float:
        """The step past which explicit Euler makes a decaying mode grow."""
        values = self.eigenvalues(slopes, command_pu, self.angle_rad)
        decaying = values[values.real < 0]
        return float(np.min(-2 * decaying.real / np.abs(decaying) ** 2))

    def solve(
        self,
        policy: Policy | None,
        load_pu: Callable[[float], Array],
        state: Array,
        span_s: tuple[float, float],
        max_step_s: float = np.inf,
    ) -> Iterator[tuple[float, Array]]:
        """The time and state after each step of a stiff solver, for a load that is smooth over the span."""

        def rate(time_s: float, state: Array) -> Array:
            return self.rate(state, policy, load_pu(time_s))

        def jacobian(time_s: float, state: Array) -> sparse.csc_array:
            angle_rad, _, state_rad = self.split(state)
            if policy is None:
                return self.jacobian(None, state_rad, angle_rad)
            model = self.about(policy, policy(state_rad), self.error_hz(state, policy, load_pu(time_s)))
            return model.jacobian(policy.slope(state_rad), policy(state_rad), angle_rad)

        # BDF is not stable enough for the lightly damped swings, and takes three times the steps.
        solver = Radau(rate, span_s[0], state, span_s[1], max_step_s, rtol=1e-8, atol=1e-10, jac=jacobian)
        while solver.status == "running":
            if problem := solver.step():
                raise SolverError(f"The swing model's solver stopped at {solver.t:.3f} s: {problem}")
            yield solver.t, solver.y


def _check_assumptions(study: Study) -> None:
    grid = study.grid
    lines = grid.flow.lines
    angle_rad = grid.flow.angle_rad
    across_rad = angle_rad[lines.start] - angle_rad[lines.end] - lines.shift_rad
    for broken, need in (
        (lines.impedance_pu.imag <= 0, "a positive reactance on every line, and it is zero or negative"),
        (np.abs(across_rad) >= np.pi / 2, "an angle below π/2 across every line, and it is past that"),
    ):
        if broken.any():
            ends = zip(lines.start[broken], lines.end[broken], strict=True)
            names = listing(f"{grid.buses[a]}-{grid.buses[b]}" for a, b in ends)
            raise InputError(
                f"{study.case.path}: the swing model needs {need} on {names}. {_USE_ANDES}",
                kind="unsupported",
                file=study.case.path,
            )
    if not any(machine.inertia_s > 0 for machine in grid.machines):
        raise InputError(
            f"{study.case.path}: the swing model needs a machine with inertia. Add one to the case.",
            kind="missing",
            file=study.case.path,
        )
    _, *islands = Graph.from_pairs(len(grid.buses), np.c_[lines.start, lines.end]).parts()
    if islands:
        names = listing(grid.buses[bus] for bus in np.concatenate(islands))
        raise InputError(
            f"{study.case.path}: the swing model needs one connected grid, and no line leads to bus {names}. "
            "Connect them or take them out of service.",
            kind="unsupported",
            file=study.case.path,
        )
