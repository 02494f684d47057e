"""Running a command that is to be refused."""

from importlib import import_module
from unittest.mock import patch

from cosim import InputError
from tests.support.grids import command


def run_refused(capsys, name, *arguments):
    """Run a command, require one line of error and exit status 2, and raise the error behind that line."""
    module = import_module(f"cosim.cli.{name}")
    run = module.run
    errors = []

    def recording_run(parsed):
        try:
            return run(parsed)
        except InputError as error:
            errors.append(error)
            raise

    with patch.object(module, "run", recording_run):
        status, out, err = command(capsys, name, *arguments)
    assert (status, out) == (2, "")
    [error] = errors
    assert err.splitlines() == [f"cosim {name}: {error}"]
    raise error
