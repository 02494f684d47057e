"""Bus voltages and line flows at every step of a run."""

from typing import Any

import numpy as np

from cosim.core.types import Array, BusId, bus_id
from cosim.simulate.andes.case.startup import live_buses
from cosim.simulate.andes.names import qualified_name
from cosim.study.grid import NetworkTrace
from cosim.study.tables.ratings import rated_mva


class NetworkLog:
    def __init__(self, system: Any) -> None:
        self._system = system
        self._live = live_buses(system)
        self._voltages_pu: list[Array] = []
        self._flows_pu: list[Array] = []

    def record(self) -> None:
        # Single precision, since a large grid has thousands of each.
        line = self._system.Line
        self._voltages_pu.append(self._system.Bus.v.v[self._live].astype(np.float32))
        # A line's terms in the buses' balance are the powers that enter it.
        flow_pu = np.maximum(np.hypot(line.a1.e, line.v1.e), np.hypot(line.a2.e, line.v2.e))
        self._flows_pu.append(flow_pu.astype(np.float32))

    def lowest(self) -> tuple[BusId, float]:
        """The bus with the lowest voltage at the last step, and that voltage in p.u."""
        place = int(self._voltages_pu[-1].argmin())
        return bus_id(self._system.Bus.idx.v[self._live[place]]), float(self._voltages_pu[-1][place])

    def trace(self) -> NetworkTrace:
        bus = self._system.Bus
        line = self._system.Line
        names = tuple(qualified_name(line, uid) for uid in range(line.n))
        return NetworkTrace(
            buses=tuple(bus_id(bus.idx.v[uid]) for uid in self._live),
            voltage_pu=np.array(self._voltages_pu),
            lines=names,
            ends=tuple(
                (bus_id(start), bus_id(end)) for start, end in zip(line.bus1.v, line.bus2.v, strict=True)
            ),
            rating_mva=rated_mva(self._system.RLDAI.study.ratings, names, line.rate_a.v),
            flow_mva=np.array(self._flows_pu) * np.float32(self._system.config.mva),
        )
