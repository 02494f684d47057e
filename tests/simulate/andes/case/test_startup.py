"""What is noted or refused on the way from a loaded case to an initialised one."""

import json

import andes
import pytest

import cosim
from tests.support import four_buses
from tests.support.inspections import fault_text, inspected_json, note_with
from tests.support.model_grids import from_dyr
from tests.support.raw_files import DYR


def test_a_failure_inside_andes_is_not_blamed_on_a_checked_file(monkeypatch):
    monkeypatch.setattr(andes.routines.tds.TDS, "init", lambda self: 1 / 0)
    with pytest.raises(cosim.CosimError, match="ZeroDivisionError") as failure:
        from_dyr(DYR)
    assert not isinstance(failure.value, cosim.InputError)
    assert "a fault of cosim or ANDES" in str(failure.value)


def test_an_output_far_above_the_base_gets_a_note():
    notes = from_dyr(DYR, fault_text("small_mbase.raw")).notes
    assert note_with(notes, "MBASE", "GENROU_2 at bus 2", "122 MVA", "3.0 times", "40.")


def test_andess_own_exciter_gets_a_note_on_the_limit_that_it_starts_beyond(tmp_path):
    case = four_buses.data()
    case["ESDC2A"] = [{"idx": "ESDC2A_1", "syn": case["SEXS"].pop()["syn"], "VRMAX": 1, "KE": 1}]
    assert note_with(inspected_json(tmp_path, case).notes, "no event", "VRMAX of ESDC2A_1")


@pytest.mark.slow
def test_andess_own_governor_is_refused_with_the_limit_that_it_starts_beyond(tmp_path):
    case = four_buses.data()
    case["GAST"] = [{"idx": "GAST_1", "syn": case["TGOV1"].pop()["syn"], "AT": 0.3}]
    assert "AT of GAST_1" in inspected_json(tmp_path, case).problem


def sharing_generator_2(first_share, second_share):
    case = json.loads(fault_text("two_on_one_generator.json"))
    case["GENCLS"][0] |= {"gammap": first_share, "gammaq": first_share}
    case["GENROU"][1] |= {"gammap": second_share, "gammaq": second_share}
    return case


def test_two_devices_cannot_each_take_all_of_a_generator(tmp_path):
    problem = inspected_json(tmp_path, json.loads(fault_text("two_on_one_generator.json"))).problem
    assert "2 devices each take all of generator 2 at bus 2" in problem


def test_the_shares_of_a_generator_must_add_up_to_one(tmp_path):
    problem = inspected_json(tmp_path, sharing_generator_2(0.3, 1)).problem
    assert "generator 2 at bus 2 add up to 1.3 (gammap" in problem


def test_a_shared_generator_is_ready_and_two_governors_on_a_machine_get_a_note(tmp_path):
    case = sharing_generator_2(0.3, 0.7)
    case["TGOV1N"] = [case["TGOV1"][0] | {"idx": "TGOV1N_3"}]
    inspection = inspected_json(tmp_path, case)
    assert inspection.ready
    assert note_with(inspection.notes, "same machine", "TGOV1_1 and TGOV1N_3")
