"""Nodal prices split into energy, losses and congestion."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pypower import idx_bus as bus
from pypower import idx_gen as gen

from cosim.dispatch.model import optimize
from cosim.dispatch.network import Dispatcher
from cosim.dispatch.prices import split_prices
from tests.support.new_england import (
    BUS_COUNT,
    LINE_COUNT,
    UNIT_ROWS,
    congested_ratings_mva,
    copy_of,
    five_units,
    measured_at,
    simulated_case,
    solved,
)


def load_mw():
    return simulated_case()["bus"][:, bus.PD]


def dispatch_within(rating_mva):
    """Return the optimum for a demand of 500 MW, how far it moves each unit, and the parts of its prices."""
    units = five_units("money")
    simulated_mw = optimize(units, 500.0).injection_mw
    measured = measured_at(simulated_case(), simulated_mw, rating_mva)
    optimum = Dispatcher().solve(units, measured, simulated_mw)
    grid = SimpleNamespace(load_mw=load_mw(), position={row + 1: row for row in range(BUS_COUNT)})
    parts = split_prices(units, measured.flow, optimum, grid)
    return SimpleNamespace(optimum=optimum, move_mw=optimum.injection_mw - simulated_mw, parts=parts)


def test_without_ratings_a_price_is_energy_and_losses():
    dispatch = dispatch_within(np.zeros(LINE_COUNT))
    assert_allclose(dispatch.parts.congestion, 0, atol=1e-6)
    assert_allclose(dispatch.parts.energy, np.average(dispatch.optimum.nodal_price, weights=load_mw()))
    assert np.ptp(dispatch.parts.losses) > 0.3


def marginal_supply(move_mw, shares):
    """Return the generation that one more MW of load in these shares takes, by PYPOWER's power flow."""

    def supply_mw(more_mw):
        case = copy_of(simulated_case())
        case["bus"][UNIT_ROWS, bus.PD] -= move_mw
        case["bus"][:, bus.PD] += more_mw * shares
        return solved(case)["gen"][:, gen.PG].sum()

    return (supply_mw(0.1) - supply_mw(-0.1)) / 0.2


def test_with_congestion_the_part_for_losses_is_still_the_marginal_losses():
    dispatch = dispatch_within(congested_ratings_mva())
    parts = dispatch.parts
    at_bus_8 = marginal_supply(dispatch.move_mw, np.eye(BUS_COUNT)[7])
    on_average = marginal_supply(dispatch.move_mw, load_mw() / load_mw().sum())
    assert parts.losses[7] == pytest.approx(parts.energy[7] * (at_bus_8 / on_average - 1), rel=1e-4)
    # Bus 33 exports through a congested line.
    assert parts.congestion[32] < -1
    assert abs(np.average(parts.congestion, weights=load_mw())) < 1e-9
