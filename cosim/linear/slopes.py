"""The slopes of a policy's two paths: the integral path, and the proportional path if it has one."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cosim.core.types import Array


@dataclass(frozen=True, eq=False)
class Slopes:
    """One slope for each unit on each path. They are the gains of the linearised controller.

    Attributes:
        integral: From a unit's integral state to its command, in p.u./rad.
        proportional: From a unit's frequency error to its command, in p.u./Hz. None without that path.
    """

    integral: Array
    proportional: Array | None = None

    def scaled(self, factor: float) -> "Slopes":
        """Return the slopes of both paths times a factor."""
        if self.proportional is None:
            return Slopes(factor * self.integral)
        return Slopes(factor * self.integral, factor * self.proportional)

    def stacked(self) -> Array:
        """Return one vector with the integral slopes first, as a proof and a checkpoint hold them."""
        if self.proportional is None:
            return self.integral
        return np.concatenate([self.integral, self.proportional])

    @classmethod
    def from_stacked(cls, stacked: Array, unit_count: int) -> "Slopes":
        """Return the slopes that `stacked()` has put into one vector."""
        if len(stacked) == unit_count:
            return cls(stacked)
        return cls(stacked[:unit_count], stacked[unit_count:])


class SlopeRanges(NamedTuple):
    """The minimum and the maximum slope of each of a policy's curves."""

    low: Slopes
    high: Slopes

    @property
    def has_proportional_path(self) -> bool:
        return self.low.proportional is not None
