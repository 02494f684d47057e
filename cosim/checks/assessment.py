"""Everything that is concluded from one run: its checks, and the cautions that go with them."""

from collections.abc import Callable
from dataclasses import dataclass

from cosim.checks.cautions import qualifications, run_cautions
from cosim.checks.criteria import run_checks
from cosim.checks.figures.optimality import Optimality, compare_with_optimum
from cosim.checks.scoring import Evidence
from cosim.control.controller import Controller, NamedController
from cosim.linear.certificate.record import Certificate
from cosim.linear.stability import Stability
from cosim.records.base import Caution
from cosim.records.validation import Check
from cosim.simulate.run import Run
from cosim.study.study import Study

Certify = Callable[[Controller], Certificate]
"""A function that searches for a controller's stability certificate."""


@dataclass(frozen=True, eq=False)
class Outcome:
    """A controller, its run, and the modes of its closed loop."""

    named_controller: NamedController
    run: Run
    stability: Stability


@dataclass(frozen=True, eq=False)
class Assessment:
    """What is concluded from one run.

    Attributes:
        checks: The result of each criterion that applies.
        optimality: The end of the run against the economic dispatch; None without a steady state.
        qualifications: The cautions that change the meaning of the verdict, and so are part of its text.
        cautions: The other cautions about this run.
    """

    checks: list[Check]
    optimality: Optimality | None
    qualifications: list[Caution]
    cautions: list[Caution]

    @property
    def passed(self) -> bool:
        """Whether every check passed."""
        return not self.failed

    @property
    def failed(self) -> list[Check]:
        """The checks that did not pass, including those that could not be scored."""
        return [check for check in self.checks if not check.passed]

    @property
    def reason(self) -> str:
        """The messages of the failed checks. Unscored ones with no next step are left out if others tell."""
        informative = [check for check in self.failed if check.value is not None or check.next_step]
        return " ".join(check.message for check in informative or self.failed[:1])

    def has_check(self, name: str) -> bool:
        """Return whether the check of this name applied to the run."""
        return any(check.name == name for check in self.checks)

    def has_qualification(self, kind: str) -> bool:
        """Return whether the verdict has a qualification of this kind."""
        return any(caution.kind == kind for caution in self.qualifications)


def assess(study: Study, outcome: Outcome, certify: Certify | None = None) -> Assessment:
    """Return the checks and cautions of a run. `certify` is called only if the study needs a certificate."""
    run = outcome.run
    controller = outcome.named_controller.controller
    optimality = compare_with_optimum(study, run, controlled=controller is not None)
    certificate = None
    if certify and study.settings.certificate.required:
        certificate = certify(controller)
    evidence = Evidence(study, run, optimality, outcome.stability, certificate, outcome.named_controller)
    return Assessment(
        checks=run_checks(evidence),
        optimality=optimality,
        qualifications=qualifications(study, run, outcome.stability),
        cautions=run_cautions(study, run, outcome.named_controller.policy),
    )
