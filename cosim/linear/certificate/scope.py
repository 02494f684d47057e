"""What a certificate covers. Each check returns its reason as a clause, or nothing if it has none."""

from collections.abc import Iterable, Sequence

import numpy as np

from cosim import verify
from cosim.control.controller import Controller, controller_features
from cosim.linear.algebra.size import too_large_for
from cosim.linear.modal.modes import frequency_hz
from cosim.linear.plant import DensePlant, Plant
from cosim.study.features import DEADBANDS, Feature, Use, features
from cosim.study.study import Study
from cosim.study.support import CERTIFICATE

_NAME_IN_MESSAGES = "the proof"


def unstable_grid(plants: Sequence[Plant]) -> str:
    """Return on which linearisation the bare grid is unstable, or "". Such a grid gets no proof of any kind.

    The rule is the verifier's, so that it refuses no proof for this reason later. It differs from
    `modes.is_unstable`, by which a case is refused, only for an oscillation of up to 0.001 rad/s that grows
    at up to 0.02/s. That is unstable there, and is a slow drift here.
    """
    for plant in plants:
        if not plant.growth_per_s:
            continue
        mode = verify.unstable_mode(plant.modes_below(0.0).eigenvalues)
        if mode is not None:
            name = f"a mode at {frequency_hz(np.array(mode)):.2f} Hz" if mode.imag else "a real mode"
            where = f" {plant.side}" if plant.side else ""
            return f"the grid is unstable with no controller{where}, where {name} grows at {mode.real:.2g}/s"
    return ""


def unsupported(study: Study, plants: Sequence[Plant] = (), controller: Controller = None) -> str:
    """Return what the method cannot cover in a study, its linearisations or its controller, or ""."""
    uses = controller_features(controller) + features(study)
    if not all(plant.load_signs for plant in plants):
        # A script's system may have deadbands that its study's grid lacks.
        uses.append(DEADBANDS)
    reasons = [str(study.grid.mismatch)] if study.grid.mismatch else []
    return "; ".join(reasons + _explained(CERTIFICATE.refused(uses), study))


def conditional_reasons(study: Study) -> list[str]:
    """Return the reasons why a proof for this study must assume that its units stay inside their limits."""
    uses = [use for use in features(study) if use.feature in CERTIFICATE.conditional]
    reserve_first = sorted(uses, key=lambda use: use.feature is not Feature.FINITE_RESERVE)
    return _explained(reserve_first, study)


def _explained(uses: Iterable[Use], study: Study) -> list[str]:
    """Return why each of these features stands in the way of a proof, without repeats."""
    every_unit = "every unit of an area" if study.control_areas.has_interchange else "every unit"
    memory = "ramp rates and stored energy are limits with a memory, which the proof leaves out"
    explanations = {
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
    reasons = (explanations.get(use.feature, f"the proof does not include {use.words}") for use in uses)
    return list(dict.fromkeys(reasons))


def beyond_settings(study: Study, plants: Sequence[Plant], *, has_proportional_path: bool) -> str:
    """Return which of `certificate.max_states` and `certificate.max_curves` the loop exceeds, or ""."""
    settings = study.settings.certificate
    states = max(plant.order for plant in plants)
    if states > settings.max_states:
        return f"the plant has {states:,} states, and certificate.max_states is {settings.max_states:,}"

    units = study.units
    curve_count = 2 * len(units) if has_proportional_path else len(units)
    # Where the reserve can run out, the proof leaves the limits aside.
    limit_count = 0 if units.can_run_out else units.limited.sum()
    count = curve_count + limit_count
    if count > settings.max_curves:
        return (
            f"the loop has {count:,} curves and limits, and certificate.max_curves is {settings.max_curves:,}"
        )
    return ""


def beyond_dense(plants: Sequence[Plant]) -> str:
    """Return that a plant is too large for the dense matrices that a proof needs, or ""."""
    return too_large_for(_NAME_IN_MESSAGES, max(plant.order for plant in plants))


def as_dense(plant: Plant) -> DensePlant:
    """Return the plant with dense matrices. One that is `beyond_dense` is refused."""
    return plant.dense(_NAME_IN_MESSAGES)
