"""Training with the certificate as a constraint."""

import json
from dataclasses import replace

import numpy as np
import pytest

import cosim
from cosim.linear.certificate.study import certificate_of
from cosim.linear.plant import full_plants
from cosim.study.fingerprint import training_recipe
from cosim.train import optimizer
from tests.support.certified import with_limits
from tests.support.grids import changed, plain, small

pytestmark = pytest.mark.slow


EPOCHS = 20


def hard_study(**certificate):
    """One linearisation of IEEE 14, with a cap at which training finds slopes that are too far apart."""
    study = changed(plain(), control={"slope_cap": 1.0}, training={"batch": 8}, certificate=certificate)
    descriptor = replace(study.grid.descriptor, load_signs=(1, -1))
    return with_limits(replace(study, grid=replace(study.grid, descriptors=(descriptor,))), 2)


@pytest.fixture(scope="module")
def study():
    return hard_study(in_training=True)


@pytest.fixture(scope="module")
def training(study, tmp_path_factory):
    """A policy that is trained for the certificate, and its checkpoint from three epochs before the end."""
    checkpoint = tmp_path_factory.mktemp("training") / "checkpoint"
    with pytest.MonkeyPatch.context() as patch:
        step = optimizer.Optimizer._step
        saved = []

        def keeping_a_checkpoint(self, epoch, epochs):
            if epoch == EPOCHS - 3:
                saved.append(checkpoint.read_text())
            return step(self, epoch, epochs)

        patch.setattr(optimizer.Optimizer, "_step", keeping_a_checkpoint)
        patch.setattr(optimizer, "_SAVE_EVERY_S", 0.0)
        policy = cosim.train_policy(study, epochs=EPOCHS, checkpoint=checkpoint)
    return policy, saved[0]


def test_without_the_constraint_training_finds_a_policy_that_has_no_certificate(study):
    policy = cosim.train_policy(hard_study(), epochs=EPOCHS)
    assert "certificate" not in policy.info
    assert not certificate_of(study, policy, full_plants(study), with_widest=False)
    # So a study that asks for one must not take up that policy.
    assert policy.training.recipe != training_recipe(study, epochs=EPOCHS)


def test_with_the_constraint_it_is_certified_and_still_beats_the_single_gain(study, training):
    policy, _ = training
    certificate = cosim.certify(study, policy=policy)
    assert certificate.holds
    assert policy.training.certificate == certificate.text
    assert policy.training.recipe == training_recipe(study, epochs=EPOCHS)
    assert policy.training.best_epoch
    assert policy.training.held_out_loss < 0.9 * policy.training.single_gain_loss


def test_it_resumes_to_the_same_policy(study, training, tmp_path):
    policy, checkpoint_text = training
    saved = json.loads(checkpoint_text)
    assert len(saved["history"]) == EPOCHS - 3
    assert np.any(saved["floor"]["multipliers"])
    checkpoint = tmp_path / "checkpoint"
    checkpoint.write_text(checkpoint_text)
    resumed = cosim.train_policy(study, epochs=EPOCHS, checkpoint=checkpoint)
    assert np.array_equal(resumed.slopes, policy.slopes)


def test_training_says_so_where_nothing_is_certified():
    """Once the others are at their limits, the one unit without any has too small a share for a margin."""
    columns = {"cost": [1.0, 2.0, 0.5, 1.5, 2000.0], "max_mw": [50.0] * 4 + [None]}
    study = small(
        columns,
        control={"weight": 1e-5},
        certificate={"required": True},
        training={"horizon_s": 2.0, "batch": 2},
    )
    with pytest.raises(cosim.TrainingError, match=r"certificate.* with the limits"):
        cosim.train_policy(study, kind="single")
