"""RL-DAI as an ANDES model, solved with the rest of the DAE."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from andes.core import Algeb, ConstService, DataParam, ExtAlgeb, IdxParam, Model, ModelData, NumParam, State
from andes.core.block import Lag, Washout
from andes.core.service import ExtService
from scipy import sparse

from cosim.control.controller import Controller, NamedController
from cosim.control.law import Law, Signals, area_gains
from cosim.control.limits import AHEAD_S, RELAX_PER_S, state_range_rad
from cosim.control.policy import Policy
from cosim.control.sampled import Reading, Sampler
from cosim.core.types import Array, BusId
from cosim.simulate.andes.factorisation import note_new_jacobian
from cosim.simulate.andes.models.actuators import ExactLags, GovernorDrive, StepLimits, unwound, within
from cosim.simulate.andes.run.availability import Availability
from cosim.simulate.andes.run.recorder import Recorder
from cosim.simulate.andes.run.sampling import Hold
from cosim.simulate.andes.run.step_ends import StepEnds
from cosim.simulate.imperfections import Channel, MeterErrors
from cosim.simulate.redispatch import Redispatch
from cosim.study.graph import Graph
from cosim.study.settings import Engine
from cosim.study.study import Study


class LocalSlopes(NamedTuple):
    """For each unit, what the last evaluation found that the Jacobian depends on."""

    slope: Array
    droop: Array
    message_slope: Array
    relaxing: Array
    free: Array


class RLDAI(ModelData, Model):
    """Distributed averaging-based integral control with a monotone policy, one device for each unit.

    The meter and the actuator are symbolic. `f_numeric` and `g_numeric` add the law and its curves,
    or the commands of a sampled controller in their place.
    """

    def __init__(self, system: Any, study: Study, named_controller: NamedController) -> None:
        ModelData.__init__(self)
        self.bus = IdxParam(model="Bus", mandatory=True, info="bus of the unit")
        self.fn = NumParam(default=60.0, unit="Hz", tex_name="f_n", info="nominal frequency")
        self.T = NumParam(default=0.05, unit="s", info="actuator time constant")
        self.direct = NumParam(default=1, unit="bool", info="1 injects at the bus, 0 acts through governors")
        self.Tf = NumParam(default=0.02, unit="s", tex_name="T_f", info="meter's filter time constant")
        self.Tw = NumParam(default=0.1, unit="s", tex_name="T_w", info="meter's washout time constant")
        self.design = DataParam(info="cost, limits, links and curve, for a case that is written to a file")
        Model.__init__(self, system, None)
        self.flags.update(dict.fromkeys(("tds", "f_num", "g_num", "j_num"), True))
        self.group = "Calculation"

        self.wn = ConstService(v_str="2 * pi * fn", tex_name=r"\omega_n", info="nominal speed in rad/s")
        self.s = State(v_str="0", e_str="0", unit="rad", info="integral state")
        self.p = State(v_str="0", e_str="-p", t_const=self.T, unit="p.u.", info="actuator output")
        self.cmd = Algeb(
            v_str="0", e_str="-cmd", tex_name="u", unit="p.u.", info="the integral path's command"
        )
        self.msg = Algeb(v_str="0", e_str="-msg", tex_name="m", unit="p.u.", info="message to the neighbours")
        power = {"e_str": "-direct * p", "ename": "P", "tex_ename": "P"}
        self.a = ExtAlgeb(model="Bus", src="a", indexer=self.bus, info="bus angle", **power)
        # BusFreq's equations. A BusFreq device would be found and used by the case's own controls.
        self.a0 = ExtService(model="Bus", src="a", indexer=self.bus, tex_name=r"\theta_0", info="first angle")
        self.iwn = ConstService(v_str="1 / wn", tex_name=r"1/\omega_n")
        self.L = Lag(u="(a - a0)", T=self.Tf, K=1, info="filtered angle")
        self.WO = Washout(u=self.L_y, K=self.iwn, T=self.Tw, info="its rate of change")
        self.f = Algeb(v_str="1", e_str="1 + WO_y - f", unit="p.u.", info="measured frequency")

        self.study = study
        self.named_controller = named_controller
        self.recorder = Recorder(system)
        self.law = Law.of(study)
        self.area_gains = area_gains(study)
        self._link_up = np.ones(len(study.graph.links), dtype=bool)
        self.channel = Channel(study.settings.communication)
        self.meter_errors = MeterErrors(study.settings.meters, study.units.buses)
        self.fresh = 1.0
        self._status = b""
        self._applied: dict[str, Array] = {}
        self._seen: object = None
        self._local = np.zeros((len(LocalSlopes._fields), len(study.units)))
        self.local = LocalSlopes(*self._local)
        self.hold: Hold | None = None
        self.engine: Engine = "andes"
        self.compiled: Any = None
        system.TDS.calc_h = StepEnds(system)
        self.use(named_controller.controller)

    def use(self, controller: Controller) -> None:
        """Without a policy the states stay at zero, and any curve serves."""
        units = self.study.units
        self.policy = controller if isinstance(controller, Policy) else Policy.linear(units.buses, 1.0)
        self._controls = controller is not None
        self.local.droop[:] = 0.0
        self.hold = Hold(self.system, controller) if isinstance(controller, Sampler) else None
        self._restart()

    def _restart(self) -> None:
        self.availability = Availability(self.system, self.study)
        self.redispatch = Redispatch(self.study, steers=not self.hold)
        self.limits, self._working = StepLimits(self.study), np.ones(len(self.study.units), dtype=bool)
        self._exact_lags = ExactLags(self)
        self._follow_offsets()

    def _follow_offsets(self) -> None:
        offsets = self.redispatch.offsets.values
        # `msg` leaves out the part that all offsets share, which no unit acts on.
        self.shared_offset = offsets.mean()
        self.own_offset = offsets - self.shared_offset
        self._follow_limits()

    def _follow_limits(self) -> None:
        range_pu = self.limits.reach_pu(self.limits.output_pu, AHEAD_S)
        offsets = self.redispatch.offsets.values
        self.state_range_rad = state_range_rad(self.law, self.policy, offsets, range_pu, self._working)

    def working_graph(self) -> Graph:
        if self.hold:  # One controller reaches all units.
            return Graph.ring(self.n)
        graph = self.study.graph
        return graph.select(self._link_up & self.ue.v[graph.links].all(axis=1))

    def set_link(self, ends: tuple[BusId, ...], on: bool) -> None:
        link = sorted(map(self.study.units.buses.index, ends))
        self._link_up[(self.study.graph.links == link).all(axis=1)] = on

    def follow_outages(self) -> None:
        """Take from the units at once what they or their generators can no longer give."""
        if not self.availability.update():
            return
        dae = self.system.dae
        units = self.availability.units
        self.limits.hold_to(units)
        # No lag and no ramp rate delays the opening of a breaker.
        output_pu = self.ue.v * self.p.v.clip(np.minimum(units.min_pu, 0), np.maximum(units.max_pu, 0))
        dae.f[self.p.a[output_pu != self.p.v]] = 0.0
        dae.x[self.p.a] = output_pu
        self._exact_lags.after_step(float(dae.t))
        self.limits.after_step(float(dae.t), output_pu)
        self._follow_limits()

    def restore_init(self) -> None:
        super().restore_init()
        self._link_up[:] = True
        self._restart()

    def b_update(self) -> None:
        """ANDES calls this after initialising and after each accepted step."""
        time_s = float(self.system.dae.t)
        self.drive.share()
        self._exact_lags.after_step(time_s)
        if self.limits.vary:
            self.limits.after_step(time_s, self.p.v)
        self.follow_outages()
        self.recorder.record()
        if self.limits.vary or self.recorder.active.tobytes() != self._working.tobytes():
            self._working = self.recorder.active
            self._follow_limits()
        if self._controls:
            self._redispatch(time_s)
        self.channel.record(time_s, self.msg.v - self.shared_offset)
        if self.hold:
            self._sample(self.hold)
        if self.limits.ramped:
            self.limits.start_from(self.system.dae.f[self.p.a])

    def _redispatch(self, time_s: float) -> None:
        change_pu = self.redispatch.after_step(time_s, self.cmd.v.copy(), self.recorder.for_dispatch)
        if change_pu is None:
            return
        dae = self.system.dae
        before_pu = self.cmd.v.copy()
        shared = self.shared_offset
        self._follow_offsets()
        dae.x[self.s.a] += self.ue.v * (
            self.policy.state(before_pu + change_pu) - self.policy.state(before_pu)
        )
        dae.y[self.msg.a] += self.shared_offset - shared
        self._jump_to(before_pu + self.ue.v * change_pu)

    def _jump_to(self, command_pu: Array) -> None:
        """The trapezoid rule starts from these, and would spread the jump over the next step."""
        dae = self.system.dae
        asked_pu = command_pu + self._proportional_pu(self._frequency_rad_s(float(dae.t)))
        dae.f[self.p.a] = self.ue.v * asked_pu.clip(*self.limits.at(float(dae.t))) - self.p.v
        dae.y[self.cmd.a] = command_pu

    def _sample(self, hold: Hold) -> None:
        time_s = float(self.system.dae.t)
        before_pu = hold.command_pu
        recorder = self.recorder

        def read(due_s: float) -> Reading:
            deviation_hz = self._frequency_rad_s(time_s) / (2 * np.pi)
            reach_pu = self.limits.reach_pu(self.limits.output_pu, hold.sampler.period_s)
            measured = deviation_hz, recorder.injection_pu, self._interchange_pu()
            return hold.sampler.reading(self.study.units, due_s, *measured, reach_pu, recorder.active)

        hold.after_step(time_s, read)
        if time_s > 0 and hold.command_pu is not before_pu:
            self._jump_to(hold.command_pu)

    def _interchange_pu(self) -> Array:
        return self.system.Interchange.error.v if self.study.areas.has_interchange else np.zeros(0)

    def _frequency_rad_s(self, time_s: float) -> Array:
        return self.wn.v * (self.f.v - 1) + 2 * np.pi * self.meter_errors.error_hz(time_s)

    def _proportional_pu(self, frequency_rad_s: Array) -> Array | float:
        if self.policy.proportional_path is None:
            return 0.0
        error_hz = frequency_rad_s / (-2 * np.pi)
        command_pu, self.local.droop[:] = self.policy.proportional_path.evaluate(error_hz)
        return command_pu

    def v_numeric(self, **_: Any) -> None:
        self.msg.v[:] = self.law.message(self.cmd.v) - self.own_offset

    def f_numeric(self, **_: Any) -> None:
        self.follow_status()
        time_s = float(self.system.dae.t)
        on = self.ue.v
        state = self.s.v
        message = self.msg.v - self.shared_offset
        received, self.fresh = self.channel.received(time_s, message)
        error_rad_s = self._frequency_rad_s(time_s)
        asked_pu = self.cmd.v + self._proportional_pu(error_rad_s)
        if self.study.areas.has_interchange:
            error_rad_s += self.area_gains @ self._interchange_pu()
        signals = Signals(error_rad_s, state, self.cmd.v, message, received)
        rows, columns, gains = self.terms  # SciPy's own product would take several times as long.
        rate = np.bincount(rows, gains * np.concatenate(signals)[columns], self.n)
        rate, self.local.relaxing[:] = unwound(rate, on, state, *self.state_range_rad)
        if time_s > 0 and not self.hold:
            self.s.e[:] += rate
        injection_pu, self.local.free[:] = within(asked_pu, *self.limits.at(time_s))
        self.p.e[:] += on * injection_pu

    def g_numeric(self, **_: Any) -> None:
        command_pu, self.local.slope[:] = self.policy.evaluate(self.s.v)
        self.cmd.e[:] += self.hold.command_pu * (self.system.dae.t > 0) if self.hold else command_pu
        self.msg.e[:] += self.law.message(self.cmd.v) - self.own_offset
        self.local.message_slope[:] = self.law.message_slope(self.cmd.v)
        if len((drive := self.drive).rows):
            self.system.dae.g[drive.rows] += drive.gains * self.p.v[drive.units]
        self.correct_jacobian()

    def store_sparse_pattern(self) -> None:
        super().store_sparse_pattern()
        self.drive = drive = GovernorDrive(self.system, self.study)

        # Whatever is out of service, the law has no entry but these. The relaxation takes the diagonal.
        by_state, by_algebraic, by_received = self._law_jacobian(self.law)
        self._x_entries = x_rows, x_columns = (abs(by_state) + sparse.eye_array(self.n)).nonzero()
        self._y_entries = y_rows, y_columns = (abs(by_algebraic) + abs(by_received)).nonzero()
        algebraic = np.r_[self.f.a, self.cmd.a, self.msg.a]
        self._pattern = {
            "fx": (self.s.a[x_rows], self.s.a[x_columns]),
            "fy": (
                np.r_[self.p.a, self.p.a, self.s.a[y_rows]],
                np.r_[self.cmd.a, self.f.a, algebraic[y_columns]],
            ),
            "gx": (np.r_[self.cmd.a, drive.rows], np.r_[self.s.a, self.p.a[drive.units]]),
            "gy": (self.msg.a, self.cmd.a),
        }
        self._status = b""
        self._applied = {}
        # After the symbolic entries, because ANDES finds those by their place in the list.
        for name, (rows, columns) in self._pattern.items():
            self.triplets.append_ijv(name, rows, columns, np.zeros(len(rows)))

    def j_numeric(self, **_: Any) -> None:
        self._applied = self._derivatives()
        self._seen = None
        for name, values in self._applied.items():
            self.triplets.vjac[name][-1][:] = values

    def _law_jacobian(self, law: Law) -> tuple[sparse.csr_array, ...]:
        """Of ds/dt: by s, by (f, cmd, msg), and by the same where they are received."""
        terms = law.terms
        nothing = 0 * law.terms.received
        by_f = 2 * np.pi * self.study.grid.frequency_hz * terms.frequency
        blocks = [terms.state], [by_f, terms.command, terms.message], [nothing, nothing, terms.received]
        return tuple(sparse.hstack(row, format="csr") for row in blocks)

    def _derivatives(self) -> dict[str, Array]:
        free = self.ue.v * self.local.free
        rows, columns = self._x_entries
        return {
            "fx": self._by_state - RELAX_PER_S * self.local.relaxing[rows] * (rows == columns),
            "fy": np.concatenate(
                [
                    free,
                    -free * self.local.droop * self.fn.v,
                    self._by_algebraic + self.fresh * self._by_received,
                ]
            ),
            "gx": np.concatenate([self.local.slope, self.drive.gains]),
            "gy": self.local.message_slope.copy(),
        }

    def correct_jacobian(self) -> None:
        """ANDES rebuilds its Jacobian rarely, and a stale slope in the stiff consensus stalls Newton."""
        seen = self._status, self.fresh, self._local.tobytes(), self.drive.gains.tobytes()
        if not self._applied or seen == self._seen:
            return
        self._seen = seen
        for name, values in self._derivatives().items():
            if values.tobytes() != self._applied[name].tobytes():
                getattr(self.system.dae, name).ipadd(values - self._applied[name], *self._pattern[name])
                self._applied[name] = values
                note_new_jacobian(self.system)

    def follow_status(self) -> None:
        status = self.ue.v.tobytes() + self._link_up.tobytes() + bytes([not self.hold])
        if status != self._status:
            self._status, on = status, self.ue.v * (not self.hold)
            law = replace(self.law, graph=self.working_graph())
            rows, columns, gains = sparse.find(law.matrix)
            self.terms = rows.astype(np.intp), columns.astype(np.intp), gains
            entries = self._x_entries, self._y_entries, self._y_entries
            self._by_state, self._by_algebraic, self._by_received = (
                on[rows] * part[rows, columns]
                for part, (rows, columns) in zip(self._law_jacobian(law), entries, strict=True)
            )
