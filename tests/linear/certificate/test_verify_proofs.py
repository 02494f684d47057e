"""The verifier's mathematics on small loops: what it refuses, and that its bounds hold."""

from dataclasses import replace
from functools import cache

import control
import numpy as np
import pytest
from scipy import linalg, optimize

from cosim import verify
from cosim.linear.certificate.proving import prove
from tests.support.cut_loops import (
    claim,
    one_unit,
    proof_of,
    random_case,
    three_lags,
    two_lags,
    verify_changed,
)


@cache
def proof_for_two_lags():
    return proof_of(two_lags(), 0.01, 1.5)


def two_lags_and_a_state(rate_per_s, *, by_unit, by_load, seen):
    """`two_lags` beside one more state, with these gains from the unit, from the load and to the meter."""
    loop = two_lags()
    return replace(
        loop,
        a=linalg.block_diag(loop.a, rate_per_s),
        b=np.r_[loop.b, [[by_unit]]],
        load=np.r_[loop.load, [[by_load]]],
        meters=np.c_[loop.meters, -seen],
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 3, 6])
def test_the_verifier_agrees_with_a_zero_test(seed):
    """The Hermitian part of M (F - margin) is singular where a system has a zero on the axis."""
    loop, proof = random_case(seed)
    low = proof.low[0]
    identity = np.eye(len(loop.meters))
    law = loop.on_command + loop.on_heard
    a = np.block([[loop.a, loop.b * low], [loop.meters, law * low]])
    b = np.r_[loop.b, law]
    c = -(proof.high[0] - low) * np.c_[np.zeros_like(loop.meters), identity]
    # Each weight's term is p / (p - x) = 1 + x / (p - x).
    corners = np.array(proof.poles_per_s[1:])
    rows = [
        control.ss(np.diag(corners), np.ones((len(corners), 1)), weights[1:] * corners, weights.sum())
        for weights in np.array(proof.weights)
    ]
    multiplier = control.append(*rows)

    def has_zero_on_the_axis(margin):
        system = multiplier * control.ss(a, b, c, (1 - margin) * identity)
        hermitian = system + control.ss(-system.A.T, system.C.T, -system.B.T, system.D.T)
        zeros = linalg.eigvals(hermitian.A - hermitian.B @ np.linalg.solve(hermitian.D, hermitian.C))
        return bool((np.abs(zeros.real) < 1e-6 * np.abs(zeros)).any())

    edge = optimize.bisect(lambda margin: has_zero_on_the_axis(margin) - 0.5, proof.margin, 0.99, xtol=1e-5)
    verify_changed(loop, proof, margin=edge - 1e-3)
    with pytest.raises(verify.InequalityFails):
        verify_changed(loop, proof, margin=edge + 1e-3)


def test_a_proof_is_confirmed_as_it_was_found():
    assert verify_changed(two_lags(), proof_for_two_lags()) > 0


@pytest.mark.parametrize(
    "changes",
    [{"margin": 0.0}, {"margin": 0.99}, {"high": [2.1]}, {"low": [1.6]}, {"weights": [[1.0] + [0.0] * 14]}],
    ids=str,
)
def test_a_proof_that_is_changed_is_refused(changes):
    with pytest.raises(verify.Refusal):
        verify_changed(two_lags(), proof_for_two_lags(), **changes)


@pytest.mark.parametrize(("pole", "weight"), [(0, 0.0), (3, -1e-9)])
def test_weights_that_make_no_multiplier_are_refused(pole, weight):
    weights = np.array(proof_for_two_lags().weights)
    weights[0, pole] = weight
    with pytest.raises(verify.Refusal, match="the multiplier needs"):
        verify_changed(two_lags(), proof_for_two_lags(), weights=weights)


def test_a_proof_for_two_paths_does_not_fit_a_loop_with_one():
    proof = proof_of(three_lags(), 0.01, 0.02, droops=(0.0, 1.0))
    with pytest.raises(ValueError, match="one range of slopes for each curve"):
        verify_changed(replace(three_lags(), errors=None), proof)


def test_modes_that_a_proportional_path_makes_grow_are_counted():
    """Slopes in a narrow range meet the inequality whether the loop is stable or not."""
    proof = proof_of(three_lags(), 0.01, 0.0101, droops=(5.0, 5.01))
    with pytest.raises(verify.Refusal, match=r"growing modes .*\(2\)"):
        verify_changed(three_lags(), proof, low=[0.01, 12.0], high=[0.0101, 12.01])


def test_a_delay_beyond_the_bands_is_refused_at_once():
    loop = one_unit([[-1]], [[0]], [[1]], on_command=-2e4 * np.eye(1), on_heard=1e4 * np.eye(1), delay_s=60)
    assert "the delay is too long" in str(prove(claim(loop, 1, 2)).refusal)


@pytest.mark.parametrize(("driven", "seen"), [(1, 0), (0, 1)], ids=["angle reference", "idle integrator"])
def test_a_mode_at_zero_that_cannot_make_the_meters_ramp_is_accepted(driven, seen):
    assert proof_of(two_lags_and_a_state(0, by_unit=driven, by_load=driven, seen=seen), 0.1, 0.5)


@pytest.mark.parametrize(("by_unit", "by_load"), [(1e-3, 0), (0, 1e-3)])
def test_a_mode_at_zero_that_is_driven_and_seen_is_refused(by_unit, by_load):
    attempt = prove(claim(two_lags_and_a_state(0, by_unit=by_unit, by_load=by_load, seen=1), 0.1, 0.5))
    assert attempt.proof is None
    assert "mode at zero" in str(attempt.refusal)


def test_a_drift_that_no_meter_sees_is_refused_unless_the_proof_sets_it_aside():
    loop = two_lags_and_a_state(0.01, by_unit=1, by_load=1, seen=0)
    refusal = str(prove(claim(loop, 0.1, 0.5)).refusal)
    assert "growing modes" in refusal
    assert "(1)" in refusal
    assert proof_of(loop, 0.1, 0.5, without_drift=True).without_drift


@pytest.mark.parametrize("seed", range(6))
def test_the_inequality_holds_wherever_the_bound_for_high_frequencies_says_so(seed):
    loop, proof = random_case(seed)
    margin = 0.05 if loop.limited.any() else 0.9
    inequality = verify._Inequality(loop.arrays(), vars(proof) | {"margin": margin})
    rad_s = np.geomspace(0.05, 1e5, 400)
    fails = np.linalg.eigvalsh(inequality.at(rad_s).hermitian)[:, 0] <= 0
    bounded_rad_s = [each for each in rad_s[::8] if inequality.holds_beyond(each)]
    assert bounded_rad_s[0] > rad_s[0]
    assert bounded_rad_s[-1] == rad_s[::8][-1]
    assert rad_s[fails].max(initial=0) < bounded_rad_s[0]


def test_a_dip_between_two_samples_is_not_passed():
    nodes = verify._NODES
    dip = ((nodes - nodes[8:10].mean()) ** 2 - 1e-4)[:, None, None]
    assert dip.min() > 0
    assert not verify._is_positive_between(dip, bound=100, reach=9)
    assert verify._is_positive_between(dip + 0.02, bound=100, reach=9)
    assert not verify._is_positive_between(dip + 0.02, bound=1e20, reach=9)


def with_equal_lags(loop):
    """The loop with a chain of three equal lags, which has no partial fractions, before its first unit."""
    order = len(loop.a)
    a = linalg.block_diag(loop.a, 9 * (np.eye(3, k=1) - np.eye(3)))
    a[:order, order] = loop.b[:, 0]
    b = np.pad(loop.b, ((0, 3), (0, 0)))
    b[:, 0] = 9 * np.eye(order + 3)[-1]
    return replace(loop, a=a, b=b, load=b, meters=np.pad(loop.meters, ((0, 0), (0, 3))))


@pytest.mark.parametrize("seed", range(6))
def test_the_bounds_hold_on_their_discs(seed):
    loop, proof = random_case(seed)
    loop = with_equal_lags(loop)
    inequality = verify._Inequality(loop.arrays(), vars(proof))
    multiplier = inequality.multiplier
    assert len(inequality.plant.defective.a) == 3

    def equations(p):
        plant = loop.meters @ np.linalg.solve(p * np.eye(len(loop.a)) - loop.a, loop.b)
        matrix = p * inequality.rate + inequality.fixed + np.exp(-p * loop.delay_s) * inequality.delayed
        matrix[: inequality.curve_count] -= plant @ inequality.injection
        return matrix

    def product(p):
        """(W - γ Z) M⁻* Z*, continued off the axis, where the adjoint is the transpose at -p."""
        adjoint_multiplier = multiplier.weights @ (p / (p + multiplier.poles))
        return (
            equations(p)[:, inequality.w_columns]
            / adjoint_multiplier
            @ equations(-p)[:, inequality.z_columns].T
        )

    def hermitian(p):
        return (product(p) + product(-p).T) / 2

    np.testing.assert_allclose(inequality.at(np.array([2.0])).hermitian[0], hermitian(2j), rtol=1e-8)
    for centre in (0.0, *np.geomspace(1e-6, 100, 17)):
        radius = inequality.analytic_radius(centre)
        bound = inequality.bounds(centre, radius).hermitian
        for p in 1j * centre + radius * np.exp(1j * np.linspace(0.1, 6.2, 12)):
            assert (np.abs(hermitian(p)) <= bound).all()
