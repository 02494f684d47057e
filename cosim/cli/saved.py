"""Keeping what a command had to derive or train, for editing and for the next run."""

import os
import sys
from argparse import Namespace
from collections.abc import Iterator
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
from cosim.validate.policies import own_policy, why_set_aside


def is_built_in(arguments: Namespace) -> bool:
    return arguments.study.lower() in built_in_studies()


def own_policy_path(study: Study, arguments: Namespace) -> Path | None:
    """The file that a user's study names, unless the command line has changed what would be trained."""
    if study.policy_path is None or is_built_in(arguments):
        return None
    if study.policy_path != _policy_named_by(Path(arguments.study)):
        return study.policy_path  # The command line names it.
    has_changes = len(study_arguments(arguments)) > 1 or study.settings.training.sees_noise
    if has_changes and _recipe_of(Path(arguments.study)) != training_recipe(study):
        return None
    return study.policy_path


def _policy_named_by(study_file: Path) -> Path | None:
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


def policy_for(study: Study, arguments: Namespace, folder: Path) -> str | Path:
    """The policy that was asked for, the study's, one from an earlier run, or else a newly trained one."""
    if arguments.policy is not None:
        return str(arguments.policy)
    own = own_policy(study)
    if own is not None:
        return own
    reason = why_set_aside(study)
    if reason:  # That file may be in use, so it is neither run nor replaced.
        announce(f"The study's policy {reason}, so it is not used", progress=True)
    is_missing = study.policy_path is not None and not study.policy_path.exists()
    own = own_policy_path(study, arguments) if is_missing else None
    shelf = PolicyShelf(study, folder, training_recipe(study))
    path = own or shelf.place()
    if path.exists():
        return path
    from cosim.train.trainer import train_policy

    require_writable(path.parent)
    announce(f"No policy for this study yet; training one for {path}", progress=True)
    checkpoint = checkpoint_path(own) if own else shelf.checkpoint
    policy = train_policy(study, checkpoint=checkpoint, progress=True)
    return own if own and _save_new(policy, own) else shelf.put(policy)


def checkpoint_path(policy_path: Path) -> Path:
    return policy_path.with_name(policy_path.name + ".checkpoint")


class PolicyShelf:
    """The place of one training's policy in a folder of results that other trainings may share."""

    def __init__(self, study: Study, folder: Path, recipe: str, kind: str = "network") -> None:
        stem = file_stem(study)
        self._recipe = recipe
        self._usual = folder / f"{stem}-{'policy' if kind == 'network' else kind}.json"
        self._saved_study = folder / f"{stem}.toml"
        # The policy's name may change between an interrupt and the next run, and this must not.
        self.checkpoint = checkpoint_path(self._usual)

    def place(self) -> Path:
        """Return the file that holds this training's policy, or else the first name that is free for it."""
        for path in sorted(self._usual.parent.glob(f"{self._usual.stem}*.json"), key=lambda path: path.stem):
            if _has_recipe(path, self._recipe):
                return path
        return next(path for path in self._names() if self._is_free(path))

    def put(self, policy: Policy) -> Path:
        """Save the policy and return its path. Another job may have taken a name while it was trained."""
        while True:
            path = self.place()
            if _save_new(policy, path) or _has_recipe(path, self._recipe):
                return path

    def _names(self) -> Iterator[Path]:
        yield self._usual
        stem = f"{self._usual.stem}-{self._recipe[:8]}"
        yield self._usual.with_stem(stem)
        for number in count(2):
            yield self._usual.with_stem(f"{stem}-{number}")

    def _is_free(self, path: Path) -> bool:
        """A name is also taken if the study that is saved in the folder awaits another policy under it."""
        if os.path.lexists(path):
            return False
        return path != _policy_named_by(self._saved_study) or _recipe_of(self._saved_study) == self._recipe


def _has_recipe(path: Path, recipe: str) -> bool:
    try:
        return load_policy(path).training.recipe == recipe
    except InputError:
        return False


def _save_new(policy: Policy, path: Path) -> bool:
    return create_atomic(path, policy_file.text(path, policy.buses, policy.tables(), policy.info))


def save_derived_study(study: Study, arguments: Namespace, folder: Path, policy: str | Path) -> None:
    """For a bare grid file, write the study that was assumed. An earlier one may have been edited."""
    if is_built_in(arguments) or arguments.study.lower().endswith(".toml"):
        return
    path = folder / f"{file_stem(study)}.toml"
    if not path.exists():
        if not isinstance(policy, Path):
            policy = PolicyShelf(study, folder, training_recipe(study)).place()
        files = study_files(study, path, _seen_from(folder, policy), with_case=True)
        is_free = not any(file.exists() for file in files)
        # Every job starts with the same file, so of two at once only one gets to write any.
        if is_free and all(create_atomic(file, content) for file, content in files.items()):
            print(f"Saved the assumed study as {path}; edit it and give it as STUDY.", file=sys.stderr)
            return
    print(f"{path} is left as it is; give it as STUDY to run with its values.", file=sys.stderr)


def _seen_from(folder: Path, path: Path) -> str:
    return path.name if path.parent == folder else path.absolute().as_posix()
