"""Reports as tables and as files."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from cosim import InputError, Policy, load_report, load_study, validate_study
from cosim.control.controller import NamedController
from cosim.io import folder
from cosim.validate.sections.provenance import provenance
from tests.support.errors import refused
from tests.support.grids import IEEE14_GAIN, changed, plain
from tests.support.reports import kundur_report, kundur_study


@pytest.mark.slow
def test_demand_is_the_event_plus_what_the_network_adds():
    study = replace(changed(plain(), simulation={"engine": "compiled"}), linear_gain=IEEE14_GAIN)
    data = validate_study(study, policy=f"linear:{IEEE14_GAIN}").data
    causes_mw = data["dispatch"]["demand_by_cause_mw"]
    assert causes_mw["event"] == pytest.approx(study.events[0].power_mw)
    assert causes_mw["load"] == pytest.approx(0, abs=1e-9)
    # The AC dispatch works its losses out from the voltages, apart from ANDES's own flows.
    first_losses_mw = sum(machine.power_mw for machine in study.grid.machines) - study.grid.load_mw.sum()
    added_losses_mw = data["network"]["simulated_losses_mw"] - first_losses_mw
    assert causes_mw["network_losses"] == pytest.approx(added_losses_mw, abs=0.01)
    assert data["network"]["extra_cost"] > 0
    assert abs(data["dispatch"]["kkt"]["balance_mw"]) < 0.1


@pytest.mark.slow
def test_a_saved_report_opens_whole(tmp_path):
    kundur_report().save(tmp_path)
    again = load_report(tmp_path)
    assert again.data == kundur_report().data
    assert repr(again) == repr(kundur_report())
    assert list(again.trajectories) == list(kundur_report().trajectories)
    assert len(again.trajectories) == 6
    for name, frame in kundur_report().trajectories.items():
        assert list(again.trajectories[name].columns) == list(frame.columns)
        np.testing.assert_allclose(again.trajectories[name], frame, rtol=1e-6)
    units = pd.read_csv(tmp_path / "units.csv", index_col="bus")
    assert units.optimal_mw.tolist() == pytest.approx(again.units.optimal_mw.tolist())
    assert "<table" in again._repr_html_()
    assert list(again.runs.index) == ["policy", "linear", "none"]


@pytest.mark.parametrize(("version", "kind"), [(3, "unsupported"), (1, "unreadable")])
def test_a_newer_or_foreign_file_is_refused(tmp_path, version, kind):
    (tmp_path / "report.json").write_text(json.dumps({"format": version}))
    with refused(kind, file="report.json"):
        load_report(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(
    "fault", [KeyboardInterrupt(), OSError(28, "No space left on device")], ids=["ctrl-c", "full"]
)
def test_a_save_that_is_cut_short_leaves_the_earlier_results_whole(tmp_path, monkeypatch, fault):
    kundur_report().save(tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    write = folder.write_atomic

    def until_the_last(path, content):
        if path.name == "report.json":
            raise fault
        write(path, content)

    monkeypatch.setattr(folder, "write_atomic", until_the_last)
    with pytest.raises((KeyboardInterrupt, InputError)):
        replace(kundur_report(), data=kundur_report().data | {"verdict": "another"}).save(tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.slow
def test_a_new_report_removes_only_its_own_stale_files(tmp_path):
    (tmp_path / "trajectory-notes.csv").write_text("mine")
    kundur_report().save(tmp_path)
    validate_study(kundur_study(), policy="none", simulator="surrogate").save(tmp_path)
    names = {path.name for path in tmp_path.glob("trajectory-*")}
    assert names == {f"trajectory-{name}.csv" for name in ("policy", "linear", "none", "notes")}


def test_a_policys_info_may_hold_anything():
    policy = Policy.linear(plain().buses, IEEE14_GAIN)
    policy.info.update(seed="none", single_gain=-1, made_by=object, epochs=np.int64(3))
    assert (policy.training.seed, policy.training.single_gain, policy.training.epochs) == (None, None, 3)
    saved = provenance(plain(), None, NamedController(policy, "")).data()
    assert saved["training"]["made_by"] == "<class 'object'>"


def test_notes_are_strings_with_a_kind_that_survives_a_pickle():
    notes = pickle.loads(pickle.dumps(load_study("andes:kundur/kundur_full.json").notes))
    assert [note.kind for note in notes if "Toggle" in note] == ["case_events"]
    assert json.loads(json.dumps(notes)) == list(notes)
