"""The layout of the source, and the page that describes it."""

import ast
import re
import sys
import tomllib
from functools import cache

import pytest

from tests.support.paths import ROOT

SOURCE = ROOT / "cosim"
PACKAGES = sorted(path.parent for path in SOURCE.rglob("__init__.py"))
MAX_MODULES = 15


@cache
def syntax_trees():
    return {path: ast.parse(path.read_text(encoding="utf-8")) for path in SOURCE.rglob("*.py")}


@cache
def imported_libraries():
    """Return the top-level names that each source file imports."""
    libraries = {}
    for path, tree in syntax_trees().items():
        modules = []
        for node in ast.walk(tree):
            if isinstance(node, ast.Import):
                modules += [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                modules.append(node.module)
        libraries[path] = {module.split(".")[0] for module in modules}
    return libraries


@pytest.mark.slow
@pytest.mark.parametrize(
    ("library", "home"), [("andes", "simulate/andes"), ("pyomo", "dispatch"), ("torch", "train")]
)
def test_each_heavy_library_has_its_own_layer(library, home):
    users = [path for path, names in imported_libraries().items() if library in names]
    assert users
    assert [path for path in users if not path.is_relative_to(SOURCE / home)] == []


@pytest.mark.slow
def test_what_is_imported_is_declared():
    def canonical(name):
        return re.match(r"[\w-]+", name)[0].lower().replace("_", "-")

    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    imported = set().union(*imported_libraries().values()) - {*sys.stdlib_module_names, "cosim"}
    assert set(map(canonical, imported)) <= set(map(canonical, declared))


def test_no_package_has_too_many_modules_to_take_in():
    counts = {package: len(list(package.glob("[!_]*.py"))) for package in PACKAGES}
    assert {package: count for package, count in counts.items() if count > MAX_MODULES} == {}


def test_the_architecture_page_names_exactly_the_folders():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    folders = {package.relative_to(SOURCE).as_posix() + "/" for package in PACKAGES if package != SOURCE}
    assert set(re.findall(r"(?m)^\| `([a-z_/]+/)` \|", page)) == folders
    diagram = re.search(r"```text\n(.*?)```", page, re.DOTALL)[1]
    in_diagram = set(re.findall(r"(?:[a-z_]+/)+", diagram))
    assert in_diagram
    assert in_diagram <= folders


@pytest.mark.slow
def test_every_input_error_states_its_kind():
    without_kind = []
    for path, tree in syntax_trees().items():
        calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
        errors = [call for call in calls if getattr(call.func, "id", None) == "InputError"]
        for error in errors:
            if not any(keyword.arg == "kind" for keyword in error.keywords):
                without_kind.append(f"{path.relative_to(ROOT)}:{error.lineno}")
    assert without_kind == []
