"""The equilibria of a study's range of disturbances, and the knots that divide them."""

from dataclasses import dataclass

import numpy as np

from cosim.control.law import Law
from cosim.core.types import Array
from cosim.study.study import Study

# In shares of the largest step's equilibrium. Transients, and events beyond the range, go past it.
_FIRST_KNOT = 1 / 10
_LAST_KNOT = 1.5


@dataclass(frozen=True, eq=False)
class Equilibrium:
    segment: Array
    """The one that each unit is on."""
    command_pu: Array


def knot_commands_pu(study: Study, segments: int) -> Array:
    """(units, segments - 1): changes from the dispatch at rest, at which all units send the same message."""
    units = study.units
    largest_pu = study.max_step_mw / study.grid.base_mva
    rest_pu = units.equilibrium_command_pu(0.0)
    span_pu = np.max(
        [np.abs(units.equilibrium_command_pu(s * largest_pu) - rest_pu) for s in (-1, 1)], axis=0
    )
    return span_pu[:, None] * np.geomspace(_LAST_KNOT, _FIRST_KNOT, segments - 1)[::-1]


def equilibria(study: Study, segments: int) -> list[Equilibrium]:
    """One for each closed loop that the policy can settle in: its slopes, free units and message slopes."""
    units = study.units
    law = Law.of(study)
    rest_pu = units.equilibrium_command_pu(0.0)
    knots_pu = knot_commands_pu(study, segments)
    samples_pu = knot_commands_pu(study, max(segments, study.settings.training.segments, 3))
    found: dict[tuple, Equilibrium] = {}
    # A step moves the units of its own area alone, or of several.
    moved = np.unique(np.vstack([np.ones(len(units), dtype=bool), units.members]), axis=0)
    changes_pu = (
        side * column * own for own in moved[::-1] for column in samples_pu.T for side in (0.999, 1.001)
    )
    for change_pu in (0 * rest_pu, *changes_pu):
        for command_pu in (rest_pu + change_pu, rest_pu - change_pu):
            segment = (change_pu[:, None] > knots_pu).sum(axis=1)
            free = units.within_limits(command_pu)
            # Two digits, so that the two sides of a knot count as one message slope.
            stiffness = tuple(f"{law.message_slope(command_pu)[own][0]:.1e}" for own in units.members)
            found.setdefault((segment.tobytes(), free.tobytes(), stiffness), Equilibrium(segment, command_pu))
    return list(found.values())
