"""A study's events as an ANDES model."""

from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from andes.core import ExtAlgeb, IdxParam, Model, ModelData
from andes.core.service import VarService

from cosim.core.types import Array, BusId, bus_id
from cosim.simulate.andes import devices
from cosim.simulate.andes.models.base import AndesModel
from cosim.simulate.andes.models.case_events import NEVER_S, Change, case_changes, is_faulted
from cosim.simulate.andes.models.rldai import RLDAI, unit_idx
from cosim.simulate.inputs import Inputs
from cosim.study.events.catalog import Event

# Below this voltage a constant-power load turns into an impedance, or a fault would have no solution.
_KNEE_PU = 0.7


class _Action(NamedTuple):
    event: Event
    begins: bool


@dataclass
class _Switching:
    """What the events have switched so far in one run."""

    last_time_s: float | None = None
    outage_counts: Counter[Hashable] = field(default_factory=Counter)
    """For each link, unit or fault, the number of its events that are under way."""
    status_before_outage: dict[BusId, int] = field(default_factory=dict)
    tripped: list[devices.Device] = field(default_factory=list)


class Schedule(AndesModel):
    """Extra constant-power load on every bus, and the switchgear of the events.

    ANDES's own event devices are fixed at set-up. These can be changed, so one system serves many runs.

    Attributes:
        events: The events of the present run.
        delay_s: How much later than their own times they happen.
        planned: The beginning and the end of each.
        relieves_case_load: Whether the case's loads also turn into impedances at low voltage. A user's own
            system keeps ANDES's load model.
    """

    def __init__(self, system: Any, controller: RLDAI) -> None:
        ModelData.__init__(self)
        self.bus = IdxParam(model="Bus", mandatory=True, info="bus of the load")
        Model.__init__(self, system, None)
        self.flags.update({"tds": True, "sv_num": True})
        self.group = "TimedEvent"
        self.load = VarService(v_str=None, info="extra load in p.u.")
        self.held = VarService(v_str=None, info="the case's own constant-power load in p.u.")
        self.sagging = VarService(v_str=None, info="1 below the knee")
        self.v = ExtAlgeb(model="Bus", src="v", indexer=self.bus, unit="p.u.", info="bus voltage")
        drawn = f"load + (load + held) * sagging * ((v / {_KNEE_PU})**2 - 1)"
        self.a = ExtAlgeb(
            model="Bus", src="a", indexer=self.bus, e_str=drawn, ename="P", tex_ename="P", info="bus angle"
        )

        self.events: Sequence[Event] = []
        self.delay_s = 0.0
        self.planned: list[Change] = []
        self.relieves_case_load = False
        self._controller = controller
        self._actions_by_time: dict[float, list[_Action]] = {}
        self._inputs: Inputs | None = None
        self._load_time_s: float | None = None
        self._switching = _Switching()

    def plan(self, events: Sequence[Event], delay_s: float = 0.0) -> None:
        """Replace the events. `delay_s` moves them all later."""
        self.events = events
        self.delay_s = delay_s
        self.planned = []
        self._actions_by_time = {}
        self._inputs = None
        self._load_time_s = None
        self._switching = _Switching()
        # Beginnings come first, so that an outage which follows another leaves no instant between them.
        for event in events:
            self._add_action(event.time_s + delay_s, _Action(event, begins=True))
        for event in events:
            if event.end_s > event.time_s:
                self._add_action(event.end_s + delay_s, _Action(event, begins=False))

    def all_changes(self) -> list[Change]:
        """Return the case's own changes and those of the events, in order of time."""
        return sorted(case_changes(self.system) + self.planned)

    def exports_pu(self) -> Array:
        """Return what the events have added to each control area's scheduled export by now."""
        return self._planned_inputs().schedules_pu(np.array([float(self.system.dae.t)]))[0]

    def _add_action(self, time_s: float, action: _Action) -> None:
        self._actions_by_time.setdefault(time_s, []).append(action)
        self.planned.append(Change(time_s, f"'{action.event}'"))

    def _planned_inputs(self) -> Inputs:
        """Return the events' loads and exports. They are made on first use, when the buses are all there."""
        if self._inputs is None:
            buses = [bus_id(bus) for bus in self.bus.v]
            self._inputs = Inputs(self._controller.study, self.events, self.delay_s, buses)
        return self._inputs

    # The events call the methods below.

    def trip_generators(self, trips: Callable[[BusId, str, str | None], bool]) -> None:
        """Trip for good each generator for whose bus, name and machine ID `trips` returns True."""
        for generator in devices.in_groups(self.system, *devices.GENERATOR_GROUPS):
            if trips(generator.bus(), generator.name, generator.machine_id):
                self._switching.tripped.append(generator)
        self._open_tripped()

    def trip_line(self, ends: tuple[BusId, ...], name: str | None) -> None:
        """Open one circuit for good: one in service, or else those that the case has opened for a while."""
        circuits = [
            line
            for line in devices.in_groups(self.system, "ACLine", "ACShort")
            if {line.bus("bus1"), line.bus("bus2")} == set(ends) and name in (None, line.name)
        ]
        closed = [line for line in circuits if line.online]
        self._switching.tripped += closed[:1] if closed else circuits
        self._open_tripped()

    def add_fault(self, bus: BusId, reactance_pu: float) -> None:
        """Add a fault device for `set_fault` to switch, before set-up. Its own timers never fire."""
        idx = _fault_idx(bus, reactance_pu)
        bus_idx = self.bus.v[self.uid[schedule_idx(bus)]]
        if idx not in self.system.Fault.uid:  # A case that was written with a controller has it already.
            self.system.add("Fault", idx=idx, bus=bus_idx, xf=reactance_pu, tf=NEVER_S, tc=NEVER_S)

    def set_fault(self, bus: BusId, reactance_pu: float, on: bool) -> None:
        """Apply or clear a fault that `add_fault` has added."""
        idx = _fault_idx(bus, reactance_pu)
        if not self._count_outage(idx, begins=on):
            return
        faults = self.system.Fault
        is_this_fault = np.array(faults.idx.v, dtype=object) == idx
        if not on:
            faults.clear_fault(is_this_fault)
            return
        # ANDES restarts from the voltages that it stores here, which must be those before any fault.
        healthy_voltages = faults._vstore if is_faulted(self.system) else None
        faults.apply_fault(is_this_fault)
        if healthy_voltages is not None:
            faults._vstore = healthy_voltages

    def set_link(self, ends: tuple[BusId, ...], on: bool) -> None:
        """Begin or end a failure of the communication link between two buses."""
        if self._count_outage(("link", frozenset(ends)), begins=not on):
            self._controller.set_link(ends, on)

    def set_unit(self, bus: BusId, on: bool) -> None:
        """Begin or end a dropout of the unit at a bus."""
        if not self._count_outage(("unit", bus), begins=not on):
            return
        controller = self._controller
        status_before = self._switching.status_before_outage
        idx = unit_idx(bus)
        if on:
            # A unit that was out already, as in a run with no control, stays out.
            controller.set_status(idx, status_before[bus])
        else:
            status_before[bus] = int(controller.u.v[controller.idx2uid(idx)])
            controller.set_status(idx, 0)

    def _open_tripped(self) -> None:
        for device in self._switching.tripped:
            if device.value("u"):
                device.model.set_status(device.value("idx"), 0)

    def _count_outage(self, part: Hashable, *, begins: bool) -> bool:
        """Count one of a part's outages or faults in or out, and return whether no other is under way."""
        counts = self._switching.outage_counts
        if begins:
            counts[part] += 1
            return counts[part] == 1
        counts[part] -= 1
        return counts[part] == 0

    # ANDES calls the methods below.

    def restore_init(self) -> None:
        """Go back to time zero, in `TDS.reinit`."""
        super().restore_init()
        self._switching = _Switching()

    def as_df(self, vin: bool = False) -> Any:
        """Return no rows: the events are a study's, so a case that is written gets none of these devices."""
        return super().as_df(vin).iloc[:0]

    def get_times(self) -> list[list[float]]:
        """Return the times at which ANDES must call `switch_action`."""
        times_s = list(self._actions_by_time)
        if times_s:
            # One of the case's own timers may put a tripped device back in service.
            times_s += [change.time_s for change in case_changes(self.system)]
        return [times_s]

    def switch_action(self, dae_t: Any) -> None:
        """Switch what the events ask for at this time."""
        time_s = float(dae_t)
        switching = self._switching
        if switching.last_time_s is None:
            self._act_last_after(time_s)
        # ANDES calls this twice at one time if a device has raised an event of its own.
        if time_s != switching.last_time_s:
            switching.last_time_s = time_s
            for action in self._actions_by_time.get(time_s, []):
                action.event.switch(self, action.begins)
        self._open_tripped()
        self._controller.session.after_switching()

    def _act_last_after(self, time_s: float) -> None:
        """Have ANDES call this model after the others that switch at the same time. Its order is chance."""
        for switch_s, models in self.system.switch_dict.items():
            if switch_s > time_s and self.class_name in models:
                models[self.class_name] = models.pop(self.class_name)

    def s_numeric_var(self, **_: Any) -> None:
        """Note which buses sag, in each iteration, and set the loads once for each time."""
        self.sagging.v[:] = self.v.v < _KNEE_PU
        time_s = float(self.system.dae.t)
        if time_s == self._load_time_s and time_s > 0:
            return
        self._load_time_s = time_s
        self.load.v[:] = self._planned_inputs().loads_pu(np.array([time_s]))[0]
        loads = self.system.PQ
        if self.relieves_case_load and loads.n and not loads._all_replaced:
            # The address of a bus's angle is the bus's index.
            self.held.v[:] = np.bincount(loads.a.a, loads.config.p2p * loads.ue.v * loads.Ppf.v, self.n)


def schedule_idx(bus: BusId) -> str:
    """Return ANDES's idx of the `Schedule` device at a bus."""
    return f"Schedule_{bus}"


def _fault_idx(bus: BusId, reactance_pu: float) -> str:
    return f"RLDAI_fault_{bus}_{reactance_pu:g}"
