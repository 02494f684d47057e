"""Training with a proportional path, under noise, on generator trips and for line outages."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch

import cosim
from cosim import InputError, Policy, TrainingError, train_policy
from cosim.checks.quality import Quality
from cosim.simulate.andes.simulator import AndesSimulator
from cosim.simulate.linearized.simulator import LinearizedSimulator
from cosim.study.events.catalog import GeneratorTrip
from cosim.study.fingerprint import training_fingerprint
from cosim.train import optimizer
from cosim.train.contingencies import Contingencies
from cosim.train.networks.proportional import ProportionalPath
from cosim.train.problem import Problem
from cosim.validate.policies import tuned_gain
from tests.support import four_buses
from tests.support.four_buses import BASE, step
from tests.support.grids import KUNDUR, changed, failed, judge

UNITS = pd.DataFrame({"bus": [1, 2, 3], "cost": [1.0, 2.0, 3.0]})
QUICK = {"batch": 8, "horizon_s": 5.0, "step_s": 0.05, "segments": 2, "epochs": 40, "max_step_mw": 20.0}
NOISE = {"type": "load_noise", "power_mw": 0.5, "duration_s": 900.0}


@cache
def plain():
    control = {"weight": 5.0, "proportional": True}
    return cosim.load_study(
        BASE, units=UNITS, settings={"events": [step()], "control": control, "training": QUICK}
    )


@cache
def noisy():
    settings = {
        "events": [NOISE],
        "meters": {"noise_hz": 0.001},
        "control": {"weight": 5.0, "proportional": True},
        "training": QUICK | {"mileage_budget_mw_per_min": 4.0},
    }
    return cosim.load_study(BASE, units=UNITS, settings=settings)


@cache
def trained(study, kind="network"):
    return train_policy(study, kind=kind)


def quality(policy):
    return Quality(noisy(), LinearizedSimulator(noisy()).run(policy)).scores()


def test_with_no_price_the_path_goes_to_its_caps_and_passes_in_andes():
    policy = trained(plain())
    without = trained(changed(plain(), control={"proportional": False}))
    assert policy.training.held_out_loss < 0.75 * without.training.held_out_loss and without.knots_hz is None
    assert policy.droops_pu_per_hz.max(axis=1) == pytest.approx(plain().droop_caps_pu_per_hz, rel=0.1)
    assert policy.droops_pu_per_hz.max() <= plain().droop_caps_pu_per_hz.max()
    assert failed(judge(plain(), policy)[1]) == []


def test_the_floor_holds_on_every_segment_where_the_caps_would_break_it():
    study = changed(plain(), control={"droop_mw_per_hz": 1500.0}, units={"lag_s": 0.3})
    policy = train_policy(study)
    simulator = LinearizedSimulator(study)

    def keeps_the_floor(droops):
        straight = Policy.linear(study.buses, policy.slope(np.zeros(3)), droop_pu_per_hz=droops)
        mode = simulator.stability(straight, simulator.run(straight, for_s=0.1)).critical
        return mode.damping >= mode.floor

    assert all(map(keeps_the_floor, policy.droops_pu_per_hz.T)) and not keeps_the_floor(15.0)
    assert policy.training.held_out_loss < 0.8 * policy.training.single_gain_loss


def test_training_measures_mileage_and_rms_as_a_report_does():
    problem = Problem(noisy(), seed=0)
    network = problem.network(0.03, segments=1)
    network.proportional_path = ProportionalPath(np.ones(3), "deadband", 0.5, 0.2)
    with torch.no_grad():
        duty = problem.ordinary.duty(network, "held_out")
        scores = quality(network.policy(noisy().buses))
    assert 100 * duty.mileage_pu_per_min == pytest.approx(scores["mileage_mw_per_min"], rel=0.05)
    assert 60 * duty.rms_pu == pytest.approx(scores["rms_hz"], rel=0.08)


def test_without_noise_a_run_stays_on_the_equilibrium_that_it_starts_from():
    ordinary = Problem(noisy(), seed=0).ordinary
    noise = ordinary.draw(4, "training")
    network = Problem(noisy(), seed=0).network(np.array([0.02, 0.09]), 2)
    assert noise.command_pu.sum(dim=1).abs().max() > 0.03
    still = noise._replace(load_pu=0 * noise.load_pu, misread_hz=0 * noise.misread_hz)
    assert ordinary.stepper.rollout(network, still).mileage.max() < 1e-10


def test_under_a_budget_a_flat_part_beats_a_straight_line():
    network, linear, deadband = (trained(noisy(), kind) for kind in ("network", "per_bus", "deadband"))
    assert all(0.7 * 4 < each.training.mileage_mw_per_min <= 4 for each in (network, linear, deadband))
    assert deadband.training.held_out_loss < 0.8 * linear.training.held_out_loss
    assert network.training.held_out_loss < 0.9 * linear.training.held_out_loss
    assert quality(network)["mileage_mw_per_min"] < 1.05 * 4 < quality(trained(plain()))["mileage_mw_per_min"]
    assert np.ptp(linear.droops_pu_per_hz, axis=1).max() == 0 and len(linear.training.history) == 3 * 40
    assert not deadband.proportional([0.001, -0.001, 0.0]).any()


def test_each_weight_lowers_what_it_weighs():
    unbudgeted = {"mileage_budget_mw_per_min": None, "epochs": 20}
    cheap, dear, steady = (
        quality(train_policy(changed(noisy(), training=unbudgeted | weights)))
        for weights in (
            {"mileage_weight": 1e-4},
            {"mileage_weight": 0.3},
            {"mileage_weight": 0.3, "rms_weight": 3000.0},
        )
    )
    assert (
        dear["mileage_mw_per_min"] < 0.5 * cheap["mileage_mw_per_min"]
        and steady["rms_hz"] < 0.8 * dear["rms_hz"]
    )


def test_a_run_that_is_interrupted_in_its_second_start_resumes_to_the_same_policy(tmp_path, monkeypatch):
    study = changed(noisy(), training={"epochs": 10})
    one_step = optimizer.Optimizer._step
    done = []
    expected = train_policy(study, kind="deadband")

    def interrupted_once(self, epoch, epochs):
        done.append(epoch)
        if len(done) == 15:
            raise KeyboardInterrupt
        return one_step(self, epoch, epochs)

    monkeypatch.setattr(optimizer.Optimizer, "_step", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        train_policy(study, kind="deadband", checkpoint=tmp_path / "run")
    resumed = train_policy(study, kind="deadband", checkpoint=tmp_path / "run")
    assert len(done) == 31 and resumed.info == expected.info
    assert np.array_equal(resumed.knots_hz, expected.knots_hz)


@pytest.mark.parametrize(
    ("study", "changes", "kind", "message"),
    [
        (plain, {"training": {"rms_weight": 1.0}}, "network", "no noise .* training.load_noise_mw"),
        (plain, {"control": {"proportional": None}}, "deadband", "Set control.proportional = true"),
        (noisy, {"training": {"surrogate": "swing"}}, "network", "cannot train with training.mileage_budget"),
        (plain, {"training": {"surrogate": "swing", "line_outages": 1}}, "network", "training.line_outages"),
        (noisy, {"training": {"mileage_budget_mw_per_min": 1e-4}}, "single", "even at control.slope_floor"),
    ],
)
def test_what_cannot_be_trained_is_named(study, changes, kind, message):
    with pytest.raises((InputError, TrainingError), match=message):
        train_policy(changed(study(), **changes), kind=kind)


def test_a_weight_and_a_budget_exclude_each_other():
    with pytest.raises(InputError, match="both a weight and a budget"):
        cosim.load_study(
            BASE, settings={"training": {"mileage_weight": 1.0, "mileage_budget_mw_per_min": 1.0}}
        )


def test_a_baseline_is_found_when_other_events_have_replaced_the_noise():
    assert (
        tuned_gain(changed(plain(), training={"mileage_weight": 1.0}))
        == trained(plain()).training.single_gain
    )


def test_each_option_is_in_the_fingerprint():
    options = [
        {},
        {"generator_trips": 1},
        {"line_outages": 1},
        {"load_noise_mw": 2.0},
        {"meter_noise_hz": 0.0},
    ]
    options += [{"mileage_budget_mw_per_min": 5.0}, {"rms_weight": 1.0}, {"load_range_mw": 1.0}]
    assert len({training_fingerprint(changed(noisy(), training=each)) for each in options}) == len(options)


@cache
def ieee14(**training):
    settings = {"training": QUICK | {"max_step_mw": 25.0} | training, "simulation": {"step_s": 0.1}}
    return cosim.load_study("ieee14", settings=settings)


def test_a_trip_is_rolled_out_on_the_grid_that_is_left():
    study = ieee14(generator_trips=2)
    gain = 0.03
    policy = Policy.linear(study.buses, gain)
    problem = Problem(study, seed=0)
    network = problem.network(gain, segments=1)
    on_steps = problem.held_out_loss(network)
    problem.add_contingencies(Contingencies.of(study, gain, policy, progress=False))
    assert problem.contingencies.trips[-1].name == "generator GENROU_3 at bus 3 trips"
    stepper, lost_pu = problem._trips[-1]
    run = AndesSimulator(study).run(policy, [GeneratorTrip(bus=3)], for_s=5)
    peaks_pu = np.abs(np.delete(run.traces.deviation_hz, 2, axis=1)).max(axis=0).sum() / 60
    assert stepper.rollout(network, lost_pu).nadir.item() == pytest.approx(peaks_pu, rel=0.1)
    assert problem.held_out_loss(network) > 1.5 * on_steps


def test_a_unit_gives_nothing_in_the_rollout_of_its_generators_trip():
    costs = pd.DataFrame({"bus": [1, 2], "c2": [0.02, 0.03], "c1": [20.0, 20.0], "pmin": 0.0, "pmax": 250.0})
    settings = {"training": {"generator_trips": 2}, "simulation": {"step_s": 0.1}}
    study = cosim.load_study(four_buses.BASE, costs=costs, settings=settings)
    policy = Policy.linear(study.buses, 0.01)
    trips = Contingencies.of(study, 0.01, policy, progress=False).trips
    assert trips
    for trip in trips:
        acts = np.abs(trip.plant.unit_input).sum(axis=0) > 0
        assert acts.tolist() == [f"at bus {bus} " not in trip.name for bus in study.buses]


def test_a_trip_that_the_grid_does_not_survive_is_named_and_left_out():
    study = cosim.load_study(f"andes:{KUNDUR}", settings={"training": QUICK | {"generator_trips": 1}})
    found = Contingencies.of(study, 1e-4, Policy.linear(study.buses, 1e-4), progress=False)
    assert not found.trips and len(found.passed_over) == 1


def test_the_worst_outage_of_ieee39_is_the_one_that_its_sweep_finds():
    """In ANDES, line 1-39 leaves the shipped policy 5.04% of damping, and so none of its allowance."""
    study = cosim.load_study("ieee39", settings={"training": {"line_outages": 1}})
    policy = cosim.load_policy(study.policy_path)
    problem = Problem(study, seed=0)
    slopes = policy.slope(np.zeros(39))[:, None]
    assert problem.damping_floor(1, full=True).holds(slopes, strictness=0.5)
    problem.add_contingencies(Contingencies.of(study, policy.training.single_gain, policy, progress=False))
    assert "line 1-39" in next(iter(problem.contingencies.outages))
    assert not problem.damping_floor(1, full=True).holds(slopes, strictness=0.5)


def test_a_line_that_would_split_the_grid_is_no_outage():
    policy = train_policy(changed(plain(), training={"line_outages": 9, "epochs": 3}))
    assert sorted(name.split()[1] for name in policy.training.line_outages) == ["1-2", "1-3", "2-3"]
