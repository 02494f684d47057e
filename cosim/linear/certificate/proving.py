"""From a loop and its slopes to a multiplier that the verifier has confirmed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cosim import verify
from cosim.core.types import Array
from cosim.linear.certificate.cut import CutLoop, Response
from cosim.linear.certificate.multiplier import POLES_PER_S, Fit, frequency_grid
from cosim.linear.certificate.record import Proof

LEAST_MARGIN = 1e-3
"""Far above the rounding of the verifier."""
_AMPLE_MARGIN = 0.35
_MOST_MARGIN = 0.5
_CLAIMED_SHARE = 0.9
"""Of the margin on the grid. The rest is for the frequencies in between."""
_SHARPNESS = (20.0, 40.0, 80.0, 80.0, *[160.0] * 10)
_EVALUATIONS = 20
_ROUNDS = 6
_WIDEST_GAIN = 0.97
_ROUND_A_FAILURE = np.array([0.97, 0.99, 1.0, 1.001, 1.003, 1.01, 1.03, 1.1])


@dataclass(frozen=True, eq=False)
class Claim:
    """That a loop settles for all curves with slopes from `low` to `high`."""

    loop: CutLoop
    low: Array
    high: Array
    modes: Sequence[complex] | Array = ()
    """Those at the least slopes. The search looks closely at their frequencies."""
    within_limits: bool = False
    without_drift: bool = False

    @property
    def limited(self) -> Array:
        return self.loop.limited & (not self.within_limits)

    @cached_property
    def _searched(self) -> CutLoop:
        return self.loop.without_drift() if self.without_drift else self.loop

    def response(self, rad_s: Array | None = None) -> Response:
        return self._searched.response(frequency_grid(self.modes) if rad_s is None else rad_s)

    def fit(self, response: Response, log_change: Array | None = None) -> Fit:
        return Fit(response, self.low, self.high, self.limited, log_change)


@dataclass(frozen=True, eq=False)
class Attempt:
    fit: Fit
    proof: Proof | None = None
    refusal: verify.Refusal | None = None
    """The verifier's, where the search has no answer to it."""


def prove(claim: Claim, log_change: Array | None = None) -> Attempt:
    """Search on a grid, and add to it wherever the verifier finds that the inequality fails."""
    response = claim.response()
    for _ in range(_ROUNDS):
        fit, response = search(claim, response, log_change, _AMPLE_MARGIN)
        margin = min(_CLAIMED_SHARE * (1 - fit.gain), _MOST_MARGIN)
        if not margin >= LEAST_MARGIN:
            return Attempt(fit)
        weights = [[float(f"{weight:.6g}") for weight in row] for row in fit.weights]
        slopes = (claim.low.tolist(), claim.high.tolist())
        scope = (claim.within_limits, claim.without_drift)
        proof = Proof(*slopes, POLES_PER_S.tolist(), weights, rounded(margin, 2, up=False), *scope)
        try:
            verify.check(claim.loop.arrays(), vars(proof))
        except verify.InequalityFails as failure:
            response = response.joined(claim.response(max(failure.rad_s, 1e-7) * _ROUND_A_FAILURE))
            log_change = fit.log_change
            last = failure
        except verify.Refusal as refusal:
            return Attempt(fit, refusal=refusal)
        else:
            return Attempt(fit, proof)
    return Attempt(fit, refusal=last)


def search(claim: Claim, response: Response, log_change: Array | None, ample: float) -> tuple[Fit, Response]:
    """Improve until the margin is ample, hardly grows, or is out of reach. The grid grows round the peaks."""
    fit = claim.fit(response, log_change)
    for stage, sharpness in enumerate(_SHARPNESS):
        before = fit.gain
        if before > 1 - ample:
            fit.improve(_EVALUATIONS, sharpness)
        if fit.gain < 1 - ample or (stage >= 2 and before - fit.gain < 0.03 * abs(1 - fit.gain)):
            on_the_grid = fit.gain
            for _ in range(2):
                response = response.joined(claim.response(fit.round_the_peaks()))
                fit = claim.fit(response, fit.log_change)
            if fit.gain - on_the_grid < 0.2 * abs(1 - on_the_grid):
                break
    return fit, response


def widest(claims: Sequence[Claim]) -> list[Proof]:
    """Proofs of the claims, all with one `low` and one `high`, with `high` as little lower as will do."""
    low = claims[0].low
    high = claims[0].high
    fits = [search(claim, claim.response(), None, _AMPLE_MARGIN)[0] for claim in claims]
    top = high
    proofs = list[Proof]()
    for _ in range(_ROUNDS):
        # A curve's gain is in proportion to its range of slopes.
        aim = low + (top - low) * _WIDEST_GAIN / max(1e-9, *(fit.gain for fit in fits))
        top = np.array([rounded(slope, 3, up=False) for slope in np.minimum(aim, high)])
        if (top <= low).any() or (proofs and top[0] < 1.05 * proofs[0].high[0]):
            break
        attempts = [
            prove(replace(claim, high=top), fit.log_change) for claim, fit in zip(claims, fits, strict=True)
        ]
        if any(attempt.refusal for attempt in attempts):
            break
        fits = [attempt.fit for attempt in attempts]
        proofs = proofs_of(attempts) or proofs
    return proofs


def proofs_of(attempts: Sequence[Attempt]) -> list[Proof]:
    """None unless each has one."""
    proofs = [attempt.proof for attempt in attempts if attempt.proof]
    return proofs if len(proofs) == len(attempts) else []


def rounded(value: float, digits: int, *, up: bool) -> float:
    """To so many significant digits, and always strictly in one direction."""
    exponent = math.floor(math.log10(value)) - digits + 1
    units = value / 10.0**exponent
    return float(f"{math.ceil(units * (1 + 1e-9)) if up else math.floor(units * (1 - 1e-9))}e{exponent}")
