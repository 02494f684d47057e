"""How a grid with no secondary control responds to more load: in power for each Hz, and in its voltages."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cosim.core.types import Array
from cosim.linear.algebra.pencil import Resolvent, grid_pencil, states_first
from cosim.study.areas import Areas
from cosim.study.grid import Descriptor, Grid

_NEARLY_STEADY_PER_S = 1e-5
"""Off nominal frequency the angles have no steady state, so the response is taken at this rate of growth."""
_TINY_LOAD_MW = 1e-9
"""Stands for no load, so that a step can be spread over buses that have none."""
_SWING_STEP_S = 0.02
_SWING_STEPS = 200
_MIN_BIAS_PER_HZ = 0.1
"""The minimum bias as a share of an area's load or generation: 1% for each 0.1 Hz."""


class DefaultBias(NamedTuple):
    """Each area's frequency bias, and whether that is the minimum because its natural response is less."""

    mw_per_hz: Array
    is_minimum: Array


def natural_response_mw_per_hz(grid: Grid, areas: Areas) -> Array:
    """Return each area's natural frequency response, in steady state.

    That is the rise in its export for each Hz by which more load in the other areas lowers the frequency.
    A grid that is one area has no others, and supplies all of a step on its own loads.
    """
    descriptor = grid.descriptor
    if areas.has_interchange:
        is_stepped = areas.of_bus[:, None] != np.arange(len(areas))
        response = _steady_response(grid, is_stepped)
        exports_pu = areas.exports(*descriptor.line_ends) @ (descriptor.line_flows @ response)
        supplied_pu = np.diag(exports_pu)
    else:
        response = _steady_response(grid, is_stepped=np.ones((len(grid.load_mw), 1)))
        supplied_pu = np.ones(1)
    deviation_hz = response[descriptor.speed_rows].mean(axis=0) * grid.frequency_hz
    return -supplied_pu * grid.base_mva / deviation_hz


def _steady_response(grid: Grid, is_stepped: Array) -> Array:
    """Return (variables, steps): the steady state after each load step of 1 p.u.

    `is_stepped` is (buses, steps). A step is spread over its buses in proportion to their loads.
    """
    descriptor = grid.descriptor
    load_mw = np.maximum(grid.load_mw, _TINY_LOAD_MW)
    inputs = np.zeros((len(descriptor.time_constants), is_stepped.shape[1]))
    inputs[descriptor.angle_rows] = is_stepped * load_mw[:, None] / (load_mw @ is_stepped)
    mass = sparse.diags_array(descriptor.time_constants)
    return splu(sparse.csc_array(_NEARLY_STEADY_PER_S * mass - descriptor.jacobian)).solve(inputs)


def default_bias_mw_per_hz(grid: Grid, areas: Areas) -> DefaultBias:
    """Return each area's natural response to three digits, or the minimum bias where that is more."""
    generation_mw = np.zeros(len(grid.buses))
    for generator in grid.machines + grid.inverters:
        generation_mw[grid.position[generator.bus]] += generator.power_mw
    area_load_mw = np.bincount(areas.of_bus, grid.load_mw)
    area_generation_mw = np.bincount(areas.of_bus, generation_mw)
    area_size_mw = np.maximum(area_load_mw, area_generation_mw)
    minimum = _MIN_BIAS_PER_HZ * np.maximum(area_size_mw, 1.0)

    # The natural response may be NaN, and the minimum then stands in for it.
    natural = natural_response_mw_per_hz(grid, areas)
    rounded = [float(f"{bias:.3g}") for bias in np.fmax(natural, minimum)]
    return DefaultBias(np.array(rounded), is_minimum=~(natural >= minimum))


def voltage_swing_pu(descriptor: Descriptor, bus_position: int) -> float:
    """Return the largest change of any voltage in the first 4 s after 1 p.u. more load at a bus."""
    pencil = grid_pencil(descriptor)
    pencil_row = np.argsort(states_first(descriptor.time_constants))
    voltages = pencil_row[descriptor.voltage_rows]
    states = slice(pencil.order)

    # Backward Euler: (E / step - J)·next = E·last / step + load.
    resolvent = Resolvent(pencil, 1 / _SWING_STEP_S)
    right_side = np.zeros(pencil.variable_count)
    right_side[pencil_row[descriptor.angle_rows[bus_position]]] = 1.0
    largest_pu = 0.0
    for _ in range(_SWING_STEPS):
        variables = resolvent.solve(right_side).real
        right_side[states] = variables[states] / _SWING_STEP_S
        largest_pu = max(largest_pu, np.abs(variables[voltages]).max())
    return float(largest_pu)
