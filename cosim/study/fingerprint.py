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


def training_fingerprint(study: Study) -> str:
    """File names, the seed and the number of epochs are no part of it, nor are events other than noise."""
    settings = study.settings.model_dump(
        include={
            "case": {"active_load", "inertia_scale", "inverter_buses"},
            "units": {"cost_power", "lag_s"},
            "control": {"law", "weight", "slope_floor", "slope_cap"},
            "communication": {"delay_s", "sample_s", "own_message"},
            "meters": {"filter_s", "washout_s"},
            "training": True,
            "swing": True,
            "tolerances": {"damping"},
        },
        exclude={"training": {"seed", "epochs", *_LATER_KEYS}},
    )
    parts = [
        settings,
        [file.sha256 for file in study.case_files],
        units_csv(study.units),
        repr(study.units.costs.base),
        study.graph.links.tolist(),
        study.graph.weights.tolist(),
    ]
    if is_read_by_cosim(study.case):
        # A policy trained on ANDES's reading of the same bytes was made for another grid.
        parts.append(["read by cosim", study.grid.frequency_hz])
    if study.grid.has_deadbands:
        # An earlier release trained on the response inside the deadbands.
        parts.append("outside the deadbands")
    if study.settings.communication.sample_s:
        # An earlier release kept the floor on a filter in place of the hold.
        parts.append("the sampled loop's modes")
    areas = study.areas
    if areas.has_interchange:
        filter_s = study.settings.control.interchange_filter_s
        parts.append([areas.of_bus.tolist(), areas.bias_mw_per_hz.tolist(), filter_s])
    if (caps := study.droop_caps_pu_per_hz) is not None:
        parts.append(["proportional", caps.tolist()])
    training = study.settings.training
    parts += [[key, count] for key in _OUTAGE_KEYS if (count := getattr(training, key))]
    if training.sees_noise:
        loads, noise_hz = study.training_noise
        drawn = [load.model_dump(exclude={"seed", "time_s", "duration_s"}) for load in loads]
        parts.append(
            [training.model_dump(include={*_NOISE_KEYS}), drawn, noise_hz, study.settings.quality.sample_s]
        )
    return _digest(parts)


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
        # Each of these is first run in ANDES.
        parts.append(
            [settings.model_dump(include={"simulation", "meters"}), settings.dispatch.ramp_mw_per_min]
        )
    return _digest(parts)


def _digest(parts: list[Any]) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:16]
