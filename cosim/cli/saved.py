"""Keeping what a command had to derive or train, for editing and for the next run."""

import sys
from argparse import Namespace
from pathlib import Path

from cosim.cli.common import file_stem, study_arguments
from cosim.control.policy import load_policy
from cosim.core.errors import InputError
from cosim.core.progress import announce
from cosim.io.files import require_writable
from cosim.study.fingerprint import training_fingerprint
from cosim.study.study import Study
from cosim.study.studyfile import built_in_studies
from cosim.study.writing import study_files, write_new
from cosim.validate.policies import has_other_path, made_for, needs_another_policy


def is_built_in(arguments: Namespace) -> bool:
    return arguments.study.lower() in built_in_studies()


def _has_other_units(arguments: Namespace) -> bool:
    return needs_another_policy(study_arguments(arguments))


def own_policy_path(study: Study, arguments: Namespace) -> Path | None:
    """The file that a user's study names, unless the command line has changed what would be trained."""
    return (
        None if is_built_in(arguments) or _has_other_units(arguments) or arguments.set else study.policy_path
    )


def policy_for(study: Study, arguments: Namespace, folder: Path) -> str | Path:
    """The policy that was asked for, the study's, one from an earlier run, or else a newly trained one."""
    if arguments.policy is not None:
        return str(arguments.policy)
    if has_other_path(study):  # That file may be in use, so it is neither run nor replaced.
        own = None
        has = "no" if study.settings.control.proportional else "a"
        announce(f"The study's policy has {has} proportional path, so it is not used", progress=True)
    else:
        own = study.policy_path
    if own is not None and own.exists() and (not _has_other_units(arguments) or _fits(study, own)):
        return own
    path = (own and own_policy_path(study, arguments)) or _free_or_fitting(study, folder)
    if not path.exists():
        from cosim.train.trainer import train_policy

        require_writable(path.parent)
        announce(f"No policy for this study yet; training one for {path}", progress=True)
        train_policy(study, checkpoint=checkpoint_path(path), progress=True).save(path)
    return path


def checkpoint_path(policy_path: Path) -> Path:
    return policy_path.with_name(policy_path.name + ".checkpoint")


def _fits(study: Study, path: Path) -> bool:
    try:
        policy = load_policy(path)
    except InputError:
        return False
    wanted = study.settings.certificate.is_trained_for
    return made_for(study, policy) and (not wanted or policy.training.certificate is not None)


def _free_or_fitting(study: Study, folder: Path) -> Path:
    """A policy for other settings may be in use, so it is never replaced."""
    usual = folder / f"{file_stem(study)}-policy.json"
    if not usual.exists() or _fits(study, usual):
        return usual
    certified = "-certified" * study.settings.certificate.is_trained_for
    return usual.with_stem(f"{usual.stem}-{training_fingerprint(study)[:8]}{certified}")


def save_derived_study(study: Study, arguments: Namespace, folder: Path, policy: str | Path) -> None:
    """For a bare grid file, write the study that was assumed. An earlier one may have been edited."""
    if is_built_in(arguments) or arguments.study.lower().endswith(".toml"):
        return
    path = folder / f"{file_stem(study)}.toml"
    policy_file = policy if isinstance(policy, Path) else _free_or_fitting(study, folder)
    files = study_files(study, path, policy_file.name, with_case=True)
    if any(file.exists() for file in files):
        print(f"{path} is left as it is; give it as STUDY to run with its values.", file=sys.stderr)
    else:
        write_new(files)
        print(f"Saved the assumed study as {path}; edit it and give it as STUDY.", file=sys.stderr)
