"""The software that computes a scenario's result or trains a policy."""

import hashlib
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

_LIBRARIES = ("andes", "kvxopt", "numpy", "scipy", "pyomo", "casadi")
_TRAINING_LIBRARIES = ("torch", "numba")


@cache
def versions() -> dict[str, str]:
    """Return the versions of cosim and of the libraries that decide a simulation's result.

    cosim's version ends in a digest of all its source, since an edited copy keeps its number.
    """
    cosim_version = f"{_installed_version('cosim')}+{_source_digest()}"
    return {"cosim": cosim_version} | {name: _installed_version(name) for name in _LIBRARIES}


def training_versions() -> dict[str, str]:
    """Return `versions` with the libraries that only training uses."""
    return versions() | {name: _installed_version(name) for name in _TRAINING_LIBRARIES}


def _source_digest() -> str:
    package_folder = Path(__file__).parents[1]
    digest = hashlib.sha256()
    for path in sorted(package_folder.rglob("*.py"), key=Path.as_posix):
        digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:8]


def _installed_version(name: str) -> str:
    try:
        return version(name)
    except PackageNotFoundError:
        return "(not installed)"
