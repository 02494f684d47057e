"""The best single linear gain: classic DAI, and the start of all other training."""

from typing import NamedTuple

import numpy as np

from cosim.core.errors import TrainingError
from cosim.train.constraints.damping import DampingConstraint
from cosim.train.problem import HeldOut, Problem

_SCANNED_GAINS = 17
_REFINEMENTS = 6


class _DampingTest(NamedTuple):
    """One standard of damping that a gain may be held to."""

    reduced: DampingConstraint
    full: DampingConstraint
    strictness: float
    """The fraction of training's reserve above the minimum damping that the full model must keep."""

    def passes(self, slopes: np.ndarray) -> bool:
        # The reduced model only spares the full one the hopeless gains.
        return self.reduced.holds(slopes, 0.0) and self.full.holds(slopes, self.strictness)


def tune_single_gain(problem: Problem) -> float:
    """Return the gain in p.u./rad, the same for all units, with the lowest loss among those that damp enough.

    It scans from the minimum slope to the maximum, since the stable gains need not be one interval, and
    then refines the best.

    Raises:
        TrainingError: If no gain is stable, within the mileage budget, and damped enough.
    """
    study = problem.study
    search = _Search(problem)
    tests = _damping_tests(problem)
    gains = np.geomspace(study.slope_floor, study.slope_cap, _SCANNED_GAINS).tolist()
    gains.sort(key=search.loss)
    if not np.isfinite(search.loss(gains[0])):
        raise _no_finite_loss_error(problem, search.held_out(study.slope_floor))
    for test in tests:
        for gain in gains:
            if search.allows(gain, test):
                return search.refine(gain, test)
    raise TrainingError(
        f"{study.name}: found no policy that keeps {study.settings.tolerances.damping:.0%} damping; "
        f"every gain from {study.slope_floor:g} to {study.slope_cap:g} p.u./rad falls short. Lower "
        "control.slope_floor, shorten the lags and delays, or change control.weight."
    )


def _damping_tests(problem: Problem) -> list[_DampingTest | None]:
    """Return the standards to try, the strictest first. None, for the swing model, lets every gain pass.

    Where only governors damp the frequency, every single gain hunts inside their deadbands. The best one
    outside them is then the baseline, and the start from which unequal gains can find that damping.
    """
    if not problem.enforces_damping:
        return [None]
    tests: list[_DampingTest | None] = []
    for in_deadbands in (True, False) if problem.study.grid.has_deadbands else (True,):
        reduced = problem.damping_floor(1, full=False, in_deadbands=in_deadbands)
        full = problem.damping_floor(1, full=True, in_deadbands=in_deadbands)
        tests.append(_DampingTest(reduced, full, strictness=1.0))
        tests.append(_DampingTest(reduced, full, strictness=0.0))
    return tests


class _Search:
    """Scores single gains, and rolls each out only once."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._held_out: dict[float, HeldOut] = {}

    def held_out(self, gain: float) -> HeldOut:
        if gain not in self._held_out:
            self._held_out[gain] = self._problem.held_out(self._problem.network(gain, segments=1))
        return self._held_out[gain]

    def loss(self, gain: float) -> float:
        """Return the held-out loss, or infinity for a gain that is over the mileage budget."""
        held_out = self.held_out(gain)
        return held_out.loss if held_out.mileage_pu_per_min <= self._problem.budget_pu_per_min else np.inf

    def allows(self, gain: float, test: _DampingTest | None) -> bool:
        if not np.isfinite(self.loss(gain)):
            return False
        slopes = np.full((len(self._problem.study.units), 1), gain)
        return test is None or test.passes(slopes)

    def refine(self, best: float, test: _DampingTest | None) -> float:
        """Return the best gain near a scanned one, halving the step on a logarithmic scale."""
        study = self._problem.study
        factor = (study.slope_cap / study.slope_floor) ** (1 / (_SCANNED_GAINS - 1))
        for _ in range(_REFINEMENTS):
            factor **= 0.5
            higher = min(best * factor, study.slope_cap)
            lower = max(best / factor, study.slope_floor)
            for gain in (higher, lower):
                if self.loss(gain) < self.loss(best) and self.allows(gain, test):
                    best = gain
                    break
        return best


def _no_finite_loss_error(problem: Problem, at_minimum_gain: HeldOut) -> TrainingError:
    """Return the error for a scan in which every gain diverges or is over the mileage budget."""
    study = problem.study
    if np.isfinite(at_minimum_gain.loss) and np.isfinite(at_minimum_gain.mileage_pu_per_min):
        mileage_mw_per_min = at_minimum_gain.mileage_pu_per_min * study.grid.base_mva
        return TrainingError(
            f"{study.name}: even at control.slope_floor the units move {mileage_mw_per_min:.3g} MW a minute. "
            "Raise training.mileage_budget_mw_per_min, or lower control.slope_floor."
        )
    return TrainingError(
        f"{study.name}: the surrogate diverges at every gain. Lower training.step_s or control.weight."
    )
