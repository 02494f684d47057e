"""A trace of demand, from rounding or from a change in losses, is no lack of reserve."""

import numpy as np
import pandas as pd
import pytest

import cosim
from tests.support.four_buses import BASE
from tests.support.grids import failed, judge, linear
from tests.support.paths import FAULTS

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("limit", ["min_mw", "max_mw"])
def test_units_that_start_on_a_limit_suffice_for_an_undisturbed_grid(limit):
    units = pd.DataFrame({"bus": [1, 2], "cost": 1.0, limit: 0})
    study = cosim.load_study(BASE, units=units, settings={"events": []})
    _, checks, _ = judge(study, linear(study, 0.1))
    assert checks["reserve"].passed


def test_a_trace_of_demand_in_an_area_without_units_passes():
    study = cosim.load_study(FAULTS / "area_dropout.toml")
    run, checks, _ = judge(study, linear(study, 0.1))
    assert 0 < np.abs(run.final.area_demand_mw).min() < study.settings.tolerances.floor_mw
    assert failed(checks) == []
