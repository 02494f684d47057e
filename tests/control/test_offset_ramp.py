"""The ramp of the units' offsets to a new dispatch."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
import sympy
from numpy.testing import assert_allclose

import cosim
from cosim.control.law import Law
from cosim.control.offsets import Offsets
from cosim.study.costs.functions import Costs
from tests.support.four_buses import BASE


@cache
def three_units():
    units = pd.DataFrame({"bus": [1, 2, 3], "a": [0.02, 0.02, 0.2], "b": 20.0})
    return cosim.load_study(BASE, units=units, settings={"control": {"law": "marginal"}})


@pytest.mark.parametrize("seed", range(9))
def test_new_offsets_keep_the_total_and_end_with_agreement_at_the_optimum(seed):
    rng = np.random.default_rng(seed)
    study = three_units()
    zeta = rng.uniform(0.5, 2, 3)
    costs = [
        Costs.in_money(zeta, 30 * zeta[::-1], 100),
        Costs.power_law(zeta, 4),
        Costs.custom(sympy.cosh, zeta),
    ][seed % 3]
    units = replace(
        study.units, costs=costs, min_pu=np.array([-0.1, 0, -np.inf]), max_pu=np.array([0.2, 0.1, np.inf])
    )
    law = Law.of(replace(study, units=units))
    optimal_pu = rng.uniform(-0.5, 0.5, 3)
    optimal_pu[2] = -units.clip(optimal_pu)[:2].sum()
    offsets = Offsets(law, 0.05)
    command_pu = np.zeros(3)
    injections_pu = [np.zeros(3)]
    offsets.aim(0.0, optimal_pu, command_pu, np.ones(3, dtype=bool))
    for time_s in np.arange(0.1, 10, 0.1):
        change_pu = offsets.advance(time_s, command_pu)
        if change_pu is not None:
            command_pu = command_pu + change_pu
        injections_pu.append(units.clip(command_pu))
        assert np.ptp(law.message(command_pu) - offsets.values) < 1e-9
    assert_allclose(np.sum(injections_pu, axis=1), 0, atol=1e-6)
    assert np.abs(np.diff(injections_pu, axis=0)).sum(axis=1).max() / 2 <= 0.05 * 0.1 + 1e-6
    assert_allclose(command_pu, optimal_pu, atol=1e-6)
