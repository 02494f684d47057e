"""What is proved on small loops and what is not, against eigenvalues, simulation and closed forms."""

from collections import deque
from dataclasses import replace
from itertools import islice, product

import numpy as np
import pytest
from scipy import linalg, optimize, signal

from cosim import Policy, verify
from cosim.linear.certificate.cut import CutLoop
from cosim.linear.certificate.multiplier import Fit, frequency_grid
from cosim.linear.certificate.proving import prove, search, widest
from cosim.linear.certificate.rounding import rounded_down, rounded_up
from tests.support.cut_loops import (
    claim,
    eigenvalues,
    free_sets,
    from_transfer_function,
    growth_per_s,
    one_unit,
    proof_of,
    random_case,
    three_lags,
    two_lags,
    verify_changed,
)

SEEDS = range(24)


def simulate(loop, curves, states, load, step_s, limit_pu=np.inf):
    """Yield a batch's commands. The linear part is exact, and its inputs are extrapolated to mid-step."""
    order = len(loop.a)
    a = np.block([[loop.a, np.zeros((order, len(loop.meters)))], [loop.meters, loop.on_state]])
    b = linalg.block_diag(np.c_[loop.b, loop.load], np.c_[loop.on_command, loop.on_heard])
    a, b = signal.cont2discrete((a, b, a, b), step_s)[:2]
    limits_pu = np.where(loop.limited, limit_pu, np.inf)
    sent = deque(maxlen=1 + round(loop.delay_s / step_s))
    last_inputs = None
    while True:
        commands = curves(states[:, order:])
        sent.append(commands)
        injections = np.minimum(np.maximum(commands, -limits_pu), limits_pu)
        inputs = np.concatenate([injections, load, commands, sent[0]], axis=1)
        mid_step = inputs if last_inputs is None else 1.5 * inputs - 0.5 * last_inputs
        states = states @ a.T + mid_step @ b.T
        last_inputs = inputs
        yield commands


def equilibrium_commands(loop, load, limit_pu):
    """The commands at which ds/dt is zero, for each row of the load."""
    limits_pu = np.where(loop.limited, limit_pu, np.inf)
    steady_gain = -loop.meters @ np.linalg.inv(loop.a)
    shape = (len(load), len(loop.meters))

    def rates(flat):
        commands = flat.reshape(shape)
        measured = (commands.clip(-limits_pu, limits_pu) @ loop.b.T + load @ loop.load.T) @ steady_gain.T
        return (measured + commands @ (loop.on_command + loop.on_heard).T).ravel()

    solution = optimize.fsolve(rates, np.zeros(shape).ravel())
    assert np.abs(rates(solution)).max() < 1e-6
    return solution.reshape(shape)


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_a_certified_range_holds_no_unstable_gain_and_no_curves_that_fail_to_settle(seed):
    loop, proof = random_case(seed)
    rng = np.random.default_rng(seed)
    count = len(loop.meters)
    low = proof.low[0]
    high = proof.high[0]
    corners = list(product((low, high), repeat=count))
    for gains, free in product([*corners, *rng.uniform(low, high, (30, count))], free_sets(loop)):
        assert growth_per_s(loop, gains, free) < 0

    # Eight sets of curves, each with slopes that jump between the ends of the range.
    batch = 8
    knots = np.sort(rng.normal(0, 1, (batch * count, 6)))
    policy = Policy(range(batch * count), knots, rng.choice([low, high], (batch * count, 7)))
    start = rng.normal(0, 3, (batch, len(loop.a) + count))
    load = rng.normal(0, 2, (batch, 1))

    def curves(states):
        return policy.evaluate(states.ravel())[0].reshape(states.shape)

    equilibrium = equilibrium_commands(loop, load, limit_pu=0.5)
    run = simulate(loop, curves, start, load, step_s=0.04, limit_pu=0.5)
    first_error = np.abs(next(run) - equilibrium).max()
    # Within 0.1% for ten seconds on end, some time in the first 20 minutes.
    errors = (np.abs(np.array(list(islice(run, 250))) - equilibrium).max() for _ in range(120))
    assert any(error < 1e-3 * first_error for error in errors)


@pytest.mark.slow
def test_the_random_loops_are_certified_up_to_near_their_first_unstable_gain():
    near_the_edge = 0
    for loop, proof in map(random_case, SEEDS):
        beyond = 1.3 * proof.high[0]
        corners = product((0.1, beyond), repeat=len(loop.meters))
        if any(growth_per_s(loop, gains) > 0 for gains in corners):
            near_the_edge += 1
            assert proof_of(loop, 0.1, beyond) is None
    assert near_the_edge >= 6


def test_the_widest_range_of_two_lags_reaches_their_critical_gain():
    assert 0.9 * 2 < widest([claim(two_lags(), 0.01, 5)])[0].high[0] < 2


def test_a_loop_that_is_stable_at_both_ends_and_unstable_between_is_refused():
    loop = from_transfer_function(np.poly([-3, -3, -4]), np.poly([-0.1, -0.2, -0.3, -20, -30]) / 50)
    low = 0.001
    high = 20
    assert growth_per_s(loop, low) < 0
    assert growth_per_s(loop, 0.3) > 0
    assert growth_per_s(loop, high) < 0
    assert proof_of(loop, low, high) is None
    assert proof_of(loop, low, 2 * low)
    assert proof_of(loop, 0.8 * high, high)


@pytest.mark.parametrize("rad_s", [frequency_grid()[30:32].mean(), 4 * frequency_grid()[-1]])
def test_a_resonance_between_or_beyond_the_points_of_the_search_is_refused(rad_s):
    decay_per_s = 1e-5 * rad_s
    a = linalg.block_diag(-5, [[-decay_per_s, rad_s], [-rad_s, -decay_per_s]])
    loop = one_unit(a, [[5], [0], [1]], [[1, 1e-4 * rad_s**2, 0]])
    assert growth_per_s(loop, 0.1) < 0 < growth_per_s(loop, 0.5)
    false_claim = claim(loop, 0.1, 0.5)
    assert search(false_claim, false_claim.response()).fit.gain < 0.7

    proof_without_resonance = proof_of(replace(loop, meters=loop.meters * [1, 0, 0]), 0.1, 0.5)
    with pytest.raises(verify.InequalityFails) as failure:
        verify_changed(loop, proof_without_resonance)
    assert failure.value.rad_s == pytest.approx(rad_s, rel=1e-3)
    assert prove(false_claim).proof is None


def test_fitts_loop_is_refused_although_every_constant_gain_is_stable():
    loop = from_transfer_function([1, 0, 0], np.convolve([1, 0.06, 0.81], [1, 0.06, 1.21]))
    assert max(growth_per_s(loop, gain) for gain in np.geomspace(1e-3, 50, 60)) < 0

    def curve(states):
        """Slopes of 50 within 0.2 of zero, and of 0.001 beyond."""
        return 0.001 * states + (50 - 0.001) * np.minimum(np.maximum(states, -0.2), 0.2)

    start = np.random.default_rng(0).normal(0, 10, (16, 5))
    commands = simulate(loop, curve, start, load=np.zeros((16, 1)), step_s=0.02)
    assert np.abs(list(islice(commands, 19_000, 20_000))).max() > 10
    assert proof_of(loop, 0.001, 50, modes=eigenvalues(loop, 0.001)) is None


def delayed_integrator():
    """ds/dt = -k s(t - 0.5) is stable below k = π. Two more modes grow with each further 4π."""
    return one_unit([[-1]], [[0]], [[1]], on_heard=-np.eye(1), delay_s=0.5)


def test_a_delay_is_certified_up_to_near_its_critical_gain():
    assert 0.9 * np.pi < widest([claim(delayed_integrator(), 0.1, 10)])[0].high[0] < np.pi


@pytest.mark.parametrize(("gain", "growing"), [(3.15, 2), (5 * np.pi + 0.1, 4)])
def test_the_modes_that_a_delay_makes_grow_are_counted_exactly(gain, growing):
    loop = delayed_integrator()
    proof = proof_of(loop, 3.13, 3.131, modes=[3.14j - 0.005])
    with pytest.raises(verify.Refusal, match=rf"growing modes .*\({growing}\)"):
        verify_changed(loop, proof, low=[gain], high=[gain + 1e-4])


def test_a_limit_that_takes_away_the_damping_unit_is_refused():
    """Unit 2 acts at once and steadies unit 1, which acts through two lags."""
    laplacian = 20.0 * np.array([[1, -1], [-1, 1]])
    zeros = np.zeros((2, 2))
    loop = CutLoop(
        a=np.array([[-1.0, 0], [1, -1]]),
        b=np.eye(2),
        load=np.eye(2),
        meters=-np.array([[0.0, 1], [0, 1]]),
        on_state=zeros,
        on_command=-laplacian,
        on_heard=zeros,
        limited=np.array([False, True]),
    )
    assert growth_per_s(loop, [3.0, 3.0]) < 0 < growth_per_s(loop, [3.0, 3.0], free=~loop.limited)
    assert proof_of(loop, 2.9, 3) is None
    inside_limits = proof_of(loop, 2.9, 3, within_limits=True)
    assert inside_limits
    with pytest.raises(verify.Refusal):
        verify_changed(loop, inside_limits, within_limits=False)

    # At a lower gain unit 1 is stable alone, so long as it has no limit itself.
    assert proof_of(loop, 0.5, 0.6)
    assert proof_of(replace(loop, limited=np.array([True, True])), 0.5, 0.6) is None


def test_a_drift_that_the_loop_stops_is_certified():
    loop = from_transfer_function([1], np.poly([0.1, -2]))
    assert growth_per_s(loop, 0.1) > 0 > growth_per_s(loop, 0.5)
    assert proof_of(loop, 0.5, 2)
    assert proof_of(loop, 0.1, 2) is None


@pytest.mark.parametrize("limited", [False, True])
def test_a_proportional_path_is_certified_up_to_near_its_critical_gain(limited):
    loop = three_lags(limited=np.array([limited]), on_state=-0.1 * np.eye(1))
    assert proof_of(loop, 0.01, 0.02, droops=(0.0, 8.1)) is None
    proof = proof_of(loop, 0.01, 0.02, droops=(0.0, 6.0))
    assert proof
    with pytest.raises(verify.InequalityFails):
        verify_changed(loop, proof, high=[0.02, 8.1])


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS[:6])
def test_a_certified_proportional_path_holds_no_unstable_gain(seed):
    loop, proof = random_case(seed)
    loop = replace(loop, errors=loop.meters)
    high = 0.1 + 0.3 * (proof.high[0] - 0.1)
    droop = 16.0
    while not proof_of(loop, 0.1, high, droops=(0.0, droop)):
        droop /= 2
        assert droop >= 0.1

    count = len(loop.meters)
    rng = np.random.default_rng(seed)
    corners = product(product((0.1, high), repeat=count), product((0.0, droop), repeat=count))
    inside = zip(rng.uniform(0.1, high, (30, count)), rng.uniform(0, droop, (30, count)), strict=True)
    for (gains, droops), free in product([*corners, *inside], free_sets(loop)):
        with_droops = replace(loop, a=loop.a + loop.b * free * np.array(droops) @ loop.errors)
        assert growth_per_s(with_droops, gains, free) < 0


def test_the_gains_derivatives_by_the_slopes_match_differences():
    loop, _ = random_case(1)
    start = claim(loop, 0.2, 1.0)
    response = start.response()
    fit = Fit(response, start.channels)
    gradient = fit.slope_gradient(sharpness=200)

    def log_gain(low, high):
        """With the same weights as `fit`, although other slopes would start from others."""
        channels = claim(loop, low, high).channels
        log_change = np.log(fit.weights / Fit(response, channels).weights)
        return Fit(response, channels, log_change).slope_gradient(sharpness=200).log_gain

    step = 1e-6 * np.eye(len(loop.meters))[1]
    assert gradient.by_low[1] == pytest.approx(
        (log_gain(0.2 + step, 1.0) - gradient.log_gain) / 1e-6, rel=1e-3
    )
    assert gradient.by_high[1] == pytest.approx(
        (log_gain(0.2, 1.0 + step) - gradient.log_gain) / 1e-6, rel=1e-3
    )


@pytest.mark.parametrize("value", [0.2, 1.0, 0.1 + 0.2, 999.96, 1e-7, 123456.0])
def test_slopes_are_rounded_strictly_outward(value):
    assert 0.998 * value < rounded_down(value, 4) < value < rounded_up(value, 4) < 1.002 * value
