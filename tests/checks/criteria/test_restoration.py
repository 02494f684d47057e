"""No run passes before all that is scheduled has happened, and a closing window has followed it."""

import pandas as pd
import pytest

import cosim
from tests.support.errors import refused
from tests.support.four_buses import BASE, data, kinds, loaded, run_to, started, step, study_of
from tests.support.grids import judge, linear

pytestmark = pytest.mark.slow


CHANGES_AT_9_S = {
    "Toggle": {"model": "SynGen", "dev": "GENROU_2", "t": 9.0},
    "Alter": {"model": "PQ", "dev": "PQ_1", "src": "Ppf", "method": "+", "amount": 1, "t": 9.0},
    "Fault": {"bus": 3, "tf": 9.0, "tc": 9.1},
}


def time_series(folder, time_s, load_pu):
    """Return the parameters of an ANDES `TimeSeries` that sets the first load once."""
    path = folder / "load.csv"
    pd.DataFrame({"t": [time_s], "p": [load_pu]}).to_csv(path, index=False)
    source = {"path": str(path), "sheet": "load", "fields": "p"}
    return source | {"mode": 1, "model": "PQ", "dev": "PQ_1", "dests": "Ppf"}


def assert_too_short_at_6_s(system, pending):
    report = run_to(system, 6.0)
    assert not report.passed
    assert f"6 s, before {pending} at 9 s" in report.verdict
    assert list(report.checks.index[report.checks.passed]) == ["damping"]
    assert pd.isna(report.checks.value.frequency)
    assert pd.isna(report.runs.settling_s.policy)


@pytest.mark.parametrize("model", [*CHANGES_AT_9_S, "TimeSeries"])
def test_a_run_does_not_pass_before_a_change_in_the_system(tmp_path, model):
    parameters = time_series(tmp_path, 9.0, 4.0) if model == "TimeSeries" else CHANGES_AT_9_S[model]
    system = loaded()
    system.add(model, dict(parameters))
    assert_too_short_at_6_s(started(system, engine="compiled"), f"{model}_1")


def test_a_run_does_not_pass_before_an_event_of_the_study():
    study = cosim.load_study(BASE, settings={"events": [step(time_s=9.0)]})
    assert_too_short_at_6_s(started(loaded(), study, events=True, engine="compiled"), "'+5 MW at bus 3'")


def test_a_closing_window_must_follow_the_start_and_every_change_by_hand():
    system = loaded()
    system.add("Toggle", model="SynGen", dev="GENROU_2", t=99.0, u=0)  # It is switched off, so none waits.
    just_started = run_to(started(system), 0.2)
    assert not just_started.checks.passed.completed
    assert "5 s after its start" in just_started.verdict

    undisturbed = run_to(system, 5.0)
    assert undisturbed.passed
    assert "undisturbed" in kinds(undisturbed)
    assert "no event" in undisturbed.verdict
    assert "returns to nominal" not in undisturbed.verdict

    system.PQ.Ppf.v[0] += 2e-6  # Too small to fail any other check.
    for too_soon in (cosim.check_optimality(system), run_to(system, 9.9)):
        assert not too_soon.passed
        assert "last change, at 5 s" in too_soon.verdict
    assert run_to(system, 10.0).passed


@pytest.mark.parametrize(
    "costs", [{"cost": 1.0}, {"a": 1.0, "b": [20.0, 21.0]}], ids=["at once", "after a move"]
)
def test_a_study_waits_for_the_cases_late_time_series(tmp_path, costs):
    case = data() | {"TimeSeries": [time_series(tmp_path, 12.0, 2.4)]}
    units = pd.DataFrame({"bus": [1, 2], "min_mw": -5, "max_mw": 5} | costs)
    settings = {"case": {"keep_events": True}, "events": [], "simulation": {"limit_s": 5, "step_s": 0.1}}
    study = study_of(tmp_path, case, units, **settings)
    run, checks, optimality = judge(study, linear(study, 0.1))
    assert (run.timeline.first_event_s, run.time_s[-1]) == pytest.approx((12, 17), abs=0.2)
    assert run.final.demand_mw["load"] == pytest.approx(40)
    assert optimality.shortfall_mw == pytest.approx(30, abs=0.5)
    assert not checks["reserve"].passed


def test_a_run_is_not_judged_after_a_later_power_flow():
    system = started(loaded())
    system.TDS.config.tf = 0.5
    system.TDS.run()
    system.PFlow.run()
    with refused("out_of_order", naming="PFlow.run()"):
        cosim.check_optimality(system)
