"""The AC branch model, as the equations of ANDES's Line have it."""

from dataclasses import dataclass
from typing import NamedTuple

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


class _Admittances(NamedTuple):
    """Each line's admittances in p.u. `start_end` gives the current into its start from the end's voltage."""

    start_start: Array
    start_end: Array
    end_start: Array
    end_end: Array


def _admittances(lines: Lines) -> _Admittances:
    series = 1 / (lines.impedance_pu + IMPEDANCE_FLOOR_PU)
    ratio = lines.tap * np.exp(1j * lines.shift_rad)
    return _Admittances(
        start_start=(series + lines.start_shunt_pu) / lines.tap**2,
        start_end=-series / ratio.conj(),
        end_start=-series / ratio,
        end_end=series + lines.end_shunt_pu,
    )


def admittance_matrix(lines: Lines, bus_count: int) -> sparse.csr_array:
    """Return the bus admittance matrix Y of the lines alone, in p.u."""
    rows = np.r_[lines.start, lines.start, lines.end, lines.end]
    columns = np.r_[lines.start, lines.end, lines.start, lines.end]
    values = np.concatenate(_admittances(lines))
    return sparse.coo_array((values, (rows, columns)), shape=(bus_count, bus_count)).tocsr()


def coupling_pu(lines: Lines, phasor_pu: Array) -> sparse.csr_array:
    """Return the matrix c_ij = V_i·conj(Y_ij·V_j). The sum of a row is the power that leaves that bus."""
    voltages = sparse.diags_array(phasor_pu)
    currents = admittance_matrix(lines, len(phasor_pu)) @ voltages
    return sparse.csr_array(voltages @ currents.conj())


def busier_end_pu(lines: Lines, phasor_pu: Array) -> Array:
    """Return each line's apparent power, at the end where it is larger."""
    return np.abs(end_powers_pu(lines, phasor_pu)).max(axis=0)


def end_powers_pu(lines: Lines, phasor_pu: Array) -> Array:
    """Return the complex power that enters each line at its start and at its end, with shape (2, lines)."""
    return end_terms_pu(lines, phasor_pu).sum(axis=0)


def end_terms_pu(lines: Lines, phasor_pu: Array) -> Array:
    """Return the two terms of the complex power that enters each line, with shape (2, 2, lines).

    The first axis has the term of the near end's voltage and that of the far end's. The second has the
    line's start and its end.
    """
    admittance = _admittances(lines)
    start_pu = phasor_pu[lines.start]
    end_pu = phasor_pu[lines.end]
    near_currents = [admittance.start_start * start_pu, admittance.end_end * end_pu]
    far_currents = [admittance.start_end * end_pu, admittance.end_start * start_pu]
    return np.array([start_pu, end_pu]) * np.array([near_currents, far_currents]).conj()
