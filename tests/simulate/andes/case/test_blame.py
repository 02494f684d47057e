"""The advice on a grid that is refused points at what could be the cause, and at nothing else."""

import pytest

from tests.support import four_buses
from tests.support.errors import refused
from tests.support.inspections import fault_text, inspected, inspected_json
from tests.support.model_grids import from_dyr
from tests.support.raw_files import MACHINE, RAW, records, second_unit

BLAMES_MODELS = "The cause may lie in the models"


def test_a_substitute_that_loses_nothing_is_not_blamed(tmp_path):
    problem = inspected(tmp_path, fault_text("loses_nothing.dyr")).problem
    assert "D = -60 in GENROU_1 (bus 2)" in problem
    assert BLAMES_MODELS not in problem


def test_a_stabiliser_is_not_blamed_for_a_mode_of_the_governors(tmp_path):
    problem = inspected(tmp_path, fault_text("slow_governor.dyr")).problem
    assert "TGOV1_1" in problem
    assert "retune" in problem
    assert BLAMES_MODELS not in problem


def test_only_the_models_that_can_take_part_are_blamed(tmp_path):
    dyr = fault_text("slow_governor.dyr")
    dyr = dyr.replace("SEXS' 1 0.2 10 50 0.1 -4 5", "SCRX' 1 0.2 10 50 0.1 -4 5 0 0")
    dyr = dyr.replace("4.5 2 1.7", "4.5 -0.1 1.7")  # A slightly negative D explains little of this growth.
    dyr += "2 'LCFB1' 1 1 /\n3 'LDFRBL' 1 1 /\n3 'LDSHBL' 1 59 /\n1 'FRQTPAT' 1 1 1 59 /\n"
    problem = inspected(tmp_path, dyr).problem
    approximated = ("PSS2A", "SCRX", "LCFB1", "LDFRBL", "LDSHBL", "FRQTPAT")
    assert [model for model in approximated if model in problem] == ["LCFB1", "LDFRBL"]
    assert "negative damping" not in problem


def test_a_stabiliser_is_blamed_for_a_swing_that_its_exciter_drives(tmp_path):
    weak_tie = RAW.replace("0.002,0.03,", "0.002,0.8,").replace("0.002,0.025,", "0.002,0.8,")
    heavily_loaded = weak_tie.replace("2,'1',120,", "2,'1',230,")
    undamped = MACHINE.replace("4.5 2", "4.5 0")
    dyr = second_unit(undamped, "SEXS 1 1 200 0.05 -9 9", "PSS2A 1 0 3 0")
    problem = inspected(tmp_path, dyr, heavily_loaded).problem
    assert BLAMES_MODELS in problem
    assert "PSS2A (1, 230.0 MW)" in problem


def test_a_dyr_file_beside_an_andes_case_is_blamed_by_the_same_rule(tmp_path):
    case = four_buses.data()
    del case["GENROU"], case["SEXS"], case["TGOV1"]
    for generator in case["PV"] + case["Slack"]:
        generator["subidx"] = 1
    problem = inspected_json(tmp_path, case, fault_text("slow_governor.dyr") + "2 'LCFB1' 1 1 /\n").problem
    assert "LCFB1 left out" in problem
    assert "PSS2A" not in problem


def failing_start(turbine_minimum_pu):
    """TGOV1 starts below its minimum. The other machine has an IEEEG1 that ANDES runs unlike PSS/E."""
    case = four_buses.data()
    case["TGOV1"][0]["VMIN"] = 0.9
    fractions = {"K1": 0.5, "K3": 0, "K5": 0, "K7": 0}
    case["IEEEG1"] = [{"syn": case["TGOV1"].pop()["syn"], "PMIN": turbine_minimum_pu} | fractions]
    return case


def test_a_failed_start_blames_no_model_of_another_device(tmp_path):
    inspection = inspected_json(tmp_path, failing_start(turbine_minimum_pu=0))
    assert "K1 to K8" in inspection.notes[0]
    assert "VMIN of TGOV1_1" in inspection.problem
    assert BLAMES_MODELS not in inspection.problem


@pytest.mark.slow
def test_a_failed_start_blames_only_those_faults_of_its_model_that_affect_the_start(tmp_path):
    problem = inspected_json(tmp_path, failing_start(turbine_minimum_pu=0.9)).problem
    assert "ANDES's IEEEG1 scales K1 to K8" in problem
    assert "rate limits" not in problem


SECOND_GENERATOR_ALONE = records("2 1", MACHINE, "PSS2A 1 0")


def test_a_swing_generator_without_a_record_blames_no_other_model():
    with refused("unsupported", file="grid.raw", naming="slack generator at bus 1") as refusal:
        from_dyr(SECOND_GENERATOR_ALONE)
    assert BLAMES_MODELS not in str(refusal.value)


def test_a_swing_generator_without_a_record_blames_one_with_another_id_at_its_bus():
    with refused("unsupported", file="grid.raw", naming=["slack generator at bus 1", BLAMES_MODELS, "1:G"]):
        from_dyr(SECOND_GENERATOR_ALONE + records("1 G", MACHINE))
