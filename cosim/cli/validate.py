"""Run a policy, linear DAI and no control, and check frequency, dispatch and damping."""

import math
from argparse import ArgumentParser, Namespace
from dataclasses import replace

from cosim.cli import common, event_flags, profile_flags
from cosim.core.errors import InputError


def add_arguments(parser: ArgumentParser) -> None:
    common.add_study(parser)
    common.add_policy(parser)
    parser.add_argument(
        "--linear-gain",
        metavar="GAIN",
        type=float,
        help="the gain of the linear DAI baseline, in p.u./rad (default: the tuned one)",
    )
    event_flags.add_arguments(parser)
    profile_flags.add_arguments(parser)
    parser.add_argument(
        "--simulator",
        choices=("andes", "surrogate"),
        default="andes",
        type=str.lower,
        help="run in ANDES (the default), or on the surrogate that training uses",
    )
    common.add_output(parser, "NAME")


def run(arguments: Namespace) -> int:
    events = event_flags.events(arguments) + profile_flags.events(arguments)
    gain = arguments.linear_gain
    if gain is not None and not 0 < gain < math.inf:
        raise InputError(
            f"--linear-gain is {gain:g}. Give a positive gain in p.u./rad, such as 0.2.",
            kind="invalid",
            field="--linear-gain",
        )
    study = common.load(arguments, events=events) if events else common.load(arguments)
    study = replace(study, linear_gain=gain)
    folder = common.results_folder(study, arguments.out)
    from cosim.cli import saved
    from cosim.report.report import require_inputs_kept
    from cosim.simulate.registry import make_simulator
    from cosim.validate.workflow import validate_study

    require_inputs_kept(folder, study.file_hashes)
    if arguments.simulator == "surrogate":  # What it cannot represent is refused before any training.
        make_simulator(study, "surrogate")
    policy = saved.policy_for(study, arguments, folder)  # A bad one is refused before anything is written.
    saved.save_derived_study(study, arguments, folder, policy)
    report = validate_study(study, policy=policy, simulator=arguments.simulator, progress=not arguments.json)
    return common.deliver(report, folder, as_json=arguments.json)
