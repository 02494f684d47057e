"""Check a stability certificate at every frequency: python -m cosim.verify FOLDER.

This file needs NumPy and SciPy alone, so it can be copied and run without cosim. It shares nothing with the
search for a certificate. docs/certificate.md has the theorem and the files. The loop is

    dx/dt = a x + b q + load d        ds/dt = meters x + on_state s + on_command u + on_heard u(t - delay_s)

with commands u = curves(s), injections q = limits(u), and any constant d. `on_heard` acts on the messages
that the units receive. A loop that has `errors` has a proportional path, and then
q = limits(u + further curves(errors x)).

Each curve and each limit is cut out of the loop as a channel, with two signals w and z that rise together.
What is left is linear: z = -F(p) w, where p is the Laplace variable. A proof gives a diagonal multiplier M(p)
and a margin γ, and the theorem has two conditions:

    (1) The loop is exponentially stable with every slope at its minimum and no limits.
    (2) The Hermitian part of M(jω) (F(jω) - γ I) is positive definite at every ω, infinity included.

`check` confirms both for one linearisation, and is the place to start reading. `check_report` holds the
proofs against what the certificate claims, and `check_subject` checks that the files belong together.
"""

import hashlib
import json
import sys
import zlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from zipfile import BadZipFile

import numpy as np
from numpy.typing import NDArray
from scipy import fft, linalg

Array = NDArray[Any]

LOOP_FILE = "certificate-loop.npz"
BOUND_KEY = "bound"
"""A loop file with this entry belongs to a report that has its digest."""
ZERO_PER_S = 1e-5
"""A slower mode of the plant is a zero mode, such as the angle reference."""
MAX_DRIFT_PER_S = 0.02
"""A real mode of the bare grid that grows more slowly is a drift, which a proof may set aside."""
_SLOWEST_SWING_RAD_S = 1e-3
_UNDAMPED_PER_S = 1e-6
"""A swing with no damping at all may seem to grow at this rate, through rounding."""
_ROUNDING = 1e-9
"""A relative error that counts as none."""

_DEGREE = 16
_NODES = -np.cos(np.linspace(0, np.pi, _DEGREE + 1))
"""The Chebyshev points from -1 to 1, at which each band of frequencies is sampled."""
_MAX_BANDS = 3000
_INFINITE_RAD_S = 1e9
"""The frequency that is reported where the inequality fails at infinity."""


class Refusal(Exception):
    """A proof is not confirmed. The message says why."""


class InequalityFails(Refusal):
    """Condition (2) is false at the frequency `rad_s`."""

    def __init__(self, rad_s: float) -> None:
        super().__init__(f"the inequality fails at {rad_s / (2 * np.pi):.4g} Hz")
        self.rad_s = rad_s


# The plant's frequency response, and bounds on it.


class _System(NamedTuple):
    """The transfer function c (p - a)⁻¹ b, with a upper triangular."""

    a: Array
    b: Array
    c: Array

    def at(self, p: complex) -> Array:
        return self.c @ _solve_triangle(p - self.a.diagonal(), self.a, self.b)

    def split(self, is_first: Callable[[complex], Any]) -> tuple["_System", "_System"]:
        """Return two systems that add up to this one. The first has the poles that `is_first` picks."""
        a, basis, count = linalg.schur(self.a, "complex", sort=lambda pole: bool(is_first(pole)))
        b = _adjoint(basis) @ self.b
        c = self.c @ basis
        first = slice(count)
        second = slice(count, None)
        # The change of basis [[I, shear], [0, I]] takes away the block of a that couples the two.
        shear = a[first, second]
        if shear.size:
            shear = linalg.solve_sylvester(a[first, first], -a[second, second], -a[first, second])
        return (
            _System(a[first, first], b[first] - shear @ b[second], c[:, first]),
            _System(a[second, second], b[second], c[:, first] @ shear + c[:, second]),
        )


def _solve_triangle(diagonal: Array, triangle: Array, right_side: Array) -> Array:
    """Solve (diag(diagonal) - N) x = right_side, where N is the part of `triangle` above its diagonal."""
    if not len(right_side):
        return right_side
    matrix = -triangle
    np.fill_diagonal(matrix, diagonal)
    return linalg.solve_triangular(matrix, right_side, check_finite=False)


def _without_zero_modes(loop: Mapping[str, Array]) -> _System:
    """Return the plant from q to the meters and then any errors, with its zero modes split off.

    The theorem assumes that C₀ A₀ = 0 and C₀ B₀ = 0: a zero mode may shift the meters by a constant, as a
    load does, but must not make them ramp.
    """
    balanced, (scale, _) = linalg.matrix_balance(loop["a"], permute=False, separate=True)
    triangle, basis = linalg.rsf2csf(*linalg.schur(balanced))
    inputs = _adjoint(basis) @ (np.hstack([loop["b"], loop["load"]]) / scale[:, None])
    outputs = np.vstack([loop[name] for name in ("meters", "errors") if name in loop]) * scale @ basis
    moving, zero = _System(triangle, inputs, outputs).split(lambda pole: abs(pole) > ZERO_PER_S)

    ramp = linalg.norm(zero.c @ np.hstack([zero.a, zero.b]))
    if ramp > _ROUNDING * linalg.norm(inputs) * linalg.norm(outputs):
        raise Refusal("the bare grid has a mode at zero that the meters see and the power drives")
    unit_count = len(loop["meters"])
    return moving._replace(b=moving.b[:, :unit_count])


def _split_off_defective(system: _System) -> tuple[_System, _System]:
    """Return the part that has partial fractions, and the part that has none, as with equal lags in a row."""
    poles, left, right = linalg.eig(system.a, left=True)
    # At a defective pole the left and right eigenvectors are at right angles.
    alignment = abs((left.conj() * right).sum(axis=0))
    defective = poles[alignment < 1e-7]

    def is_apart(pole: complex) -> bool:
        return bool((abs(pole - defective) > 1e-3 * abs(pole)).all())

    return system.split(is_apart)


class _Plant:
    """The transfer function G(p) from q to the meters and then any errors.

    It has no zero modes, and with `without_drift` no growing ones. Partial fractions are quick to evaluate,
    so it is held as G(p) = c diag(1 / (p - simple_poles)) b + defective(p).
    """

    def __init__(self, loop: Mapping[str, Array], without_drift: bool) -> None:
        self.whole = _without_zero_modes(loop)
        if without_drift:
            self.whole, _growing = self.whole.split(lambda pole: pole.real < 0)
        simple, self.defective = _split_off_defective(self.whole)
        self.simple_poles, eigenvectors = linalg.eig(simple.a)
        self.b = np.linalg.solve(eigenvectors, simple.b)
        self.c = simple.c @ eigenvectors
        self.poles = np.r_[self.simple_poles, self.defective.a.diagonal()]

    def at(self, points: Array) -> Array:
        """Return G at each point. The partial fractions are used only if they are exact at the first."""
        fractions = self.c / (points[:, None, None] - self.simple_poles) @ self.b
        values = fractions + np.array([self.defective.at(p) for p in points])
        exact = self.whole.at(points[0])
        if linalg.norm(values[0] - exact) <= _ROUNDING * linalg.norm(exact):
            return values
        return np.array([self.whole.at(p) for p in points])

    def bound(self, distances: Array) -> Array:
        """Return a bound on each entry of G, wherever each of `poles` is at least its distance away."""
        to_simple, to_defective = np.split(distances, [len(self.simple_poles)])
        fractions = abs(self.c) / to_simple @ abs(self.b)
        defective = self.defective
        return fractions + abs(defective.c) @ _solve_triangle(
            to_defective, abs(defective.a), abs(defective.b)
        )


# The inequality (2).


class _Multiplier:
    """The diagonal Zames-Falb multiplier, M_i(p) = Σ_k weights[i, k] p / (p - poles[k]).

    Its poles are real. The weights of the pole at zero add up to `constant`, which is M(0).
    """

    def __init__(self, proof: Mapping[str, Any]) -> None:
        self.weights = np.array(proof["weights"], dtype=float)
        self.poles = np.array(proof["poles_per_s"], dtype=float)
        self.constant = self.weights[:, self.poles == 0].sum(axis=1)

    def is_valid(self, channel_count: int) -> bool:
        """Return whether it has a row for each channel, with the signs that the theorem asks for."""
        has_signs = not (self.weights < 0).any() and (self.constant > 0).all()
        return len(self.weights) == channel_count and bool(has_signs)

    def at(self, p: Array) -> Array:
        """Return (points, 1, channels): the diagonal of M at points that are given as (points, 1, 1)."""
        terms = np.divide(p, p - self.poles, out=np.ones_like(p * self.poles), where=self.poles != 0)
        return terms @ self.weights.T

    def radius_near_zero(self) -> float:
        """Return a radius about p = 0 within which each |M_i| keeps a third of its constant."""
        is_corner = self.poles != 0
        corners = abs(self.poles[is_corner])
        relative_slope = (self.weights[:, is_corner] @ (1 / corners) / self.constant).max()
        return 1 / (3 * relative_slope + 2 / corners.min(initial=_INFINITE_RAD_S))

    def lower_bound(self, centre: float, radius: float) -> Array:
        """Return a lower bound on each |M_i| over a disc about j·centre.

        The disc must be clear of the real axis, or else lie within `radius_near_zero`.
        """
        if radius < centre:  # From the imaginary part of M(p) / p.
            return (centre - radius) ** 2 * self.weights @ (np.hypot(centre, self.poles) + radius) ** -2
        return self.constant / 3


class _OnAxis(NamedTuple):
    """The two matrices that are followed along the axis, as their values or as bounds on their entries.

    Attributes:
        hermitian: The Hermitian part of (W - γ Z) M⁻* Z*, which must be positive definite for (2).
        characteristic: The curves' block of Z. The zeros of its determinant are the modes that (1) is about.
    """

    hermitian: Array
    characteristic: Array


class _Inequality:
    """Condition (2) for one loop and one proof.

    The linear part of the loop is written as W(p) w + Z(p) z = 0, so that F = Z⁻¹ W. The Hermitian part of
    (W - γ Z) M⁻* Z* is congruent to that of M (F - γ I), and needs no inverse of Z.

    The channels are the integral curves, then any proportional curves, and then the limits:

        an integral curve      w = u - low·s              z = high·s - u
        a proportional curve   the same, with the frequency error for s
        a limit                w = (sum of commands) - q   z = q

    There is one equation for each channel, in the same order. Side by side, their matrices are

        [W - γ Z, Z] = p·rate + fixed + exp(-p·delay)·delayed - G(p)·injection

    with the last term in the curves' rows alone. `w_columns` and `z_columns` pick the two halves.
    """

    def __init__(self, loop: Mapping[str, Array], proof: Mapping[str, Any]) -> None:
        low = np.array(proof["low"], dtype=float)
        high = np.array(proof["high"], dtype=float)
        margin = float(proof["margin"])
        self.unit_count = len(loop["meters"])
        self.curve_count = self.unit_count + len(loop.get("errors", ()))
        if len(low) != self.curve_count:
            raise ValueError("not one range of slopes for each curve")
        has_limit = loop["limited"] & (not proof["within_limits"])
        self.channel_count = self.curve_count + int(has_limit.sum())
        self.w_columns = slice(self.channel_count)
        self.z_columns = slice(self.channel_count, None)

        self.delay_s = float(loop["delay_s"])
        if not (0 < margin < 1 and (low < high).all() and self.delay_s >= 0):
            raise Refusal("the margin is not between 0 and 1, or a range of slopes is empty")
        self.multiplier = _Multiplier(proof)
        if not self.multiplier.is_valid(self.channel_count):
            raise Refusal("the multiplier needs weights from zero up, and a positive constant, in each row")
        self.plant = _Plant(loop, bool(proof["without_drift"]))

        # Each signal of the loop, as a matrix on the vector (w, z + γ w). That vector puts γ into W.
        units = slice(self.unit_count)
        curves = slice(self.curve_count)
        limits = slice(self.curve_count, None)
        w, shifted_z = np.split(np.eye(2 * self.channel_count), 2)
        z = shifted_z - margin * w
        argument = (w[curves] + z[curves]) / (high - low)[:, None]
        command = w[curves] + low[:, None] * argument
        sum_of_commands = command.reshape(-1, self.unit_count, 2 * self.channel_count).sum(axis=0)
        limit_to_unit = np.eye(self.unit_count)[:, has_limit]
        self.injection = sum_of_commands - limit_to_unit @ w[limits]

        # An integral curve's equation:   p s - on_state s - on_command u - exp(-p·delay) on_heard u = G q
        # A proportional curve's:         error = G q
        # A limit's:                      q - z = 0
        other_rows = ((0, self.channel_count - self.unit_count), (0, 0))
        self.rate = np.pad(argument[units], other_rows)
        self.delayed = np.pad(-loop["on_heard"] @ command[units], other_rows)
        integral_rows = -loop["on_state"] @ argument[units] - loop["on_command"] @ command[units]
        proportional_rows = argument[self.unit_count :]
        limit_rows = limit_to_unit.T @ self.injection - z[limits]
        self.fixed = np.vstack([integral_rows, proportional_rows, limit_rows])
        # With the integral rows divided by p, the equations tend to this at infinity.
        self.at_infinity = np.vstack([argument[units], proportional_rows, limit_rows])

    def at(self, rad_s: Array) -> _OnAxis:
        """Return the two matrices at each of these frequencies."""
        p = 1j * rad_s[:, None, None]
        curves = slice(self.curve_count)
        equations = p * self.rate + self.fixed + np.exp(-p * self.delay_s) * self.delayed
        equations[:, curves] -= self.plant.at(p.ravel()) @ self.injection
        by_w = equations[..., self.w_columns]
        by_z = equations[..., self.z_columns]
        product = by_w @ _adjoint(by_z / self.multiplier.at(p))
        return _OnAxis(_hermitian(product), by_z[:, curves, curves])

    def analytic_radius(self, centre: float) -> float:
        """Return the radius of a disc about j·centre on which the two matrices have no pole."""
        to_plant_pole = abs(1j * centre - self.plant.poles).min(initial=np.inf)
        # M⁻¹ has its poles on the real axis, and none of them near zero.
        clear_of_multiplier = max(0.8 * centre, self.multiplier.radius_near_zero() - centre)
        # The delay has no pole, but its bound grows as exp(radius·delay).
        modest_delay = 8 / max(self.delay_s, 1e-9)
        return min(0.8 * to_plant_pole, clear_of_multiplier, modest_delay)

    def bounds(self, centre: float, radius: float) -> _OnAxis:
        """Return a bound on each entry of the two matrices, over a disc of up to the analytic radius."""
        curves = slice(self.curve_count)
        plant_bound = self.plant.bound(abs(1j * centre - self.plant.poles) - radius)
        equations = (centre + radius) * abs(self.rate) + abs(self.fixed)
        equations += np.exp(radius * self.delay_s) * abs(self.delayed)
        equations[curves] += plant_bound @ abs(self.injection)
        by_w = equations[:, self.w_columns]
        by_z = equations[:, self.z_columns]
        product = by_w / self.multiplier.lower_bound(centre, radius) @ by_z.T
        return _OnAxis(_hermitian(product), by_z[curves, curves])

    def holds_beyond(self, rad_s: float) -> bool:
        """Return whether (2) is proved from this frequency up, by staying near to its value at infinity.

        Below, F stands for F - γ I, and ∞ marks a value at infinity.
        """
        z_inverse = linalg.inv(self.at_infinity[:, self.z_columns])
        f_infinity = z_inverse @ self.at_infinity[:, self.w_columns]
        m_infinity = self.multiplier.weights.sum(axis=1)[:, None]
        hermitian_at_infinity = _hermitian(m_infinity * f_infinity)
        if not _is_positive(hermitian_at_infinity):
            raise InequalityFails(_INFINITE_RAD_S)

        poles = self.plant.poles
        plant_bound = self.plant.bound(np.hypot(poles.real, np.maximum(rad_s - poles.imag, 0)))
        units = slice(self.unit_count)

        def departure(columns: Array) -> Array:
            """Return a bound on each entry of Z∞⁻¹ (the equations less their limit) · columns."""
            rows = plant_bound @ abs(self.injection @ columns)
            fixed = abs(self.fixed[units] @ columns)
            delayed = abs(self.delayed[units] @ columns)
            rows[units] = (rows[units] + fixed + delayed) / rad_s
            return abs(z_inverse[:, : self.curve_count]) @ rows

        # F - F∞ = (I + Z∞⁻¹ ΔZ)⁻¹ Z∞⁻¹ (ΔW - ΔZ F∞). Neumann's series bounds the inverse, if it converges.
        identity = np.eye(self.channel_count)
        z_departure = departure(np.eye(2 * self.channel_count)[:, self.z_columns])
        if not abs(linalg.eigvals(z_departure)).max() < 1:
            return False
        f_departure = np.linalg.solve(identity - z_departure, departure(np.vstack([identity, -f_infinity])))

        # M F - M∞ F∞ = M (F - F∞) + (M - M∞) F∞, and on the axis |M| ≤ M∞.
        m_departure = self.multiplier.weights @ abs(self.multiplier.poles)[:, None] / rad_s
        error = m_infinity * f_departure + m_departure * abs(f_infinity)
        to_identity = abs(linalg.inv(linalg.cholesky(hermitian_at_infinity, lower=True)))
        return bool(linalg.norm(to_identity @ _hermitian(error) @ to_identity.T, 2) < 1)

    def prove_band(self, centre: float, half_width: float) -> float | None:
        """Prove (2) on a band of frequencies, and return the angle by which det Z turns over it.

        Returns None if the bounds are too loose for a band this wide.
        """
        radius = self.analytic_radius(centre)
        if radius < 2 * half_width:
            return None
        rad_s = centre + half_width * _NODES
        samples = self.at(rad_s)
        if not _is_positive(samples.hermitian):
            holds = [_is_positive(matrix) for matrix in samples.hermitian]
            raise InequalityFails(rad_s[holds.index(False)])
        bounds = self.bounds(centre, radius)
        reach = radius / half_width

        # A congruence keeps a matrix definite, and this one brings it near to the identity all over the band.
        congruence, congruence_bound = _flattening_congruence(samples.hermitian, reach)
        flattened = congruence @ samples.hermitian @ _adjoint(congruence)
        flattened_bound = congruence_bound @ bounds.hermitian @ congruence_bound.T
        if not _is_positive_between(flattened, linalg.norm(flattened_bound), reach):
            return None

        # While the eigenvalues of Z(ω) Z(start)⁻¹ stay in the right half plane, their angles do not wrap.
        start_inverse = linalg.inv(samples.characteristic[0])
        ratios = samples.characteristic @ start_inverse
        ratio_bound = bounds.characteristic @ abs(start_inverse)
        if not _is_positive_between(_hermitian(ratios), linalg.norm(ratio_bound), reach):
            return None
        return _determinant_angle(ratios[-1])

    def growing_modes(self, end_rad_s: float, turn_rad: float) -> int:
        """Return how many modes grow at the minimum slopes, by the argument principle. (1) asks for none.

        `turn_rad` is the turn of det Z from zero to `end_rad_s`, beyond which Z is near to its asymptote.
        """
        # The asymptote is diagonal, with a factor p for each unit. What is left of the turn leads onto it.
        has_factor_p = np.arange(self.curve_count) < self.unit_count
        asymptote = np.diag(self.at_infinity)[: self.curve_count] * np.where(has_factor_p, 1j * end_rad_s, 1)
        at_end = self.at(np.array([end_rad_s])).characteristic[0]
        whole_turn_rad = turn_rad - _determinant_angle(at_end / asymptote[:, None])
        # The plant's growing modes are poles of det Z.
        growing_poles = (self.plant.poles.real > 0).sum()
        return round(self.unit_count / 2 + growing_poles - whole_turn_rad / np.pi)


def _flattening_congruence(samples: Array, reach: float) -> tuple[Array, Array]:
    """Return a matrix that is quadratic in frequency, at the nodes, and a bound on its entries over the disc.

    As a congruence it takes the first, middle and last sample to diagonal matrices near the identity. Any
    matrix would keep the proof sound, and this one keeps the bands wide. The disc's radius is `reach` half
    widths of the band.
    """
    anchors = samples[:: _DEGREE // 2]
    middle_sample = anchors[1]
    scale = np.diag(middle_sample).real ** -0.5
    _, eigenvectors = linalg.eigh(scale[:, None] * middle_sample * scale)
    basis = _adjoint(eigenvectors[:, ::-1]) * scale
    roots = np.linalg.cholesky(basis @ anchors @ _adjoint(basis))
    diagonals = np.einsum("kii->ki", roots)[..., None]
    first, middle, last = diagonals / diagonals[1] * np.linalg.solve(roots, basis)

    # The parabola through those three, at -1, 0 and 1, in ascending powers.
    coefficients = np.array([middle, (last - first) / 2, (last + first) / 2 - middle])
    at_nodes = np.tensordot(np.vander(_NODES, 3, increasing=True), coefficients, 1)
    bound = np.tensordot(reach ** np.arange(3), abs(coefficients), 1)
    return at_nodes, bound


def _is_positive_between(samples: Array, bound: float, reach: float) -> bool:
    """Return whether a Hermitian function is proved positive definite over a band, from its nodes' values.

    The function must be analytic, and within `bound`, on a disc whose radius is `reach` half widths.
    """
    # Bernstein: the function differs from its Chebyshev interpolant by at most this.
    ellipse = reach + np.sqrt(reach**2 - 1)
    interpolation_error = 4 * bound * ellipse**-_DEGREE / (ellipse - 1)
    # The interpolant is a sum of cosines, so it lies within `sag` of the chord between two samples.
    coefficient_norms = np.linalg.norm(fft.dct(samples, type=1, axis=0), axis=(1, 2)) / _DEGREE
    curvature = np.arange(_DEGREE + 1) ** 2 @ coefficient_norms
    sag = (np.pi / _DEGREE) ** 2 / 8 * curvature
    # On a chord the smallest eigenvalue is concave, so it is enough to test the samples.
    return _is_positive(samples - (interpolation_error + sag) * np.eye(samples.shape[-1]))


def _is_positive(matrices: Array) -> bool:
    """Return whether a Hermitian matrix, or each of a stack of them, is positive definite."""
    try:
        return bool(np.isfinite(np.linalg.cholesky(matrices)).all())
    except np.linalg.LinAlgError:
        return False


def _adjoint(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


def _hermitian(matrices: Array) -> Array:
    return (matrices + _adjoint(matrices)) / 2


def _determinant_angle(matrix: Array) -> float:
    """Return the determinant's angle as the sum of the eigenvalues' angles, which may be beyond ±π."""
    return float(np.angle(linalg.eigvals(matrix)).sum())


# One proof.


def check(loop: Mapping[str, Array], proof: Mapping[str, Any]) -> int:
    """Confirm conditions (1) and (2) for one linearisation, and return how many bands that took.

    Args:
        loop: Its arrays from the loop file, without the number after their names.
        proof: Its entry of `proofs` in the certificate.

    Raises:
        Refusal: If a condition is false, or cannot be proved.
    """
    inequality = _Inequality(loop, proof)
    bands = _prove_bands(inequality, _start_of_tail(inequality))
    growing = inequality.growing_modes(bands.end_rad_s, bands.turn_rad)
    if growing:
        raise Refusal(f"the loop has growing modes at the minimum slopes ({growing})")
    return bands.total


def _start_of_tail(inequality: _Inequality) -> float:
    """Return a frequency in rad/s beyond which (2) is proved by a single bound."""
    candidates_rad_s = (1.4**power for power in range(80))
    tail_rad_s = next(filter(inequality.holds_beyond, candidates_rad_s), np.inf)
    # No band spans more than a few radians of the delay's phase.
    delay_phase_rad = tail_rad_s * max(inequality.delay_s, 1e-12)
    if not delay_phase_rad < 4 * _MAX_BANDS:
        raise Refusal("the delay is too long, or the consensus too fast, for its bounds")
    return tail_rad_s


class _Bands(NamedTuple):
    """Bands that cover the axis from zero to `end_rad_s`, over which det Z turns by `turn_rad`."""

    total: int
    end_rad_s: float
    turn_rad: float


def _prove_bands(inequality: _Inequality, tail_rad_s: float) -> _Bands:
    """Prove (2) band by band, from zero to the tail. The bands widen on success and narrow on failure."""
    proved_rad_s = 0.0
    half_width = inequality.analytic_radius(0.0) / 4
    turn_rad = 0.0
    total = 0
    while proved_rad_s < tail_rad_s:
        band_turn_rad = inequality.prove_band(proved_rad_s + half_width, half_width)
        if band_turn_rad is None:
            half_width *= 0.6
        else:
            proved_rad_s += 2 * half_width
            turn_rad += band_turn_rad
            total += 1
            half_width *= 1.3
        half_width = min(half_width, inequality.analytic_radius(proved_rad_s + half_width) / 2.5)
        makes_progress = half_width > _ROUNDING * proved_rad_s + 1e-14
        if total > _MAX_BANDS or not makes_progress:
            raise Refusal(f"its bounds do not close beyond {proved_rad_s / (2 * np.pi):.4g} Hz")
    return _Bands(total, proved_rad_s, turn_rad)


# The proofs of a certificate, against what it claims.

_CONDITIONS = {"within_limits": "inside the limits", "without_drift": "with the grid's drift held still"}


def unstable_mode(modes: Array) -> complex | None:
    """Return the fastest of a bare grid's modes that rule out any proof: growing swings and fast drifts.

    An oscillation of up to 0.001 rad/s counts as a real mode here, and so may be a slow drift. That is
    because `modes` can include the zero modes, which rounding may turn into such a pair. The rule by which
    cosim refuses a grid, `is_unstable`, is stricter in this one point: its drifts are exactly real.
    """
    is_swing = abs(modes.imag) > _SLOWEST_SWING_RAD_S
    tolerated_per_s = np.where(is_swing, _UNDAMPED_PER_S, MAX_DRIFT_PER_S)
    unstable = modes[modes.real > tolerated_per_s]
    return complex(unstable[unstable.real.argmax()]) if len(unstable) else None


def check_report(certificate: Mapping[str, Any], arrays: Mapping[str, Array]) -> bool:
    """Check each proof and print what it shows. Return whether the certificate holds.

    Raises:
        Refusal: If a proof is not confirmed, or shows less than a certificate that holds must.
    """
    proofs = certificate["proofs"]
    claims_to_hold = bool(certificate["holds"])
    if len(proofs) != sum(name.startswith("a_") for name in arrays):
        raise Refusal("it does not have one proof for each linearisation")
    for side, proof in enumerate(proofs):
        loop = _loop_of_side(arrays, side)
        mode = unstable_mode(linalg.eigvals(loop["a"]))
        if mode is not None:
            raise Refusal(f"the grid is unstable by itself, with a mode that grows at {mode.real:.2g}/s")
        bands = check(loop, proof)

        conditions = [words for key, words in _CONDITIONS.items() if proof[key]]
        covers_policy = _covers_policy(proof, certificate)
        if claims_to_hold and (conditions or not covers_policy or proof["margin"] < certificate["margin"]):
            raise Refusal("a proof shows less than the certificate claims")

        slopes = "the policy's slopes"
        if not covers_policy:
            slopes = f"slopes from {max(proof['low']):g} to {min(proof['high']):g}"
        scope = ", ".join(words for words in (slopes, certificate["sides"][side], *conditions) if words)
        print(f"Confirmed for {scope}: margin {proof['margin']:g}, {len(loop['a'])} states, {bands} bands.")
    return claims_to_hold


def _loop_of_side(arrays: Mapping[str, Array], side: int) -> dict[str, Array]:
    """Return the arrays of one linearisation, without its number after their names."""
    suffix = f"_{side}"
    return {name.removesuffix(suffix): arrays[name] for name in arrays if name.endswith(suffix)}


def _covers_policy(proof: Mapping[str, Any], certificate: Mapping[str, Any]) -> bool:
    """Return whether a proof's ranges of slopes include the policy's, on both of its paths."""
    # In a proof, the proportional path's slopes follow those of the integral path.
    policy_low = certificate["low"] + certificate.get("droop_low", [])
    policy_high = certificate["high"] + certificate.get("droop_high", [])
    if len(proof["low"]) != len(policy_low):
        return False
    return bool(((np.array(proof["low"]) <= policy_low) & (np.array(proof["high"]) >= policy_high)).all())


# Whether the report and the loop file are those that the certificate was made for.

_LOOP_SETTINGS = ("case", "units", "control", "communication", "meters")
_OTHER_SUBJECT = {
    "loop": f"{LOOP_FILE} is not the file that was saved with it",
    "curves": "the report's curves are not those that it was made for",
    "study": "the report's units, links, settings or case files are not those that it was made for",
}
_END_POINT_TOLERANCE = 0.25
"""A curve may miss the point where the run ended by this share of its largest command."""


def check_subject(report: Mapping[str, Any], arrays: Mapping[str, Array]) -> None:
    """Refuse other curves, another study or another loop file than the certificate was made for."""
    certificate = report["certificate"]
    saved_digests = certificate.get("digests")
    if bool(saved_digests) != (BOUND_KEY in arrays):
        raise Refusal(_OTHER_SUBJECT["loop"])
    min_base_mva, max_base_mva = _possible_bases_mva(report)
    # A release without digests did not save the base either, so any base that fits must do.
    base_mva = certificate["base_mva"] if saved_digests else min_base_mva
    if not min_base_mva <= base_mva <= max_base_mva:
        raise Refusal("the report's curves have slopes outside the certificate's")

    if saved_digests:
        for subject, digest in digests_of(report, arrays).items():
            if saved_digests[subject] != digest:
                raise Refusal(_OTHER_SUBJECT[subject])
        print("The curves, the study and the loop file are those that the certificate was made for.")
        return
    if not all(_passes_end_point(curve) for curve in report["curves"]):
        raise Refusal("the report's curves miss the points where its run ended")
    print(
        "This report is from a release that saved no digests, so it cannot be checked that "
        f"{LOOP_FILE} is of its study. Nor does it give the case's base: its curves have the certified "
        f"slopes only if that is {min_base_mva:.4g} to {max_base_mva:.4g} MVA. Validate it again to check "
        "both."
    )


def digests_of(report: Mapping[str, Any], arrays: Mapping[str, Array]) -> dict[str, str]:
    """Return the SHA-256 of the loop, and of the curves and the study as the report gives them."""
    loop = hashlib.sha256()
    for name in sorted(arrays):
        loop.update(f"{name}{arrays[name].shape}".encode())
        loop.update(arrays[name].astype("<f8").tobytes())
    provenance = report["provenance"]
    settings = [provenance["study"][section] for section in _LOOP_SETTINGS]
    study = [report["nominal_hz"], report["units"], provenance["links"], provenance["sha256"], settings]
    curves = [report["curves"], report["certificate"]["base_mva"]]
    return {"loop": loop.hexdigest(), "curves": _json_digest(curves), "study": _json_digest(study)}


def _json_digest(value: Any) -> str:
    # Other programs write 1.0 as 1 and -0.0 as 0, and may reorder the keys.
    def number(text: str) -> float:
        return float(text) + 0.0

    plain = json.loads(json.dumps(value), parse_int=number, parse_float=number)
    return hashlib.sha256(json.dumps(plain, sort_keys=True).encode()).hexdigest()


class _PathKeys(NamedTuple):
    """The keys of one path of the policy: two in each of the report's curves, and two in the certificate."""

    argument: str
    command_mw: str
    low: str
    high: str


_INTEGRAL_PATH = _PathKeys("state_rad", "command_mw", "low", "high")
_PROPORTIONAL_PATH = _PathKeys("error_hz", "proportional_mw", "droop_low", "droop_high")


def _possible_bases_mva(report: Mapping[str, Any]) -> tuple[float, float]:
    """Return the range of bases on which the report's curves, in MW, have the certificate's slopes in p.u."""
    certificate = report["certificate"]
    curves = report["curves"]
    if [curve["bus"] for curve in curves] != certificate["buses"]:
        raise Refusal("the report does not have one curve for each of its units")
    paths = [_INTEGRAL_PATH]
    if certificate.get(_PROPORTIONAL_PATH.low):
        paths.append(_PROPORTIONAL_PATH)
    elif any(curve.get(_PROPORTIONAL_PATH.command_mw) for curve in curves):
        raise Refusal("the report's curves have a proportional path, which it leaves out")

    min_base_mva = 0.0
    max_base_mva = np.inf
    for path in paths:
        for curve, low, high in zip(curves, certificate[path.low], certificate[path.high], strict=True):
            # A run that diverged leaves null for its farthest points.
            points = np.array([curve[path.argument], curve[path.command_mw]], dtype=float)
            arguments, commands_mw = points[:, np.isfinite(points).all(axis=0)]
            widths = np.diff(arguments)
            rises_mw = np.diff(commands_mw)
            rounding_mw = _ROUNDING * abs(commands_mw).max(initial=0.0)
            if (widths <= 0).any() or (rises_mw < -rounding_mw).any():
                raise Refusal(f"the report's curve of bus {curve['bus']} does not rise")
            # Each segment needs low ≤ rise / (base · width) ≤ high.
            min_base_mva = ((rises_mw - rounding_mw) / (high * widths)).max(initial=min_base_mva)
            if low > 0:
                max_base_mva = ((rises_mw + rounding_mw) / (low * widths)).min(initial=max_base_mva)
    return min_base_mva, max_base_mva


def _passes_end_point(curve: Mapping[str, Any]) -> bool:
    """Return whether a curve comes near to the point where the run ended, which the report gives apart."""
    end = curve["operating_point"]
    if not end:
        return True
    on_curve_mw = np.interp(end["state_rad"], curve["state_rad"], curve["command_mw"])
    tolerance_mw = _END_POINT_TOLERANCE * np.abs(curve["command_mw"]).max()
    return bool(abs(on_curve_mw - end["command_mw"]) <= tolerance_mw)


# The command.

_HOLDS = 0
_DOES_NOT_HOLD = 1
_UNREADABLE = 2
_DAMAGE = (OSError, ValueError, LookupError, TypeError, AttributeError, EOFError, BadZipFile, zlib.error)
"""What reading and checking a damaged file can raise."""


def main(arguments: Sequence[str]) -> int:
    """Check the certificate in a validation's folder or report.json, and return the exit status.

    That is 0 if the certificate holds, 1 if it does not or is refused, and 2 if the files cannot be read.
    """
    if len(arguments) != 1 or arguments[0].startswith("-"):
        print("Give the folder of a validation, or its report.json.", file=sys.stderr)
        return _UNREADABLE
    report_path = Path(arguments[0])
    if report_path.is_dir():
        report_path /= "report.json"

    path_in_use = report_path
    try:
        report = json.loads(report_path.read_bytes())
        certificate = report.get("certificate") or {}
        if not certificate.get("proofs"):
            explanation = certificate.get("text", "Run cosim validate for one.")
            print(f"{report_path} has no proof to check. {explanation}")
            return _DOES_NOT_HOLD
        path_in_use = report_path.with_name(LOOP_FILE)
        with np.load(path_in_use, allow_pickle=False) as file:
            arrays = dict(file)
        path_in_use = report_path
        check_subject(report, arrays)
        holds = check_report(certificate, arrays)
    except Refusal as refusal:
        print(f"The certificate in {report_path} is refused: {refusal}.")
        return _DOES_NOT_HOLD
    except _DAMAGE as error:
        why = getattr(error, "strerror", None) or f"it is damaged or of another run ({type(error).__name__})"
        remedy = f"Keep report.json and {LOOP_FILE} as cosim wrote them."
        print(f"{path_in_use} cannot be read: {why}. {remedy}", file=sys.stderr)
        return _UNREADABLE
    print("The certificate holds." if holds else "That is less than a certificate of the policy.")
    return _HOLDS if holds else _DOES_NOT_HOLD


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
