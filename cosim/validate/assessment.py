"""Everything that is concluded from one run."""

from collections.abc import Sequence
from dataclasses import dataclass

from cosim.linear.plant import Plant
from cosim.linear.stability import OperatingPoint, Stability, analyse, analyse_bare, operating_points
from cosim.policy import Policy
from cosim.run import Run
from cosim.study.study import Study
from cosim.validate.agreement import disagreement
from cosim.validate.cautions import Caution, earlier_move, overloads, undisturbed
from cosim.validate.checks import Check, run_checks
from cosim.validate.optimality import Optimality, compare_with_optimum


@dataclass(frozen=True, eq=False)
class Outcome:
    """A run with its modes."""

    label: str
    policy: Policy | None
    run: Run
    stability: Stability
    points: list[OperatingPoint]
    """Where the modes were taken; empty without control, and for the swing model."""

    @classmethod
    def of(
        cls, study: Study, label: str, policy: Policy | None, run: Run, rest_plants: Sequence[Plant]
    ) -> "Outcome":
        if policy is None:
            return cls(label, None, run, analyse_bare(study, run, rest_plants), [])
        points = operating_points(study, policy, run, rest_plants)
        return cls(label, policy, run, analyse(points), points)


@dataclass(frozen=True, eq=False)
class Assessment:
    checks: list[Check]
    optimality: Optimality | None
    qualifications: list[Caution]
    """What changes the meaning of the verdict, and so is part of it."""
    cautions: list[Caution]

    @property
    def passed(self) -> bool:
        return all(check.passed for check in self.checks)


def assess(study: Study, outcome: Outcome) -> Assessment:
    run = outcome.run
    optimality = compare_with_optimum(study, run, controlled=outcome.policy is not None)
    qualifications = Caution.all_of(
        undisturbed=undisturbed(study, run),
        earlier_move=earlier_move(study, run),
        disagreement=disagreement(study, run, outcome.stability),
    )
    checks = run_checks(study, run, optimality, outcome.stability)
    return Assessment(checks, optimality, qualifications, Caution.all_of(overloads=overloads(run)))
