"""What stands beside a verdict, and the words of a failed check."""

import html
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cosim
from cosim.checks.assessment import assess
from cosim.checks.cautions import disagreement as agreement
from cosim.checks.cautions import study_cautions
from cosim.report.page import render_page
from cosim.report.plots import figure
from cosim.report.plots import time as time_plots
from cosim.report.wording import amounts
from cosim.simulate.andes.simulator import AndesSimulator
from cosim.validate.record import validation_report
from tests.support import four_buses
from tests.support.four_buses import base_study, caution, data, kinds, step, study_of
from tests.support.grids import KUNDUR, changed, command, judge, linear, outcome_of
from tests.support.raw_files import FAULTS

QUICK = {"step_s": 0.1}


def words(text):
    return " ".join(html.unescape(re.sub(r"<[^>]+>", " ", text)).split())


def top_of_page(report):
    page = render_page(report.record, report.trajectories)
    return words(page[page.index('id="verdict"') : page.index("<nav>")])


def report_of(study, **policies):
    simulator = AndesSimulator(study)
    outcomes = {name: outcome_of(simulator, policy, label=name) for name, policy in policies.items()}
    return validation_report(study, outcomes, {}, simulator="andes", rest_plants=simulator.rest_plants)


@pytest.fixture(scope="module")
def overloaded(tmp_path_factory):
    case = data()
    for line, rating_mva in zip(case["Line"], (100, 100, 500, 55), strict=True):
        line["rate_a"] = rating_mva
    study = study_of(tmp_path_factory.mktemp("grid"), case, events=[step(bus=4)], simulation=QUICK)
    return report_of(study, policy=linear(study, 0.1), none=None)


def test_a_pass_has_its_overloads_units_and_costs_beside_it(overloaded):
    assert overloaded.passed and kinds(overloaded) == ["overloads", "units", "costs"]
    text = caution(overloaded, "overloads")
    assert "2 of 4: 1-3 carries" in text and "3-4 carries 56.3 MVA for a rating of 55 MVA" in text
    assert "The case starts with 1 of them over it." in text
    for item in overloaded.data["cautions"]:
        assert item["text"] in words(str(overloaded)) and item["text"] in top_of_page(overloaded)


def test_voltages_flows_and_the_lowest_frequency_are_kept_and_drawn(overloaded, tmp_path):
    frame = cosim.load_report(overloaded.save(tmp_path).parent).trajectories["policy"]
    assert frame.voltage_pu[3].iloc[0] == pytest.approx(1.0128, abs=1e-4)
    # The transformer feeds 55 MW and 10 Mvar, and its own 0.06 p.u.
    flow_pu = abs(0.55 + 0.1j + 0.06j * (0.55**2 + 0.1**2) / frame.voltage_pu[4].iloc[-1] ** 2)
    assert frame.flow_mva["Line_4"].iloc[-1] == pytest.approx(100 * flow_pu, rel=2e-3)
    assert frame.frequency_hz.lowest.min() == pytest.approx(60 - overloaded.runs.nadir_hz.policy, abs=1e-5)
    assert overloaded.runs.lowest_hz.policy == pytest.approx(frame.frequency_hz.lowest.min())
    page = render_page(overloaded.record, overloaded.trajectories)
    assert all(f'id="{name}"' in page for name in ("plot-voltages", "plot-flows", "lines"))


def test_a_run_that_rests_off_nominal_is_not_simply_called_settled(overloaded):
    offset = "27.\\d mHz below nominal"
    assert overloaded.runs.off_nominal.to_dict() == {"policy": False, "none": True}
    assert re.search(
        rf"settling time, s +[\d.]+ +[\d.]+ off nominal[\s\S]*none: none \(ends {offset}\)", str(overloaded)
    )
    assert re.search(
        rf"settled, [\d.]+ s at rest, [\d.]+ s ends {offset}",
        words(render_page(overloaded.record, overloaded.trajectories)),
    )


def test_a_failed_check_has_a_next_step_and_reads_alike_everywhere(tmp_path):
    units = pd.DataFrame({"bus": [1, 2], "cost": 1.0, "max_mw": 2})
    study = study_of(tmp_path, data(), units, simulation=QUICK, tolerances={"load_shedding_hz": 59.99})
    report = report_of(study, policy=linear(study, 0.5))
    assert re.search("came to rest [\\d.]+ mHz below nominal", report.checks.message.completed)
    failing = report.checks[~report.checks.passed & report.checks.value.notna()]
    assert {"frequency", "damping", "reserve", "load_shedding"} <= set(
        failing.index
    ) and failing.next_step.all()
    terminal = words(str(report))
    page = top_of_page(report)
    for name, check in report.checks.iterrows():
        status = "ok" if check.passed else "FAIL" if name in failing.index else "n/a"
        finding = check.message + (f" Next step: {check.next_step}" if name in failing.index else "")
        assert f"{status} {name} {finding}" in terminal
        assert re.search(rf"{name} {status} .{{0,40}}{re.escape(finding)}", page)


@settings(derandomize=True, max_examples=200, deadline=None)
@given(
    st.sampled_from([("ratio", 0.05), ("Hz", 0.001), ("Hz", 59.5), ("MW", 0.0), ("MW", 25.0)]),
    st.integers(1, 12),
    st.sampled_from([-1, 1]),
)
def test_a_value_never_prints_as_its_limit(kind, digit, sign):
    unit, limit = kind
    value = limit + sign * (limit or 1) * 10.0**-digit
    shown = [float(re.match(r"[-\d.e]+", text)[0]) for text in amounts(value, limit, unit)]
    assert np.sign(shown[0] - shown[1]) == sign


def test_a_mode_just_under_its_floor_shows_it():
    study = base_study()
    damping = judge(study, linear(study, 0.15), for_s=0.1)[1]["damping"].value
    strict = changed(study, tolerances={"damping": damping + 1e-7})
    message = judge(strict, linear(study, 0.15), for_s=0.1)[1]["damping"].message
    found, floor = map(float, re.findall(r"([\d.]+)%", message))
    assert found < floor


def test_a_move_before_the_event_that_dwarfs_it_is_in_the_verdict(tmp_path):
    def verdict(b):
        units = pd.DataFrame({"bus": [1, 2], "a": 0.05, "b": [20.0, b]})
        study = study_of(
            tmp_path, data(), units, events=[step(2.0)], simulation=QUICK, dispatch={"ramp_mw_per_min": 300}
        )
        return report_of(study, policy=linear(study, 0.1)).verdict

    # Equal marginal costs put the units 4 / (2 · 0.05 · 2) = 20 MW each side of their schedule.
    assert re.search(r"Before the event, the units moved by up to 2\d(\.\d)? MW", verdict(24.0))
    assert "Before the event" not in verdict(20.02)


def test_a_baseline_that_fails_before_the_event_is_labelled_and_drawn_so(tmp_path):
    units = pd.DataFrame(
        {"bus": [1, 2], "a": [0.05, 0.2], "b": [20.0, 34.0], "actuator": ["inverter", "governor"]}
    )
    study = study_of(
        tmp_path, data(), units, simulation=QUICK | {"limit_s": 5}, dispatch={"ramp_mw_per_min": 1e6}
    )
    report = report_of(study, policy=linear(study, 0.1), linear=linear(study, 20.0))
    assert "policy had not come to rest when the event came" in caution(report, "unsettled")
    assert report.runs.failed_before_event.to_dict() == {"policy": False, "linear": True}
    assert report.trajectories["linear"].index[-1] == 0
    assert "failed before the event, and is no baseline" in top_of_page(report)
    assert "linear: linear (failed before the event: " in str(report)
    dashed = {
        trace["name"] for trace in time_plots.frequency(report)["data"] if trace["line"].get("dash") == "dash"
    }
    assert dashed == {"linear, failed before the event"}
    axes = figure.draw(report).axes[0]
    assert "linear\nfailed before the event" in [text.get_text() for text in axes.get_legend().get_texts()]
    assert axes.get_xlim()[0] < 0
    # Equal marginal costs are 14 / (2 · 0.05 + 2 · 0.2) = 28 MW away.
    judged = report_of(study, policy=linear(study, 20.0))
    assert (
        "The run ended before the event" in judged.verdict and "had to move by up to 28 MW" in judged.verdict
    )


def test_costs_are_called_assumed_or_illustrative_until_they_are_edited(tmp_path, capsys, monkeypatch):
    def said(source, **options):
        return {item.kind: item.text for item in study_cautions(cosim.load_study(source, **options))}

    monkeypatch.chdir(tmp_path)
    shipped = said("ieee39")
    assert "illustrative" in shipped["costs"] and "an unlimited inverter on every bus" in shipped["units"]
    assert command(capsys, "init", four_buses.BASE)[0] == 0
    assert "assumed" in said("base.toml")["costs"]
    units = pd.DataFrame({"bus": [1, 2], "cost": [1, 3], "actuator": ["governor", "inverter"], "max_mw": 9})
    own = said("base.toml", units=units)
    assert (
        list(own) == ["units"] and "limits on its power on 1 of the 4 buses, and a command to" in own["units"]
    )
    assert "SEXS for SCRX, IEEEG1 for GGOV1" in said(FAULTS / "base.raw", dyr=FAULTS / "ggov1.dyr")["models"]


def disagreement(study, policy, **options):
    outcome = outcome_of(AndesSimulator(study), policy, **options)
    return {item.kind: item.text for item in assess(study, outcome).qualifications}.get("disagreement")


def test_a_mode_that_grows_in_a_run_that_settles_is_a_disagreement():
    study = changed(base_study(), simulation=QUICK)
    # Steep, and so unstable, only on a side of zero that a rise in load never visits.
    kinked = replace(linear(study), slopes=np.array([[1.0, 0.05]] * 2))
    assert re.search(
        "grows at rest, yet the run comes to rest.*moved the loop away", disagreement(study, kinked)
    )
    assert disagreement(study, linear(study, 0.1)) is None
    assert disagreement(study, linear(study, 0.5), for_s=10) is None


def test_a_run_that_fails_while_every_mode_decays_is_a_disagreement():
    fault = {"type": "fault", "bus": 1, "duration_s": 0.8, "reactance_pu": 0.001}
    study = cosim.load_study(f"andes:{KUNDUR}", settings={"events": [fault]})
    assert "yet the run loses synchronism" in disagreement(study, linear(study, 0.05))


@pytest.mark.parametrize(
    ("settings", "command_mw", "cause"),
    [
        ({}, 1, "a limit in the grid"),
        ({"meters": {"noise_hz": 0.01}}, 1, "the meters' noise"),
        ({"units": {"actuator": "governor"}}, 150, "units go on and off their limits"),
    ],
)
def test_a_swing_that_no_mode_explains_gets_its_likely_cause(settings, command_mw, cause):
    study = cosim.load_study(four_buses.BASE, settings=settings)
    policy = linear(study, 0.02)
    outcome = outcome_of(AndesSimulator(study), policy, for_s=0.1)
    time_s = np.arange(0, 60, 0.1)

    def swinging(decay_per_s):
        wave = np.outer(np.sin(2 * time_s) * np.exp(-decay_per_s * time_s), [1, 1])
        run = replace(outcome.run, time_s=time_s, deviation_hz=0.05 * wave, command_mw=command_mw * wave)
        return agreement.disagreement(study, run, outcome.stability)

    assert "every mode decays, yet the run swings without decay" in swinging(0) and cause in swinging(0)
    assert swinging(0.01) is None
