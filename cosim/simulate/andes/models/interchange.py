"""The control areas' interchange as an ANDES model."""

from typing import Any

import numpy as np
from andes.core import Algeb, Model, ModelData, NumParam, State
from andes.core.service import VarService

from cosim.core.types import Array, bus_id
from cosim.simulate.andes.models.base import AndesModel
from cosim.simulate.andes.models.schedule import Schedule
from cosim.study.study import Study


class Interchange(AndesModel):
    """The filtered export of each control area above its schedule, with one device for each area.

    The lines' flows are not in the Jacobian. They act through two lags, so Newton's method converges without.
    """

    def __init__(self, system: Any, study: Study, events: Schedule) -> None:
        ModelData.__init__(self)
        self.T = NumParam(default=1.0, unit="s", info="filter time constant")
        self.schedule = NumParam(
            default=0.0, unit="p.u.", info="change in scheduled export, for a script to set"
        )
        Model.__init__(self, system, None)
        self.flags.update({"tds": True, "g_num": True, "sv_num": True})
        self.group = "Calculation"

        self.planned = VarService(v_str=None, info="the same from a study's events, in p.u.")
        self.export = Algeb(v_str="0", e_str="-export", unit="p.u.", info="change in net export")
        self.error = State(
            v_str="0",
            e_str="export - schedule - planned - error",
            t_const=self.T,
            unit="p.u.",
            info="export above the schedule",
        )

        self._study = study
        self._events = events
        self._exports_by_flow: Any = None
        self._initial_export_pu: Array = np.zeros(0)

    def as_df(self, vin: bool = False) -> Any:
        """Return no rows: a case that is written has the areas in the controller's sheet."""
        return super().as_df(vin).iloc[:0]

    def v_numeric(self, **_: Any) -> None:
        """Find the tie lines, when ANDES initialises the model."""
        line = self.system.Line
        from_buses = _positions(self._study, line.bus1.v)
        to_buses = _positions(self._study, line.bus2.v)
        self._exports_by_flow = self._study.control_areas.exports(from_buses, to_buses)

    def s_numeric_var(self, **_: Any) -> None:
        """Take the events' changes to the schedules."""
        self.planned.v[:] = self._events.exports_pu()

    def g_numeric(self, **_: Any) -> None:
        """Add each area's change in export since time zero."""
        # ANDES has evaluated the lines by now. Their first term is the power that enters at the from bus.
        export_pu: Array = self._exports_by_flow @ self.system.Line.a1.e
        if self.system.dae.t <= 0:
            self._initial_export_pu = export_pu
        self.export.e[:] += export_pu - self._initial_export_pu


def area_of_buses(system: Any, study: Study) -> Array:
    """Return the index of the control area of each of ANDES's buses."""
    return study.control_areas.of_bus[_positions(study, system.Bus.idx.v)]


def _positions(study: Study, bus_idxs: list[Any]) -> Array:
    """Return each bus's index in the study's grid.

    The grid lacks a bus that is out of service. That one carries nothing, whichever area it is given.
    """
    return np.array([study.grid.position.get(bus_id(idx), 0) for idx in bus_idxs])
