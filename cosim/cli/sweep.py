"""Run a policy and linear DAI through every single contingency."""

from argparse import ArgumentParser, Namespace
from typing import Any

from cosim.cli import common

# The keys of [sweep] whose flags store under the same name.
_SETTINGS = ("load_steps", "seed", "link_failures", "delays_s", "inertia_scales", "timeout_s")


def add_arguments(parser: ArgumentParser) -> None:
    common.add_study(parser)
    common.add_policy(parser)
    _add_scenario_flags(parser)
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


def _add_scenario_flags(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("scenarios, in place of the study's [sweep] settings")
    group.add_argument("--no-generator-trips", action="store_true", help="leave out the generator trips")
    group.add_argument("--no-line-trips", action="store_true", help="leave out the line trips")
    group.add_argument("--load-steps", metavar="N", type=int, help="the number of random load steps")
    group.add_argument("--seed", metavar="N", type=int, help="the seed of those steps")
    group.add_argument(
        "--link-failures",
        action="store_true",
        default=None,
        help="also run the study's events with each link down in turn",
    )
    group.add_argument(
        "--delay",
        dest="delays_s",
        metavar="SECONDS",
        type=float,
        action="append",
        help="also run the study's events with this message delay; may be repeated",
    )
    group.add_argument(
        "--inertia-scale",
        dest="inertia_scales",
        metavar="SCALE",
        type=float,
        action="append",
        help="also run the study's events with the inertia multiplied by this; may be repeated",
    )
    group.add_argument(
        "--timeout",
        dest="timeout_s",
        metavar="SECONDS",
        type=float,
        help="the wall-clock time allowed for one scenario",
    )


def run(arguments: Namespace) -> int:
    from cosim.cli import saved
    from cosim.sweep.scenarios import list_scenarios
    from cosim.sweep.workflow import check_cluster, sweep_study

    check_cluster(arguments.workers, arguments.scheduler)
    study = common.load(arguments, sweep=_sweep_settings(arguments))
    folder = common.results_folder(study, arguments.out, "-sweep")
    list_scenarios(study)  # An empty sweep is refused before any training.
    # By default where `validate` keeps its policy, so that both judge the same one.
    policy_folder = common.results_folder(study, arguments.out)
    policy = saved.policy_for(study, arguments, policy_folder, progress=True)
    source = common.study_arguments(arguments)
    if arguments.with_agc:
        source.append("--with-agc")
    sweep = sweep_study(
        study,
        source,
        policy,
        workers=arguments.workers,
        scheduler=arguments.scheduler,
        out=folder,
        progress=True,
    )
    return common.print_result(sweep, folder / "sweep.html", as_json=arguments.json)


def _sweep_settings(arguments: Namespace) -> dict[str, Any]:
    """Return the keys of [sweep] that the flags override."""
    flags = vars(arguments)
    settings = {name: flags[name] for name in _SETTINGS if flags[name] is not None}
    if arguments.no_generator_trips:
        settings["generator_trips"] = False
    if arguments.no_line_trips:
        settings["line_trips"] = False
    return settings
