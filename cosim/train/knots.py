"""The equilibria of a study's range of disturbances, and the knots that divide them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cosim.control.law import Law
from cosim.core.types import Array
from cosim.study.study import Study

# As fractions of the largest step's equilibrium. Transients, and events beyond the range, go past it.
_FIRST_KNOT = 1 / 10
_LAST_KNOT = 1.5
_JUST_BELOW_AND_ABOVE = (0.999, 1.001)
# Limits and message slopes change over the range even where the policy is a straight line.
_MIN_SAMPLED_SEGMENTS = 3


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """A steady state of the closed loop."""

    segment: Array
    """(units,): the segment of its curve that each unit is on, counted outward from zero."""
    command_pu: Array
    """(units,): each unit's command."""


def knot_commands_pu(study: Study, segments: int) -> Array:
    """Return the commands at the knots, of shape (units, segments - 1), as changes from the initial dispatch.

    At each knot, all units send the same message.
    """
    units = study.units
    max_step_pu = study.max_step_mw / study.grid.base_mva
    initial_pu = units.equilibrium_command_pu(0.0)
    fall_pu = units.equilibrium_command_pu(-max_step_pu) - initial_pu
    rise_pu = units.equilibrium_command_pu(max_step_pu) - initial_pu
    span_pu = np.maximum(np.abs(fall_pu), np.abs(rise_pu))
    # From the outside in, so that a single knot is the last one.
    fractions = np.geomspace(_LAST_KNOT, _FIRST_KNOT, segments - 1)[::-1]
    return span_pu[:, None] * fractions


def equilibria(study: Study, segments: int) -> list[Equilibrium]:
    """Return one equilibrium for each linear closed loop that a policy of so many segments can settle in.

    Two loops differ in the units' segments, in the units that are at a limit, or in the messages' slopes.
    """
    units = study.units
    law = Law.of(study)
    initial_pu = units.equilibrium_command_pu(0.0)
    knots_pu = knot_commands_pu(study, segments)
    by_loop: dict[tuple, Equilibrium] = {}
    for change_pu in _sampled_changes_pu(study, segments):
        segment = (change_pu[:, None] > knots_pu).sum(axis=1)
        for command_pu in (initial_pu + change_pu, initial_pu - change_pu):
            is_free = units.within_limits(command_pu)
            message_slopes = law.message_slope(command_pu)
            # Two digits, so that the two sides of a knot count as one message slope.
            area_slopes = tuple(f"{message_slopes[in_area][0]:.1e}" for in_area in units.members)
            loop = (segment.tobytes(), is_free.tobytes(), area_slopes)
            by_loop.setdefault(loop, Equilibrium(segment, command_pu))
    return list(by_loop.values())


def _sampled_changes_pu(study: Study, segments: int) -> Iterator[Array]:
    """Yield the sizes of the units' changes from the initial dispatch: none, and each side of each knot."""
    units = study.units
    sampled_segments = max(segments, study.settings.training.segments, _MIN_SAMPLED_SEGMENTS)
    knots_pu = knot_commands_pu(study, sampled_segments)
    # A step moves the units of its own area alone, or of several.
    all_units = np.ones(len(units), dtype=bool)
    groups = np.unique(np.vstack([all_units, units.members]), axis=0)
    yield np.zeros(len(units))
    for is_moved in groups[::-1]:
        for knot_pu in knots_pu.T:
            for factor in _JUST_BELOW_AND_ABOVE:
                yield factor * knot_pu * is_moved
