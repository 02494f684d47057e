"""The sentences of a certificate's text."""

from collections.abc import Sequence

from cosim.core.errors import listing
from cosim.linear.certificate.record import Obstacle, Proof
from cosim.study.events.catalog import Outage
from cosim.study.study import Study

_NO_CERTIFICATE = "That is no certificate."


def certified(study: Study, sides: Sequence[str], margin: float, *, has_proportional_path: bool) -> str:
    """Return the text of a certificate that holds: what it covers, and what it says nothing of."""
    included = ["meters", "lags", "graph"]
    delay_s = study.settings.communication.delay_s
    if delay_s:
        included.append(f"message delay of {delay_s:g} s")
    if study.units.limited.any():
        included.append("units' limits")
    if has_proportional_path:
        included.append("proportional path")
    if study.control_areas.has_interchange:
        included.append("control areas")

    excluded = ["trips", "faults"]
    if study.settings.meters.noise_hz:
        excluded.append("noise")
    if study.dispatch_interval_s:
        excluded.append("the dispatch's changes of the offsets")
    if any(isinstance(event, Outage) for event in study.events):
        excluded.append("the loop while a unit or a link is out")

    model = "ANDES's linearisation of the grid at the initial operating point"
    if len(sides) > 1:
        model = (
            f"each of ANDES's linearisations of the grid at the initial operating point ({'; '.join(sides)})"
        )
        excluded.append("passing from one linearisation to another")
    return (
        f"Certified, with a margin of {margin:g}. On {model}, with its {', '.join(included[:-1])} and "
        f"{included[-1]}, the loop reaches its equilibrium from any state after any constant change of load, "
        f"for all curves within the policy's slopes. That says nothing of {', '.join(excluded)} or loss of "
        "synchronism."
    )


def conditional(proofs: Sequence[Proof]) -> str:
    """Return what is proved by proofs that assume more than a certificate may."""
    margin = min(proof.margin for proof in proofs)
    return (
        f"{_assumptions(proofs).capitalize()}, the linearised loop is proved to settle for all curves "
        f"within the policy's slopes, with a margin of {margin:g}. {_NO_CERTIFICATE}"
    )


def drifting(rate_per_s: float, side: str) -> str:
    """Return, as a clause, that the loop does not stop a drift of the bare grid."""
    where = f" {side}" if side else ""
    return (
        f"the bare grid has a mode that drifts at +{rate_per_s:.2g}/s{where}, and the units do not stop it, "
        "so the linearised loop does not settle"
    )


def growing_mode(obstacle: Obstacle, *, is_nonlinear: bool) -> str:
    """Return that a mode grows at the minimum slopes, which a nonlinear policy may never have all at once."""
    mode = f"mode at {obstacle.frequency_hz:.2g} Hz" if obstacle.frequency_hz else "real mode"
    text = f"No certificate: with every unit at its minimum slope, a {mode} grows{_side(obstacle)}"
    if obstacle.buses:
        text += f", mainly in {_units(obstacle)}"
    if is_nonlinear:
        return f"{text}. The policy need not have those slopes together."
    return f"{text}."


def search_blocked(obstacle: Obstacle, *, with_limits: bool) -> str:
    """Return where the search for a multiplier fell short."""
    limits = " with the limits of the units" if with_limits else ""
    return (
        f"No certificate was found{limits}. That alone does not show that the loop is unstable. The search "
        f"is blocked at {obstacle.frequency_hz:.2g} Hz{_side(obstacle)}, mainly by {_units(obstacle)}."
    )


def widest_range(proofs: Sequence[Proof]) -> str:
    """Return the range of slopes, common to all units, that these proofs are for, or that there is none."""
    if not proofs:
        return "Nor was one found for a range of slopes from control.slope_floor up."
    slopes = f"from {proofs[0].low[0]:g} to {proofs[0].high[0]:g} p.u./rad"
    assumptions = _assumptions(proofs)
    if assumptions:
        return f"{assumptions.capitalize()}, the widest range for all units is {slopes}. {_NO_CERTIFICATE}"
    return f"The widest range certified for all units is {slopes}."


def _assumptions(proofs: Sequence[Proof]) -> str:
    phrases = []
    if any(proof.without_drift for proof in proofs):
        phrases.append("with the bare grid's drift held still")
    if proofs[0].within_limits:
        phrases.append("while every unit stays inside its limits")
    return " and ".join(phrases)


def _side(obstacle: Obstacle) -> str:
    return f", {obstacle.side}" if obstacle.side else ""


def _units(obstacle: Obstacle) -> str:
    noun = "units" if len(obstacle.buses) > 1 else "unit"
    return f"the {noun} at bus {listing(obstacle.buses)}"
