"""The equilibria that a run starts from and ends at, and their modes."""

from collections.abc import Sequence

import numpy as np

from cosim.control.controller import Controller
from cosim.control.policy import Policy
from cosim.control.sampled import Sampler
from cosim.control.segments import Segments
from cosim.core.types import Array
from cosim.linear.loop import Loop
from cosim.linear.plant import Plant, full_plants
from cosim.linear.stability import OperatingPoint, Stability, When, analyse, analyse_bare
from cosim.simulate.run import Run
from cosim.simulate.settling import final_offset_hz, rests_off_nominal
from cosim.study.study import Study


def stability_of(study: Study, controller: Controller, run: Run, rest_plants: Sequence[Plant]) -> Stability:
    """A sampled controller cannot be linearised, and has no modes."""
    if isinstance(controller, Sampler):
        return Stability((), 0)
    if controller is not None:
        return analyse(operating_points(study, controller, run, rest_plants))
    plants: list[tuple[When, Plant]] = [("at rest", plant) for plant in rest_plants]
    if run.final.descriptors:
        plants += [("after the event", plant) for plant in full_plants(study, run.final.descriptors)]
    return analyse_bare(plants, study.settings.tolerances.damping)


def operating_points(
    study: Study, policy: Policy, run: Run, rest_plants: Sequence[Plant]
) -> list[OperatingPoint]:
    """At rest, and where the run ended if it got there: on each side, and on both sides of a kink."""
    units = study.units
    rest_pu = units.equilibrium_command_pu(0.0)
    everyone = np.ones(len(units), dtype=bool)
    if run.redispatch.dispatches:
        rest_pu = 0 * rest_pu if run.redispatch.start_pu is None else run.redispatch.start_pu
    loops: list[tuple[When, Loop]] = [
        ("at rest", Loop(study, plant, rest_pu, study.graph, everyone)) for plant in rest_plants
    ]
    if run.completed:
        plants = full_plants(study, run.final.descriptors) if run.final.descriptors else rest_plants
        final_pu = _final_command_pu(study, run)
        free = run.final.active & run.final_units(units).within_limits(final_pu)
        loops += [
            ("after the event", Loop(study, plant, final_pu, run.final.graph, free)) for plant in plants
        ]
    points = []
    for when, loop in loops:
        # A run stops within the tolerance of its equilibrium, so a kink that near counts.
        tolerance_pu = study.settings.tolerances.dispatch * np.abs(loop.command_pu) + 1e-9
        sides = [policy.slope(policy.state(loop.command_pu + side * tolerance_pu)) for side in (-1, 1)]
        if policy.proportional_path:
            off_nominal = when != "at rest" and rests_off_nominal(study, run) and not run.ends_moving
            droops = _droops_near(
                study, policy.proportional_path, -final_offset_hz(study, run) if off_nominal else 0.0
            )
            sides = [np.r_[slopes, own] for slopes in sides for own in droops]
        points += [OperatingPoint(when, loop, slopes) for slopes in np.unique(sides, axis=0)]
    return points


def _droops_near(study: Study, path: Segments, error_hz: float) -> list[Array]:
    """On both sides of where frequency rests, and at the ends of its tolerance."""
    offsets_hz = study.settings.tolerances.frequency_hz * np.array([-1, -1e-9, 1e-9, 1])
    return list(path.evaluate(np.outer(error_hz + offsets_hz, np.ones(len(study.units))))[1])


def _final_command_pu(study: Study, run: Run) -> Array:
    """Where a settled run stands, and where any other is bound for."""
    command_pu = run.traces.command_mw[-1] / study.grid.base_mva
    if (
        run.ending != "settled"
        and not run.redispatch.dispatches
        and run.final.active.any()
        and len(run.final.graph.parts()) == len(study.units.members)
    ):
        demand_pu = run.final.area_demand_mw / study.grid.base_mva
        command_pu[run.final.active] = (
            run.final_units(study.units).select(run.final.active).equilibrium_command_pu(demand_pu)
        )
    return command_pu
