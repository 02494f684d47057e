"""The offsets of the units' messages, and how a new dispatch comes in without disturbing the grid.

A unit moves its command together with its offset, so its message does not change and the consensus has
nothing to correct. Only differences between offsets act, and their common part is chosen so that the
total injection of each control area stays as it is: restoring frequency is left to the law.
"""

from typing import NamedTuple

import numpy as np

from cosim.control.law import Law
from cosim.core.types import Array

# A long ramp is planned anew this often, because the losses move the price under it.
_REPLAN_S = 1.0
_STILL_PU = 1e-9
_MIN_RAMP_S = 1e-9

# The common shift of the messages is bracketed by growing steps, and then bisected.
_FIRST_SHIFT = 1e-12
_MAX_SHIFT = 1e30
_SHIFT_GROWTH = 16
_BISECTIONS = 40


class _Ramp(NamedTuple):
    """The way to a new dispatch. Injections move evenly, and a command's part beyond a limit moves at once.

    Attributes:
        start_s: When the ramp began.
        duration_s: How long it takes.
        messages: The messages at its start, which it leaves as they are.
        from_pu: The commands that the even movement starts from.
        move_pu: The whole change of each injection.
        end_pu: The commands at its end.
        optimal_pu: The dispatch that it heads for, from which it is planned anew.
        active: True for the units that can inject.
    """

    start_s: float
    duration_s: float
    messages: Array
    from_pu: Array
    move_pu: Array
    end_pu: Array
    optimal_pu: Array
    active: Array


class Offsets:
    """The offsets during one run. At first every unit is at its schedule, and all messages agree.

    Args:
        law: The units' law.
        rate_pu_per_s: How fast a ramp shifts power from some units to others.

    Attributes:
        values: Each unit's offset, which is taken off its message.
        left_s: The time until the present ramp ends.
    """

    def __init__(self, law: Law, rate_pu_per_s: float) -> None:
        self._law = law
        self._rate_pu_per_s = rate_pu_per_s
        self._reached_pu = np.zeros(len(law.units))
        self._ramp: _Ramp | None = None
        self.values = law.message(self._reached_pu)
        self.left_s = 0.0

    def aim(self, time_s: float, optimal_pu: Array, command_pu: Array, active: Array) -> None:
        """Start a ramp from the present commands to offsets with which the messages agree at `optimal_pu`."""
        law = self._law
        messages = law.message(command_pu) - self.values
        end_pu = np.array(optimal_pu, dtype=float)
        for in_area in law.units.members:
            working = in_area & active
            if working.any():
                disagreement = messages - messages[working].mean()
                balanced_pu = self._balanced_pu(law.message(optimal_pu) + disagreement, command_pu, working)
                end_pu[in_area] = balanced_pu[in_area]

        injection_pu = law.units.clip(command_pu)
        move_pu = active * (law.units.clip(end_pu) - injection_pu)
        from_pu = np.where(np.abs(move_pu) > _STILL_PU, injection_pu, end_pu)
        shifted_pu = float(np.abs(move_pu).sum()) / 2
        self.left_s = max(shifted_pu / self._rate_pu_per_s, _MIN_RAMP_S)
        self._ramp = _Ramp(time_s, self.left_s, messages, from_pu, move_pu, end_pu, optimal_pu, active)
        self._reached_pu = command_pu

    def advance(self, time_s: float, command_pu: Array) -> Array | None:
        """Move the offsets on, and return the change that each command must make. None without a ramp."""
        ramp = self._ramp
        if ramp is None:
            return None
        share = min((time_s - ramp.start_s) / ramp.duration_s, 1.0)
        is_over = share == 1
        reached_pu = ramp.end_pu if is_over else ramp.from_pu + share * ramp.move_pu
        change_pu = reached_pu - self._reached_pu
        self._reached_pu = reached_pu
        self.values = self._law.message(reached_pu) - ramp.messages
        self.left_s = (1 - share) * ramp.duration_s
        if is_over:
            self._ramp = None
        elif time_s - ramp.start_s >= _REPLAN_S:
            self.aim(time_s, ramp.optimal_pu, command_pu + change_pu, ramp.active)
        return change_pu

    def _balanced_pu(self, messages: Array, command_pu: Array, active: Array) -> Array:
        """Return the commands for these messages, after the smallest common shift that keeps the total.

        The total is that of the active units' injections at `command_pu`.
        """
        law = self._law
        total_pu = law.units.clip(command_pu)[active].sum()

        def excess_pu(shift: float) -> float:
            return float(law.units.clip(law.command_pu(messages + shift))[active].sum() - total_pu)

        side = np.sign(excess_pu(0.0))

        def is_too_small(shift: float) -> bool:
            return side * excess_pu(shift) > _STILL_PU

        too_small = 0.0
        enough = -side * _FIRST_SHIFT
        while is_too_small(enough) and abs(enough) < _MAX_SHIFT:
            too_small = enough
            enough = _SHIFT_GROWTH * enough
        for _ in range(_BISECTIONS):
            middle = (too_small + enough) / 2
            if is_too_small(middle):
                too_small = middle
            else:
                enough = middle
        return law.command_pu(messages + enough)
