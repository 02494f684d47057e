"""A nodal price as the sum of energy, losses and congestion."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from cosim.core.types import Array
from cosim.dispatch.ac_model import supplied_islands
from cosim.dispatch.branches import coupling_pu
from cosim.dispatch.network import NetworkOptimum
from cosim.study.grid import Grid, PowerFlow
from cosim.study.units import Units


class PriceParts(NamedTuple):
    """For each bus; NaN in an island without units."""

    energy: Array
    losses: Array
    congestion: Array


def energy_prices(units: Units, flow: PowerFlow, optimum: NetworkOptimum, grid: Grid) -> Array:
    """At each bus, its island's mean price weighted by the case's loads, so no one bus is the reference."""
    energy = np.full(len(flow.buses), np.nan)
    weights = _weights(flow, grid)
    for island in supplied_islands(flow, units):
        energy[island] = np.average(optimum.nodal_price[island], weights=weights[island])
    return energy


def split_prices(units: Units, flow: PowerFlow, optimum: NetworkOptimum, grid: Grid) -> PriceParts:
    """Losses are the price of energy times the marginal losses of serving a bus. Congestion is the rest."""
    coupling = coupling_pu(flow.lines, optimum.phasor_pu)
    own = sparse.diags_array(coupling.sum(axis=1))
    by_magnitude = sparse.csr_array(own + coupling)
    by_angle = sparse.csr_array(1j * (own - coupling))
    energy = energy_prices(units, flow, optimum, grid)
    weights = _weights(flow, grid)
    losses = np.full(len(flow.buses), np.nan)
    for island in supplied_islands(flow, units):
        free = island[~flow.regulated[island]]
        factor = np.ones(len(island))
        if len(island) > 1:
            power = sparse.hstack([by_angle[:, island[1:]], by_magnitude[:, free]], format="csr")
            jacobian = sparse.vstack([power[island].real, power[free].imag], format="csr")
            # With no line binding, the prices are a left null vector of the power flow's Jacobian.
            factor[1:] = spsolve(jacobian[1:].T.tocsc(), -jacobian[[0]].toarray()[0])[: len(island) - 1]
        losses[island] = energy[island] * (factor / np.average(factor, weights=weights[island]) - 1)
    return PriceParts(energy, losses, optimum.nodal_price - energy - losses)


def _weights(flow: PowerFlow, grid: Grid) -> Array:
    return np.maximum(grid.load_mw[[grid.position[bus] for bus in flow.buses]], 1e-9)
