"""Following a simulation step by step, whoever drives it, and giving it back as a Run."""

from bisect import bisect_right
from dataclasses import replace
from typing import Any

import numpy as np

from cosim.core.errors import listing
from cosim.core.types import Array
from cosim.simulate.andes import devices
from cosim.simulate.andes.case.startup import initialisation_problem
from cosim.simulate.andes.governors import SetPoints, governor_inputs
from cosim.simulate.andes.linearize.descriptors import linearize, states_on_a_limit
from cosim.simulate.andes.linearize.flows import read_flow
from cosim.simulate.andes.models.interchange import area_of_buses
from cosim.simulate.andes.run.accounts import Accounts
from cosim.simulate.andes.run.changes import Watch, case_changes, scheduled_changes
from cosim.simulate.andes.run.governor_limits import GovernorLimitLog, Injections
from cosim.simulate.andes.run.network_log import NetworkLog
from cosim.simulate.andes.run.solver_aids import dead_bus, is_faulted
from cosim.simulate.andes.run.step_ends import SLIVER_S
from cosim.simulate.run import DispatchLog, Ending, FinalState, Run, Timeline, Traces
from cosim.simulate.settling import closing_window, rests_off_nominal
from cosim.simulate.thinning import thinned
from cosim.study.events.moving import moving_span, sudden_times_s
from cosim.study.events.moving_loads import MovingLoad
from cosim.study.grid import Descriptor, Measurement
from cosim.study.tables.ratings import with_ratings
from cosim.study.units import Units

_COLLAPSE_PU = 0.1
_COLLAPSED_VOLTAGE_PU = 0.5
_WIDE_SWING_PU = 0.1


class Recorder:
    """Keeps its own trajectories, so it does not depend on what ANDES is set to store."""

    def __init__(self, system: Any) -> None:
        self._system = system
        self.times_s: list[float] = []
        self.origin_s = 0.0
        """ANDES's time at the run's time zero."""
        self.failure: tuple[Ending, str, float] | None = None
        """The ending, its cause, and ANDES's time."""
        self.initialisation_problem: str | None = None
        self.at_rest: tuple[Descriptor, ...] = ()
        """This very system before its first step, which may differ from the study's case."""
        self.linearizes_at_rest = True
        self.power_flow: Array | None = None
        """ANDES's solution that the run started from."""

    def _start(self) -> None:
        system = self._system
        units = self._system.RLDAI.study.units
        machines = devices.machines(system)
        self._names = tuple(machine.name for machine in machines)
        self._speed, self._angle, self._air_gap = (
            np.array([machine.address(name) for machine in machines]) for name in ("omega", "delta", "te")
        )
        self._buses, self._first_air_gap_pu = (
            [machine.bus() for machine in machines],
            system.dae.y[self._air_gap],
        )
        self._status = [
            (model, np.flatnonzero(model.ue.v)) for model in system.SynGen.models.values() if model.n
        ]
        self._first_angle_rad = system.dae.x[self._angle]
        self._injections = Injections(system, units)
        self._governor_limits = GovernorLimitLog(system)
        self._governed = np.flatnonzero(units.governed)
        inputs = governor_inputs(system)
        self._driven = np.zeros((len(self._governed), len(machines)))
        for row, unit in enumerate(self._governed):
            for entry in inputs[units.buses[unit]]:
                self._driven[row, [machines.index(machine) for machine in entry.machines]] = 1
        self._islands = {frozenset(island) for island in system.Bus.islands}
        self._bus_addresses = np.array([machine.address("a") for machine in machines])
        self._accounts = Accounts(system, area_of_buses(system, system.RLDAI.study))
        self._network = NetworkLog(system)
        self._watch = Watch(system)
        self._set_points = SetPoints(system)
        self._idx = [machine.value("idx") for machine in machines]
        self._moves_pu = np.zeros(len(machines))
        self._changes_s: list[float] = []
        self.power_flow = system.PFlow.y_sol
        if not system.TDS.initialized:
            self.initialisation_problem = initialisation_problem(system)
        self._resting = states_on_a_limit(system)
        self.at_rest = self.linearize(nudged=True) if self.linearizes_at_rest else ()
        self._rows: list[tuple[Array, Array, Array, Array]] = []
        self._further: dict[str, list[Array]] = {}
        """The traces that only some studies have, by their names in a Run."""
        self.times_s = []
        self.origin_s = 0.0
        self.failure = None

    @property
    def injection_pu(self) -> Array:
        """Each unit's injection at the last step."""
        return self._rows[-1][-1]

    def _online(self) -> Array:
        return np.concatenate([model.ue.v[uids] for model, uids in self._status]) > 0

    @property
    def active(self) -> Array:
        """True for the units that can inject."""
        controller = self._system.RLDAI
        active = (controller.ue.v > 0) & controller.availability.has_generator
        if len(self._governed):
            active[self._governed] &= self._driven @ self._online() > 0
        return active

    def _measurement(self) -> Measurement:
        controller = self._system.RLDAI
        study = self._system.RLDAI.study
        flow = with_ratings(read_flow(self._system), study.ratings)
        beyond_pu = self._online() * (
            self._system.dae.y[self._air_gap] - self._first_air_gap_pu - self._moves_pu
        )
        powers_pu = np.r_[beyond_pu, controller.direct.v * controller.p.v]
        carried_pu = dict.fromkeys(flow.buses, 0.0)
        for bus, power_pu in zip([*self._buses, *study.buses], powers_pu.tolist(), strict=True):
            if bus in carried_pu:
                carried_pu[bus] += power_pu
        return Measurement(flow, np.array(list(carried_pu.values())))

    def for_dispatch(self) -> tuple[Measurement, Units, Array, Array] | None:
        """As `Redispatch` takes it. None in a fault, or with no unit."""
        if self.failure or is_faulted(self._system) or not (active := self.active).any():
            return None
        units = self._system.RLDAI.availability.units.at_charge(self._system.RLDAI.limits.charge)
        return self._measurement(), units, self.injection_pu * self._system.config.mva, active

    def start_from_here(self) -> None:
        """What was changed since time zero belongs to the start, and is no event."""
        self._watch.has_changed()

    def notice_changes(self, time_s: float) -> bool:
        """Whether anything was changed since the step at that time."""
        if changed := self._watch.has_changed():
            self._changes_s.append(time_s)
            moves_pu = self._set_points.moves_pu()
            self._moves_pu = np.array([moves_pu.get(idx, 0.0) for idx in self._idx])
            self._injections.update(moves_pu)
        return changed

    def last_sudden_s(self) -> float:
        """Return ANDES's time of the last change so far that is no part of a moving load.

        What a script changes again and again, with no closing window between, counts at its first time.
        """
        system = self._system
        schedule = system.Schedule
        now_s = self.times_s[-1] + SLIVER_S
        noticed_s = np.array(self._changes_s)
        apart = np.diff(noticed_s, prepend=-np.inf) >= system.RLDAI.study.settings.simulation.window_s
        times_s = [time_s + schedule.delay_s for time_s in sudden_times_s(schedule.events)]
        times_s += [time_s for time_s, _ in case_changes(system)]
        return max([0.0, *noticed_s[apart].tolist(), *(time_s for time_s in times_s if time_s <= now_s)])

    def record(self) -> None:
        dae = self._system.dae
        controller = self._system.RLDAI
        if dae.t == 0:
            self._start()
        switched = bool(self.times_s) and self.notice_changes(self.times_s[-1])
        online = self._online()
        deviation_pu = dae.x[self._speed] - 1
        injection_pu = self._injections.injection_pu(controller.p.v)
        self.times_s.append(float(dae.t))
        speed_pu = np.where(online, deviation_pu, np.nan)
        self._rows.append((speed_pu, controller.s.v.copy(), controller.cmd.v.copy(), injection_pu))
        self._network.record()
        self._governor_limits.record()
        self._record_further()

        self.check_islanding()
        if switched and (bus := dead_bus(self._system)) is not None:
            self.fail(
                "solver_failed", f"ANDES's solver landed on a false solution with no voltage at bus {bus}"
            )
        # ANDES's own criterion counts machines that are out of service.
        advance_rad = (dae.x[self._angle] - self._first_angle_rad)[online]
        if not online.any():
            self.fail("diverged", "no machine is left in service")
        elif advance_rad.max() - advance_rad.min() > np.pi:
            stray = np.flatnonzero(online)[np.abs(advance_rad - np.median(advance_rad)).argmax()]
            self.fail("loss_of_synchronism", f"loss of synchronism of {self._names[stray]}")
        elif not np.abs(deviation_pu[online]).max() < _COLLAPSE_PU:
            self.fail("diverged", f"frequency collapse (more than {_COLLAPSE_PU:.0%} off nominal)")

    def _record_further(self) -> None:
        system = self._system
        values = {}
        if system.RLDAI.study.areas.has_interchange:
            areas = system.Interchange
            base_mva = system.config.mva
            values["export_mw"] = areas.export.v * base_mva
            values["scheduled_mw"] = (areas.schedule.v + areas.planned.v) * base_mva
        if system.RLDAI.limits.stores:
            values["charge"] = system.RLDAI.limits.charge
        for name, value in values.items():
            self._further.setdefault(name, []).append(value)

    def check_islanding(self) -> None:
        bus = self._system.Bus
        if len(bus.islands) > len(self._islands):
            parts = sorted((part for part in bus.islands if frozenset(part) not in self._islands), key=len)
            cut_off = [bus.idx.v[uid] for part in parts[:-1] for uid in sorted(part)]
            self.fail("islanding", f"islanding of bus {listing(cut_off)}")

    def fail(self, ending: Ending, what: str) -> None:
        """Note why the run cannot go on; the first cause stands."""
        self.failure = self.failure or (ending, what, self.times_s[-1])

    def solver_gave_up(self, what: str) -> None:
        """That is a collapse only if the voltages had fallen before it, with nothing just switched."""
        since_s = self.times_s[-1] - max(self._changes_s, default=0.0)
        just_switched = since_s < 0.01 or self.notice_changes(self.times_s[-1])
        bus, voltage_pu = self._network.lowest()
        if voltage_pu < _COLLAPSED_VOLTAGE_PU and not (just_switched or is_faulted(self._system)):
            self.fail("diverged", f"voltage collapse (bus {bus} at {voltage_pu:z.2f} p.u.)")
        off_hz = (
            np.nanmax(np.abs(self._rows[-1][0]), initial=0.0) * self._system.RLDAI.study.grid.frequency_hz
        )
        self.fail(
            "solver_failed",
            f"{what}, with frequency {off_hz:.2f} Hz off and bus {bus} lowest at {voltage_pu:z.2f} p.u.",
        )

    def _first_row(self, last_s: float | None) -> int:
        return 0 if last_s is None else max(bisect_right(self.times_s, self.times_s[-1] - last_s) - 1, 0)

    def deviation_hz(self, last_s: float) -> Array:
        """That of `run`, which takes far longer."""
        rows = self._rows[self._first_row(last_s) :]
        return np.array([row[0] for row in rows]) * self._system.RLDAI.study.grid.frequency_hz

    def run(self, *, last_s: float | None = None) -> Run:
        """The run so far, or only its last seconds."""
        controller = self._system.RLDAI
        grid = controller.study.grid
        first = self._first_row(last_s)
        deviation_pu, state_rad, command_pu, injection_pu = map(
            np.array, zip(*self._rows[first:], strict=True)
        )
        ending, what, failed_s = self.failure or ("limit", None, 0.0)
        when = f"at t = {failed_s - self.origin_s:.2f} s"
        if failed_s == self.origin_s > 0:
            when = f"after {failed_s:.2f} s of the move to the cheapest schedule"
        scheduled = scheduled_changes(self._system)
        now_s = self.times_s[-1]
        changes_s = [time_s - self.origin_s for time_s in self._changes_s if time_s >= self.origin_s]
        changes_s += [time_s - self.origin_s for time_s, _ in scheduled if time_s <= now_s]
        events = self._system.Schedule.events
        window_s = controller.study.settings.simulation.window_s
        moving = moving_span(events, window_s, now_s - self.origin_s) if last_s is None else None
        last_change_s = max(changes_s, default=None)
        if moving and moving.to_the_end:
            last_change_s = self.last_sudden_s() - self.origin_s
            # A script may stop in the middle of a profile.
            under_way = {
                f"'{event}'"
                for event in events
                if isinstance(event, MovingLoad) and event.time_s < moving.end_s
            }
            scheduled = [(time_s, name) for time_s, name in scheduled if name not in under_way]
        pending = (f"{name} at {time_s - self.origin_s:g} s" for time_s, name in scheduled if time_s > now_s)
        demand_mw = self._accounts.demand_mw(self._bus_addresses, self._moves_pu * self._online())
        further: dict[str, Any] = {name: np.array(values[first:]) for name, values in self._further.items()}
        no_interchange_mw = np.zeros((len(state_rad), 1))
        scheduled_mw = further.get("scheduled_mw", no_interchange_mw)
        redispatch = controller.redispatch
        log = redispatch.log if last_s is None else redispatch.log[-1:]
        traces = Traces(
            time_s=np.array(self.times_s[first:]) - self.origin_s,
            machines=self._names,
            deviation_hz=deviation_pu * grid.frequency_hz,
            state_rad=state_rad,
            command_mw=command_pu * grid.base_mva,
            injection_mw=injection_pu * grid.base_mva,
            export_mw=further.get("export_mw", no_interchange_mw),
            scheduled_mw=scheduled_mw,
            charge=further.get("charge"),
        )
        final = FinalState(
            demand_mw={cause: float(power_mw.sum()) for cause, power_mw in demand_mw.items()},
            area_demand_mw=sum(demand_mw.values()) + scheduled_mw[-1],
            active=self.active,
            units=controller.availability.units if controller.availability.narrowed else None,
            graph=controller.working_graph(),
            limited_governors=self._governor_limits.names(),
        )
        timeline = Timeline(
            first_event_s=min(changes_s, default=0.0),
            last_change_s=last_change_s,
            pending=next(pending, None),
            moving=moving,
        )
        dispatch_log = DispatchLog(
            dispatches=tuple(replace(item, time_s=item.time_s - self.origin_s) for item in log),
            start_pu=redispatch.start_pu,
            start_ramp_s=redispatch.start_ramp_s,
            ramp_left_s=redispatch.offsets.left_s,
        )
        return Run(
            traces,
            final,
            timeline,
            dispatch_log,
            ending=ending,
            engine=controller.engine,
            failure=what and f"{what} {when}",
            period_s=controller.hold.sampler.period_s if controller.hold else 0.0,
        )

    def finished_run(self) -> Run:
        """The whole run, with the grid's operating point at its end if it got there."""
        network = self._network.trace()
        run = self.run()
        run = replace(run, traces=replace(run.traces, network=network))
        study = self._system.RLDAI.study
        if run.completed:
            # In the middle of a wide swing the Jacobian describes no operating point.
            near_rest = np.ptp(network.voltage_pu[closing_window(study, run)], axis=0).max() < _WIDE_SWING_PU
            off_nominal = rests_off_nominal(study, run) and not run.ends_moving
            descriptors = self.linearize(off_nominal=off_nominal) if near_rest else ()
            final = replace(run.final, descriptors=descriptors, measured=self._measurement())
            run = replace(run, final=final)
        return thinned(study, self._system.Schedule.events, run)

    def linearize(self, *, off_nominal: bool = False, nudged: bool = False) -> tuple[Descriptor, ...]:
        """The grid alone, without the controllers."""
        system = self._system
        own = [system.models[name] for name in ("RLDAI", "Interchange") if name in system.models]
        rows = [variable.a for model in own for variable in model.states.values()]
        rows += [system.dae.n + variable.a for model in own for variable in model.algebs.values()]
        return linearize(system, np.concatenate(rows), self._resting, off_nominal=off_nominal, nudged=nudged)
