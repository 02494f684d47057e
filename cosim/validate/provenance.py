"""What is needed to repeat a run."""

import hashlib
import platform
from importlib.metadata import version
from pathlib import Path
from typing import Any

from cosim.files import read_bytes
from cosim.policy import Policy
from cosim.study.study import Study

_PACKAGES = ("cosim", "andes", "pyomo", "casadi", "torch", "numba", "numpy", "scipy")


def provenance(
    study: Study, solver: str | None, policy: Policy | None = None, policy_path: Path | None = None
) -> dict[str, Any]:
    hashes = study.file_hashes
    if policy_path is not None:
        hashes[policy_path.name] = hashlib.sha256(read_bytes(policy_path)).hexdigest()
    trained = {
        key: value
        for key, value in (policy.info if policy else {}).items()
        if key not in ("settings", "history")
    }
    return {
        "study": study.settings.model_dump(mode="json"),
        "links": [
            [study.units.buses[start], study.units.buses[end], weight]
            for (start, end), weight in zip(study.graph.links, study.graph.weights, strict=True)
        ],
        "sha256": hashes,
        "versions": {"python": platform.python_version()} | {name: version(name) for name in _PACKAGES},
        "solver": solver,
        "seed": trained.get("seed", study.settings.training.seed),
        "training": trained,
    }
