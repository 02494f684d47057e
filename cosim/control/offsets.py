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


class _Ramp(NamedTuple):
    """Injections move evenly. The part of a command that is beyond a limit moves at once."""

    start_s: float
    duration_s: float
    messages: Array
    from_pu: Array
    move_pu: Array
    end_pu: Array


class Offsets:
    def __init__(self, law: Law, rate_pu_per_s: float) -> None:
        """At first every unit is at its schedule, and all messages agree."""
        self._law = law
        self._rate_pu_per_s = rate_pu_per_s
        self._reached_pu = np.zeros(len(law.units))
        self.values = law.message(self._reached_pu)
        self.left_s = 0.0
        """Until the ramp ends."""
        self._ramp: _Ramp | None = None

    def aim(self, time_s: float, optimal_pu: Array, command_pu: Array, active: Array) -> None:
        """Head for offsets with which the messages agree at the commands `optimal_pu`."""
        self._goal, clip = (optimal_pu, active), self._law.units.clip
        messages = self._law.message(command_pu) - self.values
        end_pu = np.array(optimal_pu, dtype=float)
        for own in self._law.units.members:
            if (own & active).any():
                unsettled = messages - messages[own & active].mean()
                end_pu[own] = self._balanced_pu(
                    self._law.message(optimal_pu) + unsettled, command_pu, own & active
                )[own]
        move_pu = active * (clip(end_pu) - clip(command_pu))
        from_pu = np.where(np.abs(move_pu) > _STILL_PU, clip(command_pu), end_pu)
        self.left_s = max(float(np.abs(move_pu).sum()) / 2 / self._rate_pu_per_s, 1e-9)
        self._ramp = _Ramp(time_s, self.left_s, messages, from_pu, move_pu, end_pu)
        self._reached_pu = command_pu

    def advance(self, time_s: float, command_pu: Array) -> Array | None:
        """Move the offsets on, and give the change that goes with it in each command. None at rest."""
        if (ramp := self._ramp) is None:
            return None
        share = min((time_s - ramp.start_s) / ramp.duration_s, 1.0)
        reached_pu = ramp.end_pu if share == 1 else ramp.from_pu + share * ramp.move_pu
        change_pu = reached_pu - self._reached_pu
        self._reached_pu = reached_pu
        self.values = self._law.message(reached_pu) - ramp.messages
        self.left_s = (1 - share) * ramp.duration_s
        if share == 1:
            self._ramp = None
        elif time_s - ramp.start_s >= _REPLAN_S:
            optimal_pu, active = self._goal
            self.aim(time_s, optimal_pu, command_pu + change_pu, active)
        return change_pu

    def _balanced_pu(self, messages: Array, command_pu: Array, active: Array) -> Array:
        """The commands for these messages, all shifted by the least that gives the total of `command_pu`."""
        law = self._law
        total_pu = law.units.clip(command_pu)[active].sum()

        def excess_pu(shift: float) -> float:
            return float(law.units.clip(law.command_pu(messages + shift))[active].sum() - total_pu)

        side = np.sign(excess_pu(0.0))
        near = 0.0
        far = -side * 1e-12
        while side * excess_pu(far) > _STILL_PU and abs(far) < 1e30:
            near = far
            far = 16 * far
        for _ in range(40):
            middle = (near + far) / 2
            near, far = (middle, far) if side * excess_pu(middle) > _STILL_PU else (near, middle)
        return law.command_pu(messages + far)
