"""The components of the model that users extend are scalar for an undivided grid, and indexed by area."""

import numpy as np
import pyomo.core as pyo
import pytest

from cosim.dispatch.open_model import build, solve_model
from cosim.study.costs.functions import Costs
from tests.support.dispatch import in_areas, make_units

UNITS = make_units(Costs.in_money(np.array([0.01, 0.02, 0.03]), np.zeros(3), 100.0))


def injections_mw(model):
    return [model.injection_mw[bus].value for bus in model.buses]


def test_an_undivided_grid_has_one_demand_and_one_balance():
    model = build(UNITS, np.array([11.0]))
    assert not hasattr(model, "areas")
    assert pyo.value(model.demand_mw) == 11

    model.demand_mw.set_value(110)
    solve_model(model)
    assert injections_mw(model) == pytest.approx([60, 30, 20])
    assert model.dual[model.balance] == pytest.approx(1.2)


def test_each_area_has_its_demand_and_its_balance():
    model = build(in_areas(UNITS, East=[0, 2], West=[1]), np.array([4.0, 50.0]))
    assert list(model.areas) == ["East", "West"]

    model.demand_mw["East"] = 40
    solve_model(model)
    assert injections_mw(model) == pytest.approx([30, 50, 10])
    assert [model.dual[model.balance[area]] for area in model.areas] == pytest.approx([0.6, 2.0])
