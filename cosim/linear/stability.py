"""The closed loop's modes at rest and after the event, each against the damping that is asked of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, repeat
from typing import Literal

import numpy as np

from cosim.core.types import Array, BusId
from cosim.linear.loop import Loop
from cosim.linear.modal.modes import damping, frequency_hz
from cosim.linear.modal.weak_modes import structural_zeros
from cosim.linear.plant import Plant, SparsePlant

When = Literal["at rest", "after the event", "at rest or after the event"]
NAMED_UNITS = 4


@dataclass(frozen=True)
class Mode:
    when: When
    real_per_s: float
    frequency_hz: float
    damping: float
    floor: float
    """Below the study's for a weak mode of the grid's own, and -inf for one that already drifts."""
    units: tuple[BusId, ...] = ()
    """Those whose integral states take most part in it."""
    side: str = ""
    """Of the grid's deadbands and its governors' limits, where it has such."""
    in_deadband: bool = False

    @property
    def name(self) -> str:
        return f"mode at {self.frequency_hz:.2f} Hz" if self.frequency_hz else "real mode"

    @property
    def where(self) -> str:
        return f"{self.when}, {self.side}" if self.side else self.when


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    when: When
    loop: Loop
    slopes: Array


@dataclass(frozen=True, eq=False)
class Stability:
    modes: tuple[Mode, ...]
    """One of each conjugate pair, without the structural zeros. On a large grid, only the weak ones."""
    structural_zeros: int
    points: Sequence[OperatingPoint] = ()
    """Where the modes were taken; none without control, and for the swing model."""

    @property
    def critical(self) -> Mode:
        """The mode with the least damping to spare."""
        return min(self.modes, key=lambda mode: mode.damping - mode.floor)

    @property
    def min_damping(self) -> float | None:
        return min((mode.damping for mode in self.modes if mode.floor > -np.inf), default=None)


def analyse(points: list[OperatingPoint]) -> Stability:
    modes = []
    counts = []
    for point in points:
        loop = point.loop
        buses = point.loop.study.units.buses
        closed = loop.modes(point.slopes)
        floors, _ = loop.plant.floors(closed, loop.study.settings.tolerances.damping)
        leading = np.argsort(-closed.participation[loop.integral_states], axis=0)[:NAMED_UNITS].T
        named = [tuple(buses[unit] for unit in units) for units in leading]
        modes += describe(point.when, closed.eigenvalues, floors, named, loop.plant)
        counts.append(closed.structural_zeros)
    if (zeros := counts[0]) is None:
        zeros = structural_zeros(points[0].loop.pencil(points[0].slopes))
    return Stability(tuple(modes), zeros, points)


def analyse_bare(plants: Sequence[tuple[When, Plant]], floor: float) -> Stability:
    """With no secondary control."""
    modes = []
    for when, plant in plants:
        own = plant.listed_modes(floor)
        modes += describe(when, own.eigenvalues, plant.floors(own, floor)[0], plant=plant)
    first = plants[0][1]
    zeros = first.listed_modes(floor).structural_zeros
    return Stability(
        tuple(modes), structural_zeros(first.pencil) if isinstance(first, SparsePlant) else zeros or 0
    )


def describe(
    when: When,
    values: Array,
    floors: Array,
    units: Sequence[tuple[BusId, ...]] = (),
    plant: Plant | None = None,
) -> list[Mode]:
    side, in_deadband = (plant.side, not plant.load_signs) if plant else ("", False)
    figures = zip(
        *np.array([values.real, frequency_hz(values), damping(values), floors]).tolist(), strict=True
    )
    return [
        Mode(when, real_per_s, hz, ratio, floor, buses, side, in_deadband)
        for (real_per_s, hz, ratio, floor), buses in zip(figures, chain(units, repeat(())), strict=False)
    ]
