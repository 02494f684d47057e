"""Digests of what training depends on, to tell whether a policy was made for this very study."""

import hashlib
import json
from typing import Any

from cosim.core.versions import training_versions
from cosim.io.grids.reading import is_read_by_cosim
from cosim.study.study import Study
from cosim.study.tables.units import units_csv

# These count only where they are used, so that the digests of earlier releases still hold.
_OUTAGE_KEYS = ("generator_trips", "line_outages")
_NOISE_KEYS = ("mileage_weight", "mileage_budget_mw_per_min", "rms_weight", "load_range_mw")
_LATER_KEYS = {*_OUTAGE_KEYS, *_NOISE_KEYS, "load_noise_mw", "meter_noise_hz"}

_TRAINED_ON: dict[str, Any] = {
    "case": {"active_load", "inertia_scale", "inverter_buses"},
    "units": {"cost_power", "lag_s"},
    "control": {"law", "weight", "slope_floor", "slope_cap"},
    "communication": {"delay_s", "sample_s", "own_message"},
    "meters": {"filter_s", "washout_s"},
    "training": True,
    "swing": True,
    "tolerances": {"damping"},
}
_DIGEST_LENGTH = 16


def training_fingerprint(study: Study) -> str:
    """Return a digest of the problem that training solves for a study, which its policy records.

    File names, the seed and the number of epochs are no part of it, nor are events other than noise.
    """
    not_counted = {"training": {"seed", "epochs", *_LATER_KEYS}}
    parts = [
        study.settings.model_dump(include=_TRAINED_ON, exclude=not_counted),
        [file.sha256 for file in study.case_files],
        units_csv(study.units),
        repr(study.units.costs.base),
        study.graph.links.tolist(),
        study.graph.weights.tolist(),
        *_optional_parts(study),
    ]
    return _digest(parts)


def _optional_parts(study: Study) -> list[Any]:
    """Return a part for each later feature that a study uses. One that uses none keeps its first digest."""
    parts: list[Any] = []
    if is_read_by_cosim(study.case):
        # A policy trained on ANDES's reading of the same bytes was made for another grid.
        parts.append(["read by cosim", study.grid.frequency_hz])
    if study.grid.has_deadbands:
        # An earlier release trained on the response inside the deadbands.
        parts.append("outside the deadbands")
    if study.settings.communication.sample_s:
        # An earlier release kept the minimum damping on a filter in place of the hold.
        parts.append("the sampled loop's modes")

    areas = study.control_areas
    if areas.has_interchange:
        filter_s = study.settings.control.interchange_filter_s
        parts.append([areas.of_bus.tolist(), areas.bias_mw_per_hz.tolist(), filter_s])

    droop_caps = study.droop_caps_pu_per_hz
    if droop_caps is not None:
        parts.append(["proportional", droop_caps.tolist()])

    training = study.settings.training
    for key in _OUTAGE_KEYS:
        if count := getattr(training, key):
            parts.append([key, count])
    if training.sees_noise:
        parts.append(_noise_part(study))
    return parts


def _noise_part(study: Study) -> list[Any]:
    loads, meter_noise_hz = study.training_noise
    objective = study.settings.training.model_dump(include=set(_NOISE_KEYS))
    # Training draws noise of its own, so only its statistics count.
    load_statistics = [load.model_dump(exclude={"seed", "time_s", "duration_s"}) for load in loads]
    return [objective, load_statistics, meter_noise_hz, study.settings.quality.sample_s]


def training_recipe(
    study: Study, *, kind: str = "network", seed: int | None = None, epochs: int | None = None
) -> str:
    """Return a digest that two trainings share only if they give the same policy.

    The seed and the epochs are by default the study's.
    """
    settings = study.settings
    training = settings.training
    parts: list[Any] = [
        training_fingerprint(study),
        training_versions(),
        kind,
        training.seed if seed is None else seed,
        training.epochs if epochs is None else epochs,
    ]
    if settings.certificate.is_trained_for:
        limits = settings.certificate.model_dump(exclude={"required", "in_training"})
        parts.append([limits, study.dispatch_interval_s, settings.meters.has_errors])
    if training.generator_trips or training.line_outages:
        # Each trip or outage is first run in ANDES.
        run_settings = settings.model_dump(include={"simulation", "meters"})
        parts.append([run_settings, settings.dispatch.ramp_mw_per_min])
    return _digest(parts)


def _digest(parts: list[Any]) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:_DIGEST_LENGTH]
