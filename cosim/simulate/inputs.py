"""What a study's events have added to the loads and to the schedules, at given times."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from cosim.core.types import AreaId, Array, BusId
from cosim.study.areas import area_index
from cosim.study.events.catalog import Event
from cosim.study.study import Study

Effect = Callable[[Event, Array], tuple[list[int], Array]]
"""For an event and the times since it began: the columns that it changes, and a row of MW for each time."""


class _Span(NamedTuple):
    start_s: float
    end_s: float
    event: Event


class EventSum:
    """The sum of the events' effects, for a simulator that asks at one time after another.

    An event is evaluated only while it lasts, and then joins a running total. So the work does not grow with
    the number of events that are over or yet to come. Asking for an earlier time starts the total again.
    """

    def __init__(self, events: Sequence[Event], effect: Effect, columns: int, delay_s: float = 0.0) -> None:
        spans = [_Span(event.time_s + delay_s, event.end_s + delay_s, event) for event in events]
        self._spans = sorted(spans, key=lambda span: span.start_s)
        self._effect = effect
        self._columns = columns
        self._restart()

    def _restart(self) -> None:
        self._begun_count = 0
        self._lasting: list[_Span] = []
        self._ended_mw = np.zeros(self._columns)
        self._last_end_s = -np.inf

    def at(self, time_s: Array) -> Array:
        """Return a row of MW for each of these times, which ascend."""
        if not len(time_s):
            return np.zeros((0, self._columns))
        if time_s[0] <= self._last_end_s:
            self._restart()
        self._begin_events(before_s=time_s[-1])
        if not self._lasting:
            return self._ended_mw[None].repeat(len(time_s), axis=0)

        total_mw = self._add_ended_events(time_s)
        for span in self._lasting:
            first, last = time_s.searchsorted((span.start_s, span.end_s), "right")
            if first < last:
                columns, power_mw = self._effect(span.event, time_s[first:last] - span.start_s)
                total_mw[first:last, columns] += power_mw
        self._lasting = [span for span in self._lasting if span.end_s >= time_s[-1]]
        return total_mw

    def _begin_events(self, before_s: float) -> None:
        while self._begun_count < len(self._spans) and self._spans[self._begun_count].start_s < before_s:
            self._lasting.append(self._spans[self._begun_count])
            self._begun_count += 1

    def _add_ended_events(self, time_s: Array) -> Array:
        """Add the events that end among these times to the running total, and return that at each time."""
        increments_mw = np.zeros((len(time_s), self._columns))
        increments_mw[0] = self._ended_mw
        for span in self._lasting:
            if span.end_s < time_s[-1]:
                columns, final_mw = self._effect(span.event, np.array([np.inf]))
                increments_mw[time_s.searchsorted(span.end_s, "right"), columns] += final_mw[0]
                self._ended_mw[columns] += final_mw[0]
                self._last_end_s = max(self._last_end_s, span.end_s)
        return np.cumsum(increments_mw, axis=0, out=increments_mw)


class Inputs:
    """The loads and the scheduled exports that the events add in one run.

    `delay_s` moves the events later. `buses` gives the order of the loads, if it is not the study's.
    """

    def __init__(
        self, study: Study, events: Sequence[Event], delay_s: float = 0.0, buses: Sequence[BusId] = ()
    ) -> None:
        self._base_mva = study.grid.base_mva
        position = {bus: index for index, bus in enumerate(buses)} if buses else study.grid.position
        self._loads = EventSum(events, partial(_load_mw, position), len(position), delay_s)
        exporting = [event for event in events if event.exports_mw(0.0)]
        areas = study.control_areas.metered
        self._exports = EventSum(exporting, partial(_export_mw, areas), len(areas), delay_s)

    def loads_pu(self, time_s: Array) -> Array:
        """Return the added load with a row for each time and a column for each bus."""
        return self._loads.at(time_s) / self._base_mva

    def schedules_pu(self, time_s: Array) -> Array:
        """Return the change in scheduled export: a row for each time, a column for each metered area."""
        return self._exports.at(time_s) / self._base_mva


def _load_mw(position: dict[BusId, int], event: Event, elapsed_s: Array) -> tuple[list[int], Array]:
    buses, power_mw = event.loads_mw(elapsed_s)
    return [position[bus] for bus in buses], power_mw


def _export_mw(areas: tuple[AreaId, ...], event: Event, elapsed_s: Array) -> tuple[list, Array]:
    exports_mw = event.exports_mw(elapsed_s)
    columns = [area_index(areas, area) for area in exports_mw]
    return columns, np.transpose(list(exports_mw.values()))


def loads_pu(study: Study, time_s: Array, events: Sequence[Event]) -> Array:
    """Return the added load with a row for each of these ascending times and a column for each bus."""
    return Inputs(study, events).loads_pu(time_s)


def load_at(study: Study, time_s: float, events: Sequence[Event] | None = None) -> Array:
    """Return the added load at each bus in p.u., by default from the study's events."""
    return loads_pu(study, np.array([time_s]), study.events if events is None else events)[0]
