"""The linear model and the Pyomo model, as a researcher takes them."""

from functools import cache

import control
import numpy as np
import pyomo.environ as pyo
import pytest

import cosim
from cosim.study.events.catalog import LoadStep
from tests.support.errors import refused
from tests.support.four_buses import base_study, data, step, study_of
from tests.support.grids import IEEE14_BUSES, changed, compiled, small

# The units' costs are A·P² + B·P.
A = np.array([0.04, 0.08, 0.02, 0.06, 0.03])
B = np.array([20.0, 20.3, 19.9, 20.1, 20.2])


@cache
def uncontrolled_step():
    study = changed(base_study(), simulation={"step_s": 0.02})
    return compiled(study).run(None, [LoadStep(bus=3, power_mw=1.0, time_s=0.1)], for_s=4)


@pytest.mark.slow
@pytest.mark.parametrize("reduced", [False, True])
def test_the_linear_model_follows_andes_in_python_control(reduced):
    run = uncontrolled_step()
    plant = cosim.linear_model(base_study(), reduced=reduced)
    system = control.ss(plant.a, plant.b, plant.c, plant.d, inputs=plant.inputs, outputs=plant.outputs)
    load_to_speed = system[f"deviation_hz[{run.traces.machines[1]}]", "load_mw[3]"]
    time_s = np.linspace(0, 4, 81)
    expected_hz = np.interp(time_s + 0.1, run.time_s, run.traces.deviation_hz[:, 1])
    response_hz = control.step_response(load_to_speed, time_s).outputs
    np.testing.assert_allclose(response_hz, expected_hz, atol=0.01 * run.nadir_hz)


def test_the_reduced_model_has_fewer_states():
    assert len(cosim.linear_model(base_study(), reduced=True).a) < len(cosim.linear_model(base_study()).a)


@pytest.mark.slow
def test_the_linear_model_has_the_droop_of_the_direction_that_is_asked_for(tmp_path):
    case = data()
    case["TGOV1"][1]["VMAX"] = 0.48  # This governor starts on its upper limit.
    study = study_of(tmp_path, case, events=[step()])

    def steady_hz_per_mw(load):
        plant = cosim.linear_model(study, load=load)
        return (plant.c @ np.linalg.solve(1e-6 * np.eye(len(plant.a)) - plant.a, plant.b))[0, 0]

    assert steady_hz_per_mw("rise") > 1.5 * steady_hz_per_mw("fall") > 0


def test_an_unknown_direction_is_refused():
    with refused("invalid", field="load", naming=["'up'", "'rise'", "'fall'"]):
        cosim.linear_model(base_study(), load="up")


@cache
def costs_in_money():
    return small({"a": A, "b": B, "max_mw": [None, None, 12.0, None, None]})


@cache
def quartic_costs():
    return small(units={"cost_power": 4})


def injections_mw(model):
    return np.array([model.injection_mw[bus].value for bus in IEEE14_BUSES])


@pytest.mark.slow
def test_the_pyomo_model_has_real_bounds_and_takes_more_constraints():
    model = cosim.dispatch_model(costs_in_money(), demand_mw=10)
    assert isinstance(model, pyo.ConcreteModel)
    assert model.injection_mw[3].bounds == (None, 12)
    model.demand_mw = 60
    model.tie = pyo.Constraint(expr=model.injection_mw[1] <= 4)
    cosim.solve_model(model)

    # Two units are held at 4 and 12 MW, and the others share the rest at one marginal cost.
    is_free = np.array([False, True, False, True, True])
    price = (60 - 12 - 4 + (B / (2 * A))[is_free].sum()) / (1 / (2 * A))[is_free].sum()
    expected_mw = np.where(is_free, (price - B) / (2 * A), [4, 0, 12, 0, 0])
    np.testing.assert_allclose(injections_mw(model), expected_mw, rtol=1e-6)
    assert pyo.value(model.cost) == pytest.approx(A @ expected_mw**2 + B @ expected_mw)
    assert model.dual[model.balance] == pytest.approx(price)
    assert model.dual[model.tie] == pytest.approx(2 * A[0] * 4 + B[0] - price, rel=1e-5)


@pytest.mark.parametrize("demand_mw", [0.1, -50.0, 3000.0])
def test_quartic_costs_meet_the_closed_form_from_another_demand(demand_mw):
    model = cosim.dispatch_model(quartic_costs(), demand_mw=20)
    model.demand_mw = demand_mw
    cosim.solve_model(model)
    zeta = quartic_costs().units.costs.zeta
    np.testing.assert_allclose(injections_mw(model), demand_mw / zeta / (1 / zeta).sum(), rtol=1e-6)


@pytest.fixture
def model():
    return cosim.dispatch_model(costs_in_money(), demand_mw=50)


@pytest.mark.slow
def test_an_infeasible_model_is_a_solver_error(model):
    model.injection_mw.setub(1)
    with pytest.raises(cosim.SolverError, match="no optimum"):
        cosim.solve_model(model)


def test_an_integer_variable_is_refused_by_name(model):
    model.committed = pyo.Var(domain=pyo.Binary)
    with refused("unsupported", naming=["committed", "integer"]):
        cosim.solve_model(model)


def test_a_model_without_an_objective_is_refused(model):
    model.cost.deactivate()
    with refused("invalid", naming="objective"):
        cosim.solve_model(model)
