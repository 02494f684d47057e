"""CPS1 and BAAL against the text of NERC's standard."""

import numpy as np
import pytest

from cosim.checks.figures.quality import control_performance

EPSILON_HZ = 0.018


def test_cps1_and_baal_follow_nercs_formulas():
    """The standard's own formulas, with its negative bias in MW per 0.1 Hz, minute by minute."""
    rng = np.random.default_rng(0)
    b = -50.0
    scheduled_hz = 60.0
    actual_hz = np.repeat([59.99, 59.93, 59.92, 60.08, 60.01, 59.9, 60.0], 15) + rng.normal(0, 0.004, 105)
    inadvertent_mw = np.repeat([5.0, -10, 0, 12, -30, 60, 3], 15) + rng.normal(0, 2, 105)
    ace_mw = inadvertent_mw - 10 * b * (actual_hz - scheduled_hz)
    factors = []
    beyond = []
    for ace, f in zip(ace_mw.reshape(7, 15).mean(axis=1), actual_hz.reshape(7, 15).mean(axis=1), strict=True):
        factors.append(ace / (-10 * b) * (f - scheduled_hz) / EPSILON_HZ**2)
        trigger_hz = scheduled_hz + (3 if f > scheduled_hz else -3) * EPSILON_HZ
        limit_mw = -10 * b * (trigger_hz - scheduled_hz) * (trigger_hz - scheduled_hz) / (f - scheduled_hz)
        beyond.append(ace > limit_mw if f > scheduled_hz else ace < limit_mw)
    # In the sixth minute frequency is lowest of all, but the area helps it.
    assert beyond == [False, True, True, True, False, False, False]

    # The last sample only marks the end.
    deviation_hz = np.r_[actual_hz - 60, 9.0]
    ace_mw = np.r_[ace_mw, 1e4]
    scores = control_performance(4.0 * np.arange(106), deviation_hz, ace_mw[:, None], -10 * b, EPSILON_HZ)
    assert scores.cps1_percent == pytest.approx([100 * (2 - np.mean(factors))])
    assert scores.baal_minutes == [3]
