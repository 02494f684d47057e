"""RL-DAI as an ANDES model, solved with the rest of the DAE."""

from dataclasses import replace
from typing import Any

import numpy as np
from andes.core import Algeb, ConstService, DataParam, ExtAlgeb, IdxParam, Model, ModelData, NumParam, State
from andes.core.block import Lag, Washout
from andes.core.service import ExtService
from scipy import sparse

from cosim.control.contender import Contender, Controller
from cosim.control.law import Law, Signals
from cosim.control.policy import Policy
from cosim.control.sampled import Sampler
from cosim.core.errors import InputError, listing
from cosim.core.types import Array, BusId
from cosim.simulate.andes.governors import governor_inputs, governor_models
from cosim.simulate.andes.imperfections import Channel, MeterErrors
from cosim.simulate.andes.linearization import note_new_jacobian
from cosim.simulate.andes.recorder import Recorder
from cosim.simulate.andes.sampling import Hold
from cosim.simulate.redispatch import Redispatch
from cosim.study.graph import Graph
from cosim.study.study import Study

# How fast a state relaxes when its unit is out, or when every unit is past its limit.
_RELAX_PER_S = 5.0


class RLDAI(ModelData, Model):
    """Distributed averaging-based integral control with a monotone policy, one device for each unit.

    The meter and the actuator are symbolic. `f_numeric` and `g_numeric` add the law and its curves,
    or the commands of a sampled controller in their place.
    """

    def __init__(self, system: Any, study: Study, contender: Contender) -> None:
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
        self.cmd = Algeb(v_str="0", e_str="-cmd", tex_name="u", unit="p.u.", info="command before the limits")
        self.msg = Algeb(v_str="0", e_str="-msg", tex_name="m", unit="p.u.", info="message to the neighbours")
        power = {"e_str": "-direct * p", "ename": "P", "tex_ename": "P"}
        self.a = ExtAlgeb(model="Bus", src="a", indexer=self.bus, info="bus angle", **power)
        # BusFreq's equations. A BusFreq device would be found and used by the case's own controls.
        self.a0 = ExtService(model="Bus", src="a", indexer=self.bus, tex_name=r"\theta_0", info="first angle")
        self.iwn = ConstService(v_str="1 / wn", tex_name=r"1/\omega_n")
        self.L = Lag(u="(a - a0)", T=self.Tf, K=1, info="filtered angle")
        self.WO = Washout(u=self.L_y, K=self.iwn, T=self.Tw, info="its rate of change")
        self.f = Algeb(v_str="1", e_str="1 + WO_y - f", unit="p.u.", info="measured frequency")

        self.study, self.contender, self.recorder = study, contender, Recorder(system)
        self._law = Law.of(study)
        self._link_up = np.ones(len(study.graph.links), dtype=bool)
        self._channel = Channel(study.settings.communication)
        self._meter_errors = MeterErrors(study.settings.meters, study.units.buses)
        self._fresh, self._status = 1.0, b""
        self._applied: dict[str, Array] = {}
        self._seen: object = None
        self.hold: Hold | None = None
        self.use(contender.controller)

    def use(self, controller: Controller) -> None:
        """Without a policy the states stay at zero, and any curve serves."""
        units = self.study.units
        self.policy = controller if isinstance(controller, Policy) else Policy.linear(units.buses, 1.0)
        self._controls = controller is not None
        if self.hold:
            self.hold.release()
        self.hold = Hold(self.system, controller) if isinstance(controller, Sampler) else None
        self._restart()

    def _restart(self) -> None:
        self.redispatch = Redispatch(self.study, steers=not self.hold)
        self._follow_offsets()

    def _follow_offsets(self) -> None:
        law, units, offsets = self._law, self.study.units, self.redispatch.offsets.values
        # `msg` leaves out the part that all offsets share, which no unit acts on.
        self._shared_offset = offsets.mean()
        self._own_offset = offsets - self._shared_offset
        # Past these states every unit is at its limit, and integrating on would only wind up.
        self._state_range_rad = [
            self.policy.state(law.command_pu(furthest(law.message(limit_pu) - offsets) + offsets))
            if np.isfinite(limit_pu).all()
            else np.full(len(units), furthest(limit_pu))
            for furthest, limit_pu in ((np.min, units.min_pu), (np.max, units.max_pu))
        ]

    def working_graph(self) -> Graph:
        if self.hold:  # One controller reaches all units.
            return Graph.ring(self.n)
        graph = self.study.graph
        return graph.select(self._link_up & self.ue.v[graph.links].all(axis=1))

    def set_link(self, ends: tuple[BusId, ...], on: bool) -> None:
        link = sorted(map(self.study.units.buses.index, ends))
        self._link_up[(self.study.graph.links == link).all(axis=1)] = on

    def restore_init(self) -> None:
        super().restore_init()
        self._link_up[:] = True
        self._restart()

    def b_update(self) -> None:
        """ANDES calls this after initialising and after each accepted step."""
        time_s = float(self.system.dae.t)
        self._share_among_governors()
        self.recorder.record()
        if self._controls:
            self._redispatch(time_s)
        self._channel.record(time_s, self.msg.v - self._shared_offset)
        if self.hold:
            self._sample(self.hold)

    def _redispatch(self, time_s: float) -> None:
        change_pu = self.redispatch.after_step(time_s, self.cmd.v.copy(), self.recorder.for_dispatch)
        if change_pu is None:
            return
        dae, before_pu, shared = self.system.dae, self.cmd.v.copy(), self._shared_offset
        self._follow_offsets()
        dae.x[self.s.a] += self.ue.v * (
            self.policy.state(before_pu + change_pu) - self.policy.state(before_pu)
        )
        dae.y[self.msg.a] += self._shared_offset - shared
        self._jump_to(before_pu, before_pu + self.ue.v * change_pu)

    def _jump_to(self, before_pu: Array, command_pu: Array) -> None:
        """The trapezoid rule starts from these, and would spread the jump over the next step."""
        dae, units = self.system.dae, self.study.units
        dae.f[self.p.a] += self.ue.v * (units.clip(command_pu) - units.clip(before_pu))
        dae.y[self.cmd.a] = command_pu

    def _sample(self, hold: Hold) -> None:
        dae, units, before_pu = self.system.dae, self.study.units, hold.command_pu

        def read() -> tuple[Array, Array]:
            return self._frequency_rad_s(float(dae.t)) / (
                2 * np.pi
            ), self.recorder.injection_pu * units.base_mva

        hold.after_step(float(dae.t), read)
        if dae.t > 0 and hold.command_pu is not before_pu:
            self._jump_to(before_pu, hold.command_pu)

    def _frequency_rad_s(self, time_s: float) -> Array:
        return self.wn.v * (self.f.v - 1) + 2 * np.pi * self._meter_errors.error_hz(time_s)

    def v_numeric(self, **_: Any) -> None:
        self.msg.v[:] = self._law.message(self.cmd.v) - self._own_offset

    def f_numeric(self, **_: Any) -> None:
        self._follow_status()
        time_s, on, state = float(self.system.dae.t), self.ue.v, self.s.v
        message = self.msg.v - self._shared_offset
        heard, self._fresh = self._channel.received(time_s, message)
        signals = Signals(self._frequency_rad_s(time_s), state, self.cmd.v, message, heard)
        excess = state - on * np.minimum(
            np.maximum(state, self._state_range_rad[0]), self._state_range_rad[1]
        )
        self._relaxing = excess != 0
        if time_s > 0 and not self.hold:
            rows, columns, gains = self._terms  # SciPy's own product would take several times as long.
            rate = np.bincount(rows, gains * np.concatenate(signals)[columns], self.n)
            self.s.e[:] += on * rate - _RELAX_PER_S * excess
        self.p.e[:] += on * self.study.units.clip(self.cmd.v)

    def g_numeric(self, **_: Any) -> None:
        command_pu, self._slope = self.policy.evaluate(self.s.v)
        self.cmd.e[:] += self.hold.command_pu * (self.system.dae.t > 0) if self.hold else command_pu
        self.msg.e[:] += self._law.message(self.cmd.v) - self._own_offset
        if len(self._governor_rows):
            self.system.dae.g[self._governor_rows] += self._governor_gain * self.p.v[self._governor_unit]
        self._correct_jacobian()

    def store_sparse_pattern(self) -> None:
        super().store_sparse_pattern()
        study = self.study
        inputs = governor_inputs(self.system)
        if missing := [bus for bus in study.units.select(study.units.governed).buses if bus not in inputs]:
            raise InputError(
                f"Study '{study.name}' acts through the governor at bus {listing(missing)}, and this ANDES "
                "system has none in service there. Make a study for the system with cosim.load_study(ss)."
            )
        governed = [
            (unit, entry.address)
            for unit in np.flatnonzero(study.units.governed)
            for entry in inputs[study.units.buses[unit]]
        ]
        self._governor_unit, self._governor_rows = np.array(governed, dtype=int).reshape(-1, 2).T.copy()
        self._governor_status: bytes | None = None
        self._share_among_governors()
        # Whatever is out of service, the law has no entry but these. The relaxation takes the diagonal.
        by_state, by_algebraic, by_heard = self._law_jacobian(self._law)
        self._x_entries = x_rows, x_columns = (abs(by_state) + sparse.eye_array(self.n)).nonzero()
        self._y_entries = y_rows, y_columns = (abs(by_algebraic) + abs(by_heard)).nonzero()
        algebraic = np.r_[self.f.a, self.cmd.a, self.msg.a]
        self._pattern = {
            "fx": (self.s.a[x_rows], self.s.a[x_columns]),
            "fy": (np.r_[self.p.a, self.s.a[y_rows]], np.r_[self.cmd.a, algebraic[y_columns]]),
            "gx": (np.r_[self.cmd.a, self._governor_rows], np.r_[self.s.a, self.p.a[self._governor_unit]]),
            "gy": (self.msg.a, self.cmd.a),
        }
        self._status, self._applied = b"", {}
        # After the symbolic entries, because ANDES finds those by their place in the list.
        for name, (rows, columns) in self._pattern.items():
            self.triplets.append_ijv(name, rows, columns, np.zeros(len(rows)))

    def j_numeric(self, **_: Any) -> None:
        self._applied, self._seen = self._derivatives(), None
        for name, values in self._applied.items():
            self.triplets.vjac[name][-1][:] = values

    def _law_jacobian(self, law: Law) -> tuple[sparse.csr_array, ...]:
        """Of ds/dt: by s, by (f, cmd, msg), and by the same where they are heard."""
        terms, nothing = law.terms, 0 * law.terms.heard
        by_f = 2 * np.pi * self.study.grid.frequency_hz * terms.frequency
        blocks = [terms.state], [by_f, terms.command, terms.message], [nothing, nothing, terms.heard]
        return tuple(sparse.hstack(row, format="csr") for row in blocks)

    def _derivatives(self) -> dict[str, Array]:
        free = self.ue.v * self.study.units.within_limits(self.cmd.v)
        rows, columns = self._x_entries
        return {
            "fx": self._by_state - _RELAX_PER_S * self._relaxing[rows] * (rows == columns),
            "fy": np.concatenate([free, self._by_algebraic + self._fresh * self._by_heard]),
            "gx": np.concatenate([self._slope, self._governor_gain]),
            "gy": self._law.message_slope(self.cmd.v),
        }

    def _correct_jacobian(self) -> None:
        """ANDES rebuilds its Jacobian rarely, and a stale slope in the stiff consensus stalls Newton."""
        inputs = self._slope, self._relaxing, self._governor_gain, self._law.message_slope(self.cmd.v)
        free = self.study.units.within_limits(self.cmd.v)
        seen = self._status, self._fresh, b"".join(part.tobytes() for part in (*inputs, free))
        if not self._applied or seen == self._seen:
            return
        self._seen = seen
        for name, values in self._derivatives().items():
            if values.tobytes() != self._applied[name].tobytes():
                getattr(self.system.dae, name).ipadd(values - self._applied[name], *self._pattern[name])
                self._applied[name] = values
                note_new_jacobian(self.system)

    def _follow_status(self) -> None:
        status = self.ue.v.tobytes() + self._link_up.tobytes() + bytes([not self.hold])
        if status != self._status:
            self._status, on = status, self.ue.v * (not self.hold)
            law = replace(self._law, graph=self.working_graph())
            rows, columns, gains = sparse.find(law.matrix)
            self._terms = rows.astype(np.intp), columns.astype(np.intp), gains
            entries = self._x_entries, self._y_entries, self._y_entries
            self._by_state, self._by_algebraic, self._by_heard = (
                on[rows] * part[rows, columns]
                for part, (rows, columns) in zip(self._law_jacobian(law), entries, strict=True)
            )

    def _share_among_governors(self) -> None:
        """When one of a bus's machines trips, the others take over its part of the command."""
        models = governor_models(self.system) if len(self._governor_rows) else []
        status = b"".join(model.ue.v.tobytes() for model in models)
        if status != self._governor_status:
            inputs = governor_inputs(self.system).values()
            gain = {entry.address: entry.gain for entries in inputs for entry in entries}
            self._governor_status = status
            self._governor_gain = np.array([gain.get(row, 0.0) for row in self._governor_rows])
