"""Balanced truncation of the plant."""

from itertools import pairwise
from typing import Any

import numpy as np
from scipy import linalg

from cosim.core.types import Array
from cosim.linear.algebra.pencil import Resolvent
from cosim.linear.algebra.sharing import shared
from cosim.linear.plant import DensePlant, Plant, SparsePlant

MAX_ORDER = 160
_TOLERANCE = 1e-4
# The plant has an integrator and may grow slowly, so responses are discounted at this rate.
_DISCOUNT_PER_S = 0.05
_CAYLEY_PER_S = 10.0
# Speeds are in p.u. and meters in rad/s; this weighs them alike, closely enough at 50 Hz and at 60.
_SPEED_WEIGHT = 2 * np.pi * 60
# Where a sparse plant's Gramians are sampled: closely in the band of the machines' swings.
_BANDS_RAD_S = np.r_[
    0.0, np.geomspace(0.03, 1, 14)[:-1], np.geomspace(1, 20, 70)[:-1], np.geomspace(20, 600, 14)
]
_DIRECTIONS = 6


@shared
def reduce_plant(plant: Plant) -> DensePlant:
    """Keep the states whose Hankel singular value is above `_TOLERANCE` times the third.

    The first two belong to the common frequency, and would dwarf the rest.

    The units integrate what they measure, so outputs are weighted by 1 / (s + 1).
    """
    # On a side that grows faster than a grid at rest may, the Gramians would be infinite.
    excess_per_s = max(plant.growth_per_s - 0.6 * _DISCOUNT_PER_S, 0.0)
    if isinstance(plant, SparsePlant):
        return _reduce_sparse(plant, _DISCOUNT_PER_S + excess_per_s)
    a = plant.state_matrix
    eye = np.eye(plant.order)
    inputs = np.hstack([part / np.sqrt(part.shape[1]) for part in _inputs(plant) if part.size])
    meters = linalg.solve((eye - a).T, plant.meter_output.T)
    speeds = plant.speed_output.T
    controllability, observability = _gramian_roots(a - excess_per_s * eye, inputs, meters, speeds)
    left, right, root = _leading(observability.T @ controllability)
    project = (observability @ left / root).T
    lift = controllability @ right / root
    return _projected(plant, project @ a @ lift, project, lift)


def _inputs(plant: Plant) -> list[Any]:
    return [plant.unit_input, plant.load_input, plant.schedule_input]


def _leading(hankel: Array) -> tuple[Array, Array, Array]:
    """The singular vectors that are kept, and the roots of their values."""
    left, values, right = linalg.svd(hankel, full_matrices=False)
    order = min(int((values > _TOLERANCE * values[min(2, len(values) - 1)]).sum()), MAX_ORDER)
    return left[:, :order], right[:order].T, np.sqrt(values[:order])


def _projected(plant: Plant, a: Array, project: Array, lift: Array) -> DensePlant:
    units, loads, schedules = (project[:, : part.shape[0]] @ part for part in _inputs(plant))
    outputs = plant.meter_output @ lift, plant.speed_output @ lift, plant.interchange_output @ lift
    return DensePlant(units, loads, schedules, *outputs, plant.side, plant.load_signs, a)


def _reduce_sparse(plant: SparsePlant, discount_per_s: float) -> DensePlant:
    """With Gramians from the responses at many frequencies, each to a few random mixes of all the signals.

    That costs the same for any number of loads, where a low-rank Lyapunov solver carries each of them.
    """
    pencil = plant.pencil
    random = np.random.default_rng(0)
    states = slice(plant.order)
    size = pencil.jacobian.shape[0]
    low_pass = Resolvent(pencil, 1.0)

    def mixed(matrix: Any) -> Array:
        count = max(matrix.shape[1], 1)
        mix = matrix @ np.exp(2j * np.pi * random.random((matrix.shape[1], _DIRECTIONS))) / np.sqrt(count)
        return np.pad(mix, ((0, size - len(mix)), (0, 0)))

    columns = 2 * _DIRECTIONS * (len(_BANDS_RAD_S) - 1)
    reached = np.empty((columns, plant.order))
    seen = np.empty((columns, size))
    for band, (low, high) in enumerate(pairwise(_BANDS_RAD_S)):
        resolvent = Resolvent(pencil, complex(discount_per_s, (low + high) / 2))
        read = _SPEED_WEIGHT * mixed(plant.speed_output.T)[states]
        read += low_pass(mixed(plant.meter_output.T), transposed=True)
        responses = (
            resolvent(np.sum([*map(mixed, _inputs(plant))], 0)),
            resolvent.solve(read, transposed=True),
        )
        for roots, response in zip((reached, seen), responses, strict=True):
            own = slice(2 * _DIRECTIONS * band, 2 * _DIRECTIONS * (band + 1))
            roots[own] = np.sqrt(high - low) * np.vstack([response.real.T, response.imag.T])
    left, right, root = _leading(seen[:, states] @ reached.T)
    project = (left / root).T @ seen
    lift = reached.T @ (right / root)
    # The rows of `project` solve the adjoint's algebraic equations, so those variables drop out.
    return _projected(plant, project @ pencil.jacobian[:, states] @ lift, project, lift)


def _gramian_roots(a: Array, inputs: Array, meters: Array, speeds: Array) -> tuple[Array, Array]:
    """Square roots of both Gramians, by Smith's doubling on the Cayley transform."""
    eye = np.eye(len(a))
    resolvent = linalg.inv((_CAYLEY_PER_S + _DISCOUNT_PER_S) * eye - a)
    step = 2 * _CAYLEY_PER_S * resolvent - eye
    controllability, by_meters, by_speeds = (
        factor @ factor.T for factor in (resolvent @ inputs, resolvent.T @ meters, resolvent.T @ speeds)
    )
    observability = by_meters / meters.shape[1] + by_speeds * (_SPEED_WEIGHT**2 / speeds.shape[1])
    for _ in range(11):
        controllability += step @ controllability @ step.T
        observability += step.T @ observability @ step
        step = step @ step
    return _root(controllability), _root(observability)


def _root(gramian: Array) -> Array:
    # Identical machines leave states that no input reaches. Scaled up, their rounding would swamp the rest.
    scale = np.sqrt(np.maximum(np.diag(gramian), 1e-15 * np.diag(gramian).max()))
    values, vectors = linalg.eigh(gramian / scale / scale[:, None])
    kept = values > 1e-14 * values[-1]
    return scale[:, None] * vectors[:, kept] * np.sqrt(values[kept])
