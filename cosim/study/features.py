"""The optional features of a study, and which of them it uses."""

from collections.abc import Iterator, Sequence
from enum import Enum
from operator import attrgetter
from typing import NamedTuple

from cosim.study.costs.functions import PowerCost
from cosim.study.events.catalog import Event
from cosim.study.study import Study


class Feature(Enum):
    """Something that not every back end supports. Its value heads its row in the manual's table."""

    SWITCHING_EVENTS = "Trips, faults, and outages of units or links"
    CASE_EVENTS = "The case's own events"
    AC_DISPATCH = "AC dispatch in the loop"
    AREAS = "Control areas"
    RAMP_RATES = "Ramp rates"
    STORAGE = "Stored energy"
    FINITE_RESERVE = "Limits on every unit of an area"
    METER_ERRORS = "Meter noise and bias"
    MESSAGE_DELAY = "Delayed messages"
    SAMPLED_MESSAGES = "Sampled messages"
    NONLINEAR_MESSAGES = "The marginal law with costs that are not quadratic"
    DEADBANDS = "Governor deadbands"
    SAMPLED_CONTROLLER = "A sampled controller, such as AGC"
    CONTINGENCY_TRAINING = "Training on trips and line outages"
    NOISE_TRAINING = "Training for mileage or rms frequency"
    CERTIFIED_TRAINING = "Training for a certificate"


class Use(NamedTuple):
    """One use of a feature, with the key or column that turns it on and the words that name it."""

    feature: Feature
    field: str
    words: str


DEADBANDS = Use(Feature.DEADBANDS, "case.file", "the grid's deadbands")

# A key turns its feature on when it is set to anything but zero.
_KEYS = {
    "case.keep_events": Feature.CASE_EVENTS,
    "dispatch.interval_s": Feature.AC_DISPATCH,
    "meters.noise_hz": Feature.METER_ERRORS,
    "meters.bias_spread_hz": Feature.METER_ERRORS,
    "meters.bias_hz": Feature.METER_ERRORS,
    "communication.delay_s": Feature.MESSAGE_DELAY,
    "communication.sample_s": Feature.SAMPLED_MESSAGES,
    "training.generator_trips": Feature.CONTINGENCY_TRAINING,
    "training.line_outages": Feature.CONTINGENCY_TRAINING,
    "training.mileage_weight": Feature.NOISE_TRAINING,
    "training.mileage_budget_mw_per_min": Feature.NOISE_TRAINING,
    "training.rms_weight": Feature.NOISE_TRAINING,
    "certificate.required": Feature.CERTIFIED_TRAINING,
    "certificate.in_training": Feature.CERTIFIED_TRAINING,
}


def features(study: Study, events: Sequence[Event] | None = None) -> list[Use]:
    """Return each use of an optional feature in a study, with its own events or with these instead."""
    events = study.events if events is None else events
    return [*_from_keys(study), *_from_grid_and_units(study), *_from_events(events)]


def _from_keys(study: Study) -> Iterator[Use]:
    for key, feature in _KEYS.items():
        value = attrgetter(key)(study.settings)
        is_on = any(value.values()) if isinstance(value, dict) else bool(value)
        if is_on:
            yield Use(feature, key, key)


def _from_grid_and_units(study: Study) -> Iterator[Use]:
    units = study.units
    if study.control_areas.has_interchange:
        yield Use(Feature.AREAS, "control.areas", "control.areas")
    if units.hardware.ramped.any():
        yield Use(Feature.RAMP_RATES, "ramp_mw_per_min", "ramp_mw_per_min")
    if units.hardware.stores.any():
        yield Use(Feature.STORAGE, "energy_mwh", "energy_mwh")
    if units.can_run_out:
        yield Use(Feature.FINITE_RESERVE, "max_mw", "limits on every unit")
    if study.settings.control.law == "marginal" and units.costs.base != PowerCost(2):
        yield Use(Feature.NONLINEAR_MESSAGES, "control.law", "the 'marginal' law with these costs")
    if study.grid.has_deadbands:
        yield DEADBANDS


def _from_events(events: Sequence[Event]) -> Iterator[Use]:
    for event in events:
        if not event.changes_load_alone:
            yield Use(Feature.SWITCHING_EVENTS, "events", f"the event '{event}'")
