"""A grid that cannot be studied is refused, and the advice points at what could be the cause."""

import json

import numpy as np
import pytest

import cosim
from cosim.cli import main
from cosim.core.errors import InputError
from cosim.linear.algebra import size
from cosim.validate.inspection import inspect_case
from tests.support import four_buses
from tests.support.grids import write_case
from tests.support.raw_files import DYR, FAULTS, MACHINE, RAW, records, saved, second_unit, started

BLAMES_MODELS = "The cause may lie in the models"
CONSTANT_POWER = {"case": {"active_load": "constant_power"}}
"""Stated, so that a refused grid is not tried again with another load model."""


def fault(name):
    return (FAULTS / name).read_text()


def inspected(folder, dyr, raw=RAW):
    raw_path, _, dyr_path = saved(folder, raw, dyr)
    return inspect_case(str(raw_path), dyr=str(dyr_path), settings=CONSTANT_POWER)


def inspected_json(folder, case, dyr=None):
    dyr_path = str(saved(folder, dyr=dyr)[2]) if dyr else None
    return inspect_case(str(write_case(folder, case)), dyr=dyr_path, settings=CONSTANT_POWER)


def swing_growth_per_s(damping_2):
    """Of the two machines of town.raw swinging against each other with no governor, to first order."""
    ratings_mva = np.array([300, 250])
    inertias = 2 * np.array([8, 3]) * ratings_mva
    dampings = np.array([6, damping_2]) * ratings_mva
    shares = inertias[::-1] / inertias.sum()
    # The turbine's power over the speed gives each machine a damping of its own output.
    return -(shares * (dampings + np.array([130, 120])) / inertias).sum() / 2


@pytest.mark.parametrize(("name", "damping"), [("grows_inside.dyr", -1.6), ("grows_fast_inside.dyr", -4)])
@pytest.mark.parametrize("searched", [False, True])
def test_a_mode_that_grows_inside_the_deadbands_is_named(tmp_path, monkeypatch, name, damping, searched):
    if searched:
        monkeypatch.setattr(size, "DENSE_STATES", 0)
    found = inspected(tmp_path, fault(name), fault("town.raw"))
    assert not found.ready
    assert "inside the deadbands, is unstable with no controller at all: a mode at 1.75 Hz" in found.problem
    assert f"D = {damping} in GENCLS_2 (bus 2)" in found.problem
    assert found.modes[0].real_per_s == pytest.approx(swing_growth_per_s(damping), abs=0.02)
    assert found.modes[0].damping < 0
    assert found.notes[-1] == "The modes listed are those inside the deadbands."


def test_validate_refuses_such_a_grid_before_it_trains(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["validate", str(FAULTS / "town.raw"), "--dyr", str(FAULTS / "grows_inside.dyr")]) == 2
    message = " ".join(capsys.readouterr().err.split())
    assert "The grid's data give negative damping" in message
    assert "train" not in message and not list(tmp_path.glob("**/*.json"))


def test_a_grid_that_is_stable_on_both_sides_is_ready(tmp_path):
    assert inspected(tmp_path, fault("deadbands.dyr"), fault("town.raw")).ready


def test_a_mode_that_grows_only_with_frequency_high_is_found(tmp_path):
    # Both governors rest on their upper limits, so their slow loop acts only as they close.
    found = inspected(tmp_path, fault("slow_governor.dyr").replace("0.02 2 1 0", "0.02 2 0.4 0"))
    assert "with frequency high, is unstable with no controller at all: a mode at 0.13 Hz" in found.problem


def test_a_substitute_that_loses_nothing_is_not_blamed(tmp_path):
    problem = inspected(tmp_path, fault("loses_nothing.dyr")).problem
    assert "D = -60 in GENROU_1 (bus 2)" in problem and BLAMES_MODELS not in problem


def test_a_stabiliser_is_not_blamed_for_a_mode_of_the_governors(tmp_path):
    problem = inspected(tmp_path, fault("slow_governor.dyr")).problem
    assert "TGOV1_1" in problem and problem.endswith("Correct or retune those devices first.")


def test_only_the_models_that_can_take_part_are_blamed(tmp_path):
    dyr = fault("slow_governor.dyr").replace("SEXS' 1 0.2 10 50 0.1 -4 5", "SCRX' 1 0.2 10 50 0.1 -4 5 0 0")
    dyr += "2 'LCFB1' 1 1 /\n3 'LDFRBL' 1 1 /\n3 'LDSHBL' 1 59 /\n1 'FRQTPAT' 1 1 1 59 /\n"
    # A slightly negative D explains little of this growth.
    problem = inspected(tmp_path, dyr.replace("4.5 2 1.7", "4.5 -0.1 1.7")).problem
    blamed = [
        model for model in ("PSS2A", "SCRX", "LCFB1", "LDFRBL", "LDSHBL", "FRQTPAT") if model in problem
    ]
    assert blamed == ["LCFB1", "LDFRBL"] and "negative damping" not in problem


def test_a_stabiliser_is_blamed_for_a_swing_that_its_exciter_drives(tmp_path):
    weak_tie = RAW.replace("0.002,0.03,", "0.002,0.8,").replace("0.002,0.025,", "0.002,0.8,")
    undamped = MACHINE.replace("4.5 2", "4.5 0")
    dyr = second_unit(undamped, "SEXS 1 1 200 0.05 -9 9", "PSS2A 1 0 3 0")
    problem = inspected(tmp_path, dyr, weak_tie.replace("2,'1',120,", "2,'1',230,")).problem
    assert BLAMES_MODELS in problem and "PSS2A (1, 230.0 MW)" in problem


def test_a_dyr_file_beside_an_andes_case_is_blamed_by_the_same_rule(tmp_path):
    case = four_buses.data()
    for model in ("GENROU", "SEXS", "TGOV1"):
        del case[model]
    for generator in case["PV"] + case["Slack"]:
        generator["subidx"] = 1
    problem = inspected_json(tmp_path, case, fault("slow_governor.dyr") + "2 'LCFB1' 1 1 /\n").problem
    assert "LCFB1 left out" in problem and "PSS2A" not in problem


def test_a_failed_start_blames_only_a_model_at_the_device_that_fails(tmp_path):
    case = four_buses.data()
    case["TGOV1"][0]["VMIN"] = 0.9
    case["IEEEG1"] = [{"syn": case["TGOV1"].pop()["syn"], "K1": 0.5, "K3": 0, "K5": 0, "K7": 0, "PMIN": 0}]
    found = inspected_json(tmp_path, case)
    assert "scales K1 to K8" in found.notes[0]
    assert "VMIN of TGOV1_1" in found.problem and BLAMES_MODELS not in found.problem
    case["IEEEG1"][0]["PMIN"] = 0.9
    problem = inspected_json(tmp_path, case).problem
    assert "ANDES's IEEEG1 scales K1 to K8" in problem and "rate limits" not in problem


def test_andess_own_models_name_the_limit_that_they_start_beyond(tmp_path):
    case = four_buses.data()
    case["ESDC2A"] = [{"idx": "ESDC2A_1", "syn": case["SEXS"].pop()["syn"], "VRMAX": 1, "KE": 1}]
    assert "changes with no event: VRMAX of ESDC2A_1." in " ".join(inspected_json(tmp_path, case).notes)
    case["GAST"] = [{"idx": "GAST_1", "syn": case["TGOV1"].pop()["syn"], "AT": 0.3}]
    assert "on or beyond AT of GAST_1" in inspected_json(tmp_path, case).problem


def test_a_swing_generator_without_a_record_blames_no_other_model():
    elsewhere = records("2 1", MACHINE, "PSS2A 1 0")
    with pytest.raises(InputError, match=r"Add a machine model for it\.$"):
        started(dyr=elsewhere)
    with pytest.raises(InputError, match=r"Add a machine model for it\..*no such generator: 1:G\.$"):
        started(dyr=elsewhere + records("1 G", MACHINE))


def test_an_output_far_above_the_base_gets_a_note():
    note = started(fault("small_mbase.raw"), DYR).notes[0]
    assert "(MBASE)" in note and "GENROU_2 at bus 2 gives 122 MVA, 3.0 times its base of 40." in note


def test_devices_must_share_their_generator(tmp_path):
    case = json.loads(fault("two_on_one_generator.json"))
    assert "2 devices each take all of generator 2 at bus 2" in inspected_json(tmp_path, case).problem
    case["GENCLS"][0] |= {"gammap": 0.3, "gammaq": 0.3}
    assert "active power of generator 2 at bus 2 add up to 1.3" in inspected_json(tmp_path, case).problem
    case["GENROU"][1] |= {"gammap": 0.7, "gammaq": 0.7}
    case["TGOV1N"] = [case["TGOV1"][0] | {"idx": "TGOV1N_3"}]
    found = inspected_json(tmp_path, case)
    assert found.ready and "ANDES adds their responses: TGOV1_1 and TGOV1N_3." in found.notes[0]


def test_a_generator_that_ams_does_not_control_keeps_its_schedule(tmp_path):
    def study_with(costs):
        return cosim.load_study(FAULTS / "base.raw", dyr=FAULTS / "base.dyr", costs=costs)

    study = study_with(FAULTS / "ams_ctrl0.json")
    assert study.units.buses == (1,)
    assert "These generators have ctrl = 0, and keep their schedule as in AMS: bus 2." in study.notes
    (tmp_path / "fixed.json").write_text(fault("ams_ctrl0.json").replace('"ctrl": 1', '"ctrl": 0'))
    with pytest.raises(InputError, match="every generator has ctrl = 0"):
        study_with(tmp_path / "fixed.json")
