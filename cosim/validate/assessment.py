"""Everything that is concluded from one run."""

from dataclasses import dataclass

from cosim.linear.plant import Plant
from cosim.linear.stability import OperatingPoint, Stability, analyse, analyse_bare, operating_points
from cosim.policy import Policy
from cosim.run import Run
from cosim.study.study import Study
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
    def of(cls, study: Study, label: str, policy: Policy | None, run: Run, rest_plant: Plant) -> "Outcome":
        if policy is None:
            return cls(label, None, run, analyse_bare(study, run, rest_plant), [])
        points = operating_points(study, policy, run, rest_plant)
        return cls(label, policy, run, analyse(points), points)


@dataclass(frozen=True, eq=False)
class Assessment:
    checks: list[Check]
    optimality: Optimality | None

    @property
    def passed(self) -> bool:
        return all(check.passed for check in self.checks)


def assess(study: Study, outcome: Outcome) -> Assessment:
    optimality = compare_with_optimum(study, outcome.run, controlled=outcome.policy is not None)
    return Assessment(run_checks(study, outcome.run, optimality, outcome.stability), optimality)
