"""Saved reports that are cut short, and a report beside the user's own files."""

import shutil

import pytest

import cosim
from cosim.verify import LOOP_FILE
from tests.support import four_buses
from tests.support.errors import refused
from tests.support.grids import command
from tests.support.paths import SAVED
from tests.support.reports import kundur_report

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def saved_report(tmp_path_factory):
    return kundur_report().save(tmp_path_factory.mktemp("report")).parent


CUTS = {
    "in a line": lambda text: text[: len(text) // 8],
    "after a line": lambda text: "".join(text.splitlines(True)[:10]),
    "in the last number": lambda text: text[:-3],
    "after the header": lambda text: text.splitlines(True)[0],
    "to nothing": lambda text: "",
}


@pytest.mark.parametrize("cut", CUTS)
@pytest.mark.parametrize("run", ["policy", "policy-surrogate"])
def test_a_trajectory_that_is_cut_short_is_refused(saved_report, tmp_path, run, cut):
    shutil.copytree(saved_report, tmp_path, dirs_exist_ok=True)
    assert len(cosim.load_report(tmp_path).trajectories[run]) == len(kundur_report().trajectories[run])
    path = tmp_path / f"trajectory-{run}.csv"
    path.write_text(CUTS[cut](path.read_text()))
    with refused("unreadable", file=path):
        cosim.load_report(tmp_path)


def test_a_loop_file_that_is_cut_short_is_refused(tmp_path):
    shutil.copytree(SAVED / "certified", tmp_path, dirs_exist_ok=True)
    (tmp_path / LOOP_FILE).write_bytes((tmp_path / LOOP_FILE).read_bytes()[:-100])
    with refused("unreadable", file=LOOP_FILE):
        cosim.load_report(tmp_path)


def test_a_report_removes_an_earlier_reports_tables_and_no_others(tmp_path):
    (tmp_path / "ties.csv").write_text("mine")
    dispatch = cosim.solve_dispatch(four_buses.base_study(), demand_mw=5)
    dispatch.save(tmp_path)
    cosim.load_report(SAVED / "certified").save(tmp_path)
    assert (tmp_path / "checks.csv").exists()
    dispatch.save(tmp_path)
    assert not (tmp_path / "checks.csv").exists()
    assert (tmp_path / "ties.csv").read_text() == "mine"


@pytest.mark.parametrize("words", [["validate"], ["dispatch", "--demand", 5]])
def test_a_report_never_replaces_the_studys_unit_table(tmp_path, capsys, words):
    table = tmp_path / "units.csv"
    table.write_text("bus,cost\n1,1\n2,2\n")
    status, _, err = command(capsys, *words, four_buses.BASE, "--units", table, "--out", tmp_path)
    assert status == 2
    assert "units.csv" in err
    assert "input" in err
    assert list(tmp_path.iterdir()) == [table]
    assert table.read_text() == "bus,cost\n1,1\n2,2\n"
