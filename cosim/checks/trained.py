"""Holding what a policy records of its training against the study that is to run it."""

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


def is_shipped(policy: Policy) -> bool:
    """Whether this is the policy of a built-in study, which each release keeps true of that study."""
    return policy.training in _shipped_trainings()


@cache
def _shipped_trainings() -> list[Training]:
    return [load_policy(path).training for path in policies_folder().glob("*.json")]


def is_from_another_release(policy: Policy) -> bool:
    """Whether another release trained it, whose model of the grid may differ from this one's."""
    training = policy.training
    return training.kind is not None and not is_shipped(policy) and training.release != versions()["cosim"]


def made_for(study: Study, policy: Policy) -> bool:
    """Whether it was trained on this study's model, so that the single gain on its record is the study's."""
    training = policy.training
    return (
        training.fingerprint == training_fingerprint(study)
        and training.sides == len(study.grid.descriptors)
        and not is_from_another_release(policy)
    )


def weight_for(study: Study, policy: Policy | None) -> float:
    """Return the consensus weight to run a policy with: the study's if it states one, else the policy's."""
    if policy is None or "control.weight" not in study.assumed:
        return study.weight
    training = policy.training
    if training.weight is None or training.law != study.settings.control.law:
        return study.weight
    return training.weight


def study_for(study: Study, policy: Policy | None) -> Study:
    """Return the study as it runs this policy: with the right weight, and with notes on any mismatch."""
    if policy is None:
        return study
    texts = [weight_note(study, policy, "The policy")]
    weight = weight_for(study, policy)
    if weight != study.weight:
        control = study.settings.control.model_copy(update={"weight": weight})
        settings = study.settings.model_copy(update={"control": control})
        assumed = study.assumed | {"control.weight": "the one that the policy was trained with"}
        study = replace(study, settings=settings, assumed=assumed)
    texts.append(_training_note(study, policy))
    notes = notes_of("policy", filter(None, texts))
    return replace(study, notes=(*study.notes, *notes)) if notes else study


def weight_note(study: Study, policy: Policy, subject: str) -> str | None:
    """Name both weights, where the policy was trained with another than the study has."""
    training = policy.training
    if training.weight in (None, study.weight):
        return None
    trained = f"{subject} was trained with control.weight = {training.weight:.12g}"
    if "control.weight" not in study.assumed:
        return f"{trained}, and runs with the {study.weight:.12g} that the study states."
    if training.law != study.settings.control.law:
        return f"{trained} under another control.law, and runs with the assumed {study.weight:.12g}."
    return f"{trained} and runs with that, in place of the assumed {study.weight:.12g}."


def _training_note(study: Study, policy: Policy) -> str | None:
    """Say why training now would give another policy, although this one was made for the study's data."""
    training = policy.training
    asked = study.settings.training
    if training.kind is None or training.fingerprint != training_fingerprint(study):
        return None
    if is_from_another_release(policy):
        return "The policy was trained by another release of cosim; 'cosim train' may now give another."
    if (training.epochs, training.seed) != (asked.epochs, asked.seed):
        return (
            f"The policy was trained with epochs = {training.epochs} and seed = {training.seed}, and not "
            f"with the study's {asked.epochs} and {asked.seed}."
        )
    return None
