"""`--help` answers at once."""

import subprocess
import sys

import pytest


@pytest.mark.parametrize(
    "module", ["cosim", "cosim.validate", "cosim.train", "cosim.dispatch", "cosim.sweep"]
)
def test_help_imports_nothing_heavy(module):
    command = [sys.executable, "-X", "importtime", "-m", module, "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert done.stdout.startswith("usage: cosim")
    assert "argparse" in imported
    assert not imported & {"torch", "andes", "pyomo", "numpy"}
