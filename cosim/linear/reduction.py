"""Model reduction of the plant by balanced truncation, in its square-root form.

With Gramians P = C·Cᵀ of controllability and Q = O·Oᵀ of observability, the singular value decomposition
Oᵀ·C = U·Σ·Vᵀ gives the Hankel singular values Σ. The reduced state is Σ^(-1/2)·Uᵀ·Oᵀ·x ("project"), and it
stands for the full state C·V·Σ^(-1/2) times itself ("lift").
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from cosim.core.types import Array
from cosim.linear.algebra.pencil import Resolvent
from cosim.linear.algebra.sharing import shared
from cosim.linear.plant import DensePlant, Plant, SparsePlant

_MAX_ORDER = 160
_TOLERANCE = 1e-4
"""A state is kept if its Hankel singular value is above this share of the third largest."""
_COMMON_FREQUENCY_STATES = 2
"""The two largest Hankel singular values belong to the common frequency, and would dwarf the rest."""
_DISCOUNT_PER_S = 0.05
"""The plant has an integrator and may grow slowly, so its responses are discounted at this rate."""
_TOLERATED_GROWTH_PER_S = 0.6 * _DISCOUNT_PER_S
"""A plant that grows faster gets a larger discount, or its Gramians would be infinite."""
_SPEED_WEIGHT = 2 * np.pi * 60
"""Speeds are in p.u. and meters in rad/s. This weighs them alike, closely enough at 50 Hz and at 60."""

_CAYLEY_PER_S = 10.0
_DOUBLINGS = 11

_BAND_EDGES_RAD_S = np.r_[
    0.0, np.geomspace(0.03, 1, 14)[:-1], np.geomspace(1, 20, 70)[:-1], np.geomspace(20, 600, 14)
]
"""A sparse plant's Gramians are sampled once in each band. The bands are narrow where machines swing."""
_DIRECTIONS = 6
"""The number of random mixes of the signals in each band."""


class _Truncation(NamedTuple):
    """The columns of U and of V that are kept, and the square roots of their singular values."""

    left: Array
    right: Array
    root_values: Array


@shared
def reduce_plant(plant: Plant) -> DensePlant:
    """Return a plant of up to 160 states that responds like this one. It is computed only once.

    The units integrate what they measure, so the meters are weighted by 1 / (p + 1).
    """
    excess_growth_per_s = max(plant.growth_per_s - _TOLERATED_GROWTH_PER_S, 0.0)
    if isinstance(plant, SparsePlant):
        return _reduce_sparse(plant, _DISCOUNT_PER_S + excess_growth_per_s)
    return _reduce_dense(plant, excess_growth_per_s)


def _input_matrices(plant: Plant) -> list[Any]:
    return [plant.unit_input, plant.load_input, plant.schedule_input]


def _truncate(hankel: Array) -> _Truncation:
    """Return the leading part of the singular value decomposition of Oᵀ·C."""
    left, values, right = linalg.svd(hankel, full_matrices=False)
    reference = values[min(_COMMON_FREQUENCY_STATES, len(values) - 1)]
    order = min(int((values > _TOLERANCE * reference).sum()), _MAX_ORDER)
    return _Truncation(left[:, :order], right[:order].T, np.sqrt(values[:order]))


def _reduced(plant: Plant, a: Array, project: Array, lift: Array) -> DensePlant:
    """Return the plant with this reduced state matrix, and its inputs and outputs to match."""

    def projected(matrix: Any) -> Array:
        # Of a sparse plant's inputs, only the loads have rows for the algebraic equations.
        return project[:, : matrix.shape[0]] @ matrix

    return DensePlant(
        a=a,
        unit_input=projected(plant.unit_input),
        load_input=projected(plant.load_input),
        schedule_input=projected(plant.schedule_input),
        meter_output=plant.meter_output @ lift,
        speed_output=plant.speed_output @ lift,
        interchange_output=plant.interchange_output @ lift,
        side=plant.side,
        load_signs=plant.load_signs,
    )


def _reduce_dense(plant: Plant, excess_growth_per_s: float) -> DensePlant:
    a = plant.state_matrix
    identity = np.eye(plant.order)
    # Each kind of input counts alike, however many of it there are.
    inputs = np.hstack(
        [matrix / np.sqrt(matrix.shape[1]) for matrix in _input_matrices(plant) if matrix.size]
    )
    weighted_meters = linalg.solve((identity - a).T, plant.meter_output.T)
    controllability, observability = _gramians(
        a - excess_growth_per_s * identity, inputs, weighted_meters, plant.speed_output.T
    )
    controllability_root = _gramian_root(controllability)
    observability_root = _gramian_root(observability)

    kept = _truncate(observability_root.T @ controllability_root)
    project = (observability_root @ kept.left / kept.root_values).T
    lift = controllability_root @ kept.right / kept.root_values
    return _reduced(plant, project @ a @ lift, project, lift)


def _gramians(a: Array, inputs: Array, meters: Array, speeds: Array) -> tuple[Array, Array]:
    """Return the discounted Gramians of controllability and observability, up to a common factor.

    The Cayley transform turns each Lyapunov equation into a sum over the powers of a matrix `step`, and
    Smith's iteration doubles the number of terms each time. The signals are the columns of their matrices.
    """
    identity = np.eye(len(a))
    resolvent = linalg.inv((_CAYLEY_PER_S + _DISCOUNT_PER_S) * identity - a)
    step = 2 * _CAYLEY_PER_S * resolvent - identity

    def outer(factor: Array) -> Array:
        return factor @ factor.T

    controllability = outer(resolvent @ inputs)
    by_meters = outer(resolvent.T @ meters) / meters.shape[1]
    by_speeds = outer(resolvent.T @ speeds) * (_SPEED_WEIGHT**2 / speeds.shape[1])
    observability = by_meters + by_speeds
    for _ in range(_DOUBLINGS):
        controllability += step @ controllability @ step.T
        observability += step.T @ observability @ step
        step = step @ step
    return controllability, observability


def _gramian_root(gramian: Array) -> Array:
    """Return a matrix C with C·Cᵀ = gramian, without the directions that are only rounding."""
    # Identical machines leave states that no input reaches. Scaled up, their rounding would swamp the rest.
    diagonal = np.diag(gramian)
    scale = np.sqrt(np.maximum(diagonal, 1e-15 * diagonal.max()))
    values, vectors = linalg.eigh(gramian / scale / scale[:, None])
    above_rounding = values > 1e-14 * values[-1]
    return scale[:, None] * vectors[:, above_rounding] * np.sqrt(values[above_rounding])


def _reduce_sparse(plant: SparsePlant, discount_per_s: float) -> DensePlant:
    states = slice(plant.order)
    controllability_rows, observability_rows = _sampled_gramian_roots(plant, discount_per_s)
    kept = _truncate(observability_rows[:, states] @ controllability_rows.T)
    project = (kept.left / kept.root_values).T @ observability_rows
    lift = controllability_rows.T @ (kept.right / kept.root_values)
    # The rows of `project` solve the adjoint's algebraic equations, so the algebraic variables drop out.
    return _reduced(plant, project @ plant.pencil.jacobian[:, states] @ lift, project, lift)


def _sampled_gramian_roots(plant: SparsePlant, discount_per_s: float) -> tuple[Array, Array]:
    """Return Cᵀ over the states, and Oᵀ over all variables, from samples of the frequency response.

    A Gramian is an integral over frequency. Each band adds the responses to a few random mixes of all the
    signals. That costs the same for any number of loads, where a low-rank Lyapunov solver carries each.
    """
    pencil = plant.pencil
    states = slice(plant.order)
    random = np.random.default_rng(0)
    meter_weighting = Resolvent(pencil, 1.0)

    def random_mixes(signals: Any) -> Array:
        """Return (variables, directions): sums of the signals' columns with random phases."""
        signal_count = signals.shape[1]
        phases = np.exp(2j * np.pi * random.random((signal_count, _DIRECTIONS)))
        mixes = signals @ phases / np.sqrt(max(signal_count, 1))
        return np.pad(mixes, ((0, pencil.variable_count - len(mixes)), (0, 0)))

    def real_rows(response: Array) -> Array:
        return np.vstack([response.real.T, response.imag.T])

    rows_per_band = 2 * _DIRECTIONS
    row_count = rows_per_band * (len(_BAND_EDGES_RAD_S) - 1)
    controllability_rows = np.empty((row_count, plant.order))
    observability_rows = np.empty((row_count, pencil.variable_count))
    for band, (low_rad_s, high_rad_s) in enumerate(pairwise(_BAND_EDGES_RAD_S)):
        outputs = _SPEED_WEIGHT * random_mixes(plant.speed_output.T)[states]
        outputs += meter_weighting(random_mixes(plant.meter_output.T), transposed=True)
        inputs = np.sum([random_mixes(matrix) for matrix in _input_matrices(plant)], axis=0)

        resolvent = Resolvent(pencil, complex(discount_per_s, (low_rad_s + high_rad_s) / 2))
        rows = slice(rows_per_band * band, rows_per_band * (band + 1))
        weight = np.sqrt(high_rad_s - low_rad_s)
        controllability_rows[rows] = weight * real_rows(resolvent(inputs))
        observability_rows[rows] = weight * real_rows(resolvent.solve(outputs, transposed=True))
    return controllability_rows, observability_rows
