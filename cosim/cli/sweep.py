"""Run a policy and linear DAI through every single contingency."""

from argparse import ArgumentParser, Namespace
from functools import partial
from typing import Any

from cosim.cli import common

_SETTINGS = ("load_steps", "seed", "link_failures", "delays_s", "inertia_scales", "timeout_s")


def add_arguments(parser: ArgumentParser) -> None:
    common.add_study(parser)
    common.add_policy(parser)
    scenarios = parser.add_argument_group("scenarios, in place of the study's [sweep] settings")
    add = scenarios.add_argument
    add("--no-generator-trips", action="store_true", help="leave out the generator trips")
    add("--no-line-trips", action="store_true", help="leave out the line trips")
    add("--load-steps", metavar="N", type=int, help="the number of random load steps")
    add("--seed", metavar="N", type=int, help="the seed of those steps")
    more = "add the study's events with"
    add("--link-failures", action="store_true", default=None, help=f"{more} each link down in turn")
    each = partial(add, type=float, action="append")
    each("--delay", dest="delays_s", metavar="SECONDS", help=f"{more} this message delay; may be repeated")
    each("--inertia-scale", dest="inertia_scales", metavar="SCALE", help=f"{more} this times the inertia")
    add("--timeout", dest="timeout_s", metavar="SECONDS", type=float, help="wall-clock time for one scenario")
    parser.add_argument(
        "--workers",
        metavar="N",
        type=int,
        help="how many scenarios run at once (default: one for each core, or all that the scheduler offers)",
    )
    parser.add_argument(
        "--scheduler", metavar="ADDRESS", help="a Dask scheduler, in place of a local cluster on loopback"
    )
    common.add_output(parser, "NAME-sweep")


def run(arguments: Namespace) -> int:
    from cosim.cli import saved
    from cosim.records.base import json_text
    from cosim.sweep.scenarios import list_scenarios
    from cosim.sweep.workflow import check_cluster, sweep_study

    check_cluster(arguments.workers, arguments.scheduler)
    study = common.load(arguments, sweep=_sweep_settings(arguments))
    folder = common.results_folder(study, arguments.out, "-sweep")
    list_scenarios(study)  # An empty sweep is refused before any training.
    # By default where `validate` keeps its policy, so that both judge the same one.
    policy = saved.policy_for(study, arguments, common.results_folder(study, arguments.out))
    sweep = sweep_study(
        study,
        common.study_arguments(arguments) + (["--with-agc"] if arguments.with_agc else []),
        policy,
        workers=arguments.workers,
        scheduler=arguments.scheduler,
        out=folder,
        progress=True,
    )
    print(json_text(sweep.data) if arguments.json else f"{sweep}\nReport: {folder / 'sweep.html'}\n", end="")
    return 0 if sweep.passed else 1


def _sweep_settings(arguments: Namespace) -> dict[str, Any]:
    settings = {name: value for name in _SETTINGS if (value := getattr(arguments, name)) is not None}
    dropped = [name for name in ("generator_trips", "line_trips") if getattr(arguments, f"no_{name}")]
    return settings | dict.fromkeys(dropped, False)
