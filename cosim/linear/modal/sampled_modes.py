"""The modes of a sampled loop, from its exact map over one period.

An eigenvalue μ of that map, a multiplier, is a mode with the rate log(μ) / period. That gives its growth
exactly, but its frequency only up to a multiple of the sampling frequency: at a period of 4 s, a swing of
1.1 Hz looks like one of 0.1 Hz, with eleven times the damping ratio. So each mode gets the frequency at which
it moves between the samples.

Two kinds of mode are listed. Lasting modes are those of the map. Brief modes are over before the next sample,
so the map has lost them, and they are taken from the continuous system between the samples.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import integrate, linalg
from scipy.sparse import csgraph

from cosim.core.types import Array
from cosim.linear.algebra.hold import HeldLoop
from cosim.linear.modal.modes import WEAK_DAMPING, ZERO_PER_S, Eigenmodes, damping, ranked_by_damping

_BRIEF_MULTIPLIER = 0.02
"""Motion that shrinks to this share within a period is over before the next sample."""
_ROUNDING = 1e-9
"""Motion that shrinks to this share while a sample is in transit is lost in the map's rounding."""
_REPEATED_WITHIN = 1e-10
"""Eigenvalues that differ by less than this share of their size are one repeated eigenvalue."""
_ECHO_SHARE_IN_X = 0.15
"""An echo has less than this share of itself in x, and the rest in the samples in transit."""
_ECHO_KEEPS = 0.5
"""An echo keeps less than this share of its size in each transit."""
_MIN_SHARE_OF_A_HALF = 0.3
"""Each half of a swing that has split has at least this share of it."""
_SWING_BELOW = 0.7
"""The damping ratio up to which a mode between the samples counts as a swing."""
_MAX_EXPONENT = 200.0
"""A loop that grows by e to this power between two samples would overflow its map."""
_QUADRATURE_STEP_S = 0.02
_MIN_QUADRATURE_STEPS = 16
_MAX_QUADRATURE_STEPS = 400


class _Eigenvectors(NamedTuple):
    """Eigenvalues, with their right vectors as columns and their left vectors as rows."""

    values: Array
    right: Array
    left: Array

    @classmethod
    def of(cls, matrix: Array) -> "_Eigenvectors":
        values, left, right = linalg.eig(matrix, left=True)
        return cls(values, right.astype(complex), left.conj().T.astype(complex))

    def select(self, which: Array) -> "_Eigenvectors":
        return _Eigenvectors(self.values[which], self.right[:, which], self.left[which])

    def normalised(self) -> "_Eigenvectors":
        """Scale the left vectors so that left @ right is the identity, for repeated eigenvalues too."""
        is_same = np.abs(self.values - self.values[:, None]) <= _REPEATED_WITHIN * np.abs(self.values)
        group_count, group_of = csgraph.connected_components(is_same)
        left = self.left.copy()
        for group in range(group_count):
            copies = group_of == group
            left[copies] = np.linalg.pinv(left[copies] @ self.right[:, copies]) @ left[copies]
        return self._replace(left=left)


@dataclass(frozen=True, eq=False)
class SampledModes(Eigenmodes):
    """The modes of a `HeldLoop`, as rates in 1/s. `right` and `left` are the vectors' parts in x.

    Attributes:
        loop: The loop that they belong to.
        of_map: For each weak mode, its multiplier and its whole vectors. A brief mode's multiplier is NaN.
    """

    loop: HeldLoop = field(kw_only=True)
    of_map: _Eigenvectors = field(kw_only=True)

    def feedback_sensitivity(self, which: Array, inputs: Array, outputs: Array) -> Array:
        """Return (modes, k): each rate's derivative by g, where dx/dt gains inputs[:, k]·g·outputs[k]·x."""
        # This is right for the brief modes, which belong to the continuous system.
        derivatives = (self.left[which] @ inputs) * (outputs @ self.right[:, which]).T
        is_lasting = np.isfinite(self.of_map.values[which])
        lasting = self.of_map.select(which[is_lasting])
        multiplier_changes = _integral_over_period(self.loop, lasting, inputs, outputs)
        derivatives[is_lasting] = self._rate_changes(lasting, multiplier_changes)
        return derivatives

    def sample_sensitivity(self, which: Array, outputs: Array) -> Array:
        """Return (modes, k): each rate's derivative by a gain that adds outputs[k]·x to the k-th sample."""
        loop = self.loop
        is_lasting = np.isfinite(self.of_map.values[which])
        lasting = self.of_map.select(which[is_lasting])

        # A new sample is stored for later periods, or held at the end of this one, or both.
        by_sample = np.zeros((len(lasting.values), len(outputs)), dtype=complex)
        if loop.in_transit:
            by_sample += lasting.left[:, loop.order : loop.order + len(outputs)]
        if loop.stretches[-1].age == 0:
            by_sample += lasting.left[:, : loop.order] @ loop.stretch_flows[-1][:, loop.order :]
        multiplier_changes = by_sample * (outputs @ lasting.right[: loop.order]).T

        derivatives = np.zeros((len(which), len(outputs)), dtype=complex)
        derivatives[is_lasting] = self._rate_changes(lasting, multiplier_changes)
        return derivatives

    def _rate_changes(self, lasting: _Eigenvectors, multiplier_changes: Array) -> Array:
        """Return the changes of the rates log(μ) / period, from those of the multipliers μ."""
        return multiplier_changes / (lasting.values[:, None] * self.loop.period_s)


def fastest_growth_per_s(loop: HeldLoop) -> float:
    """Return the largest real part among the loop's modes, without the structural zeros."""
    with np.errstate(over="ignore", invalid="ignore"):
        period_map = loop.period_map()
    if not np.isfinite(period_map).all():
        return math.inf
    rates = _aliased_rates(loop, np.linalg.eigvals(period_map))
    return float(rates[np.abs(rates) > ZERO_PER_S].real.max(initial=-math.inf))


def sampled_modes(loop: HeldLoop) -> SampledModes:
    """Return the modes that last from sample to sample, and the brief ones of `loop.a`."""
    continuous = _Eigenvectors.of(loop.a)
    exponents = continuous.values.real * loop.period_s
    if exponents.max() > _MAX_EXPONENT:
        # The map would overflow, and the continuous modes show the growth well enough.
        none = continuous.select(np.zeros(0, dtype=int))
        return _in_one_list(loop, none, none.values, brief=continuous, zero_count=0)

    of_map = _Eigenvectors.of(loop.period_map())
    is_structural = np.abs(_aliased_rates(loop, of_map.values)) <= ZERO_PER_S
    lasting = _lasting_modes(loop, of_map.select(~is_structural))

    is_brief = exponents < math.log(_BRIEF_MULTIPLIER)
    with np.errstate(invalid="ignore"):
        is_swing = np.abs(damping(continuous.values)) < _SWING_BELOW
    is_swing &= ~is_brief & (np.abs(continuous.values) > ZERO_PER_S)
    swings = continuous.select(is_swing).normalised()

    # (lasting modes, swings). A swing's shares add up to one over all modes of the map, so a swing that is
    # mostly missing from the lasting ones is brief too.
    x = slice(loop.order)
    shares = (lasting.left[:, x] @ swings.right) * (swings.left @ lasting.right[x]).T
    is_brief[is_swing] = shares.sum(axis=0).real < 0.5

    rates = _unaliased_rates(loop, lasting.values, swings.values, shares)
    kept = ~_is_better_damped_half(lasting.values, rates, shares)
    return _in_one_list(
        loop, lasting.select(kept), rates[kept], continuous.select(is_brief), int(is_structural.sum())
    )


def _aliased_rates(loop: HeldLoop, multipliers: Array) -> Array:
    """Return the rates in 1/s, with frequencies up to half of the sampling frequency."""
    sizes = np.maximum(np.abs(multipliers), np.finfo(float).tiny)
    return (np.log(sizes) + 1j * np.angle(multipliers)) / loop.period_s


def _lasting_modes(loop: HeldLoop, modes: _Eigenvectors) -> _Eigenvectors:
    """Return the map's modes without those that are over within a period, and without echoes.

    A long delay has as many echoes as it has samples in transit. They ring so fast that their damping ratio
    is small, though they are gone after a few transits.
    """
    sizes = np.abs(modes.values)
    lost_in_transit = _ROUNDING ** (1 / (loop.in_transit + 1))
    lost_beside_largest = _ROUNDING * sizes.max(initial=0)
    modes = modes.select(sizes > max(_BRIEF_MULTIPLIER, lost_in_transit, lost_beside_largest)).normalised()
    if not loop.in_transit:
        return modes
    share_in_x = np.abs((modes.left[:, : loop.order] * modes.right[: loop.order].T).sum(axis=1))
    fades = np.abs(modes.values) < _ECHO_KEEPS ** (1 / loop.in_transit)
    is_echo = fades & (share_in_x < _ECHO_SHARE_IN_X)
    return modes.select(~is_echo)


def _unaliased_rates(loop: HeldLoop, multipliers: Array, swings_per_s: Array, shares: Array) -> Array:
    """Return each mode's rate, at the frequency of the swings between samples that take most part in it.

    `shares` is (modes, swings). Whatever the swings leave of a mode moves slower than the sampling.
    """
    sampling_rad_s = 2 * np.pi / loop.period_s
    rates = _aliased_rates(loop, multipliers)
    for mode, swing_shares in enumerate(shares):
        # The whole turns in a period by which each swing is ahead of the aliased mode.
        turns = np.round((swings_per_s.imag - rates[mode].imag) / sampling_rad_s)
        share_by_turns = {count: swing_shares[turns == count].sum() for count in np.unique(turns[turns != 0])}
        share_by_turns[0] = 1 - sum(share_by_turns.values())
        likeliest_turns = max(share_by_turns, key=lambda count: abs(share_by_turns[count]))
        rates[mode] += 1j * sampling_rad_s * likeliest_turns
    # A real multiplier has no partner to take the positive frequency.
    return np.where(multipliers.imag == 0, rates.real + 1j * np.abs(rates.imag), rates)


def _is_better_damped_half(multipliers: Array, rates: Array, shares: Array) -> Array:
    """Return a mask of the better damped of each two modes that are one swing.

    A swing at a multiple of half the sampling frequency splits into two real multipliers. Counted twice, a
    weak swing of the bare grid would pass its lower minimum damping on to only one of them.
    """
    may_be_half = (multipliers.imag == 0) & (rates.imag > 0)
    is_better_half = np.zeros(len(rates), dtype=bool)
    for mode_shares in np.abs(shares.T):
        halves = np.flatnonzero(may_be_half & (mode_shares > _MIN_SHARE_OF_A_HALF))
        if len(halves) == 2 and np.isclose(*rates[halves].imag):
            is_better_half[halves[rates[halves].real.argmin()]] = True
    return is_better_half


def _in_one_list(
    loop: HeldLoop, lasting: _Eigenvectors, lasting_rates: Array, brief: _Eigenvectors, zero_count: int
) -> SampledModes:
    """Return the lasting and the brief modes together, in order of rising damping."""
    brief = brief.normalised()
    # A brief mode has no part in the stored samples.
    stored_count = len(lasting.right) - loop.order
    both = _Eigenvectors(
        values=np.r_[lasting.values, np.full(len(brief.values), np.nan)],
        right=np.hstack([lasting.right, np.pad(brief.right, ((0, stored_count), (0, 0)))]),
        left=np.vstack([lasting.left, np.pad(brief.left, ((0, 0), (0, stored_count)))]),
    )
    rates = np.r_[lasting_rates, brief.values]
    ranked = ranked_by_damping(rates)
    weak = both.select(ranked[damping(rates[ranked]) < WEAK_DAMPING])
    x = slice(loop.order)
    return SampledModes(rates[ranked], weak.right[x], weak.left[:, x], zero_count, loop=loop, of_map=weak)


class _SteppedStretch(NamedTuple):
    """A stretch of the period in equal steps.

    Attributes:
        step_s: The length of one step.
        transition: From x to x over one step.
        readings: The outputs of the right vectors, as (modes, k), at the start and after each step.
    """

    step_s: float
    transition: Array
    readings: list[Array]


def _integral_over_period(loop: HeldLoop, modes: _Eigenvectors, inputs: Array, outputs: Array) -> Array:
    """Return (modes, k): the integral over a period of (left(t)·inputs[:, k]) (outputs[k]·right(t)).

    The right vectors run forward from the period's start, and the left ones backward from its end.
    """
    integral = np.zeros((len(modes.values), len(outputs)), dtype=complex)
    if not len(integral):
        return integral
    left = modes.left[:, : loop.order]
    for stretch in reversed(_run_forward(loop, modes.right, outputs)):
        integrand = [(left @ inputs) * stretch.readings[-1]]
        for reading in reversed(stretch.readings[:-1]):
            left = left @ stretch.transition
            integrand.append((left @ inputs) * reading)
        integral += integrate.trapezoid(integrand, dx=stretch.step_s, axis=0)
    return integral


def _run_forward(loop: HeldLoop, start: Array, outputs: Array) -> list[_SteppedStretch]:
    """Step each column of states of the loop through one period, and read its outputs on the way."""
    x = start[: loop.order]
    stepped = []
    for stretch in loop.stretches:
        wanted_steps = math.ceil(stretch.duration_s / _QUADRATURE_STEP_S)
        step_count = min(max(wanted_steps, _MIN_QUADRATURE_STEPS), _MAX_QUADRATURE_STEPS)
        step_s = stretch.duration_s / step_count
        flow = loop.flow(step_s)
        held = loop.sample(start, stretch.age)
        readings = [(outputs @ x).T]
        for _ in range(step_count):
            x = flow @ np.vstack([x, held])
            readings.append((outputs @ x).T)
        stepped.append(_SteppedStretch(step_s, flow[:, : loop.order], readings))
    return stepped
