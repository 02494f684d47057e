"""Which policy a run uses, and with which consensus weight, follows from the study's data alone."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.checks.trained import made_for
from cosim.validate.policies import resolve_policy
from tests.support import four_buses
from tests.support.errors import refused
from tests.support.grids import changed
from tests.support.paths import ROOT
from tests.support.trained import QUICK_TRAINING, TRAINED_WEIGHT, quick_study, stating_weight, trained_policy

SHIPPED = ROOT / "policies" / "ieee14.json"


@pytest.fixture
def unit_tables():
    """Two tables in the working folder: a copy of that of ieee14, and one with other costs."""
    Path("same.csv").write_bytes((ROOT / "cases" / "ieee14-units.csv").read_bytes())
    pd.read_csv("same.csv").assign(cost=[1, 2, 3, 4, 5]).to_csv("other.csv", index=False)


@pytest.mark.slow
def test_a_copy_of_the_studys_units_keeps_its_policy_however_it_is_given(unit_tables, policy_run_by):
    assert policy_run_by("ieee14", "--units", "same.csv").samefile(SHIPPED)
    assert policy_run_by("ieee14", "--set", "units.table=same.csv").samefile(SHIPPED)


@pytest.mark.slow
def test_other_units_get_one_new_policy_however_they_are_given(unit_tables, policy_run_by, monkeypatch):
    quick = [f"--set=training.{key}={value}" for key, value in QUICK_TRAINING.items()]
    by_flag = policy_run_by("ieee14", "--units", "other.csv", *quick)
    assert not by_flag.samefile(SHIPPED)
    monkeypatch.setattr("cosim.train.trainer.train_policy", lambda *_, **__: pytest.fail("trained again"))
    assert policy_run_by("ieee14", "--set", "units.table=other.csv", *quick) == by_flag


def never_called():
    pytest.fail("The study's policy was set aside.")


def test_the_shipped_policy_runs_on_a_copy_of_its_units_without_a_note(unit_tables):
    study = cosim.load_study("ieee14", units="same.csv")
    resolved = resolve_policy(study, find_or_train=never_called)
    assert made_for(study, resolved.named_controller.policy)
    assert resolved.study is study


@pytest.mark.slow
def test_a_policy_that_the_caller_names_beside_other_units_is_used(unit_tables):
    Path("mine.json").write_bytes(SHIPPED.read_bytes())
    settings = {"units": {"table": "other.csv"}, "control": {"policy": "mine.json"}}
    resolved = resolve_policy(cosim.load_study("ieee14", settings=settings), find_or_train=never_called)
    assert resolved.named_controller.path.samefile("mine.json")


@pytest.mark.slow
def test_a_study_without_a_policy_runs_the_file_that_the_caller_finds():
    trained_policy().save("found.json")
    resolved = resolve_policy(quick_study(), find_or_train=lambda: Path("found.json"))
    assert resolved.named_controller.path == Path("found.json")
    assert resolved.study.weight == TRAINED_WEIGHT


def test_a_policy_with_other_epochs_is_pointed_out():
    study = changed(stating_weight(TRAINED_WEIGHT), training={"epochs": 60})
    note = resolve_policy(study, trained_policy()).study.notes[-1]
    assert "epochs = 2" in note
    assert "study's 60" in note


def test_the_weight_of_another_law_is_not_taken():
    study = resolve_policy(changed(quick_study(), control={"law": "marginal"}), trained_policy()).study
    assert study.weight == quick_study().weight
    assert "control.law" in study.notes[-1]


def validated(study, policy, **options):
    return cosim.validate_study(
        replace(study, linear_gain=0.05), policy=policy, simulator="surrogate", **options
    )


def injections_mw(report, run="policy"):
    return report.trajectories[run].injection_mw.to_numpy()


def weight_in(report):
    return report.data["provenance"]["study"]["control"]["weight"]


@pytest.fixture(scope="module")
def as_trained_mw():
    """The injections of the trained policy in the study that it was trained for."""
    return injections_mw(validated(stating_weight(TRAINED_WEIGHT), trained_policy()))


@pytest.mark.slow
def test_a_policy_runs_with_its_own_weight_in_place_of_an_assumed_one(as_trained_mw):
    report = validated(quick_study(), trained_policy())
    assert weight_in(report) == TRAINED_WEIGHT != quick_study().weight
    np.testing.assert_array_equal(injections_mw(report), as_trained_mw)


@pytest.mark.slow
def test_a_weight_that_the_study_states_overrides_the_policys(as_trained_mw):
    report = validated(stating_weight(2.0), trained_policy())
    assert weight_in(report) == 2.0
    assert any("control.weight = 0.25, and runs with the 2 " in note for note in report.data["notes"])
    assert not np.allclose(injections_mw(report)[100], as_trained_mw[100])


@pytest.mark.slow
def test_a_compared_policy_runs_with_its_own_weight_too(as_trained_mw):
    report = validated(quick_study(), "linear:0.1", compare={"trained": trained_policy()})
    np.testing.assert_array_equal(injections_mw(report, "trained"), as_trained_mw)
    assert any("'trained'" in note and "0.25" in note for note in report.data["notes"])


def test_a_compared_policy_with_its_own_weight_is_refused_where_a_certificate_is_required():
    strict = changed(quick_study(), certificate={"required": True})
    with refused("conflict", field="compare", naming="control.weight"):
        validated(strict, "linear:0.1", compare={"trained": trained_policy()})


def test_the_weight_goes_with_a_policy_into_attach():
    model = cosim.attach(four_buses.loaded(), four_buses.base_study(), policy=trained_policy())
    assert model.study.weight == TRAINED_WEIGHT


def test_the_weight_goes_with_a_policy_into_certify(monkeypatch):
    monkeypatch.setattr("cosim.api.certification.certificate_of", lambda study, *_, **__: study.weight)
    assert cosim.certify(quick_study(), policy=trained_policy()) == TRAINED_WEIGHT


def test_a_policy_from_a_users_own_training_loop_records_its_weight():
    policy = cosim.Rollout(stating_weight(TRAINED_WEIGHT)).policy(lambda state_rad: 0.1 * state_rad)
    assert policy.training.weight == TRAINED_WEIGHT
