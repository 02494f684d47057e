"""A study's load events on the `linearized` surrogate, in NumPy."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from cosim.control.controller import Controller
from cosim.core.progress import time_bar
from cosim.linear.plant import DensePlant, Plant, for_load
from cosim.linear.reduction import reduce_plant
from cosim.simulate.base import Simulator
from cosim.simulate.inputs import load_at
from cosim.simulate.linearized.closed_loop import ClosedLoop, SampleLog
from cosim.simulate.run import Run
from cosim.simulate.settling import closing_s, is_settled
from cosim.simulate.surrogate import Surrogate
from cosim.simulate.time_limit import end_times_s
from cosim.study.events.catalog import Event
from cosim.study.study import Study
from cosim.study.support import LINEARIZED_SIMULATOR

_STEPS_AT_ONCE = 2000


class LinearizedSimulator(Surrogate):
    """On the full plant. Truncation would show as a small bias on each meter, and so in the prices."""

    backend = LINEARIZED_SIMULATOR

    def __init__(self, study: Study, plants: Sequence[Plant] = ()) -> None:
        super().__init__(study)
        self.rest_plants = list(plants) or self.rest_plants
        self._dense_plants()

    def _dense_plants(self) -> list[DensePlant]:
        feature = f"{self.study.name}: the surrogate as a simulator"
        remedy = "Use the 'andes' simulator."
        return [plant.dense(feature, remedy) for plant in self.rest_plants]

    @classmethod
    def as_trained(cls, other: Simulator) -> Self:
        return cls(
            other.study, [reduce_plant(for_load(other.rest_plants, load_at(other.study, np.inf).sum()))]
        )

    def run(
        self, controller: Controller, events: Sequence[Event] | None = None, *, for_s: float | None = None
    ) -> Run:
        study = self.study
        events = study.events if events is None else events
        self.require_support(controller, events)
        loop = ClosedLoop(study, self._dense_plants(), controller, events)
        step_s = loop.step_s
        window_s = closing_s(study, loop.period_s)
        last_event_s = max((event.end_s for event in events), default=0.0)
        fixed_s = for_s or (0.0 if loop.moving and loop.moving.to_the_end else None)
        ends_s = end_times_s(study, last_event_s, lambda: loop.record(kept), fixed_s)
        steps = (math.ceil(end_s / step_s - 1e-6) for end_s in ends_s)
        window = round(window_s / step_s) + 1
        recent = deque([loop.at_rest()], maxlen=2)
        done = 0
        kept = SampleLog(*recent)
        with time_bar(last_event_s, self.progress) as show:
            for count in _stretches(steps, window, math.floor(last_event_s / step_s)):
                rows = loop.advance(done, count)
                done = done + count
                kept.add(loop.thinned(rows))
                recent.append(rows)
                if len(rows.time_s) < count:
                    failed_s = (done - count + len(rows.time_s) + 1) * step_s
                    failure = f"the surrogate diverges at t = {failed_s:.2f} s"
                    return replace(loop.record(kept), ending="diverged", failure=failure)
                show(done * step_s)
                due = for_s is None and done * step_s >= last_event_s + window_s
                if due and is_settled(study, loop.record(SampleLog(*recent))):
                    return replace(loop.record(kept), ending="settled")
        return loop.record(kept)


def _stretches(totals: Iterator[int], window: int, unwatched: int) -> Iterator[int]:
    """Of one closing window each, and of several before the last event."""
    done = 0
    for steps in totals:
        while done < steps:
            count = min(window * max(min(unwatched - done, _STEPS_AT_ONCE) // window, 1), steps - done)
            done += count
            yield count
