"""Bus voltages and line flows at every step of a run."""

from typing import Any

import numpy as np

from cosim.core.types import Array, BusId, bus_id
from cosim.simulate.andes.case.startup import live_buses
from cosim.simulate.andes.names import qualified_name
from cosim.study.grid import NetworkTrace
from cosim.study.study import Study
from cosim.study.tables.ratings import rated_mva


class NetworkLog:
    """The voltages and flows of one run. They are in single precision, since a large grid has thousands."""

    def __init__(self, system: Any) -> None:
        self._system = system
        self._live = live_buses(system)
        self._voltages_pu: list[Array] = []
        self._flows_pu: list[Array] = []

    def record(self) -> None:
        """Add the present step, with each line's apparent power at its more loaded end."""
        line = self._system.Line
        self._voltages_pu.append(self._system.Bus.v.v[self._live].astype(np.float32))
        # A line's terms in the buses' balance are the powers that enter it.
        flow_pu = np.maximum(np.hypot(line.a1.e, line.v1.e), np.hypot(line.a2.e, line.v2.e))
        self._flows_pu.append(flow_pu.astype(np.float32))

    def lowest_voltage(self) -> tuple[BusId, float]:
        """Return the bus with the lowest voltage at the last step, and that voltage in p.u."""
        voltages_pu = self._voltages_pu[-1]
        lowest = int(voltages_pu.argmin())
        return bus_id(self._system.Bus.idx.v[self._live[lowest]]), float(voltages_pu[lowest])

    def trace(self, study: Study) -> NetworkTrace:
        """Return all steps so far, with the study's ratings where it has some and else the case's."""
        bus = self._system.Bus
        line = self._system.Line
        names = tuple(qualified_name(line, uid) for uid in range(line.n))
        ends = zip(line.bus1.v, line.bus2.v, strict=True)
        return NetworkTrace(
            buses=tuple(bus_id(bus.idx.v[uid]) for uid in self._live),
            voltage_pu=np.array(self._voltages_pu),
            lines=names,
            ends=tuple((bus_id(from_bus), bus_id(to_bus)) for from_bus, to_bus in ends),
            rating_mva=rated_mva(study.ratings, names, line.rate_a.v),
            flow_mva=np.array(self._flows_pu) * np.float32(self._system.config.mva),
        )
