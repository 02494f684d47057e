"""The search and the verifier on small loops, against eigenvalues, simulation and closed forms."""

from collections import deque
from dataclasses import replace
from functools import cache
from itertools import islice, product

import control
import numpy as np
import pytest
from scipy import linalg, optimize, signal

from cosim import Policy, verify
from cosim.linear.certificate.cut import CutLoop
from cosim.linear.certificate.multiplier import frequency_grid
from cosim.linear.certificate.proving import Claim, prove, search, widest

SEEDS = range(24)


def scalar(numerator, denominator, **changes):
    """One unit with s = -numerator / denominator · u."""
    a, b, c, _ = signal.tf2ss(np.convolve(numerator, [1, 1]), denominator)
    nothing = np.zeros((1, 1))
    return replace(CutLoop(a, b, b, -c, -np.eye(1), nothing, nothing, np.array([False])), **changes)


def integrator(a, b, c, **changes):
    """One unit that integrates a plant's output."""
    a, b, c, nothing = (np.array(part, dtype=float) for part in (a, b, c, [[0]]))
    return replace(CutLoop(a, b, b, -c, nothing, nothing, nothing, np.array([False])), **changes)


def two_lags():
    """1 / (p (p + 1)²), which a constant gain of 2 makes oscillate."""
    return integrator([[-1, 0], [1, -1]], [[1], [0]], [[0, 1]])


def claim(loop, low, high, **options):
    return Claim(loop, *(np.full(len(loop.meters), float(slope)) for slope in (low, high)), **options)


def check(loop, proof, **changes):
    return verify.check(loop.arrays(), vars(proof) | changes)


def modes(loop, gains, free=1.0):
    """With constant gains. The delay is python-control's Padé approximant."""
    count = len(gains)
    eye = np.eye(len(gains))
    late = (
        control.ss(control.tf(*control.pade(loop.delay_s, 8))) if loop.delay_s else control.ss([], [], [], 1)
    )
    a, b, c, d = (np.kron(part, eye) for part in (late.A, late.B, late.C, late.D))
    own = loop.on_state + (loop.on_command + loop.on_heard @ d) * gains
    return linalg.eigvals(
        np.block(
            [
                [loop.a, loop.b * gains * free, np.zeros((len(loop.a), len(a)))],
                [loop.meters, own, loop.on_heard @ c],
                [np.zeros((len(a), len(loop.a))), b.reshape(-1, count) * gains, a],
            ]
        )
    )


def growth(loop, gains, free=1.0):
    return modes(loop, np.atleast_1d(gains), free).real.max()


def simulate(loop, curves, now, load, *, limit=np.inf, step_s=0.02):
    """Yields a batch's commands. The linear part is exact, and its inputs are extrapolated to mid-step."""
    size = len(loop.a)
    count = len(loop.meters)
    a = np.block([[loop.a, np.zeros((size, count))], [loop.meters, loop.on_state]])
    b = linalg.block_diag(np.c_[loop.b, loop.load], np.c_[loop.on_command, loop.on_heard])
    a, b, *_ = signal.cont2discrete((a, b, a, b), step_s)
    limit = np.where(loop.limited, limit, np.inf)
    before = None
    sent = deque(maxlen=1 + round(loop.delay_s / step_s))
    while True:
        sent.append(command := curves(now[:, size:]))
        inputs = np.concatenate([command.clip(-limit, limit), load, command, sent[0]], axis=1)
        now = now @ a.T + (inputs if before is None else 1.5 * inputs - 0.5 * before) @ b.T
        before = inputs
        yield command


def random_loop(rng, kind):
    """Two or three units on a resonant plant. Kind 1 has a limit, and kind 2 a delay."""
    count = int(rng.integers(2, 4))
    swings = [rng.uniform(1, 6) * np.array([[-ratio, 1], [-1, -ratio]]) for ratio in rng.uniform(0.1, 0.3, 2)]
    a = linalg.block_diag(-rng.uniform(0.7, 2), *swings)
    b, c = (np.r_[np.ones((1, count)), rng.normal(0, 1, (4, count))] for _ in range(2))
    links = np.triu(rng.uniform(0.3, 1, (count, count)), 1)
    links += links.T
    limited = (np.arange(count) == 0) & (kind == 1)
    law = 0 * links, -np.diag(links.sum(axis=1)), links
    return CutLoop(a, b, rng.normal(size=(5, 1)), -c.T, *law, limited, 0.4 * (kind == 2))


@cache
def random_case(seed):
    """The first loop that is stable at the least slope, and the widest range that is certified for it."""
    rng = np.random.default_rng(seed)
    while True:
        loop = random_loop(rng, seed % 3)
        if all(growth(loop, np.full(len(loop.meters), 0.1), free) < -0.02 for free in (1, ~loop.limited)):
            return loop, widest([claim(loop, 0.1, 6.0)])[0]


@pytest.mark.parametrize("seed", SEEDS)
def test_a_certified_range_holds_no_unstable_gain_and_no_curves_that_fail_to_settle(seed):
    loop, proof = random_case(seed)
    rng = np.random.default_rng(seed)
    count = len(loop.meters)
    low = proof.low[0]
    high = proof.high[0]
    gains = [*product((low, high), repeat=count), *rng.uniform(low, high, (30, count))]
    for free in np.unique([np.ones(count), ~loop.limited], axis=0):
        assert max(growth(loop, np.array(each), free) for each in gains) < 0

    # Eight sets of curves, each with slopes that jump between the ends of the range.
    knots = np.sort(rng.normal(0, 1, (8 * count, 6)))
    slopes = rng.choice([low, high], (8 * count, 7))
    policy = Policy(range(8 * count), knots, slopes)
    start = rng.normal(0, 3, (8, 5 + count))
    load = rng.normal(0, 2, (8, 1))

    def curves(state):
        return policy.evaluate(state.ravel())[0].reshape(state.shape)

    limit = np.where(loop.limited, 0.5, np.inf)
    gain = -loop.meters @ np.linalg.inv(loop.a)

    def rate(command):
        measured = (command.clip(-limit, limit) @ loop.b.T + load @ loop.load.T) @ gain.T
        return measured + command @ (loop.on_command + loop.on_heard).T

    rest = optimize.fsolve(lambda flat: rate(flat.reshape(8, -1)).ravel(), np.zeros(8 * count)).reshape(8, -1)
    assert np.abs(rate(rest)).max() < 1e-6
    # Within 0.1% for ten seconds on end, some time in the first 20 minutes.
    errors = (np.abs(command - rest).max() for command in simulate(loop, curves, start, load, limit=0.5))
    first = next(errors)
    assert any(max(islice(errors, 500)) < 1e-3 * first for _ in range(120))


def test_the_random_loops_are_certified_up_to_near_their_first_unstable_gain():
    cases = [random_case(seed) for seed in SEEDS]
    near = [
        (loop, proof)
        for loop, proof in cases
        if any(
            growth(loop, np.array(gains)) > 0
            for gains in product((0.1, 1.3 * proof.high[0]), repeat=len(loop.meters))
        )
    ]
    assert len(near) >= 6
    for loop, proof in near:
        assert prove(claim(loop, 0.1, 1.3 * proof.high[0])).proof is None


@pytest.mark.parametrize("seed", SEEDS[:9:3])
def test_the_verifier_agrees_with_a_zero_test(seed):
    """The Hermitian part of M (F - margin) is singular where a system has a zero on the axis."""
    loop, proof = random_case(seed)
    low = proof.low[0]
    span = proof.high[0] - proof.low[0]
    eye = np.eye(len(loop.meters))
    law = loop.on_command + loop.on_heard
    a = np.block([[loop.a, loop.b * low], [loop.meters, law * low]])
    b = np.r_[loop.b, law]
    terms = [control.tf([1, 0], [1, -pole]) if pole else 1 for pole in proof.poles_per_s]
    rows = [
        sum(w * control.ss(term * control.tf(1, 1)) for w, term in zip(row, terms, strict=True))
        for row in proof.weights
    ]

    def has_zero_on_the_axis(margin):
        z = control.append(*rows) * control.ss(a, b, -span * np.c_[0 * loop.meters, eye], (1 - margin) * eye)
        both = z + control.ss(-z.A.T, z.C.T, -z.B.T, z.D.T)
        zeros = linalg.eigvals(both.A - both.B @ np.linalg.solve(both.D, both.C))
        return bool((np.abs(zeros.real) < 1e-6 * np.abs(zeros)).any())

    edge = optimize.bisect(lambda margin: has_zero_on_the_axis(margin) - 0.5, proof.margin, 0.99, xtol=1e-5)
    check(loop, proof, margin=edge - 1e-3)
    with pytest.raises(verify.InequalityFails):
        check(loop, proof, margin=edge + 1e-3)


def test_the_widest_range_of_two_lags_reaches_their_critical_gain():
    assert 0.9 * 2 < widest([claim(two_lags(), 0.01, 5)])[0].high[0] < 2


def test_a_loop_that_is_stable_at_both_ends_and_unstable_between_is_refused():
    loop = scalar(np.poly([-3, -3, -4]), np.poly([-0.1, -0.2, -0.3, -20, -30]) / 50)
    low = 0.001
    between = 0.3
    high = 20
    assert growth(loop, low) < 0 and growth(loop, high) < 0 < growth(loop, between)
    assert prove(claim(loop, low, high)).proof is None
    assert prove(claim(loop, low, 2 * low)).proof and prove(claim(loop, 0.8 * high, high)).proof


@pytest.mark.parametrize("rad_s", [frequency_grid()[30:32].mean(), 4 * frequency_grid()[-1]])
def test_a_resonance_between_or_beyond_the_points_of_the_search_is_refused(rad_s):
    decay = 1e-5 * rad_s
    size = 1e-4 * rad_s**2
    a = linalg.block_diag(-5, [[-decay, rad_s], [-rad_s, -decay]])
    loop = integrator(a, [[5], [0], [1]], [[1, size, 0]])
    assert growth(loop, 0.1) < 0 < growth(loop, 0.5)
    fooled = claim(loop, 0.1, 0.5)
    assert search(fooled, fooled.response(), None, 0.3)[0].gain < 0.7
    calm = prove(claim(replace(loop, meters=loop.meters * [1, 0, 0]), 0.1, 0.5)).proof
    with pytest.raises(verify.InequalityFails) as failure:
        check(loop, calm)
    assert failure.value.rad_s == pytest.approx(rad_s, rel=1e-3)
    assert prove(fooled).proof is None


def test_fitts_loop_is_refused_although_every_constant_gain_is_stable():
    loop = scalar([1, 0, 0], np.convolve([1, 0.06, 0.81], [1, 0.06, 1.21]))
    assert max(growth(loop, gain) for gain in np.geomspace(1e-3, 50, 60)) < 0
    curve = Policy([1], [[-0.2, 0.2]], [[0.001, 50, 0.001]])
    start = np.random.default_rng(0).normal(0, 10, (16, 5))
    commands = simulate(loop, curve, start, np.zeros((16, 1)))
    assert np.abs(list(islice(commands, 19_000, 20_000))).max() > 10
    assert prove(claim(loop, 0.001, 50, modes=modes(loop, np.array([0.001])))).proof is None


def test_a_delay_is_taken_exactly():
    """ds/dt = -k s(t - delay) is stable below k·delay = π/2. Two more modes grow with each further 2π."""
    loop = integrator([[-1]], [[0]], [[1]], on_heard=-np.eye(1), delay_s=0.5)
    assert 0.9 * np.pi < widest([claim(loop, 0.1, 10)])[0].high[0] < np.pi
    proof = prove(claim(loop, 3.13, 3.131, modes=[3.14j - 0.005])).proof
    for gain, growing in ((3.15, 2), (5 * np.pi + 0.1, 4)):
        with pytest.raises(verify.Refusal, match=rf"growing modes at the least slopes \({growing}\)"):
            check(loop, proof, low=[gain], high=[gain + 1e-4])


def test_a_delay_beyond_the_verifiers_bands_is_refused_at_once():
    loop = integrator([[-1]], [[0]], [[1]], on_command=-2e4 * np.eye(1), on_heard=1e4 * np.eye(1), delay_s=60)
    assert "the delay is too long" in str(prove(claim(loop, 1, 2)).refusal)


@pytest.mark.parametrize("seed", SEEDS[:6])
def test_the_inequality_holds_wherever_the_bound_for_high_frequencies_says_so(seed):
    loop, proof = random_case(seed)
    claimed = verify._Inequality(loop.arrays(), vars(proof) | {"margin": 0.9 if seed % 3 != 1 else 0.05})
    rad_s = np.geomspace(0.05, 1e5, 400)
    fails = np.linalg.eigvalsh(claimed.at(rad_s)[0])[:, 0] <= 0
    bounded = np.array([claimed.holds_beyond(each) for each in rad_s[::8]])
    assert bounded[-1] and not bounded[0] and rad_s[fails].max(initial=0) < rad_s[::8][bounded].min()


def test_a_limit_that_takes_away_the_damping_unit_is_refused():
    """Unit 2 acts at once and steadies unit 1, which acts through two lags."""
    laplacian = 20.0 * np.array([[1, -1], [-1, 1]])
    a = np.array([[-1.0, 0], [1, -1]])
    b = np.array([[1.0, 0], [0, 1]])
    c = np.array([[0.0, 1], [0, 1]])
    loop = CutLoop(a, b, b, -c, 0 * laplacian, -laplacian, 0 * laplacian, np.array([False, True]))
    assert growth(loop, [3.0, 3.0]) < 0 < growth(loop, [3.0, 3.0], free=~loop.limited)
    inside = prove(claim(loop, 2.9, 3, within_limits=True)).proof
    assert inside and prove(claim(loop, 2.9, 3)).proof is None and prove(claim(loop, 0.5, 0.6)).proof
    with pytest.raises(verify.Refusal):
        check(loop, inside, within_limits=False)
    assert prove(claim(replace(loop, limited=np.array([True, True])), 0.5, 0.6)).proof is None


@pytest.mark.parametrize(
    ("by_unit", "by_load", "seen", "confirmed"),
    [(1, 1, 0, True), (0, 0, 1, True), (1e-3, 0, 1, False), (0, 1e-3, 1, False)],
    ids=["angle reference", "idle integrator", "driven by a unit", "driven by a load"],
)
def test_a_mode_at_zero_must_not_make_the_meters_ramp(by_unit, by_load, seen, confirmed):
    plain = two_lags()
    inputs = {"b": np.r_[plain.b, [[by_unit]]], "load": np.r_[plain.b, [[by_load]]]}
    loop = replace(plain, a=linalg.block_diag(plain.a, 0), meters=np.c_[plain.meters, -seen], **inputs)
    attempt = prove(claim(loop, 0.1, 0.5))
    assert bool(attempt.proof) == confirmed
    assert confirmed or "mode at zero" in str(attempt.refusal)


def test_a_drift_that_no_meter_sees_is_refused_unless_the_proof_sets_it_aside():
    plain = two_lags()
    inputs = dict.fromkeys(("b", "load"), np.r_[plain.b, [[1]]])
    loop = replace(plain, a=linalg.block_diag(plain.a, 0.01), meters=np.c_[plain.meters, 0], **inputs)
    assert "growing modes at the least slopes (1)" in str(prove(claim(loop, 0.1, 0.5)).refusal)
    assert prove(claim(loop, 0.1, 0.5, without_drift=True)).proof.without_drift


def test_a_drift_that_the_loop_stops_is_certified():
    loop = scalar([1], np.poly([0.1, -2]))
    assert growth(loop, 0.1) > 0 > growth(loop, 0.5)
    assert prove(claim(loop, 0.5, 2)).proof and not prove(claim(loop, 0.1, 2)).proof


@pytest.mark.parametrize(
    "changes",
    [{"margin": 0.0}, {"margin": 0.99}, {"high": [2.1]}, {"low": [1.6]}, {"weights": [[1.0] + [0.0] * 14]}],
    ids=str,
)
def test_a_proof_that_is_changed_is_refused(changes):
    proof = prove(claim(two_lags(), 0.01, 1.5)).proof
    assert check(two_lags(), proof) > 0
    with pytest.raises(verify.Refusal):
        check(two_lags(), proof, **changes)


@pytest.mark.parametrize(("column", "weight"), [(0, 0.0), (3, -1e-9)])
def test_weights_that_make_no_multiplier_are_refused(column, weight):
    proof = prove(claim(two_lags(), 0.01, 0.2)).proof
    weights = np.array(proof.weights)
    weights[0, column] = weight
    with pytest.raises(verify.Refusal, match="the multiplier needs"):
        check(two_lags(), proof, weights=weights)


def test_a_dip_between_two_samples_is_not_passed():
    nodes = verify._NODES
    dip = ((nodes - nodes[8:10].mean()) ** 2 - 1e-4)[:, None, None]
    assert dip.min() > 0 and not verify._positive_between(dip, bound=100, reach=9)
    assert verify._positive_between(dip + 0.02, bound=100, reach=9)
    assert not verify._positive_between(dip + 0.02, bound=1e20, reach=9)


@pytest.mark.parametrize("seed", SEEDS[:6])
def test_the_bounds_hold_on_their_discs(seed):
    loop, proof = random_case(seed)
    # A chain of equal lags, which has no partial fractions, stands before the first unit.
    a = linalg.block_diag(loop.a, 9 * (np.eye(3, k=1) - np.eye(3)))
    a[:5, 5] = loop.b[:, 0]
    b = np.pad(loop.b, ((0, 3), (0, 0)))
    b[:, 0] = 9 * np.eye(8)[7]
    loop = replace(loop, a=a, b=b, load=b, meters=np.pad(loop.meters, ((0, 0), (0, 3))))
    claimed = verify._Inequality(loop.arrays(), vars(proof))
    n = claimed.n
    m = claimed.m
    assert len(claimed.plant.rest.a) == 3

    def both(p):
        whole = p * claimed.rate + claimed.fixed + np.exp(-p * loop.delay_s) * claimed.late
        whole[:n] -= loop.meters @ np.linalg.solve(p * np.eye(8) - a, b) @ claimed.injection
        return whole

    def product_at(p):
        return both(p)[:, :m] / (claimed.weights @ (p / (p + claimed.poles))) @ both(-p)[:, m:].T

    for centre in (0.0, *np.geomspace(1e-6, 100, 17)):
        radius = claimed.reach(centre)
        bound, _ = claimed.bounds(centre, radius)
        for p in 1j * centre + radius * np.exp(1j * np.linspace(0.1, 6.2, 12)):
            assert (np.abs(product_at(p) + product_at(-p).T) / 2 <= bound).all()
    expected = (product_at(2j) + product_at(-2j).T) / 2
    np.testing.assert_allclose(claimed.at(np.array([2.0]))[0][0], expected, rtol=1e-8)


def test_the_gains_derivatives_by_the_slopes_match_differences():
    loop, _ = random_case(1)
    own = claim(loop, 0.2, 1.0)
    response = own.response()
    fit = own.fit(response)

    def log_gain(**slopes):
        moved = replace(own, **slopes).fit(response)
        return replace(own, **slopes).fit(response, np.log(fit.weights / moved.weights)).by_slopes(200)[0]

    step = 1e-6 * np.eye(len(own.low))[1]
    (_, by_low, by_high) = fit.by_slopes(200)
    assert by_low[1] == pytest.approx((log_gain(low=own.low + step) - log_gain()) / 1e-6, rel=1e-3)
    assert by_high[1] == pytest.approx((log_gain(high=own.high + step) - log_gain()) / 1e-6, rel=1e-3)


def three_lags(**changes):
    """1 / (p + 1)³ under a weak integrator. A proportional gain of 8 makes it oscillate."""
    a = np.eye(3, k=-1) - np.eye(3)
    c = np.eye(1, 3, 2)
    return integrator(a, np.eye(3, 1), c, errors=-c, **changes)


@pytest.mark.parametrize("limited", [False, True])
@pytest.mark.parametrize(("droop", "holds"), [(6.0, True), (8.1, False)])
def test_a_proportional_path_is_certified_up_to_near_its_critical_gain(limited, droop, holds):
    loop = three_lags(limited=np.array([limited]), on_state=-0.1 * np.eye(1))
    proof = prove(Claim(loop, np.array([0.01, 0.0]), np.array([0.02, droop]))).proof
    assert (proof is not None) == holds
    if proof:
        with pytest.raises(verify.InequalityFails):
            check(loop, proof, high=[0.02, 8.1])
        with pytest.raises(ValueError, match="one range of slopes for each curve"):
            check(replace(loop, errors=None), proof)


def test_the_verifier_counts_modes_that_a_path_makes_grow():
    """Slopes in a narrow range meet the inequality whether the loop is stable or not."""
    proof = prove(Claim(three_lags(), np.array([0.01, 5.0]), np.array([0.0101, 5.01]))).proof
    with pytest.raises(verify.Refusal, match=r"growing modes at the least slopes \(2\)"):
        check(three_lags(), proof, low=[0.01, 12.0], high=[0.0101, 12.01])


@pytest.mark.parametrize("seed", range(6))
def test_a_certified_path_holds_no_unstable_gain(seed):
    loop, proof = random_case(seed)
    loop, rng, count = replace(loop, errors=loop.meters), np.random.default_rng(seed), len(loop.meters)
    low = np.repeat([0.1, 0.0], count)
    high = np.repeat([0.1 + 0.3 * (proof.high[0] - 0.1), 16.0], count)
    while not prove(Claim(loop, low, high)).proof:
        high[count:] /= 2
    assert high[-1] >= 0.1
    for gains in (*product(*zip(low, high, strict=True)), *rng.uniform(low, high, (30, 2 * count))):
        for free in np.unique([np.ones(count), ~loop.limited], axis=0):
            closed = replace(loop, a=loop.a + loop.b * free * gains[count:] @ loop.errors)
            assert growth(closed, np.array(gains[:count]), free) < 0
