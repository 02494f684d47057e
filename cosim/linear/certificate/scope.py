"""What a certificate covers in a study, and the words for it."""

from collections.abc import Iterable, Sequence

import numpy as np

from cosim import verify
from cosim.control.controller import Controller, controller_features
from cosim.core.errors import listing
from cosim.linear.algebra.size import too_large_for
from cosim.linear.certificate.record import Obstacle, Proof
from cosim.linear.modal.modes import frequency_hz
from cosim.linear.plant import DensePlant, Plant
from cosim.study.events.catalog import LinkFailure, UnitDropout
from cosim.study.features import DEADBANDS, Feature, Use, features
from cosim.study.study import Study
from cosim.study.support import CERTIFICATE

_NAME = "the proof"
_NO_CERTIFICATE = "That is no certificate."


def left_out(study: Study) -> list[str]:
    """Return the reasons why a proof for this study's units can only be conditional."""
    uses = [use for use in features(study) if use.feature in CERTIFICATE.conditional]
    return _reasons(sorted(uses, key=lambda use: use.feature is not Feature.FINITE_RESERVE), study)


def _reasons(uses: Iterable[Use], study: Study) -> list[str]:
    """Return why each of these features stands in the way of a proof, without repeats."""
    every_unit = "every unit of an area" if study.areas.has_interchange else "every unit"
    memory = "ramp rates and stored energy are limits with a memory, which the proof leaves out"
    explained = {
        Feature.FINITE_RESERVE: (
            f"{every_unit} has a limit, so a change of load beyond the reserve has no equilibrium to reach"
        ),
        Feature.RAMP_RATES: memory,
        Feature.STORAGE: memory,
        Feature.NONLINEAR_MESSAGES: (
            "under the 'marginal' law these costs make each message a second curve, whose slope has no "
            "bounds (the 'scaled' law has the same equilibrium, and is covered)"
        ),
        Feature.SAMPLED_MESSAGES: "sampled messages (communication.sample_s) make the loop vary with time",
        Feature.DEADBANDS: "the grid has deadbands, so no one linearisation holds for every size of step",
        Feature.SAMPLED_CONTROLLER: "a sampled controller has no curves",
    }
    reasons = (explained.get(use.feature, f"the proof does not include {use.words}") for use in uses)
    return list(dict.fromkeys(reasons))


def unstable(plants: Sequence[Plant]) -> str:
    """Say on which side the grid is unstable by itself, if on any. Such a grid gets no proof of any kind."""
    for plant in plants:
        if not plant.growth_per_s:
            continue
        if mode := verify.unstable_mode(plant.modes_below(0.0).eigenvalues):
            kind = f"a mode at {frequency_hz(np.array(mode)):.2f} Hz" if mode.imag else "a real mode"
            where = f" {plant.side}" if plant.side else ""
            return f"the grid is unstable with no controller{where}, where {kind} grows at {mode.real:.2g}/s"
    return ""


def not_covered(study: Study, plants: Sequence[Plant] = (), controller: Controller = None) -> str:
    """Return what the method cannot cover in a study, its linearisations or its controller, or ""."""
    uses = controller_features(controller) + features(study)
    if not all(plant.load_signs for plant in plants):
        # A script's system may have deadbands that its study's grid lacks.
        uses.append(DEADBANDS)
    reasons = [str(study.grid.mismatch)] if study.grid.mismatch else []
    return "; ".join(reasons + _reasons(CERTIFICATE.refused(uses), study))


def too_large(study: Study, plants: Sequence[Plant], *, has_path: bool) -> str:
    settings = study.settings.certificate
    limited = study.units.limited
    states = max(plant.order for plant in plants)
    count = len(limited) * (1 + has_path) + limited.sum() * (not study.units.can_run_out)
    if states > settings.max_states:
        return f"the plant has {states:,} states, and certificate.max_states is {settings.max_states:,}"
    if count > settings.max_curves:
        return (
            f"the loop has {count:,} curves and limits, and certificate.max_curves is {settings.max_curves:,}"
        )
    return ""


def beyond_dense(plants: Sequence[Plant]) -> str:
    return too_large_for(_NAME, max(plant.order for plant in plants))


def as_dense(plant: Plant) -> DensePlant:
    return plant.dense(_NAME)


def drifting(rate_per_s: float, side: str) -> str:
    where = f" {side}" if side else ""
    return (
        f"the bare grid has a mode that drifts at +{rate_per_s:.2g}/s{where}, and the units do not stop it, "
        "so the linearised loop does not settle"
    )


def certified(study: Study, sides: Sequence[str], margin: float, *, has_path: bool) -> str:
    parts = ["meters", "lags", "graph"]
    delay_s = study.settings.communication.delay_s
    parts += [f"message delay of {delay_s:g} s"] if delay_s else []
    parts += ["units' limits"] if study.units.limited.any() else []
    parts += ["proportional path"] * has_path
    parts += ["control areas"] if study.areas.has_interchange else []
    model = "ANDES's linearisation of the grid at rest"
    outside = ["trips", "faults", *["noise"] * bool(study.settings.meters.noise_hz)]
    outside += ["the dispatch's changes of the offsets"] * bool(study.dispatch_interval_s)
    if any(isinstance(event, LinkFailure | UnitDropout) for event in study.events):
        outside.append("the loop while a unit or a link is out")
    if len(sides) > 1:
        model = f"each of ANDES's linearisations of the grid at rest ({'; '.join(sides)})"
        outside.append("passing from one linearisation to another")
    return (
        f"Certified, with a margin of {margin:g}. On {model}, with its {', '.join(parts[:-1])} and "
        f"{parts[-1]}, the loop reaches its equilibrium from any state after any constant change of load, "
        f"for all curves within the policy's slopes. That says nothing of {', '.join(outside)} or loss of "
        "synchronism."
    )


def conditional(proofs: Sequence[Proof]) -> str:
    margin = min(proof.margin for proof in proofs)
    return (
        f"{_conditions(proofs).capitalize()}, the linearised loop is proved to settle for all curves "
        f"within the policy's slopes, with a margin of {margin:g}. {_NO_CERTIFICATE}"
    )


def blocked(obstacle: Obstacle, *, by_limits: bool, bent: bool) -> str:
    units = f"the unit{'s' * (len(obstacle.buses) > 1)} at bus {listing(obstacle.buses)}"
    side = f", {obstacle.side}" * bool(obstacle.side)
    hz = f"{obstacle.frequency_hz:.2g} Hz"
    if obstacle.grows:
        mode = f"mode at {hz}" if obstacle.frequency_hz else "real mode"
        mainly = f", mainly in {units}" * bool(obstacle.buses)
        doubt = " The policy need not have those slopes together." * bent
        return f"No certificate: with every unit at its least slope, a {mode} grows{side}{mainly}.{doubt}"
    limits = " with the limits of the units" * by_limits
    return (
        f"No certificate was found{limits}. That alone does not show that the loop is unstable. The search "
        f"is blocked at {hz}{side}, mainly by {units}."
    )


def widest_range(proofs: Sequence[Proof]) -> str:
    if not proofs:
        return "Nor was one found for a range of slopes from control.slope_floor up."
    slopes = f"from {proofs[0].low[0]:g} to {proofs[0].high[0]:g} p.u./rad"
    if conditions := _conditions(proofs):
        return f"{conditions.capitalize()}, the widest range for all units is {slopes}. {_NO_CERTIFICATE}"
    return f"The widest range certified for all units is {slopes}."


def _conditions(proofs: Sequence[Proof]) -> str:
    words = ["with the bare grid's drift held still"] * any(proof.without_drift for proof in proofs)
    words += ["while every unit stays inside its limits"] * proofs[0].within_limits
    return " and ".join(words)
