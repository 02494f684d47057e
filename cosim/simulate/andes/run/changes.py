"""When a system is due to change, and when it has changed, whoever arranged it."""

from typing import Any

import numpy as np
from andes.core import TimerParam

from cosim.core.types import Array
from cosim.simulate.andes.names import qualified_name

# A script's own controller may write to a set-point at every step. Once it comes to rest, that is no change.
_LEAST_CHANGE = 1e-6


def series_times(system: Any) -> list[tuple[int, Any, str]]:
    """For each time series that ANDES applies: its place, its table and the column of its times."""
    series = system.TimeSeries
    return [
        (uid, series._data[idx], series.tkey.v[uid])
        for uid, idx in enumerate(series.idx.v)
        if series.u.v[uid] and series.mode.v[uid] == 1
    ]


def scheduled_changes(system: Any) -> list[tuple[float, str]]:
    """Return the times and names of the case's changes and of the study's events, in order."""
    return sorted(case_changes(system) + system.Schedule.planned)


def case_changes(system: Any) -> list[tuple[float, str]]:
    """Return those of the case's timers and time series. ANDES fires none at or before time zero."""
    found = [
        (float(timer.v[uid]), qualified_name(model, uid))
        for model in system.exist.tds.values()
        for timer in model.timer_params.values()
        for uid in np.flatnonzero(model.u.v * (timer.v > 0)).tolist()
    ]
    for uid, table, column in series_times(system):
        name = qualified_name(system.TimeSeries, uid)
        found += [(float(time_s), name) for time_s in table[column] if time_s > 0]
    return found


class Watch:
    """Notices a change to any parameter, set-point or status, as a script makes between two legs of a run."""

    def __init__(self, system: Any) -> None:
        self._items = [
            item
            for model in system.exist.pflow_tds.values()
            for name, item in {**model.num_params, **model.services}.items()
            if model.n and name not in model.services_var and not isinstance(item, TimerParam)
            if isinstance(item.v, np.ndarray) and item.v.ndim == 1 and item.v.dtype.kind in "fiub"
        ]
        self._seen = self._values()

    def _values(self) -> Array:
        return np.concatenate([item.v for item in self._items])

    def has_changed(self) -> bool:
        """Since it last said so."""
        now = self._values()
        if now.tobytes() == self._seen.tobytes():
            return False
        if np.allclose(now, self._seen, rtol=0, atol=_LEAST_CHANGE, equal_nan=True):
            return False
        self._seen = now
        return True
