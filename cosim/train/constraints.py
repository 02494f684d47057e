"""All that training asks of the slopes, beside a small loss."""

from typing import Any

from torch import Tensor

from cosim.train.certified import CertificateMargin
from cosim.train.floor import ConsensusPace
from cosim.train.problem import Problem


class Constraints:
    """The damping floor, the pace of the consensus, and the certificate where the study asks for it."""

    def __init__(self, problem: Problem, segments: int, single_gain: float) -> None:
        study = problem.study
        self._floor = problem.damping_floor(segments, full=False)
        self._pace = ConsensusPace(study, single_gain)
        wanted = study.settings.certificate.is_trained_for
        self._margin = CertificateMargin(study, problem.full_plants, single_gain) if wanted else None

    def added_to(self, objective: Tensor, slopes: Tensor) -> Tensor:
        """With one epoch's penalties."""
        objective = objective + self._floor.penalty(slopes) + self._pace.penalty(slopes)
        return objective + self._margin.penalty(slopes) if self._margin else objective

    def score(self, loss: float, slopes: Tensor) -> float:
        """The loss, raised by whatever the constraints are missed by."""
        miss = self._floor.miss(slopes) + (self._margin.miss(slopes) if self._margin else 0.0)
        return loss * (1 + miss) * float(self._pace.penalty(slopes).exp())

    def state(self) -> dict[str, Any]:
        return self._floor.state() | ({"multipliers": self._margin.state()} if self._margin else {})

    def restore(self, state: dict[str, Any]) -> None:
        self._floor.restore(state)
        if self._margin:
            self._margin.restore(state.get("multipliers", []))
