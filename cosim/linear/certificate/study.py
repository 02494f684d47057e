"""The certificate of a policy on a study's linearisations."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cosim import verify
from cosim.control.controller import Controller
from cosim.control.law import Law
from cosim.control.policy import Policy
from cosim.core.types import Array
from cosim.linear.certificate import scope
from cosim.linear.certificate.cut import CutLoop
from cosim.linear.certificate.proving import Attempt, Claim, proofs_of, prove, rounded, widest
from cosim.linear.certificate.record import Certificate, MarginCurve, Obstacle, Proof
from cosim.linear.loop import Loop
from cosim.linear.plant import Plant, error_output
from cosim.linear.stability import NAMED_UNITS, OperatingPoint, analyse
from cosim.study.study import Study

_NO_DROOP = 1e-6
"""In p.u./Hz: the range that stands for a flat curve."""


@dataclass(frozen=True, eq=False)
class SideClaim:
    """One linearisation, with every unit at its least slope."""

    point: OperatingPoint
    claim: Claim
    drift_per_s: float
    """Of the bare grid, where the loop drifts with it."""
    grows: bool
    """In a mode that the bare grid has not."""

    @classmethod
    def of(cls, study: Study, plant: Plant, low: Array, high: Array) -> "SideClaim":
        count = len(study.units)
        plant = scope.as_dense(plant)
        loop = Loop(study, plant, np.zeros(count), study.graph, np.ones(count, dtype=bool))
        modes = _moving(loop.matrix(low))
        growing = modes[modes.real > 0]
        bare = _moving(plant.a) if len(growing) else growing
        drifts = bare[(bare.real > 0) & (bare.imag == 0)].real
        grows = len(growing) > len(drifts) or bool(growing.imag.any())
        cut = cut_loop(study, plant, has_path=len(low) > count)
        claim = Claim(cut, low, high, modes, bool(scope.left_out(study)), without_drift=bool(len(drifts)))
        return cls(OperatingPoint("at rest", loop, low), claim, drifts.max(initial=0.0), grows)

    @property
    def name(self) -> str:
        return self.point.loop.plant.side


def cut_loop(study: Study, plant: Plant, *, has_path: bool) -> CutLoop:
    """Return the study's loop round this plant, as the proofs and the verifier take it."""
    plant = scope.as_dense(plant)
    return CutLoop.of(Law.of(study), plant, error_output(study, plant) if has_path else None)


def _moving(matrix: Array) -> Array:
    values = np.linalg.eigvals(matrix)
    return values[np.abs(values) > verify.ZERO_PER_S]


def slope_ranges(slopes: Array, droops: Array | None = None) -> tuple[Array, Array]:
    """Rounded outward, so that a straight line has a range too. A proportional path's follow the others."""
    least = slopes.min(axis=1)
    most = slopes.max(axis=1)
    if droops is not None:
        least = np.r_[least, np.where(droops.min(axis=1) < _NO_DROOP, 0.0, droops.min(axis=1))]
        most = np.r_[most, np.maximum(droops.max(axis=1), _NO_DROOP)]
    return (
        np.array([slope and rounded(slope, 4, up=False) for slope in least]),
        np.array([rounded(slope, 4, up=True) for slope in most]),
    )


def certificate_of(
    study: Study, controller: Controller, plants: Sequence[Plant], *, with_widest: bool = True
) -> Certificate:
    """`plants` are the unreduced ones at rest."""
    if controller is None:
        return not_covered("there is no controller")
    if reason := scope.unstable(plants) or scope.not_covered(study, plants, controller):
        return not_covered(reason)
    assert isinstance(controller, Policy)
    if size := scope.beyond_dense(plants):
        return Certificate(False, "skipped", f"The certificate is skipped: {size}.")
    if size := scope.too_large(study, plants, has_path=bool(controller.proportional_path)):
        return Certificate(False, "skipped", f"The certificate is skipped: {size}. Raise that to have one.")
    low, high = slope_ranges(controller.slopes, controller.droops_pu_per_hz)
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            found = _search(study, [SideClaim.of(study, plant, low, high) for plant in plants], with_widest)
    except ValueError as error:  # As LinAlgError is one. The runs and their verdict stand without it.
        found = not_covered(f"cosim's arithmetic fails on this loop ({error})")
    count = len(study.units)
    lows = low.tolist()
    highs = high.tolist()
    found = replace(
        found, low=lows[:count], high=highs[:count], droop_low=lows[count:], droop_high=highs[count:]
    )
    sides = [plant.side for plant in plants]
    return replace(found, buses=list(study.buses), sides=sides, base_mva=study.grid.base_mva)


def _search(study: Study, sides: list[SideClaim], with_widest: bool) -> Certificate:
    attempts = [] if any(side.grows for side in sides) else _attempts([side.claim for side in sides])
    curves = [_curve(side, attempt) for side, attempt in zip(sides, attempts, strict=False)]
    result = partial(Certificate, curves=curves)
    has_path = len(sides[0].claim.low) > len(study.units)
    reasons = scope.left_out(study)
    drifting = max(sides, key=lambda side: side.drift_per_s)
    if drifting.drift_per_s:
        reasons.append(scope.drifting(drifting.drift_per_s, drifting.name))

    if proofs := proofs_of(attempts):
        if reasons:
            text = f"{not_covered('; '.join(reasons)).text} {scope.conditional(proofs)}"
            return result(False, "not_covered", text, proofs=proofs)
        margin = min(proof.margin for proof in proofs)
        text = scope.certified(study, [side.name for side in sides], margin, has_path=has_path)
        return result(True, "holds", text, margin, proofs=proofs)
    if attempts and (refusal := attempts[-1].refusal):
        return result(False, "not_covered", not_covered(f"the verifier finds that {refusal}").text)

    side = sides[len(attempts) - 1] if attempts else next(side for side in sides if side.grows)
    obstacle = _blocking(study, side, attempts[-1]) if attempts else _growing(side)
    by_limits = bool(attempts and side.claim.limited.any())
    bent = bool((side.claim.high > 1.01 * side.claim.low).any())
    text = scope.blocked(obstacle, by_limits=by_limits, bent=bent)
    span = None
    inside = [replace(each.claim, within_limits=True) for each in sides] if by_limits else []
    if proofs := proofs_of(_attempts(inside)):
        text += f" {scope.conditional(proofs)}"
    elif with_widest and not has_path:  # One range does not serve two kinds of curve.
        proofs = _widest(study, sides)
        text += f" {scope.widest_range(proofs)}"
        span = (proofs[0].low[0], proofs[0].high[0]) if proofs else None
    return result(False, "not_found", text, proofs=proofs, obstacle=obstacle, widest=span)


def not_covered(reason: str) -> Certificate:
    """Return the outcome for a loop that the method does not apply to. `reason` is a clause."""
    return Certificate(False, "not_covered", f"Not covered by the certificate: {reason}.")


def _attempts(claims: Sequence[Claim]) -> list[Attempt]:
    """Up to the first that fails."""
    attempts: list[Attempt] = []
    for claim in claims:
        attempts.append(prove(claim, attempts[-1].fit.log_change if attempts else None))
        if attempts[-1].proof is None:
            break
    return attempts


def _widest(study: Study, sides: Sequence[SideClaim]) -> list[Proof]:
    own = sides[0].claim
    low = np.full(len(own.low), min(study.slope_floor, own.low.min()))
    wide = [SideClaim.of(study, side.point.loop.plant, low, 0 * low + own.high.max()) for side in sides]
    if any(side.grows for side in wide):
        return []
    return widest(
        [
            replace(side.claim, within_limits=side.claim.within_limits or bool(study.units.limited.any()))
            for side in wide
        ]
    )


def _curve(side: SideClaim, attempt: Attempt) -> MarginCurve:
    columns = attempt.fit.rad_s / (2 * np.pi), 1 - attempt.fit.gains
    return MarginCurve(side.name, *([float(f"{value:.4g}") for value in column] for column in columns))


def _blocking(study: Study, side: SideClaim, attempt: Attempt) -> Obstacle:
    rad_s, by_channel = attempt.fit.blocking()
    parts = np.bincount(
        np.r_[np.arange(len(side.claim.low)) % len(study.buses), np.flatnonzero(side.claim.limited)],
        by_channel,
    )
    leading = [unit for unit in np.argsort(-parts)[:NAMED_UNITS] if parts[unit] >= 0.2 * parts.max()]
    return Obstacle(rad_s / (2 * np.pi), [study.buses[unit] for unit in leading], side.name, grows=False)


def _growing(side: SideClaim) -> Obstacle:
    value = max(side.claim.modes, key=lambda value: (value.real > 0 and value.imag > 0, value.real))
    # The modal analysis names the units, unless the mode is too slow for it.
    same = (mode for mode in analyse([side.point]).modes if np.isclose(mode.real_per_s, value.real, atol=0))
    buses = next((list(mode.units) for mode in same), [])
    return Obstacle(float(value.imag / (2 * np.pi)), buses, side.name, grows=True)
