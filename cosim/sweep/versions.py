"""The software that computes a scenario's result."""

import hashlib
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

_LIBRARIES = ("andes", "kvxopt", "numpy", "scipy", "pyomo", "casadi")
_SIMULATING = (
    "*.py",
    "bridge/**/*.py",
    "io/*.py",
    "dispatch/*.py",
    "linear/*.py",
    "report/wording.py",
    "study/*.py",
    "validate/*.py",
    "sweep/records.py",
    "sweep/runner.py",
    "sweep/scenarios.py",
)


@cache
def versions() -> dict[str, str]:
    """cosim's carries a digest of its source, since an edited copy keeps its number."""
    own = f"{_installed('cosim')}+{source_digest(*_SIMULATING)}"
    return {"cosim": own} | {name: _installed(name) for name in _LIBRARIES}


def source_digest(*patterns: str) -> str:
    digest = hashlib.sha256()
    for pattern in patterns:
        for path in sorted(Path(__file__).parents[1].glob(pattern), key=Path.as_posix):
            digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:8]


def _installed(name: str) -> str:
    try:
        return version(name)
    except PackageNotFoundError:
        return "(not installed)"
