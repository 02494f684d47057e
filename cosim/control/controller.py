"""A controller as it is entered for a run."""

from dataclasses import dataclass
from pathlib import Path

from cosim.control.policy import Policy
from cosim.control.sampled import Sampler
from cosim.study.features import Feature, Use

Controller = Policy | Sampler | None
"""A policy, a sampled controller, or None for no secondary control."""


@dataclass(frozen=True, eq=False)
class NamedController:
    """A controller with what a report says of it.

    Attributes:
        controller: The controller itself.
        label: Its name in a report.
        path: The file that it was read from, if any.
        sha256: The digest of that file when it was read. Another command may replace it during the run.
    """

    controller: Controller
    label: str
    path: Path | None = None
    sha256: str | None = None

    @property
    def policy(self) -> Policy | None:
        """The controller if it is a policy, and otherwise None."""
        return self.controller if isinstance(self.controller, Policy) else None


NO_CONTROL = NamedController(None, "no secondary control")


def controller_features(controller: Controller) -> list[Use]:
    """Return the optional features that a controller brings to a run."""
    if isinstance(controller, Sampler):
        return [Use(Feature.SAMPLED_CONTROLLER, "policy", f"the sampled controller {controller.name}")]
    return []
