"""The paper's model of a grid in continuous time: its equations, equilibria and Jacobian."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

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
_MAX_NEWTON_STEPS = 50
_BALANCED_SHARE = 1e-13
"""The mismatch at which a power flow is solved, as a share of the sum of the lines' couplings."""
_ZERO_MODE_SHARE = 1e-12


class SwingState(NamedTuple):
    """The parts of a state, or of rows of states.

    Attributes:
        angle_rad: The angle of each bus.
        speed_pu: The speed deviation at each bus with machines.
        state_rad: The integral state of each unit.
    """

    angle_rad: Array
    speed_pu: Array
    state_rad: Array


@dataclass(frozen=True, eq=False)
class SwingModel:
    """Lossless lines, fixed voltages, and units that measure and act at once under the law.

        dθ/dt = 2π f0 ω
        m dω/dt = -α ω - ∇U(θ) + p + u    (m = 0 at a bus without a machine)

    A state is the bus angles θ, then ω at the buses with machines, then s, along the last axis.
    A load is the change from the operating point at each bus, in p.u. Buses are given by their index.

    Attributes:
        frequency_hz: The nominal frequency f0.
        lines: (lines, 2): the buses at the ends of each line.
        coupling_pu: Each line's v_i v_j / (x · tap).
        shift_rad: Each line's phase shift.
        angle_rad: The bus angles at the operating point. They define p, which so balances without losses.
        damping_pu: Each bus's α.
        machine_buses: The buses with machines, in ascending order.
        inertia_s: 2H on the system base, summed over the machines at each of those buses.
        unit_buses: The bus of each unit.
        law: The units' law.
    """

    frequency_hz: float
    lines: Array
    coupling_pu: Array
    shift_rad: Array
    angle_rad: Array
    damping_pu: Array
    machine_buses: Array
    inertia_s: Array
    unit_buses: Array
    law: Law

    @classmethod
    def from_study(cls, study: Study) -> "SwingModel":
        """Return the model of a study's grid, or refuse a grid that breaks the paper's assumptions."""
        _check_assumptions(study)
        grid = study.grid
        settings = study.settings.swing
        lines = grid.flow.lines
        voltage_pu = grid.flow.voltage_pu
        reactance_pu = lines.impedance_pu.imag * lines.tap
        inertia_s = np.zeros(len(grid.buses))
        for machine in grid.machines:
            inertia_s[grid.position[machine.bus]] += machine.inertia_s
        return cls(
            frequency_hz=settings.frequency_hz or grid.frequency_hz,
            lines=np.c_[lines.start, lines.end],
            coupling_pu=voltage_pu[lines.start] * voltage_pu[lines.end] / reactance_pu,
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
        """The index in `machine_buses` of each unit's bus, or -1 if that has no machine."""
        machine_at_bus = np.full(len(self.angle_rad), -1)
        machine_at_bus[self.machine_buses] = np.arange(len(self.machine_buses))
        return machine_at_bus[self.unit_buses]

    def with_droops(self, droops_pu_per_hz: Array) -> "SwingModel":
        """Return the model with a linear proportional path. Without lags, that is just more damping."""
        damping_pu = self.damping_pu.astype(float)
        damping_pu[self.unit_buses] += self.frequency_hz * droops_pu_per_hz
        return replace(self, damping_pu=damping_pu)

    def error_hz(self, state: Array, policy: Policy, load_pu: Array) -> Array:
        """Return nominal less actual frequency at each unit.

        At a bus with no machine a proportional path moves its own input at once, and that loop is solved.
        """
        angle_rad, speed_pu, state_rad = self.split(state)
        shortfall_pu = -self._surplus_pu(angle_rad, policy(state_rad), load_pu)[..., self.unit_buses]
        load_pu_per_hz = self.damping_pu[self.unit_buses] / self.frequency_hz
        path = policy.proportional_path
        if path is None:
            at_load_hz = shortfall_pu / load_pu_per_hz
        else:
            path_and_load = replace(path, slopes=path.slopes + load_pu_per_hz[:, None])
            at_load_hz = path_and_load.invert(shortfall_pu)
        at_machine_hz = -self.frequency_hz * speed_pu[..., self.unit_machines]
        return np.where(self.unit_machines >= 0, at_machine_hz, at_load_hz)

    def proportional_pu(self, state: Array, policy: Policy | None, load_pu: Array) -> Array | float:
        """Return what the policy's proportional path adds to each command; zero without one."""
        if policy is None or policy.proportional_path is None:
            return 0.0
        return policy.proportional(self.error_hz(state, policy, load_pu))

    def about(self, policy: Policy, command_pu: Array, error_hz: Array) -> "SwingModel":
        """Return the model with the policy's proportional path linearised at these commands and errors."""
        path = policy.proportional_path
        if path is None:
            return self
        added_pu, droops_pu_per_hz = path.evaluate(error_hz)
        return self.with_droops(droops_pu_per_hz * self.units.within_limits(command_pu + added_pu))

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

    def split(self, state: Array) -> SwingState:
        """Return the parts of a state, or of rows of states."""
        first_speed = len(self.angle_rad)
        first_integral = first_speed + len(self.machine_buses)
        return SwingState(
            state[..., :first_speed], state[..., first_speed:first_integral], state[..., first_integral:]
        )

    def across_rad(self, angle_rad: Array) -> Array:
        """Return the angle across each line for these bus angles."""
        return angle_rad[..., self.lines[:, 0]] - angle_rad[..., self.lines[:, 1]] - self.shift_rad

    def outflow_pu(self, angle_rad: Array) -> Array:
        """Return ∇U: the power that leaves each bus over its lines."""
        flow_pu = self.coupling_pu * np.sin(self.across_rad(angle_rad))
        return (self._incidence @ flow_pu.T).T

    def _stiffness(self, angle_rad: Array) -> sparse.csr_array:
        """Return the Jacobian of `outflow_pu`."""
        of_lines = sparse.diags_array(self.coupling_pu * np.cos(self.across_rad(angle_rad)))
        return self._incidence @ of_lines @ self._incidence.T

    def _surplus_pu(self, angle_rad: Array, injection_pu: Array, load_pu: Array) -> Array:
        """Return the power at each bus that is left for its damping and its inertia."""
        surplus_pu = self._schedule_pu - load_pu - self.outflow_pu(angle_rad)
        surplus_pu[..., self.unit_buses] += injection_pu
        return surplus_pu

    def power_flow(self, injection_pu: Array, load_pu: Array) -> Array:
        """Return the angles, within π/2 across every line, at which these injections meet the load."""
        angle_rad = np.array(self.angle_rad, dtype=float)
        for _ in range(_MAX_NEWTON_STEPS):
            if np.any(np.abs(self.across_rad(angle_rad)) >= np.pi / 2):
                break
            surplus_pu = self._surplus_pu(angle_rad, injection_pu, load_pu)
            if np.abs(surplus_pu).max() <= _BALANCED_SHARE * self.coupling_pu.sum():
                return angle_rad
            # The first bus is the reference.
            angle_rad[1:] += splu(self._stiffness(angle_rad)[1:, 1:].tocsc()).solve(surplus_pu[1:])
        raise InputError(
            f"The swing model finds no equilibrium with every line's angle below π/2 for a load change of "
            f"{load_pu.sum() * self.units.base_mva:g} MW. Make the events or the units' dispatch smaller.",
            kind="no_operating_point",
        )

    def equilibrium(self, policy: Policy, load_pu: Array) -> Array:
        """Return the state that Theorem 1 gives for this load."""
        command_pu = self.units.equilibrium_command_pu(float(load_pu.sum()))
        angle_rad = self.power_flow(self.units.clip(command_pu), load_pu)
        return np.r_[angle_rad, np.zeros(len(self.machine_buses)), policy.state(command_pu)]

    def rest(self, policy: Policy | None) -> Array:
        """Return the steady state before any event."""
        if policy is None:
            return np.r_[self.angle_rad, np.zeros(len(self.machine_buses) + len(self.units))]
        return self.equilibrium(policy, np.zeros(len(self.angle_rad)))

    def rate(self, state: Array, policy: Policy | None, load_pu: Array) -> Array:
        """Return the time derivative of one state. Angles are in a frame that turns with the first bus."""
        angle_rad, speed_pu, state_rad = self.split(state)
        command_pu = policy(state_rad) if policy else np.zeros_like(state_rad)
        injection_pu = self.units.clip(command_pu + self.proportional_pu(state, policy, load_pu))
        surplus_pu = self._surplus_pu(angle_rad, injection_pu, load_pu)

        machines = self.machine_buses
        frequency_rad_s = self.nominal_rad_s * surplus_pu / self.damping_pu
        frequency_rad_s[machines] = self.nominal_rad_s * speed_pu
        acceleration = (surplus_pu[machines] - self.damping_pu[machines] * speed_pu) / self.inertia_s
        if policy:
            integral_rate = self.law.rate(frequency_rad_s[self.unit_buses], state_rad, command_pu)
        else:
            integral_rate = np.zeros_like(state_rad)
        return np.concatenate([frequency_rad_s - frequency_rad_s[0], acceleration, integral_rate])

    def jacobian(self, slopes: Array | float | None, command_pu: Array, angle_rad: Array) -> sparse.csc_array:
        """Return the closed loop's state matrix: the derivative of `rate`.

        `slopes` are those of the integral path, or None for no control. `about` adds a proportional path.
        """
        bus_count = len(angle_rad)
        machines = self.machine_buses
        first_integral = bus_count + len(machines)
        diagonal = sparse.diags_array

        # Each matrix here is the derivative of the quantity that it is named after, by the whole state.
        identity = sparse.eye_array(first_integral + len(command_pu), format="csr")
        angle = identity[:bus_count]
        speed = identity[bus_count:first_integral]
        integral = identity[first_integral:]
        machines_to_buses = angle[machines][:, :bus_count].T
        units_to_buses = angle[self.unit_buses][:, :bus_count].T

        unit_slopes = np.full(len(command_pu), 0.0 if slopes is None else slopes, dtype=float)
        command = diagonal(unit_slopes) @ integral
        injection = diagonal(self.units.within_limits(command_pu).astype(float)) @ command
        surplus = (units_to_buses @ injection - self._stiffness(angle_rad) @ angle).tocsr()

        speed_per_surplus = 1 / self.damping_pu
        speed_per_surplus[machines] = 0
        bus_speed = diagonal(speed_per_surplus) @ surplus + machines_to_buses @ speed
        frequency = (self.nominal_rad_s * bus_speed).tocsr()
        angle_rate = frequency - frequency[np.zeros(bus_count, dtype=int)]
        accelerating = surplus[machines] - diagonal(self.damping_pu[machines]) @ speed
        acceleration = diagonal(1 / self.inertia_s) @ accelerating

        if slopes is None:
            integral_rate = sparse.csr_array(integral.shape)
        else:
            terms = self.law.terms
            integral_rate = (
                terms.frequency @ frequency[self.unit_buses]
                + terms.state @ integral
                + self.law.by_command(command_pu) @ command
            )
        return sparse.vstack([angle_rate, acceleration, integral_rate], format="csc")

    def eigenvalues(self, slopes: Array | float | None, command_pu: Array, angle_rad: Array) -> Array:
        """Return the modes in 1/s, less the zeros of the angle reference and of idle integrators."""
        values = np.linalg.eigvals(self.jacobian(slopes, command_pu, angle_rad).toarray()).astype(complex)
        return values[np.abs(values) > _ZERO_MODE_SHARE * np.abs(values).max()]

    def longest_step_s(self, slopes: Array | float | None, command_pu: Array) -> float:
        """Return the step past which explicit Euler makes a decaying mode grow."""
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
        """Yield the time and state after each step of a stiff solver. The load must have no corner."""

        def rate(time_s: float, state: Array) -> Array:
            return self.rate(state, policy, load_pu(time_s))

        def jacobian(time_s: float, state: Array) -> sparse.csc_array:
            angle_rad, _, state_rad = self.split(state)
            if policy is None:
                return self.jacobian(None, np.zeros_like(state_rad), angle_rad)
            command_pu, slopes = policy.evaluate(state_rad)
            model = self.about(policy, command_pu, self.error_hz(state, policy, load_pu(time_s)))
            return model.jacobian(slopes, command_pu, angle_rad)

        start_s, end_s = span_s
        # BDF is not stable enough for the lightly damped swings, and takes three times the steps.
        solver = Radau(rate, start_s, state, end_s, max_step_s, rtol=1e-8, atol=1e-10, jac=jacobian)
        while solver.status == "running":
            problem = solver.step()
            if problem:
                raise SolverError(f"The swing model's solver stopped at {solver.t:.3f} s: {problem}")
            yield solver.t, solver.y


def _check_assumptions(study: Study) -> None:
    grid = study.grid
    lines = grid.flow.lines
    angle_rad = grid.flow.angle_rad
    across_rad = angle_rad[lines.start] - angle_rad[lines.end] - lines.shift_rad
    _require_of_lines(
        study, lines.impedance_pu.imag <= 0, "a positive reactance on every line, and it is zero or negative"
    )
    _require_of_lines(
        study, np.abs(across_rad) >= np.pi / 2, "an angle below π/2 across every line, and it is past that"
    )
    if not any(machine.inertia_s > 0 for machine in grid.machines):
        raise InputError(
            f"{study.case.path}: the swing model needs a machine with inertia. Add one to the case.",
            kind="missing",
            file=study.case.path,
        )
    parts = Graph.from_pairs(len(grid.buses), np.c_[lines.start, lines.end]).parts()
    islands = parts[1:]
    if islands:
        names = listing(grid.buses[bus] for bus in np.concatenate(islands))
        raise InputError(
            f"{study.case.path}: the swing model needs one connected grid, and no line leads to bus {names}. "
            "Connect them or take them out of service.",
            kind="unsupported",
            file=study.case.path,
        )


def _require_of_lines(study: Study, is_unfit: Array, need: str) -> None:
    if not is_unfit.any():
        return
    grid = study.grid
    ends = zip(grid.flow.lines.start[is_unfit], grid.flow.lines.end[is_unfit], strict=True)
    names = listing(f"{grid.buses[start]}-{grid.buses[end]}" for start, end in ends)
    raise InputError(
        f"{study.case.path}: the swing model needs {need} on {names}. {_USE_ANDES}",
        kind="unsupported",
        file=study.case.path,
    )
