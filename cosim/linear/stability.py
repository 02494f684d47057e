"""The closed loop's modes at rest and after the event, each against the damping that is asked of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from cosim.linear.loop import Loop
from cosim.linear.modes import OwnModes, damping, damping_floors, frequency_hz
from cosim.linear.plant import Plant, full_plants
from cosim.policy import Policy
from cosim.run import Run
from cosim.study.study import Study
from cosim.types import Array, BusId

When = Literal["at rest", "after the event", "at rest or after the event"]
_NAMED_UNITS = 4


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
    """One of each conjugate pair, without the structural zeros."""
    structural_zeros: int

    @property
    def critical(self) -> Mode:
        """The mode with the least damping to spare."""
        return min(self.modes, key=lambda mode: mode.damping - mode.floor)

    @property
    def min_damping(self) -> float:
        return min(mode.damping for mode in self.modes if mode.floor > -np.inf)


def operating_points(
    study: Study, policy: Policy, run: Run, rest_plants: Sequence[Plant]
) -> list[OperatingPoint]:
    """At rest, and where the run ended if it got there: on each side, and on both sides of a kink."""
    units = study.units
    rest_pu, everyone = units.equilibrium_command_pu(0.0), np.ones(len(units), dtype=bool)
    loops: list[tuple[When, Loop]] = [
        ("at rest", Loop(study, plant, rest_pu, study.graph, everyone)) for plant in rest_plants
    ]
    if run.completed:
        plants = full_plants(study, run.descriptors) if run.descriptors else rest_plants
        final_pu = _final_command_pu(study, run)
        loops += [
            ("after the event", Loop(study, plant, final_pu, run.graph, run.active)) for plant in plants
        ]
    points = []
    for when, loop in loops:
        # A run stops within the tolerance of its equilibrium, so a kink that near counts.
        reach_pu = study.settings.tolerances.dispatch * np.abs(loop.command_pu) + 1e-9
        sides = [policy.slope(policy.state(loop.command_pu + side * reach_pu)) for side in (-1, 1)]
        points += [OperatingPoint(when, loop, slopes) for slopes in np.unique(sides, axis=0)]
    return points


def _final_command_pu(study: Study, run: Run) -> Array:
    """Where a settled run stands, and where any other is bound for."""
    command_pu = run.command_mw[-1] / study.grid.base_mva
    if run.ending != "settled" and run.active.any() and len(run.graph.parts()) == 1:
        demand_pu = run.total_demand_mw / study.grid.base_mva
        command_pu[run.active] = study.units.select(run.active).equilibrium_command_pu(demand_pu)
    return command_pu


def analyse(points: list[OperatingPoint]) -> Stability:
    modes, zeros = [], []
    for point in points:
        loop, buses = point.loop, point.loop.study.units.buses
        closed = OwnModes.of(loop.matrix(point.slopes))
        floors, _ = damping_floors(closed, loop.plant.modes, loop.study.settings.tolerances.damping)
        leading = np.argsort(-closed.participation[loop.integral_states], axis=0)[:_NAMED_UNITS].T
        named = [tuple(buses[unit] for unit in units) for units in leading]
        modes += describe(point.when, closed.eigenvalues, floors, named, loop.plant)
        zeros.append(closed.structural_zeros)
    return Stability(tuple(modes), zeros[0])


def analyse_bare(study: Study, run: Run, rest_plants: Sequence[Plant]) -> Stability:
    """The grid without secondary control, whose modes are all its own."""
    plants: list[tuple[When, Plant]] = [("at rest", plant) for plant in rest_plants]
    if run.descriptors:
        plants += [("after the event", plant) for plant in full_plants(study, run.descriptors)]
    modes = []
    for when, plant in plants:
        floors, _ = damping_floors(plant.modes, plant.modes, study.settings.tolerances.damping)
        modes += describe(when, plant.modes.eigenvalues, floors, plant=plant)
    return Stability(tuple(modes), rest_plants[0].modes.structural_zeros)


def describe(
    when: When,
    values: Array,
    floors: Array,
    units: list[tuple[BusId, ...]] | None = None,
    plant: Plant | None = None,
) -> list[Mode]:
    named = [*(units or []), *[()] * len(values)]
    return [
        Mode(
            when,
            float(value.real),
            float(frequency_hz(value)),
            float(damping(value)),
            float(floor),
            buses,
            plant.side if plant else "",
            plant is not None and not plant.load_signs,
        )
        for value, floor, buses in zip(values, floors, named, strict=False)
    ]
