"""What a report holds beside its verdict, and that the terminal, the page and the figure all show it."""

import re

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.report.page import render_page
from cosim.report.plots import figure
from cosim.report.plots import time as time_plots
from cosim.report.wording import amounts
from tests.support.four_buses import BASE, caution, data, kinds, step, study_of
from tests.support.grids import compiled, linear
from tests.support.verdicts import plain_text, report_of, top_of_page

LONG_STEP = {"step_s": 0.1}


@pytest.fixture(scope="module")
def overloaded(tmp_path_factory):
    """A report that passes with two lines over their ratings, beside a run without control."""
    case = data()
    for line, rating_mva in zip(case["Line"], (100, 100, 500, 55), strict=True):
        line["rate_a"] = rating_mva
    study = study_of(tmp_path_factory.mktemp("grid"), case, events=[step(bus=4)], simulation=LONG_STEP)
    return report_of(study, policy=linear(study, 0.1), none=None)


@pytest.fixture(scope="module")
def overloaded_page(overloaded):
    return render_page(overloaded.record, overloaded.trajectories)


@pytest.mark.slow
def test_a_pass_has_its_overloads_beside_it(overloaded):
    assert overloaded.passed
    assert kinds(overloaded) == ["overloads", "units", "costs"]
    text = caution(overloaded, "overloads")
    assert "2 of 4: 1-3 carries" in text
    assert "3-4 carries 56.3 MVA for a rating of 55 MVA" in text
    assert "starts with 1 of them" in text


@pytest.mark.slow
def test_every_caution_is_in_the_terminal_and_at_the_top_of_the_page(overloaded):
    terminal = plain_text(str(overloaded))
    page = top_of_page(overloaded)
    for entry in overloaded.data["cautions"]:
        assert entry["text"] in terminal
        assert entry["text"] in page


@pytest.mark.slow
def test_voltages_flows_and_the_lowest_frequency_are_saved(overloaded, tmp_path):
    frame = cosim.load_report(overloaded.save(tmp_path).parent).trajectories["policy"]
    assert frame.voltage_pu[3].iloc[0] == pytest.approx(1.0128, abs=1e-4)
    # The transformer feeds 55 MW and 10 Mvar, and its own reactance of 0.06 p.u.
    flow_pu = abs(0.55 + 0.1j + 0.06j * (0.55**2 + 0.1**2) / frame.voltage_pu[4].iloc[-1] ** 2)
    assert frame.flow_mva["Line_4"].iloc[-1] == pytest.approx(100 * flow_pu, rel=2e-3)
    lowest_hz = frame.frequency_hz.lowest.min()
    assert lowest_hz == pytest.approx(60 - overloaded.runs.nadir_hz.policy, abs=1e-5)
    assert lowest_hz == pytest.approx(overloaded.runs.lowest_hz.policy)


def test_voltages_and_flows_are_on_the_page(overloaded_page):
    for section in ("plot-voltages", "plot-flows", "lines"):
        assert f'id="{section}"' in overloaded_page


def test_a_run_that_ends_off_nominal_is_not_simply_called_settled(overloaded, overloaded_page):
    offset = r"ends 27\.\d mHz below nominal"
    assert overloaded.runs.off_nominal.to_dict() == {"policy": False, "none": True}
    assert re.search(r"settling time, s +[\d.]+ +[\d.]+ off nominal", str(overloaded))
    assert re.search(rf"none: none \({offset}\)", str(overloaded))
    assert re.search(rf"settled, [\d.]+ s [a-z ]+, [\d.]+ s {offset}", plain_text(overloaded_page))


@pytest.fixture(scope="module")
def failing():
    """The report of too high a gain on too little reserve."""
    units = pd.DataFrame({"bus": [1, 2], "cost": 1.0, "max_mw": 2})
    settings = {"simulation": LONG_STEP, "tolerances": {"load_shedding_hz": 59.99}}
    study = cosim.load_study(BASE, units=units, settings=settings)
    return report_of(study, policy=linear(study, 0.5))


def scored_failures(report):
    return report.checks[~report.checks.passed & report.checks.value.notna()]


@pytest.mark.slow
def test_each_failed_check_has_a_next_step(failing):
    assert {"frequency", "damping", "reserve", "load_shedding"} <= set(scored_failures(failing).index)
    assert scored_failures(failing).next_step.all()


@pytest.mark.slow
def test_a_completed_run_says_how_far_from_nominal_it_ended(failing):
    assert re.search(r"[\d.]+ mHz below nominal", failing.checks.message.completed)


def test_each_check_reads_alike_in_the_terminal_and_on_the_page(failing):
    terminal = plain_text(str(failing))
    page = top_of_page(failing)
    for name, check in failing.checks.iterrows():
        finding = check.message
        if check.passed:
            status = "ok"
        elif name in scored_failures(failing).index:
            status = "FAIL"
            finding += f" Next step: {check.next_step}"
        else:
            status = "n/a"
        assert f"{status} {name} {finding}" in terminal
        assert re.search(rf"{name} {status} .{{0,40}}{re.escape(finding)}", page)


@pytest.mark.parametrize(
    ("unit", "limit"), [("ratio", 0.05), ("Hz", 0.001), ("Hz", 59.5), ("MW", 0.0), ("MW", 25.0)]
)
@pytest.mark.parametrize("sign", [-1, 1])
def test_a_value_never_prints_as_its_limit(unit, limit, sign):
    for digit in range(1, 13):
        value = limit + sign * (limit or 1) * 10.0**-digit
        shown_value, shown_limit = (
            float(re.match(r"[-\d.e]+", text)[0]) for text in amounts(value, limit, unit)
        )
        assert np.sign(shown_value - shown_limit) == sign


@pytest.fixture(scope="module")
def abrupt_start():
    """A simulator whose units jump to a cheapest schedule that is far from the case's."""
    units = pd.DataFrame(
        {"bus": [1, 2], "a": [0.05, 0.2], "b": [20.0, 34.0], "actuator": ["inverter", "governor"]}
    )
    settings = {"simulation": LONG_STEP | {"limit_s": 5}, "dispatch": {"ramp_mw_per_min": 1e6}}
    return compiled(cosim.load_study(BASE, units=units, settings=settings))


@pytest.fixture(scope="module")
def failed_baseline(abrupt_start):
    study = abrupt_start.study
    return report_of(study, abrupt_start, policy=linear(study, 0.1), linear=linear(study, 20.0))


@pytest.mark.slow
def test_a_run_that_has_not_settled_by_the_event_gets_a_caution(failed_baseline):
    assert "with policy" in caution(failed_baseline, "unsettled")


@pytest.mark.slow
def test_a_baseline_that_fails_before_the_event_is_labelled_so(failed_baseline):
    assert failed_baseline.runs.failed_before_event.to_dict() == {"policy": False, "linear": True}
    assert failed_baseline.trajectories["linear"].index[-1] == 0
    assert caution(failed_baseline, "baseline") in top_of_page(failed_baseline)
    assert "linear: linear (failed before the event: " in str(failed_baseline)


def test_a_baseline_that_fails_before_the_event_is_drawn_so(failed_baseline):
    traces = time_plots.frequency(failed_baseline)["data"]
    dashed = {trace["name"] for trace in traces if trace["line"].get("dash") == "dash"}
    assert dashed == {"linear, failed before the event"}
    axes = figure.draw(failed_baseline).axes[0]
    assert "linear\nfailed before the event" in [text.get_text() for text in axes.get_legend().get_texts()]
    assert axes.get_xlim()[0] < 0


@pytest.mark.slow
def test_a_policy_that_fails_before_the_event_has_its_move_in_the_verdict(abrupt_start):
    study = abrupt_start.study
    report = report_of(study, abrupt_start, policy=linear(study, 20.0))
    assert "ended before the event" in report.verdict
    # Equal marginal costs are 14 / (2 · 0.05 + 2 · 0.2) = 28 MW away.
    assert "up to 28 MW" in report.verdict
