"""A study's events as an ANDES model."""

from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
from andes.core import ExtAlgeb, IdxParam, Model, ModelData
from andes.core.service import VarService

from cosim.core.types import Array, BusId, bus_id
from cosim.simulate.andes import devices
from cosim.simulate.andes.run.changes import case_changes
from cosim.simulate.andes.run.solver_aids import is_faulted
from cosim.simulate.inputs import Inputs
from cosim.study.events.catalog import Event

# Below this voltage a constant-power load turns into an impedance, or a fault would have no solution.
_KNEE_PU = 0.7


class Schedule(ModelData, Model):
    """Extra constant-power load on every bus, and the switchgear of the events.

    ANDES's own event devices are fixed at set-up. These can be changed, so one system serves many runs.
    """

    def __init__(self, system: Any) -> None:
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
        self.relieves_case_load = False
        """Whether the knee also applies to the case's loads. A user's own system keeps ANDES's model."""
        self.plan([])

    def plan(self, events: Sequence[Event], delay_s: float = 0.0) -> None:
        """Replace the events. `delay_s` moves them all later."""
        self.events = events
        self.delay_s = delay_s
        self._inputs: Inputs | None = None
        self._load_time_s = np.nan
        self._forget_switching()
        self._actions: dict[float, list[tuple[Event, bool]]] = {}
        """By time: each event, and whether it begins."""
        self.planned: list[tuple[float, str]] = []
        # Beginnings come first, so that an outage which follows another leaves no instant between them.
        changes = [(event.time_s, event, True) for event in events]
        changes += [(event.end_s, event, False) for event in events if event.end_s > event.time_s]
        for time_s, event, begins in changes:
            self._actions.setdefault(time_s + delay_s, []).append((event, begins))
            self.planned.append((time_s + delay_s, f"'{event}'"))

    def _forget_switching(self) -> None:
        self._outages: Counter[Hashable] = Counter()
        self._status_before_outage: dict[BusId, int] = {}
        self._tripped: list[devices.Device] = []
        self._switched_s = np.nan

    def restore_init(self) -> None:
        super().restore_init()
        self._forget_switching()

    def _planned_inputs(self) -> Inputs:
        """Return the events' loads and exports. They are made on first use, when the buses are all there."""
        if self._inputs is None:
            buses = [bus_id(bus) for bus in self.bus.v]
            self._inputs = Inputs(self.system.RLDAI.study, self.events, self.delay_s, buses)
        return self._inputs

    def as_df(self, vin: bool = False) -> Any:
        """The events are a study's, so a case that is written to a file gets none of these devices."""
        return super().as_df(vin).iloc[:0]

    def get_times(self) -> list[list[float]]:
        # One of the case's own timers may put a tripped device back in service.
        case_times_s = [time_s for time_s, _ in case_changes(self.system)] if self._actions else []
        return [[*self._actions, *case_times_s]]

    def switch_action(self, dae_t: Any) -> None:
        if np.isnan(self._switched_s):
            self._act_last_after(float(dae_t))
        # ANDES calls this twice at one time if a device has raised an event of its own.
        if float(dae_t) != self._switched_s:
            self._switched_s = float(dae_t)
            for event, begins in self._actions.get(self._switched_s, []):
                event.switch(self, begins)
        self._open_tripped()
        self.system.RLDAI.follow_outages()

    def _act_last_after(self, time_s: float) -> None:
        """Have ANDES call this model after the others that switch at the same time. Its order is chance."""
        for switch_s, models in self.system.switch_dict.items():
            if switch_s > time_s and self.class_name in models:
                models[self.class_name] = models.pop(self.class_name)

    def s_numeric_var(self, **_: Any) -> None:
        self.sagging.v[:] = self.v.v < _KNEE_PU
        time_s = float(self.system.dae.t)
        if time_s == self._load_time_s and time_s > 0:
            return
        self._load_time_s = time_s
        self.load.v[:] = self._planned_inputs().loads_pu(np.array([time_s]))[0]
        loads = self.system.PQ
        if self.relieves_case_load and loads.n and not loads._all_replaced:
            # A bus's angle has the address of its place among the buses.
            self.held.v[:] = np.bincount(loads.a.a, loads.config.p2p * loads.ue.v * loads.Ppf.v, self.n)

    def exports_pu(self) -> Array:
        """What the events have added to each control area's scheduled export."""
        return self._planned_inputs().schedules_pu(np.array([float(self.system.dae.t)]))[0]

    def trip_generators(self, trips: Callable[[BusId, str, str | None], bool]) -> None:
        for item in devices.in_groups(self.system, *devices.GENERATOR_GROUPS):
            if trips(item.bus(), item.name, item.machine_id):
                self._tripped.append(item)
        self._open_tripped()

    def trip_line(self, ends: tuple[BusId, ...], name: str | None) -> None:
        """Open one circuit for good: one in service, or else one that the case has opened for a while."""
        circuits = [
            line
            for line in devices.in_groups(self.system, "ACLine", "ACShort")
            if {line.bus("bus1"), line.bus("bus2")} == set(ends) and name in (None, line.name)
        ]
        closed = [line for line in circuits if line.online]
        self._tripped += closed[:1] or circuits
        self._open_tripped()

    def _open_tripped(self) -> None:
        for device in self._tripped:
            if device.value("u"):
                device.model.set_status(device.value("idx"), 0)

    def add_fault(self, bus: BusId, reactance_pu: float) -> None:
        """Its own timers never fire."""
        idx = _fault_idx(bus, reactance_pu)
        at = self.bus.v[self.uid[f"Schedule_{bus}"]]
        if idx not in self.system.Fault.uid:  # A case that was written with a controller has it.
            self.system.add("Fault", idx=idx, bus=at, xf=reactance_pu, tf=-1.0, tc=-1.0)

    def set_fault(self, bus: BusId, reactance_pu: float, on: bool) -> None:
        idx = _fault_idx(bus, reactance_pu)
        if not self._changes_state(idx, begins=on):
            return
        faults = self.system.Fault
        this = np.array(faults.idx.v, dtype=object) == idx
        if not on:
            faults.clear_fault(this)
            return
        # ANDES restarts from the voltages that it stores here, which must be those before any fault.
        healthy = faults._vstore if is_faulted(self.system) else None
        faults.apply_fault(this)
        if healthy is not None:
            faults._vstore = healthy

    def set_link(self, ends: tuple[BusId, ...], on: bool) -> None:
        if self._changes_state(("link", frozenset(ends)), begins=not on):
            self.system.RLDAI.set_link(ends, on)

    def set_unit(self, bus: BusId, on: bool) -> None:
        if not self._changes_state(("unit", bus), begins=not on):
            return
        controller = self.system.RLDAI
        idx = f"RLDAI_{bus}"
        if on:
            # A unit that was out already, as in a run with no control, stays out.
            controller.set_status(idx, self._status_before_outage[bus])
        else:
            self._status_before_outage[bus] = int(controller.u.v[controller.idx2uid(idx)])
            controller.set_status(idx, 0)

    def _changes_state(self, part: Hashable, *, begins: bool) -> bool:
        """Count one of a part's outages or faults in or out. Return whether no other is under way."""
        self._outages[part] += 1 if begins else -1
        return self._outages[part] == int(begins)


def _fault_idx(bus: BusId, reactance_pu: float) -> str:
    return f"RLDAI_fault_{bus}_{reactance_pu:g}"
