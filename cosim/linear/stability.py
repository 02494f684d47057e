"""The closed loop's modes before and after the event, each with the minimum damping that it must have."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from cosim.core.types import Array, BusId
from cosim.linear.loop import Loop
from cosim.linear.modal.modes import Eigenmodes, damping, frequency_hz
from cosim.linear.modal.weak_modes import structural_zeros
from cosim.linear.plant import Plant, SparsePlant
from cosim.linear.slopes import Slopes

When = Literal["at rest", "after the event", "at rest or after the event"]
"""The label of an equilibrium in a saved report. "at rest" is the initial operating point."""
NAMED_UNITS = 4
"""How many units are named as taking part in a mode."""
_IN_WORDS: dict[When, str] = {
    "at rest": "at the initial operating point",
    "after the event": "after the event",
    "at rest or after the event": "before or after the event",
}


@dataclass(frozen=True)
class Mode:
    """One mode of the linearised loop.

    Attributes:
        when: The equilibrium at which the loop was linearised.
        real_per_s: The eigenvalue's real part, which is positive if the mode grows.
        frequency_hz: Its frequency, which is zero for a real mode.
        damping: Its damping ratio.
        floor: The minimum damping ratio that it must have. That is below the study's for a mode that is
            weak in the bare grid, and -inf for one that already drifts there.
        units: The buses of the units whose integral states take most part in it.
        side: The name of the linearisation, where deadbands or governors' limits give the grid several.
        in_deadband: Whether that linearisation is the one inside the deadbands.
    """

    when: When
    real_per_s: float
    frequency_hz: float
    damping: float
    floor: float
    units: tuple[BusId, ...] = ()
    side: str = ""
    in_deadband: bool = False

    @property
    def name(self) -> str:
        """The words for it in a message, such as "mode at 0.62 Hz"."""
        return f"mode at {self.frequency_hz:.2f} Hz" if self.frequency_hz else "real mode"

    @property
    def where(self) -> str:
        """The words for its equilibrium and its linearisation in a message."""
        when = _IN_WORDS[self.when]
        return f"{when}, {self.side}" if self.side else when


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """The loop about one equilibrium, with the policy's slopes there."""

    when: When
    loop: Loop
    slopes: Slopes


@dataclass(frozen=True, eq=False)
class Stability:
    """The result of the modal analysis of one controller.

    Attributes:
        modes: One of each conjugate pair, without the structural zeros. On a large grid, only the weak ones.
        structural_zeros: The number of modes at zero, such as the angle reference, at the first point.
        points: Where the modes were taken. There are none without control, or on the swing model.
    """

    modes: tuple[Mode, ...]
    structural_zeros: int
    points: Sequence[OperatingPoint] = ()

    @property
    def critical(self) -> Mode:
        """The mode whose damping is nearest to its minimum, or furthest below it."""
        return min(self.modes, key=lambda mode: mode.damping - mode.floor)

    @property
    def min_damping(self) -> float | None:
        """The lowest damping ratio of any mode, apart from the bare grid's drifts."""
        return min((mode.damping for mode in self.modes if mode.floor > -np.inf), default=None)


def analyse(points: list[OperatingPoint]) -> Stability:
    """Return the closed loop's modes at all of these operating points."""
    modes = []
    zero_counts = []
    for point in points:
        loop = point.loop
        closed = loop.modes(point.slopes)
        floors = loop.plant.floors(closed, loop.study.settings.tolerances.damping).minimum
        modes += describe(point.when, closed.eigenvalues, floors, _leading_units(loop, closed), loop.plant)
        zero_counts.append(closed.structural_zeros)

    zero_count = zero_counts[0]
    if zero_count is None:  # A search for weak modes does not count them.
        first = points[0]
        zero_count = structural_zeros(first.loop.pencil(first.slopes))
    return Stability(tuple(modes), zero_count, points)


def _leading_units(loop: Loop, modes: Eigenmodes) -> list[tuple[BusId, ...]]:
    """Return for each weak mode the buses of the units that take most part in it."""
    buses = loop.study.units.buses
    ranking = np.argsort(-modes.participation[loop.integral_states], axis=0)
    return [tuple(buses[unit] for unit in leading) for leading in ranking[:NAMED_UNITS].T]


def analyse_bare(plants: Sequence[tuple[When, Plant]], min_damping: float) -> Stability:
    """Return the modes of these plants with no secondary control."""
    modes = []
    for when, plant in plants:
        bare = plant.listed_modes(min_damping)
        floors = plant.floors(bare, min_damping).minimum
        modes += describe(when, bare.eigenvalues, floors, plant=plant)

    _, first_plant = plants[0]
    if isinstance(first_plant, SparsePlant):
        zero_count = structural_zeros(first_plant.pencil)
    else:
        zero_count = first_plant.listed_modes(min_damping).structural_zeros or 0
    return Stability(tuple(modes), zero_count)


def describe(
    when: When,
    eigenvalues: Array,
    floors: Array,
    units: Sequence[tuple[BusId, ...]] = (),
    plant: Plant | None = None,
) -> list[Mode]:
    """Return a `Mode` for each eigenvalue.

    Args:
        when: The equilibrium that they belong to.
        eigenvalues: In 1/s.
        floors: The minimum damping ratio of each.
        units: The buses of the leading units, for as many of the first modes as have eigenvectors.
        plant: The linearisation that they belong to, if the model has such.
    """
    frequencies_hz = frequency_hz(eigenvalues)
    ratios = damping(eigenvalues)
    return [
        Mode(
            when=when,
            real_per_s=float(eigenvalue.real),
            frequency_hz=float(frequencies_hz[index]),
            damping=float(ratios[index]),
            floor=float(floors[index]),
            units=units[index] if index < len(units) else (),
            side=plant.side if plant else "",
            in_deadband=plant is not None and not plant.load_signs,
        )
        for index, eigenvalue in enumerate(eigenvalues)
    ]
