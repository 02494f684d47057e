"""Following a run step by step, whoever drives it."""

from bisect import bisect_right
from typing import NamedTuple

import numpy as np

from cosim.control.limits import Limits
from cosim.core.types import Array
from cosim.simulate.andes.devices import dae_rows
from cosim.simulate.andes.governors import SetPoints
from cosim.simulate.andes.linearize.descriptors import linearize, states_on_a_limit
from cosim.simulate.andes.linearize.flows import read_flow
from cosim.simulate.andes.models.case_events import is_faulted
from cosim.simulate.andes.models.interchange import area_of_buses
from cosim.simulate.andes.models.rldai import RLDAI
from cosim.simulate.andes.run.recording.accounts import Accounts
from cosim.simulate.andes.run.recording.changes import ChangeWatch
from cosim.simulate.andes.run.recording.failures import Failure, false_solution, islanding, machine_failure
from cosim.simulate.andes.run.recording.governor_limits import GovernorLimitLog, Injections
from cosim.simulate.andes.run.recording.machines import Machines
from cosim.simulate.andes.run.recording.network_log import NetworkLog
from cosim.simulate.run import Traces
from cosim.study.grid import Descriptor, Measurement
from cosim.study.tables.ratings import with_ratings

_COLLAPSED_VOLTAGE_PU = 0.5
# A solver that fails within this time of a change has failed at that change.
_JUST_SWITCHED_S = 0.01
_CONTROLLER_MODELS = ("RLDAI", "Interchange")


class _Step(NamedTuple):
    deviation_pu: Array
    """Each machine's, or NaN if it is out of service."""
    state_rad: Array
    command_pu: Array
    injection_pu: Array


class Recorder:
    """The record of one run, made at its time zero. It does not depend on what ANDES is set to store.

    All its times are ANDES's.

    Attributes:
        times_s: The time of each step so far.
        changes_s: The time of each step after which a parameter, set-point or status changed.
        failure: The first reason for which the run cannot go on, if any.
        failure_s: The time of that failure.
    """

    def __init__(self, model: RLDAI) -> None:
        system = model.system
        study = model.study
        self.times_s: list[float] = []
        self.changes_s: list[float] = []
        self.failure: Failure | None = None
        self.failure_s = 0.0
        self.machines = Machines(system, study.units)
        self.network = NetworkLog(system)
        self.governor_limits = GovernorLimitLog(system)

        self._model = model
        self._system = system
        self._injections = Injections(system, study.units)
        self._accounts = Accounts(system, area_of_buses(system, study))
        self._change_watch = ChangeWatch(system)
        self._set_points = SetPoints(system)
        self._initial_islands = {frozenset(island) for island in system.Bus.islands}
        self._initially_on_a_limit = states_on_a_limit(system)
        self._steps: list[_Step] = []
        # Only some studies have these traces.
        self._exports_mw: list[Array] = []
        self._scheduled_mw: list[Array] = []
        self._charges: list[Array] = []

    @property
    def injection_pu(self) -> Array:
        """Each unit's injection at the last step."""
        return self._steps[-1].injection_pu

    def record(self, limits: Limits) -> None:
        """Add the present step, and note a failure of the grid or the solver in it."""
        model = self._model
        has_changed = self.notice_changes() if self.times_s else False
        online = self.machines.online()
        deviation_pu = self.machines.deviation_pu()
        self.times_s.append(float(self._system.dae.t))
        self._steps.append(
            _Step(
                deviation_pu=np.where(online, deviation_pu, np.nan),
                state_rad=model.s.v.copy(),
                command_pu=model.cmd.v.copy(),
                injection_pu=self._injections.injection_pu(model.p.v),
            )
        )
        self.network.record()
        self.governor_limits.record()
        if model.study.control_areas.has_interchange:
            self._record_interchange()
        if limits.stores:
            self._charges.append(limits.charge)

        self.check_islanding()
        if has_changed:
            self._fail(false_solution(self._system))
        self._fail(machine_failure(self.machines, online, deviation_pu))

    def _record_interchange(self) -> None:
        areas = self._system.Interchange
        base_mva = self._system.config.mva
        self._exports_mw.append(areas.export.v * base_mva)
        self._scheduled_mw.append((areas.schedule.v + areas.planned.v) * base_mva)

    def ignore_changes_so_far(self) -> None:
        """Count what was changed since the last step as part of the start, and not as an event."""
        self._change_watch.has_changed()

    def notice_changes(self) -> bool:
        """Note any change to the system since the last step, and return whether there was one."""
        if not self._change_watch.has_changed():
            return False
        self.changes_s.append(self.times_s[-1])
        moves_pu = self._set_points.moves_pu()
        self.machines.note_set_point_moves(moves_pu)
        self._injections.update(moves_pu)
        return True

    def check_islanding(self) -> None:
        """Note a failure if the grid has split. ANDES finds that out when it switches, after the step."""
        self._fail(islanding(self._system, self._initial_islands))

    def solver_gave_up(self, cause: str) -> None:
        """Note that the solver cannot go on.

        That counts as a voltage collapse only if the voltages had fallen before, with nothing just switched.
        """
        since_change_s = self.times_s[-1] - max(self.changes_s, default=0.0)
        just_switched = since_change_s < _JUST_SWITCHED_S or self.notice_changes()
        bus, voltage_pu = self.network.lowest_voltage()
        if voltage_pu < _COLLAPSED_VOLTAGE_PU and not just_switched and not is_faulted(self._system):
            self._fail(Failure("diverged", f"voltage collapse (bus {bus} at {voltage_pu:z.2f} p.u.)"))
            return
        deviation_pu = np.nanmax(np.abs(self._steps[-1].deviation_pu), initial=0.0)
        deviation_hz = deviation_pu * self._model.study.grid.frequency_hz
        condition = f"frequency {deviation_hz:.2f} Hz off and bus {bus} lowest at {voltage_pu:z.2f} p.u."
        self._fail(Failure("solver_failed", f"{cause}, with {condition}"))

    def _fail(self, failure: Failure | None) -> None:
        """Note a failure at the last step, unless there has been one: the first cause stands."""
        if failure and not self.failure:
            self.failure = failure
            self.failure_s = self.times_s[-1]

    def deviation_hz(self, last_s: float) -> Array:
        """Return the machines' recent frequency deviations, (steps, machines), without building a `Run`."""
        steps = self._steps[self._first_step(last_s) :]
        return np.array([step.deviation_pu for step in steps]) * self._model.study.grid.frequency_hz

    def traces(self, origin_s: float, last_s: float | None = None) -> Traces:
        """Return the trajectories but for the network's, or their last seconds, timed from `origin_s`."""
        grid = self._model.study.grid
        first = self._first_step(last_s)
        steps = self._steps[first:]
        no_interchange_mw = np.zeros((len(steps), 1))
        return Traces(
            time_s=np.array(self.times_s[first:]) - origin_s,
            machines=self.machines.names,
            deviation_hz=np.array([step.deviation_pu for step in steps]) * grid.frequency_hz,
            state_rad=np.array([step.state_rad for step in steps]),
            command_mw=np.array([step.command_pu for step in steps]) * grid.base_mva,
            injection_mw=np.array([step.injection_pu for step in steps]) * grid.base_mva,
            export_mw=np.array(self._exports_mw[first:]) if self._exports_mw else no_interchange_mw,
            scheduled_mw=np.array(self._scheduled_mw[first:]) if self._scheduled_mw else no_interchange_mw,
            charge=np.array(self._charges[first:]) if self._charges else None,
        )

    def _first_step(self, last_s: float | None) -> int:
        """Return the index of the latest step from which the record spans `last_s`, or 0 for None."""
        if last_s is None:
            return 0
        return max(bisect_right(self.times_s, self.times_s[-1] - last_s) - 1, 0)

    def demand_mw(self) -> dict[str, Array]:
        """Return the demand that the units must meet now, by cause, with an entry for each control area."""
        machines = self.machines
        return self._accounts.demand_mw(machines.bus_indices, machines.set_point_moves_pu * machines.online())

    def measurement(self) -> Measurement:
        """Return the present power flow, with the power that machines and units have added at each bus."""
        model = self._model
        flow = with_ratings(read_flow(self._system), model.study.ratings)
        buses = [*self.machines.buses, *model.study.buses]
        powers_pu = np.r_[self.machines.response_pu(), model.direct.v * model.p.v]
        added_pu = dict.fromkeys(flow.buses, 0.0)
        for bus, power_pu in zip(buses, powers_pu.tolist(), strict=True):
            if bus in added_pu:
                added_pu[bus] += power_pu
        return Measurement(flow, np.array(list(added_pu.values())))

    def linearize(self, *, off_nominal: bool = False, nudged: bool = False) -> tuple[Descriptor, ...]:
        """Return the linearisations of the grid as it is now, without the controller.

        The options are those of `linearize.descriptors.linearize`.
        """
        system = self._system
        models = [system.models[name] for name in _CONTROLLER_MODELS if name in system.models]
        variables = []
        for model in models:
            variables += [*model.states.values(), *model.algebs.values()]
        rows = [dae_rows(system.dae, variable) for variable in variables]
        return linearize(
            system, np.concatenate(rows), self._initially_on_a_limit, off_nominal=off_nominal, nudged=nudged
        )
