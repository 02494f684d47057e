"""Sampled messages are judged by the exact map of the loop over one period."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import linalg

import cosim
from cosim.control.law import Law
from cosim.linear.algebra import size
from cosim.linear.algebra.hold import HeldLoop
from cosim.linear.loop import Loop
from cosim.linear.margins import Margin, stability_margins
from cosim.linear.modal.sampled_modes import fastest_growth_per_s, sampled_modes
from cosim.linear.plant import SparsePlant, full_plant, full_plants
from cosim.linear.stability import OperatingPoint, analyse
from cosim.train.constraints.damping import DampingFloor
from tests.support import four_buses
from tests.support.grids import changed, check_damping, failed, judge, linear, plain
from tests.support.raw_files import FAULTS

UNSTABLE = FAULTS / "sampled_unstable.toml"


@cache
def unstable_study():
    return cosim.load_study(UNSTABLE)


def at_rest(study, slopes):
    count = len(study.units)
    loop = Loop(study, full_plant(study), np.zeros(count), study.graph, np.ones(count, dtype=bool))
    return OperatingPoint("at rest", loop, np.repeat(slopes, count))


def integrator(gain_per_s, period_s, delay_s):
    return HeldLoop(np.zeros((1, 1)), np.array([[-gain_per_s]]), np.eye(1), period_s, delay_s)


@pytest.mark.parametrize(("whole", "rest_s"), [(0, 0.0), (0, 0.03), (1, 0.0), (3, 0.0), (3, 0.07)])
def test_the_map_of_a_held_integrator_has_the_roots_of_its_recurrence(whole, rest_s):
    """x[k+1] = x[k] - g (T - r) x[k-d] - g r x[k-d-1], for a delay of d T + r."""
    polynomial = np.zeros(whole + 3)
    polynomial[:2] = 1, -1
    polynomial[-2:] += 4 * (0.1 - rest_s), 4 * rest_s
    found = np.poly(integrator(4.0, 0.1, whole * 0.1 + rest_s).period_map())
    np.testing.assert_allclose(found, np.trim_zeros(polynomial, "b"), atol=1e-12)


@pytest.mark.parametrize("whole", [0, 1, 20])
def test_a_held_integrator_grows_from_the_gain_of_the_closed_form(whole):
    edge_per_s = 2 * np.sin(np.pi / (4 * whole + 2)) / 0.5
    for share in (0.999, 1.001):
        loop = integrator(share * edge_per_s, 0.5, 0.5 * whole)
        weakest = sampled_modes(loop).eigenvalues[0]
        assert (weakest.real > 0) == (share > 1)
        assert weakest.real == pytest.approx(fastest_growth_per_s(loop))
        assert weakest.imag == pytest.approx(np.pi / (2 * whole + 1) / 0.5, rel=1e-3)


def test_echoes_that_fade_in_a_long_delay_are_no_weak_modes():
    loop = integrator(0.1, 0.02, 4.0)
    rates = np.log(np.linalg.eigvals(loop.period_map())) / 0.02
    assert (-rates.real / abs(rates)).min() < 0.02
    assert sampled_modes(loop).damping.min() > 0.5


def test_growth_beyond_the_arithmetic_is_still_growth():
    loop = HeldLoop(np.array([[30.0]]), np.eye(1), np.eye(1), 60.0)
    assert sampled_modes(loop).eigenvalues[0] == 30
    assert fastest_growth_per_s(loop) > 0


@pytest.mark.parametrize("period_s", [0.01, 0.7, 4.0, 60.0])
def test_a_swing_keeps_its_frequency_and_damping_however_seldom_it_is_sampled(period_s):
    swing = np.array([[-0.2, 7.0], [-7.0, -0.2]])
    modes = sampled_modes(HeldLoop(swing, np.array([[1e-5], [0.0]]), np.array([[1.0, 0.0]]), period_s))
    assert modes.eigenvalues[modes.damping < 0.7] == pytest.approx([-0.2 + 7j], abs=1e-4)


def test_a_swing_in_step_with_the_samples_is_one_mode():
    swing = np.array([[-0.2, 7.0], [-7.0, -0.2]])
    loop = HeldLoop(swing, np.array([[0.0], [0.01]]), np.array([[1.0, 0.0]]), 3 * np.pi / 7)
    assert not np.linalg.eigvals(loop.period_map()).imag.any()
    assert sampled_modes(loop).eigenvalues == pytest.approx([fastest_growth_per_s(loop) + 7j])


def test_the_grids_weak_swing_fails_the_check_although_its_alias_is_well_damped():
    study = changed(plain(), tolerances={"damping": 0.05}, control={"weight": 1e-3})
    continuous = analyse([at_rest(study, [0.3])]).critical
    sampled = analyse([at_rest(changed(study, communication={"sample_s": 4.0}), [0.3])]).critical
    assert continuous.frequency_hz > 0.25 and continuous.damping < continuous.floor
    assert sampled.frequency_hz == pytest.approx(continuous.frequency_hz, rel=1e-3)
    assert sampled.damping == pytest.approx(continuous.damping, abs=1e-3)


def test_a_loop_that_only_the_hold_makes_unstable_fails_on_damping():
    study = unstable_study()
    run, checks, _ = judge(study, linear(study, 0.1))
    assert run.ending == "settled" and failed(checks) == ["damping"]
    assert "A mode at 0.12 Hz grows at 0.037/s" in checks["damping"].message
    assert stability_margins([at_rest(study, [0.1])]).gain == Margin(1.0, found=True)


def growth_of_modes_per_s(study, gain):
    return max(mode.real_per_s for mode in analyse([at_rest(study, [gain])]).modes)


def growth_of_samples_per_s(samples, period_s):
    """By Prony's method: the recurrence that the samples follow has the mode as its largest root."""
    recurrence = np.linalg.lstsq(np.c_[samples[1:-1], samples[:-2]], samples[2:])[0]
    return np.log(abs(np.roots([1, *-recurrence])).max()) / period_s


@pytest.mark.parametrize(("delay_s", "gain"), [(0.0, 0.1), (1.5, 0.14), (5.0, 0.05)])
def test_the_growth_is_that_of_the_manuals_law_stepped_on_the_public_plant(delay_s, gain):
    study = changed(unstable_study(), communication={"delay_s": delay_s})
    plant = cosim.linear_model(study)
    zeta = study.units.costs.zeta
    consensus = study.weight * zeta[:, None] * study.graph.laplacian().toarray()
    order = len(plant.a)
    # The states are the plant's, the units', and the messages that they hold.
    rates = np.zeros((order + 6, order + 6))
    rates[:order, : order + 3] = np.hstack([plant.a, plant.b[:, :3] * study.grid.base_mva * gain])
    rates[order:-3] = np.hstack([-2 * np.pi * plant.c[:3], np.zeros((3, 3)), -consensus])
    half_second = linalg.expm(0.5 * rates)
    state = np.r_[np.zeros(order), 1.0, -0.3, 0.1, np.zeros(3)]
    sent = {}
    for time_s in np.arange(0, 12_000, 0.5):
        if time_s % 4 == 0:
            sent[time_s] = zeta * gain * state[order:-3]
        state[-3:] = sent.get(time_s - delay_s, state[-3:])
        state = half_second @ state
    samples = np.array([messages[0] for messages in sent.values()])[-10:]
    simulated_per_s = growth_of_samples_per_s(samples / abs(samples).max(), 4.0)
    assert simulated_per_s > 0.01
    assert growth_of_modes_per_s(study, gain) == pytest.approx(simulated_per_s, rel=0.01)


def test_the_growth_is_that_of_the_run_in_andes():
    study = changed(unstable_study(), communication={"delay_s": 5.0})
    system = four_buses.started(four_buses.loaded(), study, "linear:0.05", events=True, engine="compiled")
    system.TDS.config.tstep = 0.04
    system.TDS.config.tf = 80
    system.TDS.run()
    run = system.RLDAI.recorder.run()
    spread_rad = np.interp(
        np.arange(32, 81, 4.0), run.time_s, run.traces.state_rad[:, 0] - run.traces.state_rad[:, 1]
    )
    simulated_per_s = growth_of_samples_per_s(spread_rad, 4.0)
    assert simulated_per_s > 0.01
    assert growth_of_modes_per_s(study, 0.05) == pytest.approx(simulated_per_s, rel=0.03)


def test_the_margins_are_those_of_the_held_consensus():
    """With a fast consensus the grid hardly matters, and the closed form of the held integrator holds."""
    study = changed(plain(), communication={"sample_s": 0.01, "own_message": "delayed"})
    edge_per_s = 2 * np.sin(np.pi / 10) / 0.01
    weight = study.weight * edge_per_s / Law.of(study).fastest_rate_per_s(0.03, np.zeros(5))
    margins = stability_margins([at_rest(changed(study, control={"weight": weight}), [0.03])])
    assert margins.gain.value == pytest.approx(2 / (0.01 * edge_per_s), rel=0.015)
    assert margins.delay_s.value == pytest.approx(0.02, rel=0.015)


def test_a_search_for_more_delay_that_ends_early_claims_only_what_it_tried(monkeypatch):
    monkeypatch.setattr("cosim.linear.margins._MAX_ADDED_MESSAGES", 50)
    margin = stability_margins([at_rest(changed(plain(), communication={"sample_s": 0.01}), [0.03])]).delay_s
    assert margin.value == pytest.approx(0.1) and not margin.found


@pytest.mark.parametrize(("period_s", "delay_s"), [(0.5, 0.0), (1.0, 0.3), (0.2, 0.5), (4.0, 0.0)])
def test_training_follows_the_true_derivatives_of_the_modes(period_s, delay_s):
    point = at_rest(changed(plain(), communication={"sample_s": period_s, "delay_s": delay_s}), [0.06, 2.0])
    modes = point.loop.modes(point.slopes)
    weak = np.arange(len(modes.left))
    found = np.hstack(
        [point.loop.integral_sensitivity(modes, weak), point.loop.proportional_sensitivity(modes, weak)]
    )
    assert len(weak) > 1
    for curve in (2, 6):
        moved = point.loop.modes(point.slopes + 1e-6 * np.eye(10)[curve]).eigenvalues[weak]
        expected = (moved - modes.eigenvalues[weak]) / 1e-6
        np.testing.assert_allclose(found[:, curve], expected, atol=0.01 * abs(expected).max())


def test_trainings_floor_refuses_the_gain_that_grows_and_keeps_a_lower_one():
    floor = DampingFloor(unstable_study(), full_plants(unstable_study()), segments=1)
    assert not floor.holds(np.full((3, 1), 0.1), strictness=0.0)
    assert floor.holds(np.full((3, 1), 0.07), strictness=1.0)


def test_a_large_grid_gets_the_same_modes_from_its_dense_plant(monkeypatch):
    study = unstable_study()
    expected = check_damping(analyse([at_rest(study, [0.1])]))
    monkeypatch.setattr(size, "DENSE_STATES", 0)
    assert isinstance(full_plant(study), SparsePlant)
    point = at_rest(study, [0.1])
    assert check_damping(analyse([point])).message == expected.message
    assert stability_margins([replace(point, slopes=point.slopes / 2)]).gain.found


def test_a_map_that_is_too_large_is_refused_by_name(monkeypatch):
    crowded = changed(unstable_study(), communication={"sample_s": 0.001, "delay_s": 1.0})
    with pytest.raises(cosim.InputError, match=r"communication.sample_s.* 3,000 are messages in transit"):
        cosim.validate_study(crowded, policy="linear:0.01")
    monkeypatch.setattr(size, "DENSE_STATES", 0)
    monkeypatch.setattr(size, "MAX_DENSE_STATES", 10)
    with pytest.raises(cosim.InputError, match=r"sampled messages .* up to 10 states.*delay_s = 2,"):
        cosim.train_policy(unstable_study(), epochs=1)
