"""Studies as people type, save and pass them on."""

import shutil
import subprocess
import sys

import pytest

import cosim
from cosim.loading.study import read_settings
from cosim.study.settings import Settings
from cosim.study.studyfile import stock_path
from cosim.study.writing import study_files, write_new
from tests.support import four_buses
from tests.support.grids import command
from tests.support.raw_files import FAULTS

SHORT = ("--policy", "none", "--set", "simulation.limit_s=5", "--set", "simulation.step_s=0.2")
# Weights, seeds, ratios and a wall-clock time, of which no amount misleads or makes a run endless.
UNBOUNDED = {
    "control.weight",
    "meters.seed",
    "sweep.seed",
    "sweep.timeout_s",
    "swing.generator_damping_pu",
    "swing.load_damping_pu",
    "tolerances.dispatch",
    "tolerances.marginal_cost",
    "training.consensus_time_s",
    "training.cost_weight",
    "training.learning_rate",
    "training.seed",
    "training.settling_weight",
    # Held to the grid's frequency, once that is known.
    "tolerances.load_shedding_hz",
}


def test_every_number_of_a_study_has_a_limit():
    accepted = set()
    for section, table in Settings.model_fields.items():
        for key, field in getattr(table.annotation, "model_fields", {}).items():
            if "float" in str(field.annotation) or field.annotation is int:
                huge = {"list": [1e9], "dict": {"1": 1e9}}.get(str(field.annotation)[:4], 10**9)
                try:
                    read_settings("ieee14", settings={section: {key: huge}})
                    accepted.add(f"{section}.{key}")
                except cosim.InputError as error:
                    assert key in str(error) and (
                        "less than" in str(error) or "1,000,000 steps" in str(error)
                    )
    assert accepted == UNBOUNDED
    for key in ("time_s", "duration_s", "power_mw"):
        ramp = {"type": "load_ramp", "bus": 3, "power_mw": 1.0, "duration_s": 1.0, key: 1e9}
        with pytest.raises(cosim.InputError, match=rf"events\[1\].{key}.*less than or equal to 10"):
            read_settings("ieee14", settings={"events": [ramp]})


def test_the_name_and_the_events_can_be_set(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert command(capsys, "init", four_buses.BASE, "--set", "Name=2030", "--set", "events=[]")[0] == 0
    study = cosim.load_study("2030.toml")
    assert (study.name, study.events) == ("2030", [])
    assert f'"{four_buses.BASE}"' not in (tmp_path / "2030.toml").read_text()


def test_the_study_beside_a_report_runs_wherever_its_folder_goes(tmp_path, monkeypatch, capsys):
    (tmp_path / "mine").mkdir()
    monkeypatch.chdir(tmp_path / "mine")
    for name in ("base.raw", "base.dyr"):
        shutil.copy(FAULTS / name, name)
    assert command(capsys, "validate", "base.raw", "--dyr", "base.dyr", *SHORT)[0] == 1
    shutil.move("results/base", tmp_path / "theirs")
    monkeypatch.chdir(tmp_path)
    shutil.rmtree("mine")
    assert str(tmp_path) not in (tmp_path / "theirs" / "base.toml").read_text()
    assert cosim.load_study("theirs/base.toml").dyr.content == (FAULTS / "base.dyr").read_bytes()


def test_time_series_go_with_it_and_a_stock_case_is_named(tmp_path):
    def handed_on(case):
        path = tmp_path / case.stem / "study.toml"
        write_new(study_files(cosim.load_study(case), path, with_case=True))
        return cosim.load_study(path).settings.case.file

    stock = stock_path("ieee14/ieee14_timeseries.xlsx")
    assert handed_on(stock) == "andes:ieee14/ieee14_timeseries.xlsx"
    shutil.copy(stock.with_name("pqts.xlsx"), tmp_path)
    shutil.copy(stock, tmp_path / "own.xlsx")
    assert handed_on(tmp_path / "own.xlsx") == "study-case.xlsx"


def test_a_legacy_code_page_is_named_where_it_may_garble_a_value(tmp_path):
    def study(text, encoding):
        (tmp_path / "s.toml").write_bytes(f"format = 1\n{text}".encode(encoding))
        return cosim.load_study(tmp_path / "s.toml")

    case = f'[case]\nfile = "{four_buses.BASE.as_posix()}"'
    assert (
        "read as Windows-1252: name = 'Ñåòü'. If that is garbled"
        in study(f'name = "Сеть"\n{case}', "cp1251").notes[0]
    )
    assert study(f'name = "Сеть"\n{case}', "utf-8").notes == study(f"# Сеть\n{case}", "cp1251").notes
    with pytest.raises(cosim.InputError, match=r"is not UTF-8, .* Save it as UTF-8"):
        study(f'name = "表示"\n{case}', "cp932")  # One of its bytes is a backslash.
    with pytest.raises(cosim.InputError, match=r"does not exist.*is not UTF-8"):
        study('[case]\nfile = "Сеть.raw"', "cp1251")


def test_a_dispatch_in_money_prints_both_coefficients():
    study = cosim.load_study("ieee14", units=FAULTS / "money_units.csv")
    lines = [line.split() for line in str(cosim.solve_dispatch(study, demand_mw=10)).splitlines()]
    assert ["bus", "a,", "$/MW²h", "b,", "$/MWh"] in [line[:5] for line in lines]
    assert ["1", "0.043", "20"] in [line[:3] for line in lines]


def test_no_policy_on_the_swing_model_has_no_marginal_costs_to_agree():
    study = cosim.load_study("ieee39-paper", settings={"simulation": {"limit_s": 5}})
    checks = cosim.validate_study(study, policy="none", simulator="surrogate").checks
    assert (
        checks.message.marginal_cost == "Not scored: no unit is under control."
        and not checks.passed.marginal_cost
    )


def test_a_sweeps_process_loads_numpy_before_a_thread_waits_on_its_input():
    script = (
        "import os, sys, threading\n"
        "from cosim.sweep import process\n"
        "threading.Thread.start = lambda self: os._exit(0 if {'numpy', 'scipy'} <= set(sys.modules) else 1)\n"
        "process.serve()"
    )
    assert subprocess.run([sys.executable, "-c", script], stdin=subprocess.DEVNULL).returncode == 0
