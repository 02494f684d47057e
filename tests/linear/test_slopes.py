"""The two paths of a policy's slopes, and the one vector that a proof or a checkpoint holds."""

import numpy as np

from cosim.linear.certificate.cut import Channels
from cosim.linear.certificate.rounding import slope_ranges
from cosim.linear.slopes import Slopes


def test_a_saved_vector_has_the_integral_slopes_first():
    slopes = Slopes.from_stacked(np.array([0.1, 0.2, 30.0, 40.0]), unit_count=2)
    assert slopes.integral.tolist() == [0.1, 0.2]
    assert slopes.proportional.tolist() == [30.0, 40.0]
    assert slopes.scaled(2).stacked().tolist() == [0.2, 0.4, 60.0, 80.0]


def test_a_vector_with_one_slope_for_each_unit_has_no_proportional_path():
    assert Slopes.from_stacked(np.array([0.1, 0.2]), unit_count=2).proportional is None


def test_the_channels_are_the_integral_curves_then_the_proportional_ones_then_the_limits():
    ranges = slope_ranges(np.array([[0.1], [0.2]]), np.array([[0.0], [40.0]]))
    channels = Channels(ranges, limited=np.array([False, True]))
    assert channels.low.tolist() == [0.0999, 0.1999, 0.0, 39.99]
    assert channels.units.tolist() == [0, 1, 0, 1, 1]
