"""The caller's settings and flags, laid over a study's own."""

import json
import shlex
from dataclasses import replace
from pathlib import Path

import pytest

import cosim
from cosim.loading.study import load_study, read_settings
from cosim.sweep.replay import Replays
from cosim.sweep.runner import Job
from cosim.sweep.scenarios import list_scenarios
from cosim.sweep.store import scenario_keys
from tests.support.four_buses import BASE, base_study
from tests.support.grids import command
from tests.support.paths import FAULTS
from tests.support.profiles import final_mw


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def profile_in(study_path):
    """Return a study file's first event, read on the four-bus grid without loading that again."""
    study_file = read_settings(study_path)
    return study_file.settings.events[0].with_series(base_study().grid, study_file.folder)


def test_a_callers_file_starts_from_the_working_folder(tmp_path):
    study_file = read_settings("ieee14", settings={"events": [{"type": "load_profile", "file": "load.csv"}]})
    assert study_file.settings.events[0].file == str(tmp_path / "load.csv")


def test_a_zone_in_a_profiles_heading_does_not_stretch_it():
    profile = profile_in(FAULTS / "time_edt.toml")
    assert profile.series.time_s[-1] == 120
    assert sum(profile.load_mw(120).values()) == pytest.approx(10)


def test_exported_areas_and_a_profile_by_name_are_read():
    events = [{"type": "load_profile", "file": str(FAULTS / "by_name.csv")}]
    changes = {"control": {"areas": str(FAULTS / "exported_areas.csv")}, "events": events}
    study = load_study(FAULTS / "town.raw", dyr=FAULTS / "deadbands.dyr", settings=changes)
    assert study.areas.names == (1, 2)
    assert study.areas.of_bus.tolist() == [0, 1, 0]
    assert study.events[0].load_mw(60) == {3: 4}


def test_a_profiles_flags_reach_a_saved_study_a_sweep_and_its_replay(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("cosim.validate.workflow.tuned_gain", lambda *_, **__: 0.05)
    Path("export.csv").write_text("Step,Net,Farm,Hz\n1,2500,300,60\n2,2520,350,60\n")
    flags = shlex.split(
        "--profile export.csv --profile-period 60 --profile-scale case --profile-column Step=period "
        "--profile-column Net=load --profile-column 'Farm=generation mill' "
        "--policy linear:0.05 --simulator surrogate --set certificate.max_states=0 --out out --json"
    )
    _, out, _ = command(capsys, "validate", BASE, *flags)
    assert json.loads(out)["provenance"]["study"]["events"][0]["columns"]["Farm"] == "generation mill"
    assert cosim.load_report("out").trajectories["policy"].load_mw.added.iloc[-1] == pytest.approx(2 - 5)

    sweep = {"generator_trips": False, "line_trips": False, "load_steps": 0, "link_failures": True}
    saved = load_study("out/base.toml", settings={"sweep": sweep})
    (scenario,) = list_scenarios(saved)
    replay = Replays(saved, None, "linear:0.05", tmp_path / "replay").command(scenario, "key", may_write=True)
    replayed = profile_in(shlex.split(replay)[3]).series
    assert replayed.time_s.tolist() == [0, 60]
    assert final_mw(replayed) == pytest.approx({3: 1.6, 4: 0.4 - 5})

    # A result is not reused for the same file read in another way.
    faster = saved.events[0].model_copy(update={"period_s": 3.0}).with_series(saved.grid, tmp_path / "out")
    other = replace(scenario, name="other", events=(faster, *scenario.events[1:]))
    policy = cosim.Policy.linear(saved.buses, 0.05)
    keys = scenario_keys(Job(saved, policy, policy), [scenario, other])
    assert keys[scenario.name] != keys["other"]


@pytest.mark.parametrize(
    ("flags", "remedy"),
    [
        ("--profile-period 300", "--profile FILE"),
        ("--profile a.csv --profile-scale half", "FACTOR|case"),
        ("--profile a.csv --profile-column Power=", "HEADING=MEANING"),
        ("--profile a.csv --profile b.csv --profile-period 0", "'events[2].period_s'"),
    ],
)
def test_a_wrong_flag_of_a_profile_is_refused(capsys, flags, remedy):
    status, _, err = command(capsys, "validate", BASE, *flags.split())
    assert status == 2
    assert remedy in err.splitlines()[-1]
