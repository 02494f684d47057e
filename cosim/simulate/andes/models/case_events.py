"""The events that a case brings with it: ANDES's timers, time series and faults."""

from typing import Any, NamedTuple

import numpy as np

from cosim.core.types import Array
from cosim.simulate.andes.names import qualified_name

NEVER_S = -1.0
"""ANDES's time for an event that does not happen."""
_EXACT_TIMES_MODE = 1


class Change(NamedTuple):
    """A change that is scheduled, with ANDES's time for it and its name in a message."""

    time_s: float
    name: str


class _Series(NamedTuple):
    uid: int
    table: Any
    time_column: str


def case_changes(system: Any) -> list[Change]:
    """Return the changes that the case's timers and time series make. ANDES makes none until after t = 0."""
    changes = []
    for model in system.exist.tds.values():
        for timer in model.timer_params.values():
            for uid in np.flatnonzero(model.u.v * (timer.v > 0)).tolist():
                changes.append(Change(float(timer.v[uid]), qualified_name(model, uid)))
    for series in _applied_series(system):
        name = qualified_name(system.TimeSeries, series.uid)
        changes += [Change(float(time_s), name) for time_s in series.table[series.time_column] if time_s > 0]
    return changes


def is_faulted(system: Any) -> bool:
    """Return whether a fault is applied at any bus."""
    faults = system.Fault
    return bool(faults.n and (faults.u.v * faults.uf.v).any())


class CaseEvents:
    """The times of an initialised case's own events, which can be delayed for a run.

    Attributes:
        times_s: The times as the case gives them.
    """

    def __init__(self, system: Any) -> None:
        self.times_s = [change.time_s for change in case_changes(system)]
        self._timers = [
            (model, timer, timer.v.copy())
            for model in system.exist.tds.values()
            for timer in model.timer_params.values()
        ]
        self._series = [
            (series, series.table[series.time_column].copy()) for series in _applied_series(system)
        ]

    def delay(self, delay_s: float | None) -> None:
        """Set each event to its time in the case plus `delay_s`, or turn them all off for None."""

        def delayed(times_s: Array) -> Array:
            later_s = NEVER_S if delay_s is None else times_s + delay_s
            return np.where(times_s > 0, later_s, times_s)

        for model, timer, times_s in self._timers:
            timer.v[:] = np.where(model.u.v > 0, delayed(times_s), NEVER_S)
        for series, times_s in self._series:
            series.table[series.time_column] = delayed(times_s)


def _applied_series(system: Any) -> list[_Series]:
    """Return the time series that ANDES applies. It does not implement the mode that interpolates."""
    model = system.TimeSeries
    return [
        _Series(uid, model._data[idx], model.tkey.v[uid])
        for uid, idx in enumerate(model.idx.v)
        if model.u.v[uid] and model.mode.v[uid] == _EXACT_TIMES_MODE
    ]
