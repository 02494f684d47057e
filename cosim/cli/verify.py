"""Check the stability certificate of a saved report again, at every frequency."""

from argparse import ArgumentParser, Namespace


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("report", metavar="REPORT", help="the folder of a validation, or its report.json")


def run(arguments: Namespace) -> int:
    from cosim import verify
    from cosim.core.threads import one_blas_thread

    with one_blas_thread():
        return verify.main([arguments.report])
