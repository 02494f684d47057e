"""Studies as people save them and pass them on."""

import shutil

import numpy as np
import pytest

from cosim import load_study
from cosim.study.studyfile import stock_path
from cosim.study.writing import study_files, write_new
from tests.support import four_buses
from tests.support.errors import refused
from tests.support.grids import KUNDUR, case_data, write_case

WITH_TIME_SERIES = "ieee14/ieee14_timeseries.xlsx"
CASE_TABLE = f'[case]\nfile = "{four_buses.BASE.as_posix()}"'


def saved_and_loaded(case, folder):
    path = folder / "handed_on" / "study.toml"
    write_new(study_files(load_study(case), path, with_case=True))
    return load_study(path)


@pytest.mark.slow
def test_a_stock_case_is_named_and_not_copied(tmp_path):
    study = saved_and_loaded(stock_path(WITH_TIME_SERIES), tmp_path)
    assert study.settings.case.file == f"andes:{WITH_TIME_SERIES}"


@pytest.mark.slow
def test_a_users_case_is_copied_with_its_time_series(tmp_path):
    stock = stock_path(WITH_TIME_SERIES)
    shutil.copy(stock.with_name("pqts.xlsx"), tmp_path)
    shutil.copy(stock, tmp_path / "mine.xlsx")
    assert saved_and_loaded(tmp_path / "mine.xlsx", tmp_path).settings.case.file == "study-case.xlsx"


@pytest.mark.slow
def test_derived_values_do_not_depend_on_the_system_base(tmp_path):
    # The same grid on a base ten times as large has the same dynamics in MW.
    data = case_data(KUNDUR)
    data["_config"] = [{"section": "System", "key": "mva", "value": 1000}]
    for model in ("PQ", "PV", "Slack"):
        for row in data[model]:
            row |= {key: row[key] / 10 for key in ("p0", "q0") if key in row}
    usual = load_study(f"andes:{KUNDUR}")
    large = load_study(write_case(tmp_path, data))
    assert large.events == usual.events
    assert large.max_step_mw == usual.max_step_mw
    np.testing.assert_allclose(10 * large.slope_cap, usual.slope_cap, rtol=0.01)
    np.testing.assert_allclose(large.weight / 10, usual.weight, rtol=0.01)


@pytest.fixture
def load_encoded(tmp_path):
    def load(text, encoding):
        path = tmp_path / "study.toml"
        path.write_bytes(f"format = 1\n{text}".encode(encoding))
        return load_study(path)

    return load


def test_a_legacy_code_page_is_noted_where_it_may_garble_a_value(load_encoded):
    note = load_encoded(f'name = "Сеть"\n{CASE_TABLE}', "cp1251").notes[0]
    assert "Windows-1252" in note
    assert "name = 'Ñåòü'" in note


@pytest.mark.slow
def test_a_legacy_code_page_is_not_noted_for_a_comment(load_encoded):
    in_utf8 = load_encoded(f'name = "Сеть"\n{CASE_TABLE}', "utf-8")
    assert load_encoded(f"# Сеть\n{CASE_TABLE}", "cp1251").notes == in_utf8.notes


def test_a_legacy_code_page_is_named_where_it_breaks_the_syntax(load_encoded):
    with refused("unreadable", file="study.toml", line=2, naming="UTF-8"):
        load_encoded(f'name = "表示"\n{CASE_TABLE}', "cp932")  # One of its bytes is a backslash.


def test_a_legacy_code_page_is_named_where_it_garbles_a_path(load_encoded):
    with refused("missing", file="Ñåòü.raw", naming="UTF-8"):
        load_encoded('[case]\nfile = "Сеть.raw"', "cp1251")
