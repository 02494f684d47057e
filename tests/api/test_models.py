"""The linear model, the Pyomo model and the rollout, as a researcher takes them."""

from functools import cache

import control
import numpy as np
import pyomo.environ as pyo
import pytest
import torch

import cosim
from cosim.simulate.andes.simulator import AndesSimulator
from cosim.study.events.catalog import LoadStep
from tests.support.four_buses import base_study, data, step, study_of
from tests.support.grids import IEEE14_BUSES, changed, failed, judge, plain, small

A = np.array([0.04, 0.08, 0.02, 0.06, 0.03])
B = np.array([20.0, 20.3, 19.9, 20.1, 20.2])


@pytest.mark.parametrize("reduced", [False, True])
def test_the_linear_model_follows_andes_in_python_control(reduced):
    study = changed(base_study(), simulation={"step_s": 0.02})
    run = AndesSimulator(study).run(None, [LoadStep(bus=3, power_mw=1.0, time_s=0.1)], for_s=4)
    plant = cosim.linear_model(study, reduced=reduced)
    system = control.ss(plant.a, plant.b, plant.c, plant.d, inputs=plant.inputs, outputs=plant.outputs)
    time_s = np.linspace(0, 4, 81)
    response = control.step_response(
        system[f"deviation_hz[{run.traces.machines[1]}]", "load_mw[3]"], time_s
    ).outputs
    expected = np.interp(time_s + 0.1, run.time_s, run.traces.deviation_hz[:, 1])
    np.testing.assert_allclose(response, expected, atol=0.01 * run.nadir_hz)
    assert (len(plant.a) < len(cosim.linear_model(study).a)) == reduced


def test_the_linear_model_has_the_droop_of_the_side_that_is_asked_for(tmp_path):
    case = data()
    case["TGOV1"][1]["VMAX"] = 0.48
    study = study_of(tmp_path, case, events=[step()])

    def hz_per_mw(load):
        plant = cosim.linear_model(study, load=load)
        return (plant.c @ np.linalg.solve(1e-6 * np.eye(len(plant.a)) - plant.a, plant.b))[0, 0]

    assert hz_per_mw("rise") > 1.5 * hz_per_mw("fall") > 0
    with pytest.raises(cosim.InputError, match="Give 'rise' or 'fall'"):
        hz_per_mw("up")


@cache
def money():
    return small({"a": A, "b": B, "max_mw": [None, None, 12.0, None, None]})


def injections_mw(model):
    return np.array([model.injection_mw[bus].value for bus in IEEE14_BUSES])


def test_the_pyomo_model_has_real_bounds_and_takes_more_constraints():
    model = cosim.dispatch_model(money(), demand_mw=10)
    assert isinstance(model, pyo.ConcreteModel) and model.injection_mw[3].bounds == (None, 12)
    model.demand_mw = 60
    model.tie = pyo.Constraint(expr=model.injection_mw[1] <= 4)
    cosim.solve_model(model)
    free = [1, 3, 4]
    price = (60 - 12 - 4 + (B / (2 * A))[free].sum()) / (1 / (2 * A))[free].sum()
    expected_mw = np.where(np.isin(range(5), free), (price - B) / (2 * A), [4, 0, 12, 0, 0])
    np.testing.assert_allclose(injections_mw(model), expected_mw, rtol=1e-6)
    assert pyo.value(model.cost) == pytest.approx(A @ expected_mw**2 + B @ expected_mw)
    assert model.dual[model.balance] == pytest.approx(price)
    assert model.dual[model.tie] == pytest.approx(2 * A[0] * 4 + B[0] - price, rel=1e-5)


@pytest.mark.parametrize("demand_mw", [0.1, -50.0, 3000.0])
def test_quartic_costs_meet_the_closed_form_from_another_demand(demand_mw):
    model = cosim.dispatch_model(quartic(), demand_mw=20)
    model.demand_mw = demand_mw
    cosim.solve_model(model)
    zeta = quartic().units.costs.zeta
    np.testing.assert_allclose(injections_mw(model), demand_mw / zeta / (1 / zeta).sum(), rtol=1e-6)


@cache
def quartic():
    return small(units={"cost_power": 4})


@pytest.mark.parametrize(
    ("change", "error", "said"),
    [
        (lambda model: model.injection_mw.setub(1), cosim.SolverError, "no optimum"),
        (
            lambda model: model.add_component("on", pyo.Var(domain=pyo.Binary)),
            cosim.InputError,
            "on is an integer",
        ),
        (lambda model: model.cost.deactivate(), cosim.InputError, "one active objective"),
    ],
)
def test_a_model_that_ipopt_cannot_solve_says_why(change, error, said):
    change(model := cosim.dispatch_model(money(), demand_mw=50))
    with pytest.raises(error, match=said):
        cosim.solve_model(model)


@cache
def rollout():
    return cosim.Rollout(changed(plain(), training={"horizon_s": 4.0}))


class Gain(torch.nn.Module):
    def __init__(self, gain):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.tensor(gain, dtype=torch.float64))

    def forward(self, state_rad):
        return self.gain * state_rad


def test_any_module_is_rolled_out_as_andes_runs_it_and_has_a_gradient():
    load_mw = 20.0 * (np.array([rollout().buses]) == 4)
    network = Gain(0.03)
    found = rollout()(network, load_mw)
    run = judge(plain(), rollout().policy(network), for_s=4)[0]
    assert found.deviation_hz.abs().max().item() == pytest.approx(run.nadir_hz, rel=0.03)
    assert found.injection_mw[0, -1].detach() == pytest.approx(run.traces.injection_mw[-1], rel=0.03)
    assert found.time_s[-1] == pytest.approx(4)

    def loss(network):
        return rollout()(network, load_mw).deviation_hz.square().mean()

    loss(network).backward()
    difference = (loss(Gain(0.03 + 1e-6)) - loss(Gain(0.03 - 1e-6))).item() / 2e-6
    assert network.gain.grad.item() == pytest.approx(difference, rel=1e-5)


def test_training_with_ones_own_loss_keeps_the_floor_only_with_the_penalty():
    greedy = cosim.Rollout(changed(plain(), training={"horizon_s": 3.0}, control={"slope_cap": 1.0}))
    load_mw = greedy.disturbances(4)
    outcomes = []
    for weight in (0.0, 1.0):
        network = greedy.network()
        adam = torch.optim.Adam(network.parameters(), lr=0.03, betas=(0.8, 0.99))
        for _ in range(12):
            adam.zero_grad()
            loss = greedy(network, load_mw).deviation_hz.square().mean()
            (loss.log() + (greedy.penalty(network) if weight else 0)).backward()
            adam.step()
        outcomes.append("damping" in failed(judge(plain(), greedy.policy(network), for_s=0.1)[1]))
    assert outcomes == [True, False]


@pytest.mark.parametrize(
    ("call", "said"),
    [
        (lambda: rollout()(Gain(0.03), torch.zeros(2, 5)), r"Give \(batch, 14\)"),
        (lambda: rollout()(torch.nn.Linear(5, 5), torch.zeros(2, 14)), r"network\.double\(\)"),
        (lambda: rollout().loss(Gain(0.03), torch.zeros(2, 14)), "needs a MonotoneNetwork"),
        (lambda: rollout().penalty(Gain(0.03)), r"from Rollout\.network\(\)"),
    ],
)
def test_a_wrong_use_of_the_rollout_says_what_to_do(call, said):
    with pytest.raises(cosim.InputError, match=said):
        call()
