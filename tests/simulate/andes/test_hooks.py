"""Only `hooks.py` replaces a method of ANDES."""

import ast
import inspect
from functools import cache

import andes
import pytest
from andes.core import Model
from andes.core.discrete import Discrete
from andes.core.service import BaseService

from tests.support.paths import ROOT

SOURCE = ROOT / "cosim"
HOOKS = SOURCE / "simulate" / "andes" / "hooks.py"


@cache
def andes_methods():
    """Return the names of the methods of a system, of its parts and routines, and of its models."""
    system = andes.System(default_config=True)
    parts = [system, system.dae, system.conn, system.TDS.method, system.TDS.solver, *system.routines.values()]
    classes = {Model, Discrete, BaseService, *map(type, parts), *map(type, system.models.values())}
    return {name for kind in classes for name, _ in inspect.getmembers(kind, inspect.isfunction)}


def changed_attribute(node):
    """Return the name of the attribute of another object that a node sets or deletes, or None."""
    if isinstance(node, ast.Attribute) and not isinstance(node.ctx, ast.Load):
        # Some of ANDES's settings have the name of a method.
        holder = ast.unparse(node.value)
        return None if holder == "self" or holder.endswith("config") else node.attr
    if isinstance(node, ast.Call) and ast.unparse(node.func) in ("setattr", "delattr"):
        return getattr(node.args[1], "value", None)
    if isinstance(node, ast.Subscript) and not isinstance(node.ctx, ast.Load):
        container = ast.unparse(node.value)
        if container.endswith(".__dict__") or container.startswith("vars("):
            return getattr(node.slice, "value", None)
    return None


def replaced_methods(source):
    return {changed_attribute(node) for node in ast.walk(ast.parse(source))} & andes_methods()


@pytest.mark.slow
def test_no_other_module_replaces_a_method():
    # The other layers get ANDES's objects only from this package, or in `api` from the user.
    paths = [*(SOURCE / "simulate" / "andes").rglob("*.py"), *(SOURCE / "api").rglob("*.py")]
    replaced = {path: replaced_methods(path.read_text(encoding="utf-8")) for path in paths}
    assert {"calc_h", "itm_step", "init"} <= replaced.pop(HOOKS)
    assert {path.name: names for path, names in replaced.items() if names} == {}


@pytest.mark.parametrize(
    "statement",
    [
        "self.system.TDS.reinit = other",
        "tds.h, tds.reinit = 0.1, other",
        "setattr(tds, 'reinit', other)",
        "vars(tds)['reinit'] = other",
        "del tds.reinit",
    ],
)
def test_each_way_to_replace_a_method_is_found(statement):
    assert replaced_methods(statement) == {"reinit"}
