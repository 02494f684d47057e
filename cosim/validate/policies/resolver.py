"""The one place that decides which policy a run uses.

The first of these that exists is taken:

1. The policy that the caller asks for.
2. The file that the study names, unless the study's data show that it cannot serve.
3. A newly trained policy. A command first looks for one that it saved from the same training.

The decision reads the loaded study alone, so it does not matter which flag, key or argument gave a value.
"""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from cosim.control.controller import NamedController
from cosim.study.fingerprint import training_fingerprint
from cosim.study.study import Study
from cosim.validate.policies.choices import PolicyChoice, controller_from, read_policy_file
from cosim.validate.policies.weight import study_for_policy


class ResolvedPolicy(NamedTuple):
    """The controller that a run uses, and the study to run it on.

    Attributes:
        study: The study with the consensus weight that goes with the policy, and notes on any mismatch.
        named_controller: The controller and its label, with its file if it was read from one.
    """

    study: Study
    named_controller: NamedController


def resolve_policy(
    study: Study,
    choice: PolicyChoice = None,
    *,
    progress: bool = False,
    find_or_train: Callable[[], Path] | None = None,
) -> ResolvedPolicy:
    """Return the controller that a run of this study uses, and the study as it runs that controller.

    Args:
        study: The study as it was loaded.
        choice: What the caller asked for. None is the study's policy, trained if it has none that serves.
        progress: Report any training or tuning on standard error.
        find_or_train: Called in place of training, by a caller that saves policies. It returns the file.

    Raises:
        InputError: If the choice is no policy, or does not fit the study's units.
        TrainingError: If a policy had to be trained, and none has the minimum damping.
    """
    if choice is None and find_or_train is not None:
        choice = usable_policy_file(study) or find_or_train()
    named_controller = choose_policy(study, choice, progress=progress)
    return ResolvedPolicy(study_for_policy(study, named_controller.policy), named_controller)


def choose_policy(study: Study, choice: PolicyChoice, *, progress: bool = False) -> NamedController:
    """Return the controller of `resolve_policy` alone, for a caller that keeps the study as it is."""
    if choice is None:
        choice = usable_policy_file(study)
    if choice is not None:
        return controller_from(study, choice, progress=progress)
    from cosim.train.trainer import train_policy

    return NamedController(train_policy(study, progress=progress), "a newly trained policy")


def usable_policy_file(study: Study) -> Path | None:
    """Return the policy file that the study names, if it exists and can serve the study."""
    path = study.policy_path
    if path is None or not path.exists() or why_set_aside(study):
        return None
    return path


def why_set_aside(study: Study) -> str | None:
    """Return why the study's policy file cannot serve it, as words that follow "The study's policy"."""
    path = study.policy_path
    if path is None or not path.exists():
        return None
    wants_proportional = study.settings.control.proportional
    if wants_proportional is not None:
        has_proportional = bool(read_policy_file(path).proportional_path)
        if has_proportional != wants_proportional:
            return "has a proportional path" if has_proportional else "has no proportional path"
    if study.has_other_units and read_policy_file(path).training.fingerprint != training_fingerprint(study):
        return "is for other units or areas"
    return None
