"""Fitting a diagonal Zames-Falb multiplier to a response on a grid of frequencies.

Each channel has M(p) = Σ_k weight_k · p / (p - pole_k), with positive weights. The gain at a frequency is the
largest eigenvalue of the Hermitian part of M T, relative to Re M. The margin is one less the gain.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from cosim.core.types import Array
from cosim.linear.certificate.cut import Response

_CORNERS_PER_S = np.array([0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0])
POLES_PER_S = np.r_[0.0, -_CORNERS_PER_S, _CORNERS_PER_S]
# The start leads in phase, as Popov's multiplier does, which suits an integrator.
_FIRST_WEIGHTS = np.where(POLES_PER_S < 0, 1.0, np.where(POLES_PER_S > 0, 0.1, 0.3))
_MOST_LOG_CHANGE = 7.0
_LOWEST_RAD_S = 2e-3
_HIGHEST_RAD_S = 500.0
_STEP_SHARE = 0.25


def frequency_grid(modes: Sequence[complex] | Array = ()) -> Array:
    """In rad/s. Each step is a share of the frequency, or of the distance to the nearest mode."""
    modes = np.asarray(modes, dtype=complex)
    grid = [_LOWEST_RAD_S]
    while grid[-1] < _HIGHEST_RAD_S:
        distance = np.abs(1j * grid[-1] - modes).min(initial=grid[-1])
        grid.append(grid[-1] + _STEP_SHARE * max(distance, 1e-3 * grid[-1]))
    return np.array(grid)


@dataclass(frozen=True, eq=False)
class _Peaks:
    """The largest gains as one smooth figure, and the signals that reach them."""

    log_gain: float
    gains: Array
    """(frequencies, 1, peaks), as are the shares."""
    shares: Array
    """The derivative of `log_gain` by each."""
    given: Array
    """(frequencies, channels, peaks): what the curves and limits give, and then what they take."""
    taken: Array


class Fit:
    """A multiplier for given slopes, which `improve` refines. Channels are all curves, then the limits."""

    def __init__(
        self, response: Response, low: Array, high: Array, limited: Array, log_change: Array | None = None
    ) -> None:
        self.rad_s = response.rad_s
        self._low = low
        self._high = high
        self._transfer = response.transfer(low, high, limited)
        self._terms = 1j * self.rad_s[:, None] / (1j * self.rad_s[:, None] - POLES_PER_S)
        # A proportional path's channels start alike, as they stand in the grid's energy.
        integral = high[: len(limited)]
        sizes = np.r_[np.sqrt(integral * integral.mean()), np.full(len(high) - len(limited), integral.mean())]
        scale = np.r_[sizes / (high - low), np.full(limited.sum(), 0.1)]
        self._first = scale[:, None] * _FIRST_WEIGHTS
        self.log_change = np.zeros_like(self._first) if log_change is None else log_change
        self.gains = self._gains(self.log_change)

    @property
    def weights(self) -> Array:
        return self._first * np.exp(self.log_change)

    @property
    def gain(self) -> float:
        return float(self.gains.max())

    def improve(self, evaluations: int, sharpness: float) -> None:
        """By L-BFGS, on the frequencies with the highest gains and a few of the others."""
        tops = np.flatnonzero(self._is_top())
        watched = np.unique(np.r_[tops, : len(self.gains) : 4, np.argsort(-self.gains)[:12]])
        for _ in range(2):
            found = optimize.minimize(
                self._objective,
                self.log_change.ravel(),
                (watched, sharpness),
                "L-BFGS-B",
                jac=True,
                bounds=optimize.Bounds(-_MOST_LOG_CHANGE, _MOST_LOG_CHANGE),
                options={"maxfun": evaluations},
            ).x.reshape(self._first.shape)
            gains = self._gains(found)
            if gains.max() < self.gain:
                self.log_change = found
                self.gains = gains
                return
            # It was gained at the cost of frequencies that nobody watched.
            unwatched = np.setdiff1d(np.flatnonzero(gains > gains[watched].max()), watched)
            if not len(unwatched):
                return
            watched = np.r_[watched, unwatched]

    def round_the_peaks(self) -> Array:
        """New frequencies, halfway from each of the highest gains to its neighbours."""
        tops = self._is_top() & (self.gains > 0.9 * self.gain)
        return ((self.rad_s[:-1] + self.rad_s[1:]) / 2)[tops[:-1] | tops[1:]]

    def _is_top(self) -> Array:
        gains = np.pad(self.gains, 1, constant_values=-np.inf)
        return (self.gains >= gains[:-2]) & (self.gains >= gains[2:])

    def blocking(self) -> tuple[float, Array]:
        """The frequency with the largest gain, and how much each channel takes part there."""
        worst = np.argsort(self.gains)[-1:]
        peaks = self._peaks(self.weights, worst, 20.0)
        parts = (peaks.shares * np.abs(peaks.given) ** 2).sum(axis=-1) * (self._terms[worst] @ self.weights.T)
        return float(self.rad_s[worst[0]]), parts[0].real

    def by_slopes(self, sharpness: float) -> tuple[float, Array, Array]:
        """The smooth gain's logarithm, and its derivatives by the least and by the greatest slopes."""
        near = np.flatnonzero(self.gains > 0.5 * self.gain)
        count = len(self._low)
        peaks = self._peaks(self.weights, near, sharpness)
        multiplier = (self._terms[near] @ self.weights[:count].T)[..., None]
        given = peaks.given[:, :count]
        taken = peaks.taken[:, :count]
        state = taken / (self._high - self._low)[:, None]
        by_high = given.conj() * multiplier * state
        by_low = state.conj() * (2 * peaks.gains * multiplier.real * given - multiplier * taken) - by_high
        by_low, by_high = ((peaks.shares * part.real).sum(axis=(0, 2)) for part in (by_low, by_high))
        return peaks.log_gain, by_low, by_high

    def _hermitian(self, weights: Array, which: Array | slice) -> tuple[Array, Array]:
        multiplier = self._terms[which] @ weights.T
        root = np.sqrt(multiplier.real)
        half = (multiplier / root / 2)[:, :, None] * self._transfer[which] / root[:, None]
        return half + half.conj().swapaxes(1, 2), root

    def _gains(self, log_change: Array) -> Array:
        return np.linalg.eigvalsh(self._hermitian(self._first * np.exp(log_change), slice(None))[0])[:, -1]

    def _peaks(self, weights: Array, which: Array, sharpness: float) -> _Peaks:
        matrices, root = self._hermitian(weights, which)
        gains, vectors = np.linalg.eigh(matrices)
        top = max(gains.max(), 1e-9)
        relative = np.maximum(gains / top, 1e-3)
        powers = relative ** (sharpness - 1)
        total = (powers * relative).sum()
        kept = slice(-int((powers >= 1e-6 * powers.max()).sum(axis=1).max()), None)
        given = vectors[..., kept] / root[..., None]
        log_gain = np.log(top) + np.log(total) / sharpness
        shares = powers[:, None, kept] / total / top
        return _Peaks(float(log_gain), gains[:, None, kept], shares, given, self._transfer[which] @ given)

    def _objective(self, log_change: Array, which: Array, sharpness: float) -> tuple[float, Array]:
        weights = self._first * np.exp(log_change.reshape(self._first.shape))
        terms = self._terms[which]
        peaks = self._peaks(weights, which, sharpness)
        through = (peaks.shares * peaks.given.conj() * peaks.taken).sum(axis=-1)
        own = (peaks.shares * peaks.gains * np.abs(peaks.given) ** 2).sum(axis=-1)
        return peaks.log_gain, (((through - own).T @ terms).real * weights).ravel()
