import pytest

from cosim.cli import main


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def with_few_held_out_events(monkeypatch):
    """These tests ask which policy runs, and not how good it is."""
    monkeypatch.setattr("cosim.train.problem.HELD_OUT_STEPS", 8)


@pytest.fixture
def policy_run_by(monkeypatch):
    """A function that runs `cosim validate` up to its first simulation, and returns the policy's path."""

    def stop(study, *, policy, **_):
        raise SystemExit(policy)

    def validate(*words):
        with pytest.raises(SystemExit) as stopped:
            main(["validate", *map(str, words)])
        return stopped.value.code

    monkeypatch.setattr("cosim.validate.workflow.validate_study", stop)
    return validate
