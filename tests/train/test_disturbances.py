"""The random load steps."""

import numpy as np

from cosim.train.disturbances import draw_steps_pu
from tests.support.training import ieee14_study


def test_steps_cover_the_range_in_both_directions_and_none_is_tiny():
    study = ieee14_study()
    totals_mw = draw_steps_pu(study, 500, seed=0, stream="training").sum(axis=1) * study.grid.base_mva
    fractions = totals_mw / study.max_step_mw
    assert -1 <= fractions.min() < -0.95
    assert 0.95 < fractions.max() <= 1
    assert np.abs(fractions).min() >= 1 / 30


def test_no_step_is_in_two_streams():
    streams = ("training", "held_out", "unseen", "sweep")
    steps_pu = np.vstack([draw_steps_pu(ieee14_study(), 500, seed=0, stream=stream) for stream in streams])
    assert len(np.unique(steps_pu, axis=0)) == len(steps_pu)
