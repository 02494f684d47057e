"""No run passes before all that is scheduled has happened, and a closing window has followed it."""

import pandas as pd
import pytest

import cosim
from tests.support import four_buses
from tests.support.four_buses import POLICY, kinds, loaded, more_load, run_to, started, step, study_of
from tests.support.grids import judge, linear

PENDING = {
    "Toggle_1": ("Toggle", {"model": "SynGen", "dev": "GENROU_2", "t": 9.0}),
    "Alter_1": ("Alter", {"model": "PQ", "dev": "PQ_1", "src": "Ppf", "method": "+", "amount": 1, "t": 9.0}),
    "Fault_1": ("Fault", {"bus": 3, "tf": 9.0, "tc": 9.1}),
}


def series(folder, time_s, load_pu):
    pd.DataFrame({"t": [time_s], "p": [load_pu]}).to_csv(folder / "load.csv", index=False)
    where = {"path": str(folder / "load.csv"), "sheet": "load", "fields": "p"}
    return where | {"mode": 1, "model": "PQ", "dev": "PQ_1", "dests": "Ppf"}


@pytest.mark.parametrize("name", [*PENDING, "TimeSeries_1", "'+5 MW at bus 3'"])
def test_a_run_with_a_change_still_to_come_does_not_pass(tmp_path, name):
    system = loaded()
    options = {}
    if name.startswith("'"):
        options = {
            "study": cosim.load_study(four_buses.BASE, settings={"events": [step(time_s=9.0)]}),
            "events": True,
        }
    else:
        model, row = PENDING.get(name) or ("TimeSeries", series(tmp_path, 9.0, 4.0))
        system.add(model, dict(row))
    report = run_to(started(system, **options), 6.0)
    assert not report.passed and f"The run ends at 6 s, before {name} at 9 s." in report.verdict
    assert report.checks.passed.to_dict() == dict.fromkeys(report.checks.index, False) | {"damping": True}
    assert pd.isna(report.checks.value.frequency) and pd.isna(report.runs.settling_s.policy)


def test_a_closing_window_must_follow_the_start_and_every_change_by_hand():
    system = loaded()
    system.add("Toggle", model="SynGen", dev="GENROU_2", t=99.0, u=0)
    assert "less than the closing window of 5 s after its start" in run_to(started(system), 0.2).verdict
    report = run_to(system, 5.0)
    assert report.passed and "Nothing disturbed the grid: no event took place" in report.verdict
    assert "returns to nominal" not in report.verdict

    # Too small to fail any other check.
    system.PQ.Ppf.v[0] += 2e-6
    for report in (cosim.check_optimality(system), run_to(system, 9.9)):
        assert not report.passed and "after the last change, at 5 s" in report.verdict
    assert run_to(system, 10.0).passed


def test_an_event_that_changes_nothing_is_called_so():
    system = loaded()
    system.add("Alter", t=1.0, model="PQ", dev="PQ_1", src="p0", method="+", amount=0.5)
    assert "the events changed neither frequency nor demand" in run_to(started(system), 6.0).verdict
    assert "undisturbed" not in kinds(run_to(started(more_load(loaded())), 6.0))


@pytest.mark.parametrize(
    "costs", [{"cost": 1.0}, {"a": 1.0, "b": [20.0, 21.0]}], ids=["at once", "after a move"]
)
def test_a_study_waits_for_the_cases_late_time_series(tmp_path, costs):
    case = four_buses.data() | {"TimeSeries": [series(tmp_path, 12.0, 2.4)]}
    units = pd.DataFrame({"bus": [1, 2], "min_mw": -5, "max_mw": 5} | costs)
    settings = {"case": {"keep_events": True}, "events": [], "simulation": {"limit_s": 5, "step_s": 0.1}}
    study = study_of(tmp_path, case, units, **settings)
    run, checks, optimality = judge(study, linear(study, 0.1))
    assert (run.timeline.first_event_s, run.time_s[-1]) == pytest.approx((12, 17), abs=0.2)
    assert run.final.demand_mw["load"] == pytest.approx(40) and not checks["reserve"].passed
    assert optimality.shortfall_mw == pytest.approx(30, abs=0.5)


def test_a_later_power_flow_is_named():
    system = started(loaded(), policy=POLICY)
    run_to(system, 0.5)
    system.PFlow.run()
    with pytest.raises(cosim.CosimError, match=r"PFlow.run\(\) was called after ss.TDS.run\(\)"):
        cosim.check_optimality(system)


def test_a_grid_at_rest_is_not_short_of_reserve(tmp_path):
    for limit in ("min_mw", "max_mw"):
        study = study_of(
            tmp_path, four_buses.data(), pd.DataFrame({"bus": [1, 2], "cost": 1.0, limit: 0}), events=[]
        )
        assert judge(study, linear(study, 0.1))[1]["reserve"].passed
