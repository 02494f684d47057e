"""The caller's settings and flags, laid over a study's own."""

import shlex
from dataclasses import replace
from pathlib import Path

import pytest

import cosim
from cosim.cli import main
from cosim.loading.study import load_study, read_settings
from cosim.study.writing import study_files, write_new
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


@pytest.mark.slow
def test_exported_areas_and_a_profile_by_name_are_read():
    events = [{"type": "load_profile", "file": str(FAULTS / "by_name.csv")}]
    changes = {"control": {"areas": str(FAULTS / "exported_areas.csv")}, "events": events}
    study = load_study(FAULTS / "town.raw", dyr=FAULTS / "deadbands.dyr", settings=changes)
    assert study.control_areas.names == (1, 2)
    assert study.control_areas.of_bus.tolist() == [0, 1, 0]
    assert study.events[0].load_mw(60) == {3: 4}


EXPORT = "Step,Net,Farm,Hz\n1,2500,300,60\n2,2520,350,60\n"
EXPORT_FLAGS = (
    "--profile-period 60 --profile-scale case --profile-column Step=period --profile-column Net=load "
    "--profile-column 'Farm=generation mill'"
)
# Scaled by a tenth, the load rises by 2 MW, spread over buses 3 and 4, and the farm at bus 4 by 5 MW.
EXPORT_FINAL_MW = {3: 1.6, 4: 0.4 - 5}


class ReachedValidation(Exception):
    """Stops the command, and carries the study that it was about to validate."""


@pytest.fixture(scope="module")
def flagged_study(tmp_path_factory):
    """The study that `cosim validate` makes of a profile's flags, with a sweep of its one link."""
    folder = tmp_path_factory.mktemp("export")
    (folder / "export.csv").write_text(EXPORT)
    words = ["validate", BASE, "--profile", folder / "export.csv", *shlex.split(EXPORT_FLAGS)]
    words += ["--policy", "linear:0.05", "--out", folder / "out"]
    for setting in ("generator_trips=false", "line_trips=false", "load_steps=0", "link_failures=true"):
        words += ["--set", f"sweep.{setting}"]

    def stop(study, **options):
        raise ReachedValidation(study)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(ReachedValidation) as stopped:
        patch.setattr("cosim.validate.workflow.validate_study", stop)
        main([str(word) for word in words])
    return stopped.value.args[0]


def test_a_profiles_flags_reach_the_study(flagged_study):
    (profile,) = flagged_study.events
    assert profile.model_dump()["columns"]["Farm"] == "generation mill"
    assert profile.load_mw(60) == pytest.approx(EXPORT_FINAL_MW)


def test_a_profiles_flags_reach_a_saved_study(flagged_study):
    write_new(study_files(flagged_study, Path("s.toml")))
    assert profile_in("s.toml").load_mw(60) == pytest.approx(EXPORT_FINAL_MW)


def test_a_profiles_flags_reach_the_replay_of_a_sweep(flagged_study, tmp_path):
    (scenario,) = list_scenarios(flagged_study)
    replays = Replays(flagged_study, None, "linear:0.05", tmp_path / "replay")
    replay_words = shlex.split(replays.command(scenario, "key", may_write=True))
    replayed = profile_in(next(word for word in replay_words if word.endswith(".toml"))).series
    assert replayed.time_s.tolist() == [0, 60]
    assert final_mw(replayed) == pytest.approx(EXPORT_FINAL_MW)


def test_a_sweep_reuses_no_result_for_the_same_file_read_in_another_way(flagged_study):
    (scenario,) = list_scenarios(flagged_study)
    (profile,) = flagged_study.events
    faster = profile.model_copy(update={"period_s": 3.0}).with_series(flagged_study.grid, Path())
    other = replace(scenario, name="other", events=(faster, *scenario.events[1:]))
    policy = cosim.Policy.linear(flagged_study.buses, 0.05)
    keys = scenario_keys(Job(flagged_study, policy, policy), [scenario, other])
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
