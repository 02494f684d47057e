"""Run a policy, linear DAI and no control, and check frequency, dispatch and damping."""

import contextlib
import math
from argparse import ArgumentParser, Namespace
from dataclasses import replace
from typing import Any

from cosim.cli import common, profile_flags
from cosim.core.errors import InputError

_EVENT_FLAGS = {
    "--step": ("BUS:MW", "more load at a bus, or less if negative"),
    "--trip-gen": ("BUS[:ID]", "trip the generators at a bus, or the one with that machine ID or name"),
    "--trip-line": ("BUS:BUS[:NAME]", "trip a line: the first between these buses, or the one named"),
    "--fail-link": ("BUS:BUS", "fail a communication link"),
}


def add_arguments(parser: ArgumentParser) -> None:
    common.add_study(parser)
    common.add_policy(parser)
    parser.add_argument(
        "--linear-gain",
        metavar="GAIN",
        type=float,
        help="of linear DAI, in p.u./rad (default: the tuned one)",
    )
    events = parser.add_argument_group("events, at t = 1 s, in place of the study's; each may be repeated")
    for flag, (form, meaning) in _EVENT_FLAGS.items():
        events.add_argument(flag, metavar=form, action="append", default=[], help=meaning)
    profile_flags.add_arguments(parser)
    parser.add_argument(
        "--simulator", choices=("andes", "surrogate"), default="andes", type=str.lower, help="default: andes"
    )
    common.add_output(parser, "NAME")


def run(arguments: Namespace) -> int:
    events = [
        _event(flag, text) for flag in _EVENT_FLAGS for text in getattr(arguments, flag[2:].replace("-", "_"))
    ]
    events += profile_flags.events(arguments)
    gain = arguments.linear_gain
    if gain is not None and not 0 < gain < math.inf:
        raise InputError(
            f"--linear-gain is {gain:g}. Give a positive gain in p.u./rad, such as 0.2.",
            kind="invalid",
            field="--linear-gain",
        )
    study = common.load(arguments, **({"events": events} if events else {}))
    study = replace(study, linear_gain=gain)
    folder = common.results_folder(study, arguments.out)
    from cosim.cli import saved
    from cosim.report.report import require_inputs_kept
    from cosim.simulate.registry import make_simulator
    from cosim.validate.policies import choose_policy
    from cosim.validate.workflow import validate_study

    require_inputs_kept(folder, study.file_hashes)
    if arguments.simulator == "surrogate":  # What it cannot represent is refused before any training.
        make_simulator(study, "surrogate")
    policy = saved.policy_for(study, arguments, folder)
    choose_policy(study, policy)  # A bad policy is refused before anything is written.
    saved.save_derived_study(study, arguments, folder, policy)
    report = validate_study(study, policy=policy, simulator=arguments.simulator, progress=not arguments.json)
    return common.deliver(report, folder, as_json=arguments.json)


def _event(flag: str, text: str) -> dict[str, Any]:
    fields = [field.strip() for field in text.split(":", 2 if flag == "--trip-line" else 1)]
    if all(fields):
        if flag == "--trip-gen":
            return {"type": "generator_trip", **dict(zip(("bus", "name"), fields, strict=False))}
        if flag == "--step":
            with contextlib.suppress(ValueError, IndexError):
                if math.isfinite(power_mw := float(fields[1].replace("−", "-"))):
                    return {"type": "load_step", "bus": fields[0], "power_mw": power_mw}
        elif len(fields) > 1:
            kind = "line_trip" if flag == "--trip-line" else "link_failure"
            return {"type": kind, **dict(zip(("from_bus", "to_bus", "name"), fields, strict=False))}
    example = "16:30.5" if flag == "--step" else "32" if flag == "--trip-gen" else "16:17"
    raise InputError(
        f"{flag} {text}: write it as {_EVENT_FLAGS[flag][0]}, such as {flag} {example}.",
        kind="invalid",
        field=flag,
    )
