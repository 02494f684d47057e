"""The checks of a moving load take in the whole run and every machine, whichever samples were kept."""

import numpy as np
import pytest

from cosim.checks.figures.metrics import run_row
from cosim.simulate.thinning import thinned
from cosim.study.events.moving import Moving
from tests.support.four_buses import base_study
from tests.support.grids import checked
from tests.support.runs import made_up_run

EPSILON_HZ = 0.018


def moving_run(time_s, first_machine_hz, second_machine_hz):
    """Return a run of the four-bus grid with these frequency deviations, whose load moves throughout."""
    deviation_hz = np.column_stack([first_machine_hz, second_machine_hz])
    return made_up_run(base_study(), time_s, deviation_hz, moving=Moving(0.0, time_s[-1], True))


@pytest.mark.parametrize("step_s", [0.01, 0.04])
def test_the_band_sees_machines_that_swing_against_each_other(step_s):
    # Their mean is zero, and so is each of them at every whole second.
    time_s = np.linspace(0, 120, round(120 / step_s) + 1)
    swing_hz = 0.1 * np.sin(np.pi * time_s)
    run = thinned(base_study(), [], moving_run(time_s, swing_hz, -swing_hz))
    assert len(run.time_s) < len(time_s) / 3

    # A sine is beyond half its amplitude for two thirds of the time.
    check = checked("band", base_study(), run)
    assert not check.passed
    assert check.value == pytest.approx(2 / 3, abs=0.002)
    assert run_row(base_study(), run).outside_band_s == pytest.approx(80, abs=0.3)


@pytest.mark.parametrize("part_s", [50.0, 20.5])
def test_the_last_part_of_a_minute_is_scored_by_its_length(part_s):
    time_s = np.arange(0, 1740 + part_s + 0.25, 0.5)
    low_hz = np.where(time_s >= 1740, -0.184, 0.0)
    run = moving_run(time_s, low_hz, low_hz)
    row = run_row(base_study(), run)
    expected_percent = 100 * (2 - (0.184 / EPSILON_HZ) ** 2 * part_s / (1740 + part_s))
    assert row.cps1_percent == pytest.approx(expected_percent)
    assert row.baal_minutes == 1
    assert not checked("cps1", base_study(), run).passed


def baal_after_low_frequency(duration_s):
    time_s = np.arange(duration_s + 1.0)
    low_hz = np.full(len(time_s), -0.06)
    return checked("baal", base_study(), moving_run(time_s, low_hz, low_hz))


def test_baal_is_violated_by_half_a_minute_too_many():
    assert not baal_after_low_frequency(1830).passed


def test_baal_is_not_checked_in_a_run_that_is_too_short_to_violate_it():
    assert baal_after_low_frequency(1800) is None
