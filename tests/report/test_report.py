"""Reports as tables and as files, and the scores in them."""

import json
import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

from cosim import InputError, Policy, load_report, load_study, validate_study
from cosim.checks.metrics import run_row
from cosim.checks.optimality import compare_with_optimum
from cosim.control.controller import NamedController
from cosim.io import folder
from cosim.simulate.settling import is_settled
from cosim.validate.provenance import provenance
from tests.support.grids import IEEE14_GAIN, checked, plain
from tests.support.runs import made_up_run

TIME_S = np.linspace(0, 40, 4001)


@cache
def report():
    return validate_study(plain(), policy=f"linear:{IEEE14_GAIN}")


def made_up(deviation_hz, injection_mw=None):
    """A run whose units end at the optimum for 20 MW, unless told otherwise."""
    study = plain()
    optimal_mw = 100 * study.units.equilibrium_command_pu(0.2)
    injections = np.minimum(TIME_S, 1)[:, None] * (
        optimal_mw if injection_mw is None else injection_mw(optimal_mw)
    )
    return made_up_run(study, TIME_S, deviation_hz[:, None], injection_mw=injections, demand_mw=20.0)


def test_scores_of_a_known_curve():
    scores = run_row(plain(), made_up(-0.2 * np.exp(-TIME_S / 2)))
    assert scores.nadir_hz == 0.2 and scores.mileage_mw == pytest.approx(20)
    assert scores.settling_s == pytest.approx(2 * np.log(200), abs=0.01)
    assert scores.rocof_hz_per_s == pytest.approx(0.2 * (1 - np.exp(-0.25)) / 0.5)
    assert scores.cost == pytest.approx(0.2**2 / 2 / (1 / plain().units.costs.zeta).sum())


def test_an_oscillation_that_ends_at_nominal_cannot_pass():
    run = made_up(0.002 * np.sin(2 * np.pi * 0.35 * (TIME_S - 40)))
    check = checked("frequency", plain(), run, None)
    assert (
        run.traces.deviation_hz[-1, 0] == 0 and not check.passed and "swings by up to 2 mHz" in check.message
    )
    assert not is_settled(plain(), run) and run_row(plain(), run).settling_s is None


@pytest.mark.parametrize(
    ("factors", "expected"),
    [([1.004] * 5, (True, True)), ([1.006] * 5, (True, False)), ([1.006, 0.994, 1, 1, 1], (False, False))],
)
def test_equal_marginal_costs_and_the_right_total_are_separate_checks(factors, expected):
    run = made_up(0 * TIME_S, lambda optimal_mw: optimal_mw * factors)
    optimality = compare_with_optimum(plain(), run, controlled=True)
    checks = (checked(name, plain(), run, optimality) for name in ("marginal_cost", "dispatch"))
    assert tuple(check.passed for check in checks) == expected


def test_demand_is_the_event_plus_what_the_network_adds():
    found = report().data
    causes = found["dispatch"]["demand_by_cause_mw"]
    network = found["network"]
    assert causes["event"] == pytest.approx(20) and causes["load"] == pytest.approx(0, abs=1e-9)
    # The AC dispatch works its losses out from the voltages, apart from ANDES's own flows.
    at_rest_mw = sum(machine.power_mw for machine in plain().grid.machines) - plain().grid.load_mw.sum()
    assert causes["network_losses"] == pytest.approx(network["simulated_losses_mw"] - at_rest_mw, abs=0.01)
    assert network["extra_cost"] > 0 and abs(found["dispatch"]["kkt"]["balance_mw"]) < 0.1


def test_a_saved_report_opens_whole(tmp_path):
    report().save(tmp_path)
    again = load_report(tmp_path)
    assert again.data == report().data and repr(again) == repr(report())
    assert list(again.trajectories) == list(report().trajectories) and len(again.trajectories) == 6
    for name, frame in report().trajectories.items():
        assert list(again.trajectories[name].columns) == list(frame.columns)
        np.testing.assert_allclose(again.trajectories[name], frame, rtol=1e-6)
    units = pd.read_csv(tmp_path / "units.csv", index_col="bus")
    assert units.optimal_mw.tolist() == pytest.approx(again.units.optimal_mw.tolist())
    assert "<table" in again._repr_html_() and list(again.runs.index) == ["policy", "linear", "none"]


def test_a_newer_or_foreign_file_is_refused(tmp_path):
    for data, message in (({"format": 3}, "Upgrade cosim"), ({"format": 1}, "not a whole report")):
        (tmp_path / "report.json").write_text(json.dumps(data))
        with pytest.raises(InputError, match=message):
            load_report(tmp_path)


@pytest.mark.parametrize(
    "fault", [KeyboardInterrupt(), OSError(28, "No space left on device")], ids=["ctrl-c", "full"]
)
def test_a_save_that_is_cut_short_leaves_the_earlier_results_whole(tmp_path, monkeypatch, fault):
    report().save(tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    write = folder.write_atomic

    def until_the_last(path, content):
        if path.name == "report.json":
            raise fault
        write(path, content)

    monkeypatch.setattr(folder, "write_atomic", until_the_last)
    with pytest.raises((KeyboardInterrupt, InputError)):
        replace(report(), data=report().data | {"verdict": "another"}).save(tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_new_report_removes_only_its_own_stale_files(tmp_path):
    (tmp_path / "trajectory-notes.csv").write_text("mine")
    report().save(tmp_path)
    validate_study(plain(), policy="none", simulator="surrogate").save(tmp_path)
    names = {path.name for path in tmp_path.glob("trajectory-*")}
    assert names == {f"trajectory-{name}.csv" for name in ("policy", "linear", "none", "notes")}


def test_a_policys_info_may_hold_anything():
    policy = Policy.linear(plain().buses, IEEE14_GAIN)
    policy.info.update(seed="none", single_gain=-1, made_by=object, epochs=np.int64(3))
    assert (policy.training.seed, policy.training.single_gain, policy.training.epochs) == (None, None, 3)
    assert (
        provenance(plain(), None, NamedController(policy, "")).data()["training"]["made_by"]
        == "<class 'object'>"
    )


def test_notes_are_strings_with_a_kind_that_survives_a_pickle():
    notes = pickle.loads(pickle.dumps(load_study("andes:kundur/kundur_full.json").notes))
    assert [note.kind for note in notes if "Toggle" in note] == ["case_events"]
    assert json.loads(json.dumps(notes)) == list(notes)
