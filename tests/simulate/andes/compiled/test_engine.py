"""The compiled engine against plain ANDES."""

import copy

import numpy as np
import pandas as pd
import pytest
from andes.core import Algeb, ExtAlgeb, IdxParam, Model, ModelData, NumParam
from andes.core.discrete import Limiter

import cosim
from cosim.simulate.andes.generated_code import generate_code
from cosim.simulate.andes.run.session import session_of
from cosim.simulate.andes.simulator import AndesSimulator
from cosim.validate.policies import choose_policy
from tests.support import four_buses
from tests.support.errors import refused
from tests.support.grids import STEP, linear, small
from tests.support.scripts import advance

pytestmark = pytest.mark.slow


ROUNDING = 1e-8
"""Far inside Newton's tolerance of 1e-4, since both engines pass through the same iterates."""
FAULT = {"type": "fault", "bus": 3, "time_s": 2.0, "duration_s": 0.05, "reactance_pu": 0.05}


def on_both(study, controller, probe=lambda system: 0, for_s=3.0):
    """Assert that both engines take the same steps. Return the system, and `probe` of it at each step."""
    simulator = AndesSimulator(study)
    plain_steps, _ = steps_of(simulator, "andes", controller, probe, for_s)
    compiled_steps, probed = steps_of(simulator, "compiled", controller, probe, for_s)
    np.testing.assert_allclose(compiled_steps, plain_steps, rtol=0, atol=ROUNDING)
    return simulator.system, probed


def steps_of(simulator, engine, controller, probe, for_s):
    """Return the time, the iterations and all variables of each step of a run, and `probe` at each."""
    system = simulator.system
    steps = []
    probed = []

    def observe(_model, _state):
        if system.dae.t > 0:
            steps.append(np.r_[system.dae.t, system.TDS.niter, system.dae.xy, system.dae.b])
            probed.append(probe(system))

    simulator.engine = engine
    with simulator.session.observed_by(observe):
        run = simulator.run(controller, for_s=for_s)
    assert run.engine == engine
    assert run.completed
    return np.array(steps), np.array(probed)


def test_both_agree_through_deadbands_a_valves_limit_and_a_fault(tmp_path):
    case = four_buses.with_deadbands(four_buses.data(), 5e-4)
    case["TGOV1DB"][0]["VMAX"] = 0.44
    study = four_buses.study_of(
        tmp_path, case, events=[four_buses.step(25.0), FAULT], simulation={"step_s": 0.1}
    )
    system, flags = on_both(
        study, linear(study, 0.02), lambda system: [system.TGOV1DB.DB_db.zi[1], system.TGOV1DB.LAG_lim.zu[0]]
    )
    assert np.ptp(flags, axis=0).tolist() == [1, 1]
    assert system.RLDAI.compiled.left_to_andes == []


def test_both_agree_with_all_that_the_controller_can_have():
    events = [
        STEP,
        {"type": "generator_trip", "bus": 6, "time_s": 1.5},
        {"type": "link_failure", "from_bus": 1, "to_bus": 2, "time_s": 2.0},
        {"type": "unit_dropout", "bus": 8, "time_s": 2.5, "duration_s": 0.5},
    ]
    columns = {
        "cost": [1.0, 2.0, 0.5, 1.5, 0.8],
        "max_mw": [3, 50, 50, 50, 50],
        "ramp_mw_per_min": [None, 60, None, None, None],
        "actuator": ["inverter", "inverter", "governor", "inverter", "inverter"],
    }
    study = small(
        columns,
        events,
        control={"law": "marginal"},
        units={"cost_power": 4},
        communication={"delay_s": 0.05},
        meters={"noise_hz": 1e-3},
    )
    knots = np.tile([-0.2, -0.05, 0.05, 0.2, 0.4], (5, 1))
    slopes = np.tile([0.05, 0.02, 0.04, 0.02, 0.05, 0.03], (5, 1))
    policy = cosim.Policy(study.buses, knots, slopes, knots_hz=knots / 5, droops_pu_per_hz=4 * slopes)

    def first_units_slopes(system):
        slopes = system.RLDAI.jacobian.slopes
        return [slopes.command[0], slopes.droop[0], slopes.free[0]]

    _, seen = on_both(study, policy, first_units_slopes, for_s=1.5)
    assert (np.ptp(seen, axis=0) > 0).all()  # Both curves bend, and the first unit meets its limit.


def test_both_agree_with_control_areas_and_a_sampled_controller():
    agc = {"proportional": 0.2, "integral_per_s": 0.1, "period_s": 0.5}
    study = cosim.load_study(
        "kundur", settings={"control": {"areas": "case"}, "agc": agc, "simulation": {"step_s": 0.1}}
    )
    for choice in ("linear:0.1", "agc"):
        _, moved = on_both(
            study, choose_policy(study, choice).controller, lambda system: system.RLDAI.p.v[0], 1.5
        )
        assert abs(moved[-1]) > 1e-4


def test_both_agree_with_storage_and_a_dispatch_in_the_loop():
    units = pd.DataFrame({"bus": [1, 4], "cost": [1.0, 2.0], "energy_mwh": [None, 0.002]})
    settings = {
        "events": [four_buses.step(20.0, time_s=0.2)],
        "dispatch": {"interval_s": 1.0, "ramp_mw_per_min": 300.0},
        "simulation": {"step_s": 0.1, "limit_s": 5.0},
    }
    study = cosim.load_study(four_buses.BASE, units=units, settings=settings)

    def offset_and_charge(system):
        control = session_of(system).state.control
        return [control.relative_offset[0], control.limits.charge[1]]

    system, seen = on_both(study, linear(study, 0.1), offset_and_charge)
    assert len(session_of(system).state.redispatch.log) > 1
    assert (np.ptp(seen, axis=0) > 1e-4).all()


def test_both_agree_on_an_inverter_whose_timers_stay_with_andes():
    events = [FAULT | {"bus": 9, "time_s": 0.1}]
    study = cosim.load_study("andes:ieee14/ieee14_solar.xlsx", settings={"events": events})
    system, dips = on_both(study, linear(study), lambda system: system.REECA1.Volt_dip.v[0], 0.5)
    assert dips.any()
    assert system.RLDAI.compiled.left_to_andes == []  # Timers are hooks, and its phasors are compiled.


class Latch(Limiter):
    def check_var(self, **options):
        before = self.zl.copy()
        super().check_var(**options)
        self.zl[:] = np.maximum(self.zl, before)


class Relief(ModelData, Model):
    """A user's own: load that drops for good at a low angle, by a limiter and a hook of their making."""

    def __init__(self, system):
        ModelData.__init__(self)
        self.bus = IdxParam(model="Bus")
        self.size = NumParam(default=0.02)
        Model.__init__(self, system, None)
        self.flags.update({"tds": True, "g_num": True})
        self.group = "Calculation"
        self.a = ExtAlgeb(model="Bus", src="a", indexer=self.bus, e_str="-shed", ename="P", tex_ename="P")
        self.low = Latch(self.a, -0.3, 99)
        self.shed = Algeb(v_str="0", e_str="-shed")

    def g_numeric(self, **_):
        self.shed.e[:] += self.size.v * self.low.zl


def scripted(engine, method):
    system = four_buses.more_load(four_buses.loaded())
    model = Relief(system)
    system.__dict__["Relief"] = model
    system.models["Relief"] = model
    system.groups["Calculation"].add_model("Relief", model)
    generate_code(model)
    system.add("Relief", bus=3)
    system.TDS.config.method = method
    return four_buses.started(system, engine=engine)


@pytest.mark.parametrize("method", ["trapezoid", "backeuler"])
def test_a_script_with_a_model_of_its_own_and_changes_between_legs(method):
    plain = scripted(None, method)
    compiled = scripted("compiled", method)
    systems = (plain, compiled)
    for system in systems:
        advance(system, 3.05)
        system.TGOV1.set("T1", system.TGOV1.idx.v[0], 0.2)
        system.PQ.config.p2p = 0.5
        system.PQ.config.p2z = 0.5
        system.PQ.get_inputs(refresh=True)
    reports = [four_buses.run_to(system, 6.05) for system in systems]
    assert [report.data["engine"] for report in reports] == ["andes", "compiled"]
    np.testing.assert_allclose(compiled.dae.ts.xy, plain.dae.ts.xy, rtol=0, atol=ROUNDING)
    assert compiled.Relief.shed.v == pytest.approx(0.02)
    assert compiled.RLDAI.compiled.left_to_andes == ["Relief.low"]
    assert not {"itm_step", "j_update", "b_update"} & {*vars(plain), *vars(plain.TDS)}
    assert copy.copy(compiled.RLDAI.compiled).left_to_andes == []  # A copy holds no address of the original.


def test_a_method_that_the_compiled_engine_lacks_is_refused():
    system = four_buses.loaded()
    system.TDS.config.method = "qndf"
    with refused("unsupported", field="TDS.config.method", naming=["qndf", "engine='andes'"]):
        four_buses.started(system, engine="compiled").TDS.run()
