"""The modal analysis against ANDES: its Jacobian with the controller in it, and its runs."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg

from cosim import Policy, load_study
from cosim.linear.loop import Loop
from cosim.linear.margins import stability_margins
from cosim.linear.modal.modes import Eigenmodes
from cosim.linear.plant import full_plant, full_plants
from cosim.linear.reduction import _gramian_root, reduce_plant
from cosim.linear.stability import analyse
from cosim.simulate.andes.linearize.descriptors import jacobian
from cosim.simulate.andes.simulator import AndesSimulator
from cosim.simulate.equilibria import operating_points
from cosim.simulate.settling import swing_hz
from cosim.study.events.catalog import LoadStep
from tests.support.grids import (
    IEEE14,
    KUNDUR,
    case_data,
    changed,
    check_damping,
    linear,
    plain,
    small,
    write_case,
)

NUDGE = [LoadStep(bus=4, power_mw=0.2)]


def kinked(study, slopes, knot_rad=0.0):
    count = len(study.units)
    return Policy(study.units.buses, np.full((count, 1), knot_rad), np.tile(slopes, (count, 1)))


def points_at_rest(study, policy):
    unfinished = type("Unfinished", (), {"completed": False, "dispatches": ()})
    return operating_points(study, policy, unfinished, full_plants(study))


@pytest.fixture(scope="module")
def settled():
    """A study with a governed unit, a unit at its limit and the `marginal` law, after its event."""
    columns = {"cost": [1.0, 2.0, 0.5, 1.5, 0.8], "max_mw": [None, 1.0, None, None, None]}
    columns["actuator"] = ["governor"] + ["inverter"] * 4
    study = small(columns, units={"cost_power": 4}, control={"law": "marginal", "weight": 2000.0})
    simulator = AndesSimulator(study)
    policy = kinked(study, [0.02, 0.04], knot_rad=0.5)
    return study, simulator.system, policy, simulator.run(policy)


def differences(system, columns):
    """These columns of the Jacobian, by central differences of all of ANDES's equations at once."""
    dae = system.dae
    start = dae.xy.copy()

    def residual(values):
        dae.x[:], dae.y[:] = values[: dae.n], values[dae.n :]
        system.vars_to_models()
        system.TDS.fg_update(system.exist.pflow_tds)
        return dae.fg.copy()

    steps = 1e-6 * np.eye(len(start))[columns]
    numeric = [(residual(start + step) - residual(start - step)) / 2e-6 for step in steps]
    residual(start)
    return np.transpose(numeric)


def test_the_controllers_jacobian_is_the_derivative_of_its_equations(settled):
    system = settled[1]
    dae = system.dae
    controller = system.RLDAI
    columns = np.r_[
        controller.s.a, controller.p.a, dae.n + np.r_[controller.cmd.a, controller.msg.a, controller.f.a]
    ]
    analytic = jacobian(system).toarray()[:, columns]
    np.testing.assert_allclose(analytic, differences(system, columns), rtol=1e-5, atol=1e-6)


def test_modes_equal_those_of_andes_own_pencil(settled):
    study, system, policy, run = settled
    mass = np.diag(np.r_[system.dae.Tf, np.zeros(system.dae.m)])
    matrix = jacobian(system).toarray()
    # ANDES's Jacobian omits how these feed the exciters' compound source.
    columns = system.dae.n + np.concatenate(
        [system.ESST3A.algebs_ext[name].a for name in ("vd", "vq", "Id", "Iq")]
    )
    matrix[:, columns] = differences(system, columns)
    expected = linalg.eigvals(matrix, mass)
    expected = expected[(np.abs(expected) < 30) & (expected.imag > 0.05)]
    modes = analyse(operating_points(study, policy, run, full_plants(study))).modes
    found = [
        mode.real_per_s + 2j * np.pi * mode.frequency_hz for mode in modes if mode.when == "after the event"
    ]
    assert len(expected) > 8
    assert max(np.abs(np.array(found) - value).min() / abs(value) for value in expected) < 1e-3


def growth(study, policy):
    """The swing late in an ANDES run over the swing early in it."""
    # With this tolerance the run never counts as calm, so its steps stay short.
    run = AndesSimulator(changed(study, tolerances={"frequency_hz": 1e-12})).run(policy, NUDGE, for_s=20)
    if not run.completed:
        return np.inf
    early, late = (swing_hz(run.traces.deviation_hz[np.abs(run.time_s - time_s) < 2]) for time_s in (11, 19))
    return late / early


@pytest.mark.parametrize(
    ("margin", "gain", "weight"), [("gain", 0.05, 10), ("lag_s", 0.15, 10), ("delay_s", 0.05, 4)]
)
def test_andes_is_stable_inside_each_margin_and_swings_up_outside(tmp_path, margin, gain, weight):
    data = case_data(IEEE14)
    # As shipped, a governor rests on its lower limit and acts on half of each swing.
    for governor in data["TGOV1"]:
        governor["VMIN"] = 0.0
    settings = {"communication": {"own_message": "delayed"}, "control": {"weight": weight}}
    study = small(source=write_case(tmp_path, data), **settings)
    found = getattr(stability_margins(points_at_rest(study, linear(study, gain))), margin)
    assert found.found

    def at(share):
        amount = share * found.value
        if margin == "gain":
            return growth(study, linear(study, gain * amount))
        change = (
            {"units": {"lag_s": 0.05 + amount}}
            if margin == "lag_s"
            else {"communication": {"delay_s": amount}}
        )
        return growth(changed(study, **change), linear(study, gain))

    assert at(0.85) < 1 < at(1.15)


def test_both_sides_of_a_kink_count():
    study = changed(plain(), units={"lag_s": 0.3})
    assert check_damping(analyse(points_at_rest(study, kinked(study, [0.02, 0.02])))).passed
    for slopes in ([0.02, 0.3], [0.3, 0.02]):
        check = check_damping(analyse(points_at_rest(study, kinked(study, slopes))))
        assert not check.passed and "grows" in check.message and "at rest" in check.message


def test_a_slope_met_only_after_the_event_counts():
    study = changed(plain(), units={"lag_s": 0.3})
    policy = kinked(study, [0.02, 0.3], knot_rad=0.5)
    run = AndesSimulator(study).run(policy, for_s=5)
    assert check_damping(analyse(points_at_rest(study, policy))).passed
    check = check_damping(analyse(operating_points(study, policy, run, full_plants(study))))
    assert not check.passed and "after the event" in check.message


def test_a_weak_mode_of_the_grid_is_held_to_nine_tenths_of_its_own_damping():
    study = load_study(f"andes:{KUNDUR}")
    gentle, harsh = (analyse(points_at_rest(study, linear(study, gain))) for gain in (0.02, 0.2))
    assert gentle.structural_zeros == 1
    assert gentle.critical.floor == pytest.approx(0.9 * 0.049, rel=0.02)
    assert check_damping(gentle).passed and gentle.min_damping < 0.05
    assert not check_damping(harsh).passed
    assert [mode.floor for mode in gentle.modes].count(0.05) == len(gentle.modes) - 1


def test_eigenvalue_sensitivities_match_differences():
    study = changed(plain(), communication={"delay_s": 0.3})
    loop = Loop(study, full_plant(study), np.zeros(5), study.graph, np.ones(5, dtype=bool))
    slopes = np.linspace(0.05, 0.1, 5)
    step = 1e-7 * np.eye(5)[2]
    modes = Eigenmodes.of(loop.matrix(slopes))
    moved = Eigenmodes.of(loop.matrix(slopes + step)).eigenvalues[0] - modes.eigenvalues[0]
    assert loop.integral_sensitivity(modes, np.array([0]))[0, 2] == pytest.approx(moved / 1e-7, rel=1e-3)


def test_the_reduced_plant_keeps_the_closed_loops_damping():
    study = plain()
    point, _ = points_at_rest(study, linear(study, 0.08))
    reduced = reduce_plant(point.loop.plant)
    assert reduced.order < point.loop.plant.order / 2
    least = [
        analyse([replace(point, loop=replace(point.loop, plant=plant))]).min_damping
        for plant in (reduced, point.loop.plant)
    ]
    assert least[0] == pytest.approx(least[1], abs=0.005)


def test_a_gramians_root_survives_a_state_that_only_rounding_reaches():
    gramian = np.array([[4.0, 1.0, 1e-17], [1.0, 2.0, 0.0], [1e-17, 0.0, -1e-18]])
    root = _gramian_root(gramian)
    np.testing.assert_allclose(root @ root.T, gramian, atol=1e-12)


def test_a_plant_that_grows_fast_is_still_reduced():
    plant = full_plant(plain())
    growing = replace(plant, a=plant.a + 0.8 * np.eye(plant.order))
    reduced = reduce_plant(growing)
    assert reduced.order < plant.order / 2
    speeds = [
        each.speed_output @ np.linalg.solve((0.8 + 2j) * np.eye(each.order) - each.a, each.load_input)
        for each in (reduced, growing)
    ]
    np.testing.assert_allclose(*speeds, rtol=0.01)
