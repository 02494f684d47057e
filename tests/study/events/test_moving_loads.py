"""The events of moving load: the statistics of noise, and the length and keys of a profile."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from cosim.study.events.moving_loads import LoadNoise, LoadProfile
from tests.support.errors import refused
from tests.support.four_buses import base_study
from tests.support.profiles import series_of


def noise_mw(**keys):
    """Return 3 MW of noise with a time constant of 10 s, with shape (seconds, buses)."""
    event = LoadNoise(power_mw=3.0, correlation_s=10.0, **keys)
    return event.with_series(base_study().grid, Path()).series.power_mw


@pytest.fixture(scope="module")
def long_noise_mw():
    return noise_mw(duration_s=1e5)


def test_noise_starts_from_zero_and_has_its_size(long_noise_mw):
    total_mw = long_noise_mw.sum(axis=1)
    assert total_mw[0] == 0
    assert total_mw.std() == pytest.approx(3, rel=0.03)


def test_noise_is_independent_at_each_load_with_its_share_of_the_variance(long_noise_mw):
    assert long_noise_mw.var(axis=0) == pytest.approx([9 * 0.8, 9 * 0.2], rel=0.06)
    assert abs(np.corrcoef(long_noise_mw.T)[0, 1]) < 0.03


def test_noise_has_its_time_constant(long_noise_mw):
    total_mw = long_noise_mw.sum(axis=1)
    assert np.corrcoef(total_mw[:-10], total_mw[10:])[0, 1] == pytest.approx(np.exp(-1), abs=0.03)


def test_the_seed_decides_the_noise_and_its_length_does_not(long_noise_mw):
    assert_array_equal(noise_mw(duration_s=50.0), long_noise_mw[:51])
    assert not np.allclose(noise_mw(duration_s=50.0, seed=1), long_noise_mw[:51])


def test_noise_goes_to_the_buses_named():
    assert noise_mw(duration_s=5.0, at_buses=[2]).shape == (6, 1)


def test_a_profile_longer_than_any_run_needs_a_duration(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with refused("too_large", file="load.csv", field="duration_s", naming="172,800 s"):
        series_of("time (h),3\n0,1\n48,2")


def test_a_plain_profile_is_saved_with_the_keys_of_earlier_releases():
    released = {"type", "time_s", "file", "duration_s", "scale", "baseline", "dates"}
    assert LoadProfile(file="a.csv").model_dump().keys() == released
