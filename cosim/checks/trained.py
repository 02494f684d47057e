"""Whether a policy was trained for a study, and by this release."""

from functools import cache
from pathlib import Path

from cosim.control.policy import Policy, load_policy
from cosim.control.training import Training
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
