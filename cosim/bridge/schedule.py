"""A study's events as an ANDES model."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from andes.core import ExtAlgeb, IdxParam, Model, ModelData
from andes.core.service import VarService

from cosim.bridge import devices
from cosim.bridge.devices import Device
from cosim.study.events import (
    Event,
    Fault,
    GeneratorTrip,
    LineTrip,
    LinkFailure,
    LoadRamp,
    LoadStep,
    UnitDropout,
)
from cosim.types import bus_id

# Below this voltage a constant-power load turns into an impedance, or a fault would have no solution.
_KNEE_PU = 0.7


class Schedule(ModelData, Model):
    """Extra constant-power load on every bus, and switching at stated times.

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
        self._loads = [
            (event, event.time_s + delay_s) for event in events if isinstance(event, LoadStep | LoadRamp)
        ]
        self._actions: dict[float, list[Callable[[], None]]] = {}
        self._load_time_s = np.nan
        self._planned = [
            (time_s + delay_s, f"'{event}'") for event in events for time_s in {event.time_s, event.end_s}
        ]
        for event in events:
            self._actions.setdefault(event.time_s + delay_s, []).append(partial(self._switch, event, True))
            if event.end_s > event.time_s:
                self._actions.setdefault(event.end_s + delay_s, []).append(
                    partial(self._switch, event, False)
                )

    def planned(self) -> list[tuple[float, str]]:
        return self._planned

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
        for event, start_s in self._loads:
            if time_s > start_s:
                share = (
                    min((time_s - start_s) / event.duration_s, 1.0) if isinstance(event, LoadRamp) else 1.0
                )
                self.load.v[self.uid[f"Schedule_{event.bus}"]] += (
                    share * event.power_mw / self.system.config.mva
                )

    def _switch(self, event: Event, starts: bool) -> None:
        system = self.system
        controller = system.RLDAI
        tripped: list[Device] = []
        if isinstance(event, GeneratorTrip):
            generators = devices.machines(system) + devices.inverters(system)
            tripped = [
                item
                for item in generators
                if item.bus() == event.bus and event.trips(item.name, item.machine_id)
            ]
        elif isinstance(event, LineTrip):
            tripped = [
                line
                for line in devices.online(system, "ACLine", "ACShort")
                if {line.bus("bus1"), line.bus("bus2")} == {event.from_bus, event.to_bus}
                and event.name in (None, line.name)
            ][:1]
        elif isinstance(event, Fault):
            faults = system.Fault
            this = np.array(faults.idx.v, dtype=object) == fault_idx(event)
            (faults.apply_fault if starts else faults.clear_fault)(this)
        elif isinstance(event, LinkFailure):
            ends = sorted(controller.study.units.buses.index(bus) for bus in (event.from_bus, event.to_bus))
            controller.link_up[(controller.study.graph.links == ends).all(axis=1)] = not starts
        elif isinstance(event, UnitDropout):
            controller.set_status(f"RLDAI_{event.bus}", int(not starts))
        for device in tripped:
            device.model.set_status(device.value("idx"), 0)


def fault_idx(event: Fault) -> str:
    return f"RLDAI_fault_{event.bus}_{event.reactance_pu:g}"


def add_faults(system: Any, events: Sequence[Event]) -> None:
    """Add the Fault devices that the schedule will switch; their own timers never fire."""
    bus_idx = {bus_id(idx): idx for idx in system.Bus.idx.v}
    for idx, event in {fault_idx(event): event for event in events if isinstance(event, Fault)}.items():
        if idx not in system.Fault.uid:  # A case that was written with a controller has them.
            system.add("Fault", idx=idx, bus=bus_idx[event.bus], xf=event.reactance_pu, tf=-1.0, tc=-1.0)
