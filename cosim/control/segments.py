"""Curves of straight segments through zero, one for each unit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cosim.core.types import Array


@dataclass(frozen=True, eq=False)
class Segments:
    """Arguments and values have the units along their last axis."""

    knots: Array
    """(units, K), ascending."""
    slopes: Array
    """(units, K + 1); `slopes[:, j]` holds to the left of `knots[:, j]`."""

    @cached_property
    def at_knots(self) -> Array:
        # Summed outward from zero, so that distant knots cost no digits near it.
        above = np.maximum(self.knots, 0)
        below = np.minimum(self.knots, 0)
        rising = np.cumsum(self.slopes[:, :-1] * np.diff(above, prepend=0), axis=1)
        falling = np.cumsum((self.slopes[:, 1:] * np.diff(below, append=0))[:, ::-1], axis=1)[:, ::-1]
        return rising - falling

    @cached_property
    def intercepts(self) -> Array:
        left, right = (
            self.at_knots - part * self.knots for part in (self.slopes[:, :-1], self.slopes[:, 1:])
        )
        # Each segment is anchored at its end nearer to zero, and the one that holds zero at zero.
        from_right = np.pad(left * (self.knots < 0), ((0, 0), (0, 1)))
        return from_right + np.pad(right * (self.knots > 0), ((0, 0), (1, 0)))

    @cached_property
    def _rows(self) -> Array:
        return np.arange(len(self.knots))

    def evaluate(self, argument: Array) -> tuple[Array, Array]:
        """The values, and the slopes to their right."""
        segment = (argument[..., None] >= self.knots).sum(axis=-1)
        slope = self.slopes[self._rows, segment]
        return slope * argument + self.intercepts[self._rows, segment], slope

    def invert(self, value: Array) -> Array:
        """For curves with no flat part."""
        segment = (np.asarray(value)[..., None] >= self.at_knots).sum(axis=-1)
        return (value - self.intercepts[self._rows, segment]) / self.slopes[self._rows, segment]

    def corners(self, span: Array) -> tuple[Array, Array]:
        """(units, K + 2): arguments and values at the knots within each unit's span, and at its ends."""
        reach = span[:, None]
        arguments = np.hstack([-reach, self.knots.clip(-reach, reach), reach])
        return arguments, self.evaluate(arguments.T)[0].T


def flaw(
    knots: Array, slopes: Array, buses: tuple[object, ...], names: tuple[str, str], *, flat: bool
) -> str:
    """What keeps these from being rising curves, if anything. `flat` allows slopes of zero."""
    knots_name, slopes_name = names
    if knots.ndim != 2 or not knots.size:
        return "'units' has no curves"
    if len(knots) != len(buses):
        return f"'{knots_name}' needs a row for each bus"
    if slopes.shape != (len(buses), knots.shape[1] + 1):
        return f"'{slopes_name}' needs one more entry than '{knots_name}'"
    with np.errstate(invalid="ignore"):
        ascending = np.isfinite(knots).all(axis=1) & (np.diff(knots) >= 0).all(axis=1)
    if not ascending.all():
        return f"'{knots_name}' of bus {buses[ascending.argmin()]} do not ascend"
    rising = (np.isfinite(slopes) & (slopes >= 0 if flat else slopes > 0)).all(axis=1)
    wanted = "zero or more" if flat else "positive"
    return "" if rising.all() else f"'{slopes_name}' of bus {buses[rising.argmin()]} are not all {wanted}"
