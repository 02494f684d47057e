"""The AC branch model, as the equations of ANDES's Line have it."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from cosim.core.types import Array, BusId
from cosim.study.grid import Lines

# ANDES adds this to every impedance, which matters for the near-zero ones of bus couplers.
IMPEDANCE_FLOOR_PU = 1e-8 + 1e-8j


@dataclass(frozen=True)
class Overload:
    """A line over its rating at the simulated point or at the optimum, measured at its busier end."""

    name: str
    from_bus: BusId
    to_bus: BusId
    rating_mva: float
    simulated_mva: float
    optimal_mva: float


def _admittances_pu(lines: Lines) -> tuple[Array, Array, Array, Array]:
    """Start-start, start-end, end-start and end-end."""
    series = 1 / (lines.impedance_pu + IMPEDANCE_FLOOR_PU)
    ratio = lines.tap * np.exp(1j * lines.shift_rad)
    start_start = (series + lines.start_shunt_pu) / lines.tap**2
    return start_start, -series / ratio.conj(), -series / ratio, series + lines.end_shunt_pu


def admittance_matrix(lines: Lines, bus_count: int) -> sparse.csr_array:
    rows = np.r_[lines.start, lines.start, lines.end, lines.end]
    columns = np.r_[lines.start, lines.end, lines.start, lines.end]
    values = np.concatenate(_admittances_pu(lines))
    return sparse.coo_array((values, (rows, columns)), shape=(bus_count, bus_count)).tocsr()


def coupling_pu(lines: Lines, phasor_pu: Array) -> sparse.csr_array:
    """c_ij = V_i·conj(Y_ij·V_j). A row's sum is the power that leaves that bus."""
    diagonal = sparse.diags_array(phasor_pu)
    return sparse.csr_array(diagonal @ (admittance_matrix(lines, len(phasor_pu)) @ diagonal).conj())


def busier_end_pu(lines: Lines, phasor_pu: Array) -> Array:
    return np.abs(end_powers_pu(lines, phasor_pu)).max(axis=0)


def end_powers_pu(lines: Lines, phasor_pu: Array) -> Array:
    """(2, lines): the complex power that enters each line at its start and at its end."""
    return end_terms_pu(lines, phasor_pu).sum(axis=0)


def end_terms_pu(lines: Lines, phasor_pu: Array) -> Array:
    """(2, 2, lines): the parts of those powers due to the near end's voltage and to the far one's."""
    start_start, start_end, end_start, end_end = _admittances_pu(lines)
    start = phasor_pu[lines.start]
    end = phasor_pu[lines.end]
    currents = np.array([[start_start * start, end_end * end], [start_end * end, end_start * start]])
    return np.array([start, end]) * currents.conj()
