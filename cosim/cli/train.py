"""Train a policy that keeps the minimum damping, or tune linear gains in the same way."""

import shlex
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from cosim.cli import common
from cosim.core.errors import InputError, listing
from cosim.io.files import require_writable

if TYPE_CHECKING:
    from cosim.control.training import Training
    from cosim.study.study import Study

_MAX_LISTED = 12


def add_arguments(parser: ArgumentParser) -> None:
    common.add_study(parser)
    parser.add_argument(
        "--epochs", metavar="N", type=int, help="the number of epochs, in place of the study's"
    )
    parser.add_argument("--seed", metavar="N", type=int, help="the random seed, in place of the study's")
    parser.add_argument(
        "--kind",
        choices=("network", "per_bus", "deadband", "single"),
        default="network",
        help=(
            "the monotone network (default), linear gains for each bus, those with a deadband on a "
            "proportional path, or one gain for all"
        ),
    )
    parser.add_argument(
        "--out",
        metavar="FILE",
        type=Path,
        help="where the policy goes (default: the file that your study names, or one in results/NAME)",
    )


def run(arguments: Namespace) -> int:
    study = common.load(arguments)
    from cosim.cli import saved
    from cosim.study.fingerprint import training_recipe
    from cosim.train.trainer import train_policy

    path = arguments.out
    if path is None and arguments.kind == "network":
        path = saved.named_policy_path(study, arguments)
    shelf = None
    if path is None:
        recipe = training_recipe(study, kind=arguments.kind, seed=arguments.seed, epochs=arguments.epochs)
        shelf = saved.PolicyShelf(study, Path("results", common.file_stem(study)), recipe, arguments.kind)
        path = shelf.place()
    _require_replaceable(path)

    policy = train_policy(
        study,
        kind=arguments.kind,
        epochs=arguments.epochs,
        seed=arguments.seed,
        checkpoint=shelf.checkpoint if shelf else saved.checkpoint_path(path),
        progress=True,
    )
    training = policy.training
    study_words = common.study_arguments(arguments)
    options = ["--kind", arguments.kind, "--epochs", str(training.epochs), "--seed", str(training.seed)]
    policy.info.update(command=shlex.join(["python", "-m", "cosim.train", *study_words, *options]))
    if shelf:
        path = shelf.put(policy)
    else:
        policy.save(path)

    for line in _summary(study, training):
        print(line)
    validate_command = shlex.join(["cosim", "validate", *study_words, "--policy", str(path)])
    print(f"Saved {path}. To check it in ANDES: {validate_command}")
    return 0


def _require_replaceable(path: Path) -> None:
    """Raise an `InputError` unless a policy can be saved here, over nothing or over another policy."""
    from cosim.control.policy_file import holds_a_policy

    if path.is_dir():
        raise InputError(
            f"{path} is a folder. Give --out a file name, such as {path / 'policy.json'}.",
            kind="unwritable",
            file=path,
            field="--out",
        )
    if path.exists() and not holds_a_policy(path):
        raise InputError(
            f"{path} exists and is not a policy, so it is left alone. Give --out another name.",
            kind="unwritable",
            file=path,
            field="--out",
        )
    require_writable(path.parent)


def _summary(study: "Study", training: "Training") -> list[str]:
    """Return the lines that say what training achieved."""
    settings = study.settings.training
    lines = [_loss_sentence(study, training)]
    if training.mileage_mw_per_min:
        lines.append(
            f"Under the held-out noise the units move {training.mileage_mw_per_min:.3g} MW a minute."
        )
    if settings.generator_trips:
        lines.append(f"Generator trips in the loss: {len(training.generator_trips)}.")
    if settings.line_outages:
        outages = listing(training.line_outages, _MAX_LISTED) or "no outage"
        lines.append(f"It keeps the minimum damping after: {outages}.")
    if training.passed_over:
        passed_over = listing(training.passed_over, _MAX_LISTED)
        lines.append(f"Left out, as the grid reaches no steady state after them: {passed_over}.")
    if training.certificate:
        lines.append(training.certificate)
    return lines


def _loss_sentence(study: "Study", training: "Training") -> str:
    """Return the held-out loss, compared with that of the best single gain."""
    loss = f"Held-out loss {training.held_out_loss:.4g}"
    single_gain = f"the best single gain, {training.single_gain:.3g} p.u./rad"
    if training.kind == "single":
        return f"{loss} for {single_gain}."
    if training.best_epoch:
        baseline = f"{training.single_gain_loss:.4g} for {single_gain}"
        return f"{loss} in epoch {training.best_epoch}, against {baseline}."
    requirements = ["the minimum damping"]
    if study.settings.training.mileage_budget_mw_per_min:
        requirements.append("the mileage budget")
    if training.certificate:
        requirements.append("the certificate")
    kept = " and ".join(requirements)
    return f"{loss}. Nothing that keeps {kept} beat {single_gain}, so the policy is that gain."
