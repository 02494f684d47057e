"""The check of damping, and the minimum that it holds each mode to."""

import re

import numpy as np
import pytest

from cosim.linear.modal.modes import Eigenmodes, damping_floors
from cosim.linear.stability import Mode, Stability
from tests.support.grids import check_damping


def test_a_mode_just_under_its_minimum_fails_and_its_message_shows_why():
    mode = Mode("at rest", real_per_s=-0.3, frequency_hz=1.0, damping=0.05 - 1e-7, floor=0.05)
    check = check_damping(Stability((mode,), 1))
    damping_percent, minimum_percent = map(float, re.findall(r"([\d.]+)%", check.message))
    assert not check.passed
    assert damping_percent < minimum_percent


@pytest.mark.parametrize(
    ("matrix", "minimum"),
    [([[0.026, 1], [-1, 0.026]], 0.0), ([[0.18]], 0.0), ([[0.01]], -np.inf)],
    ids=("swing", "runaway", "slow drift"),
)
def test_only_a_slow_drift_of_the_bare_grid_excuses_a_growing_mode(matrix, minimum):
    modes = Eigenmodes.of(np.array(matrix, dtype=float))
    assert damping_floors(modes, modes, 0.05).minimum.tolist() == [minimum]
