"""The part of a network that is energised."""

from collections import Counter
from collections.abc import Iterable

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from cosim.core.errors import InputError, listing
from cosim.io.grids.network import Branch, BusType, Generator, Load, Network, Shunt, Source, total_mw
from cosim.io.grids.solution import Voltages


class Topology:
    """The energised part of a network: the islands that have a swing bus, a generator and a second bus.

    Attributes:
        swing_buses: Each swing bus, with the generators that share the balance there.
        position: For each energised bus, its index in the power flow's arrays.
        branches: The branches in service between energised buses.
        sources: The generators and converters in service at energised buses.
        node: For each energised bus, a label that is the same for buses that closed switches join.
        notes: Sentences on swing buses that were replaced, and on buses that are left out.
    """

    def __init__(self, network: Network) -> None:
        self._network = network
        self.notes: list[str] = []
        buses = [number for number, bus in network.buses.items() if bus.type != BusType.ISOLATED]
        self._island = _connected_labels(buses, network.branches)
        self.swing_buses = self._choose_swing_buses()

        live_islands = {self._island[bus] for bus in self.swing_buses}
        live_buses = [bus for bus in buses if self._island[bus] in live_islands]
        self.position = {bus: index for index, bus in enumerate(live_buses)}
        self.branches = [
            branch
            for branch in network.branches
            if branch.online and branch.start in self.position and branch.end in self.position
        ]
        self.sources: list[Source] = list(filter(self.is_live, [*network.generators, *network.converters]))
        self.node = _connected_labels(live_buses, (branch for branch in self.branches if branch.switch))
        self._note_dead_buses()

    def is_live(self, device: Load | Shunt | Source) -> bool:
        """Return whether a device is in service at an energised bus."""
        return device.online and device.bus in self.position

    def can_hold(self, bus: int, remote: int) -> bool:
        """Return whether a plant at `bus` can hold the voltage at `remote`. If not, PSS/E holds `bus`."""
        return self._island.get(remote) == self._island[bus] and remote not in self.swing_buses

    def branch(self, bus: int, other: int, circuit: str) -> Branch | None:
        """Return the circuit in service between two buses, in either direction, if there is one."""
        for branch in self.branches:
            if branch.circuit == circuit and {branch.start, branch.end} == {bus, other}:
                return branch
        return None

    @property
    def stored_voltages(self) -> Voltages:
        """The voltages that the file holds for the energised buses."""
        buses = self._network.buses
        return {bus: (buses[bus].voltage_pu, buses[bus].angle_deg) for bus in self.position}

    def _choose_swing_buses(self) -> dict[int, list[Generator]]:
        """Return the file's swing buses, with the largest plant in place of one that has no generator."""
        plants = self._connected_plants()
        declared = [bus for bus in self._island if self._network.buses[bus].type == BusType.SWING]
        swing_buses = {bus: plants[bus] for bus in declared if bus in plants}

        def rating_and_number(bus: int) -> tuple[float, int]:
            return sum(generator.rating_mva for generator in plants[bus]), bus

        def appoint_largest(candidates: list[int], reason: str) -> None:
            largest = max(candidates, key=rating_and_number)
            swing_buses[largest] = plants[largest]
            self.notes.append(f"{reason}, so the largest plant, at bus {largest}, takes the balance.")

        for bus in declared:
            in_its_island = [other for other in plants if self._island[other] == self._island[bus]]
            if in_its_island and swing_buses.keys().isdisjoint(in_its_island):
                appoint_largest(in_its_island, f"Swing bus {bus} has no generator in service")
        if not swing_buses:
            appoint_largest(list(plants), "No swing bus is connected to the grid")
        return swing_buses

    def _connected_plants(self) -> dict[int, list[Generator]]:
        """Return the generators in service at each bus that is connected to another."""
        network = self._network
        if not network.buses:
            raise InputError(
                f"{network.path} has no buses. Check that it is the right file.",
                kind="missing",
                file=network.path,
            )
        island_sizes = Counter(self._island.values())
        connected_buses = {bus for bus, island in self._island.items() if island_sizes[island] > 1}
        plants: dict[int, list[Generator]] = {}
        for generator in network.generators:
            if generator.online and generator.bus in connected_buses:
                plants.setdefault(generator.bus, []).append(generator)
        if not plants:
            raise InputError(
                f"{network.path} has no generator in service on a connected bus. Check the statuses.",
                kind="no_operating_point",
                file=network.path,
            )
        return plants

    def _note_dead_buses(self) -> None:
        network = self._network
        file_buses = {number for number, bus in network.buses.items() if not bus.star_point}
        dead = file_buses - self.position.keys()
        if not dead:
            return
        load_mw = sum(load.drawn_mva(1.0).real for load in network.loads if load.online and load.bus in dead)
        sources = [*network.generators, *network.converters]
        generation = total_mw(source for source in sources if source.online and source.bus in dead)
        self.notes.append(
            "Buses that are isolated or cut off from every swing bus are left out, "
            f"with {load_mw:,.1f} MW of load and {generation} of generation: {listing(sorted(dead))}."
        )


def _connected_labels(buses: list[int], branches: Iterable[Branch]) -> dict[int, int]:
    """Return a label for each bus, which is the same for those that the branches in service connect."""
    position = {bus: index for index, bus in enumerate(buses)}
    links = [
        branch for branch in branches if branch.online and branch.start in position and branch.end in position
    ]
    starts = np.array([position[branch.start] for branch in links], dtype=int)
    ends = np.array([position[branch.end] for branch in links], dtype=int)
    adjacency = sparse.csr_array((np.ones(len(links)), (starts, ends)), shape=(len(buses), len(buses)))
    _, labels = csgraph.connected_components(adjacency, directed=False)
    return dict(zip(buses, labels.tolist(), strict=True))
