"""Fitting a diagonal Zames-Falb multiplier to a response on a grid of frequencies.

Each channel has M(p) = Σ_k weight_k · p / (p - pole_k), with positive weights. With y = T·w round the loop,
the *gain* at a frequency is the largest λ with Herm(M T)·w = λ Re(M)·w, where Herm is the Hermitian part.
Since F = I - T, the theorem's inequality holds there for any margin under one less the gain.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize

from cosim.core.types import Array
from cosim.linear.certificate.cut import Channels, Response

_CORNERS_PER_S = np.array([0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0])
POLES_PER_S = np.r_[0.0, -_CORNERS_PER_S, _CORNERS_PER_S]
"""The multiplier's poles: zero for its constant, the causal ones, and the anticausal ones."""
_START_WEIGHTS = np.r_[0.3, np.full(len(_CORNERS_PER_S), 1.0), np.full(len(_CORNERS_PER_S), 0.1)]
"""The start leads in phase, as Popov's multiplier does, which suits an integrator."""
_START_SCALE_OF_LIMIT = 0.1
_MAX_LOG_CHANGE = 7.0

_LOWEST_RAD_S = 2e-3
_HIGHEST_RAD_S = 500.0
_STEP_SHARE = 0.25
"""A step of the grid is this share of the frequency, or of the distance to the nearest mode."""
_MIN_DISTANCE_SHARE = 1e-3
"""A mode counts as at least this share of the frequency away, so that the grid gets past it."""

# L-BFGS watches each local maximum of the gain, every few frequencies, and the highest gains.
_WATCHED_STRIDE = 4
_WATCHED_HIGHEST = 12
_TRIES = 2
_REFINED_FROM = 0.9
"""The grid is refined round each local maximum above this share of the largest gain."""
_DIFFERENTIATED_FROM = 0.5
"""Frequencies below this share of the largest gain add nothing to its derivatives."""
_BLOCKING_SHARPNESS = 20.0


def frequency_grid(modes: Sequence[complex] | Array = ()) -> Array:
    """Return the frequencies of a search in rad/s. They lie closer together near these eigenvalues."""
    modes = np.asarray(modes, dtype=complex)
    grid = [_LOWEST_RAD_S]
    while grid[-1] < _HIGHEST_RAD_S:
        rad_s = grid[-1]
        distance = np.abs(1j * rad_s - modes).min(initial=rad_s)
        grid.append(rad_s + _STEP_SHARE * max(distance, _MIN_DISTANCE_SHARE * rad_s))
    return np.array(grid)


class Blocking(NamedTuple):
    """The frequency with the largest gain, and how much each channel takes part in it."""

    rad_s: float
    participation: Array


class SlopeGradient(NamedTuple):
    """The logarithm of the smooth gain, and its derivatives by `Channels.low` and by `Channels.high`."""

    log_gain: float
    by_low: Array
    by_high: Array


@dataclass(frozen=True, eq=False)
class _SmoothGain:
    """A smooth maximum of the eigenvalues λ over some frequencies: their norm of the order `sharpness`.

    Attributes:
        log_gain: Its logarithm.
        eigenvalues: (frequencies, 1, k): the k largest λ at each frequency. The others add nothing.
        shares: (frequencies, 1, k): the derivative of `log_gain` by each of them.
        w: (frequencies, channels, k): their eigenvectors, with w* Re(M) w = 1.
        y: T·w.
    """

    log_gain: float
    eigenvalues: Array
    shares: Array
    w: Array
    y: Array


class Fit:
    """A multiplier for one response and one set of channels, which `improve` refines.

    Attributes:
        rad_s: The frequencies of the response.
        log_change: (channels, poles): the logarithm of each weight over its start. It can start another fit.
        gains: The gain at each frequency.
    """

    def __init__(self, response: Response, channels: Channels, log_change: Array | None = None) -> None:
        self.rad_s = response.rad_s
        self._channels = channels
        self._transfer = response.transfer(channels)
        p = 1j * self.rad_s[:, None]
        self._pole_terms = p / (p - POLES_PER_S)
        self._start_weights = _start_scales(channels)[:, None] * _START_WEIGHTS
        self.log_change = np.zeros_like(self._start_weights) if log_change is None else log_change
        self.gains = self._gains_with(self.weights)

    @property
    def weights(self) -> Array:
        """(channels, poles): the multiplier's weights."""
        return self._weights_with(self.log_change)

    @property
    def gain(self) -> float:
        """The largest gain over the frequencies."""
        return float(self.gains.max())

    def improve(self, evaluations: int, sharpness: float) -> None:
        """Lower the gain by L-BFGS on its smooth maximum, or leave the multiplier as it is."""
        maxima = np.flatnonzero(self._is_local_maximum())
        regular = np.arange(0, len(self.gains), _WATCHED_STRIDE)
        highest = np.argsort(-self.gains)[:_WATCHED_HIGHEST]
        watched = np.unique(np.r_[maxima, regular, highest])
        for _ in range(_TRIES):
            result = optimize.minimize(
                self._objective,
                self.log_change.ravel(),
                args=(watched, sharpness),
                method="L-BFGS-B",
                jac=True,
                bounds=optimize.Bounds(-_MAX_LOG_CHANGE, _MAX_LOG_CHANGE),
                options={"maxfun": evaluations},
            )
            log_change = result.x.reshape(self._start_weights.shape)
            gains = self._gains_with(self._weights_with(log_change))
            if gains.max() < self.gain:
                self.log_change = log_change
                self.gains = gains
                return
            # The gain has risen at frequencies that were not watched, so try again with those.
            risen = np.setdiff1d(np.flatnonzero(gains > gains[watched].max()), watched)
            if not len(risen):
                return
            watched = np.r_[watched, risen]

    def frequencies_round_peaks(self) -> Array:
        """Return new frequencies in rad/s, halfway from each of the highest gains to its neighbours."""
        is_peak = self._is_local_maximum() & (self.gains > _REFINED_FROM * self.gain)
        midpoints = (self.rad_s[:-1] + self.rad_s[1:]) / 2
        return midpoints[is_peak[:-1] | is_peak[1:]]

    def blocking(self) -> Blocking:
        """Return where the gain is largest, and which channels cause it."""
        worst = np.argsort(self.gains)[-1:]
        smooth = self._smooth_gain(self.weights, worst, _BLOCKING_SHARPNESS)
        energies = (smooth.shares * np.abs(smooth.w) ** 2).sum(axis=-1)
        participation = energies * (self._pole_terms[worst] @ self.weights.T)
        return Blocking(float(self.rad_s[worst[0]]), participation[0].real)

    def slope_gradient(self, sharpness: float) -> SlopeGradient:
        """Return the smooth gain's derivatives by each curve's range of slopes, with the multiplier fixed."""
        near_peak = np.flatnonzero(self.gains > _DIFFERENTIATED_FROM * self.gain)
        smooth = self._smooth_gain(self.weights, near_peak, sharpness)
        curves = slice(self._channels.curve_count)
        multiplier = (self._pole_terms[near_peak] @ self.weights[curves].T)[..., None]
        w = smooth.w[:, curves]
        y = smooth.y[:, curves]
        argument = y / (self._channels.high - self._channels.low)[:, None]

        # Each λ is Re(w* M y), with y = (high - low)·argument. So `high` only scales y. `low` scales it the
        # other way, and also moves a part of the command out of w into the linear loop.
        by_high = w.conj() * multiplier * argument
        by_low = argument.conj() * (2 * smooth.eigenvalues * multiplier.real * w - multiplier * y) - by_high

        def of_log_gain(of_eigenvalues: Array) -> Array:
            return (smooth.shares * of_eigenvalues.real).sum(axis=(0, 2))

        return SlopeGradient(smooth.log_gain, of_log_gain(by_low), of_log_gain(by_high))

    def _weights_with(self, log_change: Array) -> Array:
        return self._start_weights * np.exp(log_change)

    def _gains_with(self, weights: Array) -> Array:
        matrices, _ = self._scaled_hermitian(weights, slice(None))
        return np.linalg.eigvalsh(matrices)[:, -1]

    def _is_local_maximum(self) -> Array:
        padded = np.pad(self.gains, 1, constant_values=-np.inf)
        return (self.gains >= padded[:-2]) & (self.gains >= padded[2:])

    def _scaled_hermitian(self, weights: Array, frequencies: Array | slice) -> tuple[Array, Array]:
        """Return R⁻¹ Herm(M T) R⁻¹, whose eigenvalues are the λ, and the diagonal of R = √Re(M)."""
        multiplier = self._pole_terms[frequencies] @ weights.T
        root = np.sqrt(multiplier.real)
        half = (multiplier / root / 2)[:, :, None] * self._transfer[frequencies] / root[:, None]
        return half + half.conj().swapaxes(1, 2), root

    def _smooth_gain(self, weights: Array, frequencies: Array, sharpness: float) -> _SmoothGain:
        matrices, root = self._scaled_hermitian(weights, frequencies)
        eigenvalues, vectors = np.linalg.eigh(matrices)

        # The powers are taken of positive shares of the largest, so that they cannot overflow.
        largest = max(eigenvalues.max(), 1e-9)
        relative = np.maximum(eigenvalues / largest, 1e-3)
        powers = relative ** (sharpness - 1)
        total = (powers * relative).sum()
        log_gain = np.log(largest) + np.log(total) / sharpness

        is_significant = powers >= 1e-6 * powers.max()
        leading = slice(-int(is_significant.sum(axis=1).max()), None)
        w = vectors[..., leading] / root[..., None]
        return _SmoothGain(
            log_gain=float(log_gain),
            eigenvalues=eigenvalues[:, None, leading],
            shares=powers[:, None, leading] / total / largest,
            w=w,
            y=self._transfer[frequencies] @ w,
        )

    def _objective(self, log_change: Array, frequencies: Array, sharpness: float) -> tuple[float, Array]:
        """Return the logarithm of the smooth gain, and its gradient by the flattened `log_change`."""
        weights = self._weights_with(log_change.reshape(self._start_weights.shape))
        smooth = self._smooth_gain(weights, frequencies, sharpness)
        # A change dM moves each λ by Re(w* dM y - λ w* dM w).
        through_loop = (smooth.shares * smooth.w.conj() * smooth.y).sum(axis=-1)
        through_scaling = (smooth.shares * smooth.eigenvalues * np.abs(smooth.w) ** 2).sum(axis=-1)
        by_weights = ((through_loop - through_scaling).T @ self._pole_terms[frequencies]).real
        return smooth.log_gain, (by_weights * weights).ravel()


def _start_scales(channels: Channels) -> Array:
    """Return the size of each channel's multiplier at the start of a search."""
    low, high = channels.ranges
    mean_slope = high.integral.mean()
    scales = [np.sqrt(high.integral * mean_slope) / (high.integral - low.integral)]
    if high.proportional is not None and low.proportional is not None:
        # A proportional path's channels start alike, as they stand in the grid's energy.
        scales.append(mean_slope / (high.proportional - low.proportional))
    scales.append(np.full(channels.limit_count, _START_SCALE_OF_LIMIT))
    return np.concatenate(scales)
