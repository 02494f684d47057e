"""ANDES's generated code: the folder that it needs for its own models, and the code for ours."""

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

_generated: dict[tuple[str, ...], ModuleType] = {}
_checked = False
"""Whether ANDES has made sure, in this process, that the code of its own models is up to date."""


def new_system(case: str | None = None) -> Any:
    """An empty system with ANDES's default settings, or with those that a case file holds."""
    global _checked
    # ANDES would import the code of all its models again for every system.
    loaded = sys.modules.get("pycode") if _checked else None
    try:
        with quiet():
            system = andes.System(case=case, default_config=True, no_output=True, no_undill=bool(loaded))
    except OSError as error:
        raise CosimError(
            f"ANDES keeps the code of its models in {get_pycode_path()}, and cannot write there "
            f"({error.strerror}). The case is not at fault. Make that folder writable, or point HOME "
            "(USERPROFILE on Windows) to one that is."
        ) from None
    if loaded:
        system.codegen._expand_pycode(loaded)
        system.with_calls = True
    _checked = True
    return system


def generate_code(model: Any) -> None:
    """Give one system's model the code for its equations as they now stand."""
    name = model.class_name
    model.cache.refresh()
    model.calls = model.system.calls[name] = ModelCall()
    key = (name, model.get_md5(), *(item.e_str for item in model.observables.values()))
    if key not in _generated:
        model.syms = SymProcessor(model)
        # ANDES also keeps a copy in memory, but that one cannot run a piecewise function.
        with tempfile.TemporaryDirectory() as folder, quiet():
            model.prepare(quick=True, pycode_path=folder)
            module = ModuleType(name)
            SourceFileLoader(name, str(Path(folder, f"{name}.py"))).exec_module(module)
        _generated[key] = module
    model.system.codegen._expand_pycode(SimpleNamespace(**{name: _generated[key]}))
