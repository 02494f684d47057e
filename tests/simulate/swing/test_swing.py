"""The paper's model: reference values, the Euler scheme against a stiff solver, and what it refuses."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.optimize import approx_fprime

from cosim.control.policy import Policy
from cosim.loading.study import load_study, with_events
from cosim.simulate.inputs import load_at
from cosim.simulate.swing.lyapunov import Lyapunov
from cosim.simulate.swing.model import SwingModel
from cosim.simulate.swing.simulator import SwingSimulator
from cosim.study.events.catalog import GeneratorTrip, LoadRamp, LoadStep
from cosim.train.networks.monotone import StackedReLU
from cosim.train.steppers.swing import SwingStepper, initial_network
from tests.support.errors import refused
from tests.support.four_buses import base_study
from tests.support.grids import changed
from tests.support.random_loops import random_policy, random_swing_model


@pytest.fixture(scope="module")
def study():
    return load_study("ieee39-paper")


def with_flow(study, **values):
    return replace(study, grid=replace(study.grid, flow=replace(study.grid.flow, **values)))


def linear_network(units, gain):
    slopes = torch.full((units, 2, 1), gain, dtype=torch.float64)
    return StackedReLU(slopes, slopes[..., :0], gain / 2, 2 * gain)


@pytest.mark.slow
def test_reference_values_without_control(study):
    run = SwingSimulator(study).run(None)
    assert run.ending == "settled"
    # 9 p.u. of load over the damping of 10 machines and 29 loads.
    assert run.traces.deviation_hz[-1] / 50 == pytest.approx(-9 / (10 * 150 + 29 * 100), rel=1e-3)
    assert run.nadir_hz / 50 == pytest.approx(2.479e-3, abs=5e-7)
    assert not run.traces.injection_mw.any()
    assert run.total_demand_mw == pytest.approx(900)


@pytest.mark.slow
def test_reference_nadir_with_a_gain_of_5(study):
    run = SwingSimulator(study).run(Policy.linear(study.units.buses, 5.0), for_s=3.0)
    assert run.ending == "limit"
    assert run.time_s[-1] == 4.0
    assert run.nadir_hz / 50 == pytest.approx(1.21e-3, abs=5e-6)


def test_the_fastest_mode_sets_the_longest_step(study):
    model = SwingModel.from_study(study)
    idle_pu = np.zeros(39)
    assert -model.eigenvalues(None, idle_pu, model.angle_rad).real.min() == pytest.approx(3720, abs=5)
    assert model.longest_step_s(None, idle_pu) == pytest.approx(0.538e-3, abs=5e-7)


@pytest.mark.parametrize(("step_s", "chatters"), [(0.53e-3, False), (0.55e-3, True)])
def test_euler_does_lose_stability_just_past_the_longest_step(study, step_s, chatters):
    model = SwingModel.from_study(study)
    load_pu = load_at(study, 2.0)
    state = model.rest(None)
    for _ in range(800):
        state = state + step_s * model.rate(state, None, load_pu)
    assert (np.abs(model.rate(state, None, load_pu)).max() > 100) == chatters


def test_too_long_a_step_is_refused_and_the_advice_works(study):
    with refused(
        "conflict", field="training.step_s", naming=["0.00055", "grid's own", "0.000538 s", "0.00048 "]
    ):
        SwingStepper.from_study(changed(study, training={"step_s": 0.55e-3}))
    assert SwingStepper.from_study(changed(study, training={"step_s": 0.48e-3})).steps == 5208


def test_a_consensus_too_fast_for_the_step_is_refused(study):
    with refused("conflict", field="training.step_s", naming=["consensus", "control.weight"]):
        SwingStepper.from_study(changed(study, control={"weight": 100.0, "slope_cap": 30.0}))


def test_a_negative_reactance_is_refused(study):
    """A series capacitor has one, as several lines of the WECC case do."""
    lines = study.grid.flow.lines
    impedance_pu = lines.impedance_pu.copy()
    impedance_pu[0] = impedance_pu[0].conjugate()
    capacitive = with_flow(study, lines=replace(lines, impedance_pu=impedance_pu))
    with refused("unsupported", file=study.case.path, naming=["reactance", "on 1-2.", "'linearized'"]):
        SwingModel.from_study(capacitive)


def test_an_angle_past_a_quarter_turn_is_refused(study):
    angle_rad = study.grid.flow.angle_rad.copy()
    angle_rad[study.grid.position[30]] += 1.7
    with refused("unsupported", file=study.case.path, naming=["π/2", "on 2-30."]):
        SwingModel.from_study(with_flow(study, angle_rad=angle_rad))


def test_a_grid_in_two_parts_is_refused(study):
    lines = study.grid.flow.lines
    bus = study.grid.position[30]
    start, end = (np.where(ends == bus, 0, ends) for ends in (lines.start, lines.end))
    with refused("unsupported", file=study.case.path, naming=["connected", "bus 30"]):
        SwingModel.from_study(with_flow(study, lines=replace(lines, start=start, end=end)))


def test_a_trip_is_refused_and_not_ignored(study):
    with refused("unsupported", field="events", naming="32"):
        SwingSimulator(study).run(None, [GeneratorTrip(bus=32)])


def test_a_bias_is_refused_unless_it_is_zero():
    assert (
        SwingSimulator(changed(base_study(), meters={"bias_hz": {"1": 0.0}})).run(None, for_s=0.1).completed
    )
    with refused("unsupported", field="meters.bias_hz"):
        SwingSimulator(changed(base_study(), meters={"bias_hz": {"1": 0.0, "2": 0.01}}))


@pytest.mark.slow
def test_another_case_settles_where_its_damping_says():
    kundur = load_study("andes:kundur/kundur_full.xlsx")
    events = [LoadRamp(bus=7, power_mw=80.0, duration_s=4.0), LoadStep(bus=8, power_mw=-20.0, time_s=3.0)]
    kundur = with_events(kundur, events, "test")
    assert [load_at(kundur, time_s).sum() for time_s in (0.5, 2, 4, 9)] == pytest.approx([0, 0.2, 0.4, 0.6])
    run = SwingSimulator(kundur).run(None)
    assert run.traces.deviation_hz[-1] / 60 == pytest.approx(-0.6 / (4 * 150 + 6 * 100), rel=1e-3)
    assert SwingSimulator(kundur).eigenvalues(None, run).real.max() < 0


def test_a_load_that_the_lines_cannot_carry_ends_the_run(study):
    run = SwingSimulator(with_events(study, [LoadStep(bus=12, power_mw=20_000.0)], "test")).run(None)
    assert run.ending == "loss_of_synchronism"
    assert not run.completed
    assert "12" in run.failure


@pytest.mark.slow
@pytest.mark.parametrize("law", ["marginal", "scaled"])
def test_the_loss_converges_to_that_of_the_stiff_solver_at_first_order(law):
    rng = np.random.default_rng(len(law))
    model = random_swing_model(rng, law=law, limit_pu=0.8)
    load_pu = rng.uniform(-1, 2, len(model.damping_pu))
    policy = Policy.linear(model.units.buses, 3.0)
    start = model.rest(policy)
    steps = [(0.0, start), *model.solve(policy, lambda _: load_pu, start, (0.0, 0.5), max_step_s=1e-3)]
    time_s = np.array([time_s for time_s, _ in steps])
    _, speed_pu, state_rad = model.split(np.array([state for _, state in steps]))
    cost = model.units.costs.value(model.units.clip(policy(state_rad))).sum(1)
    late_pu = time_s / 0.5 * np.abs(speed_pu).sum(1)
    nadir_pu = np.abs(speed_pu).max(0).sum()
    exact = [nadir_pu, np.trapezoid(cost, time_s) / 0.5, np.trapezoid(late_pu, time_s) / 0.5]

    def errors(count):
        stepper = SwingStepper(model, 0.5 / count, count)
        terms = stepper.rollout(linear_network(len(model.units), 3.0), torch.tensor(load_pu)[None])
        return np.abs(torch.cat(terms).detach().numpy() / exact - 1)

    coarse = errors(500)
    fine = errors(5000)
    assert fine.max() < 2e-3
    assert coarse.max() / fine.max() == pytest.approx(10, rel=0.2)


@pytest.mark.parametrize("law", ["marginal", "scaled"])
@pytest.mark.parametrize("limit_pu", [None, 0.5])
def test_the_jacobian_is_the_derivative_of_the_rate(law, limit_pu):
    rng = np.random.default_rng(len(law))
    model = random_swing_model(rng, law=law, limit_pu=limit_pu)
    policy = random_policy(rng, model.units.buses)
    state = model.rest(policy) + rng.uniform(-0.3, 0.3, len(model.rest(policy)))
    angle_rad, _, state_rad = model.split(state)
    expected = approx_fprime(state, model.rate, 1e-7, policy, 0 * angle_rad)
    jacobian = model.jacobian(policy.slope(state_rad), policy(state_rad), angle_rad)
    assert jacobian.toarray() == pytest.approx(expected, rel=1e-4, abs=1e-4)


def test_the_lyapunov_function_of_a_study(study):
    policy = random_policy(np.random.default_rng(0), study.units.buses[::-1])
    trajectory = Lyapunov(study, policy).trajectory(0.5)
    values = trajectory.value
    fall = np.trapezoid(trajectory.derivative, trajectory.time_s)
    assert fall == pytest.approx(values.iloc[-1] - values[0], rel=0.01)
    assert values.is_monotonic_decreasing
    assert 0 < values.iloc[-1] < values[0]


def test_the_first_network_comes_from_the_seed_and_keeps_the_slope_range(study):
    first, again, other = (
        initial_network(study, torch.Generator().manual_seed(seed)).policy(study.units.buses)
        for seed in (0, 0, 1)
    )
    assert first.slopes.shape == (39, 40)
    assert study.slope_floor < first.slopes.min() < first.slopes.max() < study.slope_cap
    assert np.array_equal(first.slopes, again.slopes)
    assert not np.array_equal(first.slopes, other.slopes)
