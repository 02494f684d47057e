"""The software that computes a scenario's result or trains a policy."""

import hashlib
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

_LIBRARIES = ("andes", "kvxopt", "numpy", "scipy", "pyomo", "casadi")


@cache
def versions() -> dict[str, str]:
    """cosim's carries a digest of all its source, since an edited copy keeps its number."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py"), key=Path.as_posix):
        digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    own = f"{_installed('cosim')}+{digest.hexdigest()[:8]}"
    return {"cosim": own} | {name: _installed(name) for name in _LIBRARIES}


def training_versions() -> dict[str, str]:
    """Return `versions` with the libraries that only training uses."""
    return versions() | {name: _installed(name) for name in ("torch", "numba")}


def _installed(name: str) -> str:
    try:
        return version(name)
    except PackageNotFoundError:
        return "(not installed)"
