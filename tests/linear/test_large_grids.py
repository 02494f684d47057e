"""What a large grid gets, on small ones that are made to count as large."""

import gc
import pickle
import weakref
from dataclasses import replace
from functools import cache
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.linear import diagnosis, reduction
from cosim.linear.algebra import size
from cosim.linear.plant import SparsePlant, full_plant
from cosim.linear.reduction import reduce_plant
from cosim.linear.response import voltage_swing_pu
from cosim.simulate.andes.simulator import AndesSimulator
from cosim.simulate.linearized.simulator import LinearizedSimulator
from cosim.simulate.linearized.stepping import discretize
from cosim.simulate.settling import is_settled
from cosim.study.events.catalog import LoadStep
from cosim.train.problem import Problem
from tests.support.four_buses import BASE, step
from tests.support.grids import changed, linear, plain


@pytest.fixture(autouse=True)
def few_samples(monkeypatch):
    """These still outnumber the states of these grids."""
    monkeypatch.setattr(reduction, "_DIRECTIONS", 2)


@pytest.fixture
def large(monkeypatch):
    monkeypatch.setattr(size, "DENSE_STATES", 0)


@cache
def with_areas(**training):
    areas = pd.DataFrame({"bus": [1, 2, 3, 4], "area": ["West", "East", "West", "West"]})
    settings = {"events": [step()], "simulation": {"step_s": 0.05}, "control": {"weight": 5.0}}
    settings["training"] = {"segments": 2, "horizon_s": 6.0} | training
    with patch.object(size, "DENSE_STATES", 0):
        return cosim.load_study(BASE, areas=areas, settings=settings)


@pytest.mark.parametrize("make", [plain, with_areas])
def test_the_reduced_plant_responds_as_the_whole_one(large, make):
    def responses(plant, rad_s):
        resolvent = np.linalg.inv(1j * rad_s * np.eye(plant.order) - plant.a)
        inputs = np.hstack([plant.unit_input, plant.load_input, plant.schedule_input])
        return [output @ resolvent @ inputs for output in (plant.meter_output, plant.speed_output)]

    plant = full_plant(make())
    assert isinstance(plant, SparsePlant) and reduce_plant(plant).order < plant.order
    for rad_s in (0.1, 1.0, 7.0):
        for ours, exact in zip(
            responses(reduce_plant(plant), rad_s), responses(plant.dense(""), rad_s), strict=True
        ):
            assert np.linalg.norm(ours - exact) < 0.01 * np.linalg.norm(exact)


def test_chebyshevs_few_stages_follow_eulers_many_steps(monkeypatch):
    study = changed(plain(), control={"weight": 20_000.0})
    policy = linear(study)
    runs = []
    substeps = []
    for most in (10_000, 0):
        monkeypatch.setattr(size, "DENSE_STATES", most)
        runs.append(LinearizedSimulator(study).run(policy, for_s=3.0).traces.injection_mw)
        substeps.append(discretize(study, full_plant(study).dense(""), policy.slopes.max(axis=1)).substeps)
    assert substeps[1] < substeps[0] / 4
    np.testing.assert_allclose(runs[1], runs[0], atol=0.005 * np.abs(runs[0]).max())


def test_it_trains_and_validates_and_says_that_the_modes_were_searched_for(large, monkeypatch):
    study = with_areas()
    assert study.settings.training.batch == 8 and "training.batch" in study.assumed
    policy = cosim.train_policy(study, epochs=10)
    assert policy.training.held_out_loss < policy.training.single_gain_loss
    report = cosim.validate_study(study, policy=policy, simulator="surrogate")
    assert report.passed and report.data["certificate"]["holds"]
    assert "search" in [caution["kind"] for caution in report.data["cautions"]]

    # The floor was kept by the search, and holds for every mode.
    monkeypatch.undo()
    floor = Problem(study, 0).damping_floor(2, full=True)
    assert floor.holds(policy.slopes[:, -2:], strictness=0.5)


def test_the_voltages_swing_as_in_andes():
    grid = with_areas().grid
    event = LoadStep(**step(0.5))
    voltage_pu = AndesSimulator(with_areas()).run(None, [event], for_s=4.0).traces.network.voltage_pu
    expected_pu = voltage_swing_pu(grid.descriptor, grid.position[event.bus]) * 0.5 / grid.base_mva
    assert np.abs(voltage_pu - voltage_pu[0]).max() == pytest.approx(expected_pu, rel=0.05)


def test_loads_keep_andes_model_only_where_that_alone_holds_the_voltages(large, monkeypatch):
    def loaded(most_pu, **case):
        monkeypatch.setattr(diagnosis, "MOST_SWING_PU", most_pu)
        return cosim.load_study(BASE, settings={"case": case})

    def swing_pu(grid):
        step_pu = diagnosis.TEST_SHARE * grid.load_mw.sum() / grid.base_mva
        return step_pu * voltage_swing_pu(grid.descriptor, int(grid.load_mw.argmax()))

    harsh_pu, mild_pu = (swing_pu(loaded(0, active_load=kind).grid) for kind in ("constant_power", "case"))
    studies = [loaded(most_pu) for most_pu in (2 * harsh_pu, (harsh_pu + mild_pu) / 2, mild_pu / 2)]
    assert [study.settings.case.active_load for study in studies] == [
        "constant_power",
        "case",
        "constant_power",
    ]
    assert any("moves this grid's voltages" in note for note in studies[1].notes)


def test_one_hunting_machine_holds_up_no_run_without_control_that_is_far_off_nominal(monkeypatch):
    study = with_areas()
    run = LinearizedSimulator(study).run(None, for_s=10.0)
    hunting_hz = np.outer(np.sin(7 * run.time_s), np.eye(100)[0]) * 0.0015

    def settled(offset_hz):
        return is_settled(
            study, replace(run, traces=replace(run.traces, deviation_hz=offset_hz + hunting_hz))
        )

    assert not settled(-0.04)
    monkeypatch.setattr(size, "DENSE_STATES", 0)
    assert settled(-0.04) and not settled(0.0) and not settled(-0.04 - 0.0002 * run.time_s[:, None])


def test_a_batch_that_is_given_stays():
    assert with_areas(batch=32).settings.training.batch == 32


def test_what_has_no_sparse_form_is_refused_by_name(large, monkeypatch):
    monkeypatch.setattr(size, "MAX_DENSE_STATES", 20)
    study = plain()
    refused = {
        "linear_model": lambda: cosim.linear_model(study),
        "the surrogate as a simulator": lambda: cosim.validate_study(study, simulator="surrogate"),
        "tuning AGC": lambda: cosim.validate_study(study, policy="agc"),
        "training.line_outages": lambda: cosim.train_policy(changed(study, training={"line_outages": 1})),
        "the proof": lambda: cosim.train_policy(changed(study, certificate={"required": True})),
    }
    for name, call in refused.items():
        with pytest.raises(cosim.InputError, match=f"{name} takes a plant of up to 20 states"):
            call()
    assert cosim.certify(study, policy="linear:0.03").status == "skipped"
    assert len(cosim.linear_model(study, reduced=True).a) == reduce_plant(full_plant(study)).order


@pytest.mark.parametrize("most", [10_000, 0])
def test_an_operating_point_is_linearised_and_reduced_once_and_then_let_go(monkeypatch, most):
    monkeypatch.setattr(size, "DENSE_STATES", most)
    study = plain()
    descriptor = replace(study.grid.descriptor)
    pickled = len(pickle.dumps(study.grid.descriptor))
    plant = full_plant(study, descriptor)
    assert full_plant(changed(study, control={"weight": 3.0}), descriptor) is plant
    assert reduce_plant(plant) is reduce_plant(plant) and len(pickle.dumps(descriptor)) == pickled
    for section in ({"units": {"lag_s": 0.2}}, {"meters": {"filter_s": 0.2}}):
        assert full_plant(changed(study, **section), descriptor) is not plant
    kept = weakref.ref(plant), weakref.ref(reduce_plant(plant))
    del descriptor, plant
    gc.collect()
    assert [reference() for reference in kept] == [None, None]
