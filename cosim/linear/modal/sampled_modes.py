"""The modes of a sampled loop, from its exact map over one period.

An eigenvalue μ of that map is a mode with the rate log(μ) / period. That gives its growth exactly, but its
frequency only up to a multiple of the sampling frequency: at a period of 4 s, a swing of 1.1 Hz looks like
one of 0.1 Hz, with eleven times the damping ratio. So each mode gets the frequency at which it moves
between the samples.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import integrate, linalg
from scipy.sparse import csgraph

from cosim.core.types import Array
from cosim.linear.algebra.hold import HeldLoop
from cosim.linear.modal.modes import WEAK_BELOW, ZERO_PER_S, Eigenmodes, damping, distinct

# Motion that shrinks to this share within a period is over before the next sample.
_GONE_IN_A_PERIOD = 0.02
# Motion that shrinks to this share while a sample is in transit is lost in the map's rounding.
_ROUNDING = 1e-9
# An echo has less than this share of itself in x, and loses at least half of its size in each transit.
_ECHO_SHARE = 0.15
_ECHO_KEEPS = 0.5
_HALF_SHARE = 0.3
"""Each half of a swing that has split has at least this share of it."""
_SWING_BELOW = 0.7
"""The damping ratio up to which a mode between the samples counts as a swing."""
_MOST_EXPONENT = 200.0
"""A loop that grows by e to this power between two samples would overflow its map."""
_QUADRATURE_STEP_S = 0.02
_QUADRATURE_STEPS = (16, 400)


class _Modes(NamedTuple):
    """Eigenvalues, with their right vectors as columns and their left vectors as rows."""

    values: Array
    right: Array
    left: Array

    @classmethod
    def of(cls, matrix: Array) -> "_Modes":
        values, left, right = linalg.eig(matrix, left=True)
        return cls(values, right.astype(complex), left.conj().T.astype(complex))

    def select(self, which: Array) -> "_Modes":
        return _Modes(self.values[which], self.right[:, which], self.left[which])

    def normalised(self) -> "_Modes":
        """Scale the left vectors so that left @ right is the identity, for repeated eigenvalues too."""
        distance = np.abs(self.values - self.values[:, None])
        count, labels = csgraph.connected_components(distance <= 1e-10 * np.abs(self.values))
        left = self.left.copy()
        for label in range(count):
            same = labels == label
            left[same] = np.linalg.pinv(left[same] @ self.right[:, same]) @ left[same]
        return self._replace(left=left)


@dataclass(frozen=True, eq=False)
class SampledModes(Eigenmodes):
    """The modes of a `HeldLoop`, as rates in 1/s. `right` and `left` are the vectors' parts in x."""

    loop: HeldLoop = field(kw_only=True)
    of_map: _Modes = field(kw_only=True)
    """For each mode with vectors, its eigenvalue of the map and its whole vectors.

    The eigenvalue is NaN for a mode that is over between two samples, which is a mode of `loop.a`.
    """

    def feedback_sensitivity(self, which: Array, inputs: Array, outputs: Array) -> Array:
        """Return (modes, k): each rate's derivative by g, where dx/dt gains inputs[:, k] g outputs[k]·x."""
        found = (self.left[which] @ inputs) * (outputs @ self.right[:, which]).T
        lasts = np.isfinite(self.of_map.values[which])
        modes = self.of_map.select(which[lasts])
        change = _over_a_period(self.loop, modes, inputs, outputs)
        found[lasts] = change / (modes.values[:, None] * self.loop.period_s)
        return found

    def sample_sensitivity(self, which: Array, outputs: Array) -> Array:
        """Return (modes, k): each rate's derivative by a gain that adds outputs[k]·x to the k-th sample."""
        loop = self.loop
        found = np.zeros((len(which), len(outputs)), dtype=complex)
        lasts = np.isfinite(self.of_map.values[which])
        modes = self.of_map.select(which[lasts])
        # A new sample is stored for later periods, or held at the end of this one, or both.
        effect = np.zeros_like(found[lasts])
        if loop.in_transit:
            effect += modes.left[:, loop.order : loop.order + len(outputs)]
        _, last_age = loop.stretches[-1]
        if last_age == 0:
            effect += modes.left[:, : loop.order] @ loop.stretch_flows[-1][:, loop.order :]
        change = effect * (outputs @ modes.right[: loop.order]).T
        found[lasts] = change / (modes.values[:, None] * loop.period_s)
        return found


def fastest_growth_per_s(loop: HeldLoop) -> float:
    """Return the largest real part among the loop's modes, without the structural zeros."""
    with np.errstate(over="ignore", invalid="ignore"):
        period_map = loop.period_map()
    if not np.isfinite(period_map).all():
        return math.inf
    rates = _rates_per_s(loop, np.linalg.eigvals(period_map))
    return float(rates[np.abs(rates) > ZERO_PER_S].real.max(initial=-math.inf))


def sampled_modes(loop: HeldLoop) -> SampledModes:
    """Return the modes that last from sample to sample, and those of `loop.a` that are over in between."""
    between = _Modes.of(loop.a)
    exponents = between.values.real * loop.period_s
    if exponents.max() > _MOST_EXPONENT:
        lasting = between.select(np.zeros(0, dtype=int))
        return _joined(loop, lasting, lasting.values, between, 0)

    every = _Modes.of(loop.period_map())
    is_structural = np.abs(_rates_per_s(loop, every.values)) <= ZERO_PER_S
    lasting = _lasting(loop, every.select(~is_structural))

    is_listed = exponents < math.log(_GONE_IN_A_PERIOD)
    with np.errstate(invalid="ignore"):
        is_swing = np.abs(damping(between.values)) < _SWING_BELOW
    is_swing &= ~is_listed & (np.abs(between.values) > ZERO_PER_S)
    swings = between.select(is_swing).normalised()
    own = slice(loop.order)
    shares = (lasting.left[:, own] @ swings.right) * (swings.left @ lasting.right[own]).T
    # A swing's shares add up to one over all modes of the map. What the lasting ones lack is over sooner.
    is_listed[is_swing] = shares.sum(axis=0).real < 0.5
    rates = _unfolded(loop, lasting.values, swings.values, shares)
    kept = ~_is_stronger_half(lasting.values, rates, shares)
    return _joined(
        loop, lasting.select(kept), rates[kept], between.select(is_listed), int(is_structural.sum())
    )


def _rates_per_s(loop: HeldLoop, multipliers: Array) -> Array:
    """Return the rates with frequencies up to half of the sampling frequency."""
    sizes = np.maximum(np.abs(multipliers), np.finfo(float).tiny)
    return (np.log(sizes) + 1j * np.angle(multipliers)) / loop.period_s


def _lasting(loop: HeldLoop, modes: _Modes) -> _Modes:
    """Leave out what is over within a period, and the echoes that die out among the samples in transit.

    A long delay has as many echoes as it has samples. They ring so fast that their damping ratio is small,
    though they are gone after a few transits.
    """
    sizes = np.abs(modes.values)
    least = max(_GONE_IN_A_PERIOD, _ROUNDING ** (1 / (loop.in_transit + 1)), _ROUNDING * sizes.max(initial=0))
    modes = modes.select(sizes > least).normalised()
    if not loop.in_transit:
        return modes
    share_in_x = np.abs((modes.left[:, : loop.order] * modes.right[: loop.order].T).sum(axis=1))
    fades = np.abs(modes.values) < _ECHO_KEEPS ** (1 / loop.in_transit)
    return modes.select(~(fades & (share_in_x < _ECHO_SHARE)))


def _unfolded(loop: HeldLoop, multipliers: Array, swings_per_s: Array, shares: Array) -> Array:
    """Return each mode's rate, at the frequency of the swings between samples that take most part in it.

    `shares` is (modes, swings). Whatever the swings leave of a mode moves slower than the sampling.
    """
    sampling_rad_s = 2 * np.pi / loop.period_s
    rates = _rates_per_s(loop, multipliers)
    for mode, own_shares in enumerate(shares):
        turns = np.round((swings_per_s.imag - rates[mode].imag) / sampling_rad_s)
        by_turns = {turn: own_shares[turns == turn].sum() for turn in np.unique(turns[turns != 0])}
        by_turns[0] = 1 - sum(by_turns.values())
        rates[mode] += 1j * sampling_rad_s * max(by_turns, key=lambda turn: abs(by_turns[turn]))
    # A real eigenvalue has no partner to take the positive frequency.
    return np.where(multipliers.imag == 0, rates.real + 1j * np.abs(rates.imag), rates)


def _is_stronger_half(multipliers: Array, rates: Array, shares: Array) -> Array:
    """Mark the better damped of two modes that are one swing.

    A swing at a multiple of half the sampling frequency splits into two real eigenvalues. Counted twice, a
    weak swing of the grid's own would pass its lower floor on to only one of them.
    """
    marked = np.zeros(len(rates), dtype=bool)
    for swing_shares in np.abs(shares.T):
        halves = np.flatnonzero((multipliers.imag == 0) & (rates.imag > 0) & (swing_shares > _HALF_SHARE))
        if len(halves) == 2 and np.isclose(*rates[halves].imag):
            marked[halves[rates[halves].real.argmin()]] = True
    return marked


def _joined(loop: HeldLoop, lasting: _Modes, rates: Array, brief: _Modes, zeros: int) -> SampledModes:
    """Put both kinds of mode in one list, the least damped first."""
    brief = brief.normalised()
    stored = len(lasting.right) - loop.order
    whole = _Modes(
        np.r_[lasting.values, np.full(len(brief.values), np.nan)],
        np.hstack([lasting.right, np.pad(brief.right, ((0, stored), (0, 0)))]),
        np.vstack([lasting.left, np.pad(brief.left, ((0, 0), (0, stored)))]),
    )
    rates = np.r_[rates, brief.values]
    kept = np.flatnonzero(distinct(rates))
    kept = kept[np.argsort(damping(rates[kept]), kind="stable")]
    weak = whole.select(kept[damping(rates[kept]) < WEAK_BELOW])
    right = weak.right[: loop.order]
    left = weak.left[:, : loop.order]
    return SampledModes(rates[kept], right, left, zeros, loop=loop, of_map=weak)


def _over_a_period(loop: HeldLoop, modes: _Modes, inputs: Array, outputs: Array) -> Array:
    """Return (modes, k): the integral over a period of (left(t)·inputs[:, k]) (outputs[k]·right(t)).

    The right vectors run forward from the period's start, and the left ones backward from its end.
    """
    own = slice(loop.order)
    total = np.zeros((len(modes.values), len(outputs)), dtype=complex)
    if not len(total):
        return total
    x = modes.right[own]
    passes = []
    for duration_s, age in loop.stretches:
        count = int(np.clip(math.ceil(duration_s / _QUADRATURE_STEP_S), *_QUADRATURE_STEPS))
        step = loop.flow(duration_s / count)[own]
        held = loop.sample(modes.right, age)
        readings = [(outputs @ x).T]
        for _ in range(count):
            x = step @ np.vstack([x, held])
            readings.append((outputs @ x).T)
        passes.append((duration_s / count, step[:, own], readings))
    left = modes.left[:, own]
    for step_s, step, readings in reversed(passes):
        products = [(left @ inputs) * readings[-1]]
        for reading in reversed(readings[:-1]):
            left = left @ step
            products.append((left @ inputs) * reading)
        total += integrate.trapezoid(products, dx=step_s, axis=0)
    return total
