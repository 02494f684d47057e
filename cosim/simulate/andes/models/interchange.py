"""The control areas' interchange as an ANDES model."""

from typing import Any

import numpy as np
from andes.core import Algeb, Model, ModelData, NumParam, State
from andes.core.service import VarService

from cosim.core.types import Array, bus_id
from cosim.study.study import Study


class Interchange(ModelData, Model):
    """One device for each control area.

    The lines' flows are not in the Jacobian. They act through two lags, so Newton's method converges without.
    """

    def __init__(self, system: Any, study: Study) -> None:
        ModelData.__init__(self)
        self.T = NumParam(default=1.0, unit="s", info="filter time constant")
        self.schedule = NumParam(
            default=0.0, unit="p.u.", info="change in scheduled export, for a script to set"
        )
        Model.__init__(self, system, None)
        self.flags.update(dict.fromkeys(("tds", "g_num", "sv_num"), True))
        self.group = "Calculation"

        self.planned = VarService(v_str=None, info="the same from a study's events, in p.u.")
        self.export = Algeb(v_str="0", e_str="-export", unit="p.u.", info="change in net export")
        above = "export - schedule - planned - error"
        self.error = State(
            v_str="0", e_str=above, t_const=self.T, unit="p.u.", info="export above the schedule"
        )
        self._study = study

    def as_df(self, vin: bool = False) -> Any:
        """The areas are in the controller's sheet of a case that is written to a file."""
        return super().as_df(vin).iloc[:0]

    def v_numeric(self, **_: Any) -> None:
        areas = self._study.areas
        line = self.system.Line
        grid = self._study.grid
        assert areas
        # A line to a bus that is out of service carries nothing, whichever area it is given.
        ends = ([grid.position.get(bus_id(bus), 0) for bus in end.v] for end in (line.bus1, line.bus2))
        self._exports = areas.exports(*map(np.array, ends))

    def s_numeric_var(self, **_: Any) -> None:
        self.planned.v[:] = self.system.Schedule.exports_pu()

    def g_numeric(self, **_: Any) -> None:
        # ANDES has evaluated the lines by now. Their first term is the power that enters at the start.
        export_pu: Array = self._exports @ self.system.Line.a1.e
        if self.system.dae.t <= 0:
            self._first_pu = export_pu
        self.export.e[:] += export_pu - self._first_pu


def area_of_buses(system: Any, study: Study) -> Array:
    """Return the index of the control area of each of ANDES's buses."""
    places = [study.grid.position.get(bus_id(idx), 0) for idx in system.Bus.idx.v]
    return study.areas.of_bus[places]
