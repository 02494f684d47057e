"""The compiled law against the one definition of each block, and its fallback."""

import numpy as np
import pandas as pd
import pytest
import sympy

import cosim
from cosim.control import blocks
from cosim.control.law import Law, Signals
from cosim.simulate.andes.compiled.law import CompiledLaw
from cosim.simulate.andes.run.session import session_of
from tests.support.four_buses import BASE, loaded, more_load, started
from tests.support.scripts import advance

KNOTS = np.tile([-0.2, -0.05, 0.05, 0.2, 0.4], (3, 1))
SLOPES = np.outer([1.0, 0.7, 1.3], [0.05, 0.02, 0.04, 0.02, 0.05, 0.03])
POLICY = cosim.Policy((1, 2, 3), KNOTS, SLOPES, knots_hz=KNOTS / 5, droops_pu_per_hz=4 * SLOPES)
UNITS = pd.DataFrame(
    {
        "bus": [1, 2, 3],
        "cost": [1.0, 2.0, 0.5],
        "min_mw": -1.0,
        "max_mw": 1.5,
        "ramp_mw_per_min": [None, 60, None],
    }
)
ROUNDING = {"rtol": 1e-12, "atol": 1e-14}


@pytest.fixture(scope="module")
def model():
    """The controller of a system that has taken a step, with its third unit out of service."""
    settings = {
        "communication": {"graph": "complete"},
        "control": {"law": "marginal"},
        "units": {"cost_power": 4},
    }
    system = started(loaded(), cosim.load_study(BASE, units=UNITS, settings=settings), POLICY)
    advance(system, 0.1)
    system.RLDAI.set_status("RLDAI_3", 0)
    return system.RLDAI


def evaluations(model, hook):
    """Yield after each call of a compiled hook, at random values that cross every knot and limit."""
    law = CompiledLaw(model)
    law.before_step()
    assert law.fallback_cause is None
    random = np.random.default_rng(0)
    on_the_knots = list(KNOTS.T)
    for state_rad in [*on_the_knots, *random.uniform(-1, 1, (40, 3))]:
        model.s.v[:] = state_rad
        model.cmd.v[:] = random.uniform(-0.03, 0.03, 3)
        model.msg.v[:] = random.uniform(-0.03, 0.03, 3)
        model.f.v[:] = 1 + random.uniform(-0.002, 0.002, 3)
        for variable in (model.s, model.p, model.cmd, model.msg):
            variable.e[:] = 0
        law.hooks[hook]()
        yield


@pytest.mark.slow
def test_the_states_rates_are_the_laws_with_anti_windup(model):
    control = model.session.control
    study = model.study
    settings = study.settings
    working = Law(study.units, model.working_graph(), settings.control, settings.communication)
    relaxed = set()
    for _ in evaluations(model, "f_numeric"):
        message = model.msg.v - control.shared_offset
        signals = Signals(2 * np.pi * 60 * (model.f.v - 1), model.s.v, model.cmd.v, message, message)
        rate, relaxing = blocks.anti_windup_rate(
            working.rate_of(signals), model.ue.v, model.s.v, *control.state_range_rad
        )
        np.testing.assert_allclose(model.s.e, rate, **ROUNDING)
        np.testing.assert_array_equal(model.jacobian.slopes.relaxing, relaxing)
        relaxed.add(relaxing[0])
    assert relaxed == {False, True}


def test_the_actuators_get_both_paths_within_the_limits_and_the_ramp(model):
    path = POLICY.proportional_path
    lead_pu = np.array([np.inf, 0.01 * model.study.lag_s[1], np.inf])
    power_range_pu = np.array([[-0.01] * 3, [0.015] * 3])
    range_pu = blocks.ramp_limit(power_range_pu, model.session.control.limits.output_pu, lead_pu, lead_pu)
    was_free = set()
    for _ in evaluations(model, "f_numeric"):
        proportional_pu, droop = blocks.look_up(
            60 * (1 - model.f.v), path.knots, path.slopes, path.intercepts
        )
        limited_pu, free = blocks.limit_with_slope(model.cmd.v + proportional_pu, *range_pu)
        np.testing.assert_allclose(model.p.e, model.ue.v * limited_pu, **ROUNDING)
        np.testing.assert_array_equal(model.jacobian.slopes.free, free)
        np.testing.assert_array_equal(model.jacobian.slopes.droop, droop)
        was_free.add(free[0])
    assert was_free == {False, True}


def test_the_commands_and_messages_are_the_curves_and_the_laws(model):
    for _ in evaluations(model, "g_numeric"):
        command_pu, slope = POLICY.evaluate(model.s.v)
        np.testing.assert_allclose(model.cmd.e, command_pu, **ROUNDING)
        np.testing.assert_array_equal(model.jacobian.slopes.command, slope)
        np.testing.assert_allclose(model.msg.e, model.law.message(model.cmd.v), **ROUNDING)
        np.testing.assert_allclose(
            model.jacobian.slopes.message, model.law.message_slope(model.cmd.v), **ROUNDING
        )


def test_a_fault_in_building_the_loops_is_not_taken_for_a_missing_translation(model, monkeypatch):
    monkeypatch.setattr(Law, "message_slope", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        CompiledLaw(model).before_step()


@pytest.mark.slow
def test_a_cost_function_with_no_translation_runs_in_python_and_is_named():
    units = pd.DataFrame({"bus": [1, 2], "scale": [10.0, 20.0]})
    settings = {"control": {"law": "marginal", "weight": 0.1}}
    study = cosim.load_study(BASE, units=units, cost_function=sympy.cosh, settings=settings)
    system = started(more_load(loaded(), time_s=0.1), study, engine="compiled")
    advance(system, 1.0)
    assert system.RLDAI.compiled.left_to_andes == ["RLDAI.law (sinh)"]
    compiled_pu = system.RLDAI.p.v.copy()

    session_of(system).use_engine("andes")
    system.TDS.reinit()
    advance(system, 1.0)
    assert compiled_pu.min() > 1e-3
    assert compiled_pu == pytest.approx(system.RLDAI.p.v, abs=1e-6)
