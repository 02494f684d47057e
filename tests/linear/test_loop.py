"""The closed loop's modes against runs with sampled messages, and their derivatives against differences."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg

import cosim
from cosim.linear.algebra import size
from cosim.linear.margins import stability_margins
from cosim.linear.plant import SparsePlant, full_plant, full_plants
from cosim.linear.slopes import Slopes
from cosim.linear.stability import analyse
from cosim.simulate.andes.run.results import run_so_far
from cosim.simulate.andes.run.session import session_of
from cosim.train.constraints.damping import DampingConstraint
from tests.support import four_buses
from tests.support.errors import refused
from tests.support.grids import changed, check_damping, failed, judge, linear, plain
from tests.support.loops import seldom_sampled_study, uniform_point

PERIOD_S = 4.0
"""Of the messages in `seldom_sampled_study`."""


def test_an_eigenvalues_derivative_by_a_slope_matches_differences():
    loop = uniform_point(changed(plain(), communication={"delay_s": 0.3}), 0.0).loop
    slopes = np.linspace(0.05, 0.1, 5)
    modes = loop.modes(Slopes(slopes))
    moved = loop.modes(Slopes(slopes + 1e-7 * np.eye(5)[2]))
    expected = (moved.eigenvalues[0] - modes.eigenvalues[0]) / 1e-7
    assert loop.integral_sensitivity(modes, np.array([0]))[0, 2] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(("period_s", "delay_s"), [(0.5, 0.0), (1.0, 0.3), (0.2, 0.5), (4.0, 0.0)])
def test_with_sampled_messages_the_derivatives_on_both_paths_match_differences(period_s, delay_s):
    study = changed(plain(), communication={"sample_s": period_s, "delay_s": delay_s})
    point = uniform_point(study, gain=0.06, droop=2.0)
    loop = point.loop
    modes = loop.modes(point.slopes)
    weak = np.arange(modes.weak_count)
    assert len(weak) > 1

    for path, unit, sensitivity in [
        ("integral", 2, loop.integral_sensitivity),
        ("proportional", 1, loop.proportional_sensitivity),
    ]:
        nudged = getattr(point.slopes, path) + 1e-6 * np.eye(5)[unit]
        moved = loop.modes(replace(point.slopes, **{path: nudged}))
        expected = (moved.eigenvalues[weak] - modes.eigenvalues[weak]) / 1e-6
        actual = sensitivity(modes, weak)[:, unit]
        np.testing.assert_allclose(actual, expected, atol=0.01 * abs(expected).max())


def test_the_grids_weak_swing_fails_the_check_although_its_alias_is_well_damped():
    study = changed(plain(), tolerances={"damping": 0.05}, control={"weight": 1e-3})
    continuous = analyse([uniform_point(study, 0.3)]).critical
    assert continuous.frequency_hz > 0.25
    assert continuous.damping < continuous.floor

    sampled = analyse([uniform_point(changed(study, communication={"sample_s": 4.0}), 0.3)]).critical
    assert sampled.frequency_hz == pytest.approx(continuous.frequency_hz, rel=1e-3)
    assert sampled.damping == pytest.approx(continuous.damping, abs=1e-3)


@pytest.mark.slow
def test_a_loop_that_only_the_hold_makes_unstable_fails_on_damping():
    study = seldom_sampled_study()
    run, checks, _ = judge(study, linear(study, 0.1))
    assert run.ending == "settled"
    assert failed(checks) == ["damping"]
    for fact in ("0.12 Hz", "0.037/s"):
        assert fact in checks["damping"].message


def fastest_mode_per_s(study, gain):
    return max(mode.real_per_s for mode in analyse([uniform_point(study, gain)]).modes)


def growth_of_samples_per_s(samples):
    """By Prony's method: the recurrence that the samples follow has the mode as its largest root."""
    recurrence = np.linalg.lstsq(np.c_[samples[1:-1], samples[:-2]], samples[2:])[0]
    return np.log(abs(np.roots([1, *-recurrence])).max()) / PERIOD_S


def messages_by_the_manual(study, gain):
    """The first unit's messages over 12,000 s, from the manual's law stepped on the public plant."""
    plant = cosim.linear_model(study)
    zeta = study.units.costs.zeta
    order = len(plant.a)
    grid = slice(order)
    integrals = slice(order, order + 3)
    held = slice(order + 3, order + 6)
    rates = np.zeros((held.stop, held.stop))
    rates[grid, grid] = plant.a
    rates[grid, integrals] = plant.b[:, :3] * study.grid.base_mva * gain
    rates[integrals, grid] = -2 * np.pi * plant.c[:3]
    rates[integrals, held] = -study.weight * zeta[:, None] * study.graph.laplacian().toarray()
    half_second = linalg.expm(0.5 * rates)

    state = np.zeros(held.stop)
    state[integrals] = [1.0, -0.3, 0.1]
    delay_s = study.settings.communication.delay_s
    sent = {}
    for time_s in np.arange(0, 12_000, 0.5).tolist():
        if time_s % PERIOD_S == 0:
            sent[time_s] = zeta * gain * state[integrals]
        if time_s - delay_s in sent:
            state[held] = sent[time_s - delay_s]
        state = half_second @ state
    return np.array([messages[0] for messages in sent.values()])


@pytest.mark.parametrize(("delay_s", "gain"), [(0.0, 0.1), (1.5, 0.14), (5.0, 0.05)])
def test_the_growth_is_that_of_the_manuals_law_stepped_on_the_public_plant(delay_s, gain):
    study = changed(seldom_sampled_study(), communication={"delay_s": delay_s})
    last = messages_by_the_manual(study, gain)[-10:]
    simulated_per_s = growth_of_samples_per_s(last / abs(last).max())
    assert simulated_per_s > 0.01
    assert fastest_mode_per_s(study, gain) == pytest.approx(simulated_per_s, rel=0.01)


@pytest.mark.slow
def test_the_growth_is_that_of_the_run_in_andes():
    study = changed(seldom_sampled_study(), communication={"delay_s": 5.0})
    system = four_buses.started(four_buses.loaded(), study, "linear:0.05", events=True, engine="compiled")
    system.TDS.config.tstep = 0.04
    system.TDS.config.tf = 80
    system.TDS.run()
    traces = run_so_far(session_of(system)).traces
    spread_rad = traces.state_rad[:, 0] - traces.state_rad[:, 1]
    simulated_per_s = growth_of_samples_per_s(
        np.interp(np.arange(32, 81, PERIOD_S), traces.time_s, spread_rad)
    )
    assert simulated_per_s > 0.01
    assert fastest_mode_per_s(study, 0.05) == pytest.approx(simulated_per_s, rel=0.03)


def test_training_refuses_the_gain_that_the_hold_makes_unstable_and_keeps_a_lower_one():
    study = seldom_sampled_study()
    constraint = DampingConstraint(study, full_plants(study), segments=1)
    assert not constraint.holds(np.full((3, 1), 0.1), strictness=0.0)
    assert constraint.holds(np.full((3, 1), 0.07), strictness=1.0)


def test_a_large_grid_gets_the_same_sampled_modes_from_its_dense_plant(monkeypatch):
    study = seldom_sampled_study()
    expected = check_damping(analyse([uniform_point(study, 0.1)]))
    monkeypatch.setattr(size, "DENSE_STATES", 0)
    assert isinstance(full_plant(study), SparsePlant)
    assert check_damping(analyse([uniform_point(study, 0.1)])).message == expected.message
    assert stability_margins([uniform_point(study, 0.05)]).gain.found


def test_too_many_messages_in_transit_are_refused():
    crowded = changed(seldom_sampled_study(), communication={"sample_s": 0.001, "delay_s": 1.0})
    with refused("too_large", field="communication.sample_s", naming=["3,000", "in transit"]):
        cosim.validate_study(crowded, policy="linear:0.01")


@pytest.mark.slow
def test_sampled_messages_on_too_large_a_grid_are_refused_with_their_mean_age_as_the_remedy(monkeypatch):
    study = seldom_sampled_study()
    monkeypatch.setattr(size, "DENSE_STATES", 0)
    monkeypatch.setattr(size, "MAX_DENSE_STATES", 10)
    with refused("too_large", field="communication.sample_s", naming=["10 states", "delay_s = 2,"]):
        cosim.train_policy(study, epochs=1)
