"""Train a policy that keeps the damping floor, or tune linear gains in the same way."""

import shlex
from argparse import ArgumentParser, Namespace
from pathlib import Path

from cosim.cli import common
from cosim.core.errors import InputError, listing
from cosim.io.files import require_writable


def add_arguments(parser: ArgumentParser) -> None:
    common.add_study(parser)
    parser.add_argument("--epochs", metavar="N", type=int, help="in place of the study's")
    parser.add_argument("--seed", metavar="N", type=int, help="in place of the study's")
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
        help="default: the file that your study names, or one in results/NAME",
    )


def run(arguments: Namespace) -> int:
    study = common.load(arguments)
    from cosim.cli import saved
    from cosim.control.policy_file import holds_a_policy
    from cosim.study.fingerprint import training_recipe
    from cosim.train.trainer import train_policy

    path = arguments.out
    if path is None and arguments.kind == "network":
        path = saved.own_policy_path(study, arguments)
    shelf = None
    if path is None:
        recipe = training_recipe(study, kind=arguments.kind, seed=arguments.seed, epochs=arguments.epochs)
        shelf = saved.PolicyShelf(study, Path("results", common.file_stem(study)), recipe, arguments.kind)
        path = shelf.place()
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
    policy = train_policy(
        study,
        kind=arguments.kind,
        epochs=arguments.epochs,
        seed=arguments.seed,
        checkpoint=shelf.checkpoint if shelf else saved.checkpoint_path(path),
        progress=True,
    )
    training = policy.training
    words = common.study_arguments(arguments)
    options = ["--kind", arguments.kind, "--epochs", str(training.epochs), "--seed", str(training.seed)]
    policy.info.update(command=shlex.join(["python", "-m", "cosim.train", *words, *options]))
    if shelf:
        path = shelf.put(policy)
    else:
        policy.save(path)
    check = shlex.join(["cosim", "validate", *words, "--policy", str(path)])

    gain = f"the best single gain, {training.single_gain:.3g} p.u./rad"
    kept = (
        "damping floor"
        + " and the budget" * bool(study.settings.training.mileage_budget_mw_per_min)
        + " and the certificate" * bool(training.certificate)
    )
    if arguments.kind == "single":
        outcome = f" for {gain}"
    elif training.best_epoch:
        outcome = f" in epoch {training.best_epoch}, against {training.single_gain_loss:.4g} for {gain}"
    else:
        outcome = f". Nothing that keeps the {kept} beat {gain}, so the policy is that gain"
    mileage = training.mileage_mw_per_min
    asked = study.settings.training
    lines = (
        f"Held-out loss {training.held_out_loss:.4g}{outcome}.",
        mileage and f"Under the held-out noise the units move {mileage:.3g} MW a minute.",
        asked.generator_trips and f"Generator trips in the loss: {len(training.generator_trips)}.",
        asked.line_outages
        and f"It keeps the floor after: {listing(training.line_outages, 12) or 'no outage'}.",
        training.passed_over
        and f"Left out, as the grid finds no rest after them: {listing(training.passed_over, 12)}.",
        training.certificate,
    )
    print(*filter(None, lines), f"Saved {path}. To check it in ANDES: {check}", sep="\n")
    return 0
