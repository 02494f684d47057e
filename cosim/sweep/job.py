"""The study and the controllers that all scenarios of a sweep share."""

from dataclasses import dataclass
from typing import Any

from cosim.control.agc import AgcLaw, AgcSampler, is_users_own
from cosim.control.controller import Controller
from cosim.control.policy import Policy
from cosim.control.policy_file import by_unit
from cosim.study.study import Study


@dataclass(frozen=True, eq=False)
class Job:
    """What all scenarios of a sweep share. It is sent once to each simulation process."""

    study: Study
    policy: Controller
    """The controller that is judged."""
    linear: Policy
    """The baseline, linear DAI."""
    agc: AgcSampler | None = None
    """Central AGC, where it runs as a second baseline."""
    series: dict[str, str] | None = None
    """The hashes of the case's time series when the sweep began. Each worker reads those files itself."""

    @property
    def curves(self) -> list[Any]:
        """The data that identify the policy, linear DAI and any AGC, in that order."""
        controllers = [self.policy, self.linear]
        if self.agc:
            controllers.append(self.agc)
        return [_identity(controller) for controller in controllers]

    @property
    def policy_is_linear(self) -> bool:
        """Whether the policy is the baseline itself, so that one run serves for both."""
        return bool(_identity(self.policy) == _identity(self.linear))

    @property
    def is_sampled(self) -> bool:
        """Whether the policy is a sampled controller that the user wrote."""
        return is_users_own(self.policy)

    @property
    def agc_law(self) -> AgcLaw | None:
        """The gains of central AGC, whether that is the policy or a baseline."""
        if isinstance(self.policy, AgcSampler):
            return self.policy.law
        return self.agc.law if self.agc else None


def _identity(controller: Controller) -> Any:
    if controller is None:
        return None
    if isinstance(controller, Policy):
        return by_unit(controller.tables())
    if isinstance(controller, AgcSampler):
        return controller.law
    return controller.name
