"""The outcome of one simulation, whichever simulator made it."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal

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
"""Why a run stopped. A "solver_failed" run says nothing of the grid."""
COMPLETED = ("settled", "limit", "sustained")
"""The endings that allow a verdict. A "sustained" run swings without decay, so more time would not help."""
TRANSIENT_S = 30.0
"""How long the transient after a sudden event is taken to last."""
ON_LIMIT_SHARE = 1e-3
"""A governor with less room than this share of its rating starts on its limit."""


@dataclass(frozen=True, eq=False)
class Dispatched:
    """One AC dispatch in a run: what it saw, and what it found.

    Attributes:
        time_s: When it was solved.
        active: True for the units that could inject.
        injection_mw: Each unit's injection at that time.
        loading: The largest share of its rating that any line carried.
        optimal_mw: The optimal injection of each active unit.
        unit_price: The nodal price at each active unit.
        problem: Why it found nothing, so that the offsets stayed.
    """

    time_s: float
    active: Array
    injection_mw: Array
    loading: float
    optimal_mw: Array | None = None
    unit_price: Array | None = None
    problem: str | None = None


@dataclass(frozen=True, eq=False)
class Traces:
    """The trajectories of a run, with time along the first axis.

    Attributes:
        time_s: Events come at their stated times. Any re-dispatch before them is at negative times.
        machines: The names of the machines, one for each column of `deviation_hz`.
        deviation_hz: Each machine's speed less nominal; NaN once it has tripped.
        state_rad: Each unit's integral state.
        command_mw: Each unit's command before its limits, without a proportional path's part.
        injection_mw: Each unit's power after its limits and its actuator's lag. A governor's own response
            to frequency is not part of it.
        export_mw: The change in each control area's net export. It is zero for a grid that is one area.
        scheduled_mw: The change in each control area's scheduled export.
        charge: Each unit's state of charge, if any unit is storage.
        network: Bus voltages and line flows, where the simulator has them.
        nominal_hz: The nominal frequency, where it is not the grid's.
    """

    time_s: Array
    machines: tuple[str, ...]
    deviation_hz: Array
    state_rad: Array
    command_mw: Array
    injection_mw: Array
    export_mw: Array
    scheduled_mw: Array
    charge: Array | None = None
    network: NetworkTrace | None = None
    nominal_hz: float | None = None

    @property
    def interchange_error_mw(self) -> Array:
        """Each control area's export above its schedule."""
        return self.export_mw - self.scheduled_mw

    def select(self, rows: Array | slice) -> "Traces":
        """Return only these samples of each trajectory."""
        network = self.network
        if network:
            network = replace(network, voltage_pu=network.voltage_pu[rows], flow_mva=network.flow_mva[rows])
        arrays = {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        selected: dict[str, Any] = {name: value[rows] for name, value in arrays.items()}
        return replace(self, network=network, **selected)


@dataclass(frozen=True, eq=False)
class FinalState:
    """The grid and the units at the end of a run.

    Attributes:
        demand_mw: What the units must supply, by cause, measured from the grid.
        area_demand_mw: Each control area's part of that demand, with the change in its scheduled export.
        active: True for the units that can still inject.
        graph: The communication links that still work.
        units: The study's units with narrower limits, if a generator's trip has changed any.
        descriptors: The grid's linearisations; none if the run ended far from a steady state.
        measured: The network as an AC dispatch would see it.
        load_pu: The load added at each bus, on the swing model.
        limited_governors: The governors that have reached a limit, other than one that they started on.
    """

    demand_mw: dict[str, float]
    area_demand_mw: Array
    active: Array
    graph: Graph
    units: Units | None = None
    descriptors: tuple[Descriptor, ...] = ()
    measured: Measurement | None = None
    load_pu: Array | None = None
    limited_governors: tuple[str, ...] = ()


@dataclass(frozen=True)
class Timeline:
    """When the grid was disturbed in a run.

    Attributes:
        first_event_s: The time of the first event.
        last_change_s: When ANDES's system last changed, by a schedule or a script. None if it never did.
        pending: The first scheduled change that has yet to come, with its time.
        moving: The span in which the load kept moving. Only some of its samples are kept.
    """

    first_event_s: float = 0.0
    last_change_s: float | None = None
    pending: str | None = None
    moving: Moving | None = None


@dataclass(frozen=True, eq=False)
class DispatchLog:
    """How the units' set points were moved in a run.

    Attributes:
        dispatches: Each AC dispatch in the loop.
        start_pu: The commands of the cheapest schedule, if the units had to ramp there from the case's.
        start_ramp_s: The duration of that first ramp.
        ramp_left_s: What remains of a ramp to a new dispatch that is still under way.
    """

    dispatches: tuple[Dispatched, ...] = ()
    start_pu: Array | None = None
    start_ramp_s: float = 0.0
    ramp_left_s: float = 0.0


@dataclass(frozen=True, eq=False)
class Run:
    """The outcome of one simulation. It is all that the checks and the report read.

    Attributes:
        traces: The trajectories.
        final: The grid and the units at the end.
        timeline: When the grid was disturbed.
        redispatch: How the units' set points were moved.
        ending: Why the run stopped.
        failure: Why it ended early, with the time.
        period_s: The period of a sampled controller; zero for any other.
        engine: What took ANDES's steps; None on a surrogate.
    """

    traces: Traces = field(repr=False)
    final: FinalState = field(repr=False)
    timeline: Timeline = Timeline()
    redispatch: DispatchLog = field(default_factory=DispatchLog, repr=False)
    ending: Ending = "limit"
    failure: str | None = None
    period_s: float = 0.0
    engine: Engine | None = None

    @property
    def time_s(self) -> Array:
        """The time of each sample."""
        return self.traces.time_s

    @property
    def ends_moving(self) -> bool:
        """Whether the load still moves at the end, so that the run is judged on quality and not settling."""
        moving = self.timeline.moving
        return moving is not None and moving.to_the_end

    @property
    def flow(self) -> PowerFlow | None:
        """The power flow at the end, where the simulator has one."""
        return self.final.measured.flow if self.final.measured else None

    @property
    def completed(self) -> bool:
        """Whether the run was not cut short by a failure of the grid or the solver."""
        return self.ending in COMPLETED

    @property
    def failed_before_event(self) -> bool:
        """Whether the run was cut short before its first event."""
        return not self.completed and bool(self.time_s[-1] < self.timeline.first_event_s)

    @property
    def after_event(self) -> Array:
        """A mask of the samples from the first event on. It always includes the last sample."""
        return self.time_s >= min(self.timeline.first_event_s, self.time_s[-1])

    @property
    def system_deviation_hz(self) -> Array:
        """The mean deviation of the machines in service. Their swings against each other cancel in it."""
        return np.nanmean(self.traces.deviation_hz, axis=1)

    @property
    def total_demand_mw(self) -> float:
        """What all units together must supply at the end."""
        return float(sum(self.final.demand_mw.values()))

    @property
    def nadir_hz(self) -> float:
        """The largest deviation of any machine in service, from the first event on."""
        return float(np.nanmax(np.abs(self.traces.deviation_hz[self.after_event]), initial=0.0))

    def lowest_hz(self, grid_hz: float) -> float:
        """Return the lowest frequency of any machine in service, from the first event on."""
        nominal_hz = self.traces.nominal_hz or grid_hz
        return nominal_hz + float(np.nanmin(self.traces.deviation_hz[self.after_event]))

    def final_units(self, units: Units) -> Units:
        """Return the units with the limits that storage and tripped generators leave at the end."""
        if self.final.units is not None:
            units = self.final.units
        charge = self.traces.charge
        return units if charge is None else units.at_charge(charge[-1])

    def starts_with_move(self, units: Units) -> bool:
        """Return whether the costs, or the first dispatch, take the units off the case's schedule."""
        return units.move_before_event or self.redispatch.start_pu is not None

    def cheapest_pu(self, units: Units) -> Array:
        """Return the commands of the cheapest schedule before any event."""
        start_pu = self.redispatch.start_pu
        return units.equilibrium_command_pu(0.0) if start_pu is None else start_pu


def furthest_deviation_hz(deviation_hz: Array) -> Array:
    """Return for each sample how far from nominal the furthest machine in service is."""
    return np.nanmax(np.abs(deviation_hz), axis=1, initial=0.0)
