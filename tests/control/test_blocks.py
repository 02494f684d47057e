"""The blocks of the control diagram against their closed forms, for arrays and for tensors."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from cosim.control import blocks
from tests.support.random_loops import random_units

for_both = pytest.mark.parametrize("convert", [np.asarray, torch.from_numpy], ids=["numpy", "torch"])

# The first unit's curve has the slopes 3, 1 and 2, and the second's 1, 4 and 1.
KNOTS = [[-1, 2], [-2, 0.5]]
SLOPES = [[3, 1, 2], [1, 4, 1]]
INTERCEPTS = [[2, 0, -2], [-6, 0, 1.5]]
AT_KNOTS = [[-1, 2], [-8, 2]]
ARGUMENTS = [[-2, -3], [-1, 0.25], [3, 0.5]]
VALUES = [[-4, -9], [-1, 1], [4, 2]]


def arrays(convert, *values):
    return [convert(np.array(value, dtype=float)) for value in values]


@for_both
def test_a_limit_clips_and_leaves_the_excess(convert):
    signals = arrays(convert, [-3, 0.5, 3, 9], [-1] * 4, [2, 2, 2, np.inf])
    assert_array_equal(blocks.limit(*signals), [-1, 0.5, 2, 9])
    assert_array_equal(blocks.excess(*signals), [-2, 0, 1, 0])


def test_a_value_exactly_on_its_limit_is_free_in_andes_and_in_training():
    value = torch.tensor([-2.0, -1.0, 1.0, 2.0], requires_grad=True)
    ones = torch.ones(4)
    blocks.limit(value, -ones, ones).sum().backward()
    _, slope = blocks.limit_with_slope(value.numpy(force=True), -ones.numpy(), ones.numpy())
    assert_array_equal(value.grad, [0, 1, 1, 0])
    assert_array_equal(slope, [0, 1, 1, 0])


def test_the_units_own_clip_is_this_limit():
    rng = np.random.default_rng(0)
    units = random_units(rng, 5, limit_pu=1.0)
    command_pu = rng.normal(size=(20, 5))
    assert_array_equal(units.clip(command_pu), blocks.limit(command_pu, units.min_pu, units.max_pu))


@for_both
def test_a_lag_behind_a_ramp_limit_moves_at_the_ramp_rates(convert):
    """Over 1 s, with a lag of 0.5 s and rates of 2 down and 1 up. The third unit has no ramp rate."""
    command, output, down, up = arrays(convert, [-9, 9, 9], [0, 0, 0], [1, 1, np.inf], [0.5, 0.5, np.inf])
    for _ in range(10):
        output = blocks.lag(output, blocks.ramp_limit(command, output, down, up), 0.1 / 0.5)
    assert_allclose(output, [-2, 1, 9 * (1 - 0.8**10)])


def test_anti_windup_pulls_only_states_beyond_their_range_or_out_of_service():
    in_service = np.array([1.0, 1.0, 0.0])
    state_rad = np.array([0.5, 3.0, 0.5])
    rate, is_pulled = blocks.anti_windup_rate(np.ones(3), in_service, state_rad, -np.ones(3), np.ones(3))
    assert_allclose(rate, [1, 1 - 2 * blocks.RELAX_PER_S, -0.5 * blocks.RELAX_PER_S])
    assert_array_equal(is_pulled, [False, True, True])


def test_the_surrogates_anti_windup_is_an_implicit_step_of_that_in_andes():
    before_rad = np.array([-4.0, 0.5, 3.0])
    ones = np.ones(3)
    after_rad = blocks.anti_windup_step(before_rad, -ones, ones, 0.1)
    rate, _ = blocks.anti_windup_rate(np.zeros(3), ones, after_rad, -ones, ones)
    assert_allclose(after_rad, before_rad + 0.1 * rate)


@for_both
def test_a_curve_gives_its_value_and_the_slope_to_the_right(convert):
    values, slopes = blocks.look_up(*arrays(convert, ARGUMENTS, KNOTS, SLOPES, INTERCEPTS))
    assert_array_equal(values, VALUES)
    assert_array_equal(slopes, [[3, 1], [1, 4], [2, 1]])


@for_both
def test_a_curve_is_inverted(convert):
    assert_array_equal(
        blocks.look_up_inverse(*arrays(convert, VALUES, AT_KNOTS, SLOPES, INTERCEPTS)), ARGUMENTS
    )
