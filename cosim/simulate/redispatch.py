"""What moves the units' offsets in a run: the way to the cheapest schedule, and each AC dispatch."""

import math
from collections.abc import Callable

import numpy as np

from cosim.control.law import Law
from cosim.control.offsets import Offsets
from cosim.core.errors import SolverError
from cosim.core.types import Array
from cosim.dispatch.branches import busier_end_pu
from cosim.dispatch.network import Dispatcher
from cosim.simulate.run import Dispatched
from cosim.study.grid import Measurement
from cosim.study.study import Study
from cosim.study.units import Units

Measure = Callable[[], tuple[Measurement, Units, Array, Array] | None]
"""The grid, the units with their present limits, their injections in MW, and which of them can inject.

None while it cannot be dispatched.
"""


class Redispatch:
    """For one run."""

    def __init__(self, study: Study, *, steers: bool) -> None:
        """Unless it `steers`, the dispatches are solved and nothing is sent."""
        self._study = study
        self._steers = steers
        self._dispatcher = Dispatcher()
        rate_mw_per_min = study.settings.dispatch.ramp_mw_per_min or np.inf
        self.offsets = Offsets(Law.of(study), rate_mw_per_min / 60 / study.grid.base_mva)
        self.log: list[Dispatched] = []
        self.start_pu: Array | None = None
        """The commands that the units head for at time zero, if those take them off the schedule."""
        self.start_ramp_s = 0.0
        self._due_s = 0.0 if study.dispatch_interval_s else np.inf
        self._started = False

    def __getstate__(self) -> dict[str, object]:
        """Leave out Ipopt's model, which cannot be saved. A copy builds its own at its next dispatch."""
        return vars(self) | {"_dispatcher": Dispatcher()}

    def _start(self, measure: Measure) -> None:
        units = self._study.units
        idle_pu = np.zeros(len(units))
        target_pu = self._solve(0.0, measure)
        if target_pu is None and units.move_before_event and not self._study.dispatch_interval_s:
            target_pu = units.equilibrium_command_pu(0.0)
        if target_pu is not None and self._steers:
            self.offsets.aim(0.0, target_pu, idle_pu, idle_pu == 0)
            start_mw = units.clip(target_pu) * units.base_mva
            if units.move_before_event or np.abs(start_mw).max() > self._study.settings.tolerances.floor_mw:
                self.start_pu, self.start_ramp_s = target_pu, self.offsets.left_s

    def after_step(self, time_s: float, command_pu: Array, measure: Measure) -> Array | None:
        """The change that the commands must make with their offsets, if any."""
        if time_s <= 0:  # ANDES comes by twice.
            if not self._started:
                self._start(measure)
            self._started = True
            return None
        change_pu = self.offsets.advance(time_s, command_pu)
        if (target_pu := self._solve(time_s, measure)) is not None and self._steers:
            moved_pu = command_pu if change_pu is None else command_pu + change_pu
            self.offsets.aim(time_s, target_pu, moved_pu, self.log[-1].active)
        return change_pu

    def _solve(self, time_s: float, measure: Measure) -> Array | None:
        """The optimal commands, if a dispatch is due and finds them."""
        if time_s < self._due_s - 1e-9 or (found := measure()) is None:
            return None
        measured, units, injection_mw, active = found
        interval_s = self._study.dispatch_interval_s
        flow = measured.flow
        self._due_s = interval_s * (math.floor(time_s / interval_s + 1e-9) + 1)
        loading = busier_end_pu(flow.lines, flow.phasor_pu) * units.base_mva / flow.lines.limit_mva
        seen = time_s, active, injection_mw, float(loading.max(initial=0.0))
        try:
            optimum = self._dispatcher.solve(units.select(active), measured, injection_mw[active])
        except SolverError as error:
            self.log.append(Dispatched(*seen, problem=str(error)))
            return None
        self.log.append(Dispatched(*seen, optimum.injection_mw, optimum.unit_price))
        # A unit that is out follows the price at its bus, ready for its return.
        prices = optimum.nodal_price[list(map(flow.buses.index, units.buses))]
        target_pu = np.nan_to_num(units.costs.at_price(prices))
        target_pu[active] = optimum.command_mw / units.base_mva
        return target_pu
