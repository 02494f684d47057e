"""Deadbands and governors on a limit. Each side is held against a grid that is simply built that way."""

import numpy as np
import pandas as pd
import pytest
import torch

import cosim
from cosim.linear.plant import full_plant, full_plants
from cosim.train.problem import Problem
from cosim.validate.policies import baseline, made_for
from tests.support import four_buses
from tests.support.four_buses import base_study, data, step, study_of, with_deadbands
from tests.support.grids import failed, judge, linear
from tests.support.raw_files import FAULTS, MACHINE, RAW, second_unit

INSIDE = "inside the deadbands"
OUTSIDE = "outside the deadbands"
LOW = "with frequency low"
HIGH = "with frequency high"


def response(plant):
    """Of the machines' speeds to the loads, at a slow and at a swing's frequency."""
    return [
        plant.speed_output @ np.linalg.solve(s * np.eye(plant.order) - plant.a, plant.load_input)
        for s in (0.05j, 2j)
    ]


def by_side(study):
    return {plant.side: response(plant) for plant in full_plants(study)}


def assert_sides(study, expected):
    found = by_side(study)
    assert list(found) == list(expected)
    for side, twin in expected.items():
        np.testing.assert_allclose(found[side], response(full_plant(twin)), rtol=1e-5, err_msg=side)


def with_governors(folder, count):
    case = data()
    del case["TGOV1"][count:]
    return study_of(folder, case)


def test_a_deadband_has_the_governors_outside_and_none_inside(tmp_path):
    study = study_of(tmp_path, with_deadbands(data(), 0.0006))
    assert_sides(study, {OUTSIDE: base_study(), INSIDE: with_governors(tmp_path, 0)})
    assert "Deadbands of up to 36 mHz: TGOV1DB TGOV1_1" in " ".join(study.notes)


def test_a_deadband_of_no_width_is_none_and_one_that_no_step_leaves_is_no_governor(tmp_path):
    assert_sides(cosim.load_study(FAULTS / "deadband_zero.json"), {"": base_study()})
    assert_sides(study_of(tmp_path, with_deadbands(data(), 0.05)), {"": with_governors(tmp_path, 0)})


def test_a_dyr_files_deadband_is_kept(tmp_path):
    def study(*governor):
        (tmp_path / "grid.raw").write_text(RAW)
        (tmp_path / "grid.dyr").write_text(second_unit(MACHINE, *governor))
        return cosim.load_study(tmp_path / "grid.raw", dyr=tmp_path / "grid.dyr")

    sides = {OUTSIDE: study("TGOV1 0.05 0.3 1 0 2 6 0"), INSIDE: study()}
    assert_sides(study("TGOV1DU 0.05 0.3 1 0 2 6 0 0.0006 -0.0006 0"), sides)


@pytest.mark.parametrize(
    ("model", "values", "limit"),
    [
        ("TGOV1", {}, "VMAX"),
        ("TGOV1", {}, "VMIN"),
        ("IEESGO", {"K1": 50}, "PMAX"),
        ("IEEEG1", {}, "PMIN"),
        ("GAST", {"VMIN": 0}, "AT"),
    ],
)
def test_a_governor_on_its_limit_acts_in_one_direction(tmp_path, model, values, limit):
    def study(**changes):
        case = data()
        case["TGOV1"].pop()
        case[model] = [*case.get(model, []), {"idx": "G", "syn": "GENROU_2"} | values | changes]
        return study_of(tmp_path, case)

    free = study()
    held = with_governors(tmp_path, 1)
    lower = "MIN" in limit
    resting = study(**{limit: 0.48 + (-1e-7 if lower else 1e-7)})
    assert_sides(resting, {LOW: free if lower else held, HIGH: held if lower else free})
    assert f"G on the {'lower' if lower else 'upper'}" in " ".join(resting.notes)


def test_hunting_inside_a_deadband_fails_there_and_the_run_shows_it(tmp_path):
    case = with_deadbands(data(), 0.0003)
    for machine in case["GENROU"]:
        machine["D"] = 0
    study = study_of(tmp_path, case, simulation={"limit_s": 30, "step_s": 0.1})
    _, checks, _ = judge(study, linear(study, 0.05))
    assert {"frequency", "damping"} <= set(failed(checks))
    assert "grows" in checks["damping"].message and INSIDE in checks["damping"].message
    assert "narrow the deadbands" in checks["damping"].next_step
    # No single gain holds there, and tuning still gives the best for a real step.
    gains = [
        cosim.train_policy(each, kind="single").info["single_gain"]
        for each in (study, study_of(tmp_path, data()))
    ]
    assert gains[0] == pytest.approx(gains[1])
    # Unequal gains can, by way of the consensus.
    _, checks, _ = judge(study, cosim.train_policy(study, kind="per_bus", epochs=80))
    assert checks["damping"].passed and "still swings" not in checks["frequency"].message


def test_training_keeps_the_floor_inside_a_deadband_where_it_can(tmp_path):
    case = with_deadbands(data(), 0.0001)
    for machine in case["GENROU"]:
        machine["D"] = 3
    study = study_of(tmp_path, case, simulation={"step_s": 0.1})
    policy = cosim.train_policy(study, kind="single")
    report = cosim.validate_study(study, policy=policy)
    assert report.passed, report.verdict
    assert report.data["stability"]["sides"] == [OUTSIDE, INSIDE] and report.modes.side[0] == INSIDE
    assert not judge(study, linear(study, 1.5 * policy.info["single_gain"]), for_s=0.1)[1]["damping"].passed


@pytest.mark.parametrize("power_mw", [10.0, -10.0])
def test_the_surrogate_takes_the_side_that_a_step_meets(tmp_path, power_mw):
    case = data()
    case["TGOV1"][1]["VMAX"] = 0.48
    study = study_of(tmp_path, case, events=[step(power_mw)])
    run = judge(study, linear(study, 0.02), for_s=6)[0]
    problem = Problem(study, seed=0)
    loads_pu = torch.zeros(3, 4, dtype=torch.float64)
    loads_pu[:, 2] = torch.tensor([-power_mw, power_mw, -power_mw]) / 100
    nadirs_hz = 60 * problem.rollout(problem.network(0.02, 1), loads_pu).nadir.detach() / 2
    assert nadirs_hz[1] == pytest.approx(run.nadir_hz, rel=0.03)
    assert nadirs_hz[0] == nadirs_hz[2] != pytest.approx(run.nadir_hz, rel=0.15)


def test_a_valve_that_the_event_opens_fully_leaves_the_linearisation(tmp_path):
    case = data()
    case["TGOV1"][1]["VMAX"] = 0.5
    study = study_of(tmp_path, case, events=[step(30.0)])
    (after,) = judge(study, None, for_s=10)[0].final.descriptors
    assert len(after.time_constants) == len(study.grid.descriptor.time_constants) - 1


def test_a_policy_from_one_side_is_tuned_again_but_is_not_called_another_studys():
    study = cosim.load_study("ieee14")
    earlier = cosim.load_policy(FAULTS.parent / "saved" / "format-1" / "study-policy.json")
    assert made_for(study, cosim.load_policy(study.policy_path))
    assert not made_for(study, earlier) and baseline(study, earlier, 0.03)[1] == []


def test_governor_units_take_their_limits_from_the_case():
    settings = {"units": {"actuator": "governor"}, "events": [step(-20.0)], "simulation": {"step_s": 0.1}}
    study = cosim.load_study("ieee14", settings=settings)
    assert dict(zip(study.units.buses, study.units.min_pu, strict=True))[6] == 0
    assert "bus 6 from 0 to" in " ".join(study.notes)
    _, checks, optimality = judge(study, linear(study, 0.02))
    assert not failed(checks)
    assert optimality.injection_mw[3] == pytest.approx(0, abs=0.01) and optimality.optimum.binding[3]


def test_stated_limits_stand_and_wider_ones_are_named(tmp_path):
    units = pd.DataFrame({"bus": [1, 2], "cost": 1.0, "actuator": "governor", "max_mw": [20, 200]})
    study = cosim.load_study(four_buses.BASE, units=units)
    assert 100 * study.units.max_pu == pytest.approx([20, 200])
    assert 100 * study.units.min_pu == pytest.approx([-130.6, -120], abs=0.5)
    assert "wider limits than their governors have in the case: bus 2 from -120 to 130 MW" in " ".join(
        study.notes
    )
    case = data()
    case["TGOV1"][1] |= {"VMIN": 0.48 - 1e-9, "VMAX": 0.48 + 1e-9}
    with pytest.raises(cosim.InputError, match="bus 2 is 'governor', but its governors have no room"):
        study_of(tmp_path, case, units.drop(columns="max_mw"))
