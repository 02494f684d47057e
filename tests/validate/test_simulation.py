"""The surrogate's run and the plots cover the whole span of the run that they stand beside."""

from dataclasses import replace

import numpy as np
import pytest

import cosim
from cosim.report.plots import time as time_plots
from cosim.report.plots.figure import draw
from tests.support.four_buses import BASE, step

pytestmark = pytest.mark.slow


def study_with(events, **simulation):
    study = cosim.load_study(BASE, settings={"events": events, "simulation": simulation})
    return replace(study, linear_gain=0.05)


@pytest.fixture(scope="module")
def late_swing():
    """The report of a run that is unstable, and whose worst swing therefore comes at its end."""
    report = cosim.validate_study(
        study_with([step(0.2)], limit_s=60.0, engine="compiled"), policy="linear:0.36"
    )
    time_of_nadir_s = report.trajectories["policy"].deviation_hz.abs().max(axis=1).idxmax()
    assert time_of_nadir_s > 55
    return report


def test_the_surrogates_nadir_is_taken_over_the_runs_own_span(late_swing):
    runs = late_swing.runs
    assert runs.surrogate_nadir_hz.policy == pytest.approx(runs.nadir_hz.policy, rel=0.1)
    for name, duration_s in runs.duration_s.items():
        assert late_swing.trajectories[f"{name}-surrogate"].index[-1] == pytest.approx(duration_s, abs=0.03)


def test_the_figure_shows_a_late_nadir_and_the_end_of_the_run(late_swing):
    axes = draw(late_swing).axes[0]
    assert axes.get_xlim() == pytest.approx((0, late_swing.runs.duration_s.policy))
    assert axes.get_xscale() == "linear"
    assert np.abs(np.subtract(axes.get_ylim(), 60)).max() >= late_swing.runs.nadir_hz.policy


@pytest.mark.parametrize("plot", [time_plots.frequency, time_plots.surrogate])
def test_the_page_shows_the_end_of_the_run(late_swing, plot):
    shown_s = plot(late_swing)["layout"]["xaxis"]["range"]
    assert shown_s == pytest.approx((0, late_swing.runs.duration_s.policy), abs=0.1)


def test_the_figure_shows_a_step_before_the_load_starts_to_move():
    noise = {"type": "load_noise", "power_mw": 0.1, "time_s": 30.0, "duration_s": 60.0}
    report = cosim.validate_study(study_with([step(), noise]), policy="linear:0.1", simulator="surrogate")
    assert draw(report).axes[0].get_xlim() == pytest.approx((0, 90))
