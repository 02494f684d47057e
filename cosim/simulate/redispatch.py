"""What moves the units' offsets in a run: the way to the cheapest schedule, and each AC dispatch."""

import math
from collections.abc import Callable
from dataclasses import replace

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
"""Returns the grid, the units with their present limits, their injections in MW, and which can inject.

It returns None while the grid cannot be dispatched.
"""

_ON_TIME = 1e-9


class Redispatch:
    """The dispatches of one run, and the offsets that bring them in.

    Args:
        study: Gives the interval and the ramp rate.
        steers: Whether the units follow. If not, the dispatches are solved and only logged.

    Attributes:
        offsets: The offsets of the units' messages.
        log: Each AC dispatch so far.
        start_pu: The commands that the units head for at time zero, if those take them off the schedule.
        start_ramp_s: The duration of the ramp to those commands.
    """

    def __init__(self, study: Study, *, steers: bool) -> None:
        self._study = study
        self._steers = steers
        self._dispatcher = Dispatcher()
        self._due_s = 0.0 if study.dispatch_interval_s else np.inf
        self._started = False
        rate_mw_per_min = study.settings.dispatch.ramp_mw_per_min or np.inf
        self.offsets = Offsets(Law.of(study), rate_mw_per_min / 60 / study.grid.base_mva)
        self.log: list[Dispatched] = []
        self.start_pu: Array | None = None
        self.start_ramp_s = 0.0

    def __getstate__(self) -> dict[str, object]:
        """Leave out Ipopt's model, which cannot be saved. A copy builds its own at its next dispatch."""
        return vars(self) | {"_dispatcher": Dispatcher()}

    def after_step(self, time_s: float, command_pu: Array, measure: Measure) -> Array | None:
        """Dispatch if that is due, and return the change that the commands must make with their offsets."""
        if time_s <= 0:
            if not self._started:  # ANDES comes by twice at time zero.
                self._start(measure)
            self._started = True
            return None
        change_pu = self.offsets.advance(time_s, command_pu)
        target_pu = self._solve_if_due(time_s, measure)
        if target_pu is not None and self._steers:
            moved_pu = command_pu if change_pu is None else command_pu + change_pu
            self.offsets.aim(time_s, target_pu, moved_pu, self.log[-1].active)
        return change_pu

    def _start(self, measure: Measure) -> None:
        """Head for the first AC dispatch or, in a study without those, for the cheapest schedule."""
        study = self._study
        units = study.units
        target_pu = self._solve_if_due(0.0, measure)
        if not study.dispatch_interval_s and units.move_before_event:
            target_pu = units.equilibrium_command_pu(0.0)
        if target_pu is None or not self._steers:
            return
        self.offsets.aim(0.0, target_pu, np.zeros(len(units)), active=np.ones(len(units), dtype=bool))
        largest_move_mw = np.abs(units.clip(target_pu) * units.base_mva).max()
        if units.move_before_event or largest_move_mw > study.settings.tolerances.floor_mw:
            self.start_pu = target_pu
            self.start_ramp_s = self.offsets.left_s

    def _solve_if_due(self, time_s: float, measure: Measure) -> Array | None:
        """Return the optimal commands, if a dispatch is due and finds them."""
        if time_s < self._due_s - _ON_TIME:
            return None
        present = measure()
        if present is None:
            return None
        measured, units, injection_mw, active = present
        interval_s = self._study.dispatch_interval_s
        self._due_s = interval_s * (math.floor(time_s / interval_s + _ON_TIME) + 1)

        flow = measured.flow
        loadings = busier_end_pu(flow.lines, flow.phasor_pu) * units.base_mva / flow.lines.limit_mva
        entry = Dispatched(time_s, active, injection_mw, loading=float(loadings.max(initial=0.0)))
        try:
            optimum = self._dispatcher.solve(units.select(active), measured, injection_mw[active])
        except SolverError as error:
            self.log.append(replace(entry, problem=str(error)))
            return None
        self.log.append(replace(entry, optimal_mw=optimum.injection_mw, unit_price=optimum.unit_price))

        # A unit that is out follows the price at its bus, ready for its return.
        prices = optimum.nodal_price[[flow.buses.index(bus) for bus in units.buses]]
        target_pu = np.nan_to_num(units.costs.at_price(prices))
        target_pu[active] = optimum.command_mw / units.base_mva
        return target_pu
