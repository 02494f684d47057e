"""The certificate of a policy on a study's linearisations."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cosim.control.controller import Controller
from cosim.control.policy import Policy
from cosim.core.types import Array
from cosim.linear.certificate import scope, wording
from cosim.linear.certificate.proving import Attempt, proofs_of, prove_in_turn, widest
from cosim.linear.certificate.record import Certificate, MarginCurve, Obstacle, Proof
from cosim.linear.certificate.rounding import slope_ranges
from cosim.linear.certificate.sides import SideClaim
from cosim.linear.plant import Plant
from cosim.linear.slopes import SlopeRanges, Slopes
from cosim.linear.stability import NAMED_UNITS, analyse
from cosim.study.study import Study

_NONLINEAR_FROM = 1.01
"""A curve whose slopes differ by more than this factor is no straight line."""
_MIN_PARTICIPATION = 0.2
"""A unit is named as blocking the search only if it takes this share of the part of the leading one."""


def certificate_of(
    study: Study, controller: Controller, plants: Sequence[Plant], *, with_widest: bool = True
) -> Certificate:
    """Return the outcome of the search for a controller's stability certificate.

    Args:
        study: The study that it runs in.
        controller: The controller. Only a `Policy` can have a certificate.
        plants: The unreduced plants at the initial operating point, one for each linearisation.
        with_widest: Whether to look for the widest range of slopes that has one, if the policy has none.
    """
    if controller is None:
        return not_covered("there is no controller")
    reason = scope.unstable_grid(plants) or scope.unsupported(study, plants, controller)
    if reason:
        return not_covered(reason)
    assert isinstance(controller, Policy)
    reason = scope.beyond_dense(plants)
    if reason:
        return Certificate(False, "skipped", f"The certificate is skipped: {reason}.")
    reason = scope.beyond_settings(study, plants, has_proportional_path=bool(controller.proportional_path))
    if reason:
        return Certificate(False, "skipped", f"The certificate is skipped: {reason}. Raise that to have one.")

    ranges = slope_ranges(controller.slopes, controller.droops_pu_per_hz)
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            sides = [SideClaim.of(study, plant, ranges) for plant in plants]
            outcome = _search(study, sides, with_widest)
    except ValueError as error:  # LinAlgError is one. The runs and their verdict stand without a certificate.
        outcome = not_covered(f"cosim's arithmetic fails on this loop ({error})")
    return replace(
        outcome,
        buses=list(study.buses),
        low=ranges.low.integral.tolist(),
        high=ranges.high.integral.tolist(),
        droop_low=_proportional_list(ranges.low),
        droop_high=_proportional_list(ranges.high),
        sides=[plant.side for plant in plants],
        base_mva=study.grid.base_mva,
    )


def not_covered(reason: str) -> Certificate:
    """Return the outcome for a loop that the method does not apply to. `reason` is a clause."""
    return Certificate(False, "not_covered", f"Not covered by the certificate: {reason}.")


def _proportional_list(slopes: Slopes) -> list[float]:
    return [] if slopes.proportional is None else slopes.proportional.tolist()


def _search(study: Study, sides: list[SideClaim], with_widest: bool) -> Certificate:
    """Return the outcome of trying to prove the claims of all linearisations."""
    growing = next((side for side in sides if side.grows), None)
    if growing:
        outcome = _with_growing_mode(growing)
    else:
        attempts = prove_in_turn([side.claim for side in sides])
        outcome = _of_attempts(study, sides, attempts)
        curves = [_margin_curve(side, attempt) for side, attempt in zip(sides, attempts, strict=False)]
        outcome = replace(outcome, curves=curves)

    # One range of slopes does not serve two kinds of curve.
    may_have_widest = with_widest and not sides[0].claim.ranges.has_proportional_path
    if outcome.status == "not_found" and not outcome.proofs and may_have_widest:
        proofs = _widest_proofs(study, sides)
        return replace(
            outcome,
            text=f"{outcome.text} {wording.widest_range(proofs)}",
            proofs=proofs,
            widest=(proofs[0].low[0], proofs[0].high[0]) if proofs else None,
        )
    return outcome


def _of_attempts(study: Study, sides: list[SideClaim], attempts: list[Attempt]) -> Certificate:
    """Return the outcome of attempts that go up to the first linearisation without a proof."""
    proofs = proofs_of(attempts)
    if proofs:
        return _with_proofs(study, sides, proofs)
    failed = attempts[-1]
    if failed.refusal:
        return not_covered(f"the verifier finds that {failed.refusal}")

    side = sides[len(attempts) - 1]
    obstacle = _blocking_obstacle(study, side, failed)
    with_limits = side.claim.channels.limit_count > 0
    text = wording.search_blocked(obstacle, with_limits=with_limits)
    if with_limits:
        proofs = proofs_of(prove_in_turn([replace(each.claim, within_limits=True) for each in sides]))
    if proofs:
        text += f" {wording.conditional(proofs)}"
    return Certificate(False, "not_found", text, proofs=proofs, obstacle=obstacle)


def _with_proofs(study: Study, sides: list[SideClaim], proofs: list[Proof]) -> Certificate:
    """Return a certificate that holds, unless the claims had to assume more than one may."""
    reasons = scope.conditional_reasons(study)
    drifting = max(sides, key=lambda side: side.drift_per_s)
    if drifting.drift_per_s:
        reasons.append(wording.drifting(drifting.drift_per_s, drifting.name))
    if reasons:
        outcome = not_covered("; ".join(reasons))
        return replace(outcome, text=f"{outcome.text} {wording.conditional(proofs)}", proofs=proofs)

    margin = min(proof.margin for proof in proofs)
    names = [side.name for side in sides]
    has_proportional_path = sides[0].claim.ranges.has_proportional_path
    text = wording.certified(study, names, margin, has_proportional_path=has_proportional_path)
    return Certificate(True, "holds", text, margin, proofs=proofs)


def _with_growing_mode(side: SideClaim) -> Certificate:
    """Return the outcome for a loop that is unstable at the minimum slopes."""
    # The fastest growing swing is named, and a real mode only if no swing grows.
    eigenvalue = max(side.claim.modes, key=lambda value: (value.real > 0 and value.imag > 0, value.real))
    # The modal analysis names its units, unless the mode is too slow for that to list it.
    listed = analyse([side.point]).modes
    same = [mode for mode in listed if np.isclose(mode.real_per_s, eigenvalue.real, atol=0)]
    buses = list(same[0].units) if same else []
    obstacle = Obstacle(float(eigenvalue.imag / (2 * np.pi)), buses, side.name, grows=True)

    channels = side.claim.channels
    is_nonlinear = bool((channels.high > _NONLINEAR_FROM * channels.low).any())
    text = wording.growing_mode(obstacle, is_nonlinear=is_nonlinear)
    return Certificate(False, "not_found", text, obstacle=obstacle)


def _blocking_obstacle(study: Study, side: SideClaim, attempt: Attempt) -> Obstacle:
    """Return where the best multiplier has its smallest margin, and the units that take most part there."""
    blocking = attempt.fit.blocking()
    by_unit = np.bincount(side.claim.channels.units, blocking.participation)
    leading = np.argsort(-by_unit)[:NAMED_UNITS]
    buses = [study.buses[unit] for unit in leading if by_unit[unit] >= _MIN_PARTICIPATION * by_unit.max()]
    return Obstacle(blocking.rad_s / (2 * np.pi), buses, side.name, grows=False)


def _widest_proofs(study: Study, sides: Sequence[SideClaim]) -> list[Proof]:
    """Return proofs for the widest range of slopes that is common to all units, if any has one.

    It starts at `control.slope_floor` or the policy's minimum, and ends at or below the policy's maximum.
    """
    low, high = sides[0].claim.ranges
    common = SlopeRanges(
        low=Slopes(np.full(len(study.units), min(study.slope_floor, low.integral.min()))),
        high=Slopes(np.full(len(study.units), high.integral.max())),
    )
    wide_sides = [SideClaim.of(study, side.plant, common) for side in sides]
    if any(side.grows for side in wide_sides):
        return []
    claims = [side.claim for side in wide_sides]
    if study.units.limited.any():
        claims = [replace(claim, within_limits=True) for claim in claims]
    return widest(claims)


def _margin_curve(side: SideClaim, attempt: Attempt) -> MarginCurve:
    def to_four_digits(values: Array) -> list[float]:
        return [float(f"{value:.4g}") for value in values]

    frequency_hz = attempt.fit.rad_s / (2 * np.pi)
    return MarginCurve(side.name, to_four_digits(frequency_hz), to_four_digits(1 - attempt.fit.gains))
