"""Injection, mileage and energy mean the same in each simulator and at any time step."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.checks.figures.metrics import run_row
from cosim.control.sampled import Sampler
from cosim.simulate.andes.simulator import AndesSimulator
from cosim.simulate.linearized.simulator import LinearizedSimulator
from cosim.study.events.catalog import LoadStep, UnitDropout
from cosim.study.events.moving_loads import LoadNoise
from cosim.validate.policies import choose_policy
from tests.support.four_buses import BASE, base_study
from tests.support.grids import changed, compiled, linear
from tests.support.raw_files import FAULTS
from tests.support.variants import with_events, with_unit_columns

DUTY = ("mileage_mw", "energy_up_mwh", "energy_down_mwh", "mean_cost")
STEP = LoadStep(bus=3, power_mw=10.0)


class Jump:
    """Asks each unit for 3 MW from its second sample on."""

    period_s = 1.0

    def reset(self):
        pass

    def __call__(self, reading):
        return np.full(len(reading.buses), 3.0 * (reading.time_s > 0))


@cache
def governed():
    """Return a study of governor units under noise, and its two simulators."""
    study = cosim.load_study(FAULTS / "governor_mileage.toml")
    noise = study.events[0].model_copy(update={"duration_s": 60.0})
    study = replace(study, settings=study.settings.model_copy(update={"events": [noise]}))
    study = changed(study, agc={"proportional": 0.2, "integral_per_s": 0.1})
    return study, compiled(study), LinearizedSimulator(study)


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["linear:0.1", "agc"])
def test_governor_units_do_the_same_duty_in_andes_and_the_surrogate(policy):
    study, andes, surrogate = governed()
    controller = choose_policy(study, policy).controller
    in_andes = run_row(study, andes.run(controller))
    in_surrogate = run_row(study, surrogate.run(controller))
    assert in_andes.mileage_mw > 3
    for name in DUTY:
        assert getattr(in_andes, name) == pytest.approx(getattr(in_surrogate, name), rel=0.02), name


@pytest.mark.slow
def test_an_agc_that_never_acts_moves_nothing():
    study, simulator, _ = governed()
    idle = choose_policy(changed(study, agc={"deadband_mw": 1e5}), "agc").controller
    row = run_row(study, simulator.run(idle))
    assert row.nadir_hz > 0.005
    assert [getattr(row, name) for name in DUTY] == pytest.approx([0, 0, 0, 0], abs=1e-9)


@pytest.mark.slow
def test_agc_that_moves_units_one_way_has_that_move_as_its_mileage():
    areas = pd.DataFrame({"bus": [1, 2, 3, 4], "area": list("NSNN")})
    limits_mw = np.array([30, 30, 3])
    units = pd.DataFrame({"bus": [1, 2, 3], "cost": [1, 1, 0.3], "min_mw": -limits_mw, "max_mw": limits_mw})
    change = {"type": "schedule_change", "from_area": "S", "to_area": "N", "power_mw": 10, "duration_s": 10}
    settings = {"events": [change], "agc": {"proportional": 0.1, "integral_per_s": 0.05}}
    study = cosim.load_study(BASE, areas=areas, units=units, settings=settings)
    for simulator in (compiled(study), LinearizedSimulator(study)):
        run = simulator.run(choose_policy(study, "agc").controller)
        assert run_row(study, run).mileage_mw == pytest.approx(7 + 3 + 10, abs=0.1)
        assert np.abs(run.traces.injection_mw[:, 2]).max() <= 3 + 1e-9


@pytest.mark.parametrize("engine", ["andes", "compiled"])
def test_an_actuator_follows_its_closed_form_with_a_long_step(engine):
    study = with_unit_columns(base_study(), cost=1, ramp_mw_per_min=[None, 240])
    study = changed(study, simulation={"step_s": 0.25, "engine": engine})
    run = AndesSimulator(study).run(Sampler(Jump(), study.buses), [], for_s=3.0)
    since_s = np.maximum(run.time_s - 1, 0)
    assert run.traces.injection_mw[:, 0] == pytest.approx(3 * (1 - np.exp(-since_s / 0.05)), abs=1e-9)
    # At 4 MW/s the lag takes over 0.2 MW short of the command, after 0.7 s.
    ramped_mw = np.where(since_s < 0.7, 4 * since_s, 3 - 0.2 * np.exp(-(since_s - 0.7) / 0.05))
    assert run.traces.injection_mw[:, 1] == pytest.approx(ramped_mw, abs=1e-9)


def test_a_quick_actuator_does_not_ring_in_the_surrogate():
    study = changed(base_study(), units={"lag_s": 0.001})
    run = LinearizedSimulator(study).run(Sampler(Jump(), study.buses), [], for_s=3.0)
    assert run_row(study, run).mileage_mw == pytest.approx(2 * 3)


@pytest.mark.slow
def test_a_quick_actuator_does_not_ring_when_its_unit_drops_out_and_returns():
    events = [STEP, UnitDropout(bus=1, time_s=3.0, duration_s=0.2)]
    mileages_mw = []
    for step_s in (0.002, 0.05):
        study = changed(base_study(), units={"lag_s": 0.001}, simulation={"step_s": step_s})
        run = compiled(study).run(linear(study, 0.1), events, for_s=1.0)
        mileages_mw.append(run_row(study, run).mileage_mw)
    assert mileages_mw[1] == pytest.approx(mileages_mw[0], rel=0.02)


def test_mileage_under_meter_noise_does_not_follow_the_step():
    study = changed(with_events(base_study(), STEP), meters={"noise_hz": 0.001})
    policy = choose_policy(study, "pi:0.05:100").controller
    long_steps = compiled(changed(study, simulation={"step_s": 0.1})).run(policy, for_s=30.0)
    short_steps = LinearizedSimulator(study).run(policy, for_s=30.0)
    expected_mw = run_row(study, short_steps).mileage_mw
    assert run_row(study, long_steps).mileage_mw == pytest.approx(expected_mw, rel=0.05)


def test_mileage_counts_a_step_before_the_load_starts_to_move():
    noise = LoadNoise(power_mw=0.001, time_s=40.0, duration_s=60.0)
    mileages_mw = []
    for events in ([STEP], [STEP, noise]):
        study = with_events(base_study(), *events)
        mileages_mw.append(run_row(study, LinearizedSimulator(study).run(linear(study, 0.1))).mileage_mw)
    assert mileages_mw[1] == pytest.approx(mileages_mw[0], rel=0.01)
