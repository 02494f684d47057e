"""How well frequency is held while the load moves, and what that asks of the units."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cosim.checks.figures.durations import time_above_s
from cosim.core.types import Array
from cosim.dispatch.over_time import cheapest_mw
from cosim.simulate.run import Run, furthest_deviation_hz
from cosim.study.events.moving import MINUTE_S
from cosim.study.study import Study

# BAAL's frequency trigger limits lie this many ε1 from nominal.
_TRIGGER_EPSILONS = 3
_HOUR_S = 3600
_ROUNDING_S = 1e-6
_RELATIVE_COST_ROUNDING = 1e-9


class Performance(NamedTuple):
    """Control performance by NERC's standard BAL-001-2, with an entry for each control area.

    Attributes:
        cps1_percent: The score by Control Performance Standard 1. The standard requires 100.
        baal_minutes: The most consecutive minutes with the ACE beyond the Balancing Authority ACE Limit.
    """

    cps1_percent: Array
    baal_minutes: Array


def control_performance(
    time_s: Array, deviation_hz: Array, ace_mw: Array, bias_mw_per_hz: Array | float, epsilon_hz: float
) -> Performance:
    """Return CPS1 and BAAL for samples that start at time zero. `ace_mw` has the shape (samples, areas).

    Each sample holds until the next. A last part of a minute counts in CPS1 by its length, and in BAAL as a
    whole minute.
    """
    minute_of_sample = ((time_s[:-1] + _ROUNDING_S) // MINUTE_S).astype(int)
    intervals_s = np.diff(time_s)
    minute_lengths_s = np.bincount(minute_of_sample, intervals_s)

    def minute_means(values: Array) -> Array:
        return np.bincount(minute_of_sample, intervals_s * values[:-1]) / minute_lengths_s

    # These have the shape (areas, minutes).
    mean_ace_hz = np.array([minute_means(ace_hz) for ace_hz in (ace_mw / bias_mw_per_hz).T])
    compliance_factors = mean_ace_hz * minute_means(deviation_hz) / epsilon_hz**2
    # The limit is ACE = bias · (3 ε1)² / Δf, on the side where the area makes frequency worse.
    within_baal = compliance_factors <= _TRIGGER_EPSILONS**2

    return Performance(
        cps1_percent=100 * (2 - np.average(compliance_factors, axis=1, weights=minute_lengths_s)),
        baal_minutes=np.array([_longest_violation(minutes) for minutes in within_baal]),
    )


def _longest_violation(compliant: Array) -> int:
    """Return the length of the longest stretch of false values."""
    compliant_indices = np.flatnonzero(np.r_[True, compliant, True])
    return np.diff(compliant_indices).max() - 1


def can_violate_baal(study: Study, run: Run) -> bool:
    """Return whether the load moves for longer than BAAL allows the ACE to be beyond its limit."""
    moving = run.timeline.moving
    moving_s = moving.end_s - moving.start_s if moving else 0.0
    return moving_s > study.settings.quality.baal_minutes * MINUTE_S + _ROUNDING_S


def mean_deviation_hz(time_s: Array, run: Run) -> Array:
    """Return the deviation of the system frequency at these times."""
    return np.interp(time_s, run.time_s, run.system_deviation_hz)


def unit_mileage_mw(study: Study, run: Run) -> Array:
    """Return how far each unit's injection moves, up and down, from the first event to the end of the run.

    The mileage of noise grows with the rate at which it is sampled. So while the load moves, or with noisy
    meters, the injection is read once in each `quality.sample_s`.
    """
    time_s = run.time_s[run.after_event]
    if study.settings.meters.noise_hz:
        time_s = _sample_times_s(study, run.timeline.first_event_s, time_s[-1])
    moving = run.timeline.moving
    if moving:
        steady_times_s = time_s[(time_s < moving.start_s) | (time_s > moving.end_s)]
        time_s = np.union1d(steady_times_s, _sample_times_s(study, moving.start_s, moving.end_s))
    return _movement_mw(_at_times(time_s, run, run.traces.injection_mw))


def _at_times(time_s: Array, run: Run, trace: Array) -> Array:
    """Return each column of one of the run's traces, interpolated at these times."""
    return np.column_stack([np.interp(time_s, run.time_s, column) for column in trace.T])


def _sample_times_s(study: Study, start_s: float, end_s: float) -> Array:
    """Return a time in each `quality.sample_s` from the start on, and the end."""
    return np.r_[np.arange(start_s, end_s - _ROUNDING_S, study.settings.quality.sample_s), end_s]


def _movement_mw(injection_mw: Array) -> Array:
    return np.abs(np.diff(injection_mw, axis=0)).sum(axis=0)


class Quality:
    """The figures of a completed run over the time in which its load moves.

    Attributes:
        duration_s: How long the load moves.
        rms_hz: The rms deviation of the system frequency in that time.
    """

    def __init__(self, study: Study, run: Run) -> None:
        moving = run.timeline.moving
        assert moving
        self._study = study
        self._run = run
        self._settings = study.settings.quality
        self._time_s = _sample_times_s(study, moving.start_s, moving.end_s)
        self._deviation_hz = mean_deviation_hz(self._time_s, run)
        self.duration_s = moving.end_s - moving.start_s
        self.rms_hz = float(np.sqrt(self._time_average(self._deviation_hz**2)))

    @cached_property
    def outside_band(self) -> float:
        """The share of the time in which any machine's frequency is outside the band.

        It is taken from every step, because a swing can be in phase with the samples and so go unseen.
        """
        run = self._run
        time_s = run.time_s.clip(self._time_s[0], self._time_s[-1])
        furthest_hz = np.interp(time_s, run.time_s, furthest_deviation_hz(run.traces.deviation_hz))
        return time_above_s(time_s, furthest_hz, self._settings.band_hz) / self.duration_s

    @cached_property
    def performance(self) -> Performance:
        """CPS1 and BAAL for each control area. A single area has no interchange, so its bias cancels."""
        bias_mw_per_hz = self._study.control_areas.bias_mw_per_hz
        interchange_error_mw = _at_times(self._time_s, self._run, self._run.traces.interchange_error_mw)
        ace_mw = np.outer(self._deviation_hz, bias_mw_per_hz) + interchange_error_mw
        elapsed_s = self._time_s - self._time_s[0]
        epsilon_hz = self._settings.epsilon_hz
        return control_performance(elapsed_s, self._deviation_hz, ace_mw, bias_mw_per_hz, epsilon_hz)

    @property
    def mileage_mw(self) -> Array:
        """Each unit's mileage over the whole run."""
        return unit_mileage_mw(self._study, self._run)

    def scores(self) -> dict[str, Any]:
        """Return the figures by their names in a `RunRow`. CPS1 and BAAL are those of the worst area."""
        injection_mw = _at_times(self._time_s, self._run, self._run.traces.injection_mw)
        mean_cost = self._mean_cost(injection_mw)
        excess_cost = mean_cost - self._mean_cost(cheapest_mw(self._study.units, injection_mw))
        is_significant = abs(excess_cost) > _RELATIVE_COST_ROUNDING * abs(mean_cost)
        return {
            "rms_hz": self.rms_hz,
            "outside_band_s": self.outside_band * self.duration_s,
            "cps1_percent": self.performance.cps1_percent.min(),
            "baal_minutes": self.performance.baal_minutes.max(),
            "mileage_mw_per_min": _movement_mw(injection_mw).sum() / self.duration_s * MINUTE_S,
            "energy_up_mwh": self._positive_energy_mwh(injection_mw),
            "energy_down_mwh": self._positive_energy_mwh(-injection_mw),
            "mean_cost": mean_cost,
            "excess_cost": excess_cost if is_significant else 0.0,
        }

    def _time_average(self, values: Array) -> float:
        return float(np.trapezoid(values, self._time_s) / self.duration_s)

    def _mean_cost(self, injection_mw: Array) -> float:
        units = self._study.units
        return self._time_average(units.costs.reported_total(injection_mw / units.base_mva))

    def _positive_energy_mwh(self, power_mw: Array) -> float:
        """Return the energy of all units together, counting each only while its power is positive."""
        return np.trapezoid(np.maximum(power_mw, 0).sum(axis=1), self._time_s) / _HOUR_S
