"""Every script in validation/ and examples/ finds what it imports."""

import ast
import importlib
import runpy
import sys
from importlib.util import find_spec
from unittest.mock import Mock

import pytest

from tests.support.paths import ROOT

VALIDATION = sorted((ROOT / "validation").glob("*.py"))
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))


def imports_from_cosim(script):
    """Return each (module, name) that a script imports from cosim, inside its functions too."""
    nodes = [node for node in ast.walk(ast.parse(script.read_text())) if isinstance(node, ast.ImportFrom)]
    from_cosim = [node for node in nodes if node.module.split(".")[0] == "cosim"]
    return [(node.module, alias.name) for node in from_cosim for alias in node.names]


@pytest.mark.parametrize("script", VALIDATION, ids=lambda path: path.name)
def test_a_validation_script_imports_without_running(script, monkeypatch, capsys):
    monkeypatch.syspath_prepend(script.parent)
    if find_spec("pypowsybl") is None:
        # One script compares with this optional solver, which its imports only name.
        for module in ("pypowsybl", "pypowsybl.loadflow", "pypowsybl.network"):
            monkeypatch.setitem(sys.modules, module, Mock())
    runpy.run_path(str(script), run_name="imported")
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize("script", VALIDATION + EXAMPLES, ids=lambda path: path.name)
def test_the_names_that_a_script_imports_exist(script):
    for module, name in imports_from_cosim(script):
        assert hasattr(importlib.import_module(module), name) or importlib.import_module(f"{module}.{name}")
