"""A command reuses a saved policy only for the same training, and leaves every other file alone."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import cosim
from cosim.checks.trained import made_for
from cosim.cli import main
from cosim.io.files import create_atomic
from cosim.study.fingerprint import training_recipe
from cosim.train import trainer
from cosim.train.disturbances import stream_generator
from cosim.train.optimizer import Optimizer
from cosim.validate.policies import resolve_policy
from tests.support.errors import refused
from tests.support.grids import changed, command
from tests.support.paths import FAULTS
from tests.support.trained import QUICK_TRAINING, quick_study, trained_policy

QUICK_FLAGS = [f"--set=training.{key}={value}" for key, value in QUICK_TRAINING.items()]
CASE = ["base.raw", "--dyr", "base.dyr", *QUICK_FLAGS]
OTHER_CASE = ["base.raw", "--dyr", "light.dyr", *QUICK_FLAGS]
USUAL_POLICY = Path("results/base/base-policy.json")
SAVED_STUDY = "results/base/base.toml"
INTERRUPTED = 130


@pytest.fixture(autouse=True)
def two_grids(in_an_empty_folder):
    for name in ("base.raw", "base.dyr"):
        shutil.copy(FAULTS / name, name)
    Path("light.dyr").write_text(Path("base.dyr").read_text().replace(" 4.5 ", " 3.5 "))


def interrupt_in_second_epoch(monkeypatch):
    step = Optimizer._step

    def interrupted(self, epoch, epochs):
        if epoch == 1:
            monkeypatch.setattr(Optimizer, "_step", step)
            raise KeyboardInterrupt
        return step(self, epoch, epochs)

    monkeypatch.setattr(Optimizer, "_step", interrupted)


def checkpoints():
    return list(USUAL_POLICY.parent.glob("*.checkpoint"))


def train(capsys, *words):
    status, _, error = command(capsys, "train", *words)
    assert status == 0, error
    return error


@pytest.mark.slow
def test_other_epochs_or_another_seed_train_again_and_another_event_does_not(policy_run_by, monkeypatch):
    assert policy_run_by(*CASE) == USUAL_POLICY
    content = USUAL_POLICY.read_bytes()
    longer = cosim.load_policy(policy_run_by(*CASE, "--set", "training.epochs=3")).training
    assert (len(longer.history), longer.seed) == (3, 0)
    reseeded = cosim.load_policy(policy_run_by(*CASE, "--set", "training.seed=1")).training
    assert (len(reseeded.history), reseeded.seed) == (2, 1)

    monkeypatch.setattr(trainer, "train_policy", lambda *_, **__: pytest.fail("trained again"))
    assert policy_run_by(*CASE, "--step", "3:2") == USUAL_POLICY
    assert USUAL_POLICY.read_bytes() == content


def test_the_recipe_covers_the_certificate_the_runs_of_contingencies_and_the_software(monkeypatch):
    with_trips = changed(quick_study(), training={"generator_trips": 1})
    recipes = [
        training_recipe(quick_study()),
        training_recipe(quick_study(), kind="per_bus"),
        training_recipe(changed(quick_study(), certificate={"in_training": True})),
        training_recipe(with_trips),
        training_recipe(changed(with_trips, simulation={"step_s": 0.05})),
    ]
    monkeypatch.setattr("cosim.study.fingerprint.training_versions", lambda: {"cosim": "9"})
    recipes.append(training_recipe(quick_study()))
    assert len(set(recipes)) == len(recipes)


def test_the_recipe_leaves_out_the_simulators_step_where_training_runs_nothing_in_andes():
    shorter_step = changed(quick_study(), simulation={"step_s": 0.05})
    assert training_recipe(shorter_step) == training_recipe(quick_study())


@pytest.mark.slow
def test_a_policy_that_an_earlier_release_saved_is_kept_but_not_reused(policy_run_by):
    earlier = cosim.train_policy(quick_study())
    assert made_for(quick_study(), earlier)
    del earlier.info["recipe"], earlier.info["release"]
    earlier.save(USUAL_POLICY)

    assert policy_run_by(*CASE) != USUAL_POLICY
    assert cosim.load_policy(USUAL_POLICY).info == earlier.info
    assert not made_for(quick_study(), earlier)
    assert "another release" in resolve_policy(quick_study(), earlier).study.notes[-1]


def test_one_gain_has_one_held_out_loss_whatever_the_seed():
    capped = changed(quick_study(), control={"slope_cap": 0.05})
    first, second = (cosim.train_policy(capped, kind="single", seed=seed).training for seed in (0, 1))
    assert (first.single_gain, first.held_out_loss) == (second.single_gain, second.held_out_loss)
    assert stream_generator(0, "training", 0).random() != stream_generator(1, "training", 0).random()


@pytest.mark.parametrize("content", [None, "bus,cost\n1,1\n", '{"format": 1, "kind": "sweep"}'])
def test_a_checkpoint_never_takes_the_place_of_another_kind_of_file(content):
    path = Path("mine.json")
    if content:
        path.write_text(content)
    else:
        trained_policy().save(path)
    before = path.read_bytes()
    with refused("unreadable", file=path, naming="left alone"):
        cosim.train_policy(quick_study(), checkpoint="mine.json")
    assert path.read_bytes() == before


@pytest.mark.slow
def test_two_interrupted_trainings_each_keep_their_checkpoint(policy_run_by, monkeypatch, capsys):
    interrupt_in_second_epoch(monkeypatch)
    assert main(["train", *CASE, "--epochs", "3"]) == INTERRUPTED
    [first_checkpoint] = checkpoints()
    content = first_checkpoint.read_bytes()
    interrupt_in_second_epoch(monkeypatch)
    assert main(["validate", *CASE]) == INTERRUPTED
    assert len(checkpoints()) == 2

    capsys.readouterr()
    assert policy_run_by(*CASE) == USUAL_POLICY
    assert "Resuming" in capsys.readouterr().err
    assert checkpoints() == [first_checkpoint]
    assert first_checkpoint.read_bytes() == content

    # The usual name is taken by now, and the first training still finds its checkpoint.
    assert "Resuming" in train(capsys, *CASE, "--epochs", 3)
    assert checkpoints() == []
    assert cosim.load_policy(USUAL_POLICY).training.epochs == 2


def test_a_training_resumed_from_an_earlier_release_does_not_pass_for_this_ones(monkeypatch):
    interrupt_in_second_epoch(monkeypatch)
    with pytest.raises(KeyboardInterrupt):
        cosim.train_policy(quick_study(), checkpoint="run")
    checkpoint = json.loads(Path("run").read_text())
    del checkpoint["job"]["recipe"], checkpoint["job"]["release"]
    Path("run").write_text(json.dumps(checkpoint))

    policy = cosim.train_policy(quick_study(), checkpoint="run")
    assert policy.training.recipe is None
    assert not made_for(quick_study(), policy)


@pytest.mark.slow
def test_two_validations_at_once_each_keep_their_policy(policy_run_by, monkeypatch):
    train_policy = trainer.train_policy
    paths = {}

    def overtaken(study, **options):
        monkeypatch.setattr(trainer, "train_policy", train_policy)
        paths["faster"] = policy_run_by(*OTHER_CASE)
        return train_policy(study, **options)

    monkeypatch.setattr(trainer, "train_policy", overtaken)
    paths["slower"] = policy_run_by(*CASE)

    saved = cosim.load_study(SAVED_STUDY)
    assert saved.dyr.content == Path("light.dyr").read_bytes()
    assert saved.policy_path == paths["faster"] != paths["slower"]
    assert made_for(saved, cosim.load_policy(paths["faster"]))
    assert made_for(quick_study(), cosim.load_policy(paths["slower"]))


@pytest.mark.slow
def test_a_saved_study_never_gets_another_grids_policy(policy_run_by, capsys):
    policy_run_by(*CASE, "--policy", "none")  # It saves a study that awaits the usual name.
    assert policy_run_by(*OTHER_CASE) != USUAL_POLICY
    assert not USUAL_POLICY.exists()
    assert policy_run_by(SAVED_STUDY) == USUAL_POLICY
    content = USUAL_POLICY.read_bytes()

    train(capsys, *OTHER_CASE)
    train(capsys, SAVED_STUDY, "--dyr", "light.dyr")
    assert USUAL_POLICY.read_bytes() == content
    train(capsys, SAVED_STUDY, "--seed", 5)
    assert cosim.load_policy(USUAL_POLICY).training.seed == 5


@pytest.mark.parametrize("has_hard_links", [True, False])
def test_of_many_that_create_one_file_one_succeeds(has_hard_links, monkeypatch):
    def refuse(*_):
        raise PermissionError

    if not has_hard_links:
        monkeypatch.setattr("os.link", refuse)
    with ThreadPoolExecutor(8) as pool:
        created = list(pool.map(lambda number: create_atomic(Path("new/file"), str(number)), range(8)))
    assert sum(created) == 1
    assert Path("new/file").read_text() == str(created.index(True))
    assert [path.name for path in Path("new").iterdir()] == ["file"]
