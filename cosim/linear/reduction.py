"""Balanced truncation of the plant."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from cosim.core.types import Array
from cosim.linear.plant import Plant

MAX_ORDER = 160
_TOLERANCE = 1e-4
# The plant has an integrator and may grow slowly, so responses are discounted at this rate.
_DISCOUNT_PER_S = 0.05
_CAYLEY_PER_S = 10.0
# Speeds are in p.u. and meters in rad/s; this weighs them alike, closely enough at 50 Hz and at 60.
_SPEED_WEIGHT = 2 * np.pi * 60


def reduce_plant(plant: Plant) -> Plant:
    """Keep the states whose Hankel singular value is above `_TOLERANCE` times the third.

    The first two belong to the common frequency, and would dwarf the rest.

    The units integrate what they measure, so outputs are weighted by 1 / (s + 1).
    """
    eye = np.eye(plant.order)
    inputs = np.hstack(
        [
            part / np.sqrt(part.shape[1])
            for part in (plant.unit_input, plant.load_input, plant.schedule_input)
            if part.size
        ]
    )
    meters, speeds = linalg.solve((eye - plant.a).T, plant.meter_output.T), plant.speed_output.T
    # On a side that grows faster than a grid at rest may, the Gramians would be infinite.
    excess_per_s = max(plant.modes.eigenvalues.real.max(initial=0.0) - 0.6 * _DISCOUNT_PER_S, 0.0)
    controllability, observability = _gramian_roots(plant.a - excess_per_s * eye, inputs, meters, speeds)
    left, values, right = linalg.svd(observability.T @ controllability, full_matrices=False)
    order = min(int((values > _TOLERANCE * values[min(2, len(values) - 1)]).sum()), MAX_ORDER)
    root = np.sqrt(values[:order])
    project, lift = (observability @ left[:, :order] / root).T, controllability @ right[:order].T / root
    return replace(
        plant,
        a=project @ plant.a @ lift,
        unit_input=project @ plant.unit_input,
        load_input=project @ plant.load_input,
        schedule_input=project @ plant.schedule_input,
        interchange_output=plant.interchange_output @ lift,
        meter_output=plant.meter_output @ lift,
        speed_output=plant.speed_output @ lift,
    )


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
