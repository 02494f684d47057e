"""Which engine runs where."""

from dataclasses import replace

import pytest

import cosim
from cosim.loading.study import with_events
from cosim.simulate.andes.run import engines
from cosim.simulate.andes.run.engines import choose_engine
from cosim.study.events.catalog import LoadRamp, LoadStep
from cosim.sweep.runner import Job, Runner
from cosim.sweep.scenarios import Scenario
from tests.support.four_buses import base_study
from tests.support.grids import changed, linear


def with_ramp(duration_s):
    return with_events(base_study(), [LoadRamp(bus=3, power_mw=5.0, duration_s=duration_s)], "test")


@pytest.mark.parametrize(
    ("purpose", "ramp_s", "expected"),
    [
        ("verdict", 50.0, ("andes", "reference")),
        ("verdict", 70.0, ("compiled", "long_events")),
        ("baseline", 50.0, ("andes", "reference")),
        ("baseline", 70.0, ("compiled", "long_events")),
        ("sweep", 50.0, ("compiled", "many_runs")),
        ("outage", 50.0, ("compiled", "many_runs")),
        ("script", 70.0, ("andes", "reference")),
    ],
)
def test_each_purpose_has_its_engine_and_reason(purpose, ramp_s, expected):
    assert choose_engine(with_ramp(ramp_s), purpose) == expected


def test_only_the_baselines_of_a_large_grid_are_compiled(monkeypatch):
    monkeypatch.setattr(engines, "is_large", lambda study: True)
    assert choose_engine(base_study(), "baseline") == ("compiled", "large_grid")
    assert choose_engine(base_study(), "verdict") == ("andes", "reference")


def test_the_study_overrides_the_choice_and_an_argument_overrides_the_study():
    study = changed(with_ramp(70.0), simulation={"engine": "andes"})
    assert choose_engine(study, "verdict") == ("andes", "requested")
    assert choose_engine(study, "script", requested="compiled") == ("compiled", "requested")


def test_a_recheck_is_in_plain_andes_whatever_the_study_says():
    study = changed(base_study(), simulation={"engine": "compiled"})
    assert choose_engine(study, "recheck") == ("andes", "reference")


@pytest.mark.slow
def test_a_report_names_the_engine_that_ran(tmp_path):
    settings = {"simulation": {"engine": "Compiled", "step_s": 0.1}}
    study = replace(cosim.load_study(base_study().case.path, settings=settings), linear_gain=0.1)
    report = cosim.validate_study(study, policy="linear:0.1")
    assert report.passed
    assert report.data["engine"] == "compiled"
    assert "compiled engine" in report.verdict
    assert "the compiled engine, on ANDES" in report.save(tmp_path).read_text()


@pytest.mark.slow
def test_a_sweep_passes_on_the_compiled_engine_and_fails_only_in_plain_andes():
    study = changed(base_study(), simulation={"step_s": 0.1, "limit_s": 8.0})
    policy = linear(study, 0.1)
    runner = Runner(Job(study, policy, policy))
    small, large, small_again = (
        runner.run(Scenario("step", "load_step", (LoadStep(bus=3, power_mw=power_mw),)))
        for power_mw in (0.01, 60.0, 0.01)
    )
    assert (small.status, small.engine) == ("passed", "compiled")
    assert large.status != "passed"
    assert large.engine == "andes"
    assert small_again == small
