"""The consensus weight that a policy runs with, and notes on where its training differs from the study."""

from dataclasses import replace

from cosim.checks.trained import is_from_another_release
from cosim.control.policy import Policy
from cosim.core.notes import notes_of
from cosim.study.fingerprint import training_fingerprint
from cosim.study.study import Study


def study_for_policy(study: Study, policy: Policy | None) -> Study:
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
