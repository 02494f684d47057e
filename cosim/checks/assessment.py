"""Everything that is concluded from one run."""

from collections.abc import Callable
from dataclasses import dataclass

from cosim.checks.agreement import disagreement
from cosim.checks.cautions import (
    NOT_ASSESSED,
    beyond_span,
    earlier_move,
    failed_dispatches,
    overloads,
    proportional_path,
    short_for_baal,
    storage,
    undisturbed,
    unrated,
    unused_messages,
)
from cosim.checks.criteria import run_checks
from cosim.checks.governor_limits import governor_limits
from cosim.checks.optimality import Optimality, compare_with_optimum
from cosim.checks.scoring import Evidence
from cosim.control.controller import Controller, NamedController
from cosim.linear.certificate.record import Certificate
from cosim.linear.stability import Stability
from cosim.records.base import Caution
from cosim.records.validation import Check
from cosim.simulate.run import Run
from cosim.study.study import Study


@dataclass(frozen=True, eq=False)
class Outcome:
    named_controller: NamedController
    run: Run
    stability: Stability


@dataclass(frozen=True, eq=False)
class Assessment:
    checks: list[Check]
    optimality: Optimality | None
    qualifications: list[Caution]
    """What changes the meaning of the verdict, and so is part of it."""
    cautions: list[Caution]

    @property
    def passed(self) -> bool:
        return not self.failed

    @property
    def failed(self) -> list[Check]:
        return [check for check in self.checks if not check.passed]

    @property
    def reason(self) -> str:
        """What the failed checks found. One that was not scored counts if it has a remedy or stands alone."""
        telling = [check for check in self.failed if check.value is not None or check.next_step]
        return " ".join(check.message for check in telling or self.failed[:1])


def assess(
    study: Study, outcome: Outcome, certify: Callable[[Controller], Certificate] | None = None
) -> Assessment:
    """`certify` is called only where the study requires a certificate."""
    run = outcome.run
    optimality = compare_with_optimum(study, run, controlled=outcome.named_controller.controller is not None)
    qualifications = Caution.all_of(
        modes=None if outcome.stability.modes else NOT_ASSESSED,
        messages=unused_messages(study, run),
        undisturbed=undisturbed(study, run),
        earlier_move=earlier_move(study, run),
        governor_limits=governor_limits(study, run),
        disagreement=disagreement(study, run, outcome.stability),
    )
    required = study.settings.certificate.required
    certificate = certify(outcome.named_controller.controller) if certify and required else None
    checks = run_checks(
        Evidence(study, run, optimality, outcome.stability, certificate, outcome.named_controller)
    )
    cautions = Caution.all_of(
        overloads=overloads(study, run),
        dispatches=failed_dispatches(run),
        unrated=unrated(study, run),
        baal=short_for_baal(study, run),
        storage=storage(study, run),
        proportional=proportional_path(study, outcome.named_controller.policy),
        span=beyond_span(outcome.named_controller.policy, run),
    )
    return Assessment(checks, optimality, qualifications, cautions)
