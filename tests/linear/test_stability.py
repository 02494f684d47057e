"""The modal analysis against ANDES's Jacobian with the controller in it, and where modes are taken."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import linalg

from cosim import Policy, load_study
from cosim.linear.plant import full_plants
from cosim.linear.stability import analyse
from cosim.simulate.andes.linearize.descriptors import jacobian
from cosim.simulate.equilibria import operating_points
from tests.support.grids import KUNDUR, changed, check_damping, compiled, linear, plain, small
from tests.support.loops import points_before_event


def kinked(study, slopes, knot_rad=0.0):
    """A policy with the first slope below the knot, and the second above it."""
    count = len(study.units)
    return Policy(study.units.buses, np.full((count, 1), knot_rad), np.tile(slopes, (count, 1)))


@pytest.fixture(scope="module")
def settled():
    """A study with a governed unit, a unit at its limit and the `marginal` law, after its event."""
    columns = {
        "cost": [1.0, 2.0, 0.5, 1.5, 0.8],
        "max_mw": [None, 1.0, None, None, None],
        "actuator": ["governor"] + ["inverter"] * 4,
    }
    study = small(columns, units={"cost_power": 4}, control={"law": "marginal", "weight": 2000.0})
    simulator = compiled(study)
    policy = kinked(study, [0.02, 0.04], knot_rad=0.5)
    run = simulator.run(policy)
    return SimpleNamespace(study=study, system=simulator.system, policy=policy, run=run)


def jacobian_by_differences(system, columns):
    """These columns of the Jacobian, by central differences of all of ANDES's equations at once."""
    dae = system.dae
    start = dae.xy.copy()

    def residual(values):
        dae.x[:] = values[: dae.n]
        dae.y[:] = values[dae.n :]
        system.vars_to_models()
        system.TDS.fg_update(system.exist.pflow_tds)
        return dae.fg.copy()

    steps = 1e-6 * np.eye(len(start))[columns]
    derivatives = [(residual(start + step) - residual(start - step)) / 2e-6 for step in steps]
    residual(start)
    return np.transpose(derivatives)


@pytest.mark.slow
def test_the_controllers_jacobian_is_the_derivative_of_its_equations(settled):
    system = settled.system
    controller = system.RLDAI
    states = np.r_[controller.s.a, controller.p.a]
    algebraic = system.dae.n + np.r_[controller.cmd.a, controller.msg.a, controller.f.a]
    columns = np.r_[states, algebraic]
    analytic = jacobian(system).toarray()[:, columns]
    np.testing.assert_allclose(analytic, jacobian_by_differences(system, columns), rtol=1e-5, atol=1e-6)


@pytest.mark.slow
def test_modes_equal_those_of_andes_own_pencil(settled):
    system = settled.system
    mass = np.diag(np.r_[system.dae.Tf, np.zeros(system.dae.m)])
    matrix = jacobian(system).toarray()
    # ANDES's Jacobian omits how these feed the exciters' compound source.
    omitted = np.concatenate([system.ESST3A.algebs_ext[name].a for name in ("vd", "vq", "Id", "Iq")])
    matrix[:, system.dae.n + omitted] = jacobian_by_differences(system, system.dae.n + omitted)
    expected = linalg.eigvals(matrix, mass)
    expected = expected[(np.abs(expected) < 30) & (expected.imag > 0.05)]
    assert len(expected) > 8

    points = operating_points(settled.study, settled.policy, settled.run, full_plants(settled.study))
    final_modes = [mode for mode in analyse(points).modes if mode.when == "after the event"]
    actual = np.array([mode.real_per_s + 2j * np.pi * mode.frequency_hz for mode in final_modes])
    for eigenvalue in expected:
        assert np.abs(actual - eigenvalue).min() < 1e-3 * abs(eigenvalue)


def slow_actuators():
    """A study in which a slope of 0.02 is stable, and one of 0.3 is not."""
    return changed(plain(), units={"lag_s": 0.3})


@pytest.mark.parametrize("slopes", [[0.02, 0.3], [0.3, 0.02]])
def test_both_sides_of_a_kink_count(slopes):
    study = slow_actuators()
    stability = analyse(points_before_event(study, kinked(study, slopes)))
    check = check_damping(stability)
    assert not check.passed
    assert stability.critical.real_per_s > 0
    assert "initial operating point" in check.message


@pytest.mark.slow
def test_a_slope_met_only_after_the_event_counts():
    study = slow_actuators()
    policy = kinked(study, [0.02, 0.3], knot_rad=0.5)
    assert check_damping(analyse(points_before_event(study, policy))).passed

    run = compiled(study).run(policy, for_s=5)
    check = check_damping(analyse(operating_points(study, policy, run, full_plants(study))))
    assert not check.passed
    assert "after the event" in check.message


def test_a_weak_mode_of_the_grid_is_held_to_nine_tenths_of_its_own_damping():
    study = load_study(f"andes:{KUNDUR}")
    gentle = analyse(points_before_event(study, linear(study, 0.02)))
    assert gentle.structural_zeros == 1
    assert gentle.critical.floor == pytest.approx(0.9 * 0.049, rel=0.02)
    assert [mode.floor for mode in gentle.modes].count(0.05) == len(gentle.modes) - 1
    assert gentle.min_damping < 0.05
    assert check_damping(gentle).passed

    harsh = analyse(points_before_event(study, linear(study, 0.2)))
    assert not check_damping(harsh).passed
