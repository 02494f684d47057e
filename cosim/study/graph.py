"""The communication graph between units."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from cosim.core.types import Array
from cosim.study.grid import Lines


@dataclass(frozen=True, eq=False)
class Graph:
    """Undirected weighted links, with units named by their position."""

    size: int
    links: Array
    """(links, 2), the lower position first."""
    weights: Array

    @classmethod
    def from_pairs(cls, size: int, pairs: Array) -> "Graph":
        """Links of weight one; repeated pairs and loops are dropped."""
        ordered = np.sort(np.asarray(pairs, dtype=int).reshape(-1, 2), axis=1)
        links = np.unique(ordered[ordered[:, 0] != ordered[:, 1]], axis=0)
        return cls(size, links, np.ones(len(links)))

    @classmethod
    def ring(cls, size: int) -> "Graph":
        return cls.from_pairs(size, np.c_[np.arange(size), np.roll(np.arange(size), -1)])

    @classmethod
    def complete(cls, size: int) -> "Graph":
        return cls.from_pairs(size, np.column_stack(np.triu_indices(size, 1)))

    @classmethod
    def along_lines(cls, lines: Lines, bus_count: int, unit_positions: Array) -> "Graph":
        """Give each bus to the unit fewest lines away, and link units whose areas share a line."""
        network = cls.from_pairs(bus_count, np.c_[lines.start, lines.end]).adjacency()
        *_, nearest = csgraph.dijkstra(network, True, unit_positions, min_only=True, return_predecessors=True)
        unit_at = {position: unit for unit, position in enumerate(unit_positions)}
        owner = np.array([unit_at.get(source, -1) for source in nearest])
        pairs = np.c_[owner[lines.start], owner[lines.end]]
        return cls.from_pairs(len(unit_positions), pairs[(pairs >= 0).all(axis=1)])

    def select(self, which: Array) -> "Graph":
        """The same units, with only the links for which `which` is true."""
        return Graph(self.size, self.links[which], self.weights[which])

    def joined(self, pairs: Array) -> "Graph":
        """With further links, of the usual weight."""
        links = np.vstack([self.links, np.sort(pairs.reshape(-1, 2), axis=1)])
        order = np.lexsort(links.T[::-1])
        return Graph(
            self.size, links[order], np.r_[self.weights, np.ones(len(links) - len(self.links))][order]
        )

    def adjacency(self) -> sparse.csr_array:
        one_way = sparse.coo_array((self.weights, tuple(self.links.T)), shape=(self.size, self.size))
        return (one_way + one_way.T).tocsr()

    def laplacian(self) -> sparse.csr_array:
        return sparse.csr_array(csgraph.laplacian(self.adjacency()))

    def parts(self) -> list[Array]:
        """The positions of the units in each connected part, the largest part first."""
        count, labels = csgraph.connected_components(self.adjacency(), directed=False)
        return sorted((np.flatnonzero(labels == label) for label in range(count)), key=len, reverse=True)
