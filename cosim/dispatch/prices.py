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

# So that an island without load still has a mean price.
_MIN_WEIGHT_MW = 1e-9


class PriceParts(NamedTuple):
    """The three parts of the nodal price at each bus. They are NaN in an island without units."""

    energy: Array
    losses: Array
    congestion: Array


def energy_prices(units: Units, flow: PowerFlow, optimum: NetworkOptimum, grid: Grid) -> Array:
    """Return the price of energy at each bus, which is the mean nodal price of its island.

    The mean is weighted by the case's loads, so that no one bus is the reference.
    """
    energy = np.full(len(flow.buses), np.nan)
    weights_mw = _load_weights_mw(flow, grid)
    for island in supplied_islands(flow, units):
        energy[island] = np.average(optimum.nodal_price[island], weights=weights_mw[island])
    return energy


def split_prices(units: Units, flow: PowerFlow, optimum: NetworkOptimum, grid: Grid) -> PriceParts:
    """Return the nodal prices split into energy, losses and congestion.

    The part for losses is the price of energy times the marginal losses of serving the bus.
    Congestion is the rest.
    """
    coupling = coupling_pu(flow.lines, optimum.phasor_pu)
    energy = energy_prices(units, flow, optimum, grid)
    weights_mw = _load_weights_mw(flow, grid)
    losses = np.full(len(flow.buses), np.nan)
    for island in supplied_islands(flow, units):
        factor = _loss_factors(coupling, island, flow.regulated)
        marginal_losses = factor / np.average(factor, weights=weights_mw[island]) - 1
        losses[island] = energy[island] * marginal_losses
    return PriceParts(energy, losses, congestion=optimum.nodal_price - energy - losses)


def _loss_factors(coupling: sparse.csr_array, island: Array, regulated: Array) -> Array:
    """Return each bus's price over that of the island's first bus, as it would be with no line binding.

    Those prices are a left null vector of the power flow's Jacobian.
    """
    factor = np.ones(len(island))
    if len(island) == 1:
        return factor
    outflow = sparse.diags_array(coupling.sum(axis=1))
    power_by_angle = sparse.csr_array(1j * (outflow - coupling))
    power_by_magnitude = sparse.csr_array(outflow + coupling)
    unregulated = island[~regulated[island]]
    power = sparse.hstack([power_by_angle[:, island[1:]], power_by_magnitude[:, unregulated]], format="csr")
    jacobian = sparse.vstack([power[island].real, power[unregulated].imag], format="csr")

    first_row = jacobian[[0]].toarray()[0]
    null_vector = spsolve(jacobian[1:].T.tocsc(), -first_row)
    factor[1:] = null_vector[: len(island) - 1]
    return factor


def _load_weights_mw(flow: PowerFlow, grid: Grid) -> Array:
    positions = [grid.position[bus] for bus in flow.buses]
    return np.maximum(grid.load_mw[positions], _MIN_WEIGHT_MW)
