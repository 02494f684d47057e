"""The `cosim` command, and the exit status of every command.

Each command imports its workflow only when it runs, so that --help is quick.
"""

import argparse
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

from cosim import __version__
from cosim.core.collector import rare_collections
from cosim.core.errors import CosimError

_COMMANDS = ("validate", "inspect", "train", "dispatch", "sweep", "init", "verify")
_FAILED = 1
_INTERRUPTED = 130


class _Parser(argparse.ArgumentParser):
    """Reports a wrong argument in one line, like any other bad input."""

    def error(self, message: str) -> NoReturn:
        self.exit(CosimError.exit_status, f"{self.prog}: {message}. See '{self.prog} --help'.\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Return 0 if all checks hold, 1 if one fails, and 2 for bad input or a missing tool."""
    arguments = _make_parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):
        # A bus's name may have letters that the terminal lacks.
        sys.stdout.reconfigure(errors="replace")
    try:
        with rare_collections():
            return int(arguments.run(arguments))
    except CosimError as error:
        print(f"cosim {arguments.name}: {error}", file=sys.stderr)
        return error.exit_status
    except KeyboardInterrupt:
        print(
            f"\ncosim {arguments.name}: interrupted. Earlier results are intact; run it again to continue.",
            file=sys.stderr,
        )
        return _INTERRUPTED
    except BrokenPipeError:
        # The reader has gone, as after `| head`. Python would try once more on its way out.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _FAILED


def _make_parser() -> argparse.ArgumentParser:
    """Return the parser. A command is a module with `add_arguments` and `run`. Its docstring is its help."""
    parser = _Parser(prog="cosim", description="Train RL-DAI frequency controllers and check them in ANDES.")
    parser.add_argument("--version", action="version", version=f"cosim {__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for name in _COMMANDS:
        module = import_module(f"cosim.cli.{name}")
        command = commands.add_parser(
            name, help=module.__doc__, description=module.__doc__, allow_abbrev=False
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run, name=name)
    return parser
