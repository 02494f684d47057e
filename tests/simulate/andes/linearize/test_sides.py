"""Deadbands and governors on a limit. Each side is held against a grid that is simply built that way."""

import numpy as np
import pytest

import cosim
from cosim.linear.plant import full_plant, full_plants
from tests.support.four_buses import base_study, data, step, study_of, with_deadbands
from tests.support.grids import judge
from tests.support.inspections import note_with
from tests.support.model_grids import only_models
from tests.support.raw_files import FAULTS, MACHINE, saved, second_unit

INSIDE = "inside the deadbands"
OUTSIDE = "outside the deadbands"
LOW = "with frequency low"
HIGH = "with frequency high"
POWER_PU = 0.48
"""The second machine's output, on its own base."""


def speed_responses(plant):
    """The response of the machines' speeds to the loads, at a slow and at a swing's frequency."""
    identity = np.eye(plant.order)
    return [
        plant.speed_output @ np.linalg.solve(s * identity - plant.a, plant.load_input) for s in (0.05j, 2j)
    ]


def assert_sides(study, twin_by_side):
    plants = full_plants(study)
    assert [plant.side for plant in plants] == list(twin_by_side)
    for plant in plants:
        expected = speed_responses(full_plant(twin_by_side[plant.side]))
        np.testing.assert_allclose(speed_responses(plant), expected, rtol=1e-5, err_msg=plant.side)


def loaded(folder, case):
    with only_models(*case):
        return study_of(folder, case)


@pytest.fixture(scope="module")
def without_governors(tmp_path_factory):
    return loaded(tmp_path_factory.mktemp("grid"), data() | {"TGOV1": []})


@pytest.fixture(scope="module")
def without_second_governor(tmp_path_factory):
    case = data()
    del case["TGOV1"][1]
    return loaded(tmp_path_factory.mktemp("grid"), case)


def test_a_deadband_has_the_governors_outside_and_none_inside(tmp_path, without_governors):
    study = loaded(tmp_path, with_deadbands(data(), 0.0006))
    assert_sides(study, {OUTSIDE: base_study(), INSIDE: without_governors})
    assert note_with(study.notes, "36 mHz", "TGOV1DB TGOV1_1")


def test_a_deadband_of_no_width_is_none():
    assert_sides(cosim.load_study(FAULTS / "deadband_zero.json"), {"": base_study()})


def test_a_deadband_that_no_step_leaves_is_no_governor(tmp_path, without_governors):
    assert_sides(loaded(tmp_path, with_deadbands(data(), 0.05)), {"": without_governors})


@pytest.mark.slow
def test_a_dyr_files_deadband_is_kept(tmp_path):
    def study_with(*governor):
        raw, _, dyr = saved(tmp_path, dyr=second_unit(MACHINE, *governor))
        with only_models("SEXS", "TGOV1"):
            return cosim.load_study(raw, dyr=dyr)

    twins = {OUTSIDE: study_with("TGOV1 0.05 0.3 1 0 2 6 0"), INSIDE: study_with()}
    assert_sides(study_with("TGOV1DU 0.05 0.3 1 0 2 6 0 0.0006 -0.0006 0"), twins)


def with_second_governor(model, values):
    case = data()
    del case["TGOV1"][1]
    case.setdefault(model, []).append({"idx": "G", "syn": "GENROU_2"} | values)
    return case


@pytest.mark.parametrize(
    ("model", "values", "limit"),
    [("TGOV1", {}, "VMAX"), ("IEESGO", {"K1": 50}, "PMAX"), ("GAST", {"VMIN": 0}, "AT")],
)
def test_a_governor_on_its_upper_limit_acts_only_with_frequency_high(
    tmp_path, without_second_governor, model, values, limit
):
    free = loaded(tmp_path, with_second_governor(model, values))
    resting = loaded(tmp_path, with_second_governor(model, values | {limit: POWER_PU + 1e-7}))
    assert_sides(resting, {LOW: without_second_governor, HIGH: free})
    assert note_with(resting.notes, "G on the upper")


@pytest.mark.slow
@pytest.mark.parametrize(("model", "limit"), [("TGOV1", "VMIN"), ("IEEEG1", "PMIN")])
def test_a_governor_on_its_lower_limit_acts_only_with_frequency_low(
    tmp_path, without_second_governor, model, limit
):
    free = loaded(tmp_path, with_second_governor(model, {}))
    resting = loaded(tmp_path, with_second_governor(model, {limit: POWER_PU - 1e-7}))
    assert_sides(resting, {LOW: free, HIGH: without_second_governor})
    assert note_with(resting.notes, "G on the lower")


@pytest.mark.slow
def test_a_valve_that_the_event_opens_fully_leaves_the_linearisation(tmp_path):
    case = data()
    case["TGOV1"][1]["VMAX"] = 0.5
    study = study_of(tmp_path, case, events=[step(30.0)], simulation={"step_s": 0.1})
    run, _, _ = judge(study, None, for_s=10)
    (after,) = run.final.descriptors
    assert len(after.time_constants) == len(study.grid.descriptor.time_constants) - 1
