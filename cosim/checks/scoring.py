"""The types that a check is written with: the evidence that it reads, its score, and its criterion."""

from collections.abc import Callable
from typing import NamedTuple

from cosim.checks.figures.optimality import Optimality
from cosim.control.controller import NamedController
from cosim.linear.certificate.record import Certificate
from cosim.linear.stability import Stability
from cosim.records.validation import Check, Sense
from cosim.simulate.run import Run
from cosim.simulate.settling import is_judged_on_quality, missing_evidence
from cosim.study.study import Study


class Evidence(NamedTuple):
    """All that a check may read.

    Attributes:
        study: The study that was simulated.
        run: The simulation.
        optimality: The end of the run against the economic dispatch; None without a steady state.
        stability: The closed loop's modes.
        certificate: The stability certificate, if the study requires one.
        named_controller: The controller that ran, so that no advice suggests it again.
    """

    study: Study
    run: Run
    optimality: Optimality | None
    stability: Stability
    certificate: Certificate | None = None
    named_controller: NamedController | None = None


class Score(NamedTuple):
    """What a check measured, with its message for either outcome.

    Attributes:
        value: The measured figure. A check with None cannot pass.
        limit: The figure that the value is compared with.
        if_passed: The message if the value is within the limit.
        if_failed: The message otherwise.
        next_step: What to try if the check fails.
    """

    value: float | None
    limit: float
    if_passed: str = ""
    if_failed: str = ""
    next_step: str = ""


def unscored(limit: float, reason: str) -> Score:
    """Return the score of a check that applies but has nothing to measure. It fails."""
    return Score(None, limit, if_failed=f"Not scored: {reason}.")


def no_steady_state(limit: float, run: Run) -> Score:
    """Return the score of a check for a run that ended early, or that ended with no unit in service."""
    return unscored(limit, "no unit is left in service" if run.completed else "the run ended early")


def after_duration(run: Run) -> str:
    """Return when a run ended, for a message: "after 40 s"."""
    return f"after {run.time_s[-1]:.0f} s"


class Criterion(NamedTuple):
    """One criterion of the verdict.

    Attributes:
        score: Scores the evidence, or returns None where the check does not apply. Its name is the check's.
        title: The check's heading in a report.
        unit: The unit of the value and the limit. A "ratio" is shown in per cent.
        sense: How a value that passes compares with the limit.
        needs_run: Whether it can pass only after all events and a closing window have been simulated.
        moving: True if it is only for runs whose load keeps moving, which are judged on their quality of
            control. False if it is only for runs whose load has stopped changing, and None for both.
    """

    score: Callable[[Evidence], Score | None]
    title: str
    unit: str
    sense: Sense
    needs_run: bool = True
    moving: bool | None = None

    def check(self, evidence: Evidence) -> Check | None:
        """Return the result of this criterion, or None if it does not apply."""
        score = self.score(evidence) if self._applies(evidence) else None
        if score is None:
            return None
        passed = self._is_met(score)
        # In a run that is too short, a failure is worth knowing, but a pass means nothing yet.
        if passed and self.needs_run and missing_evidence(evidence.study, evidence.run):
            passed = False
            score = unscored(score.limit, "the run is too short")
        return Check(
            name=self.score.__name__,
            passed=passed,
            value=score.value,
            limit=score.limit,
            unit=self.unit,
            message=score.if_passed if passed else score.if_failed,
            next_step="" if passed else score.next_step,
            title=self.title,
            sense=self.sense,
        )

    def _applies(self, evidence: Evidence) -> bool:
        if self.moving is None:
            return True
        if self.moving:
            return is_judged_on_quality(evidence.study, evidence.run)
        return not evidence.run.ends_moving

    def _is_met(self, score: Score) -> bool:
        if score.value is None:
            return False
        if self.sense == "≤":
            return bool(score.value <= score.limit)
        return bool(score.value >= score.limit)
