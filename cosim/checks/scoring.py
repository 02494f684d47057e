"""How a function that scores a run becomes a check."""

from collections.abc import Callable
from typing import NamedTuple

from cosim.checks.optimality import Optimality
from cosim.control.controller import NamedController
from cosim.linear.certificate.record import Certificate
from cosim.linear.stability import Stability
from cosim.records.validation import Check, Sense
from cosim.simulate.run import Run
from cosim.simulate.settling import is_judged_on_quality, missing_evidence
from cosim.study.study import Study


class Evidence(NamedTuple):
    study: Study
    run: Run
    optimality: Optimality | None
    stability: Stability
    certificate: Certificate | None = None
    """Where the study requires one."""
    named_controller: NamedController | None = None
    """The controller that ran, so that no advice names it again."""


class Score(NamedTuple):
    """What a check found, with its words for either outcome. Without a value it cannot pass."""

    value: float | None
    limit: float
    if_passed: str = ""
    if_failed: str = ""
    next_step: str = ""


def unscored(limit: float, reason: str) -> Score:
    return Score(None, limit, if_failed=f"Not scored: {reason}.")


class Criterion(NamedTuple):
    score: Callable[[Evidence], Score | None]
    """Its name is the check's. It returns None where the check does not apply."""
    title: str
    unit: str
    sense: Sense
    needs_run: bool = True
    moving: bool | None = None
    """True if it judges the quality under moving load, and false if it needs the load to have stopped."""

    def check(self, evidence: Evidence) -> Check | None:
        if self.moving and not is_judged_on_quality(evidence.study, evidence.run):
            return None
        if self.moving is False and evidence.run.ends_moving:
            return None
        if (score := self.score(evidence)) is None:
            return None
        value = score.value
        limit = score.limit
        passed = value is not None and bool(value <= limit if self.sense == "≤" else value >= limit)
        # What fails already is worth knowing, but nothing can hold yet.
        if passed and self.needs_run and missing_evidence(evidence.study, evidence.run):
            passed = False
            score = unscored(limit, "the run is too short")
        return Check(
            name=self.score.__name__,
            passed=passed,
            value=score.value,
            limit=limit,
            unit=self.unit,
            message=score.if_passed if passed else score.if_failed,
            next_step="" if passed else score.next_step,
            title=self.title,
            sense=self.sense,
        )
