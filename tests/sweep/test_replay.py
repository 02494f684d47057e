"""A replay command asks `validate` for the very scenario. `test_workflow.py` compares the runs."""

import shlex
from dataclasses import replace

import pytest

from cosim import load_study
from cosim.cli import main
from cosim.loading.study import with_events
from cosim.study.events.catalog import LinkFailure, LoadRamp
from cosim.sweep.replay import Replays
from tests.support.sweeps import save_inputs, scenario_named, small_policy, small_study

pytestmark = pytest.mark.slow


class Stopped(Exception):
    """Carries the study that `validate` was about to run."""


@pytest.fixture
def study_of_replay(tmp_path, monkeypatch):
    def stop(study, **_):
        raise Stopped(study)

    def load(command):
        words = shlex.split(command)
        assert words[:3] == ["python", "-m", "cosim.validate"]
        with pytest.raises(Stopped) as stopped:
            main(["validate", *words[3:], "--out", str(tmp_path / "out")])
        return stopped.value.args[0]

    monkeypatch.setattr("cosim.validate.workflow.validate_study", stop)
    return load


@pytest.mark.parametrize("name", ["generator 6", "line 8-7", "load step 2", "link", "delay"])
def test_flags_give_the_very_same_settings_and_events(name, tmp_path, study_of_replay):
    folder = tmp_path / "it's a folder"
    folder.mkdir()
    inputs = save_inputs(folder)
    scenario = scenario_named(name)
    command = Replays(small_study(), [inputs.study], inputs.policy, None).command(
        scenario, "", may_write=False
    )
    expected = scenario.applied_to(small_study())
    assert study_of_replay(command).settings.model_dump() == expected.settings.model_dump()


@pytest.mark.parametrize("has_other_units", [True, False])
def test_the_policy_is_named_where_validate_might_train_another(has_other_units):
    study = replace(load_study("ieee14"), has_other_units=has_other_units)
    replays = Replays(study, ["ieee14"], study.policy_path, None)
    command = replays.command(scenario_named("generator 6"), "", may_write=False)
    assert ("--policy" in command) == has_other_units


def test_events_that_no_flag_describes_need_a_folder_for_their_study(tmp_path, study_of_replay):
    study = with_events(small_study(), [LoadRamp(bus=3, power_mw=5.0, duration_s=2.0)], "test")
    scenario = scenario_named("link", study)
    assert [type(event) for event in scenario.events] == [LoadRamp, LinkFailure]
    assert Replays(study, ["x.toml"], "none", None).command(scenario, "", may_write=True) is None

    command = Replays(study, ["x.toml"], small_policy(), tmp_path).command(scenario, "abc", may_write=True)
    assert study_of_replay(command).events == list(scenario.events)
