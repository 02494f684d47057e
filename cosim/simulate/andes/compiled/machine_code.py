"""Machine code for a loop, from LLVM or from the cache on disk.

A file's name is a digest of the loop's whole text and of the compiler, so no other version of ANDES, cosim or
LLVM, and no other kind of machine, can take it for its own. It is written in one step and carries a checksum.
"""

import contextlib
import hashlib
import os
import threading
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
from llvmlite import binding as llvm

from cosim.core.errors import InputError
from cosim.io.files import write_atomic

_CHECKSUM_BYTES = 32

_lock = threading.Lock()
_addresses: dict[str, int] = {}


def cache_folder() -> Path:
    if chosen := os.environ.get("COSIM_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "cosim")


def address_of(code: str) -> int:
    """Of the function `@loop` that the code defines. It stays for as long as the process."""
    with _lock:
        if code not in _addresses:
            compiler = f"{llvmlite.__version__} {llvm.llvm_version_info} {llvm.get_process_triple()}"
            name = "loop_" + hashlib.sha256(f"{compiler}\n{code}".encode()).hexdigest()[:32]
            loader = _loader()
            loader.add_object_file(llvm.ObjectFileRef.from_data(_object_code(name, code)))
            loader.finalize_object()
            _addresses[code] = loader.get_function_address(name)
        return _addresses[code]


def _object_code(name: str, code: str) -> bytes:
    with contextlib.suppress(OSError, RuntimeError):  # The second where there is no home folder.
        saved = (cache_folder() / f"{name}.o").read_bytes()
        if saved[:_CHECKSUM_BYTES] == _checksum(name, saved[_CHECKSUM_BYTES:]):
            return saved[_CHECKSUM_BYTES:]
    made: bytes = _machine().emit_object(llvm.parse_assembly(code.replace("@loop(", f"@{name}(")))
    with contextlib.suppress(InputError, RuntimeError):  # Without a cache, each process compiles for itself.
        write_atomic(cache_folder() / f"{name}.o", _checksum(name, made) + made)
    return made


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def _machine() -> Any:
    """For any processor of this kind, so that the nodes of a cluster can share a home folder."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(opt=2, jit=True)


@cache
def _loader() -> Any:
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
