"""Scores and plots take in the whole run and every machine, whichever samples were kept."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.checks.figures.lines import line_records, time_over_s
from cosim.checks.figures.metrics import run_row
from cosim.report.plots import time as time_plots
from cosim.report.plots.figure import draw
from cosim.simulate.thinning import thinned
from cosim.study.events.moving import Moving
from cosim.study.grid import NetworkTrace
from tests.support.four_buses import BASE, base_study, loaded, run_to, started, step, with_known_baseline
from tests.support.grids import checked
from tests.support.runs import made_up_run

EPSILON_HZ = 0.018


def moving_run(time_s, *deviations_hz, **fields):
    """A run of the four-bus grid with these deviations of its machines, whose load moves throughout."""
    moving = Moving(0.0, time_s[-1], True)
    return made_up_run(base_study(), time_s, np.column_stack(deviations_hz), moving=moving, **fields)


@pytest.mark.parametrize("step_s", [0.01, 0.04])
def test_the_band_sees_machines_that_swing_against_each_other(step_s):
    """Their mean is zero, and so is each of them at every sample. A sine is over half its size for 2/3."""
    time_s = np.linspace(0, 120, round(120 / step_s) + 1)
    swing_hz = 0.1 * np.sin(np.pi * time_s)
    run = thinned(base_study(), [], moving_run(time_s, swing_hz, -swing_hz))
    check = checked("band", base_study(), run)
    assert len(run.time_s) < len(time_s) / 3
    assert not check.passed and check.value == pytest.approx(2 / 3, abs=0.002)
    assert run_row(base_study(), run).outside_band_s == pytest.approx(80, abs=0.3)


@pytest.mark.parametrize("part_s", [50.0, 20.5])
def test_the_last_part_of_a_minute_is_scored_by_its_length(part_s):
    time_s = np.arange(0, 1740 + part_s + 0.25, 0.5)
    low_hz = -0.184 * (time_s >= 1740)
    run = moving_run(time_s, low_hz, low_hz)
    row = run_row(base_study(), run)
    expected = 100 * (2 - (0.184 / EPSILON_HZ) ** 2 * part_s / (1740 + part_s))
    assert row.cps1_percent == pytest.approx(expected) and row.baal_minutes == 1
    assert not checked("cps1", base_study(), run).passed


def test_baal_is_broken_by_half_a_minute_too_many():
    time_s = np.arange(1831.0)
    low_hz = np.full(len(time_s), -0.06)
    assert not checked("baal", base_study(), moving_run(time_s, low_hz, low_hz)).passed
    assert checked("baal", base_study(), moving_run(time_s[:1801], low_hz[:1801], low_hz[:1801])) is None


def test_thinning_keeps_the_figures_of_lines_and_storage():
    time_s = np.linspace(0, 100, 2001)
    peak = np.maximum(1 - np.abs(time_s - 50.5) / 0.4, 0)
    flow_mva = np.c_[90 + 21 * peak, 40 + 5 * np.roll(peak, 200)]
    network = NetworkTrace(
        (1,), np.ones((2001, 1)), ("rated", "unrated"), ((1, 2), (1, 3)), np.array([100.0, 0]), flow_mva
    )
    charge = np.c_[0.5 - 0.1 * np.roll(peak, 400), 0.5 + 0.1 * np.roll(peak, 600)]
    whole = moving_run(time_s, 0 * time_s, 0 * time_s, network=network, charge=charge)
    run = thinned(base_study(), [], whole)
    assert len(run.time_s) < 300
    assert [line.peak_mva for line in line_records(run)] == pytest.approx([111, 45])
    # With its tolerance the rating is 100.5 MVA, halfway up the peak.
    assert time_over_s(base_study(), run) == pytest.approx({"rated": 0.4})
    assert (run.traces.charge.min(), run.traces.charge.max()) == pytest.approx((0.4, 0.6))


@cache
def late_swing():
    """The report of a run that is unstable, and whose worst swing therefore comes at its end."""
    settings = {"events": [step(0.2)], "simulation": {"limit_s": 60.0, "engine": "compiled"}}
    study = cosim.load_study(BASE, settings=settings)
    unstable = cosim.Policy.linear(study.buses, 0.36)
    unstable.info.update(with_known_baseline(study).info)
    return cosim.validate_study(study, policy=unstable)


def time_of_nadir_s(report):
    return report.trajectories["policy"].deviation_hz.abs().max(axis=1).idxmax()


def test_the_surrogates_nadir_is_taken_over_the_runs_own_span():
    report = late_swing()
    assert time_of_nadir_s(report) > 55
    assert report.runs.surrogate_nadir_hz.policy == pytest.approx(report.runs.nadir_hz.policy, rel=0.1)
    for name, duration_s in report.runs.duration_s.items():
        assert report.trajectories[f"{name}-surrogate"].index[-1] == pytest.approx(duration_s, abs=0.03)


def test_the_figure_and_the_page_show_a_late_nadir_and_the_end_of_the_run():
    report = late_swing()
    end_s = report.runs.duration_s.policy
    axes = draw(report).axes[0]
    assert axes.get_xlim() == pytest.approx((0, end_s)) and axes.get_xscale() == "linear"
    assert np.abs(np.subtract(axes.get_ylim(), 60)).max() >= report.runs.nadir_hz.policy
    for plot in (time_plots.frequency, time_plots.surrogate):
        assert plot(report)["layout"]["xaxis"]["range"] == pytest.approx((0, end_s), abs=0.1)


def test_the_figure_shows_a_step_before_the_load_starts_to_move():
    noise = {"type": "load_noise", "power_mw": 0.1, "time_s": 30.0, "duration_s": 60.0}
    study = cosim.load_study(BASE, settings={"events": [step(), noise]})
    report = cosim.validate_study(study, policy=with_known_baseline(study), simulator="surrogate")
    assert draw(report).axes[0].get_xlim() == pytest.approx((0, 90))


def test_a_line_that_a_script_changes_has_the_flow_that_andes_carries():
    """ANDES passes over a new reactance, tap or charging, and follows a new admittance."""
    ratings = pd.DataFrame({"from_bus": [1], "to_bus": [3], "limit_mva": [200]})
    study = cosim.load_study(BASE, ratings=ratings)
    system = started(loaded(), study, engine="compiled")
    run_to(system, 0.5)
    system.Line.set("x", "Line_2", 0.03)
    system.Line.set("tap", "Line_4", 1.05)
    system.Line.set("b", "Line_1", 0.5)
    system.Line.set("bhk", "Line_3", -35.0)
    report = run_to(system, 30.0)
    line = system.Line
    carried_mva = 100 * np.maximum(np.hypot(line.a1.e, line.v1.e), np.hypot(line.a2.e, line.v2.e))
    assert report.lines.flow_mva[line.idx.v].to_numpy() == pytest.approx(carried_mva, rel=1e-4)
