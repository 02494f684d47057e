"""The equilibria that a run starts from and ends at, and their modes."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from cosim.control.controller import Controller
from cosim.control.policy import Policy
from cosim.control.sampled import Sampler
from cosim.core.types import Array
from cosim.linear.loop import Loop
from cosim.linear.plant import Plant, full_plants
from cosim.linear.slopes import Slopes
from cosim.linear.stability import OperatingPoint, Stability, When, analyse, analyse_bare
from cosim.simulate.run import Run
from cosim.simulate.settling import final_offset_hz, rests_off_nominal
from cosim.study.study import Study

_JUST_BESIDE = 1e-9
"""An offset that lands on one side of a kink, and is otherwise negligible."""


def stability_of(study: Study, controller: Controller, run: Run, rest_plants: Sequence[Plant]) -> Stability:
    """Return a controller's modes at the initial operating point, and where its run ended.

    `rest_plants` are the linearisations at the initial operating point. A sampled controller cannot be
    linearised, and has no modes.
    """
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
    """Return the points at which a policy's modes are taken: the start, and the end of a completed run."""
    points = initial_points(study, policy, rest_plants, _initial_command_pu(study, run))
    if run.completed:
        points += _final_points(study, policy, run, rest_plants)
    return points


def initial_points(
    study: Study, policy: Policy, plants: Sequence[Plant], command_pu: Array
) -> list[OperatingPoint]:
    """Return the points before any event: one for each linearisation, and for each side of a kink."""
    loops = [Loop.intact(study, plant, command_pu) for plant in plants]
    slopes = _slopes_near(study, policy, command_pu, error_hz=0.0)
    return [OperatingPoint("at rest", loop, each) for loop, each in product(loops, slopes)]


def _final_points(
    study: Study, policy: Policy, run: Run, rest_plants: Sequence[Plant]
) -> list[OperatingPoint]:
    """Return the points after the event: one for each linearisation, and for each side of a kink."""
    plants = full_plants(study, run.final.descriptors) if run.final.descriptors else rest_plants
    command_pu = _final_command_pu(study, run)
    is_free = run.final.active & run.final_units(study.units).within_limits(command_pu)
    loops = [Loop(study, plant, command_pu, run.final.graph, is_free) for plant in plants]

    error_hz = 0.0
    if policy.proportional_path and rests_off_nominal(study, run) and not run.ends_moving:
        error_hz = -final_offset_hz(study, run)
    slopes = _slopes_near(study, policy, command_pu, error_hz)
    return [OperatingPoint("after the event", loop, each) for loop, each in product(loops, slopes)]


def _slopes_near(study: Study, policy: Policy, command_pu: Array, error_hz: float) -> list[Slopes]:
    """Return the different slopes that the policy has near these commands and this frequency error.

    A run stops within the study's tolerances of its equilibrium, so a kink that near counts.
    """
    tolerances = study.settings.tolerances
    tolerance_pu = tolerances.dispatch * np.abs(command_pu) + _JUST_BESIDE
    below = policy.slope(policy.state(command_pu - tolerance_pu))
    above = policy.slope(policy.state(command_pu + tolerance_pu))
    integral = np.unique([below, above], axis=0)
    if not policy.proportional_path:
        return [Slopes(slopes) for slopes in integral]

    # Just beside the error on both sides, and at both ends of its tolerance.
    errors_hz = error_hz + tolerances.frequency_hz * np.array([-1, -_JUST_BESIDE, _JUST_BESIDE, 1])
    _, at_errors = policy.proportional_path.evaluate(np.outer(errors_hz, np.ones(len(study.units))))
    proportional = np.unique(at_errors, axis=0)
    return [Slopes(*both) for both in product(integral, proportional)]


def _initial_command_pu(study: Study, run: Run) -> Array:
    """Return the commands before any event. With an AC dispatch in the loop, its first result sets them."""
    if not run.redispatch.dispatches:
        return study.units.equilibrium_command_pu(0.0)
    if run.redispatch.start_pu is None:
        return np.zeros(len(study.units))
    return run.redispatch.start_pu


def _final_command_pu(study: Study, run: Run) -> Array:
    """Return the commands at the end of a settled run, or those that any other run is heading for."""
    command_pu = run.traces.command_mw[-1] / study.grid.base_mva
    if run.ending == "settled" or run.redispatch.dispatches:
        return command_pu
    active = run.final.active
    areas_are_connected = len(run.final.graph.parts()) == len(study.units.members)
    if active.any() and areas_are_connected:
        active_units = run.final_units(study.units).select(active)
        demand_pu = run.final.area_demand_mw / study.grid.base_mva
        command_pu[active] = active_units.equilibrium_command_pu(demand_pu)
    return command_pu
