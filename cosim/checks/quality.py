"""How well frequency is held while the load moves, and what that asks of the units."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cosim.checks.durations import time_above_s
from cosim.core.types import Array
from cosim.dispatch.over_time import cheapest_mw
from cosim.simulate.run import Run, furthest_deviation_hz
from cosim.study.events.moving import MINUTE_S
from cosim.study.study import Study

# BAAL's frequency trigger limits lie this many ε1 from nominal.
_TRIGGER = 3
_HOUR_S = 3600
_ROUNDING_S = 1e-6


class Performance(NamedTuple):
    """By NERC's standard BAL-001-2, for each control area."""

    cps1_percent: Array
    baal_minutes: Array
    """The most minutes in a row with the ACE beyond its limit."""


def control_performance(
    time_s: Array, deviation_hz: Array, ace_mw: Array, bias_mw_per_hz: Array | float, epsilon_hz: float
) -> Performance:
    """Score samples that start at time zero, with a column of ACE for each area.

    Each sample stands for the time until the next. A last part of a minute counts in CPS1 by its length, and
    for BAAL as a minute.
    """
    minute = ((time_s[:-1] + _ROUNDING_S) // MINUTE_S).astype(int)
    intervals_s = np.diff(time_s)
    lengths_s = np.bincount(minute, intervals_s)

    def means(values: Array) -> Array:
        return np.bincount(minute, intervals_s * values[:-1]) / lengths_s

    factors = (
        np.array([means(ace) for ace in (ace_mw / bias_mw_per_hz).T]) * means(deviation_hz) / epsilon_hz**2
    )
    cps1_percent = 100 * (2 - np.average(factors, axis=1, weights=lengths_s))
    # The limit is ACE = bias · (3 ε1)² / Δf, on the side where the area makes frequency worse.
    within = [np.flatnonzero(np.r_[True, row <= _TRIGGER**2, True]) for row in factors]
    return Performance(cps1_percent, np.array([np.diff(at).max() - 1 for at in within]))


def at_times(time_s: Array, run: Run, values: Array) -> Array:
    return np.column_stack([np.interp(time_s, run.time_s, column) for column in values.T])


def mean_deviation_hz(time_s: Array, run: Run) -> Array:
    """Return the deviation of the system frequency at these times."""
    return np.interp(time_s, run.time_s, run.system_deviation_hz)


def _sample_times_s(study: Study, start_s: float, end_s: float) -> Array:
    """Return a time in each `quality.sample_s` from the start on, and the end."""
    return np.r_[np.arange(start_s, end_s - _ROUNDING_S, study.settings.quality.sample_s), end_s]


def unit_mileage_mw(study: Study, run: Run) -> Array:
    """Return how far each unit's injection moves, up and down, from the first event to the end of the run.

    The path of noise is the longer the more closely it is followed. So while the load moves, or with noisy
    meters, the injection is read once in each `quality.sample_s`.
    """
    time_s = run.time_s[run.after_event]
    if study.settings.meters.noise_hz:
        time_s = _sample_times_s(study, run.timeline.first_event_s, time_s[-1])
    if run.timeline.moving:
        outside = (time_s < run.timeline.moving.start_s) | (time_s > run.timeline.moving.end_s)
        time_s = np.union1d(
            time_s[outside], _sample_times_s(study, run.timeline.moving.start_s, run.timeline.moving.end_s)
        )
    return _movement_mw(at_times(time_s, run, run.traces.injection_mw))


def _movement_mw(injection_mw: Array) -> Array:
    return np.abs(np.diff(injection_mw, axis=0)).sum(axis=0)


class Quality:
    """The scores of a completed run over the time in which its load moves."""

    def __init__(self, study: Study, run: Run) -> None:
        assert run.timeline.moving
        self._study = study
        self._run = run
        self._settings = study.settings.quality
        self._time_s = _sample_times_s(study, run.timeline.moving.start_s, run.timeline.moving.end_s)
        self.duration_s = run.timeline.moving.end_s - run.timeline.moving.start_s
        self._deviation_hz = mean_deviation_hz(self._time_s, run)
        self.rms_hz = float(np.sqrt(self._mean(self._deviation_hz**2)))

    def _mean(self, values: Array) -> float:
        return float(np.trapezoid(values, self._time_s) / self.duration_s)

    @cached_property
    def outside_band(self) -> float:
        """The share of the time in which any machine is outside the band.

        It is taken from every step, since a swing can keep time with the samples.
        """
        run = self._run
        time_s = run.time_s.clip(self._time_s[0], self._time_s[-1])
        furthest_hz = np.interp(time_s, run.time_s, furthest_deviation_hz(run.traces.deviation_hz))
        return time_above_s(time_s, furthest_hz, self._settings.band_hz) / self.duration_s

    @cached_property
    def performance(self) -> Performance:
        """A grid that is one area has no interchange, and its bias then cancels."""
        run = self._run
        bias = self._study.areas.bias_mw_per_hz
        ace_mw = np.outer(self._deviation_hz, bias)
        ace_mw += at_times(self._time_s, run, run.traces.interchange_error_mw)
        elapsed_s = self._time_s - self._time_s[0]
        return control_performance(elapsed_s, self._deviation_hz, ace_mw, bias, self._settings.epsilon_hz)

    @property
    def mileage_mw(self) -> Array:
        """Each unit's mileage, over the whole run."""
        return unit_mileage_mw(self._study, self._run)

    def scores(self) -> dict[str, Any]:
        """By their names in a run's record."""
        units = self._study.units
        injection_mw = at_times(self._time_s, self._run, self._run.traces.injection_mw)
        up_mwh, down_mwh = (
            np.trapezoid(np.maximum(sign * injection_mw, 0).sum(axis=1), self._time_s) / _HOUR_S
            for sign in (1, -1)
        )
        cost, ideal = (
            self._mean(units.costs.reported_total(power_mw / units.base_mva))
            for power_mw in (injection_mw, cheapest_mw(units, injection_mw))
        )
        return {
            "rms_hz": self.rms_hz,
            "outside_band_s": self.outside_band * self.duration_s,
            "cps1_percent": self.performance.cps1_percent.min(),
            "baal_minutes": self.performance.baal_minutes.max(),
            "mileage_mw_per_min": _movement_mw(injection_mw).sum() / self.duration_s * MINUTE_S,
            "energy_up_mwh": up_mwh,
            "energy_down_mwh": down_mwh,
            "mean_cost": cost,
            # What is left of the difference between equal costs is rounding.
            "excess_cost": cost - ideal if abs(cost - ideal) > 1e-9 * abs(cost) else 0.0,
        }
