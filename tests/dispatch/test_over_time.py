"""The cheapest dispatch of a total that changes over time."""

import numpy as np
import pytest

from cosim.dispatch.model import optimize
from cosim.dispatch.over_time import cheapest_mw
from tests.support.random_loops import random_units

pytestmark = pytest.mark.slow


def test_the_ideal_dispatch_is_ipopts_at_each_moment():
    rng = np.random.default_rng(0)
    units = random_units(rng, 5, limit_pu=0.1)
    injection_mw = units.clip(rng.normal(0, 0.15, (12, 1)) + rng.normal(0, 0.05, (12, 5))) * 100
    expected_mw = [optimize(units, total_mw).injection_mw for total_mw in injection_mw.sum(axis=1)]
    sets_of_large_injections = {tuple(np.abs(row) > 9.999) for row in expected_mw}
    assert len(sets_of_large_injections) > 1
    np.testing.assert_allclose(cheapest_mw(units, injection_mw), expected_mw, atol=1e-6)
