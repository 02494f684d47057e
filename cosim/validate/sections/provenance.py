"""What a report records so that its run can be repeated."""

import platform
from importlib.metadata import version

from cosim.control.controller import NO_CONTROL, NamedController
from cosim.records.dispatch import Provenance
from cosim.study.case_series import series_hashes
from cosim.study.study import Study

_PACKAGES = ("cosim", "andes", "pyomo", "casadi", "torch", "numba", "numpy", "scipy")
_BULKY_TRAINING_KEYS = ("settings", "history")


def provenance(
    study: Study, solver: str | None, named_controller: NamedController = NO_CONTROL
) -> Provenance:
    """Return the settings, links, file hashes, package versions and training record behind a report."""
    hashes = study.file_hashes | series_hashes(study)
    if named_controller.path and named_controller.sha256:
        hashes[named_controller.path.name] = named_controller.sha256

    policy = named_controller.policy
    training = policy.info if policy else {}
    policy_seed = policy.training.seed if policy else None
    return Provenance(
        study=study.settings.model_dump(mode="json"),
        links=[
            (study.units.buses[start], study.units.buses[end], weight)
            for (start, end), weight in zip(study.graph.links, study.graph.weights, strict=True)
        ],
        sha256=hashes,
        versions={"python": platform.python_version()} | {name: version(name) for name in _PACKAGES},
        solver=solver,
        seed=study.settings.training.seed if policy_seed is None else policy_seed,
        training={key: value for key, value in training.items() if key not in _BULKY_TRAINING_KEYS},
    )
