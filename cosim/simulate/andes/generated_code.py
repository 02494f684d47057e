"""ANDES's generated code: the folder that it needs for its own models, and the code for cosim's.

ANDES states a model's equations as text, and turns them into NumPy functions with SymPy. That is slow, so
each distinct model is generated once in a process.
"""

import sys
import tempfile
from importlib.machinery import SourceFileLoader
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import Any

import andes
from andes.core.model.modelcall import ModelCall
from andes.core.symprocessor import SymProcessor
from andes.utils.paths import get_pycode_path

from cosim.core.errors import CosimError
from cosim.simulate.andes.quiet import quiet

_generated_modules: dict[tuple[str, ...], ModuleType] = {}
"""The code that this process has generated, by the model's name and equations."""
_stock_code_is_checked = False
"""Whether ANDES has made sure, in this process, that the code of its own models is up to date."""


def new_system(case: str | None = None) -> Any:
    """Return an empty ANDES system, with default settings or with those that a case file holds."""
    global _stock_code_is_checked
    # ANDES would import the code of all its models again for every system.
    stock_code = sys.modules.get("pycode") if _stock_code_is_checked else None
    try:
        with quiet():
            system = andes.System(case=case, default_config=True, no_output=True, no_undill=bool(stock_code))
    except OSError as error:
        raise CosimError(
            f"ANDES keeps the code of its models in {get_pycode_path()}, and cannot write there "
            f"({error.strerror}). The case is not at fault. Make that folder writable, or point HOME "
            "(USERPROFILE on Windows) to one that is."
        ) from None
    if stock_code:
        system.codegen._expand_pycode(stock_code)
        system.with_calls = True
    _stock_code_is_checked = True
    return system


def generate_code(model: Any) -> None:
    """Give one system's model the code for its equations as they now stand."""
    name = model.class_name
    model.cache.refresh()
    model.calls = ModelCall()
    model.system.calls[name] = model.calls

    # ANDES's digest of the equations leaves out the observables.
    observables = [observable.e_str for observable in model.observables.values()]
    key = (name, model.get_md5(), *observables)
    if key not in _generated_modules:
        _generated_modules[key] = _generated_module(model)
    package = SimpleNamespace(**{name: _generated_modules[key]})
    model.system.codegen._expand_pycode(package)


def _generated_module(model: Any) -> ModuleType:
    """Have ANDES write a model's code to a temporary file, and return that as a module."""
    name = model.class_name
    model.syms = SymProcessor(model)
    module = ModuleType(name)
    # ANDES also keeps a copy in memory, but that one cannot run a piecewise function.
    with tempfile.TemporaryDirectory() as folder, quiet():
        model.prepare(quick=True, pycode_path=folder)
        SourceFileLoader(name, str(Path(folder, f"{name}.py"))).exec_module(module)
    return module
