"""Balanced truncation of a dense plant. That of a sparse one is with the tests of large grids."""

from dataclasses import replace

import numpy as np
import pytest

from cosim.linear.plant import full_plant
from cosim.linear.reduction import _gramian_root, reduce_plant
from cosim.linear.stability import analyse
from tests.support.grids import plain
from tests.support.loops import uniform_point


def test_the_reduced_plant_keeps_the_closed_loops_damping():
    point = uniform_point(plain(), 0.08)
    reduced = reduce_plant(point.loop.plant)
    assert reduced.order < point.loop.plant.order / 2
    on_reduced = replace(point, loop=replace(point.loop, plant=reduced))
    assert analyse([on_reduced]).min_damping == pytest.approx(analyse([point]).min_damping, abs=0.005)


def test_a_gramians_root_survives_a_state_that_only_rounding_reaches():
    gramian = np.array([[4.0, 1.0, 1e-17], [1.0, 2.0, 0.0], [1e-17, 0.0, -1e-18]])
    root = _gramian_root(gramian)
    np.testing.assert_allclose(root @ root.T, gramian, atol=1e-12)


def test_a_plant_that_grows_fast_is_still_reduced():
    def load_to_speeds(plant):
        return plant.speed_output @ np.linalg.solve(
            (0.8 + 2j) * np.eye(plant.order) - plant.a, plant.load_input
        )

    stable = full_plant(plain())
    growing = replace(stable, a=stable.a + 0.8 * np.eye(stable.order))
    reduced = reduce_plant(growing)
    assert reduced.order < growing.order / 2
    np.testing.assert_allclose(load_to_speeds(reduced), load_to_speeds(growing), rtol=0.01)
