"""What loading makes of a case's frequency and of an infinite bus, and of cases in ANDES's own formats."""

import pytest

import cosim
from cosim.study.studyfile import stock_path
from tests.support import four_buses
from tests.support.errors import refused
from tests.support.grids import KUNDUR, case_data, write_case
from tests.support.inspections import inspect_command, note_with
from tests.support.raw_files import FAULTS, records, saved

FIFTY_HZ = {"case": {"frequency_hz": 50}}


def test_a_key_gives_the_frequency_that_a_file_lacks():
    study = cosim.load_study(FAULTS / "grid.m", dyr=FAULTS / "base.dyr", settings=FIFTY_HZ)
    assert study.grid.frequency_hz == 50
    assert study.notes == ()


def test_that_key_is_refused_for_a_case_whose_devices_have_their_own_frequency():
    with refused("conflict", file=four_buses.BASE, field="case.frequency_hz"):
        cosim.load_study(four_buses.BASE, settings=FIFTY_HZ)


@pytest.mark.slow
def test_an_infinite_bus_in_a_dyr_file_is_refused():
    with refused("unsupported", file="infinite.dyr", naming=["line 1", "generator 1:1", "H = 0"]):
        cosim.load_study(FAULTS / "base.raw", dyr=FAULTS / "infinite.dyr")


def test_an_infinite_bus_in_an_andes_case_is_refused(tmp_path):
    case = four_buses.data()
    case["GENROU"][1]["M"] = 0
    with refused("unsupported", file="grid.json", field="M", naming="GENROU_2"):
        four_buses.study_of(tmp_path, case)


@pytest.mark.slow
def test_a_sheet_of_a_workbook_that_andes_has_no_model_for_is_named(capsys):
    notes = inspect_command(capsys, FAULTS / "unknown_sheet.xlsx")["notes"]
    assert "'MYBATTERY' (1 row)" in notes[0]


@pytest.fixture(scope="module")
def notes_on_a_careless_case(tmp_path_factory):
    case = case_data(KUNDUR)
    case["tgov1 "] = [case["TGOV1"].pop()]
    case["GENROU"][0] |= {"H": 6.5, "comment": "new", "spare": None}
    case["EXDC2"][0]["TF1"] = 0
    case["TGOV1"][0]["VMAX"] = 0.5
    case["BusFreq"] = [{"idx": "F", "bus": bus, "fn": 50} for bus in (1, 2)]
    case["PV"][0]["busr"] = 6
    path = write_case(tmp_path_factory.mktemp("careless"), case)
    return cosim.load_study(path).notes


CARELESS = {
    "misspelt sheet": ("reading", ["'tgov1 ' (1 row", "TGOV1?"]),
    "unknown column alone": ("reading", [": GENROU.H."]),
    "shared idx": ("reading", ["idx", "FreqMeasurement F"]),
    "remote control": ("reading", ["busr", "at bus 2."]),
    "replaced value": ("models", ["EXDC2.TF1 = 1 (1)"]),
    "model unlike PSS/E's": ("models", ["EXDC2", "regulator limits"]),
    "moved limit": ("start", ["VMAX of TGOV1 1"]),
    "other frequency": ("start", ["BusFreq (50 Hz)"]),
    "other voltages": ("start", ["power flow differs"]),
}


@pytest.mark.parametrize(("kind", "facts"), CARELESS.values(), ids=CARELESS)
def test_what_andes_passes_over_in_silence_is_named(notes_on_a_careless_case, kind, facts):
    assert note_with(notes_on_a_careless_case, *facts).kind == kind


def test_a_generator_without_a_machine_in_an_andes_case_is_named(capsys, tmp_path):
    case = case_data(KUNDUR)
    for model in ("GENROU", "TGOV1", "EXDC2"):
        del case[model][3]
    inspection = inspect_command(capsys, write_case(tmp_path, case))
    assert note_with(inspection["notes"], "no dynamic model (1, 700.0 MW)", "bus 4")
    assert [row["model"] for row in inspection["generators"] if row["bus"] == 4] == [None]


@pytest.mark.slow
def test_a_power_flow_that_agrees_with_the_files_solution_gets_no_note(capsys):
    inspection = inspect_command(capsys, stock_path("kundur/kundur.raw"))
    assert inspection["solution"]["agrees"]
    assert inspection["notes"] == []


@pytest.mark.slow
def test_a_power_flow_that_differs_from_the_files_solution_gets_a_note(capsys, tmp_path):
    more_load = stock_path("kundur/kundur.raw").read_text().replace("1159.000", "1259.000")
    inspection = inspect_command(capsys, saved(tmp_path, more_load)[0])
    assert not inspection["solution"]["agrees"]
    assert "power flow differs" in inspection["notes"][0]


@pytest.fixture
def kundur_dyr(tmp_path):
    models = ("GENCLS 6 2", "TGOV1 0.05 0.49 33 0.4 2.1 7 0", "PSS2A 1")
    path = tmp_path / "more.dyr"
    path.write_text("".join(records(f"{bus} 1", *models) for bus in (1, 2, 3, 4)))
    return path


@pytest.mark.slow
def test_a_dyr_file_can_complete_an_andes_case(tmp_path, kundur_dyr):
    case = case_data(KUNDUR)
    for generator in case["PV"] + case["Slack"]:
        generator["subidx"] = 1
    del case["TGOV1"], case["EXDC2"], case["GENROU"]
    study = cosim.load_study(write_case(tmp_path, case), dyr=kundur_dyr)
    assert study.grid.machines[0].governor == "TGOV1"
    assert note_with(study.notes, "leaves out PSS2A")


def test_a_dyr_file_is_refused_beside_an_andes_case_without_machine_ids(kundur_dyr):
    with refused("conflict", file=kundur_dyr, naming="'subidx'"):
        cosim.load_study(f"andes:{KUNDUR}", dyr=kundur_dyr)
