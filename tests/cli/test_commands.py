"""The commands as a user types them: verdicts, saved files, and one message for each bad input."""

import json
import re
import shutil

import andes
import numpy as np
import pytest

from cosim import Policy, load_study
from tests.support.grids import IEEE14, KUNDUR, case_data, command, write_case


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def refusal(capsys, *words):
    status, out, err = command(capsys, *words)
    assert (status, out) == (2, "") and err.count("\n") == 1 and "Traceback" not in err
    return err


def test_a_raw_file_goes_to_a_verdict_and_what_was_derived_is_kept(tmp_path, capsys):
    for name in ("ieee14.raw", "ieee14.dyr"):
        shutil.copy(andes.get_case(f"ieee14/{name}"), tmp_path / f"my grid{name[-4:]}")
    quick = "--set", "training.epochs=20", "--set", "simulation.step_s=0.1"
    status, out, err = command(capsys, "validate", "my grid.raw", "--dyr", "my grid.dyr", *quick)
    assert status == 0 and "PASSED" in out and "training one" in err
    assert "Assumed: control.weight" in out and "Toggle events (2) are switched off" in out

    saved = tmp_path / "results" / "my_grid" / "my_grid.toml"
    saved.write_text(saved.read_text().replace("power_mw = 4.53", "power_mw = 6.0"))
    edited = saved.read_text()
    status, out, err = command(capsys, "validate", saved, "--simulator", "surrogate", "--json")
    report = json.loads(out)
    assert (status, err) == (0, "") and report["dispatch"]["demand_by_cause_mw"]["event"] == pytest.approx(6)
    assert report["assumed"] == {} and not any("trained for other" in note for note in report["notes"])

    status, _, err = command(
        capsys, "validate", "my grid.raw", "--dyr", "my grid.dyr", *quick, "--simulator", "surrogate"
    )
    assert status == 0 and "training" not in err and saved.read_text() == edited


def test_init_writes_a_study_that_loads_and_overwrites_nothing(tmp_path, capsys):
    case = write_case(tmp_path, case_data(KUNDUR))
    status, out, _ = command(capsys, "init", case)
    assert (
        status == 0
        and "cosim validate grid.toml" in out
        and "Assumed:" in (tmp_path / "grid.toml").read_text()
    )
    assert load_study("grid.toml").weight == load_study(case).weight
    assert "already exists" in refusal(capsys, "init", case)


def test_no_control_fails_and_says_why(capsys):
    words = "--policy", "none", "--step", "4:5", "--step", "9:5", "--set", "simulation.step_s=0.1"
    status, out, _ = command(capsys, "validate", "ieee14", *words)
    assert status == 1 and "FAILED" in out and "+5 MW at bus 9" in out and "bus 3 at 1 s" not in out
    assert re.search(r"Frequency is not restored: it stands up to 6\d\.\d mHz low", out)


def test_load_shedding_is_checked_on_request(capsys):
    for threshold_hz, expected in ((59.9, 0), (59.98, 1)):
        words = ["--simulator", "surrogate", "--set", f"tolerances.load_shedding_hz={threshold_hz}", "--json"]
        status, out, _ = command(capsys, "validate", "ieee14", *words)
        report = json.loads(out)
        assert status == expected and [check["passed"] for check in report["checks"]] == [True] * 5 + [
            not expected
        ]
        assert report["checks"][-1]["value"] == pytest.approx(60 - report["runs"]["policy"]["nadir_hz"])


@pytest.mark.parametrize("demand_mw", [-5000, 0, 0.1])
def test_dispatch_gives_the_closed_form(tmp_path, capsys, demand_mw):
    (tmp_path / "units.csv").write_text("bus,cost\n2,0.5\n9,2\n")
    status, out, _ = command(
        capsys, "dispatch", "ieee14", "--demand", demand_mw, "--units", "units.csv", "--json"
    )
    report = json.loads(out)
    assert status == 0 and [unit["bus"] for unit in report["units"]] == [2, 9]
    assert [unit["optimal_mw"] for unit in report["units"]] == pytest.approx(
        [0.8 * demand_mw, 0.2 * demand_mw], rel=1e-6
    )
    assert report["dispatch"]["price"] == pytest.approx(0.4 * demand_mw / 100, rel=1e-6)
    assert (tmp_path / "results" / "ieee14-dispatch" / "report.html").exists()


STUDY = f'format = 1\n[case]\nfile = "andes:{IEEE14}"\n'
BAD_FILES = {
    "key.toml": STUDY + "[control]\nwieght = 3\n",
    "split.toml": STUDY + '[communication]\ngraph = "links.csv"\n',
    "links.csv": "from_bus,to_bus\n1,2\n3,6\n6,8\n",
    "free.csv": "bus,cost\n1,1\n2,0\n",
    "cut.json": '{"format": 1, "kind": "cosim-policy", "units": [{"bus": 1, "kn',
    "noise.xlsx": "not a workbook",
    "taken": "a file",
}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("validate ieee93", "Unknown study 'ieee93'"),
        ("validate missing.toml", "missing.toml does not exist"),
        ("validate key.toml", "'control.wieght' is not a known key. Did you mean 'weight'?"),
        ("validate split.toml", "links.csv: the communication graph is disconnected; bus 1, 2"),
        ("validate noise.xlsx", "noise.xlsx does not parse"),
        ("validate ieee14 --units free.csv", "free.csv, row 3"),
        ("validate ieee14 --policy cut.json", "cut.json is not a whole policy file"),
        ("validate ieee14 --policy other.json", "other.json does not match the study"),
        ("validate ieee14 --policy linear:-1", "has no positive gain"),
        ("validate ieee14 --step 99:10", "no bus 99"),
        ("validate ieee14 --step 4", "write it as BUS:MW"),
        ("validate ieee14 --step 4:nan", "write it as BUS:MW"),
        ("validate ieee14 --trip-gen 4", "bus 4 has no generator"),
        ("validate ieee14 --trip-line 1:14", "no line in service joins them"),
        ("validate ieee14 --trip-gen 2 --simulator surrogate", "cannot represent"),
        ("validate ieee14 --set tolerances.load_shedding_hz=0.5", "such as 59.3"),
        ("validate ieee14 --set weight=3", "SECTION.KEY=VALUE"),
        ("validate ieee14 --out taken/results", "is not a folder"),
        ("validate ieee14 --bogus", "unrecognized arguments"),
        ("train ieee14 --out key.toml", "is not a policy, so it is left alone"),
        ("train ieee14 --set control.weight=1e9", "too fast for the surrogate's step"),
        ("train ieee14 --epochs 0", "epochs is 0"),
        ("dispatch ieee14 --demand nan", "finite"),
    ],
)
def test_bad_input_gets_one_message(tmp_path, capsys, words, message):
    for name, text in BAD_FILES.items():
        (tmp_path / name).write_text(text)
    Policy.linear([1, 2, 99], 0.1).save(tmp_path / "other.json")
    assert message in refusal(capsys, *words.split())
    assert not (tmp_path / "results").exists()


def overloaded(data):
    for load in data["PQ"]:
        load["p0"] *= 30


def without_machines(data):
    for model in set(data) - {"Bus", "PQ", "PV", "Slack", "Line", "Area"}:
        del data[model]


def with_slack_alone(data):
    for model in ("GENROU", "TGOV1", "EXDC2"):
        del data[model][0]


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (without_machines, "has no dynamics"),
        (overloaded, "the power flow does not converge"),
        (lambda data: data["TGOV1"][1].update(VMIN=0.95), "fail to initialise at TGOV1 2"),
        (
            lambda data: [machine.update(D=-30.0) for machine in data["GENROU"]],
            "is unstable with no controller at all: a ",
        ),
        (lambda data: data["GENROU"][0].update(fn=50), "fn differ"),
        (with_slack_alone, "slack generator at bus 1 has no dynamic model"),
        (
            lambda data: data["Bus"].extend({"idx": 100 + bus} for bus in range(10_000)),
            "past the limit of 10,000",
        ),
    ],
)
def test_a_faulty_grid_is_diagnosed_before_any_run(tmp_path, capsys, edit, message):
    data = case_data(KUNDUR)
    edit(data)
    found = refusal(capsys, "validate", write_case(tmp_path, data))
    assert message in found and "grid.json" in found


def test_an_assumed_load_model_gives_way_to_the_cases_own(capsys):
    case = "andes:kundur/kundur_sexs.xlsx"
    study = load_study(case)
    assert study.settings.case.active_load == "case" and "constant power" in study.notes[0]
    assert "mode at 0.22 Hz" in refusal(capsys, "validate", case, "--set", "case.active_load=constant_power")


def test_derived_values_scale_with_the_grid(tmp_path):
    # The same grid on a base ten times as large has the same dynamics in MW.
    data = case_data(KUNDUR)
    data["_config"] = [{"section": "System", "key": "mva", "value": 1000}]
    for model in ("PQ", "PV", "Slack"):
        for row in data[model]:
            row |= {key: row[key] / 10 for key in ("p0", "q0") if key in row}
    usual = load_study(f"andes:{KUNDUR}")
    large = load_study(write_case(tmp_path, data))
    assert large.events == usual.events and large.max_step_mw == usual.max_step_mw
    np.testing.assert_allclose(
        [10 * large.slope_cap, large.weight / 10], [usual.slope_cap, usual.weight], rtol=0.01
    )
