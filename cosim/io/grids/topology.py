"""The part of a network that is energised."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from cosim.core.errors import InputError, listing
from cosim.io.grids.network import Branch, BusType, Generator, Load, Network, Shunt, Source, total_mw
from cosim.io.grids.solution import Voltages


class Topology:
    """An island is energised if it has a swing bus, a generator and more than one bus."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self.notes: list[str] = []
        buses = [number for number, bus in network.buses.items() if bus.type != BusType.ISOLATED]
        self._island = _parts(buses, network.branches)
        self.swing_buses = self._swing_buses()
        """With the generators that share the balance there."""
        live = {self._island[bus] for bus in self.swing_buses}
        self.position = {
            bus: place for place, bus in enumerate(bus for bus in buses if self._island[bus] in live)
        }
        self.branches = [
            branch
            for branch in network.branches
            if branch.online and branch.start in self.position and branch.end in self.position
        ]
        self.sources: list[Source] = list(filter(self.is_live, [*network.generators, *network.converters]))
        self.node = _parts(list(self.position), (branch for branch in self.branches if branch.switch))
        """The same for buses that closed switches join."""
        self._note_what_is_dead()

    def is_live(self, device: Load | Shunt | Source) -> bool:
        return device.online and device.bus in self.position

    def can_hold(self, bus: int, remote: int) -> bool:
        """Where a plant cannot hold the remote bus, PSS/E has it hold its own."""
        return self._island.get(remote) == self._island[bus] and remote not in self.swing_buses

    def branch(self, bus: int, other: int, circuit: str) -> Branch | None:
        """The one in service between two buses, in either direction."""
        found = (
            item
            for item in self.branches
            if item.circuit == circuit and {item.start, item.end} == {bus, other}
        )
        return next(found, None)

    @property
    def stored_voltages(self) -> Voltages:
        buses = self._network.buses
        return {bus: (buses[bus].voltage_pu, buses[bus].angle_deg) for bus in self.position}

    def _swing_buses(self) -> dict[int, list[Generator]]:
        network = self._network
        island = self._island
        if not network.buses:
            raise InputError(
                f"{network.path} has no buses. Check that it is the right file.",
                kind="missing",
                file=network.path,
            )
        plants: dict[int, list[Generator]] = defaultdict(list)
        sizes = np.bincount(list(island.values()))
        for generator in network.generators:
            if generator.online and generator.bus in island and sizes[island[generator.bus]] > 1:
                plants[generator.bus].append(generator)
        named = [bus for bus in island if network.buses[bus].type == BusType.SWING]
        swing = {bus: plants[bus] for bus in named if bus in plants}
        if not plants:
            raise InputError(
                f"{network.path} has no generator in service on a connected bus. Check the statuses.",
                kind="no_operating_point",
                file=network.path,
            )

        def appoint(among: list[int], reason: str) -> None:
            largest = max(among, key=lambda bus: (sum(item.rating_mva for item in plants[bus]), bus))
            swing[largest] = plants[largest]
            self.notes.append(f"{reason}, so the largest plant, at bus {largest}, takes the balance.")

        for bus in named:
            others = [other for other in plants if island[other] == island[bus]]
            if others and not swing.keys() & others:
                appoint(others, f"Swing bus {bus} has no generator in service")
        if not swing:
            appoint(list(plants), "No swing bus is connected to the grid")
        return swing

    def _note_what_is_dead(self) -> None:
        network = self._network
        dead = {number for number, bus in network.buses.items() if not bus.star_point} - self.position.keys()
        if dead:
            load_mw = sum(
                load.drawn_mva(1.0).real for load in network.loads if load.online and load.bus in dead
            )
            sources = [*network.generators, *network.converters]
            generation = total_mw(item for item in sources if item.online and item.bus in dead)
            self.notes.append(
                "Buses that are isolated or cut off from every swing bus are left out, "
                f"with {load_mw:,.1f} MW of load and {generation} of generation: {listing(sorted(dead))}."
            )


def _parts(buses: list[int], branches: Iterable[Branch]) -> dict[int, int]:
    """A label for each bus, the same for those that the branches in service connect."""
    place = {bus: index for index, bus in enumerate(buses)}
    pairs = [(place.get(branch.start, -1), place.get(branch.end, -1)) for branch in branches if branch.online]
    starts, ends = np.array([pair for pair in pairs if min(pair) >= 0], dtype=int).reshape(-1, 2).T
    adjacency = sparse.csr_array((np.ones(len(starts)), (starts, ends)), shape=(len(buses),) * 2)
    _, labels = csgraph.connected_components(adjacency, directed=False)
    return dict(zip(buses, labels.tolist(), strict=True))
