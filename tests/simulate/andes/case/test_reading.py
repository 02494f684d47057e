"""Grids that ANDES's reader or models get wrong, taken to a verdict, and the same grid in other forms."""

import json
import os
import subprocess
import sys
from functools import cache

import andes
import numpy as np
import pytest

import cosim
from cosim.io.files import CaseFile
from cosim.simulate.andes.case.loading import load_case
from cosim.simulate.andes.simulator import AndesSimulator
from cosim.study.fingerprint import training_fingerprint
from cosim.study.settings import CaseSettings
from cosim.study.studyfile import stock_path
from tests.support.grids import KUNDUR, case_data, command, failed, judge, linear, write_case
from tests.support.raw_files import (
    DYR,
    FAULTS,
    MACHINE,
    RAW,
    RandomGrid,
    read,
    records,
    saved,
    second_unit,
    started,
)


@cache
def study_of(case, dyr):
    return cosim.load_study(FAULTS / case, dyr=FAULTS / dyr)


@cache
def passing_nadir_hz(case, dyr):
    """With 10 MW/rad from each unit, on whichever base."""
    study = study_of(case, dyr)
    run, checks, _ = judge(study, linear(study, 10 / study.grid.base_mva))
    assert failed(checks) == []
    return np.abs(run.traces.deviation_hz).max()


def inspect(capsys, *words, status=0):
    found, out, err = command(capsys, "inspect", *words, "--json")
    assert found == status and bool(err) == bool(status) and err.count("\n") <= 1
    return json.loads(out)


def notes_of(case, dyr):
    return " ".join(study_of(case, dyr).notes)


@pytest.mark.parametrize(
    ("raw", "expected_pu"),
    [
        ("sbase1000.raw", {3: 1.0128}),
        ("windv2.raw", {4: 1.0869}),
        ("three_winding_off.raw", {5: 1.0045}),
        ("remote.raw", {3: 1.03, 2: 1.0583}),
    ],
)
def test_voltages_are_powsybls(capsys, raw, expected_pu):
    found = inspect(capsys, FAULTS / raw, "--dyr", FAULTS / "base.dyr")
    voltage_pu = {row["bus"]: row["voltage_pu"] for row in found["buses"]}
    assert found["ready"] and {bus: voltage_pu[bus] for bus in expected_pu} == pytest.approx(
        expected_pu, abs=5e-5
    )


@pytest.mark.parametrize(
    ("files", "twin"),
    [
        (("sbase1000.raw", "base.dyr"), ("base.raw", "base.dyr")),
        (("ids.raw", "ids.dyr"), ("base.raw", "base.dyr")),
        (("base.raw", "genroe.dyr"), ("base.raw", "base.dyr")),
        (("base.raw", "esac1a.dyr"), ("base.raw", "esac1a_as_exac1.dyr")),
        (("base.raw", "esac1a_andes_order.dyr"), ("base.raw", "esac1a_as_exac1.dyr")),
    ],
)
def test_one_grid_in_two_forms_passes_alike(files, twin):
    assert passing_nadir_hz(*files) == pytest.approx(passing_nadir_hz(*twin), rel=1e-4)


@pytest.mark.parametrize(
    ("case", "dyr", "notes"),
    [
        ("base.raw", "esac1a_andes_order.dyr", ["ESAC1A is read in ANDES's order"]),
        ("base.raw", "esst1a.dyr", []),
        ("base.raw", "esdc1a.dyr", []),
        ("solar.raw", "solar.dyr", []),
        ("two_solar.raw", "two_solar.dyr", []),
        ("base.raw", "genroe.dyr", ["GENROE (2, 250.6 MW) runs as ANDES's GENROU"]),
        ("base.raw", "ggov1.dyr", ["SCRX (1, 120.0 MW) runs as ANDES's SEXS", "acceleration limiter"]),
        ("base.raw", "orphan_pss.dyr", ["Its stabiliser, IEEEST, goes with it"]),
        ("base.raw", "unit_without_machine.dyr", ["(1, 120.0 MW) become negative loads"]),
        ("grid.m", "base.dyr", ["taken as 60 Hz"]),
    ],
)
def test_it_passes_and_says_what_was_done(case, dyr, notes):
    assert passing_nadir_hz(case, dyr) > 0.02
    assert len(study_of(case, dyr).notes) == len(notes) and all(note in notes_of(case, dyr) for note in notes)


def test_values_reach_their_parameters():
    def system(raw, dyr):
        return started((FAULTS / raw).read_text(), (FAULTS / dyr).read_text()).system

    assert list(system("base.raw", "esac1a.dyr").ESAC1A.KA.v) == [300, 300]
    exciter = system("base.raw", "esst1a.dyr").ESST1A
    assert [getattr(exciter, name).v[0] for name in ("TC", "TB", "KA", "VRMIN", "ILR")] == [
        1.5,
        12,
        120,
        -5.5,
        4,
    ]
    solar = system("two_solar.raw", "two_solar.dyr")
    assert solar.REECB1.reg.v == solar.REGCA1.idx.v and list(solar.REECB1.Pref.v) == pytest.approx([0.3, 0.1])
    replaced = system("base.raw", "ggov1.dyr")
    assert [getattr(replaced.SEXS, name).v[1] for name in ("K", "TE", "EMAX")] == [300, 0.04, 7]
    # 1 / R, Tact / (1 + R Kturb Kp), and Kturb (Vmax - Wfnl).
    assert [getattr(replaced.IEEEG1, name).vin[0] for name in ("K", "T3", "PMAX")] == pytest.approx(
        [20, 0.5 / 1.4, 0.49]
    )


def test_an_infinite_bus_is_refused_in_any_format(capsys, tmp_path):
    status, _, err = command(capsys, "validate", FAULTS / "base.raw", "--dyr", FAULTS / "infinite.dyr")
    assert (
        status == 2 and "infinite.dyr, line 1: generator 1:1 has H = 0, which makes it an infinite bus" in err
    )
    data = case_data(KUNDUR)
    data["GENROU"][2]["M"] = 0
    assert "GENROU 3 has M = 0" in inspect(capsys, write_case(tmp_path, data), status=2)["problem"]


def test_sheets_columns_and_values_that_andes_passes_over_are_named(capsys, tmp_path):
    assert "'MYBATTERY' (1 row)" in inspect(capsys, FAULTS / "unknown_sheet.xlsx")["notes"][0]
    data = case_data(KUNDUR)
    data["tgov1 "] = [data["TGOV1"].pop()]
    data["GENROU"][0] |= {"H": 6.5, "comment": "new", "spare": None}
    data["EXDC2"][0]["TF1"] = 0
    data["TGOV1"][0]["VMAX"] = 0.5
    data["BusFreq"] = [{"idx": "F", "bus": bus, "fn": 50} for bus in (1, 2)]
    data["PV"][0]["busr"] = 6
    notes = "\n".join(inspect(capsys, write_case(tmp_path, data))["notes"])
    for named in (
        "'tgov1 ' (1 row; did you mean TGOV1?)",
        "leaves them out: GENROU.H.",
        "sets EXDC2.TF1 = 1 (1)",
        "VMAX of TGOV1 1",
        "BusFreq (50 Hz)",
        "first: FreqMeasurement F.",
        "hold their own voltage: at bus 2.",
        "EXDC2 keeps its regulator limits fixed",
        "differs from the voltages that the file holds",
    ):
        assert named in notes


def test_a_generator_without_a_machine_in_an_andes_case_is_named(capsys, tmp_path):
    data = case_data(KUNDUR)
    for model in ("GENROU", "TGOV1", "EXDC2"):
        del data[model][3]
    found = inspect(capsys, write_case(tmp_path, data))
    assert any("(1, 700.0 MW) keep their power and hold their voltage" in note for note in found["notes"])
    assert [row["model"] for row in found["generators"] if row["bus"] == 4] == [None]


def test_a_header_with_spaces_is_quoted_whole(capsys):
    words = FAULTS / "base.raw", "--dyr", FAULTS / "base.dyr", "--units", FAULTS / "spaced_header.csv"
    status, _, err = command(capsys, "validate", *words)
    assert status == 2 and "column 'Unit ID' is not known" in err


@pytest.mark.parametrize("seed", range(12))
def test_every_form_of_a_random_grid_solves_its_circuit(seed):
    grid = RandomGrid(seed)
    for form in range(6 * seed, 6 * seed + 6):
        voltages = read(grid.files(form)[0]).solution.voltages
        lacking_mva = grid.mismatch_mva(voltages)
        assert np.abs([*(lacking_mva[bus] for bus in (2, 3, 4, 5)), lacking_mva[6].real]).max() < 1e-5
        assert (voltages[1][0], voltages[2][0]) == pytest.approx(grid.setpoints_pu, abs=1e-8)


@pytest.mark.parametrize("seed", range(2))
def test_every_form_of_a_random_grid_has_one_nadir(tmp_path, seed):
    nadirs_hz = []
    for form in range(3 * seed, 3 * seed + 3):
        raw, _, dyr = saved(tmp_path, *RandomGrid(seed).files(form))
        study = cosim.load_study(
            raw, dyr=dyr, settings={"events": [{"type": "load_step", "bus": 4, "power_mw": 15.0}]}
        )
        nadirs_hz.append(-AndesSimulator(study).run(None, for_s=5).traces.deviation_hz.min())
    assert nadirs_hz[0] > 0.1 and nadirs_hz == pytest.approx([nadirs_hz[0]] * 3, rel=1e-4)


@pytest.mark.parametrize(
    ("raw", "dyr"),
    [
        ("ieee14/ieee14.raw", "ieee14/ieee14_ieeevc.dyr"),
        ("npcc/npcc.raw", "npcc/npcc_full.dyr"),
        ("wscc9/wscc9_3wxfr.raw", None),
    ],
)
def test_where_andes_reads_a_file_rightly_the_devices_and_their_names_are_the_same(raw, dyr):
    addfile = dyr and str(stock_path(dyr))
    plain = andes.load(
        str(stock_path(raw)), addfile=addfile, setup=False, no_output=True, default_config=True
    )
    files = (name and CaseFile(name, stock_path(name).read_bytes()) for name in (raw, dyr))
    ours = load_case(*files, CaseSettings(file=raw, keep_events=True)).system
    # The start of the power flow is solved here, and ANDES drops a three-winding transformer's ratings.
    apart = {
        "v0",
        "a0",
        "q0",
        "qmax",
        "qmin",
        "vmax",
        "vmin",
        "rate_a",
        "rate_b",
        "rate_c",
        "name",
        "zone",
        "owner",
        "trans",
    }
    for name, model in plain.models.items():
        for key in (
            key for key, item in model.params.items() if item.export and model.n and key not in apart
        ):
            if name != "Area" and (name, key) != ("Slack", "p0"):
                assert ours.models[name].params[key].v == pytest.approx(model.params[key].v, abs=2e-6), (
                    name,
                    key,
                )


def test_inspect_gives_each_generator_its_models_and_imports_no_torch():
    code = "import sys; from cosim.cli import main; main(sys.argv[1:]); assert 'torch' not in sys.modules"
    words = [sys.executable, "-c", code, "inspect", "base.raw", "--dyr", "ggov1.dyr"]
    out = subprocess.run(words, cwd=FAULTS, capture_output=True, text=True, check=True).stdout
    for shown in (
        "4 buses, 4 branches, 2 generators",
        "100 MVA at 60 Hz",
        "GENROU, SCRX as SEXS, GGOV1 as IEEEG1",
    ):
        assert shown in " ".join(out.split())
    assert "1.66 Hz" in out and "READY for" in out and "holds no solution" in out


def test_inspect_of_a_power_flow_alone_and_of_an_unstable_grid(capsys, tmp_path):
    found = inspect(capsys, FAULTS / "grid.m")
    assert not found["ready"] and "--dyr" in found["problem"] and found["load_mw"] == 250
    assert [(row["bus"], row["id"], row["model"]) for row in found["generators"]] == [
        (1, "1", None),
        (2, "1", None),
    ]
    assert found["generators"][1]["power_mw"] == 120

    negative_damping = MACHINE.replace("4.5 2", "4.5 -150")
    found = inspect(capsys, *saved(tmp_path, dyr=second_unit(negative_damping)), status=2)
    assert found["modes"][0]["damping"] < 0 and "D = -150 in GENROU_2" in found["problem"]


def test_the_files_own_solution_is_compared(capsys, tmp_path):
    raw = stock_path("kundur/kundur.raw").read_text()
    found = inspect(capsys, saved(tmp_path, raw)[0])
    assert found["solution"]["agrees"] and found["notes"] == []
    found = inspect(capsys, saved(tmp_path, raw.replace("1159.000", "1259.000"))[0])
    assert (
        not found["solution"]["agrees"]
        and "differs from the voltages that the file holds" in found["notes"][0]
    )


def test_a_machine_is_tripped_by_its_id(capsys, tmp_path):
    raw = RAW.replace("2,'1',120,", "2,'g2',20,0,99,-99,1.02,0,50\n2,'1',100,")
    words = saved(tmp_path, raw, DYR + records("2 G2", MACHINE))
    study = cosim.load_study(
        words[0], dyr=words[2], settings={"events": [{"type": "generator_trip", "bus": 2, "name": "g2"}]}
    )
    run = AndesSimulator(study).run(None, for_s=0.5)
    assert run.final.demand_mw["event"] == pytest.approx(20) and np.isnan(
        run.traces.deviation_hz[-1]
    ).tolist() == [
        False,
        False,
        True,
    ]
    status, _, err = command(capsys, "validate", *words, "--trip-gen", "2:G3")
    assert status == 2 and "GENROU_2 (ID 1), GENROU_3 (ID G2)" in err


FIFTY_HZ = RAW.replace(",1,60\n", ",1,50\n")
ON_FREQUENCY = DYR + records("2 1", "IEEEST 2 0 0 0 0 0 0 0 0 0 0 0 5 5 1 0.1 -0.1 0 0")


def frequencies_hz(system):
    return {value for model in system.models.values() if "fn" in model.params for value in model.fn.v}


def test_fifty_hertz_reaches_every_device(tmp_path):
    ours = started(FIFTY_HZ, ON_FREQUENCY).system
    assert ours.BusFreq.n == 1 and frequencies_hz(ours) == {50}

    raw, _, dyr = saved(tmp_path, FIFTY_HZ, ON_FREQUENCY)
    theirs = andes.load(str(raw), addfile=str(dyr), setup=False, no_output=True, default_config=True)
    study = cosim.load_study(theirs)
    assert study.grid.frequency_hz == 50 and frequencies_hz(theirs) == {60} and "50 Hz" in study.notes[0]
    assert [machine.id for machine in study.grid.machines] == ["1", "1"]
    cosim.attach(theirs, study, policy="linear:0.1")
    theirs.setup()
    assert frequencies_hz(theirs) == {50}


def test_a_key_gives_the_frequency_that_a_file_lacks():
    settings = {"case": {"frequency_hz": 50}}
    study = cosim.load_study(FAULTS / "grid.m", dyr=FAULTS / "base.dyr", settings=settings)
    assert study.grid.frequency_hz == 50 and study.notes == ()
    with pytest.raises(cosim.InputError, match="frequency_hz is for raw and MATPOWER files"):
        cosim.load_study("ieee14", settings=settings)


@pytest.mark.parametrize(
    ("raw", "dyr", "named"),
    [
        ("sbase1000.raw", "base.dyr", "takes the lines' impedances on 100 MVA"),
        ("base.raw", "ggov1.dyr", "discards the parameters of SCRX, GGOV1"),
        ("base.raw", "infinite.dyr", "an inertia of 3 s"),
        ("solar.raw", "solar.dyr", "REECB1 wires its reactive control otherwise"),
    ],
)
def test_a_users_system_keeps_andes_reading_and_is_told(raw, dyr, named):
    system = andes.load(
        str(FAULTS / raw), addfile=str(FAULTS / dyr), setup=False, no_output=True, default_config=True
    )
    assert named in " ".join(cosim.attach(system, policy="linear:0.01").study.notes)
    assert "/ omega" not in system.GENROU.omega.e_str


def test_a_dyr_file_can_still_complete_an_andes_case(tmp_path):
    data = case_data(KUNDUR)
    for row in data["PV"] + data["Slack"]:
        row["subidx"] = 1
    del data["TGOV1"], data["EXDC2"], data["GENROU"]
    models = ("GENCLS 6 2", "TGOV1 0.05 0.49 33 0.4 2.1 7 0", "PSS2A 1")
    (tmp_path / "more.dyr").write_text("".join(records(f"{bus} 1", *models) for bus in (1, 2, 3, 4)))
    study = cosim.load_study(write_case(tmp_path, data), dyr=tmp_path / "more.dyr")
    assert study.grid.machines[0].governor == "TGOV1" and "leaves out PSS2A" in " ".join(study.notes)
    with pytest.raises(cosim.InputError, match="column 'subidx'"):
        cosim.load_study(f"andes:{KUNDUR}", dyr=tmp_path / "more.dyr")


def test_a_policy_trained_on_andes_reading_is_not_taken_for_this_grids():
    assert training_fingerprint(study_of("base.raw", "base.dyr")) != "68b7374e5bb756ac"


def test_an_unwritable_home_is_not_blamed_on_the_file(tmp_path):
    (tmp_path / "home").write_text("a file, so nothing can be made below it")
    home = dict.fromkeys(("HOME", "USERPROFILE"), str(tmp_path / "home"))
    words = [sys.executable, "-m", "cosim", "inspect", FAULTS / "base.raw"]
    done = subprocess.run(words, capture_output=True, text=True, env=os.environ | home)
    assert done.returncode == 2 and done.stderr.count("\n") == 1 and "The case is not at fault" in done.stderr


def test_a_failure_inside_andes_is_not_blamed_on_a_checked_file(monkeypatch):
    monkeypatch.setattr(andes.routines.tds.TDS, "init", lambda self: 1 / 0)
    with pytest.raises(cosim.CosimError, match=r"ZeroDivisionError.*a fault of cosim or ANDES"):
        started()
