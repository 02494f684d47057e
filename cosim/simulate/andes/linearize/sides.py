"""The sides of an operating point that lies in a deadband or on a limit.

The equations have a corner at such a point, so the grid has another linearisation on each side of it:
frequency may be low or high, and inside or outside the deadbands. A governor stays on its limit if the
frequency presses it there. Any other device is held on its limit with frequency low, and is free with
frequency high.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from andes.core.discrete import AntiWindup

from cosim.core.types import Array
from cosim.simulate.andes.limiters import gate_flags, is_gate, limiter_flags
from cosim.simulate.andes.linearize.deadbands import (
    WIDEST_DEADBAND_PU,
    FrequencyDeadband,
    deadbands,
    frequency_deadbands,
)
from cosim.simulate.andes.linearize.resting_limits import RestingLimit, limits_of_governors

_INSIDE_DEADBAND_PU = 1e-12
"""A deviation of frequency that only a deadband of no width passes."""
_LOW = -1
_HIGH = 1
_BAND_WORDS = {True: "outside the deadbands", False: "inside the deadbands"}
_DIRECTION_WORDS = {_LOW: "with frequency low", _HIGH: "with frequency high"}


class SideKey(NamedTuple):
    """Where the frequency is, on one side of the operating point."""

    outside_deadbands: bool
    direction: int
    """The sign of the frequency's deviation."""


SIDE_KEYS = (SideKey(True, _LOW), SideKey(True, _HIGH), SideKey(False, _LOW), SideKey(False, _HIGH))
"""All sides. The first is the one that a rise in load meets."""


@dataclass(eq=False)
class Side:
    """How the limiters and deadbands stand on one side of an operating point."""

    flags: dict[Any, dict[str, Array]] = field(default_factory=dict)
    """For each model, the flags that take the place of ANDES's own."""
    held: set[int] = field(default_factory=set)
    """The rows of the states that stay on their limit."""
    free: set[int] = field(default_factory=set)
    """The rows of the states that leave their limit."""

    def override(self, discrete: Any, flags: dict[str, Array]) -> None:
        """Use these flags in place of the ones that a limiter, gate or deadband sets."""
        self.flags.setdefault(discrete.owner, {}).update(flags)

    def impose(self) -> None:
        """Write the flags into ANDES's models. Call it inside `undisturbed`."""
        for model, flags in self.flags.items():
            inputs = model.get_inputs()
            for name in flags.keys() & inputs.keys():
                inputs[name][:] = flags[name]

    def decide(self, limit: RestingLimit, held: Array | bool) -> None:
        """Keep the devices that touch a limit on it where `held` is true, and let the others move off it.

        Devices that do not touch the limit stay as ANDES has them.
        """
        limiter = limit.limiter
        touching = limit.touching
        stays = touching & held
        if isinstance(limiter, AntiWindup):
            self.held.update(limiter.state.a[stays].tolist())
            self.free.update(limiter.state.a[touching & ~stays].tolist())
        elif is_gate(limiter):
            self.override(limiter, gate_flags(limiter, is_less=np.where(touching, ~stays, limiter.z1 > 0)))
        else:
            below = np.where(touching, stays & limit.at_lower, limiter.zl > 0)
            above = np.where(touching, stays & ~limit.at_lower, limiter.zu > 0)
            self.override(limiter, limiter_flags(limiter, below, above))

    def has_decided(self, limiter: Any) -> bool:
        """Return whether this is an anti-windup limiter with a state that this side holds or frees."""
        if not isinstance(limiter, AntiWindup):
            return False
        return not (self.held | self.free).isdisjoint(limiter.state.a.tolist())

    def flag_bytes(self) -> bytes:
        """Return the flags' values, which are equal for two sides of a system that have the same flags."""
        return b"".join(flag.tobytes() for flags in self.flags.values() for flag in flags.values())


def present_side(system: Any) -> Side:
    """Return the side that ANDES is on, except that a deadband of no width passes an input of zero too."""
    side = Side()
    for band in deadbands(system):
        has_no_width = band.lower.v >= band.upper.v
        above = (band.zu > 0) | ((band.zi > 0) & has_no_width)
        side.override(band, limiter_flags(band, below=band.zl > 0, above=above))
    return side


def all_sides(system: Any, resting_limits: Sequence[RestingLimit]) -> dict[SideKey, Side]:
    """Return each side of the present state, given the limits that devices other than governors rest on."""
    return {key: _side(system, key, resting_limits) for key in SIDE_KEYS}


def _side(system: Any, key: SideKey, resting_limits: Sequence[RestingLimit]) -> Side:
    side = present_side(system)
    frequency_is_low = key.direction == _LOW
    for limit in resting_limits:
        side.decide(limit, held=frequency_is_low)

    size_pu = WIDEST_DEADBAND_PU if key.outside_deadbands else _INSIDE_DEADBAND_PU
    for deadband in frequency_deadbands(system):
        _set_deadband(side, deadband, deviation_pu=key.direction * size_pu)

    for limit in limits_of_governors(system):
        # A low frequency opens the valves, and so presses them against their upper limits.
        side.decide(limit, held=limit.at_upper if frequency_is_low else limit.at_lower)
    return side


def _set_deadband(side: Side, deadband: FrequencyDeadband, deviation_pu: float) -> None:
    """Give a deadband the flags that it has at this deviation of frequency."""
    band = deadband.band
    signal = deadband.input_per_pu * deviation_pu
    below = signal < band.lower.v
    side.override(band, limiter_flags(band, below, above=signal > band.upper.v))
    # A plant controller has one droop for each direction, and this gate chooses between them.
    droop_gate = band.owner.discrete.get("fdlt0")
    if droop_gate is not None:
        side.override(droop_gate, gate_flags(droop_gate, is_less=below))


def side_name(keys: Sequence[SideKey]) -> str:
    """Return the words for the sides that share one linearisation, or nothing if all of them do."""
    bands = {key.outside_deadbands for key in keys}
    directions = {key.direction for key in keys}
    has_every_combination = len(keys) == len(bands) * len(directions)
    if not has_every_combination:
        return ", or ".join(side_name([key]) for key in keys)
    words = []
    if len(bands) == 1:
        words.append(_BAND_WORDS[bands.pop()])
    if len(directions) == 1:
        words.append(_DIRECTION_WORDS[directions.pop()])
    return " ".join(words)
