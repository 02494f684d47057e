"""How well frequency is held while the load moves, and what that asks of the units."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cosim.core.types import Array
from cosim.dispatch.over_time import cheapest_mw
from cosim.simulate.run import Run
from cosim.study.moving import MINUTE_S
from cosim.study.study import Study

# BAAL's frequency trigger limits lie this many ε1 from nominal.
_TRIGGER = 3
_HOUR_S = 3600


class Performance(NamedTuple):
    """By NERC's standard BAL-001-2, for each control area."""

    cps1_percent: Array
    baal_minutes: Array
    """The most minutes in a row with the ACE beyond its limit."""


def control_performance(
    time_s: Array, deviation_hz: Array, ace_mw: Array, bias_mw_per_hz: Array | float, epsilon_hz: float
) -> Performance:
    """From even samples that start at zero, with a column of ACE for each area. Only whole minutes count."""
    minute = ((time_s + 1e-6) // MINUTE_S).astype(int)
    counts = np.bincount(minute)[: minute[-1]]

    def means(values: Array) -> Array:
        return np.bincount(minute, values)[: minute[-1]] / counts

    factors = (
        np.array([means(ace) for ace in (ace_mw / bias_mw_per_hz).T]) * means(deviation_hz) / epsilon_hz**2
    )
    # The limit is ACE = bias · (3 ε1)² / Δf, on the side where the area makes frequency worse.
    within = [np.flatnonzero(np.r_[True, row <= _TRIGGER**2, True]) for row in factors]
    return Performance(100 * (2 - factors.mean(axis=1)), np.array([np.diff(at).max() - 1 for at in within]))


def at_times(time_s: Array, run: Run, values: Array) -> Array:
    return np.column_stack([np.interp(time_s, run.time_s, column) for column in values.T])


def mean_deviation_hz(time_s: Array, run: Run) -> Array:
    """The grid's frequency: the mean of the machines in service."""
    return np.interp(time_s, run.time_s, np.nanmean(run.deviation_hz, axis=1))


class Quality:
    """Of a completed run, from a sample in each `quality.sample_s` while the load moves."""

    def __init__(self, study: Study, run: Run) -> None:
        assert run.moving
        self._study, self._run, self._settings = study, run, study.settings.quality
        count = int((run.moving.end_s - run.moving.start_s) / self._settings.sample_s + 1e-6)
        self._elapsed_s = self._settings.sample_s * np.arange(count + 1)
        self._time_s, self.duration_s = run.moving.start_s + self._elapsed_s, float(self._elapsed_s[-1])
        self._deviation_hz = mean_deviation_hz(self._time_s, run)
        self.rms_hz = float(np.sqrt(np.mean(self._deviation_hz**2)))
        self.outside_band = float(np.mean(np.abs(self._deviation_hz) > self._settings.band_hz))

    @cached_property
    def performance(self) -> Performance:
        """A grid that is one area has no interchange, and its bias then cancels."""
        run, areas = self._run, self._study.areas
        bias = areas.bias_mw_per_hz if areas else np.ones(1)
        ace_mw = np.outer(self._deviation_hz, bias)
        if run.export_mw is not None and run.scheduled_mw is not None:
            ace_mw += at_times(self._time_s, run, run.export_mw - run.scheduled_mw)
        # A sampling interval that does not divide a minute must not lose the last one.
        assert run.moving
        time_s = np.r_[self._elapsed_s, run.moving.end_s - run.moving.start_s]
        last = np.r_[np.arange(len(ace_mw)), -1]
        return control_performance(
            time_s, self._deviation_hz[last], ace_mw[last], bias, self._settings.epsilon_hz
        )

    @cached_property
    def _injection_mw(self) -> Array:
        return at_times(self._time_s, self._run, self._run.injection_mw)

    @property
    def mileage_mw(self) -> Array:
        """Of each unit."""
        return np.abs(np.diff(self._injection_mw, axis=0)).sum(axis=0)

    def scores(self) -> dict[str, Any]:
        """By their names in a run's record."""
        units, injection_mw = self._study.units, self._injection_mw
        up_mwh, down_mwh = (
            np.trapezoid(np.maximum(sign * injection_mw, 0).sum(axis=1), self._time_s) / _HOUR_S
            for sign in (1, -1)
        )
        cost, ideal = (
            units.costs.reported_total(power_mw / units.base_mva).mean()
            for power_mw in (injection_mw, cheapest_mw(units, injection_mw))
        )
        return {
            "rms_hz": self.rms_hz,
            "outside_band_s": self.outside_band * self.duration_s,
            "cps1_percent": self.performance.cps1_percent.min(),
            "baal_minutes": self.performance.baal_minutes.max(),
            "mileage_mw": self.mileage_mw.sum(),
            "mileage_mw_per_min": self.mileage_mw.sum() / self.duration_s * MINUTE_S,
            "energy_up_mwh": up_mwh,
            "energy_down_mwh": down_mwh,
            "mean_cost": cost,
            # What is left of the difference between equal costs is rounding.
            "excess_cost": cost - ideal if abs(cost - ideal) > 1e-9 * abs(cost) else 0.0,
        }
