"""The natural response: the power that a grid gives for each Hz, with no secondary control."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cosim.core.types import Array
from cosim.study.areas import Areas
from cosim.study.grid import Grid

# The angles have no rest, so the response is taken at this rate of growth.
_NEARLY_STILL_PER_S = 1e-5
LEAST_BIAS_PER_HZ = 0.1
"""Of the load or the generation: 1% for each 0.1 Hz."""


def natural_response_mw_per_hz(grid: Grid, areas: Areas | None) -> Array:
    """Each area's rise in export as more load in the others lowers frequency, or the whole grid's."""
    descriptor, loads = grid.descriptor, np.maximum(grid.load_mw, 1e-9)
    outside = areas.of_bus[:, None] != np.arange(len(areas)) if areas else np.ones((len(loads), 1))
    inputs = np.zeros((len(descriptor.time_constants), outside.shape[1]))
    inputs[descriptor.angle_rows] = outside * loads[:, None] / (loads @ outside)
    mass = sparse.diags_array(descriptor.time_constants)
    at_rest = splu(sparse.csc_array(_NEARLY_STILL_PER_S * mass - descriptor.jacobian)).solve(inputs)
    given_pu = (
        np.diag(areas.exports(*descriptor.line_ends) @ (descriptor.line_flows @ at_rest)) if areas else 1.0
    )
    return -given_pu * grid.base_mva / (at_rest[descriptor.speed_rows].mean(axis=0) * grid.frequency_hz)


def default_bias_mw_per_hz(grid: Grid, areas: Areas | None) -> tuple[Array, Array]:
    """The natural response to three digits, and where the least bias had to stand in for it."""
    of_bus = areas.of_bus if areas else np.zeros(len(grid.buses), dtype=int)
    generation_mw = np.zeros(len(grid.buses))
    for generator in grid.machines + grid.inverters:
        generation_mw[grid.position[generator.bus]] += generator.power_mw
    size_mw = np.maximum(np.bincount(of_bus, grid.load_mw), np.bincount(of_bus, generation_mw))
    natural, least = natural_response_mw_per_hz(grid, areas), LEAST_BIAS_PER_HZ * np.maximum(size_mw, 1.0)
    return np.array([float(f"{value:.3g}") for value in np.fmax(natural, least)]), ~(natural >= least)
