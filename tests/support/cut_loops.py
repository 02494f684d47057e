"""Small loops for the certificate's search and verifier, and their modes by an independent route."""

from dataclasses import replace
from functools import cache

import control
import numpy as np
from scipy import linalg, signal

from cosim import verify
from cosim.linear.certificate.cut import CutLoop
from cosim.linear.certificate.proving import Claim, prove, widest
from cosim.linear.slopes import SlopeRanges, Slopes


def one_unit(a, b, c, **changes):
    """One unit that integrates the negative of a plant's output."""
    a, b, c = (np.array(matrix, dtype=float) for matrix in (a, b, c))
    zero = np.zeros((1, 1))
    loop = CutLoop(a, b, b, -c, on_state=zero, on_command=zero, on_heard=zero, limited=np.array([False]))
    return replace(loop, **changes)


def from_transfer_function(numerator, denominator):
    """One unit with s = -numerator / denominator · u."""
    a, b, c, _ = signal.tf2ss(np.convolve(numerator, [1, 1]), denominator)
    return one_unit(a, b, c, on_state=-np.eye(1))


def two_lags():
    """1 / (p (p + 1)²), which a constant gain of 2 makes oscillate."""
    return one_unit([[-1, 0], [1, -1]], [[1], [0]], [[0, 1]])


def three_lags(**changes):
    """1 / (p + 1)³ with both paths. A proportional gain of 8 makes it oscillate."""
    output = np.eye(1, 3, 2)
    return one_unit(np.eye(3, k=-1) - np.eye(3), np.eye(3, 1), output, errors=-output, **changes)


def claim(loop, low, high, droops=None, **options):
    """The claim for one range of integral slopes, and the range `droops` of proportional slopes."""
    ones = np.ones(len(loop.meters))
    if droops is None:
        ranges = SlopeRanges(Slopes(low * ones), Slopes(high * ones))
    else:
        ranges = SlopeRanges(Slopes(low * ones, droops[0] * ones), Slopes(high * ones, droops[1] * ones))
    return Claim(loop, ranges, **options)


def proof_of(loop, low, high, droops=None, **options):
    """The proof of that claim, or None."""
    return prove(claim(loop, low, high, droops, **options)).proof


def verify_changed(loop, proof, **changes):
    return verify.check(loop.arrays(), vars(proof) | changes)


@cache
def _pade(delay_s, unit_count):
    """python-control's approximant of the delay, for each unit."""
    delay = control.ss(control.tf(*control.pade(delay_s, 8))) if delay_s else control.ss([], [], [], 1)
    return [np.kron(matrix, np.eye(unit_count)) for matrix in (delay.A, delay.B, delay.C, delay.D)]


def eigenvalues(loop, gains, free=1.0):
    """The loop's modes at constant gains. Only the `free` units inject."""
    gains = np.atleast_1d(gains)
    a, b, c, d = _pade(loop.delay_s, len(gains))
    law = loop.on_state + (loop.on_command + loop.on_heard @ d) * gains
    uncoupled = np.zeros((len(loop.a), len(a)))
    matrix = np.block(
        [
            [loop.a, loop.b * gains * free, uncoupled],
            [loop.meters, law, loop.on_heard @ c],
            [uncoupled.T, b.reshape(-1, len(gains)) * gains, a],
        ]
    )
    return linalg.eigvals(matrix)


def growth_per_s(loop, gains, free=1.0):
    return eigenvalues(loop, gains, free).real.max()


def free_sets(loop):
    """Which units inject: all of them, and those that remain once the limited ones are at their limits."""
    return np.unique([np.ones(len(loop.limited)), ~loop.limited], axis=0)


def _random_loop(rng, *, has_limit, has_delay):
    """Two or three units on a plant with one real mode and two swings."""
    count = int(rng.integers(2, 4))
    swings = [rng.uniform(1, 6) * np.array([[-ratio, 1], [-1, -ratio]]) for ratio in rng.uniform(0.1, 0.3, 2)]
    a = linalg.block_diag(-rng.uniform(0.7, 2), *swings)
    b = np.r_[np.ones((1, count)), rng.normal(0, 1, (4, count))]
    c = np.r_[np.ones((1, count)), rng.normal(0, 1, (4, count))]
    links = np.triu(rng.uniform(0.3, 1, (count, count)), 1)
    links += links.T
    return CutLoop(
        a,
        b,
        load=rng.normal(size=(5, 1)),
        meters=-c.T,
        on_state=np.zeros_like(links),
        on_command=-np.diag(links.sum(axis=1)),
        on_heard=links,
        limited=(np.arange(count) == 0) & has_limit,
        delay_s=0.4 if has_delay else 0.0,
    )


@cache
def random_case(seed):
    """A random loop that is stable at slopes of 0.1, and the proof of its widest range from there.

    Seeds take turns: a plain loop, one with a limit, and one with a delay.
    """
    rng = np.random.default_rng(seed)
    while True:
        loop = _random_loop(rng, has_limit=seed % 3 == 1, has_delay=seed % 3 == 2)
        gains = np.full(len(loop.meters), 0.1)
        if all(growth_per_s(loop, gains, free) < -0.02 for free in free_sets(loop)):
            return loop, widest([claim(loop, 0.1, 6.0)])[0]
