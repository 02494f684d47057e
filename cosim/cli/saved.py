"""Keeping what a command had to derive or train, for editing and for the next run."""

import os
import sys
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from itertools import count
from pathlib import Path

from cosim.cli.common import file_stem, study_arguments
from cosim.control import policy_file
from cosim.control.policy import Policy, load_policy
from cosim.core.errors import InputError
from cosim.core.progress import announce
from cosim.io.files import create_atomic, require_writable
from cosim.loading.study import load_study, read_settings
from cosim.study.fingerprint import training_recipe
from cosim.study.study import Study
from cosim.study.studyfile import built_in_studies
from cosim.study.writing import study_files
from cosim.validate.policies import resolve_policy, why_set_aside


def policy_for(study: Study, arguments: Namespace, folder: Path, *, progress: bool = False) -> str | Path:
    """Return --policy, or else a policy file: the study's, an earlier run's, or a newly trained one.

    A new policy is saved where the study names it, or else in `folder`. Training always shows its progress,
    and the tuning of AGC does with `progress`.

    Raises:
        InputError: If the policy cannot be read, or does not fit the study.
    """
    find_or_train = partial(_find_or_train, study, arguments, folder)
    resolved = resolve_policy(study, arguments.policy, progress=progress, find_or_train=find_or_train)
    if arguments.policy is not None:
        return str(arguments.policy)
    assert resolved.named_controller.path is not None
    return resolved.named_controller.path


def _find_or_train(study: Study, arguments: Namespace, folder: Path) -> Path:
    """Return the file that an earlier run saved from the same training, or else train and save one."""
    reason = why_set_aside(study)
    if reason:  # That file may be in use, so it is neither run nor replaced.
        announce(f"The study's policy {reason}, so it is not used", progress=True)
    named_path = None
    if study.policy_path is not None and not study.policy_path.exists():
        named_path = named_policy_path(study, arguments)
    shelf = PolicyShelf(study, folder, training_recipe(study))
    path = named_path or shelf.place()
    if path.exists():
        return path
    from cosim.train.trainer import train_policy

    require_writable(path.parent)
    announce(f"No policy for this study yet; training one for {path}", progress=True)
    checkpoint = checkpoint_path(named_path) if named_path else shelf.checkpoint
    policy = train_policy(study, checkpoint=checkpoint, progress=True)
    if named_path and _save_if_new(policy, named_path):
        return named_path
    return shelf.put(policy)


def named_policy_path(study: Study, arguments: Namespace) -> Path | None:
    """Return the policy file that a user's study names, unless the command line changes what is trained."""
    if study.policy_path is None or _is_built_in(arguments):
        return None
    study_file = Path(arguments.study)
    if study.policy_path != _policy_named_by(study_file):
        return study.policy_path  # The command line names it.
    # The recipes decide. This test only spares a second load where they cannot differ. Event flags are not
    # among the study's arguments, and they matter where training takes its noise from the events.
    may_differ = len(study_arguments(arguments)) > 1 or study.settings.training.sees_noise
    if may_differ and _recipe_of(study_file) != training_recipe(study):
        return None
    return study.policy_path


def checkpoint_path(policy_path: Path) -> Path:
    """Return where the training of the policy at this path keeps its checkpoint."""
    return policy_path.with_name(policy_path.name + ".checkpoint")


class PolicyShelf:
    """Finds one training's policy file in a folder of results that other trainings may share.

    A training is known by its recipe, the digest of all that decides the policy. No file is ever replaced.
    """

    def __init__(self, study: Study, folder: Path, recipe: str, kind: str = "network") -> None:
        stem = file_stem(study)
        label = "policy" if kind == "network" else kind
        self._recipe = recipe
        self._usual_path = folder / f"{stem}-{label}.json"
        self._saved_study = folder / f"{stem}.toml"
        # The policy's name may change between an interrupt and the next run, and this must not.
        self.checkpoint = checkpoint_path(self._usual_path)

    def place(self) -> Path:
        """Return the file that holds this training's policy, or else the first name that is free for it."""
        existing = self._usual_path.parent.glob(f"{self._usual_path.stem}*.json")
        for path in sorted(existing, key=lambda path: path.stem):
            if _has_recipe(path, self._recipe):
                return path
        return next(path for path in self._possible_paths() if self._is_free(path))

    def put(self, policy: Policy) -> Path:
        """Save the policy and return its path. Another job may have taken a name while it was trained."""
        while True:
            path = self.place()
            if _save_if_new(policy, path) or _has_recipe(path, self._recipe):
                return path

    def _possible_paths(self) -> Iterator[Path]:
        """Yield the usual name, then that with the recipe in it, and then numbered ones without end."""
        yield self._usual_path
        stem = f"{self._usual_path.stem}-{self._recipe[:8]}"
        yield self._usual_path.with_stem(stem)
        for number in count(2):
            yield self._usual_path.with_stem(f"{stem}-{number}")

    def _is_free(self, path: Path) -> bool:
        if os.path.lexists(path):
            return False
        # A name is also taken if the study that is saved in the folder awaits another policy under it.
        if path == _policy_named_by(self._saved_study):
            return _recipe_of(self._saved_study) == self._recipe
        return True


def save_derived_study(study: Study, arguments: Namespace, folder: Path, policy: str | Path) -> None:
    """Write the study that was assumed for a bare grid file. An earlier one may be edited, so it stays."""
    if _is_built_in(arguments) or arguments.study.lower().endswith(".toml"):
        return
    path = folder / f"{file_stem(study)}.toml"
    if not path.exists() and _write_study_if_new(study, path, policy):
        print(f"Saved the assumed study as {path}; edit it and give it as STUDY.", file=sys.stderr)
    else:
        print(f"{path} is left as it is; give it as STUDY to run with its values.", file=sys.stderr)


def _write_study_if_new(study: Study, path: Path, policy: str | Path) -> bool:
    """Write a study with its tables and its case, unless one of the files exists. Return whether it did."""
    folder = path.parent
    if not isinstance(policy, Path):  # It was asked for with --policy, for this run alone.
        policy = PolicyShelf(study, folder, training_recipe(study)).place()
    policy_name = policy.name if policy.parent == folder else policy.absolute().as_posix()
    files = study_files(study, path, policy_name, with_case=True)
    if any(file.exists() for file in files):
        return False
    # Every job starts with the same file, so of two at once only one gets to write any.
    return all(create_atomic(file, content) for file, content in files.items())


def _is_built_in(arguments: Namespace) -> bool:
    return arguments.study.lower() in built_in_studies()


def _policy_named_by(study_file: Path) -> Path | None:
    """Return the path in a study file's `control.policy`, or None if it has none or cannot be read."""
    try:
        settings, _, folder = read_settings(study_file)
    except InputError:
        return None
    return folder / settings.control.policy if settings.control.policy else None


def _recipe_of(study_file: Path) -> str | None:
    try:
        return training_recipe(load_study(study_file))
    except InputError:
        return None


def _has_recipe(policy_path: Path, recipe: str) -> bool:
    try:
        return load_policy(policy_path).training.recipe == recipe
    except InputError:
        return False


def _save_if_new(policy: Policy, path: Path) -> bool:
    """Save a policy unless the file exists, and return whether it was saved."""
    return create_atomic(path, policy_file.text(path, policy.buses, policy.tables(), policy.info))
