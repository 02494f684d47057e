"""A controller as it is entered for a run."""

from dataclasses import dataclass
from pathlib import Path

from cosim.control.policy import Policy
from cosim.control.sampled import Sampler
from cosim.study.features import Feature, Use

Controller = Policy | Sampler | None
"""None is no secondary control."""


@dataclass(frozen=True, eq=False)
class NamedController:
    controller: Controller
    label: str
    path: Path | None = None
    sha256: str | None = None
    """Of that file when it was read. Another command may replace it during the run."""

    @property
    def policy(self) -> Policy | None:
        """Its curves, where it has such."""
        return self.controller if isinstance(self.controller, Policy) else None


NO_CONTROL = NamedController(None, "no secondary control")


def controller_features(controller: Controller) -> list[Use]:
    """Return the optional features that a controller brings to a run."""
    if isinstance(controller, Sampler):
        return [Use(Feature.SAMPLED_CONTROLLER, "policy", f"the sampled controller {controller.name}")]
    return []
