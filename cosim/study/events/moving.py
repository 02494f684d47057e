"""When a run's load keeps moving, so that it is judged on its quality and not on settling."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cosim.core.types import Array
from cosim.study.events.catalog import Event
from cosim.study.events.moving_loads import MovingLoad

MINUTE_S = 60.0
# By this time after a step or a trip, frequency has passed its nadir.
_FIRST_SWING_S = 20.0
_ROUNDING_S = 1e-6
# The closing window is sampled at so many times, to see whether the load moves in it.
_WINDOW_SAMPLES = 12
# Load that stops moving this near the end of a run counts as moving to the end.
_NEAR_THE_END_S = 1.0


class Moving(NamedTuple):
    """The span of time in which profiles or noise move the load. It lasts a minute at least."""

    start_s: float
    end_s: float
    to_the_end: bool
    """Whether the load is still moving when the run ends."""


def moving_span(
    events: Sequence[Event],
    window_s: float,
    until_s: float | None = None,
    *,
    closing_s: float = 0.0,
    other_times_s: Sequence[float] = (),
) -> Moving | None:
    """Return when the load moves in a run, or None if it moves for less than a minute.

    The planned run stops with its moving load, unless that would cut short what follows a sudden event: the
    first swing, and the closing window.

    Args:
        events: The run's events.
        window_s: The length of the closing window.
        until_s: When the run ended. Without it, the answer is for the run that is planned.
        closing_s: The closing window, where a sampled controller lengthens it.
        other_times_s: The times of the case's own events.
    """
    moving_loads = [event for event in events if isinstance(event, MovingLoad)]
    if not moving_loads:
        return None
    run_end_s = max(event.end_s for event in events) if until_s is None else until_s
    start_s = min(event.time_s for event in moving_loads)
    end_s = min(max(event.end_s for event in moving_loads), run_end_s)
    if end_s - start_s < MINUTE_S - _ROUNDING_S:
        return None

    window_times_s = np.linspace(run_end_s - window_s, run_end_s, _WINDOW_SAMPLES)
    moves_in_window = any(_moves_during(event, window_times_s) for event in moving_loads)
    to_the_end = moves_in_window and run_end_s - end_s < min(window_s, _NEAR_THE_END_S)
    if to_the_end and until_s is None:
        last_sudden_s = max([*sudden_times_s(events), *other_times_s])
        needed_after_s = max(window_s, closing_s, _FIRST_SWING_S)
        to_the_end = last_sudden_s <= start_s or end_s - last_sudden_s >= needed_after_s
    return Moving(start_s, end_s, to_the_end)


def _moves_during(event: MovingLoad, times_s: Array) -> bool:
    _buses, power_mw = event.loads_mw(times_s - event.time_s)
    return bool(np.ptp(power_mw, axis=0).any())


def sudden_times_s(events: Sequence[Event]) -> list[float]:
    """Return the times at which a transient starts, in order. The end of moving load starts none."""
    starts_s = {event.time_s for event in events}
    ends_s = {event.end_s for event in events if not isinstance(event, MovingLoad)}
    return sorted(starts_s | ends_s)
