"""The communication graph between units."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from cosim.core.types import Array
from cosim.study.grid import Lines

_NO_UNIT = -1


@dataclass(frozen=True, eq=False)
class Graph:
    """An undirected weighted graph, whose nodes are units named by their position.

    Attributes:
        size: The number of units.
        links: The two units of each link, the lower position first, with shape (links, 2).
        weights: The weight of each link.
    """

    size: int
    links: Array
    weights: Array

    @classmethod
    def from_pairs(cls, size: int, pairs: Array) -> "Graph":
        """Return the graph with a link of weight one for each pair. Repeated pairs and loops are dropped."""
        ordered = np.sort(np.asarray(pairs, dtype=int).reshape(-1, 2), axis=1)
        is_loop = ordered[:, 0] == ordered[:, 1]
        links = np.unique(ordered[~is_loop], axis=0)
        return cls(size, links, np.ones(len(links)))

    @classmethod
    def ring(cls, size: int) -> "Graph":
        """Return the graph that links each unit to the next, and the last to the first."""
        units = np.arange(size)
        return cls.from_pairs(size, np.column_stack([units, np.roll(units, -1)]))

    @classmethod
    def complete(cls, size: int) -> "Graph":
        """Return the graph that links every unit to every other."""
        return cls.from_pairs(size, np.column_stack(np.triu_indices(size, 1)))

    @classmethod
    def of_network(cls, lines: Lines, bus_count: int) -> "Graph":
        """Return the grid itself as a graph, with a node for each bus."""
        return cls.from_pairs(bus_count, np.column_stack([lines.start, lines.end]))

    @classmethod
    def along_lines(cls, lines: Lines, bus_count: int, unit_positions: Array) -> "Graph":
        """Return the graph that follows the grid. `unit_positions` are those of the units' buses.

        Each bus goes to the unit fewest lines away, and two units are linked if a line joins their buses.
        """
        network = cls.of_network(lines, bus_count).adjacency()
        _hops, _predecessors, nearest_unit_bus = csgraph.dijkstra(
            network, directed=True, indices=unit_positions, min_only=True, return_predecessors=True
        )
        unit_at = {position: unit for unit, position in enumerate(unit_positions)}
        unit_of_bus = np.array([unit_at.get(position, _NO_UNIT) for position in nearest_unit_bus])
        pairs = np.column_stack([unit_of_bus[lines.start], unit_of_bus[lines.end]])
        joins_units = (pairs != _NO_UNIT).all(axis=1)
        return cls.from_pairs(len(unit_positions), pairs[joins_units])

    def select(self, which: Array) -> "Graph":
        """Return the graph of the same units, with only the links for which `which` is true."""
        return Graph(self.size, self.links[which], self.weights[which])

    def joined(self, pairs: Array) -> "Graph":
        """Return the graph with a further link of weight one for each pair."""
        new_links = np.sort(pairs.reshape(-1, 2), axis=1)
        links = np.vstack([self.links, new_links])
        weights = np.r_[self.weights, np.ones(len(new_links))]
        order = np.lexsort((links[:, 1], links[:, 0]))
        return Graph(self.size, links[order], weights[order])

    def adjacency(self) -> sparse.csr_array:
        """Return the symmetric matrix of the weights, with shape (units, units)."""
        one_way = sparse.coo_array((self.weights, tuple(self.links.T)), shape=(self.size, self.size))
        return (one_way + one_way.T).tocsr()

    def laplacian(self) -> sparse.csr_array:
        """Return the weighted Laplacian, with shape (units, units)."""
        return sparse.csr_array(csgraph.laplacian(self.adjacency()))

    def parts(self) -> list[Array]:
        """Return the positions of the units in each connected part, the largest part first."""
        count, part_of_unit = csgraph.connected_components(self.adjacency(), directed=False)
        parts = [np.flatnonzero(part_of_unit == part) for part in range(count)]
        return sorted(parts, key=len, reverse=True)
