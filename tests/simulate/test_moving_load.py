"""Runs whose load keeps moving, and the scores of their quality."""

import json

import numpy as np
import pytest

import cosim
from cosim.checks.figures.metrics import run_row
from cosim.simulate.linearized.simulation import Simulation
from cosim.simulate.linearized.simulator import LinearizedSimulator
from cosim.simulate.swing.simulator import SwingSimulator
from cosim.study.events.catalog import LineTrip, LoadRamp
from cosim.study.events.moving import moving_span
from cosim.study.events.moving_loads import LoadNoise, LoadProfile
from cosim.validate.policies import made_for
from tests.support.four_buses import BASE, POLICY, base_study, kinds, loaded, run_to, started
from tests.support.grids import changed, command, compiled, failed, judge, linear
from tests.support.variants import with_events

EPSILON_HZ = 0.018


def profile(folder, rows, **keys):
    (folder / "load.csv").write_text("time,3\n" + "".join(f"{time_s},{mw}\n" for time_s, mw in rows))
    return LoadProfile(file=str(folder / "load.csv"), **keys).with_series(base_study().grid, folder)


def under_noise(duration_s, *other_events):
    return with_events(base_study(), LoadNoise(power_mw=1.0, duration_s=duration_s), *other_events)


@pytest.fixture
def rising_load(tmp_path):
    return changed(
        with_events(base_study(), profile(tmp_path, [(0, 0), (180, 27.5)])), quality={"baal_minutes": 1}
    )


def test_no_control_fails_on_quality(rising_load):
    """Frequency follows the load down the droop line: 550 MVA at 5% is 183.3 MW/Hz."""
    study = rising_load
    run, checks, optimality = judge(study, None, simulator=LinearizedSimulator(study))
    assert failed(checks) == ["cps1", "baal", "band"]
    assert optimality is None
    assert run.time_s[-1] == pytest.approx(181)
    # It is ahead of that line by the governors' lags less the inertia's: T1 + T3 - T2 - M R.
    lead_s = 0.3 + 6 - 2 - 9 * 0.05
    minutes_hz = 0.15 * (np.array([30, 90, 150]) + lead_s) / 180
    assert checks["cps1"].value == pytest.approx(100 * (2 - np.mean(minutes_hz**2) / EPSILON_HZ**2), rel=0.02)
    assert checks["baal"].value == 2
    assert checks["band"].value == pytest.approx((120 + lead_s) / 180, abs=0.01)
    assert run_row(study, run).rms_hz == pytest.approx(0.15 * (1 + 1.5 * lead_s / 180) / 3**0.5, rel=0.01)


def test_integral_control_passes_on_quality(rising_load):
    study = rising_load
    run, checks, _ = judge(study, linear(study, 0.1), simulator=LinearizedSimulator(study))
    assert list(checks) == ["completed", "cps1", "baal", "band", "damping"]
    assert not failed(checks)
    row = run_row(study, run)
    # Integral control lags a ramp by its rate over 2π times the slopes.
    assert row.rms_hz == pytest.approx(0.275 / 180 / (2 * np.pi * 0.2), rel=0.05)
    assert row.mileage_mw == pytest.approx(27.5, rel=0.03)
    assert row.energy_up_mwh == pytest.approx(27.5 / 2 / 20, rel=0.03)
    assert row.mileage_mw_per_min == pytest.approx(row.mileage_mw / 3)
    assert row.energy_down_mwh < 1e-6


@pytest.mark.parametrize("make_simulator", [compiled, LinearizedSimulator, SwingSimulator])
def test_a_profile_is_the_ramps_that_it_spells(tmp_path, make_simulator):
    ramps = [
        LoadRamp(bus=3, power_mw=6.0, duration_s=2.0),
        LoadRamp(bus=3, power_mw=-2.0, duration_s=1.0, time_s=3.0),
    ]
    simulator = make_simulator(changed(base_study(), simulation={"step_s": 0.1}))
    policy = linear(base_study(), 0.1)
    spelt = simulator.run(policy, [profile(tmp_path, [(0, 200), (2, 206), (3, 204)])], for_s=1.0)
    ramped = simulator.run(policy, ramps, for_s=1.0)
    assert spelt.final.demand_mw["event"] == pytest.approx(4)
    assert spelt.timeline.moving is None
    assert spelt.nadir_hz == pytest.approx(ramped.nadir_hz, rel=0.005)
    assert spelt.traces.injection_mw[-1] == pytest.approx(ramped.traces.injection_mw[-1], rel=0.005)


def test_a_moving_span_lasts_a_minute_and_knows_whether_it_reaches_the_end(tmp_path):
    def span(rows, *others, **keys):
        return moving_span([profile(tmp_path, rows, **keys), *others], window_s=5.0)

    rising = [(0, 0), (90, 5)]
    assert span(rising) == (1, 91, True)
    assert span(rising, duration_s=70) == (1, 71, True)
    assert span([(0, 0), (59, 5)]) is None
    assert span([(0, 0), (10, 5), (90, 5)]) == (1, 91, False)
    assert span(rising, LoadRamp(bus=3, power_mw=1.0, duration_s=100.0)) == (1, 91, False)


@pytest.mark.slow
def test_a_load_that_has_stopped_moving_is_judged_on_settling(tmp_path):
    study = with_events(base_study(), profile(tmp_path, [(0, 0), (10, 5), (90, 5)]))
    run, checks, _ = judge(study, linear(study, 0.1), simulator=LinearizedSimulator(study))
    assert "dispatch" in checks
    assert "cps1" not in checks
    assert not failed(checks)
    assert run_row(study, run).cps1_percent > 199


@pytest.mark.slow
def test_the_kept_samples_give_the_scores_of_all(monkeypatch):
    study = changed(under_noise(200.0), quality={"sample_s": 0.73})
    kept = LinearizedSimulator(study).run(linear(study, 0.1))
    monkeypatch.setattr(Simulation, "thinned", lambda _, samples: samples)
    whole = LinearizedSimulator(study).run(linear(study, 0.1))
    assert len(whole.time_s) == 8041
    assert len(kept.time_s) < 1540 + 2 * 170 / 0.73 + 20
    scores = [
        run_row(study, run).model_dump(exclude={"label", "ending"}, exclude_none=True)
        for run in (kept, whole)
    ]
    assert scores[0] == pytest.approx(scores[1], rel=1e-9)
    assert len(scores[0]) > 12


@pytest.mark.slow
def test_a_script_that_stops_inside_the_noise_agrees_with_the_surrogate():
    long = changed(under_noise(600.0), meters={"noise_hz": 0.001})
    system = started(loaded(), long, events=True, engine="compiled")
    early = run_to(system, 5.0)
    assert not early.passed
    assert "1 MW of load noise" in early.verdict
    report = run_to(system, 61.0)
    assert report.passed
    assert "baal" in kinds(report)
    assert report.checks.passed["cps1"]

    short = changed(under_noise(60.0), meters={"noise_hz": 0.001})
    expected = run_row(short, LinearizedSimulator(short).run(linear(short, 0.1)))
    for name in ("rms_hz", "mileage_mw", "energy_up_mwh", "nadir_hz"):
        assert report.runs[name].policy == pytest.approx(getattr(expected, name), rel=0.05), name
    assert report.units.mileage_mw.sum() == pytest.approx(report.runs.mileage_mw.policy)


@pytest.mark.slow
def test_andes_stops_with_the_load_and_keeps_short_steps_for_a_trip():
    trip = LineTrip(from_bus=1, to_bus=2, time_s=40.0)
    study = changed(under_noise(60.0, trip), simulation={"step_s": 0.05})
    run, checks, _ = judge(study, linear(study, 0.1))
    assert run.ends_moving
    assert run.time_s[-1] == pytest.approx(61)
    assert not failed(checks)
    steps_s = np.diff(run.time_s)
    ends_s = run.time_s[1:]
    assert steps_s[(ends_s > 40) & (ends_s < 44)].max() < 0.0501
    assert steps_s[(ends_s > 20) & (ends_s < 30)].min() > 0.0501


@pytest.mark.slow
def test_the_command_saves_a_study_that_runs_again(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "wind.csv").write_text("Time;Wind 4 (MW)\n10:00:00;20\n10:00:30;18,5\n10:01:10;21\n")
    shared = "--policy", POLICY, "--linear-gain", 0.05, "--simulator", "surrogate"
    status, out, err = command(capsys, "validate", BASE, "--profile", "wind.csv", *shared)
    assert status == 0
    assert "CPS1, %" in out
    assert "settling" not in out
    assert "71 s" in err
    folder = tmp_path / "results" / "base"
    report = cosim.load_report(folder)
    page = (folder / "report.html").read_text()
    assert report.data["format"] == 2
    assert "wind.csv" in report.data["provenance"]["sha256"]
    assert report.trajectories["policy"].load_mw.added.iloc[-1] == pytest.approx(-1)
    assert 'id="plot-load"' in page
    assert 'id="optimality"' not in page

    (tmp_path / "wind.csv").unlink()
    _, again, _ = command(capsys, "validate", folder / "base.toml", *shared, "--json", "--out", "again")
    assert json.loads(again)["runs"] == report.data["runs"]


@pytest.mark.slow
def test_the_hour_is_ieee39_with_its_own_policy():
    study = cosim.load_study("ieee39-hour")
    assert made_for(study, cosim.load_policy(study.policy_path))
    assert study.settings.agc.baseline
    assert moving_span(study.events, 5.0) == (1, 3601, True)
