"""The claim that a certificate makes on one linearisation, or side, of a study's grid."""

from dataclasses import dataclass

import numpy as np

from cosim import verify
from cosim.control.law import Law
from cosim.core.types import Array
from cosim.linear.certificate import scope
from cosim.linear.certificate.cut import CutLoop
from cosim.linear.certificate.proving import Claim
from cosim.linear.loop import Loop
from cosim.linear.plant import Plant, error_output
from cosim.linear.slopes import SlopeRanges
from cosim.linear.stability import OperatingPoint
from cosim.study.study import Study


@dataclass(frozen=True, eq=False)
class SideClaim:
    """The claim on one linearisation, and how its loop behaves with every unit at its minimum slope.

    Attributes:
        point: The loop at the minimum slopes.
        claim: What is to be proved.
        drift_per_s: The rate of the bare grid's fastest drift, if the loop has a growing mode. Else zero.
        grows: Whether the loop has a growing mode other than the bare grid's drifts. That rules out a proof.
    """

    point: OperatingPoint
    claim: Claim
    drift_per_s: float
    grows: bool

    @classmethod
    def of(cls, study: Study, plant: Plant, ranges: SlopeRanges) -> "SideClaim":
        """Return the strongest claim that the study and this plant allow for these ranges of slopes."""
        plant = scope.as_dense(plant)
        loop = Loop.intact(study, plant)
        modes = _nonzero_eigenvalues(loop.matrix(ranges.low))
        growing = modes[modes.real > 0]
        drifts_per_s = _drifts_per_s(plant.a) if len(growing) else np.zeros(0)
        claim = Claim(
            cut_loop(study, plant, has_proportional_path=ranges.has_proportional_path),
            ranges,
            modes,
            within_limits=bool(scope.conditional_reasons(study)),
            without_drift=bool(len(drifts_per_s)),
        )
        return cls(
            OperatingPoint("at rest", loop, ranges.low),
            claim,
            drift_per_s=drifts_per_s.max(initial=0.0),
            grows=len(growing) > len(drifts_per_s) or bool(growing.imag.any()),
        )

    @property
    def plant(self) -> Plant:
        return self.point.loop.plant

    @property
    def name(self) -> str:
        """The name of the linearisation, which is empty if the grid has only one."""
        return self.plant.side


def cut_loop(study: Study, plant: Plant, *, has_proportional_path: bool) -> CutLoop:
    """Return the study's loop round this plant, as the proofs and the verifier take it."""
    plant = scope.as_dense(plant)
    errors = error_output(study, plant) if has_proportional_path else None
    return CutLoop.of(Law.of(study), plant, errors)


def _nonzero_eigenvalues(matrix: Array) -> Array:
    eigenvalues = np.linalg.eigvals(matrix)
    return eigenvalues[np.abs(eigenvalues) > verify.ZERO_PER_S]


def _drifts_per_s(matrix: Array) -> Array:
    """Return the rates of the real modes that grow."""
    eigenvalues = _nonzero_eigenvalues(matrix)
    return eigenvalues[(eigenvalues.real > 0) & (eigenvalues.imag == 0)].real
