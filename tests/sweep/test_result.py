"""A sweep's verdict, tables, files and page."""

import json
import re
from dataclasses import replace

import pandas as pd
import pytest

from cosim import load_sweep
from cosim.control.controller import NamedController
from cosim.records.sweep import Finding, RunRecord, judge
from cosim.study.events.catalog import LoadStep
from cosim.sweep.result import Row, summarize_sweep
from cosim.sweep.scenarios import Scenario
from tests.support.browser import open_page
from tests.support.errors import refused
from tests.support.four_buses import base_study

HOSTILE = "=<img src=x onerror=alert(1)></script>"


def run(nadir_hz, passed=True):
    """A run that reached its end."""
    return RunRecord(
        passed=passed,
        ending="settled",
        duration_s=30,
        reason=None if passed else "It went wrong.",
        failed_checks=[],
        nadir_hz=nadir_hz,
        settling_s=100 * nadir_hz,
        min_damping=nadir_hz / 2,
    )


PASSES = run(0.1)
FAILS = run(0.4, passed=False)
ENDS_EARLY = RunRecord(passed=False, ending="islanding", duration_s=30, reason="It split.", failed_checks=[])
FINDINGS = {
    "passed": judge(PASSES, run(0.2), None),
    "failed": judge(FAILS, run(0.3), None),
    "both_failed": judge(ENDS_EARLY, run(0.9, passed=False), run(1.0, passed=False)),
    "grid_failed": judge(ENDS_EARLY, ENDS_EARLY, ENDS_EARLY),
    "timeout": Finding(status="timeout", reason="Too slow."),
    "error": Finding(status="error", reason=HOSTILE),
}


def sweep_of(*statuses, prefix=""):
    events = (LoadStep(bus=3, power_mw=1.0),)
    rows = [
        Row(Scenario(prefix + name, "load_step", events), FINDINGS[name], f"replay {name}")
        for name in statuses
    ]
    study = replace(base_study(), name=prefix + "small")
    return summarize_sweep(
        study, rows, policy=NamedController(None, "policy.json"), linear="linear DAI", reused=0, notes=[]
    )


@pytest.mark.parametrize(
    ("policy", "linear", "uncontrolled", "status"),
    [
        (PASSES, PASSES, None, "passed"),
        (PASSES, ENDS_EARLY, ENDS_EARLY, "passed"),
        (FAILS, PASSES, None, "failed"),
        (ENDS_EARLY, PASSES, ENDS_EARLY, "failed"),
        (FAILS, FAILS, None, "both_failed"),
        (ENDS_EARLY, ENDS_EARLY, FAILS, "both_failed"),
        (ENDS_EARLY, FAILS, ENDS_EARLY, "both_failed"),
        (FAILS, ENDS_EARLY, ENDS_EARLY, "both_failed"),
        (ENDS_EARLY, ENDS_EARLY, ENDS_EARLY, "grid_failed"),
    ],
)
def test_the_grid_is_blamed_only_where_no_run_survives(policy, linear, uncontrolled, status):
    assert judge(policy, linear, uncontrolled).status == status


@pytest.mark.parametrize("status", FINDINGS)
def test_only_a_failure_of_the_grid_itself_is_forgiven(status):
    assert sweep_of("passed", status).passed == (status in ("passed", "grid_failed"))


def test_the_verdict_counts_each_status_and_leaves_out_the_grids_failures():
    statuses = ["passed"] * 6 + ["failed"] + ["both_failed"] * 2 + ["timeout", "error", "error"]
    verdict = sweep_of(*statuses, *["grid_failed"] * 4).verdict
    assert re.findall(r"\d+", verdict) == ["6", "12", "1", "2", "3", "4"]


def test_a_sweep_that_scores_nothing_does_not_pass(tmp_path):
    sweep = sweep_of("grid_failed")
    assert not sweep.passed
    assert "survives no scenario" in sweep.verdict
    assert sweep.verdict in repr(sweep)
    assert sweep.verdict in sweep.save(tmp_path).read_text()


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
    replayed = [line[1] for line in lines if line[:1] == ["replay"]]
    assert replayed == ["failed", "both_failed", "timeout", "error"]


def test_a_saved_sweep_opens_again(tmp_path):
    sweep = sweep_of(*FINDINGS)
    sweep.save(tmp_path)
    assert load_sweep(tmp_path).data == sweep.data
    assert load_sweep(tmp_path / "sweep.json").data == sweep.data


def test_a_name_is_neither_a_formula_in_the_table_nor_markup_in_a_notebook(tmp_path):
    sweep = sweep_of(*FINDINGS, prefix=HOSTILE)
    sweep.save(tmp_path)
    assert pd.read_csv(tmp_path / "sweep.csv").name[0] == f"'{HOSTILE}passed"
    assert "<img" not in sweep._repr_html_()


def test_a_sweep_that_was_cut_short_is_refused(tmp_path):
    (tmp_path / "sweep.json").write_text(json.dumps(sweep_of("passed").data)[:-9])
    with refused("unreadable", file="sweep.json") as caught:
        load_sweep(tmp_path)
    assert caught.value.field is None


@pytest.mark.parametrize(
    ("damage", "kind", "field"),
    [
        ({"format": 3}, "unsupported", "format"),
        ({"kind": "validation"}, "unreadable", "kind"),
        ({"scenarios": [{"name": "x"}]}, "unreadable", "scenarios.0.status"),
    ],
)
def test_a_wrong_key_of_a_saved_sweep_is_named(tmp_path, damage, kind, field):
    (tmp_path / "sweep.json").write_text(json.dumps(sweep_of("passed").data | damage))
    with refused(kind, file="sweep.json", field=field):
        load_sweep(tmp_path)


@pytest.mark.slow
def test_the_page_shows_counts_worst_cases_nadirs_and_replays_offline(tmp_path):
    sweep = sweep_of(*FINDINGS, prefix=HOSTILE)
    with open_page(sweep.save(tmp_path)) as opened:
        page = opened.page
        assert sweep.verdict in page.inner_text("#verdict.failed")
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
