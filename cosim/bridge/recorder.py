"""Following a simulation step by step, whoever drives it, and giving it back as a Run."""

from bisect import bisect_right
from dataclasses import replace
from typing import Any

import numpy as np

from cosim.bridge import devices
from cosim.bridge.accounts import Accounts
from cosim.bridge.extract import linearize, read_flow, states_on_a_limit
from cosim.bridge.startup import initialisation_problem
from cosim.errors import listing
from cosim.run import Ending, Run
from cosim.study.grid import Descriptor
from cosim.types import Array

_COLLAPSE_PU = 0.1


class Recorder:
    """Keeps its own trajectories, so it does not depend on what ANDES is set to store."""

    def __init__(self, system: Any) -> None:
        self._system = system
        self.times_s: list[float] = []
        self.origin_s = 0.0
        """ANDES's time at the run's time zero."""
        self.failure: tuple[Ending, str] | None = None
        self.initialisation_problem: str | None = None
        self.at_rest: Descriptor | None = None
        """This very system before its first step, which may differ from the study's case."""

    def _start(self) -> None:
        system, units = self._system, self._system.RLDAI.study.units
        machines = devices.machines(system)
        self._names = tuple(machine.name for machine in machines)
        self._speed, self._angle, self._power = (
            np.array([machine.address(name) for machine in machines]) for name in ("omega", "delta", "tm")
        )
        self._status = [
            (model, np.flatnonzero(model.ue.v)) for model in system.SynGen.models.values() if model.n
        ]
        self._first_angle_rad, self._first_power_pu = system.dae.x[self._angle], system.dae.y[self._power]
        self._governed = np.flatnonzero(units.governed)
        inputs = devices.governor_inputs(system)
        self._driven = np.zeros((len(self._governed), len(machines)))
        for row, unit in enumerate(self._governed):
            for entry in inputs[units.buses[unit]]:
                self._driven[row, [machines.index(machine) for machine in entry.machines]] = 1
        self._islands = {frozenset(island) for island in system.Bus.islands}
        self._accounts = Accounts(system)
        if not system.TDS.initialized:
            self.initialisation_problem = initialisation_problem(system)
        self._resting = states_on_a_limit(system)
        self.at_rest = self._linearize()
        self._rows: list[tuple[Array, Array, Array, Array]] = []
        self.times_s, self.origin_s, self.failure = [], 0.0, None

    def _online(self) -> Array:
        return np.concatenate([model.ue.v[uids] for model, uids in self._status]) > 0

    def record(self) -> None:
        dae, controller = self._system.dae, self._system.RLDAI
        if dae.t == 0:
            self._start()
        online = self._online()
        deviation_pu = dae.x[self._speed] - 1
        injection_pu = controller.p.v.copy()
        if len(self._governed):
            delivered_pu = self._driven @ (online * (dae.y[self._power] - self._first_power_pu))
            injection_pu[self._governed] = controller.ue.v[self._governed] * delivered_pu
        self.times_s.append(float(dae.t))
        self._rows.append(
            (
                np.where(online, deviation_pu, np.nan),
                controller.s.v.copy(),
                controller.cmd.v.copy(),
                injection_pu,
            )
        )

        self.check_islanding()
        # ANDES's own criterion counts machines that are out of service.
        advance_rad = (dae.x[self._angle] - self._first_angle_rad)[online]
        if not online.any():
            self.fail("diverged", "no machine is left in service")
        elif advance_rad.max() - advance_rad.min() > np.pi:
            stray = np.flatnonzero(online)[np.abs(advance_rad - np.median(advance_rad)).argmax()]
            self.fail("loss_of_synchronism", f"loss of synchronism of {self._names[stray]}")
        elif not np.abs(deviation_pu[online]).max() < _COLLAPSE_PU:
            self.fail("diverged", f"frequency collapse (more than {_COLLAPSE_PU:.0%} off nominal)")

    def check_islanding(self) -> None:
        bus = self._system.Bus
        if len(bus.islands) > len(self._islands):
            parts = sorted((part for part in bus.islands if frozenset(part) not in self._islands), key=len)
            cut_off = [bus.idx.v[uid] for part in parts[:-1] for uid in sorted(part)]
            self.fail("islanding", f"islanding of bus {listing(cut_off)}")

    def fail(self, ending: Ending, what: str) -> None:
        """Note why the run cannot go on; the first cause stands."""
        self.failure = self.failure or (ending, f"{what} at t = {self.times_s[-1] - self.origin_s:.2f} s")

    def run(self, *, last_s: float | None = None) -> Run:
        """The run so far, or only its last seconds."""
        controller = self._system.RLDAI
        grid = controller.study.grid
        first = 0 if last_s is None else max(bisect_right(self.times_s, self.times_s[-1] - last_s) - 1, 0)
        deviation_pu, state_rad, command_pu, injection_pu = map(
            np.array, zip(*self._rows[first:], strict=True)
        )
        active = controller.ue.v > 0
        active[self._governed] &= self._driven @ self._online() > 0
        ending, failure = self.failure or ("limit", None)
        return Run(
            time_s=np.array(self.times_s[first:]) - self.origin_s,
            machines=self._names,
            deviation_hz=deviation_pu * grid.frequency_hz,
            state_rad=state_rad,
            command_mw=command_pu * grid.base_mva,
            injection_mw=injection_pu * grid.base_mva,
            demand_mw=self._accounts.demand_mw(),
            active=active,
            graph=controller.working_graph(),
            ending=ending,
            failure=failure,
        )

    def finished_run(self) -> Run:
        """The whole run, with the grid's operating point at its end if it got there."""
        run = self.run()
        if not run.completed:
            return run
        return replace(run, descriptor=self._linearize(), flow=read_flow(self._system))

    def _linearize(self) -> Descriptor:
        """The grid alone, without the controllers and their meters."""
        system = self._system
        controller, meters = system.RLDAI, system.BusFreq
        own = [(controller, slice(None)), (meters, meters.idx2uid(controller.meter.v))]
        rows = [variable.a[uids] for model, uids in own for variable in model.states.values()]
        rows += [system.dae.n + variable.a[uids] for model, uids in own for variable in model.algebs.values()]
        return linearize(system, np.concatenate(rows), self._resting)
