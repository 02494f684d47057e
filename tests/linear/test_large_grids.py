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
from cosim.simulate.linearized.discrete_plant import discretize
from cosim.simulate.linearized.simulator import LinearizedSimulator
from cosim.simulate.settling import is_settled
from cosim.study.events.catalog import LoadStep
from cosim.train.problem import Problem
from tests.support import four_buses
from tests.support.errors import refused
from tests.support.grids import KUNDUR, case_data, changed, compiled, linear, plain, write_case


@pytest.fixture(autouse=True)
def few_samples(monkeypatch):
    """These still outnumber the states of these grids."""
    monkeypatch.setattr(reduction, "_DIRECTIONS", 2)


@pytest.fixture
def large(monkeypatch):
    """Make every grid count as large."""
    plain()  # Other files share this study, so it must be loaded as a small one.
    monkeypatch.setattr(size, "DENSE_STATES", 0)


@cache
def two_areas(**training):
    """The four-bus grid in two areas, loaded as a large one."""
    areas = pd.DataFrame({"bus": [1, 2, 3, 4], "area": ["West", "East", "West", "West"]})
    settings = {
        "events": [four_buses.step()],
        "simulation": {"step_s": 0.05},
        "control": {"weight": 5.0},
        "training": {"segments": 2, "horizon_s": 6.0} | training,
    }
    with patch.object(size, "DENSE_STATES", 0):
        return cosim.load_study(four_buses.BASE, areas=areas, settings=settings)


@pytest.mark.parametrize("make_study", [plain, two_areas])
def test_the_reduced_plant_responds_as_the_whole_one(large, make_study):
    def response(plant, output, rad_s):
        inputs = np.hstack([plant.unit_input, plant.load_input, plant.schedule_input])
        return getattr(plant, output) @ np.linalg.solve(1j * rad_s * np.eye(plant.order) - plant.a, inputs)

    plant = full_plant(make_study())
    reduced = reduce_plant(plant)
    assert isinstance(plant, SparsePlant)
    assert reduced.order < plant.order
    for output in ("meter_output", "speed_output"):
        for rad_s in (0.1, 1.0, 7.0):
            exact = response(plant.as_dense(), output, rad_s)
            assert np.linalg.norm(response(reduced, output, rad_s) - exact) < 0.01 * np.linalg.norm(exact)


def test_chebyshevs_few_stages_follow_eulers_many_steps(monkeypatch):
    study = changed(plain(), control={"weight": 20_000.0})
    policy = linear(study)

    def injections_and_substeps():
        injection_mw = LinearizedSimulator(study).run(policy, for_s=3.0).traces.injection_mw
        return injection_mw, discretize(
            study, full_plant(study).dense(""), policy.slopes.max(axis=1)
        ).substeps

    euler_mw, euler_steps = injections_and_substeps()
    monkeypatch.setattr(size, "DENSE_STATES", 0)
    chebyshev_mw, chebyshev_stages = injections_and_substeps()
    assert chebyshev_stages < euler_steps / 4
    np.testing.assert_allclose(chebyshev_mw, euler_mw, atol=0.005 * np.abs(euler_mw).max())


def test_its_batch_is_small_by_default():
    assert two_areas().settings.training.batch == 8
    assert "training.batch" in two_areas().assumed


def test_a_batch_that_is_given_stays():
    assert two_areas(batch=32).settings.training.batch == 32


@pytest.mark.slow
def test_it_trains_and_validates_and_says_that_the_modes_were_searched_for(large, monkeypatch):
    study = two_areas()
    policy = cosim.train_policy(study, epochs=10)
    assert policy.training.held_out_loss < policy.training.single_gain_loss
    report = cosim.validate_study(study, policy=policy, simulator="surrogate")
    assert report.passed
    assert report.certificate.holds
    assert "search" in [caution["kind"] for caution in report.data["cautions"]]

    # The minimum damping was kept by the search, and holds for every mode.
    monkeypatch.undo()
    on_dense_plants = Problem(study, 0).damping_floor(2, full=True)
    assert on_dense_plants.holds(policy.slopes[:, -2:], strictness=0.5)


def test_a_note_says_how_far_the_search_went():
    notes = [note for note in two_areas().notes if "searched for" in note]
    assert len(notes) == 1
    assert "23%" in notes[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "change", "mode"),
    [("GENROU", {"D": -30.0}, "mode"), ("EXDC2", {"KA": -20.0, "VRMIN": -99}, "real mode")],
)
def test_a_large_grid_that_is_unstable_is_refused(large, tmp_path, model, change, mode):
    data = case_data(KUNDUR)
    for row in data[model]:
        row |= change
    with refused("unstable", naming=mode):
        cosim.load_study(write_case(tmp_path, data))


@pytest.mark.slow
def test_the_voltages_swing_as_in_andes():
    grid = two_areas().grid
    event = LoadStep(**four_buses.step(0.5))
    voltage_pu = compiled(two_areas()).run(None, [event], for_s=4.0).traces.network.voltage_pu
    expected_pu = voltage_swing_pu(grid.descriptor, grid.position[event.bus]) * 0.5 / grid.base_mva
    assert np.abs(voltage_pu - voltage_pu[0]).max() == pytest.approx(expected_pu, rel=0.05)


@pytest.mark.slow
def test_loads_keep_andes_model_only_where_that_alone_holds_the_voltages(large, monkeypatch):
    def loaded(max_swing_pu):
        monkeypatch.setattr(diagnosis, "MAX_VOLTAGE_SWING_PU", max_swing_pu)
        return cosim.load_study(four_buses.BASE)

    def swing_pu(grid):
        step_pu = diagnosis.ASSUMED_STEP_SHARE * grid.load_mw.sum() / grid.base_mva
        return step_pu * voltage_swing_pu(grid.descriptor, int(grid.load_mw.argmax()))

    both_hold = loaded(max_swing_pu=np.inf)
    assert both_hold.settings.case.active_load == "constant_power"

    only_andes_holds = loaded(max_swing_pu=0.999 * swing_pu(both_hold.grid))
    assert only_andes_holds.settings.case.active_load == "case"
    assert any("voltages" in note for note in only_andes_holds.notes)
    assert not any("voltages" in note for note in both_hold.notes)

    neither_holds = loaded(max_swing_pu=swing_pu(only_andes_holds.grid) / 2)
    assert neither_holds.settings.case.active_load == "constant_power"


def test_one_hunting_machine_holds_up_no_run_without_control_that_is_far_off_nominal(monkeypatch):
    study = two_areas()
    run = LinearizedSimulator(study).run(None, for_s=10.0)
    one_of_a_hundred = np.eye(100)[0]
    hunting_hz = 0.0015 * np.outer(np.sin(7 * run.time_s), one_of_a_hundred)

    def is_settled_at(offset_hz):
        traces = replace(run.traces, deviation_hz=offset_hz + hunting_hz)
        return is_settled(study, replace(run, traces=traces))

    assert not is_settled_at(-0.04)
    monkeypatch.setattr(size, "DENSE_STATES", 0)
    assert is_settled_at(-0.04)
    assert not is_settled_at(0.0)
    assert not is_settled_at(-0.04 - 0.0002 * run.time_s[:, None])


@pytest.fixture
def too_large_to_be_dense(large, monkeypatch):
    monkeypatch.setattr(size, "MAX_DENSE_STATES", 20)
    return plain()


@pytest.mark.parametrize(
    ("feature", "use"),
    [
        ("linear_model", cosim.linear_model),
        ("surrogate", lambda study: cosim.validate_study(study, simulator="surrogate")),
        ("AGC", lambda study: cosim.validate_study(study, policy="agc")),
        ("line_outages", lambda study: cosim.train_policy(changed(study, training={"line_outages": 1}))),
    ],
)
def test_what_has_no_sparse_form_is_refused_by_name(too_large_to_be_dense, feature, use):
    with refused("too_large", naming=[feature, "20 states"]):
        use(too_large_to_be_dense)


def test_a_certificate_is_skipped_and_cannot_be_required(too_large_to_be_dense):
    assert cosim.certify(too_large_to_be_dense, policy="linear:0.03").status == "skipped"
    with refused("unsupported", field="certificate.required", naming="20 states"):
        cosim.train_policy(changed(too_large_to_be_dense, certificate={"required": True}))


def test_the_reduced_linear_model_is_still_given(too_large_to_be_dense):
    model = cosim.linear_model(too_large_to_be_dense, reduced=True)
    assert len(model.a) == reduce_plant(full_plant(too_large_to_be_dense)).order


@pytest.fixture(params=[10_000, 0], ids=["dense", "sparse"])
def study_of_either_size(request, monkeypatch):
    study = four_buses.base_study()
    monkeypatch.setattr(size, "DENSE_STATES", request.param)
    return study


def test_studies_share_a_plant_if_their_actuators_and_meters_are_the_same(study_of_either_size):
    study = study_of_either_size
    plant = full_plant(study)
    assert full_plant(changed(study, control={"weight": 3.0})) is plant
    assert full_plant(changed(study, units={"lag_s": 0.2})) is not plant
    assert full_plant(changed(study, meters={"filter_s": 0.2})) is not plant


@pytest.mark.slow
def test_a_plant_is_reduced_once_and_is_let_go_with_its_linearisation(study_of_either_size):
    descriptor = replace(study_of_either_size.grid.descriptor)
    pickled_size = len(pickle.dumps(descriptor))
    plant = full_plant(study_of_either_size, descriptor)
    assert reduce_plant(plant) is reduce_plant(plant)
    assert len(pickle.dumps(descriptor)) == pickled_size

    references = [weakref.ref(plant), weakref.ref(reduce_plant(plant))]
    del descriptor, plant
    gc.collect()
    assert [reference() for reference in references] == [None, None]
