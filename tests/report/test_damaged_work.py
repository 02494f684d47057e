"""Saved reports and caches that are cut short, and a report beside the user's own files."""

import shutil
from dataclasses import replace
from functools import cache

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

import cosim
from cosim.train.kernels.lanes import kernel
from cosim.verify import LOOP_FILE
from tests.support import four_buses
from tests.support.grids import command
from tests.support.paths import SAVED


@cache
def report():
    settings = {"simulation": {"step_s": 0.1, "limit_s": 5.0}}
    study = replace(cosim.load_study(four_buses.BASE, settings=settings), linear_gain=0.05)
    return cosim.validate_study(study, policy=four_buses.POLICY)


@pytest.fixture(scope="module")
def saved_report(tmp_path_factory):
    return report().save(tmp_path_factory.mktemp("report")).parent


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
    assert len(cosim.load_report(tmp_path).trajectories[run]) == len(report().trajectories[run])
    path = tmp_path / f"trajectory-{run}.csv"
    path.write_text(CUTS[cut](path.read_text()))
    with pytest.raises(cosim.InputError, match=f"{path.name} is not a trajectory as cosim wrote it"):
        cosim.load_report(tmp_path)


def test_a_loop_file_that_is_cut_short_is_refused(tmp_path):
    shutil.copytree(SAVED / "certified", tmp_path, dirs_exist_ok=True)
    (tmp_path / LOOP_FILE).write_bytes((tmp_path / LOOP_FILE).read_bytes()[:-100])
    with pytest.raises(cosim.InputError, match=f"{LOOP_FILE} is cut short"):
        cosim.load_report(tmp_path)


def test_a_report_removes_an_earlier_reports_tables_and_no_others(tmp_path):
    (tmp_path / "ties.csv").write_text("mine")
    dispatch = cosim.solve_dispatch(four_buses.base_study(), demand_mw=5)
    dispatch.save(tmp_path)
    cosim.load_report(SAVED / "certified").save(tmp_path)
    assert (tmp_path / "checks.csv").exists()
    dispatch.save(tmp_path)
    assert not (tmp_path / "checks.csv").exists() and (tmp_path / "ties.csv").read_text() == "mine"


@pytest.mark.parametrize("words", [["validate"], ["dispatch", "--demand", 5]])
def test_a_report_never_replaces_the_studys_unit_table(tmp_path, capsys, words):
    table = tmp_path / "units.csv"
    table.write_text("bus,cost\n1,1\n2,2\n")
    status, _, err = command(capsys, *words, four_buses.BASE, "--units", table, "--out", tmp_path)
    assert status == 2 and "units.csv is an input of the study" in err
    assert list(tmp_path.iterdir()) == [table] and table.read_text() == "bus,cost\n1,1\n2,2\n"


def doubling_kernel():
    def double(value):
        return 2 * value

    return kernel(double)


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_truncated_kernel_is_compiled_and_cached_again(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert doubling_kernel()(1.5) == 3
    [path] = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(path.read_bytes()[:40])
    for hits in (0, 1):
        double = doubling_kernel()
        assert double(1.5) == 3 and sum(double.stats.cache_hits.values()) == hits


def test_a_kernel_runs_where_its_cache_cannot_be_written(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(IndexDataCacheFile, "_open_for_write", full)
    assert doubling_kernel()(1.5) == 3
