"""When a run's load keeps moving, so that it is judged on its quality and not on settling."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cosim.study.events.catalog import Event
from cosim.study.events.moving_loads import MovingLoad

MINUTE_S = 60.0
# By this time after a step or a trip, frequency has passed its nadir.
_FIRST_SWING_S = 20.0


class Moving(NamedTuple):
    """The span of the profiles and the noise, of a minute at least."""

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
    """Return when the load moves in a run that lasts `until_s`, or by default in the run that is planned.

    The planned run stops with its moving load, unless that would cut short what follows a sudden event: the
    first swing, and the closing window. `closing_s` is that window where a sampled controller lengthens it,
    and `other_times_s` are those of the case's own events.
    """
    moving = [event for event in events if isinstance(event, MovingLoad)]
    if not moving:
        return None
    is_planned = until_s is None
    if until_s is None:
        until_s = max(event.end_s for event in events)
    start_s = min(event.time_s for event in moving)
    end_s = min(max(event.end_s for event in moving), until_s)
    if end_s - start_s < MINUTE_S - 1e-6:
        return None
    last_times_s = np.linspace(until_s - window_s, until_s, 12)
    still_moves = any(
        np.ptp(event.loads_mw(last_times_s - event.time_s)[1], axis=0).any() for event in moving
    )
    to_the_end = still_moves and until_s - end_s < min(window_s, 1.0)
    if to_the_end and is_planned:
        last_sudden_s = max([*sudden_times_s(events), *other_times_s])
        followed_s = end_s - last_sudden_s
        to_the_end = last_sudden_s <= start_s or followed_s >= max(window_s, closing_s, _FIRST_SWING_S)
    return Moving(start_s, end_s, to_the_end)


def sudden_times_s(events: Sequence[Event]) -> list[float]:
    """When a transient starts."""
    return sorted(
        {
            time_s
            for event in events
            for time_s in (event.time_s, event.end_s)[: 1 if isinstance(event, MovingLoad) else 2]
        }
    )
