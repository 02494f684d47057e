"""How a grid meets more load with no secondary control: the power for each Hz, and the voltages' swing."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cosim.core.types import Array
from cosim.linear.algebra.pencil import Resolvent, grid_pencil, states_first
from cosim.study.areas import Areas
from cosim.study.grid import Descriptor, Grid

# The angles have no rest, so the response is taken at this rate of growth.
_NEARLY_STILL_PER_S = 1e-5
_SWING_STEP_S = 0.02
_SWING_STEPS = 200
LEAST_BIAS_PER_HZ = 0.1
"""Of the load or the generation: 1% for each 0.1 Hz."""


def natural_response_mw_per_hz(grid: Grid, areas: Areas) -> Array:
    """Each area's rise in export as more load in the others lowers frequency, or the whole grid's."""
    descriptor = grid.descriptor
    loads = np.maximum(grid.load_mw, 1e-9)
    outside = (
        areas.of_bus[:, None] != np.arange(areas.count) if areas.has_interchange else np.ones((len(loads), 1))
    )
    inputs = np.zeros((len(descriptor.time_constants), outside.shape[1]))
    inputs[descriptor.angle_rows] = outside * loads[:, None] / (loads @ outside)
    mass = sparse.diags_array(descriptor.time_constants)
    at_rest = splu(sparse.csc_array(_NEARLY_STILL_PER_S * mass - descriptor.jacobian)).solve(inputs)
    given_pu = (
        np.diag(areas.exports(*descriptor.line_ends) @ (descriptor.line_flows @ at_rest))
        if areas.has_interchange
        else 1.0
    )
    return -given_pu * grid.base_mva / (at_rest[descriptor.speed_rows].mean(axis=0) * grid.frequency_hz)


def voltage_swing_pu(descriptor: Descriptor, bus_position: int) -> float:
    """The furthest that any voltage moves in the first swings after 1 p.u. more load, by backward Euler."""
    pencil = grid_pencil(descriptor)
    row_of = np.argsort(states_first(descriptor.time_constants))
    resolvent = Resolvent(pencil, 1 / _SWING_STEP_S)
    voltages = row_of[descriptor.voltage_rows]
    pushed = np.zeros(len(row_of))
    furthest_pu = 0.0
    pushed[row_of[descriptor.angle_rows[bus_position]]] = 1.0
    for _ in range(_SWING_STEPS):
        now = resolvent.solve(pushed).real
        pushed[: pencil.order] = now[: pencil.order] / _SWING_STEP_S
        furthest_pu = max(furthest_pu, np.abs(now[voltages]).max())
    return float(furthest_pu)


def default_bias_mw_per_hz(grid: Grid, areas: Areas) -> tuple[Array, Array]:
    """The natural response to three digits, and where the least bias had to stand in for it."""
    of_bus = areas.of_bus
    generation_mw = np.zeros(len(grid.buses))
    for generator in grid.machines + grid.inverters:
        generation_mw[grid.position[generator.bus]] += generator.power_mw
    size_mw = np.maximum(np.bincount(of_bus, grid.load_mw), np.bincount(of_bus, generation_mw))
    natural = natural_response_mw_per_hz(grid, areas)
    least = LEAST_BIAS_PER_HZ * np.maximum(size_mw, 1.0)
    return np.array([float(f"{value:.3g}") for value in np.fmax(natural, least)]), ~(natural >= least)
