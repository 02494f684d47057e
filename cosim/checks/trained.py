"""What a policy records of its training, compared with the study that is to run it."""

from dataclasses import replace
from functools import cache
from pathlib import Path

from cosim.control.policy import Policy, load_policy
from cosim.control.training import Training
from cosim.core.notes import notes_of
from cosim.core.versions import versions
from cosim.study.fingerprint import training_fingerprint
from cosim.study.study import Study
from cosim.study.studyfile import cases_folder


def policies_folder() -> Path:
    """Return where the policies of the built-in studies are installed."""
    return cases_folder().with_name("policies")


def made_for(study: Study, policy: Policy) -> bool:
    """Return whether a policy was trained on this study's model, so that its recorded single gain applies."""
    training = policy.training
    return (
        training.fingerprint == training_fingerprint(study)
        and training.sides == len(study.grid.descriptors)
        and not is_from_another_release(policy)
    )


def is_from_another_release(policy: Policy) -> bool:
    """Return whether another release trained a policy. Its model of the grid may differ from this one's."""
    training = policy.training
    was_trained = training.kind is not None
    # Each release keeps the policies that it ships true to their studies.
    return was_trained and training not in _shipped_trainings() and training.release != versions()["cosim"]


@cache
def _shipped_trainings() -> list[Training]:
    return [load_policy(path).training for path in policies_folder().glob("*.json")]


def study_for(study: Study, policy: Policy | None) -> Study:
    """Return the study as it runs this policy: with the right consensus weight, and notes on any mismatch."""
    if policy is None:
        return study
    texts = [weight_note(study, policy, "The policy")]
    weight = weight_for(study, policy)
    if weight != study.weight:
        study = _with_trained_weight(study, weight)
    texts.append(_training_note(study, policy))
    notes = notes_of("policy", filter(None, texts))
    return replace(study, notes=(*study.notes, *notes)) if notes else study


def weight_for(study: Study, policy: Policy | None) -> float:
    """Return the consensus weight to run a policy with: the study's if it states one, else the policy's."""
    if policy is None or "control.weight" not in study.assumed:
        return study.weight
    training = policy.training
    if training.weight is None or training.law != study.settings.control.law:
        return study.weight
    return training.weight


def weight_note(study: Study, policy: Policy, subject: str) -> str | None:
    """Return a note with both weights, if the policy was trained with a different one from the study's."""
    training = policy.training
    if training.weight in (None, study.weight):
        return None
    trained = f"{subject} was trained with control.weight = {training.weight:.12g}"
    if "control.weight" not in study.assumed:
        return f"{trained}, and runs with the {study.weight:.12g} that the study states."
    if training.law != study.settings.control.law:
        return f"{trained} under another control.law, and runs with the assumed {study.weight:.12g}."
    return f"{trained} and runs with that, in place of the assumed {study.weight:.12g}."


def _with_trained_weight(study: Study, weight: float) -> Study:
    control = study.settings.control.model_copy(update={"weight": weight})
    settings = study.settings.model_copy(update={"control": control})
    assumed = study.assumed | {"control.weight": "the one that the policy was trained with"}
    return replace(study, settings=settings, assumed=assumed)


def _training_note(study: Study, policy: Policy) -> str | None:
    """Say why training now would give another policy, although this one was made for the study's data."""
    training = policy.training
    requested = study.settings.training
    if training.kind is None or training.fingerprint != training_fingerprint(study):
        return None
    if is_from_another_release(policy):
        return "The policy was trained by another release of cosim; 'cosim train' may now give another."
    if (training.epochs, training.seed) != (requested.epochs, requested.seed):
        return (
            f"The policy was trained with epochs = {training.epochs} and seed = {training.seed}, and not "
            f"with the study's {requested.epochs} and {requested.seed}."
        )
    return None
