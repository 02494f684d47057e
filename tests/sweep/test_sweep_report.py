"""A sweep's verdict, tables, files and page."""

import json
from dataclasses import replace

import pandas as pd
import pytest

from cosim import InputError, load_sweep
from cosim.control.controller import NamedController
from cosim.records.sweep import Finding, RunRecord, judge
from cosim.study.events.catalog import LoadStep
from cosim.sweep.result import sum_up
from cosim.sweep.scenarios import Scenario
from tests.support.browser import open_page
from tests.support.sweeps import small_study

HOSTILE = "=<img src=x onerror=alert(1)></script>"


def run(nadir_hz, passed=True):
    return RunRecord(
        passed=passed and nadir_hz is not None,
        ending="islanding" if nadir_hz is None else "settled",
        duration_s=30,
        reason=None if passed and nadir_hz else "It went wrong.",
        failed_checks=[],
        nadir_hz=nadir_hz,
        settling_s=nadir_hz and 100 * nadir_hz,
        min_damping=nadir_hz and nadir_hz / 2,
    )


FINDINGS = {
    "passed": judge(run(0.1), run(0.2), None),
    "failed": judge(run(0.4, False), run(0.3), None),
    "both_failed": judge(run(None), run(0.9, False), run(1.0, False)),
    "grid_failed": judge(run(None), run(None), run(None)),
    "timeout": Finding(status="timeout", reason="Too slow."),
    "error": Finding(status="error", reason=HOSTILE),
}


def sweep_of(*statuses, prefix=""):
    events = (LoadStep(bus=3, power_mw=1.0),)
    rows = [
        (Scenario(prefix + name, "load_step", events), FINDINGS[name], f"replay {name}") for name in statuses
    ]
    study = replace(small_study(), name=prefix + "small")
    return sum_up(
        study, rows, policy=NamedController(None, "policy.json"), linear="linear DAI", reused=0, notes=[]
    )


@pytest.mark.parametrize("status", FINDINGS)
def test_only_a_failure_of_the_grid_itself_is_forgiven(status):
    assert sweep_of("passed", status).passed == (status in ("passed", "grid_failed"))


def test_a_sweep_that_scores_nothing_does_not_pass(tmp_path):
    sweep = sweep_of("grid_failed")
    assert not sweep.passed
    assert "nothing is shown" in repr(sweep)
    assert "nothing is shown" in sweep.save(tmp_path).read_text()


def test_the_table_and_the_text_score_only_runs_that_reached_their_end():
    sweep = sweep_of(*FINDINGS)
    table = sweep.scenarios
    assert list(table.index) == list(table.status) == list(FINDINGS)
    assert table.nadir_hz.dropna().to_dict() == {"passed": 0.1, "failed": 0.4}
    assert list(table.index[table.linear_passed]) == ["passed", "failed"]
    assert sweep.counts.to_dict() == dict.fromkeys(FINDINGS, 1)
    lines = [line.split() for line in repr(sweep).splitlines()]
    assert ["largest", "nadir,", "Hz", "0.4", "0.3"] in lines
    assert ["scenarios", "passed", "1", "2"] in lines
    assert [line[1] for line in lines if line[:1] == ["replay"]] == [
        "failed",
        "both_failed",
        "timeout",
        "error",
    ]


def test_a_saved_sweep_opens_again_and_a_damaged_one_says_so(tmp_path):
    sweep = sweep_of(*FINDINGS, prefix=HOSTILE)
    sweep.save(tmp_path)
    assert load_sweep(tmp_path).data == load_sweep(tmp_path / "sweep.json").data == sweep.data
    assert pd.read_csv(tmp_path / "sweep.csv").name[0] == f"'{HOSTILE}passed"
    assert "<img" not in sweep._repr_html_()
    for content, message in [
        (json.dumps(sweep.data)[:-9], "not a whole sweep"),
        (json.dumps(sweep.data | {"format": 3}), "Upgrade cosim"),
        (json.dumps(sweep.data | {"kind": "validation"}), "'kind'"),
        (json.dumps(sweep.data | {"scenarios": [{"name": "x"}]}), "scenarios.0.status"),
    ]:
        (tmp_path / "sweep.json").write_text(content)
        with pytest.raises(InputError, match=message):
            load_sweep(tmp_path)


def test_the_page_shows_counts_worst_cases_nadirs_and_replays_offline(tmp_path):
    with open_page(sweep_of(*FINDINGS, prefix=HOSTILE).save(tmp_path)) as opened:
        page = opened.page
        assert "It fails 1 that linear DAI passes" in page.inner_text("#verdict.failed")
        assert page.locator("#counts tbody tr:last-child td").all_inner_texts() == ["1"] * 6
        assert page.locator("#worst-nadir_hz tbody th").all_inner_texts() == [
            HOSTILE + "failed",
            HOSTILE + "passed",
        ]
        assert page.inner_text("#worst-min_damping tbody td") == "5%"
        replays = [f"replay {name}" for name in ("failed", "both_failed", "timeout", "error")]
        assert page.locator("#failures code").all_inner_texts() == replays
        assert page.inner_text("#grid-failures code") == "replay grid_failed"
        binned = "document.getElementById('plot-histogram').calcdata.map(t => t.reduce((n, b) => n + b.s, 0))"
        assert page.evaluate(binned) == [2, 3]
        assert page.locator("#plot-scatter .scatterlayer .point").count() == 2
        assert page.locator("main img").count() == 0
        assert (opened.requests, opened.errors) == ([], [])
