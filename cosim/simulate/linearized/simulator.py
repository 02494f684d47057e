"""A study's load events on the `linearized` surrogate, in NumPy."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from cosim.control.controller import Controller
from cosim.core.progress import time_bar
from cosim.linear.plant import DensePlant, Plant, plant_for_load
from cosim.linear.reduction import reduce_plant
from cosim.simulate.base import Simulator
from cosim.simulate.inputs import load_at
from cosim.simulate.linearized.samples import SampleLog
from cosim.simulate.linearized.simulation import Simulation
from cosim.simulate.run import Run
from cosim.simulate.settling import closing_s, is_settled
from cosim.simulate.surrogate import Surrogate
from cosim.simulate.time_limit import end_times_s
from cosim.study.events.catalog import Event
from cosim.study.study import Study
from cosim.study.support import LINEARIZED_SIMULATOR

_MAX_STEPS_AT_ONCE = 2000
_ROUNDING_STEPS = 1e-6


class LinearizedSimulator(Surrogate):
    """Simulates ANDES's linearisation of the grid under the nonlinear law.

    Unless it is given other `plants`, it takes the full ones. Truncation would show as a small bias on each
    meter, and so in the prices.
    """

    backend = LINEARIZED_SIMULATOR

    def __init__(self, study: Study, plants: Sequence[Plant] = ()) -> None:
        super().__init__(study)
        if plants:
            self.rest_plants = list(plants)
        self._dense_plants()  # This refuses a grid that is too large.

    def _dense_plants(self) -> list[DensePlant]:
        feature = f"{self.study.name}: the surrogate as a simulator"
        remedy = "Use the 'andes' simulator."
        return [plant.dense(feature, remedy) for plant in self.rest_plants]

    @classmethod
    def as_trained(cls, other: Simulator) -> Self:
        plant = plant_for_load(other.rest_plants, load_at(other.study, np.inf).sum())
        return cls(other.study, [reduce_plant(plant)])

    def run(
        self, controller: Controller, events: Sequence[Event] | None = None, *, for_s: float | None = None
    ) -> Run:
        study = self.study
        events = self.supported_events(controller, events)
        simulation = Simulation(study, self._dense_plants(), controller, events)
        step_s = simulation.step_s
        window_s = closing_s(study, simulation.period_s)
        last_event_s = max((event.end_s for event in events), default=0.0)

        first_sample = simulation.first_sample()
        log = SampleLog(first_sample)
        # The last two stretches, with all their samples, always hold the closing window.
        recent = deque([first_sample], maxlen=2)

        fixed_s = for_s or None
        if fixed_s is None and simulation.moving and simulation.moving.to_the_end:
            fixed_s = 0.0
        ends_s = end_times_s(study, last_event_s, lambda: simulation.record(log), fixed_s)
        stretches = _stretches(
            totals=(math.ceil(end_s / step_s - _ROUNDING_STEPS) for end_s in ends_s),
            window=round(window_s / step_s) + 1,
            last_event=math.floor(last_event_s / step_s),
        )
        with time_bar(last_event_s, self.progress) as show:
            for count in stretches:
                samples = simulation.advance(count)
                log.add(simulation.thinned(samples))
                recent.append(samples)
                if len(samples.time_s) < count:
                    failure = f"the surrogate diverges at t = {(simulation.steps_taken + 1) * step_s:.2f} s"
                    return replace(simulation.record(log), ending="diverged", failure=failure)
                time_s = simulation.steps_taken * step_s
                show(time_s)
                may_stop = for_s is None and time_s >= last_event_s + window_s
                if may_stop and is_settled(study, simulation.record(SampleLog(*recent))):
                    return replace(simulation.record(log), ending="settled")
        return simulation.record(log)


def _stretches(totals: Iterator[int], window: int, last_event: int) -> Iterator[int]:
    """Yield how many steps to take at once, until each total in turn is reached. All are counted in steps.

    A stretch is one closing window, or several before the last event, where the run cannot settle.
    """
    done = 0
    for total in totals:
        while done < total:
            unwatched = min(last_event - done, _MAX_STEPS_AT_ONCE)
            windows = max(unwatched // window, 1)
            count = min(windows * window, total - done)
            done += count
            yield count
