"""From a study to a policy that keeps the minimum damping."""

from dataclasses import replace
from pathlib import Path
from typing import Any, get_args

import numpy as np
import torch

from cosim.control.policy import Policy
from cosim.control.training import Training
from cosim.core.errors import InputError, TrainingError, suggestion
from cosim.core.progress import announce
from cosim.core.threads import one_blas_thread
from cosim.core.versions import versions
from cosim.linear.certificate.study import certificate_of
from cosim.loading.study import StudyLike, as_study
from cosim.study.fingerprint import training_fingerprint, training_recipe
from cosim.study.study import Study
from cosim.train.checkpoint import Checkpoint, CheckpointFile
from cosim.train.optimizer import Optimizer
from cosim.train.problem import Problem
from cosim.train.selection import Choice, best_choice, single_gain_choice
from cosim.train.start import Kind, first_network, prepare, start_count

_INTEGER_LIMIT = 2**63
_RECORDED_JOB_KEYS = ("kind", "seed", "epochs", "fingerprint", "recipe", "release")


@one_blas_thread()
def train_policy(
    study: StudyLike,
    *,
    kind: Kind = "network",
    epochs: int | None = None,
    seed: int | None = None,
    checkpoint: str | Path | None = None,
    progress: bool = False,
) -> Policy:
    """Train a controller for a study. The same arguments give the same policy.

    Args:
        study: A `Study`, or anything that `load_study` takes.
        kind: The monotone "network", a linear gain "per_bus", or a "single" gain for all units. With
            `control.proportional`, "per_bus" is linear PI, and "deadband" that with a tuned deadband.
        epochs: In place of the study's.
        seed: In place of the study's.
        checkpoint: A file that an interrupted run resumes from. It is removed at the end. If it holds
            another training, it is kept, and this one uses a file beside it.
        progress: Show a progress bar on standard error.

    Returns:
        The policy, with how it was made in `info`.

    Raises:
        InputError: For a wrong study, argument or checkpoint.
        TrainingError: If training diverges, or no policy has the minimum damping or a required certificate.

    Example:
        >>> policy = cosim.train_policy("ieee14", epochs=2)
        >>> policy.training.held_out_loss <= policy.training.single_gain_loss
        True
    """
    _check_arguments(kind, epochs, seed)
    study = as_study(study)
    has_proportional_path = study.droop_caps_pu_per_hz is not None
    if kind == "deadband" and not has_proportional_path:
        raise InputError(
            f"{study.name}: a deadband is for a proportional path. Set control.proportional = true.",
            kind="conflict",
            file=study.name,
            field="control.proportional",
        )
    epochs = int(epochs or study.settings.training.epochs)
    seed = int(study.settings.training.seed if seed is None else seed)
    job = _describe_job(study, kind, seed, epochs)
    file = None if checkpoint is None else CheckpointFile(Path(checkpoint), job)
    saved_state = file.load() if file else None

    problem = Problem(study, seed)
    _ = problem.steppers  # A study that they cannot represent is refused before any progress is shown.
    if file and saved_state:
        announce(f"Resuming from {file.find()}", progress)
        state = saved_state
        if problem.has_contingencies:  # No checkpoint holds their models.
            prepare(problem, kind, progress=progress)
    else:
        announce("Tuning a single linear gain", progress)
        state = Checkpoint(job, prepare(problem, kind, progress=progress))

    single = single_gain_choice(
        problem, state.single_gain, with_proportional_path=has_proportional_path and kind != "single"
    )
    chosen = single
    if kind != "single":
        with torch.enable_grad():
            state = _optimize(problem, kind, state, epochs, file, progress)
            chosen = best_choice(problem, first_network(problem, kind, state.single_gain), state, single)
    if file:
        file.remove()
    if chosen.certificate is None:
        raise TrainingError(
            f"{study.name}: found no policy that has a certificate. Lower control.slope_cap, or raise "
            "training.epochs. For the best single gain: "
            f"{certificate_of(study, single.policy, problem.full_plants).text}"
        )
    return replace(chosen.policy, info=_training_info(problem, state, chosen, single))


def _check_arguments(kind: Kind, epochs: int | None, seed: int | None) -> None:
    if kind not in get_args(Kind):
        raise InputError(
            f"kind is '{kind}'. {suggestion(str(kind), get_args(Kind))}", kind="unknown", field="kind"
        )
    _check_integer("epochs", epochs, minimum=1)
    _check_integer("seed", seed, minimum=0)


def _check_integer(name: str, value: object, minimum: int) -> None:
    if value is None:
        return
    if not (isinstance(value, int | np.integer) and minimum <= value < _INTEGER_LIMIT):
        raise InputError(
            f"{name} is {value!r}. Give a whole number from {minimum} up.", kind="invalid", field=name
        )


def _describe_job(study: Study, kind: Kind, seed: int, epochs: int) -> dict[str, Any]:
    """Return what identifies this training in its checkpoint."""
    job: dict[str, Any] = {
        "kind": kind,
        "seed": seed,
        "epochs": epochs,
        "fingerprint": training_fingerprint(study),
        "recipe": training_recipe(study, kind=kind, seed=seed, epochs=epochs),
        "release": versions()["cosim"],
    }
    if study.settings.certificate.is_trained_for:
        job["certified"] = True
    return job


def _optimize(
    problem: Problem, kind: Kind, state: Checkpoint, epochs: int, file: CheckpointFile | None, progress: bool
) -> Checkpoint:
    """Train from each start that the state has not finished, and return the state after the last."""
    for start_index in range(start_count(problem, kind)):
        earlier_epochs = start_index * epochs
        if len(state.history) >= earlier_epochs + epochs:
            continue
        network = first_network(problem, kind, state.single_gain, start_index)
        optimizer = Optimizer(problem, network, state, earlier_epochs)
        optimizer.run(epochs, file, progress)
        state = optimizer.state
    return state


def _training_info(problem: Problem, state: Checkpoint, chosen: Choice, single: Choice) -> dict[str, Any]:
    """Return the record of how a policy was made, for its `info`."""
    study = problem.study
    # Only the software that began a run can vouch for it, so the recipe and release are the checkpoint's.
    job: dict[str, Any] = {key: state.job.get(key) for key in _RECORDED_JOB_KEYS}
    training = Training(
        study=study.name,
        **job,
        sides=len(study.grid.descriptors),
        best_epoch=chosen.epoch,
        held_out_loss=chosen.held_out.loss,
        single_gain=state.single_gain,
        single_gain_loss=single.held_out.loss,
        settings=study.settings.model_dump(mode="json", exclude={"events", "sweep", "simulation"}),
        history=[float(f"{loss:.5g}") for loss in state.history],
    )
    contingencies = problem.contingencies
    optional = {
        "certificate": chosen.certificate,
        "mileage_mw_per_min": chosen.held_out.mileage_pu_per_min * study.grid.base_mva,
        "generator_trips": [trip.name for trip in contingencies.trips],
        "line_outages": list(contingencies.outages),
        "passed_over": contingencies.passed_over,
    }
    present = {key: value for key, value in optional.items() if value}
    return training.model_dump(exclude_unset=True) | present
