"""A study's events as an ANDES model."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from andes.core import ExtAlgeb, IdxParam, Model, ModelData
from andes.core.service import VarService

from cosim.core.types import Array, BusId, bus_id
from cosim.simulate.andes import devices
from cosim.simulate.inputs import schedules_pu
from cosim.study.events import Event
from cosim.study.study import Study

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
        self.events, self.delay_s = events, delay_s
        self._actions: dict[float, list[Callable[[], None]]] = {}
        self._load_time_s = np.nan
        self._places = {bus_id(bus): place for place, bus in enumerate(self.bus.v)}
        self.planned: list[tuple[float, str]] = []
        for event in events:
            for time_s, begins in {event.end_s: False, event.time_s: True}.items():
                self._actions.setdefault(time_s + delay_s, []).append(partial(event.switch, self, begins))
                self.planned.append((time_s + delay_s, f"'{event}'"))

    def as_df(self, vin: bool = False) -> Any:
        """The events are a study's, so a case that is written to a file gets none of these devices."""
        return super().as_df(vin).iloc[:0]

    def get_times(self) -> list[list[float]]:
        return [list(self._actions)]

    def switch_action(self, dae_t: Any) -> None:
        for action in self._actions.get(float(dae_t), []):
            action()

    def s_numeric_var(self, **_: Any) -> None:
        self.sagging.v[:] = self.v.v < _KNEE_PU
        time_s = float(self.system.dae.t)
        if time_s == self._load_time_s and time_s > 0:
            return
        self._load_time_s = time_s
        self.load.v[:] = 0
        loads = self.system.PQ
        if self.relieves_case_load and loads.n and not loads._all_replaced:
            # A bus's angle has the address of its place among the buses.
            self.held.v[:] = np.bincount(loads.a.a, loads.config.p2p * loads.ue.v * loads.Ppf.v, self.n)
        load_pu, base_mva = self.load.v, self.system.config.mva
        for event in self.events:
            for bus, power_mw in event.load_mw(time_s - (event.time_s + self.delay_s)).items():
                load_pu[self._places[bus]] += power_mw / base_mva

    def exports_pu(self, study: Study) -> Array:
        """What the events have added to each control area's scheduled export."""
        # A step ends exactly on an event's time, which the subtraction must not move past it.
        return schedules_pu(study, np.array([self.system.dae.t - self.delay_s - 1e-9]), self.events)[0]

    def trip_generators(self, trips: Callable[[BusId, str, str | None], bool]) -> None:
        for item in devices.machines(self.system) + devices.inverters(self.system):
            if trips(item.bus(), item.name, item.machine_id):
                item.model.set_status(item.value("idx"), 0)

    def trip_line(self, ends: tuple[BusId, ...], name: str | None) -> None:
        for line in devices.online(self.system, "ACLine", "ACShort"):
            if {line.bus("bus1"), line.bus("bus2")} == set(ends) and name in (None, line.name):
                line.model.set_status(line.value("idx"), 0)
                break

    def add_fault(self, bus: BusId, reactance_pu: float) -> None:
        """Its own timers never fire."""
        idx, at = _fault_idx(bus, reactance_pu), self.bus.v[self.uid[f"Schedule_{bus}"]]
        if idx not in self.system.Fault.uid:  # A case that was written with a controller has it.
            self.system.add("Fault", idx=idx, bus=at, xf=reactance_pu, tf=-1.0, tc=-1.0)

    def set_fault(self, bus: BusId, reactance_pu: float, on: bool) -> None:
        faults = self.system.Fault
        this = np.array(faults.idx.v, dtype=object) == _fault_idx(bus, reactance_pu)
        (faults.apply_fault if on else faults.clear_fault)(this)

    def set_link(self, ends: tuple[BusId, ...], on: bool) -> None:
        self.system.RLDAI.set_link(ends, on)

    def set_unit(self, bus: BusId, on: bool) -> None:
        self.system.RLDAI.set_status(f"RLDAI_{bus}", int(on))


def _fault_idx(bus: BusId, reactance_pu: float) -> str:
    return f"RLDAI_fault_{bus}_{reactance_pu:g}"
