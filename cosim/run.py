"""The outcome of one simulation, whichever simulator made it."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from cosim.study.graph import Graph
from cosim.study.grid import Descriptor, PowerFlow
from cosim.types import Array

Ending = Literal["settled", "limit", "sustained", "islanding", "loss_of_synchronism", "diverged"]
COMPLETED = ("settled", "limit", "sustained")
"""A "sustained" run swings on without decay, so more time would not change its verdict."""


@dataclass(frozen=True, eq=False)
class Run:
    """Trajectories with time along the first axis, and the state of things at the end."""

    time_s: Array
    """Events come at their stated times. Any re-dispatch before them is at negative times."""
    machines: tuple[str, ...]
    deviation_hz: Array
    """Of each machine's speed; NaN once it has tripped."""
    state_rad: Array
    command_mw: Array
    """Before the limits."""
    injection_mw: Array
    """As delivered."""
    demand_mw: dict[str, float]
    """What the units must supply at the end, by cause, measured from the grid."""
    active: Array
    """True for the units that can still inject."""
    graph: Graph
    """The links that still work."""
    ending: Ending
    failure: str | None = None
    """Why it ended early, with the time."""
    first_event_s: float = 0.0
    nominal_hz: float | None = None
    """Where it is not the grid's."""
    descriptor: Descriptor | None = field(default=None, repr=False)
    flow: PowerFlow | None = field(default=None, repr=False)

    @property
    def completed(self) -> bool:
        return self.ending in COMPLETED

    @property
    def total_demand_mw(self) -> float:
        return float(sum(self.demand_mw.values()))

    @property
    def nadir_hz(self) -> float:
        """The largest deviation of any machine in service, from the first event on."""
        return float(np.nanmax(np.abs(self.deviation_hz[self.time_s >= self.first_event_s]), initial=0.0))
