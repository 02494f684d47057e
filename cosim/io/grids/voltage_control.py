"""Which sources hold which voltages in the power flow, and how they share the reactive power."""

from collections import defaultdict

import numpy as np
from scipy import sparse

from cosim.core.errors import listing
from cosim.core.types import Array
from cosim.io.grids.network import BusType, Generator, Network, Source, VoltageControl
from cosim.io.grids.topology import Topology

_RELEASES = 8
"""How often a source may leave its limit, so that the search cannot cycle."""
_SLACK_PU = 1e-9


class Regulators:
    """Sources that hold one bus move together: Q = the file's Q + weight · level, within their limits."""

    def __init__(self, network: Network, topology: Topology, limited: bool) -> None:
        self._network = network
        self._topology = topology
        sources = topology.sources
        base_mva = network.base_mva
        self._start_pu = np.array([source.power_mva.imag for source in sources]) / base_mva
        self._group = np.full(len(sources), -1)
        self._weight = np.zeros(len(sources))
        self._low_pu = np.full(len(sources), -np.inf)
        self._high_pu = np.full(len(sources), np.inf)
        self._overruled: list[int] = []
        controls = {source: control for source in sources if (control := self._control(source))}
        plant_mva: dict[int, float] = defaultdict(float)
        for source in controls:
            plant_mva[source.bus] += source.rating_mva

        groups: dict[int, tuple[int, int, float]] = {}
        plants: dict[int, tuple[int, int, float]] = {}
        for place, source in sorted(enumerate(sources), key=lambda item: self._precedence(item[1])):
            if not (control := controls.get(source)):
                continue
            target = control.bus if topology.can_hold(source.bus, control.bus) else source.bus
            # As in PSS/E, a plant has one target, and a target one set-point.
            node = topology.node[target]
            own = (len(groups), topology.position[target], control.setpoint_pu)
            chosen = plants.get(topology.node[source.bus]) or groups.setdefault(node, own)
            plants[topology.node[source.bus]] = chosen
            if abs(chosen[2] - control.setpoint_pu) > 1e-3 or groups.get(node) != chosen:
                self._overruled.append(source.bus)
            self._group[place] = chosen[0]
            self._weight[place] = max(control.share, 1e-3) / 100 * source.rating_mva / plant_mva[source.bus]
            if limited and source.bus not in topology.swing_buses:
                self._low_pu[place] = control.min_mvar / base_mva
                self._high_pu[place] = control.max_mvar / base_mva
        self._held = np.array([group[1] for group in groups.values()])
        self._setpoint_pu = np.array([group[2] for group in groups.values()])
        self._level = np.zeros(len(groups))
        self._fixed = self._low_pu == self._high_pu
        self._side = np.select(
            [self._fixed | (self._start_pu >= self._high_pu), self._start_pu <= self._low_pu], [1, -1]
        )
        """1 at the upper limit, -1 at the lower."""
        self._releases = np.zeros(len(sources), dtype=int)

    def _control(self, source: Source) -> VoltageControl | None:
        """In MATPOWER, a generator at a load bus gives its scheduled reactive power."""
        at_load_bus = self._network.buses[source.bus].type == BusType.LOAD
        passive = (
            isinstance(source, Generator) and at_load_bus and source.bus not in self._topology.swing_buses
        )
        return None if passive else source.control

    def _precedence(self, source: Source) -> tuple[bool, bool, float, int, str]:
        """Whose set-point counts where they differ. The order of the records plays no part."""
        swing = source.bus in self._topology.swing_buses
        generator = isinstance(source, Generator)
        return not swing, not generator, -source.rating_mva, source.bus, str(source)

    def _wanted_pu(self) -> Array:
        return self._start_pu + self._weight * self._level[self._group]

    def reactive_pu(self) -> Array:
        return np.select([self._side > 0, self._side < 0], [self._high_pu, self._low_pu], self._wanted_pu())

    def _moving(self) -> Array:
        return (self._group >= 0) & (self._side == 0)

    def _in_control(self) -> Array:
        return np.unique(self._group[self._moving()])

    def constraints(self) -> tuple[Array, Array, sparse.csc_array]:
        """The buses that are held now, their set-points, and each bus's reactive power by each level."""
        groups = self._in_control()
        moving = np.flatnonzero(self._moving())
        position = self._topology.position
        rows = [position[self._topology.sources[place].bus] for place in moving]
        by_level = sparse.csc_array(
            (self._weight[moving], (rows, np.searchsorted(groups, self._group[moving]))),
            shape=(len(position), len(groups)),
        )
        return self._held[groups], self._setpoint_pu[groups], by_level

    def move(self, step: Array) -> None:
        self._level[self._in_control()] += step

    def stop_at_limits(self) -> bool:
        """True if a source has passed one."""
        wanted_pu = self._wanted_pu()
        past = self._moving() * (
            (wanted_pu > self._high_pu + _SLACK_PU).astype(int) - (wanted_pu < self._low_pu - _SLACK_PU)
        )
        self._side += past
        return bool(past.any())

    def leave_limits(self, voltage_pu: Array) -> bool:
        """True if a source is on a limit that its voltage no longer calls for."""
        wanted_pu = self._wanted_pu()
        excess_pu = (voltage_pu[self._held] - self._setpoint_pu)[self._group]
        inward = np.where(np.isin(self._group, self._in_control()), self.reactive_pu() - wanted_pu, excess_pu)
        freed = (self._side * inward > _SLACK_PU) & ~self._fixed & (self._releases < _RELEASES)
        # A group that comes back into control starts from where it stands.
        for place in np.flatnonzero(freed & ~np.isin(self._group, self._in_control())):
            gap_pu = (self.reactive_pu() - self._wanted_pu())[place]
            self._level[self._group[place]] += gap_pu / self._weight[place]
        self._side[freed] = 0
        self._releases += freed
        return bool(freed.any())

    def notes(self) -> list[str]:
        if not self._overruled:
            return []
        return [
            "Sources that hold one voltage disagree on its set-point or its bus, and the largest generator's "
            f"counts: at bus {listing(sorted(set(self._overruled)))}."
        ]
