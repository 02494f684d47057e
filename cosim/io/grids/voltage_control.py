"""Which sources hold which voltages in the power flow, and how they share the reactive power."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cosim.core.errors import listing
from cosim.core.types import Array
from cosim.io.grids.network import BusType, Generator, Network, Source, VoltageControl
from cosim.io.grids.topology import Topology

# How often a source may leave its limit, so that the search cannot cycle.
_MAX_RELEASES = 8
_LIMIT_TOLERANCE_PU = 1e-9
_SETPOINT_TOLERANCE_PU = 1e-3
# A plant that the file gives no share must still be able to hold a bus by itself.
_MIN_SHARE_PERCENT = 1e-3
_NO_GROUP = -1
# A source's state is also the sign of the limit that it is on.
_AT_MAX = 1
_AT_MIN = -1
_FREE = 0


class HeldVoltages(NamedTuple):
    """The power flow's equations for the groups of sources that are in control, with one entry for each.

    Attributes:
        positions: The index of the bus that the group holds.
        setpoint_pu: The voltage at which it holds it.
        reactive_by_level: The derivative of each bus's reactive supply by each group's level.
    """

    positions: Array
    setpoint_pu: Array
    reactive_by_level: sparse.csc_array


class _Group(NamedTuple):
    """The sources that hold one bus."""

    number: int
    held_position: int
    setpoint_pu: float


class Regulators:
    """The reactive power of each source during one power flow, in the order of `topology.sources`.

    Sources that hold one bus form a group and move together, within their limits:
    Q = the file's Q + the source's weight · the group's level. With `limited` false, they have no limits.
    """

    def __init__(self, network: Network, topology: Topology, limited: bool) -> None:
        self._network = network
        self._topology = topology
        sources = topology.sources
        controls = self._active_controls()
        self._scheduled_pu = np.array([source.power_mva.imag for source in sources]) / network.base_mva
        self._weight = self._weights(controls)

        self._group = np.full(len(sources), _NO_GROUP)
        self._overruled_buses: set[int] = set()
        groups = self._form_groups(controls)
        self._held_position = np.array([group.held_position for group in groups])
        self._setpoint_pu = np.array([group.setpoint_pu for group in groups])
        self._level = np.zeros(len(groups))

        self._min_pu = np.full(len(sources), -np.inf)
        self._max_pu = np.full(len(sources), np.inf)
        for index, control in controls.items():
            if limited and sources[index].bus not in topology.swing_buses:
                self._min_pu[index] = control.min_mvar / network.base_mva
                self._max_pu[index] = control.max_mvar / network.base_mva
        self._has_no_range = self._min_pu == self._max_pu
        starts_at_max = self._has_no_range | (self._scheduled_pu >= self._max_pu)
        starts_at_min = self._scheduled_pu <= self._min_pu
        self._state = np.select([starts_at_max, starts_at_min], [_AT_MAX, _AT_MIN], _FREE)
        self._release_count = np.zeros(len(sources), dtype=int)

    def reactive_pu(self) -> Array:
        """Return each source's reactive power."""
        on_limit = [self._state == _AT_MAX, self._state == _AT_MIN]
        return np.select(on_limit, [self._max_pu, self._min_pu], self._unlimited_pu())

    def held_voltages(self) -> HeldVoltages:
        """Return the equations of the groups that have a source off its limits."""
        groups = self._groups_in_control()
        regulating = np.flatnonzero(self._is_regulating())
        position = self._topology.position
        rows = [position[self._topology.sources[index].bus] for index in regulating]
        columns = np.searchsorted(groups, self._group[regulating])
        reactive_by_level = sparse.csc_array(
            (self._weight[regulating], (rows, columns)), shape=(len(position), len(groups))
        )
        return HeldVoltages(self._held_position[groups], self._setpoint_pu[groups], reactive_by_level)

    def move_levels(self, step: Array) -> None:
        """Add Newton's step to the level of each group in `held_voltages`."""
        self._level[self._groups_in_control()] += step

    def stop_at_limits(self) -> bool:
        """Put each source that has passed a limit on it, and return whether there was any."""
        unlimited_pu = self._unlimited_pu()
        regulating = self._is_regulating()
        above = regulating & (unlimited_pu > self._max_pu + _LIMIT_TOLERANCE_PU)
        below = regulating & (unlimited_pu < self._min_pu - _LIMIT_TOLERANCE_PU)
        self._state[above] = _AT_MAX
        self._state[below] = _AT_MIN
        return bool(above.any() or below.any())

    def leave_limits(self, voltage_pu: Array) -> bool:
        """Release each source whose limit the voltages no longer call for. Return whether there was any."""
        group_in_control = np.isin(self._group, self._groups_in_control())
        # Positive where a source should give less: its group's level says so, or else the held voltage does.
        above_level_pu = self.reactive_pu() - self._unlimited_pu()
        overvoltage_pu = (voltage_pu[self._held_position] - self._setpoint_pu)[self._group]
        excess_pu = np.where(group_in_control, above_level_pu, overvoltage_pu)
        may_leave = ~self._has_no_range & (self._release_count < _MAX_RELEASES)
        released = may_leave & (self._state * excess_pu > _LIMIT_TOLERANCE_PU)

        # A group that comes back into control starts from where it stands.
        for index in np.flatnonzero(released & ~group_in_control):
            gap_pu = (self.reactive_pu() - self._unlimited_pu())[index]
            self._level[self._group[index]] += gap_pu / self._weight[index]
        self._state[released] = _FREE
        self._release_count += released
        return bool(released.any())

    def notes(self) -> list[str]:
        """Return a sentence on the sources whose set-point or regulated bus was overruled, if any was."""
        if not self._overruled_buses:
            return []
        return [
            "Sources that hold one voltage disagree on its set-point or its bus, and the largest generator's "
            f"counts: at bus {listing(sorted(self._overruled_buses))}."
        ]

    def _active_controls(self) -> dict[int, VoltageControl]:
        """Return the control of each source that holds a voltage, by the source's index."""
        controls = {}
        for index, source in enumerate(self._topology.sources):
            if source.control and not self._is_generator_at_load_bus(source):
                controls[index] = source.control
        return controls

    def _is_generator_at_load_bus(self, source: Source) -> bool:
        """In MATPOWER, such a generator gives its scheduled reactive power."""
        if not isinstance(source, Generator) or source.bus in self._topology.swing_buses:
            return False
        return self._network.buses[source.bus].type == BusType.LOAD

    def _weights(self, controls: dict[int, VoltageControl]) -> Array:
        """Return each source's weight: its plant's share, divided among the plant's sources by rating."""
        sources = self._topology.sources
        plant_mva: dict[int, float] = defaultdict(float)
        for index in controls:
            plant_mva[sources[index].bus] += sources[index].rating_mva
        weight = np.zeros(len(sources))
        for index, control in controls.items():
            source = sources[index]
            plant_share = max(control.share_percent, _MIN_SHARE_PERCENT) / 100
            weight[index] = plant_share * source.rating_mva / plant_mva[source.bus]
        return weight

    def _form_groups(self, controls: dict[int, VoltageControl]) -> list[_Group]:
        """Put each source in a group, and return the groups.

        As in PSS/E, a plant holds one bus and a bus has one set-point. The first source decides both.
        """
        topology = self._topology
        group_holding: dict[int, _Group] = {}
        group_of_plant: dict[int, _Group] = {}
        for index in sorted(controls, key=self._precedence):
            bus = topology.sources[index].bus
            control = controls[index]
            held_bus = control.bus if topology.can_hold(bus, control.bus) else bus
            held_node = topology.node[held_bus]
            plant_node = topology.node[bus]
            if plant_node not in group_of_plant:
                new_group = _Group(len(group_holding), topology.position[held_bus], control.setpoint_pu)
                group_of_plant[plant_node] = group_holding.setdefault(held_node, new_group)
            group = group_of_plant[plant_node]
            self._group[index] = group.number

            other_setpoint = abs(group.setpoint_pu - control.setpoint_pu) > _SETPOINT_TOLERANCE_PU
            other_bus = group_holding.get(held_node) != group
            if other_setpoint or other_bus:
                self._overruled_buses.add(bus)
        return list(group_holding.values())

    def _precedence(self, index: int) -> tuple[bool, bool, float, int, str]:
        """Return a key that sorts swing buses first, then generators, then by falling rating.

        The order of the file's records plays no part.
        """
        source = self._topology.sources[index]
        at_swing_bus = source.bus in self._topology.swing_buses
        is_generator = isinstance(source, Generator)
        return not at_swing_bus, not is_generator, -source.rating_mva, source.bus, str(source)

    def _unlimited_pu(self) -> Array:
        """Return the reactive power that its group's level asks of each source."""
        return self._scheduled_pu + self._weight * self._level[self._group]

    def _is_regulating(self) -> Array:
        return (self._group != _NO_GROUP) & (self._state == _FREE)

    def _groups_in_control(self) -> Array:
        return np.unique(self._group[self._is_regulating()])
