"""Ramp rates, lags of a unit's own, and stored energy."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.control.sampled import Sampler
from cosim.linear.plant import full_plant
from cosim.simulate.andes.simulator import AndesSimulator
from cosim.simulate.linearized import controllers
from cosim.simulate.linearized.simulator import LinearizedSimulator
from cosim.study.fingerprint import training_fingerprint
from cosim.study.settings import UnitSettings
from cosim.study.tables.units import read_units, units_csv
from cosim.validate.policies import central_agc
from tests.support.four_buses import BASE, caution, loaded, run_to, started, step
from tests.support.grids import changed, failed, judge, linear
from tests.train.test_kernels import TOLERANCE, case, linearized, worst_error

GAIN = 0.05
both = pytest.mark.parametrize("kind", [AndesSimulator, LinearizedSimulator])


def study_with(events=None, **columns):
    agc = {"proportional": 0.2, "integral_per_s": 0.1}
    settings = {
        "events": events or [step(9.0)],
        "simulation": {"step_s": 0.1},
        "control": {"weight": 5.0},
        "agc": agc,
    }
    return cosim.load_study(
        BASE, units=pd.DataFrame({"bus": [1, 2, 3], "cost": 1.0} | columns), settings=settings
    )


def read(folder, content):
    (folder / "units.csv").write_text(content)
    return read_units(folder / "units.csv", [1, 2], 100.0, UnitSettings())


@both
@pytest.mark.parametrize("central", [False, True])
def test_ramps_hold_and_nothing_winds_up(kind, central):
    study = study_with(ramp_mw_per_min=[6.0, 6.0, 3.0])
    controller = central_agc(study).controller if central else linear(study, GAIN)
    run, checks, _ = judge(study, controller, simulator=kind(study))
    rates = 60 * np.diff(run.traces.injection_mw, axis=0) / np.diff(run.time_s)[:, None]
    assert not failed(checks) and rates.max(axis=0) == pytest.approx([6, 6, 3], rel=0.02)
    # Together they need 36 s. Integrating all that time would overshoot by most of the step.
    assert np.interp(31, run.time_s, run.traces.injection_mw.sum(axis=1)) > 6.5
    assert run.traces.injection_mw.sum(axis=1).max() < 1.1 * 9


def test_without_the_relaxation_the_ramps_would_wind_up(monkeypatch):
    monkeypatch.setattr(controllers, "RELAX_PER_S", 1e-9)
    study = study_with(ramp_mw_per_min=[6.0, 6.0, 3.0])
    run = LinearizedSimulator(study).run(linear(study, GAIN), for_s=80.0)
    assert run.traces.injection_mw.sum(axis=1).max() > 1.5 * 9


@both
@pytest.mark.parametrize("sign", [1, -1])
def test_storage_that_runs_out_leaves_the_dispatch(kind, sign):
    study = study_with(
        [step(sign * 9.0)], energy_mwh=[None, None, 0.02], state_of_charge=[None, None, 0.5 - 0.1 * sign]
    )
    run, checks, optimality = judge(study, linear(study, GAIN), simulator=kind(study))
    assert not failed(checks) and optimality.optimum.binding == (None, None, "max" if sign > 0 else "min")
    assert run.traces.injection_mw[-1] == pytest.approx([sign * 4.5, sign * 4.5, 0], abs=0.05)
    assert np.trapezoid(run.traces.injection_mw[:, 2], run.time_s) / 3600 == pytest.approx(
        sign * 0.008, rel=0.005
    )
    assert -1e-3 < run.traces.charge[:, 2].min() < run.traces.charge[:, 2].max() < 1 + 1e-3


def test_storage_alone_fails_for_reserve_and_comes_back_at_once():
    study = study_with(energy_mwh=0.01, ramp_mw_per_min=120.0)
    _, checks, _ = judge(study, linear(study, GAIN), simulator=LinearizedSimulator(study))
    assert "reserve" in failed(checks) and "larger energy_mwh" in checks["reserve"].next_step

    study = study_with([step(9.0), step(-12.0, time_s=40.0)], energy_mwh=0.01)
    run = AndesSimulator(study).run(linear(study, GAIN), for_s=4.0)
    assert run.traces.charge[run.time_s <= 40][-1].max() < 1e-3 and run.traces.injection_mw[-1].sum() < -2


def test_the_report_shows_the_charge_and_how_long_it_lasts(tmp_path):
    study = study_with(energy_mwh=[None, None, 1.0], state_of_charge=[None, None, 0.8])
    report = run_to(started(loaded(), study, policy=f"linear:{GAIN}", events=True), 41.0)
    left = report.units.state_of_charge[3]
    assert report.passed and left == pytest.approx(0.8 - 3 * 39 / 3600, abs=0.002)
    assert f"bus 3 is empty in {left * 60 / report.units.injection_mw[3]:.3g} min" in caution(
        report, "storage"
    )
    assert (
        not report.certificate.holds
        and "stored energy" in report.certificate.text
        and report.certificate.proofs
    )
    assert 'id="plot-charge"' in report.save(tmp_path).read_text()
    assert cosim.load_report(tmp_path).trajectories["policy"].state_of_charge[3].iloc[0] == 0.8


def test_each_unit_has_its_own_lag():
    class Held:
        period_s = 10.0

        def reset(self):
            pass

        def __call__(self, reading):
            return [1.0] * 3

    study = study_with(lag_s=[2.0, None, 0.5])
    for kind in (AndesSimulator, LinearizedSimulator):
        run = kind(study).run(Sampler(Held(), study.buses), for_s=1.0)
        assert run.traces.injection_mw[-1] == pytest.approx(
            1 - np.exp(-2 / np.array([2, 0.05, 0.5])), abs=0.01
        )
    assert np.abs(full_plant(study).unit_input).max(axis=0) == pytest.approx([0.5, 20, 2])


def test_training_sees_the_ramps():
    free = study_with()
    ramped = study_with(ramp_mw_per_min=[6.0, 6.0, 3.0])
    assert training_fingerprint(free) != training_fingerprint(ramped)
    found = cosim.Rollout(ramped)(lambda state: GAIN * state, [[0, 0, 9.0, 0]])
    assert found.injection_mw[0, -1].numpy() == pytest.approx(np.array([6, 6, 3]) / 4, rel=0.02)


@pytest.mark.parametrize("options", [{}, {"lag_s": 0.03, "limit_pu": 0.1}])
def test_the_kernels_gradients_follow_the_ramps(options):
    def make(rng, **more):
        stepper = linearized(rng, **more)
        count = len(stepper.law.units)
        ramp_pu = np.r_[np.inf, rng.uniform(0.002, 0.02, count - 1)]
        stepper.plant = replace(stepper.plant, ramp_pu=ramp_pu, lead_s=rng.uniform(0.01, 0.05, count))
        return stepper

    stepper, network, loads = case(make, **options)
    assert worst_error(stepper, network, loads) < TOLERANCE
    ramped = stepper.reference(network, loads).cost
    stepper.plant = replace(stepper.plant, ramp_pu=None)
    assert (ramped / stepper.reference(network, loads).cost - 1).abs().max() > 0.01


@pytest.mark.parametrize(
    "content",
    [
        "bus,cost,ramp_mw_per_min,lag_s,energy_mwh,state_of_charge\n1,1,30,,,\n2,1,,0.5,2,0.8\n",
        "Bus;Cost;Ramp rate (MW/min);Lag [s];Energy (MWh);SoC (%)\n1;1;30;;;\n2;1;;0,5;2;80\n",
        "bus,cost,ramp,lag,energy,soc\n1,1,30,,,\n2,1,,0.5,2,80 %\n",
    ],
)
def test_the_table_reads_and_reads_back(tmp_path, content):
    units = read(tmp_path, content)
    for hardware in (units.hardware, read(tmp_path, units_csv(units)).hardware):
        expected = [[0.005, np.inf], [np.nan, 0.5], [np.inf, 72], [0.5, 0.8], [np.nan, np.nan]]
        np.testing.assert_allclose(list(vars(hardware).values()), expected)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ("ramp (MW/s)\n1,1,2", "unit that does not fit.*MW/min"),
        ("ramp\n1,1,0", "'ramp_mw_per_min': '0' is not positive"),
        ("lag\n1,1,1e-5", "not from 0.001 to 1,000 s"),
        ("soc\n1,1,0.5", "share of no capacity"),
        ("energy,soc\n1,1,2,80", "'80' is not from 0 to 1.*80%"),
        ("energy,actuator\n1,1,2,governor", "has no governor"),
    ],
)
def test_a_fault_is_named(tmp_path, columns, message):
    with pytest.raises(cosim.InputError, match=message):
        read(tmp_path, f"bus,cost,{columns}\n")


def test_the_dispatch_in_the_loop_knows_that_storage_is_empty():
    study = changed(
        study_with(energy_mwh=[None, None, 0.01]), dispatch={"interval_s": 3.0, "ramp_mw_per_min": 600.0}
    )
    run, checks, _ = judge(study, linear(study, GAIN))
    assert run.ending == "settled" and not failed(checks)
    assert run.redispatch.dispatches[1].optimal_mw[2] > 2 and run.redispatch.dispatches[-1].optimal_mw[2] == 0
