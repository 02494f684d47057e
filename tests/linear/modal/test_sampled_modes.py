"""The modes of small sampled loops, against closed forms."""

import numpy as np
import pytest

from cosim.linear.algebra.hold import HeldLoop
from cosim.linear.modal.sampled_modes import fastest_growth_per_s, sampled_modes
from tests.support.loops import held_integrator

SWING = np.array([[-0.2, 7.0], [-7.0, -0.2]])
FIRST_STATE = np.array([[1.0, 0.0]])


@pytest.mark.parametrize("periods", [0, 1, 20])
@pytest.mark.parametrize("share", [0.999, 1.001])
def test_a_held_integrator_grows_from_the_gain_of_the_closed_form(periods, share):
    period_s = 0.5
    critical_gain_per_s = 2 * np.sin(np.pi / (4 * periods + 2)) / period_s
    loop = held_integrator(share * critical_gain_per_s, period_s, periods * period_s)
    weakest = sampled_modes(loop).eigenvalues[0]
    assert (weakest.real > 0) == (share > 1)
    assert weakest.real == pytest.approx(fastest_growth_per_s(loop))
    assert weakest.imag == pytest.approx(np.pi / (2 * periods + 1) / period_s, rel=1e-3)


def test_echoes_that_fade_in_a_long_delay_are_no_weak_modes():
    loop = held_integrator(0.1, period_s=0.02, delay_s=4.0)
    with_echoes = np.log(np.linalg.eigvals(loop.period_map())) / loop.period_s
    assert (-with_echoes.real / abs(with_echoes)).min() < 0.02
    assert sampled_modes(loop).damping.min() > 0.5


def test_growth_beyond_the_arithmetic_is_still_growth():
    loop = HeldLoop(np.array([[30.0]]), np.eye(1), np.eye(1), period_s=60.0)
    assert sampled_modes(loop).eigenvalues[0] == 30
    assert fastest_growth_per_s(loop) > 0


@pytest.mark.parametrize("period_s", [0.01, 0.7, 4.0, 60.0])
def test_a_swing_keeps_its_frequency_and_damping_however_seldom_it_is_sampled(period_s):
    modes = sampled_modes(HeldLoop(SWING, np.array([[1e-5], [0.0]]), FIRST_STATE, period_s))
    assert modes.eigenvalues[modes.damping < 0.7] == pytest.approx([-0.2 + 7j], abs=1e-4)


def test_a_swing_in_step_with_the_samples_is_one_mode():
    loop = HeldLoop(SWING, np.array([[0.0], [0.01]]), FIRST_STATE, period_s=3 * np.pi / 7)
    assert not np.linalg.eigvals(loop.period_map()).imag.any()
    assert sampled_modes(loop).eigenvalues == pytest.approx([fastest_growth_per_s(loop) + 7j])
