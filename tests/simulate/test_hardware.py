"""Ramp rates, lags of a unit's own, and stored energy."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.control import blocks
from cosim.control.sampled import Sampler
from cosim.linear.plant import full_plant
from cosim.simulate.linearized.simulator import LinearizedSimulator
from cosim.study.events.catalog import LoadStep
from cosim.study.fingerprint import training_fingerprint
from cosim.validate.policies import central_agc
from tests.support.four_buses import BASE, caution, loaded, run_to, started, step
from tests.support.grids import changed, compiled, failed, judge, linear
from tests.support.variants import with_unit_columns

GAIN = 0.05
both = pytest.mark.parametrize("make_simulator", [compiled, LinearizedSimulator])


@cache
def ideal():
    """Return a study of three equal units that meet a step of 9 MW."""
    settings = {
        "events": [step(9.0)],
        "simulation": {"step_s": 0.1},
        "control": {"weight": 5.0},
        "agc": {"proportional": 0.2, "integral_per_s": 0.1},
    }
    return cosim.load_study(BASE, units=pd.DataFrame({"bus": [1, 2, 3], "cost": 1.0}), settings=settings)


def study_with(**columns):
    return with_unit_columns(ideal(), cost=1.0, **columns)


@cache
def simulator_of(make_simulator, study_of):
    return make_simulator(study_of())


@cache
def ramped():
    return study_with(ramp_mw_per_min=[6.0, 6.0, 3.0])


@pytest.mark.slow
@both
@pytest.mark.parametrize("central", [False, True], ids=["policy", "agc"])
def test_ramps_hold_and_nothing_winds_up(make_simulator, central):
    study = ramped()
    controller = central_agc(study).controller if central else linear(study, GAIN)
    run, checks, _ = judge(study, controller, simulator=simulator_of(make_simulator, ramped))
    assert not failed(checks)
    rates_mw_per_min = 60 * np.diff(run.traces.injection_mw, axis=0) / np.diff(run.time_s)[:, None]
    assert rates_mw_per_min.max(axis=0) == pytest.approx([6, 6, 3], rel=0.02)
    # Together they need 36 s. Integrating all that time would overshoot by most of the step.
    total_mw = run.traces.injection_mw.sum(axis=1)
    assert np.interp(31, run.time_s, total_mw) > 6.5
    assert total_mw.max() < 1.1 * 9


def test_without_anti_windup_the_ramps_would_wind_up(monkeypatch):
    monkeypatch.setattr(blocks, "RELAX_PER_S", 1e-9)
    run = LinearizedSimulator(ramped()).run(linear(ramped(), GAIN), for_s=60.0)
    assert run.traces.injection_mw.sum(axis=1).max() > 1.5 * 9


def test_training_sees_the_ramps():
    assert training_fingerprint(ideal()) != training_fingerprint(ramped())
    trajectories = cosim.Rollout(ramped())(lambda state: GAIN * state, [[0, 0, 9.0, 0]])
    # The horizon is a quarter of a minute.
    assert trajectories.injection_mw[0, -1].numpy() == pytest.approx(np.array([6, 6, 3]) / 4, rel=0.02)


@cache
def with_small_storage():
    """Return a study whose third unit can give 0.008 MWh, or take 0.012 MWh."""
    return study_with(energy_mwh=[None, None, 0.02], state_of_charge=[None, None, 0.4])


@both
@pytest.mark.parametrize(("sign", "binding", "room_mwh"), [(1, "max", 0.008), (-1, "min", 0.012)])
def test_storage_that_runs_out_leaves_the_dispatch(make_simulator, sign, binding, room_mwh):
    study = with_small_storage()
    events = [LoadStep(bus=3, power_mw=sign * 9.0)]
    simulator = simulator_of(make_simulator, with_small_storage)
    run, checks, optimality = judge(study, linear(study, GAIN), events, simulator)
    assert not failed(checks)
    assert optimality.optimum.binding == (None, None, binding)
    assert run.traces.injection_mw[-1] == pytest.approx([sign * 4.5, sign * 4.5, 0], abs=0.05)
    energy_mwh = np.trapezoid(run.traces.injection_mw[:, 2], run.time_s) / 3600
    assert energy_mwh == pytest.approx(sign * room_mwh, rel=0.005)
    assert -1e-3 < run.traces.charge[:, 2].min() < run.traces.charge[:, 2].max() < 1 + 1e-3


def test_storage_alone_fails_for_reserve():
    study = study_with(energy_mwh=0.01, ramp_mw_per_min=120.0)
    _, checks, _ = judge(study, linear(study, GAIN), simulator=LinearizedSimulator(study))
    assert "reserve" in failed(checks)
    assert "energy_mwh" in checks["reserve"].next_step


@pytest.mark.slow
def test_empty_storage_charges_as_soon_as_the_load_falls():
    study = study_with(energy_mwh=0.01)
    events = [*study.events, LoadStep(bus=3, power_mw=-12.0, time_s=40.0)]
    run = compiled(study).run(linear(study, GAIN), events, for_s=4.0)
    assert run.traces.charge[run.time_s <= 40][-1].max() < 1e-3
    assert run.traces.injection_mw[-1].sum() < -2


@pytest.mark.slow
def test_the_dispatch_in_the_loop_knows_that_storage_is_empty():
    study = changed(
        study_with(energy_mwh=[None, None, 0.01]), dispatch={"interval_s": 3.0, "ramp_mw_per_min": 600.0}
    )
    run, checks, _ = judge(study, linear(study, GAIN))
    assert run.ending == "settled"
    assert not failed(checks)
    dispatches = run.redispatch.dispatches
    assert dispatches[1].optimal_mw[2] > 2
    assert dispatches[-1].optimal_mw[2] == 0


@pytest.fixture(scope="module")
def storage_report():
    """Return the report of a script whose storage has given 3 MW for 39 s."""
    study = study_with(energy_mwh=[None, None, 1.0], state_of_charge=[None, None, 0.8])
    system = started(loaded(), study, policy=f"linear:{GAIN}", events=True, engine="compiled")
    return run_to(system, 41.0)


@pytest.mark.slow
def test_the_report_has_the_charge_and_how_long_it_lasts(storage_report):
    assert storage_report.passed
    charge = storage_report.units.state_of_charge[3]
    assert charge == pytest.approx(0.8 - 3 * 39 / 3600, abs=0.002)
    minutes = charge * 60 / storage_report.units.injection_mw[3]
    assert "bus 3" in caution(storage_report, "storage")
    assert f"{minutes:.3g} min" in caution(storage_report, "storage")


@pytest.mark.slow
def test_a_proof_does_not_hold_for_storage_without_a_condition(storage_report):
    certificate = storage_report.certificate
    assert certificate.proofs
    assert not certificate.holds
    assert "stored energy" in certificate.text


@pytest.mark.slow
def test_the_charge_is_drawn_and_saved(storage_report, tmp_path):
    assert 'id="plot-charge"' in storage_report.save(tmp_path).read_text()
    assert cosim.load_report(tmp_path).trajectories["policy"].state_of_charge[3].iloc[0] == 0.8


class OneMegawatt:
    period_s = 10.0

    def reset(self):
        pass

    def __call__(self, reading):
        return [1.0] * 3


@cache
def with_lags():
    return study_with(lag_s=[2.0, None, 0.5])


@both
def test_each_unit_has_its_own_lag(make_simulator):
    run = make_simulator(with_lags()).run(Sampler(OneMegawatt(), with_lags().buses), for_s=1.0)
    assert run.traces.injection_mw[-1] == pytest.approx(1 - np.exp(-2 / np.array([2, 0.05, 0.5])), abs=0.01)


def test_the_linear_plant_has_each_units_lag():
    assert np.abs(full_plant(with_lags()).unit_input).max(axis=0) == pytest.approx([0.5, 20, 2])
