"""The exact map over one period of a loop that samples, delays and holds."""

import numpy as np
import pytest

from tests.support.loops import held_integrator


@pytest.mark.parametrize(("periods", "rest_s"), [(0, 0.0), (0, 0.03), (1, 0.0), (3, 0.0), (3, 0.07)])
def test_the_map_of_a_held_integrator_has_the_roots_of_its_recurrence(periods, rest_s):
    """x[k+1] = x[k] - g (T - r) x[k-d] - g r x[k-d-1], for a delay of d T + r."""
    gain_per_s = 4.0
    period_s = 0.1
    recurrence = np.zeros(periods + 3)
    recurrence[:2] = [1, -1]
    recurrence[-2:] += [gain_per_s * (period_s - rest_s), gain_per_s * rest_s]
    period_map = held_integrator(gain_per_s, period_s, periods * period_s + rest_s).period_map()
    np.testing.assert_allclose(np.poly(period_map), np.trim_zeros(recurrence, "b"), atol=1e-12)
