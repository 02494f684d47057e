"""An interrupted training resumes to the policy that it would have given."""

import json

import numpy as np
import pytest

from cosim import train_policy
from cosim.train.optimizer import Optimizer
from tests.support.training import noisy_study, proportional_study

pytestmark = pytest.mark.slow


def interrupt_once(monkeypatch, *, in_epoch):
    """Raise Ctrl-C as an epoch, counted from 1 over all starts, ends. Return the list of the epochs run."""
    step = Optimizer._step
    epochs_run = []

    def interrupted_step(optimizer, epoch, epochs):
        state = step(optimizer, epoch, epochs)
        epochs_run.append(epoch)
        if len(epochs_run) == in_epoch:
            raise KeyboardInterrupt
        return state

    monkeypatch.setattr(Optimizer, "_step", interrupted_step)
    return epochs_run


def test_an_interrupted_run_resumes_to_the_same_policy(tmp_path, monkeypatch):
    checkpoint = tmp_path / "run.checkpoint"
    expected = train_policy(proportional_study(), epochs=15)
    assert expected.training.best_epoch == 15
    epochs_run = interrupt_once(monkeypatch, in_epoch=13)
    with pytest.raises(KeyboardInterrupt):
        train_policy(proportional_study(), epochs=15, checkpoint=checkpoint)
    assert len(json.loads(checkpoint.read_text())["history"]) == 12

    resumed = train_policy(proportional_study(), epochs=15, checkpoint=checkpoint)
    assert len(epochs_run) == 15 + 1
    assert not checkpoint.exists()
    assert np.array_equal(resumed.slopes, expected.slopes)
    assert resumed.info == expected.info


def test_a_run_that_is_interrupted_in_its_second_start_resumes_to_the_same_policy(tmp_path, monkeypatch):
    options = {"kind": "deadband", "epochs": 4}
    expected = train_policy(noisy_study(), **options)
    assert expected.training.best_epoch
    epochs_run = interrupt_once(monkeypatch, in_epoch=7)
    with pytest.raises(KeyboardInterrupt):
        train_policy(noisy_study(), **options, checkpoint=tmp_path / "run")

    resumed = train_policy(noisy_study(), **options, checkpoint=tmp_path / "run")
    assert len(epochs_run) == 3 * 4 + 1
    assert np.array_equal(resumed.knots_hz, expected.knots_hz)
    assert resumed.info == expected.info
