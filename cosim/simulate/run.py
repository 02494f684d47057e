"""The outcome of one simulation, whichever simulator made it."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from cosim.core.types import Array
from cosim.study.events.moving import Moving
from cosim.study.graph import Graph
from cosim.study.grid import Descriptor, Measurement, NetworkTrace, PowerFlow
from cosim.study.settings import Engine
from cosim.study.units import Units

Ending = Literal[
    "settled", "limit", "sustained", "islanding", "loss_of_synchronism", "diverged", "solver_failed"
]
"""A "solver_failed" run says nothing of the grid."""
COMPLETED = ("settled", "limit", "sustained")
"""A "sustained" run swings on without decay, so more time would not change its verdict."""
TRANSIENT_S = 30.0
ON_LIMIT_SHARE = 1e-3
"""A governor with less room than this share of its rating starts on its limit."""


@dataclass(frozen=True, eq=False)
class Dispatched:
    """One AC dispatch in a run: what it saw, and what it found."""

    time_s: float
    active: Array
    injection_mw: Array
    loading: float
    """The largest share of its rating that any line carried."""
    optimal_mw: Array | None = None
    """For the active units, as are their nodal prices."""
    unit_price: Array | None = None
    problem: str | None = None
    """Why it found nothing, so that the offsets stayed."""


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
    """Before the limits, and without a proportional path's part."""
    injection_mw: Array
    """After the limits and the actuator's lag. A governor's own response to frequency is not part of it."""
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
    last_change_s: float | None = None
    """When ANDES's system last changed, by a schedule or by a script. None if it never did."""
    pending: str | None = None
    """The first scheduled change that has yet to come, with its time."""
    period_s: float = 0.0
    """Of a sampled controller; zero for any other."""
    engine: Engine | None = None
    """What took ANDES's steps; None on a surrogate."""
    nominal_hz: float | None = None
    """Where it is not the grid's."""
    descriptors: tuple[Descriptor, ...] = field(default=(), repr=False)
    """The grid where the run ended, on each side; none if that was far from rest."""
    network: NetworkTrace | None = field(default=None, repr=False)
    measured: Measurement | None = field(default=None, repr=False)
    """The end of the run, as a dispatch would see it."""
    dispatches: tuple[Dispatched, ...] = field(default=(), repr=False)
    start_pu: Array | None = field(default=None, repr=False)
    """The commands of the cheapest schedule, if the units had to ramp there from the case's."""
    start_ramp_s: float = 0.0
    ramp_left_s: float = 0.0
    """Of a ramp to a new dispatch that is still under way."""
    load_pu: Array | None = field(default=None, repr=False)
    """Added at each bus by the end, on the swing model."""
    moving: Moving | None = None
    """While the load moves, only some of the samples are kept."""
    area_demand_mw: Array | None = None
    """Each control area's part of the demand, with the change in its scheduled export."""
    export_mw: Array | None = field(default=None, repr=False)
    """The change in each control area's net export."""
    scheduled_mw: Array | None = field(default=None, repr=False)
    units: Units | None = field(default=None, repr=False)
    """The study's units with their limits at the end, if a generator's trip has narrowed any."""
    charge: Array | None = field(default=None, repr=False)
    """Each unit's state of charge, if any is storage."""
    limited_governors: tuple[str, ...] = ()
    """The governors that reached a limit in ANDES, other than one that they started on."""

    @property
    def ends_moving(self) -> bool:
        """Whether it is judged on its quality, and not on settling."""
        return self.moving is not None and self.moving.to_the_end

    @property
    def balances_mw(self) -> Array:
        """The demand of each control area, or of the grid as one."""
        return np.array([self.total_demand_mw]) if self.area_demand_mw is None else self.area_demand_mw

    def final_units(self, units: Units) -> Units:
        """With the limits that storage and tripped generators leave at the end."""
        units = units if self.units is None else self.units
        return units if self.charge is None else units.at_charge(self.charge[-1])

    @property
    def flow(self) -> PowerFlow | None:
        return self.measured.flow if self.measured else None

    @property
    def completed(self) -> bool:
        return self.ending in COMPLETED

    @property
    def failed_before_event(self) -> bool:
        return not self.completed and bool(self.time_s[-1] < self.first_event_s)

    @property
    def after_event(self) -> Array:
        """Which samples come from the first event on; the last one at least."""
        return self.time_s >= min(self.first_event_s, self.time_s[-1])

    @property
    def system_deviation_hz(self) -> Array:
        """The mean deviation of the machines in service. Their swings against each other cancel in it."""
        return np.nanmean(self.deviation_hz, axis=1)

    @property
    def total_demand_mw(self) -> float:
        return float(sum(self.demand_mw.values()))

    def starts_with_move(self, units: Units) -> bool:
        """Whether the costs, or the first dispatch, take the units off the case's schedule."""
        return units.move_before_event or self.start_pu is not None

    def cheapest_pu(self, units: Units) -> Array:
        """The commands that this move was bound for."""
        return units.equilibrium_command_pu(0.0) if self.start_pu is None else self.start_pu

    def lowest_hz(self, grid_hz: float) -> float:
        """The lowest frequency of any machine in service, from the first event on."""
        return (self.nominal_hz or grid_hz) + float(np.nanmin(self.deviation_hz[self.after_event]))

    @property
    def nadir_hz(self) -> float:
        """The largest deviation of any machine in service, from the first event on."""
        return float(np.nanmax(np.abs(self.deviation_hz[self.after_event]), initial=0.0))


def furthest_deviation_hz(deviation_hz: Array) -> Array:
    """Return for each sample how far from nominal the furthest machine in service is."""
    return np.nanmax(np.abs(deviation_hz), axis=1, initial=0.0)
