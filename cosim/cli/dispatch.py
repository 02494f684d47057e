"""Solve the economic dispatch of a study's units with Ipopt."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace

from cosim.cli import common
from cosim.core.errors import InputError

_NO_AREA = ""


def add_arguments(parser: ArgumentParser) -> None:
    common.add_study(parser)
    parser.add_argument(
        "--demand",
        metavar="[AREA:]MW",
        type=_parse_demand,
        action="append",
        required=True,
        help="the change in demand, of either sign; with control areas, it may be repeated as AREA:MW",
    )
    common.add_output(parser, "NAME-dispatch")


def _parse_demand(text: str) -> tuple[str, float]:
    """Return the area, which is empty if none is given, and the demand in MW."""
    area, _, power = text.rpartition(":")
    try:
        return area.strip(), float(power)
    except ValueError:
        raise ArgumentTypeError(f"'{text}' is not a number of MW, or AREA:MW") from None


def run(arguments: Namespace) -> int:
    by_area = dict(arguments.demand)
    if _NO_AREA in by_area and len(by_area) > 1:
        raise InputError(
            "--demand is given with an area and without. Give one number, or AREA:MW for each area.",
            kind="conflict",
            field="--demand",
        )
    study = common.load(arguments)
    folder = common.results_folder(study, arguments.out, "-dispatch")
    from cosim.api.dispatch import solve_dispatch

    report = solve_dispatch(study, demand_mw=by_area.get(_NO_AREA, by_area))
    return common.deliver(report, folder, as_json=arguments.json)
