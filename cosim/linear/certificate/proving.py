"""From a loop and its slopes to a multiplier that the verifier has confirmed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cosim import verify
from cosim.core.types import Array
from cosim.linear.certificate.cut import Channels, CutLoop, Response
from cosim.linear.certificate.multiplier import POLES_PER_S, Fit, frequency_grid
from cosim.linear.certificate.record import Proof
from cosim.linear.certificate.rounding import rounded_down
from cosim.linear.slopes import SlopeRanges, Slopes

_MIN_MARGIN = 1e-3
"""A smaller margin does not count. This one is far above the rounding of the verifier."""
_AMPLE_MARGIN = 0.35
"""The search stops once it has this margin."""
_MAX_MARGIN = 0.5
_CLAIMED_SHARE = 0.9
"""A proof claims this share of the margin on the grid. The rest is for the frequencies in between."""
_ROUNDS = 6
_ROUND_A_FAILURE = np.array([0.97, 0.99, 1.0, 1.001, 1.003, 1.01, 1.03, 1.1])
"""The grid gains these multiples of a frequency at which the verifier finds that the inequality fails."""
_LOWEST_FAILURE_RAD_S = 1e-7

_SHARPNESS_BY_STAGE = (20.0, 40.0, 80.0, 80.0) + (160.0,) * 10
_EVALUATIONS_PER_STAGE = 20
_STAGES_BEFORE_STALLING = 2
_REFINEMENTS = 2
# Both are shares of the distance from the gain to one.
_STALLED_SHARE = 0.03
"""A stage that lowers the gain by less has stalled."""
_CONFIRMED_SHARE = 0.2
"""If a finer grid raises the gain by less, the grid was fine enough."""

_WIDEST_GAIN = 0.97
"""The gain that the widest range of slopes aims at."""
_WORTH_WIDENING = 1.05
"""A range that is proved is widened only by at least this factor."""


@dataclass(frozen=True, eq=False)
class Claim:
    """The claim that a loop settles for all curves with slopes in given ranges.

    Attributes:
        loop: The linear part of the loop.
        ranges: The range of slopes of each curve.
        modes: The loop's eigenvalues at the minimum slopes. The search looks closely at their frequencies.
        within_limits: Whether it assumes that every unit stays inside its limits.
        without_drift: Whether it assumes that the bare grid's growing modes stand still.
    """

    loop: CutLoop
    ranges: SlopeRanges
    modes: Sequence[complex] | Array = ()
    within_limits: bool = False
    without_drift: bool = False

    @cached_property
    def channels(self) -> Channels:
        """The curves, and the limits that the claim takes into account."""
        limited = np.zeros_like(self.loop.limited) if self.within_limits else self.loop.limited
        return Channels(self.ranges, limited)

    def response(self, rad_s: Array | None = None) -> Response:
        """Return the loop's response at these frequencies, or by default on a grid that suits its modes."""
        if rad_s is None:
            rad_s = frequency_grid(self.modes)
        return self._assumed_loop.response(rad_s)

    @cached_property
    def _assumed_loop(self) -> CutLoop:
        return self.loop.without_drift() if self.without_drift else self.loop


@dataclass(frozen=True, eq=False)
class Attempt:
    """The outcome of trying to prove a claim.

    Attributes:
        fit: The best multiplier that was found.
        proof: The proof, if the verifier has confirmed one.
        refusal: The verifier's refusal, if the search has no answer to it.
    """

    fit: Fit
    proof: Proof | None = None
    refusal: verify.Refusal | None = None


class Searched(NamedTuple):
    """The best multiplier of a search, and the response on the grid that the search has refined."""

    fit: Fit
    response: Response


def prove(claim: Claim, log_change: Array | None = None) -> Attempt:
    """Search for a multiplier and have it verified. `log_change` is that of an earlier fit to start from.

    Wherever the verifier finds that the inequality fails, the grid gains frequencies and the search goes on.
    """
    response = claim.response()
    for _ in range(_ROUNDS):
        fit, response = search(claim, response, log_change)
        margin = min(_CLAIMED_SHARE * (1 - fit.gain), _MAX_MARGIN)
        if not margin >= _MIN_MARGIN:
            return Attempt(fit)
        proof = _proof(claim, fit, margin)
        try:
            verify.check(claim.loop.arrays(), vars(proof))
        except verify.InequalityFails as failure:
            near_failure_rad_s = max(failure.rad_s, _LOWEST_FAILURE_RAD_S) * _ROUND_A_FAILURE
            response = response.joined(claim.response(near_failure_rad_s))
            log_change = fit.log_change
            last_failure = failure
        except verify.Refusal as refusal:
            return Attempt(fit, refusal=refusal)
        else:
            return Attempt(fit, proof)
    return Attempt(fit, refusal=last_failure)


def _proof(claim: Claim, fit: Fit, margin: float) -> Proof:
    """Return the proof with its figures as they will be saved, so that the verifier checks those."""
    return Proof(
        low=claim.channels.low.tolist(),
        high=claim.channels.high.tolist(),
        poles_per_s=POLES_PER_S.tolist(),
        weights=[[float(f"{weight:.6g}") for weight in row] for row in fit.weights],
        margin=rounded_down(margin, digits=2),
        within_limits=claim.within_limits,
        without_drift=claim.without_drift,
    )


def search(claim: Claim, response: Response, log_change: Array | None = None) -> Searched:
    """Improve a multiplier until its margin is ample or it stalls, and refine the grid round its peaks."""
    ample_gain = 1 - _AMPLE_MARGIN
    fit = Fit(response, claim.channels, log_change)
    for stage, sharpness in enumerate(_SHARPNESS_BY_STAGE):
        gain_before = fit.gain
        if gain_before > ample_gain:
            fit.improve(_EVALUATIONS_PER_STAGE, sharpness)
        hardly_fell = gain_before - fit.gain < _STALLED_SHARE * abs(1 - fit.gain)
        has_stalled = stage >= _STAGES_BEFORE_STALLING and hardly_fell
        if fit.gain < ample_gain or has_stalled:
            coarse_gain = fit.gain
            for _ in range(_REFINEMENTS):
                response = response.joined(claim.response(fit.frequencies_round_peaks()))
                fit = Fit(response, claim.channels, fit.log_change)
            if fit.gain - coarse_gain < _CONFIRMED_SHARE * abs(1 - coarse_gain):
                break
    return Searched(fit, response)


def prove_in_turn(claims: Sequence[Claim]) -> list[Attempt]:
    """Return an attempt at each claim, up to the first that fails. Each starts from the last multiplier."""
    attempts = []
    log_change = None
    for claim in claims:
        attempt = prove(claim, log_change)
        attempts.append(attempt)
        if attempt.proof is None:
            break
        log_change = attempt.fit.log_change
    return attempts


def proofs_of(attempts: Sequence[Attempt]) -> list[Proof]:
    """Return the attempts' proofs if each has one, and otherwise an empty list."""
    proofs = [attempt.proof for attempt in attempts if attempt.proof]
    return proofs if len(proofs) == len(attempts) else []


def widest(claims: Sequence[Claim]) -> list[Proof]:
    """Return a proof of each claim with its maximum slopes lowered as little as will do, or an empty list.

    The claims must all have the same ranges, and no proportional path.
    """
    ranges = claims[0].ranges
    low = ranges.low.integral
    high = ranges.high.integral
    fits = [search(claim, claim.response()).fit for claim in claims]
    proofs: list[Proof] = []
    for _ in range(_ROUNDS):
        # A curve's gain is in proportion to its range of slopes.
        gain = max(1e-9, *(fit.gain for fit in fits))
        aim = np.minimum(low + (high - low) * _WIDEST_GAIN / gain, ranges.high.integral)
        high = np.array([rounded_down(slope, digits=3) for slope in aim])
        if (high <= low).any():
            break
        if proofs and high[0] < _WORTH_WIDENING * proofs[0].high[0]:
            break
        narrowed = ranges._replace(high=Slopes(high))
        attempts = [
            prove(replace(claim, ranges=narrowed), fit.log_change)
            for claim, fit in zip(claims, fits, strict=True)
        ]
        if any(attempt.refusal for attempt in attempts):
            break
        fits = [attempt.fit for attempt in attempts]
        proofs = proofs_of(attempts) or proofs
    return proofs
