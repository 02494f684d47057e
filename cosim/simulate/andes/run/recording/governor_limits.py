"""The governors' own limits in a run: how much of a command they let through, and which were reached."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from cosim.core.types import Array
from cosim.simulate.andes.governors import governor_inputs, governor_models, room_pu
from cosim.simulate.andes.limiters import is_gate, is_limit
from cosim.simulate.andes.names import qualified_name
from cosim.simulate.run import ON_LIMIT_SHARE
from cosim.study.units import Units

_DOWN = 0
_UP = 1


class Injections:
    """Turns the outputs of the units' actuators into their injections.

    An inverter injects its actuator's output. A governor unit's injection is the move of its governors'
    set-points, as far as their limits allow. Their own response to frequency is not part of it, since they
    give that with no secondary control too.
    """

    def __init__(self, system: Any, units: Units) -> None:
        self._system = system
        self._units = units
        # For each commanded governor: its unit, its share of the command, and the range that it passes.
        self._unit_indices: Array = np.zeros(0, dtype=int)
        self._shares: Array = np.zeros(0)
        self._ranges_pu: Array = np.zeros((2, 0))
        self.update({})

    def update(self, moves_pu: Mapping[Any, float]) -> None:
        """Read the governors in service and their limits again, after a change to the system.

        `moves_pu` has the moves of set-points that no unit made, by each machine's idx. They use up room.
        """
        inputs = governor_inputs(self._system)
        unit_indices = []
        shares = []
        ranges_pu = []
        for unit in np.flatnonzero(self._units.governed):
            for governor in inputs.get(self._units.buses[unit], []):
                moved_pu = sum(moves_pu.get(machine.value("idx"), 0.0) for machine in governor.machines)
                unit_indices.append(unit)
                shares.append(governor.share)
                ranges_pu.append(governor.command_range_pu - moved_pu / governor.share)
        self._unit_indices = np.array(unit_indices, dtype=int)
        self._shares = np.array(shares)
        self._ranges_pu = np.reshape(ranges_pu, (-1, 2)).T

    def injection_pu(self, output_pu: Array) -> Array:
        """Return each unit's injection for these outputs of the actuators."""
        injection_pu = np.where(self._units.governed, 0.0, output_pu)
        if len(self._unit_indices):
            passed_pu = self._shares * output_pu[self._unit_indices].clip(*self._ranges_pu)
            np.add.at(injection_pu, self._unit_indices, passed_pu)
        return injection_pu


class _WatchedLimit(NamedTuple):
    """One end of one limit, for all governors of a model."""

    model: Any
    flag: Array
    """ANDES's own array, which is 1 while the limit acts."""
    starts_free: Array
    """True for the governors that did not start on it."""
    reached: Array
    """The number of steps in which it acted."""


class GovernorLimitLog:
    """Notes which governors reach a limit on their position or their rate.

    A limit that a governor starts on does not count, because the linear models have that one.
    """

    def __init__(self, system: Any) -> None:
        self._limits = []
        for model in governor_models(system):
            has_room = np.abs(room_pu(model)) > ON_LIMIT_SHARE * model.Sn.v / system.config.mva
            for direction, flag in _limit_flags(model):
                starts_free = has_room[direction] & (flag == 0)
                self._limits.append(_WatchedLimit(model, flag, starts_free, np.zeros(model.n)))

    def record(self) -> None:
        """Add the limits that act at the present step."""
        for limit in self._limits:
            # The valve of a tripped machine runs shut, and that moves nothing.
            limit.reached[:] += limit.flag * limit.model.ue.v

    def names(self) -> tuple[str, ...]:
        """Return the governors that have reached a limit so far."""
        names = {
            qualified_name(limit.model, uid)
            for limit in self._limits
            for uid in np.flatnonzero(limit.reached * limit.starts_free).tolist()
        }
        return tuple(sorted(names, key=lambda name: (len(name), name)))


def _limit_flags(model: Any) -> Iterator[tuple[int, Array]]:
    """Yield the flag of each limit of a governor model, with the direction in which it stops the power."""
    for discrete in model.discrete.values():
        if is_gate(discrete):
            yield _UP, discrete.z0
        elif is_limit(discrete):
            yield _DOWN, discrete.zl
            yield _UP, discrete.zu
        if hasattr(discrete, "rate_lower") and discrete.enable:
            yield _DOWN, discrete.zlr
            yield _UP, discrete.zur
