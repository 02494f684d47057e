"""RL-DAI as an ANDES model, solved with the rest of the DAE."""

from dataclasses import replace
from typing import Any, Protocol

import numpy as np
from andes.core import Algeb, ConstService, DataParam, ExtAlgeb, IdxParam, Model, ModelData, NumParam, State
from andes.core.block import Lag, Washout
from andes.core.service import ExtService

from cosim.control.blocks import anti_windup_rate, limit, limit_with_slope
from cosim.control.law import Law, Signals, area_gains
from cosim.control.policy import Policy
from cosim.core.types import Array, BusId
from cosim.simulate.andes.models.base import AndesModel
from cosim.simulate.andes.models.control_state import ControlState
from cosim.simulate.andes.models.governor_drive import GovernorDrive
from cosim.simulate.andes.models.law_jacobian import LawJacobian
from cosim.simulate.imperfections import MeterErrors
from cosim.study.graph import Graph
from cosim.study.study import Study


class ModelSession(Protocol):
    """What the model needs of the session that runs it."""

    @property
    def control(self) -> ControlState:
        """The controller's inputs in the present run."""

    @property
    def compiled(self) -> Any:
        """The system's compiled engine, or None if it has never been used."""

    def start_run(self) -> None:
        """Drop the state of the last run."""

    def after_step(self) -> None:
        """Observe the system at time zero, or after an accepted step."""

    def after_switching(self) -> None:
        """Follow the devices that have just been switched."""


def unit_idx(bus: BusId) -> str:
    """Return ANDES's idx of the `RLDAI` device at a bus."""
    return f"RLDAI_{bus}"


class RLDAI(AndesModel):
    """Distributed averaging-based integral control with a monotone policy, one device for each unit.

    The meter and the actuator are symbolic. `f_numeric` and `g_numeric` add the law and its curves,
    or the commands of a sampled controller in their place. The state of a run is the session's.

    Attributes:
        study: The units, costs and graph.
        policy: The curves. Without a policy the states stay at zero, and any curves serve.
        law: The control law on the study's whole graph.
        working_law: The law on the links that work. It is a new object whenever a status changes.
        session: What runs this system. `run.session.session_of` returns it with its full type.
    """

    # ANDES adds these for the blocks `L` and `WO`.
    L_y: Any
    WO_x: Any
    WO_y: Any

    def __init__(self, system: Any, study: Study, session: ModelSession) -> None:
        ModelData.__init__(self)
        self.bus = IdxParam(model="Bus", mandatory=True, info="bus of the unit")
        self.fn = NumParam(default=60.0, unit="Hz", tex_name="f_n", info="nominal frequency")
        self.T = NumParam(default=0.05, unit="s", info="actuator time constant")
        self.direct = NumParam(default=1, unit="bool", info="1 injects at the bus, 0 acts through governors")
        self.Tf = NumParam(default=0.02, unit="s", tex_name="T_f", info="meter's filter time constant")
        self.Tw = NumParam(default=0.1, unit="s", tex_name="T_w", info="meter's washout time constant")
        self.design = DataParam(info="cost, limits, links and curve, for a case that is written to a file")
        Model.__init__(self, system, None)
        self.flags.update({"tds": True, "f_num": True, "g_num": True, "j_num": True})
        self.group = "Calculation"

        self.wn = ConstService(v_str="2 * pi * fn", tex_name=r"\omega_n", info="nominal speed in rad/s")
        self.s = State(v_str="0", e_str="0", unit="rad", info="integral state")
        self.p = State(v_str="0", e_str="-p", t_const=self.T, unit="p.u.", info="actuator output")
        self.cmd = Algeb(
            v_str="0", e_str="-cmd", tex_name="u", unit="p.u.", info="the integral path's command"
        )
        self.msg = Algeb(v_str="0", e_str="-msg", tex_name="m", unit="p.u.", info="message to the neighbours")
        self.a = ExtAlgeb(
            model="Bus",
            src="a",
            indexer=self.bus,
            e_str="-direct * p",
            ename="P",
            tex_ename="P",
            info="bus angle",
        )
        # BusFreq's equations. A BusFreq device would be found and used by the case's own controls.
        self.a0 = ExtService(model="Bus", src="a", indexer=self.bus, tex_name=r"\theta_0", info="first angle")
        self.iwn = ConstService(v_str="1 / wn", tex_name=r"1/\omega_n")
        self.L = Lag(u="(a - a0)", T=self.Tf, K=1, info="filtered angle")
        self.WO = Washout(u=self.L_y, K=self.iwn, T=self.Tw, info="its rate of change")
        self.f = Algeb(v_str="1", e_str="1 + WO_y - f", unit="p.u.", info="measured frequency")

        self.session = session
        self.study = study
        self.policy = Policy.linear(study.units.buses, 1.0)
        self.law = Law.of(study)
        self.area_gains = area_gains(study)
        self.meter_errors = MeterErrors(study.settings.meters, study.units.buses)
        self.drive = GovernorDrive(system)
        self.jacobian = LawJacobian(self, self.drive, len(study.units), study.grid.frequency_hz)
        self.working_law = self.law
        self._working_status = b""

    @property
    def compiled(self) -> Any:
        """The system's compiled engine, or None. Its `left_to_andes` lists what had no translation."""
        return self.session.compiled

    def use_policy(self, policy: Policy | None) -> None:
        """Take the curves for the next runs. None is for a sampled controller, and for no control."""
        self.policy = policy or Policy.linear(self.study.units.buses, 1.0)
        # Only a policy with a proportional path writes this slope.
        self.jacobian.slopes.droop[:] = 0.0

    def set_link(self, ends: tuple[BusId, ...], on: bool) -> None:
        """Put the communication link between the units at two buses in or out of service."""
        units = sorted(self.study.units.buses.index(bus) for bus in ends)
        is_this_link = (self.study.graph.links == units).all(axis=1)
        self.session.control.link_up[is_this_link] = on

    def working_graph(self) -> Graph:
        """Return the links that are in service, between units that are in service."""
        control = self.session.control
        if control.hold:  # One controller reaches all units.
            return Graph.ring(self.n)
        graph = self.study.graph
        return graph.select(control.link_up & self.ue.v[graph.links].all(axis=1))

    def update_working_law(self) -> None:
        """Make the working law anew if a unit or a link has been switched."""
        control = self.session.control
        follows_law = control.hold is None
        status = self.ue.v.tobytes() + control.link_up.tobytes() + bytes([follows_law])
        if status == self._working_status:
            return
        self._working_status = status
        self.working_law = replace(self.law, graph=self.working_graph())
        integrating = self.ue.v if follows_law else np.zeros(self.n)
        self.jacobian.set_law(self.working_law, integrating)

    def deviation_rad_s(self, time_s: float) -> Array:
        """Return the frequency deviation that each unit measures, with its meter's error."""
        return self.wn.v * (self.f.v - 1) + 2 * np.pi * self.meter_errors.error_hz(time_s)

    def interchange_error_pu(self) -> Array:
        """Return each control area's filtered export above its schedule. It is empty for a single area."""
        return self.system.Interchange.error.v if self.study.control_areas.has_interchange else np.zeros(0)

    def jump_to(self, command_pu: Array) -> None:
        """Change the commands between two steps.

        The trapezoid rule starts from the last right-hand side, and would spread the jump over the next step.
        """
        dae = self.system.dae
        time_s = float(dae.t)
        asked_pu = command_pu + self._proportional_pu(self.deviation_rad_s(time_s))
        limited_pu = limit(asked_pu, *self.session.control.limits.at(time_s))
        dae.f[self.p.a] = self.ue.v * limited_pu - self.p.v
        dae.y[self.cmd.a] = command_pu

    def _proportional_pu(self, deviation_rad_s: Array) -> Array | float:
        """Return the proportional path's command, and note its slope."""
        if self.policy.proportional_path is None:
            return 0.0
        error_hz = deviation_rad_s / (-2 * np.pi)
        command_pu, self.jacobian.slopes.droop[:] = self.policy.proportional_path.evaluate(error_hz)
        return command_pu

    # ANDES calls the methods below.

    def restore_init(self) -> None:
        """Go back to time zero, in `TDS.reinit`."""
        super().restore_init()
        self.session.start_run()

    def b_update(self) -> None:
        """Let the session observe the system. ANDES calls this at time zero and after each accepted step."""
        self.session.after_step()

    def v_numeric(self, **_: Any) -> None:
        """Initialise the messages."""
        self.msg.v[:] = self.law.message(self.cmd.v) - self.session.control.relative_offset

    def f_numeric(self, **_: Any) -> None:
        """Add the law's rate to the integral states, and the limited command to the actuators."""
        self.update_working_law()
        control = self.session.control
        slopes = self.jacobian.slopes
        time_s = float(self.system.dae.t)
        in_service = self.ue.v
        state_rad = self.s.v

        message = self.msg.v - control.shared_offset
        received, self.jacobian.fresh_share = control.channel.received(time_s, message)
        error_rad_s = self.deviation_rad_s(time_s)
        asked_pu = self.cmd.v + self._proportional_pu(error_rad_s)
        if self.study.control_areas.has_interchange:
            error_rad_s += self.area_gains @ self.interchange_error_pu()

        rate = self.working_law.rate_of(Signals(error_rad_s, state_rad, self.cmd.v, message, received))
        rate, slopes.relaxing[:] = anti_windup_rate(rate, in_service, state_rad, *control.state_range_rad)
        if time_s > 0 and not control.hold:
            self.s.e[:] += rate

        limited_pu, slopes.free[:] = limit_with_slope(asked_pu, *control.limits.at(time_s))
        self.p.e[:] += in_service * limited_pu

    def g_numeric(self, **_: Any) -> None:
        """Add the commands, the messages and the governors' inputs to the algebraic equations."""
        control = self.session.control
        slopes = self.jacobian.slopes
        dae = self.system.dae

        command_pu, slopes.command[:] = self.policy.evaluate(self.s.v)
        if not control.hold:
            self.cmd.e[:] += command_pu
        elif dae.t > 0:  # The system initialises with no command.
            self.cmd.e[:] += control.hold.command_pu

        self.msg.e[:] += self.law.message(self.cmd.v) - control.relative_offset
        slopes.message[:] = self.law.message_slope(self.cmd.v)

        drive = self.drive
        if len(drive.rows):
            dae.g[drive.rows] += drive.gains * self.p.v[drive.units]
        self.jacobian.correct()

    def store_sparse_pattern(self) -> None:
        """Add the numeric equations' entries to the pattern of the Jacobian."""
        super().store_sparse_pattern()
        self.drive.connect(self.study)
        self.jacobian.store_pattern(self.law)
        self._working_status = b""

    def j_numeric(self, **_: Any) -> None:
        """Give those entries their values."""
        self.jacobian.write_triplets()
