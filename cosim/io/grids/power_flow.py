"""The power flow as PSS/E poses it: remote voltage control, shared plants and reactive limits.

ANDES's own has none of these. It starts from this solution, and must confirm it.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cosim.core.errors import InputError
from cosim.core.types import Array
from cosim.io.grids.network import Branch, Network, Source
from cosim.io.grids.solution import Voltages, compare
from cosim.io.grids.topology import Topology
from cosim.io.grids.voltage_control import Regulators

_TOLERANCE_MVA = 1e-6
_ITERATIONS = 40
_ROUNDS_OF_LIMITS = 60
_LARGEST_STEP = 0.5
"""In p.u. and in rad."""


@dataclass(frozen=True, eq=False)
class Solution:
    voltages: Voltages
    power_mva: dict[Source, complex]
    """Of each source in service."""
    limited: bool
    """Whether the reactive limits were applied."""
    notes: list[str]


class _Diverged(Exception):
    def __init__(self, bus: int) -> None:
        self.bus = bus


@np.errstate(all="ignore")
def solve(network: Network, topology: Topology) -> Solution:
    """With reactive limits or without, as the format's own program would, unless the file shows otherwise."""
    equations = _Equations(network, topology)
    stored = topology.stored_voltages
    found: list[Solution] = []
    stuck_at = []
    for limited in (network.reactive_limits, not network.reactive_limits):
        try:
            solution = equations.solve(limited)
        except _Diverged as failure:
            stuck_at.append(failure.bus)
            continue
        found.append(solution)
        match = compare(stored, solution.voltages)
        if match is None or match.agrees:
            found = found[-1:]
            break
    if not found:
        raise InputError(
            f"{network.path}: the power flow does not converge (largest mismatch at bus {stuck_at[0]}), with "
            "taps and shunts where the file has them. Start from a solved case."
            + "".join(f" {note}" for note in network.notes + topology.notes),
            kind="no_operating_point",
            file=network.path,
        )
    solution = found[0]
    if solution.limited != network.reactive_limits:
        reason = "it has no solution otherwise" if stuck_at else "the file's own solution shows"
        solution.notes.append(
            f"The power flow {'applies' if solution.limited else 'ignores'} the "
            f"generators' reactive limits, as {reason}."
        )
    return solution


def admittance_matrix(branches: list[Branch], position: dict[int, int]) -> sparse.csr_array:
    rows = []
    columns = []
    values = []
    for branch in branches:
        start = position[branch.start]
        end = position[branch.end]
        series = 1 / branch.impedance_pu
        half = 0.5j * branch.charging_pu
        ratio = branch.tap * np.exp(1j * np.radians(branch.shift_deg))
        rows += [start, start, end, end]
        columns += [start, end, start, end]
        values += [
            (series + half) / branch.tap**2 + branch.start_shunt_pu,
            -series / ratio.conjugate(),
            -series / ratio,
            series + half + branch.end_shunt_pu,
        ]
    return sparse.csr_array((values, (rows, columns)), shape=(len(position),) * 2, dtype=complex)


class _Equations:
    """Newton's method on the angles, the voltages and one reactive level for each bus that is held."""

    def __init__(self, network: Network, topology: Topology) -> None:
        self._network = network
        self._topology = topology
        position = topology.position
        base_mva = network.base_mva
        self._size = len(position)
        self._swing = np.array([position[bus] for bus in topology.swing_buses])
        self._free = np.setdiff1d(np.arange(self._size), self._swing)
        self._admittance = admittance_matrix(topology.branches, position)
        # What each bus draws, by power of its voltage.
        self._drawn_pu = np.zeros((3, self._size), dtype=complex)
        for load in filter(topology.is_live, network.loads):
            parts_mva = load.power_mva, load.current_mva, load.admittance_mva
            self._drawn_pu[:, position[load.bus]] += np.array(parts_mva) / base_mva
        for shunt in filter(topology.is_live, network.shunts):
            self._drawn_pu[2, position[shunt.bus]] += shunt.admittance_mva.conjugate() / base_mva
        self._place = np.array([position[source.bus] for source in topology.sources])
        self._active_pu = np.array([source.power_mva.real for source in topology.sources]) / base_mva
        # Rounding leaves a mismatch in proportion to the largest admittance.
        self._tolerance_pu = max(_TOLERANCE_MVA / base_mva, 1e-14 * abs(self._admittance).max())

    def solve(self, limited: bool) -> Solution:
        stored = np.array(list(self._topology.stored_voltages.values()))
        start_pu = np.where(stored[:, 0] > 0.1, stored[:, 0], 1.0)
        start_rad = np.radians(stored[:, 1])
        try:
            return self._solve_from(start_pu, start_rad.copy(), limited)
        except _Diverged:
            # Stale voltages can be a worse start than none.
            return self._solve_from(np.ones(self._size), self._angles_without_losses(start_rad), limited)

    def _angles_without_losses(self, stored_rad: Array) -> Array:
        """The DC power flow, which unlike a flat start allows for phase shifters."""
        branches = self._topology.branches
        position = self._topology.position
        ends = np.array([(position[branch.start], position[branch.end]) for branch in branches]).reshape(
            -1, 2
        )
        weight = np.array([1 / abs(branch.impedance_pu) for branch in branches])
        signs = np.tile([1.0, -1.0], len(ends))
        incidence = sparse.csr_array(
            (signs, (np.repeat(np.arange(len(ends)), 2), ends.ravel())), shape=(len(ends), self._size)
        )
        matrix = sparse.csr_array(incidence.T @ sparse.diags_array(weight) @ incidence)
        power_pu = np.bincount(self._place, self._active_pu, self._size) - self._drawn_pu.real.sum(axis=0)
        power_pu += incidence.T @ (weight * np.radians([branch.shift_deg for branch in branches]))
        angle_rad = stored_rad.copy()
        free = self._free
        power_pu -= matrix[:, self._swing] @ angle_rad[self._swing]
        angle_rad[free] = splu(matrix[free][:, free].tocsc()).solve(power_pu[free])
        return angle_rad

    def _solve_from(self, voltage_pu: Array, angle_rad: Array, limited: bool) -> Solution:
        regulators = Regulators(self._network, self._topology, limited)
        for _ in range(_ROUNDS_OF_LIMITS):
            mismatch_pu = self._converge(voltage_pu, angle_rad, regulators)
            if not (regulators.stop_at_limits() or regulators.leave_limits(voltage_pu)):
                break
        else:
            raise self._diverged(mismatch_pu)
        topology = self._topology
        power_pu = self._active_pu + 1j * regulators.reactive_pu()
        for bus, generators in topology.swing_buses.items():
            rating_mva = sum(generator.rating_mva for generator in generators)
            for generator in generators:
                share = generator.rating_mva / rating_mva
                power_pu[topology.sources.index(generator)] += (
                    share * mismatch_pu[topology.position[bus]].real
                )
        solved = zip(voltage_pu.tolist(), np.degrees(angle_rad).tolist(), strict=True)
        return Solution(
            dict(zip(topology.position, solved, strict=True)),
            dict(zip(topology.sources, (power_pu * self._network.base_mva).tolist(), strict=True)),
            limited,
            regulators.notes(),
        )

    def _converge(self, voltage_pu: Array, angle_rad: Array, regulators: Regulators) -> Array:
        """Updates its arguments, and returns the power that each bus still lacks."""
        free = self._free
        size = self._size
        admittance = self._admittance
        for iteration in range(_ITERATIONS):
            # A remote set-point may be out of any reach, so the limits cannot wait for convergence.
            if iteration > 1:
                regulators.stop_at_limits()
            held, setpoint_pu, by_level = regulators.constraints()
            error_pu = setpoint_pu - voltage_pu[held]
            direction = np.exp(1j * angle_rad)
            phasor = voltage_pu * direction
            current = admittance @ phasor
            mismatch_pu = phasor * current.conj() + np.polynomial.polynomial.polyval(
                voltage_pu, self._drawn_pu, tensor=False
            )
            np.subtract.at(mismatch_pu, self._place, self._active_pu + 1j * regulators.reactive_pu())
            residual = np.r_[mismatch_pu.real[free], mismatch_pu.imag]
            if np.abs(np.r_[residual, error_pu]).max() < self._tolerance_pu and voltage_pu.min() > 0:
                return mismatch_pu
            diagonal = sparse.diags_array
            by_angle = 1j * diagonal(phasor) @ (diagonal(current) - admittance @ diagonal(phasor)).conj()
            by_voltage = diagonal(phasor) @ (admittance @ diagonal(direction)).conj() + diagonal(
                current.conj() * direction + self._drawn_pu[1] + 2 * self._drawn_pu[2] * voltage_pu
            )
            slopes = sparse.hstack([by_angle.tocsc()[:, free], by_voltage, -1j * by_level], format="csr")
            holding = sparse.eye_array(slopes.shape[1], format="csr")[len(free) + held]
            try:
                matrix = sparse.vstack([slopes.real[free], slopes.imag, holding], format="csc")
                step = splu(matrix).solve(np.r_[-residual, error_pu])
            except RuntimeError:
                break
            if not np.isfinite(step).all():
                break
            count = len(free) + size
            step /= max(np.abs(step[:count]).max() / _LARGEST_STEP, 1.0)
            angle_rad[free] += step[: len(free)]
            voltage_pu += step[len(free) : count]
            regulators.move(step[count:])
        raise self._diverged(mismatch_pu)

    def _diverged(self, mismatch_pu: Array) -> _Diverged:
        size_pu = np.abs(mismatch_pu)
        size_pu[self._swing] = 0
        return _Diverged(list(self._topology.position)[int(size_pu.argmax())])
