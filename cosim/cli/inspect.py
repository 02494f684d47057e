"""Show how a grid file is read, and whether it is ready for a study."""

import json
import sys
from argparse import ArgumentParser, Namespace

from cosim.cli import common
from cosim.core.errors import InputError


def add_arguments(parser: ArgumentParser) -> None:
    common.add_case(parser, "CASE")
    parser.add_argument("--json", action="store_true", help="print it as JSON, with every bus")


def run(arguments: Namespace) -> int:
    settings = common.with_assignments(arguments, {})
    from cosim.report.inspection import inspection_text
    from cosim.validate.inspection import inspect_case

    inspection = inspect_case(arguments.study, dyr=arguments.dyr, settings=settings)
    if arguments.json:
        print(json.dumps(inspection.model_dump(), indent=1))
    else:
        print(inspection_text(inspection))
    # A power flow alone is not ready, and nothing is wrong with it.
    if inspection.ready or not inspection.has_dynamics:
        return 0
    print(f"cosim inspect: {inspection.problem}", file=sys.stderr)
    return InputError.exit_status
