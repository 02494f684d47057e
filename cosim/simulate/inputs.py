"""What a study's events have added to the loads and to the schedules, at given times."""

from collections.abc import Sequence

import numpy as np

from cosim.core.types import Array
from cosim.study.areas import area_place
from cosim.study.events import Event
from cosim.study.study import Study


def loads_pu(study: Study, time_s: Array, events: Sequence[Event]) -> Array:
    """(times, buses)."""
    load_mw = np.zeros((len(time_s), len(study.grid.buses)))
    for event in events:
        buses, power_mw = event.loads_mw(time_s - event.time_s)
        load_mw[:, [study.grid.position[bus] for bus in buses]] += power_mw
    return load_mw / study.grid.base_mva


def load_at(study: Study, time_s: float, events: Sequence[Event] | None = None) -> Array:
    """At each bus, in p.u., by default from the study's events."""
    return loads_pu(study, np.array([time_s]), study.events if events is None else events)[0]


def schedules_pu(study: Study, time_s: Array, events: Sequence[Event]) -> Array:
    """(times, control areas): the change in scheduled export."""
    export_mw = np.zeros((len(time_s), len(study.units.areas)))
    for event in events:
        for area, power_mw in event.exports_mw(time_s - event.time_s).items():
            export_mw[:, area_place(study.units.areas, area)] += power_mw
    return export_mw / study.grid.base_mva
