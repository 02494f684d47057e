"""When a run's load keeps moving, so that it is judged on its quality and not on settling."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cosim.study.events import Event
from cosim.study.moving_events import MovingLoad

MINUTE_S = 60.0


class Moving(NamedTuple):
    """The span of the profiles and the noise, of a minute at least."""

    start_s: float
    end_s: float
    to_the_end: bool
    """Whether the load is still moving when the run ends."""


def moving_span(events: Sequence[Event], window_s: float, until_s: float | None = None) -> Moving | None:
    """For a run that lasts so long, or by default to the end of the last event."""
    moving = [event for event in events if isinstance(event, MovingLoad)]
    if not moving:
        return None
    until_s = max(event.end_s for event in events) if until_s is None else until_s
    start_s, end_s = min(event.time_s for event in moving), min(max(event.end_s for event in moving), until_s)
    if end_s - start_s < MINUTE_S - 1e-6:
        return None
    closing_s = np.linspace(until_s - window_s, until_s, 12)
    still_moves = any(np.ptp(event.loads_mw(closing_s - event.time_s)[1], axis=0).any() for event in moving)
    return Moving(start_s, end_s, still_moves and until_s - end_s < min(window_s, 1.0))


def sudden_times_s(events: Sequence[Event]) -> list[float]:
    """When a transient starts."""
    return sorted(
        {
            time_s
            for event in events
            for time_s in (event.time_s, event.end_s)[: 1 if isinstance(event, MovingLoad) else 2]
        }
    )
