"""The best single linear gain: classic DAI, and the start of all other training."""

from functools import cache
from itertools import product

import numpy as np

from cosim.core.errors import TrainingError
from cosim.train.problem import Problem

_SCANNED = 17
_REFINEMENTS = 6


def tune_single_gain(problem: Problem) -> float:
    """Scan from floor to cap, then close in. The stable gains need not be one interval.

    Where only governors damp the frequency, every single gain hunts inside their deadbands. The best one
    outside them is then the baseline, and the start from which unequal gains can find that damping.
    """
    study = problem.study

    @cache
    def held_out(gain: float) -> tuple[float, float]:
        return problem.held_out(problem.network(gain, segments=1))

    def loss(gain: float) -> float:
        value, mileage = held_out(gain)
        return value if mileage <= problem.budget_pu_per_min else np.inf

    sizes = (False, True) if problem.has_floor else ()
    floors = {
        inside: [problem.damping_floor(1, full=full, in_deadbands=inside) for full in sizes]
        for inside in ((True, False) if study.grid.has_deadbands else (True,))
    }

    def allowed(gain: float, inside: bool, strictness: float) -> bool:
        slopes = np.full((len(study.units), 1), gain)
        # The reduced plant only spares the full one the hopeless gains.
        return np.isfinite(loss(gain)) and all(
            floor.holds(slopes, share)
            for floor, share in zip(floors[inside], (0.0, strictness), strict=False)
        )

    gains = sorted(np.geomspace(study.slope_floor, study.slope_cap, _SCANNED).tolist(), key=loss)
    if not np.isfinite(loss(gains[0])):
        if np.isfinite(least := held_out(study.slope_floor)).all():
            raise TrainingError(
                f"{study.name}: even at control.slope_floor the units move "
                f"{least[1] * study.grid.base_mva:.3g} MW "
                "a minute. Raise training.mileage_budget_mw_per_min, or lower that floor."
            )
        raise TrainingError(
            f"{study.name}: the surrogate diverges at every gain. Lower training.step_s or control.weight."
        )
    for inside, strictness in product(floors, (1.0, 0.0)):
        best = next((gain for gain in gains if allowed(gain, inside, strictness)), None)
        if best is not None:
            break
    else:
        raise TrainingError(
            f"{study.name}: found no policy that keeps {study.settings.tolerances.damping:.0%} damping; "
            f"every gain from {study.slope_floor:g} to {study.slope_cap:g} p.u./rad falls short. Lower "
            "control.slope_floor, shorten the lags and delays, or change control.weight."
        )
    factor = (study.slope_cap / study.slope_floor) ** (1 / (_SCANNED - 1))
    for _ in range(_REFINEMENTS):
        factor **= 0.5
        for gain in (min(best * factor, study.slope_cap), max(best / factor, study.slope_floor)):
            if loss(gain) < loss(best) and allowed(gain, inside, strictness):
                best = gain
                break
    return best
