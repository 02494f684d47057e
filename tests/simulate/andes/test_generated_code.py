"""The folder in which ANDES keeps the code of its models."""

import os
import subprocess
import sys

import pytest

from tests.support.paths import FAULTS

pytestmark = pytest.mark.slow


# ANDES generates code before it finds that it cannot save it. With one family of models that is quick.
COMMAND = """
import sys, andes.models
del andes.models.file_classes[1:]
andes.models.model_aliases.clear()
from cosim.cli import main
sys.exit(main(sys.argv[1:]))
"""


def test_an_unwritable_home_is_not_blamed_on_the_file(tmp_path):
    home = tmp_path / "home"
    home.write_text("a file, so nothing can be made below it")
    environment = os.environ | {"HOME": str(home), "USERPROFILE": str(home)}
    words = [sys.executable, "-c", COMMAND, "inspect", FAULTS / "base.raw"]
    done = subprocess.run(words, capture_output=True, text=True, env=environment)
    assert done.returncode == 2
    (message,) = done.stderr.splitlines()
    assert str(home) in message
    assert "not at fault" in message
