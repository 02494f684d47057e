"""The power flow as PSS/E poses it: remote voltage control, shared plants and reactive limits.

ANDES's own has none of these. It starts from this solution, and must confirm it.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy import sparse
from scipy.sparse.linalg import splu

from cosim.core.errors import InputError
from cosim.core.types import Array
from cosim.io.grids.network import Branch, Network, Source
from cosim.io.grids.solution import Voltages, compare
from cosim.io.grids.topology import Topology
from cosim.io.grids.voltage_control import HeldVoltages, Regulators

_TOLERANCE_MVA = 1e-6
# Rounding leaves a mismatch of up to this share of the maximum admittance.
_ROUNDING = 1e-14
_MAX_ITERATIONS = 40
_MAX_ROUNDS_OF_LIMITS = 60
# In p.u. and in rad.
_MAX_STEP = 0.5
# A stored voltage up to this is no start for Newton's method.
_MIN_START_PU = 0.1
# Newton's first steps overshoot, so the reactive limits wait for so many.
_STEPS_BEFORE_LIMITS = 2


@dataclass(frozen=True, eq=False)
class Solution:
    """A solved power flow.

    Attributes:
        voltages: The voltage and the angle of each energised bus.
        power_mva: The complex output of each source in service.
        limited: Whether the reactive limits were applied.
        notes: Sentences on where the power flow departs from the file.
    """

    voltages: Voltages
    power_mva: dict[Source, complex]
    limited: bool
    notes: list[str]


class _Diverged(Exception):
    """Newton's method has failed, with its maximum mismatch at `bus`."""

    def __init__(self, bus: int) -> None:
        self.bus = bus


@np.errstate(all="ignore")
def solve(network: Network, topology: Topology) -> Solution:
    """Return the power flow of the energised part of a network.

    Reactive limits apply or not as in the format's own program. The opposite is taken, with a note, if only
    that converges, or only that agrees with the solution that the file holds.
    """
    equations = _Equations(network, topology)
    try:
        by_default = equations.solve(limited=network.reactive_limits)
    except _Diverged as failure:
        opposite = equations.try_to_solve(limited=not network.reactive_limits)
        if opposite is None:
            raise _no_solution(network, topology, failure.bus) from None
        return _with_note_on_limits(opposite, reason="it has no solution otherwise")

    if _agrees_with_file(by_default, topology):
        return by_default
    opposite = equations.try_to_solve(limited=not network.reactive_limits)
    if opposite and _agrees_with_file(opposite, topology):
        return _with_note_on_limits(opposite, reason="the file's own solution shows")
    return by_default


def _agrees_with_file(solution: Solution, topology: Topology) -> bool:
    match = compare(topology.stored_voltages, solution.voltages)
    return match is None or match.agrees


def _with_note_on_limits(solution: Solution, reason: str) -> Solution:
    verb = "applies" if solution.limited else "ignores"
    note = f"The power flow {verb} the generators' reactive limits, as {reason}."
    return replace(solution, notes=[*solution.notes, note])


def _no_solution(network: Network, topology: Topology, bus: int) -> InputError:
    problem = (
        f"{network.path}: the power flow does not converge (largest mismatch at bus {bus}), with "
        "taps and shunts where the file has them. Start from a solved case."
    )
    message = " ".join([problem, *network.notes, *topology.notes])
    return InputError(message, kind="no_operating_point", file=network.path)


def admittance_matrix(branches: list[Branch], position: dict[int, int]) -> sparse.csr_array:
    """Return the bus admittance matrix of the branches in p.u., given the index of each bus."""
    rows = []
    columns = []
    values = []
    for branch in branches:
        start = position[branch.start]
        end = position[branch.end]
        series = 1 / branch.impedance_pu
        half_charging = 0.5j * branch.charging_pu
        ratio = branch.tap * np.exp(1j * np.radians(branch.shift_deg))
        rows += [start, start, end, end]
        columns += [start, end, start, end]
        values += [
            (series + half_charging) / branch.tap**2 + branch.start_shunt_pu,
            -series / ratio.conjugate(),
            -series / ratio,
            series + half_charging + branch.end_shunt_pu,
        ]
    size = len(position)
    return sparse.csr_array((values, (rows, columns)), shape=(size, size), dtype=complex)


class _Equations:
    """Newton's method on the angles, the voltages and one reactive level for each bus that is held."""

    def __init__(self, network: Network, topology: Topology) -> None:
        self._network = network
        self._topology = topology
        position = topology.position
        self._bus_count = len(position)
        self._swing = np.array([position[bus] for bus in topology.swing_buses])
        self._non_swing = np.setdiff1d(np.arange(self._bus_count), self._swing)
        self._admittance = admittance_matrix(topology.branches, position)
        self._load_polynomial_pu = _load_polynomial_pu(network, topology)
        self._source_position = np.array([position[source.bus] for source in topology.sources])
        self._active_pu = np.array([source.power_mva.real for source in topology.sources]) / network.base_mva
        self._tolerance_pu = max(_TOLERANCE_MVA / network.base_mva, _ROUNDING * abs(self._admittance).max())

    def solve(self, limited: bool) -> Solution:
        """Solve from the file's voltages or else from a DC power flow. Raise `_Diverged` if both fail."""
        stored_pu, stored_deg = np.transpose(list(self._topology.stored_voltages.values()))
        stored_rad = np.radians(stored_deg)
        try:
            start_pu = np.where(stored_pu > _MIN_START_PU, stored_pu, 1.0)
            return self._solve_from(start_pu, stored_rad.copy(), limited)
        except _Diverged:
            # Stale voltages can be a worse start than none.
            return self._solve_from(np.ones(self._bus_count), self._dc_angles_rad(stored_rad), limited)

    def try_to_solve(self, limited: bool) -> Solution | None:
        try:
            return self.solve(limited)
        except _Diverged:
            return None

    def _dc_angles_rad(self, stored_rad: Array) -> Array:
        """Return the angles of the DC power flow, which unlike a flat start allows for phase shifters."""
        branches = self._topology.branches
        incidence = _incidence_matrix(branches, self._topology.position)
        susceptance_pu = np.array([1 / abs(branch.impedance_pu) for branch in branches])
        shift_rad = np.radians([branch.shift_deg for branch in branches])
        matrix = sparse.csr_array(incidence.T @ sparse.diags_array(susceptance_pu) @ incidence)

        supply_pu = np.bincount(self._source_position, self._active_pu, self._bus_count)
        power_pu = supply_pu - self._load_polynomial_pu.real.sum(axis=0)
        power_pu += incidence.T @ (susceptance_pu * shift_rad)
        power_pu -= matrix[:, self._swing] @ stored_rad[self._swing]

        unknown = self._non_swing
        angle_rad = stored_rad.copy()
        angle_rad[unknown] = splu(matrix[unknown][:, unknown].tocsc()).solve(power_pu[unknown])
        return angle_rad

    def _solve_from(self, voltage_pu: Array, angle_rad: Array, limited: bool) -> Solution:
        """Converge again and again, until no source reaches a reactive limit or leaves one."""
        regulators = Regulators(self._network, self._topology, limited)
        for _ in range(_MAX_ROUNDS_OF_LIMITS):
            mismatch_pu = self._converge(voltage_pu, angle_rad, regulators)
            limits_changed = regulators.stop_at_limits() or regulators.leave_limits(voltage_pu)
            if not limits_changed:
                break
        else:
            raise self._diverged(mismatch_pu)

        voltages = zip(voltage_pu.tolist(), np.degrees(angle_rad).tolist(), strict=True)
        power_mva = self._source_power_pu(regulators, mismatch_pu) * self._network.base_mva
        return Solution(
            voltages=dict(zip(self._topology.position, voltages, strict=True)),
            power_mva=dict(zip(self._topology.sources, power_mva.tolist(), strict=True)),
            limited=limited,
            notes=regulators.notes(),
        )

    def _source_power_pu(self, regulators: Regulators, mismatch_pu: Array) -> Array:
        """Return each source's output. The generators of a swing bus share its balance by rating."""
        topology = self._topology
        power_pu = self._active_pu + 1j * regulators.reactive_pu()
        for bus, generators in topology.swing_buses.items():
            balance_pu = mismatch_pu[topology.position[bus]].real
            plant_mva = sum(generator.rating_mva for generator in generators)
            for generator in generators:
                share = generator.rating_mva / plant_mva
                power_pu[topology.sources.index(generator)] += share * balance_pu
        return power_pu

    def _converge(self, voltage_pu: Array, angle_rad: Array, regulators: Regulators) -> Array:
        """Iterate on all three arguments in place, and return the power that each bus still lacks."""
        angle_count = len(self._non_swing)
        level_start = angle_count + self._bus_count
        for iteration in range(_MAX_ITERATIONS):
            # A remote set-point may be out of any reach, so the limits cannot wait for convergence.
            if iteration >= _STEPS_BEFORE_LIMITS:
                regulators.stop_at_limits()
            held = regulators.held_voltages()
            mismatch_pu = self._mismatch_pu(voltage_pu, angle_rad, regulators)
            voltage_error_pu = held.setpoint_pu - voltage_pu[held.positions]
            errors_pu = np.r_[-mismatch_pu.real[self._non_swing], -mismatch_pu.imag, voltage_error_pu]
            if np.abs(errors_pu).max() < self._tolerance_pu and voltage_pu.min() > 0:
                return mismatch_pu

            try:
                step = splu(self._jacobian(voltage_pu, angle_rad, held)).solve(errors_pu)
            except RuntimeError:  # The Jacobian is singular.
                break
            if not np.isfinite(step).all():
                break
            step /= max(np.abs(step[:level_start]).max() / _MAX_STEP, 1.0)
            angle_rad[self._non_swing] += step[:angle_count]
            voltage_pu += step[angle_count:level_start]
            regulators.move_levels(step[level_start:])
        raise self._diverged(mismatch_pu)

    def _mismatch_pu(self, voltage_pu: Array, angle_rad: Array, regulators: Regulators) -> Array:
        """Return the complex power that each bus lacks."""
        phasor = voltage_pu * np.exp(1j * angle_rad)
        current = self._admittance @ phasor
        mismatch_pu = phasor * current.conj() + polyval(voltage_pu, self._load_polynomial_pu, tensor=False)
        np.subtract.at(mismatch_pu, self._source_position, self._active_pu + 1j * regulators.reactive_pu())
        return mismatch_pu

    def _jacobian(self, voltage_pu: Array, angle_rad: Array, held: HeldVoltages) -> sparse.csc_array:
        """Return the derivatives of P, Q and the held voltages by the angles, the voltages and the levels.

        The swing buses have no row of P and no column of angle.
        """
        diagonal = sparse.diags_array
        admittance = self._admittance
        direction = np.exp(1j * angle_rad)
        phasor = voltage_pu * direction
        current = admittance @ phasor
        _, constant_current_pu, constant_admittance_pu = self._load_polynomial_pu

        by_angle = 1j * diagonal(phasor) @ (diagonal(current) - admittance @ diagonal(phasor)).conj()
        by_own_voltage = (
            current.conj() * direction + constant_current_pu + 2 * constant_admittance_pu * voltage_pu
        )
        by_voltage = diagonal(phasor) @ (admittance @ diagonal(direction)).conj() + diagonal(by_own_voltage)
        by_level = -1j * held.reactive_by_level
        power = sparse.hstack([by_angle.tocsc()[:, self._non_swing], by_voltage, by_level], format="csr")

        held_columns = len(self._non_swing) + held.positions
        held_voltage = sparse.eye_array(power.shape[1], format="csr")[held_columns]
        return sparse.vstack([power.real[self._non_swing], power.imag, held_voltage], format="csc")

    def _diverged(self, mismatch_pu: Array) -> _Diverged:
        size_pu = np.abs(mismatch_pu)
        size_pu[self._swing] = 0
        buses = list(self._topology.position)
        return _Diverged(buses[int(size_pu.argmax())])


def _load_polynomial_pu(network: Network, topology: Topology) -> Array:
    """Return what each bus's loads and shunts draw, as coefficients of 1, V and V², with shape (3, buses)."""
    position = topology.position
    coefficients_pu = np.zeros((3, len(position)), dtype=complex)
    for load in filter(topology.is_live, network.loads):
        parts_mva = np.array([load.power_mva, load.current_mva, load.admittance_mva])
        coefficients_pu[:, position[load.bus]] += parts_mva / network.base_mva
    for shunt in filter(topology.is_live, network.shunts):
        coefficients_pu[2, position[shunt.bus]] += shunt.admittance_mva.conjugate() / network.base_mva
    return coefficients_pu


def _incidence_matrix(branches: list[Branch], position: dict[int, int]) -> sparse.csr_array:
    """Return a row for each branch, with 1 at its start bus and -1 at its end bus."""
    rows = np.repeat(np.arange(len(branches)), 2)
    columns = np.ravel([(position[branch.start], position[branch.end]) for branch in branches])
    signs = np.tile([1.0, -1.0], len(branches))
    return sparse.csr_array((signs, (rows, columns)), shape=(len(branches), len(position)))
