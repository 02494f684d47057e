"""Which policy a command runs, with which weight, and whose files it leaves alone."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.checks.trained import made_for, study_for
from cosim.cli import main
from cosim.io.files import create_atomic
from cosim.study.fingerprint import training_recipe
from cosim.sweep.scenarios import changed
from cosim.train import trainer
from cosim.train.disturbances import generator_of
from cosim.train.optimizer import Optimizer
from cosim.validate.policies import own_policy
from tests.support import four_buses
from tests.support.grids import command
from tests.support.raw_files import FAULTS

QUICK = {"epochs": 2, "batch": 2, "horizon_s": 2.0, "segments": 2}
QUICK_FLAGS = [word for key, value in QUICK.items() for word in ("--set", f"training.{key}={value}")]
CASE = ["base.raw", "--dyr", "base.dyr", *QUICK_FLAGS]
OTHER_CASE = ["base.raw", "--dyr", "light.dyr", *QUICK_FLAGS]
USUAL = Path("results/base/base-policy.json")
WEIGHT = 0.25


@pytest.fixture(autouse=True)
def in_a_folder_with_two_grids(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("base.raw", "base.dyr"):
        shutil.copy(FAULTS / name, name)
    Path("light.dyr").write_text(Path("base.dyr").read_text().replace(" 4.5 ", " 3.5 "))


@pytest.fixture
def policy_run_by(monkeypatch):
    """`cosim validate` up to its first simulation. It gives the policy's path."""

    def stop(study, *, policy, **_):
        raise SystemExit(policy)

    def validate(*words):
        with pytest.raises(SystemExit) as stopped:
            main(["validate", *map(str, words)])
        return stopped.value.code

    monkeypatch.setattr("cosim.validate.workflow.validate_study", stop)
    return validate


def with_changes(study, changes):
    return replace(study, settings=changed(study.settings, changes))


@cache
def quick_study():
    settings = {"training": QUICK, "simulation": {"step_s": 0.1, "limit_s": 6.0}}
    return cosim.load_study(FAULTS / "base.raw", dyr=FAULTS / "base.dyr", settings=settings)


def stating(weight):
    return replace(with_changes(quick_study(), {"control.weight": weight}), assumed={})


@cache
def trained():
    return cosim.train_policy(stating(WEIGHT))


def interrupt_in_epoch_2(monkeypatch):
    step = Optimizer._step

    def interrupted(self, epoch, epochs):
        if epoch == 1:
            monkeypatch.setattr(Optimizer, "_step", step)
            raise KeyboardInterrupt
        return step(self, epoch, epochs)

    monkeypatch.setattr(Optimizer, "_step", interrupted)


def test_other_epochs_or_another_seed_train_again_and_the_same_do_not(policy_run_by, capsys):
    first = policy_run_by(*CASE)
    content = first.read_bytes()
    longer = cosim.load_policy(policy_run_by(*CASE, "--set", "training.epochs=3")).training
    reseeded = cosim.load_policy(policy_run_by(*CASE, "--set", "training.seed=1")).training
    assert [(len(each.history), each.seed) for each in (longer, reseeded)] == [(3, 0), (2, 1)]
    capsys.readouterr()
    assert policy_run_by(*CASE, "--step", "3:2") == first == USUAL
    assert "training" not in capsys.readouterr().err and first.read_bytes() == content


def test_the_recipe_covers_the_certificate_the_runs_of_contingencies_and_the_software(monkeypatch):
    changes = [
        {},
        {"certificate.in_training": True},
        {"training.generator_trips": 1},
        {"training.generator_trips": 1, "simulation.step_s": 0.05},
    ]
    recipes = [training_recipe(with_changes(quick_study(), each)) for each in changes]
    recipes.append(training_recipe(quick_study(), kind="per_bus"))
    assert training_recipe(with_changes(quick_study(), {"simulation.step_s": 0.05})) == recipes[0]
    monkeypatch.setattr("cosim.study.fingerprint.training_versions", lambda: {"cosim": "9"})
    recipes.append(training_recipe(quick_study()))
    assert len(set(recipes)) == len(recipes)


def test_a_policy_that_an_earlier_release_cached_is_kept_but_not_reused(policy_run_by):
    earlier = cosim.train_policy(quick_study())
    assert made_for(quick_study(), earlier)
    del earlier.info["recipe"], earlier.info["release"]
    earlier.save(USUAL)
    assert policy_run_by(*CASE) != USUAL and cosim.load_policy(USUAL).info == earlier.info
    assert not made_for(quick_study(), earlier)
    assert "another release" in study_for(quick_study(), earlier).notes[-1]


def test_a_named_policy_with_other_epochs_is_pointed_out():
    study = with_changes(stating(WEIGHT), {"training.epochs": 60})
    assert "epochs = 2 and seed = 0, and not with the study's 60" in study_for(study, trained()).notes[-1]


def test_the_studys_policy_is_set_aside_by_its_units_and_not_by_the_words():
    Path("same.csv").write_bytes((FAULTS.parents[1] / "cases" / "ieee14-units.csv").read_bytes())
    pd.read_csv("same.csv").assign(cost=[1, 2, 3, 4, 5]).to_csv("other.csv", index=False)
    same = cosim.load_study("ieee14", units="same.csv")
    assert own_policy(same) == same.policy_path
    shipped = cosim.load_policy(same.policy_path)
    assert made_for(same, shipped) and study_for(same, shipped) is same
    assert own_policy(cosim.load_study("ieee14", units="other.csv")) is None
    by_key = {"units": {"table": "other.csv"}}
    assert own_policy(cosim.load_study("ieee14", settings=by_key)) is None
    shipped.save("mine.json")
    named = cosim.load_study("ieee14", settings=by_key | {"control": {"policy": "mine.json"}})
    assert own_policy(named) == Path("mine.json").absolute()


def test_a_policy_runs_with_its_own_weight_unless_the_study_states_one():
    def report(study, policy, **options):
        study = replace(study, linear_gain=0.05)
        return cosim.validate_study(study, policy=policy, simulator="surrogate", **options)

    def injections(found, run="policy"):
        return found.trajectories[run].injection_mw.to_numpy()

    expected = report(stating(WEIGHT), trained())
    own = report(quick_study(), trained())
    assert own.data["provenance"]["study"]["control"]["weight"] == WEIGHT != quick_study().weight
    np.testing.assert_array_equal(injections(own), injections(expected))

    stated = report(stating(2.0), trained())
    assert stated.data["provenance"]["study"]["control"]["weight"] == 2.0
    assert any("control.weight = 0.25, and runs with the 2 that" in note for note in stated.data["notes"])
    assert not np.allclose(injections(stated)[100], injections(expected)[100])

    compared = report(quick_study(), "linear:0.1", compare={"trained": trained()})
    np.testing.assert_array_equal(injections(compared, "trained"), injections(expected))
    assert any(note.startswith("'trained' was trained with") for note in compared.data["notes"])
    with pytest.raises(cosim.InputError, match=r"State control\.weight"):
        strict = with_changes(quick_study(), {"certificate.required": True})
        report(strict, "linear:0.1", compare={"trained": trained()})


def test_the_weight_goes_with_a_policy_into_attach_and_certify(monkeypatch):
    system = four_buses.loaded()
    cosim.attach(system, four_buses.base_study(), policy=trained())
    assert system.RLDAI.study.weight == WEIGHT
    monkeypatch.setattr("cosim.api.certification.certificate_of", lambda study, *_, **__: study.weight)
    assert cosim.certify(quick_study(), policy=trained()) == WEIGHT


def test_a_policy_from_a_users_own_training_loop_records_its_weight():
    assert cosim.Rollout(stating(WEIGHT)).policy(lambda rad: 0.1 * rad).training.weight == WEIGHT


def test_the_weight_of_another_law_is_not_taken():
    study = study_for(with_changes(quick_study(), {"control.law": "marginal"}), trained())
    assert study.weight == quick_study().weight and "another control.law" in study.notes[-1]


def test_one_gain_has_one_held_out_loss_whatever_the_seed():
    capped = with_changes(quick_study(), {"control.slope_cap": 0.05})
    first, second = (cosim.train_policy(capped, kind="single", seed=seed).training for seed in (0, 1))
    assert (first.single_gain, first.held_out_loss) == (second.single_gain, second.held_out_loss)
    assert generator_of(0, "training", 0).random() != generator_of(1, "training", 0).random()


@pytest.mark.parametrize("content", [None, "bus,cost\n1,1\n", '{"format": 1, "kind": "sweep"}'])
def test_a_checkpoint_never_takes_the_place_of_another_kind_of_file(content):
    trained().save("mine.json")
    if content:
        Path("mine.json").write_text(content)
    before = Path("mine.json").read_bytes()
    with pytest.raises(cosim.InputError, match=r"mine\.json .*It is left alone"):
        cosim.train_policy(quick_study(), checkpoint="mine.json")
    assert Path("mine.json").read_bytes() == before


def test_two_interrupted_trainings_each_keep_their_checkpoint(policy_run_by, monkeypatch, capsys):
    interrupt_in_epoch_2(monkeypatch)
    assert command(capsys, "train", *CASE, "--epochs", 3)[0] == 130
    [checkpoint] = USUAL.parent.glob("*.checkpoint")
    content = checkpoint.read_bytes()
    interrupt_in_epoch_2(monkeypatch)
    assert main(["validate", *CASE]) == 130 and len(list(USUAL.parent.glob("*.checkpoint"))) == 2
    assert policy_run_by(*CASE) == USUAL and "Resuming" in capsys.readouterr().err
    assert list(USUAL.parent.glob("*.checkpoint")) == [checkpoint] and checkpoint.read_bytes() == content

    # The usual name is taken by now, and the first training still finds its checkpoint.
    status, _, err = command(capsys, "train", *CASE, "--epochs", 3)
    assert status == 0 and "Resuming" in err and not list(USUAL.parent.glob("*.checkpoint"))
    assert cosim.load_policy(USUAL).training.epochs == 2


def test_a_run_resumed_from_an_earlier_release_does_not_pass_for_this_ones(monkeypatch):
    interrupt_in_epoch_2(monkeypatch)
    with pytest.raises(KeyboardInterrupt):
        cosim.train_policy(quick_study(), checkpoint="run")
    data = json.loads(Path("run").read_text())
    del data["job"]["recipe"], data["job"]["release"]
    Path("run").write_text(json.dumps(data))
    policy = cosim.train_policy(quick_study(), checkpoint="run")
    assert policy.training.recipe is None and not made_for(quick_study(), policy)


def test_two_validations_at_once_each_keep_their_policy(policy_run_by, monkeypatch):
    train = trainer.train_policy
    paths = []

    def overtaken(study, **options):
        monkeypatch.setattr(trainer, "train_policy", train)
        paths.append(policy_run_by(*OTHER_CASE))
        return train(study, **options)

    monkeypatch.setattr(trainer, "train_policy", overtaken)
    paths.append(policy_run_by(*CASE))
    saved = cosim.load_study("results/base/base.toml")
    assert saved.dyr.content == Path("light.dyr").read_bytes() and saved.policy_path == paths[0] != paths[1]
    assert made_for(saved, cosim.load_policy(paths[0]))
    assert made_for(quick_study(), cosim.load_policy(paths[1]))


def test_a_saved_study_never_gets_another_grids_policy(policy_run_by, capsys):
    policy_run_by(*CASE, "--policy", "none")
    assert policy_run_by(*OTHER_CASE) != USUAL and not USUAL.exists()
    assert policy_run_by("results/base/base.toml") == USUAL
    content = USUAL.read_bytes()
    assert command(capsys, "train", *OTHER_CASE)[0] == 0
    assert command(capsys, "train", "results/base/base.toml", "--dyr", "light.dyr")[0] == 0
    assert USUAL.read_bytes() == content
    assert command(capsys, "train", "results/base/base.toml", "--seed", 5)[0] == 0
    assert cosim.load_policy(USUAL).training.seed == 5


@pytest.mark.parametrize("has_links", [True, False])
def test_of_many_that_create_one_file_one_succeeds(has_links, monkeypatch):
    def refuse(*_):
        raise PermissionError

    if not has_links:
        monkeypatch.setattr("os.link", refuse)
    with ThreadPoolExecutor(8) as pool:
        made = list(pool.map(lambda number: create_atomic(Path("new/file"), str(number)), range(8)))
    assert sum(made) == 1 and Path("new/file").read_text() == str(made.index(True))
    assert [path.name for path in Path("new").iterdir()] == ["file"]
