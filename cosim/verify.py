"""Check a stability certificate at every frequency: python -m cosim.verify FOLDER.

This file needs NumPy and SciPy alone, so it can be copied and run without cosim. It shares nothing with the
search for a certificate. docs/certificate.md has the theorem and the files. The loop is

    dx/dt = a x + b q + load d        ds/dt = meters x + on_state s + on_command u + on_heard u(t - delay_s)

with commands u = curves(s), injections q = limits(u), and any constant d. A loop that has `errors`
has a proportional path: q = limits(u + further curves(errors x)).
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
ZERO_PER_S = 1e-5
"""A slower mode of the plant counts as structural."""
BOUND_KEY = "bound"
"""A loop file with this entry belongs to a report that has its digest."""
MOST_DRIFT_PER_S = 0.02
"""A real mode of the bare grid that grows more slowly is a drift, which a proof may set aside."""
_SLOWEST_SWING_RAD_S = 1e-3
_LOOP_SETTINGS = ("case", "units", "control", "communication", "meters")
_NOT_ITS_SUBJECT = {
    "loop": f"{LOOP_FILE} is not the file that was saved with it",
    "curves": "the report's curves are not those that it was made for",
    "study": "the report's units, links, settings or case files are not those that it was made for",
}
_UNSEEN = _ROUNDING = 1e-9
_DEGREE = 16
_NODES = -np.cos(np.linspace(0, np.pi, _DEGREE + 1))
_MOST_BANDS = 3000
_DAMAGE = (OSError, ValueError, LookupError, TypeError, AttributeError, EOFError, BadZipFile, zlib.error)
_CONDITIONS = {"within_limits": "inside the limits", "without_drift": "with the grid's drift held still"}


class Refusal(Exception):
    """Why a proof is not confirmed."""


class InequalityFails(Refusal):
    def __init__(self, rad_s: float) -> None:
        super().__init__(f"the inequality fails at {rad_s / (2 * np.pi):.4g} Hz")
        self.rad_s = rad_s


class _System(NamedTuple):
    """c (p - a)⁻¹ b, with a upper triangular."""

    a: Array
    b: Array
    c: Array

    def at(self, point: complex) -> Array:
        return self.c @ _solve(point - self.a.diagonal(), self.a, self.b)

    def split(self, first: Callable[[complex], Any]) -> tuple["_System", "_System"]:
        """Two systems that add up to this one. The first has the poles that `first` picks."""
        a, basis, k = linalg.schur(self.a, "complex", sort=lambda pole: bool(first(pole)))
        b = _adjoint(basis) @ self.b
        c = self.c @ basis
        link = a[:k, k:]
        link = linalg.solve_sylvester(a[:k, :k], -a[k:, k:], -link) if link.size else link
        rest = _System(a[k:, k:], b[k:], c[:, :k] @ link + c[:, k:])
        return _System(a[:k, :k], b[:k] - link @ b[k:], c[:, :k]), rest


def _solve(diagonal: Array, above: Array, right: Array) -> Array:
    matrix = -above
    np.fill_diagonal(matrix, diagonal)
    return linalg.solve_triangular(matrix, right, check_finite=False) if len(right) else right


class _Plant:
    """From q to the meters and errors, without structural zero modes, and on request without growing ones."""

    def __init__(self, loop: Mapping[str, Array], without_drift: bool) -> None:
        a, (scale, _) = linalg.matrix_balance(loop["a"], permute=False, separate=True)
        a, basis = linalg.rsf2csf(*linalg.schur(a))
        inputs = _adjoint(basis) @ (np.hstack([loop["b"], loop["load"]]) / scale[:, None])
        meters = np.vstack([loop[name] for name in ("meters", "errors") if name in loop]) * scale @ basis
        moving, still = _System(a, inputs, meters).split(lambda pole: abs(pole) > ZERO_PER_S)
        # Such a mode may shift the meters by a constant, as a load does, but must not make them ramp.
        if linalg.norm(still.c @ np.hstack(still[:2])) > _UNSEEN * linalg.norm(inputs) * linalg.norm(meters):
            raise Refusal("the bare grid has a mode at zero that the meters see and the power drives")
        self.whole = moving._replace(b=moving.b[:, : len(loop["meters"])])
        if without_drift:
            self.whole = self.whole.split(lambda pole: pole.real < 0)[0]
        # Partial fractions are quick, but the poles of equal lags have none, and stay a triangle.
        values, left, right = linalg.eig(self.whole.a, left=True)
        equal = values[abs((left.conj() * right).sum(axis=0)) < 1e-7]
        apart, self.rest = self.whole.split(lambda pole: (abs(pole - equal) > 1e-3 * abs(pole)).all())
        self.simple, vectors = linalg.eig(apart.a)
        self.b = np.linalg.solve(vectors, apart.b)
        self.c = apart.c @ vectors
        self.poles = np.r_[self.simple, self.rest.a.diagonal()]

    def at(self, points: Array) -> Array:
        values = self.c / (points[:, None, None] - self.simple) @ self.b + [*map(self.rest.at, points)]
        exact = self.whole.at(points[0])
        accurate = linalg.norm(values[0] - exact) <= _ROUNDING * linalg.norm(exact)
        return values if accurate else np.array([*map(self.whole.at, points)])

    def bound(self, distances: Array) -> Array:
        """On each entry, wherever the poles are at least this far."""
        a, b, c = map(abs, self.rest)
        simple, rest = np.split(distances, [len(self.simple)])
        return abs(self.c) / simple @ abs(self.b) + c @ _solve(rest, a, b)


class _Inequality:
    """The loop as W(p) w + Z(p) z = 0, where each w rises with its z.

    A curve has w = u - low·s and z = high·s - u, and one of a path the same with its error for s. A limit has
    z = q, and the rest of what is asked as w. With F = Z⁻¹W, the claim is that M (F - margin) has a positive
    Hermitian part. That of (W - margin Z) M⁻* Z* is congruent to it, and needs no matrix inverse.
    """

    def __init__(self, loop: Mapping[str, Array], proof: Mapping[str, Any]) -> None:
        low, high, self.weights, self.poles = (
            np.array(proof[key], dtype=float) for key in ("low", "high", "weights", "poles_per_s")
        )
        self.units = k = len(loop["meters"])
        if len(low) != k + len(loop.get("errors", ())):
            raise ValueError("not one range of slopes for each curve")
        limited = np.eye(k)[:, loop["limited"] & (not proof["within_limits"])]
        margin = float(proof["margin"])
        self.n = len(low)
        self.m = len(low) + limited.shape[1]
        self.delay_s = float(loop["delay_s"])
        if not (0 < margin < 1 and (low < high).all() and self.delay_s >= 0):
            raise Refusal("the margin is not between 0 and 1, or a range of slopes is empty")
        self.constant = self.weights[:, self.poles == 0].sum(axis=1)
        if len(self.weights) != self.m or (self.weights < 0).any() or not (self.constant > 0).all():
            raise Refusal("the multiplier needs weights from zero up, and a positive constant, in each row")
        self.plant = _Plant(loop, bool(proof["without_drift"]))

        w, z = np.split(np.eye(2 * self.m), 2)
        z = z - margin * w
        n = self.n
        state = (w[:n] + z[:n]) / (high - low)[:, None]
        command = w[:n] + low[:, None] * state
        self.injection = command.reshape(-1, k, 2 * self.m).sum(axis=0) - limited @ w[n:]
        # [W, Z] = p·rate + fixed + exp(-p·delay)·late - plant(p)·injection, the last in the first n rows.
        below = ((0, self.m - k), (0, 0))
        self.rate = np.pad(state[:k], below)
        self.late = np.pad(-loop["on_heard"] @ command[:k], below)
        by_law = -loop["on_state"] @ state[:k] - loop["on_command"] @ command[:k]
        self.fixed = np.vstack([by_law, state[k:], limited.T @ self.injection - z[n:]])
        # With the integral states' rows divided by p, it tends to this.
        self.limit = np.vstack([self.rate[:k], self.fixed[k:]])

    def at(self, rad_s: Array) -> tuple[Array, Array]:
        """The congruent matrix, and the block of Z whose zeros are the modes at the least slopes."""
        p = 1j * rad_s[:, None, None]
        n = self.n
        m = self.m
        both = p * self.rate + self.fixed + np.exp(-p * self.delay_s) * self.late
        both[:, :n] -= self.plant.at(p.ravel()) @ self.injection
        terms = np.divide(p, p - self.poles, out=np.ones_like(p * self.poles), where=self.poles != 0)
        product = both[..., :m] @ _adjoint(both[..., m:] / (terms @ self.weights.T))
        return _hermitian(product), both[:, :n, m : m + n]

    def reach(self, centre: float) -> float:
        """The radius of a disc about j·centre that holds no pole of the congruent matrix."""
        corners = abs(self.poles[self.poles != 0])
        pull = (self.weights[:, self.poles != 0] @ (1 / corners) / self.constant).max()
        # Within this of zero, M keeps a third of its constant. Farther out, its zeros are all real.
        near = 1 / (3 * pull + 2 / corners.min(initial=1e9))
        distance = abs(1j * centre - self.plant.poles).min(initial=np.inf)
        return min(0.8 * distance, max(0.8 * centre, near - centre), 8 / max(self.delay_s, 1e-9))

    def bounds(self, centre: float, radius: float) -> tuple[Array, Array]:
        """On each entry of what `at` gives, over such a disc."""
        n = self.n
        m = self.m
        both = (centre + radius) * abs(self.rate) + abs(self.fixed)
        both += np.exp(radius * self.delay_s) * abs(self.late)
        both[:n] += self.plant.bound(abs(1j * centre - self.plant.poles) - radius) @ abs(self.injection)
        least = self.constant / 3
        if radius < centre:  # From the imaginary part of M(p) / p.
            least = (centre - radius) ** 2 * self.weights @ (np.hypot(centre, self.poles) + radius) ** -2
        return _hermitian(both[:, :m] / least @ both[:, m:].T), both[:n, m : m + n]

    def holds_beyond(self, rad_s: float) -> bool:
        """Whether M (F - margin) stays so near to its value at infinity, from this frequency on."""
        n = self.n
        m = self.m
        poles = self.plant.poles
        total = self.weights.sum(axis=1)[:, None]
        back = linalg.inv(self.limit[:, m:])
        k = self.units
        final = back @ self.limit[:, :m]
        if not _positive(at_infinity := _hermitian(total * final)):
            raise InequalityFails(1e9)
        plant = self.plant.bound(np.hypot(poles.real, np.maximum(rad_s - poles.imag, 0)))

        def change(mix: Array) -> Array:
            parts = plant @ abs(self.injection @ mix)
            parts[:k] = (parts[:k] + abs(self.fixed[:k] @ mix) + abs(self.late[:k] @ mix)) / rad_s
            return abs(back[:, :n]) @ parts

        of_z = change(np.eye(2 * m)[:, m:])
        if not abs(linalg.eigvals(of_z)).max() < 1:
            return False
        of_f = np.linalg.solve(np.eye(m) - of_z, change(np.vstack([np.eye(m), -final])))
        error = total * of_f + self.weights @ abs(self.poles)[:, None] / rad_s * abs(final)
        scale = abs(linalg.inv(linalg.cholesky(at_infinity, lower=True)))
        return bool(linalg.norm(scale @ _hermitian(error) @ scale.T, 2) < 1)

    def turn_over(self, centre: float, half: float) -> float | None:
        """How far det Z turns over a band on which the inequality is proved. None asks for a narrower one."""
        radius = self.reach(centre)
        rad_s = centre + half * _NODES
        if radius < 2 * half:
            return None
        values, block = self.at(rad_s)
        if not _positive(values):
            raise InequalityFails(rad_s[[*map(_positive, values)].index(False)])
        bound, block_bound = self.bounds(centre, radius)
        back = linalg.inv(block[0])
        ratios = block @ back
        (frames, frame_bound) = _frames(values, radius / half)
        # The ratios' eigenvalues stay in the right half plane, so their angles do not wrap.
        for samples, most in (
            (frames @ values @ _adjoint(frames), frame_bound @ bound @ frame_bound.T),
            (_hermitian(ratios), block_bound @ abs(back)),
        ):
            if not _positive_between(samples, linalg.norm(most), radius / half):
                return None
        return _angle(ratios[-1])


def _frames(values: Array, reach: float) -> tuple[Array, Array]:
    """A quadratic matrix at the nodes, and its bound on the disc. Any will do; this one keeps bands wide.

    Its congruence takes the first, middle and last of the values to diagonal matrices near the identity.
    """
    three = values[:: _DEGREE // 2]
    scale = np.diag(three[1]).real ** -0.5
    basis = _adjoint(linalg.eigh(scale[:, None] * three[1] * scale)[1][:, ::-1]) * scale
    roots = np.linalg.cholesky(basis @ three @ _adjoint(basis))
    sizes = np.einsum("kii->ki", roots)[..., None]
    first, middle, last = sizes / sizes[1] * np.linalg.solve(roots, basis)
    parts = np.array([middle, (last - first) / 2, (last + first) / 2 - middle])
    frames = np.tensordot(np.vander(_NODES, 3, increasing=True), parts, 1)
    return frames, np.tensordot(reach ** np.arange(3), abs(parts), 1)


def _positive_between(samples: Array, bound: float, reach: float) -> bool:
    """For a function that is analytic and within `bound` on a disc of `reach` half bands, from its samples.

    It differs from its Chebyshev interpolant by at most `error` (Bernstein). That is a sum of cosines, which
    lies within `sag` of the chord between two samples, and on a chord the least eigenvalue is concave.
    """
    ellipse = reach + np.sqrt(reach**2 - 1)
    error = 4 * bound * ellipse**-_DEGREE / (ellipse - 1)
    sizes = np.linalg.norm(fft.dct(samples, type=1, axis=0), axis=(1, 2)) / _DEGREE
    sag = (np.pi / _DEGREE) ** 2 / 8 * (np.arange(_DEGREE + 1) ** 2 @ sizes)
    return _positive(samples - (error + sag) * np.eye(samples.shape[-1]))


def _positive(matrices: Array) -> bool:
    try:
        return bool(np.isfinite(np.linalg.cholesky(matrices)).all())
    except np.linalg.LinAlgError:
        return False


def _adjoint(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


def _hermitian(matrices: Array) -> Array:
    return (matrices + _adjoint(matrices)) / 2


def _angle(matrix: Array) -> float:
    return float(np.angle(linalg.eigvals(matrix)).sum())


def check(loop: Mapping[str, Array], proof: Mapping[str, Any]) -> int:
    """Prove the inequality on the whole axis and stability at the least slopes. Returns the bands it took."""
    claim = _Inequality(loop, proof)
    tail = next((1.4**k for k in range(80) if claim.holds_beyond(1.4**k)), np.inf)
    if not tail * max(claim.delay_s, 1e-12) < 4 * _MOST_BANDS:
        raise Refusal("the delay is too long, or the consensus too fast, for its bounds")
    start = 0.0
    half = claim.reach(0.0) / 4
    turn = 0.0
    bands = 0
    while start < tail:
        if (step := claim.turn_over(start + half, half)) is not None:
            start = start + 2 * half
            turn = turn + step
            bands = bands + 1
        half *= 0.6 if step is None else 1.3
        half = min(half, claim.reach(start + half) / 2.5)
        if bands > _MOST_BANDS or not half > 1e-9 * start + 1e-14:
            raise Refusal(f"its bounds do not close beyond {start / (2 * np.pi):.4g} Hz")
    # The argument principle: det Z has a factor p for each unit, and the plant's growing modes are its poles.
    at_infinity = np.diag(claim.limit)[: claim.n] * np.where(np.arange(claim.n) < claim.units, 1j * start, 1)
    turn -= _angle(claim.at(np.array([start]))[1][0] / at_infinity[:, None])
    if growing := round(claim.units / 2 + (claim.plant.poles.real > 0).sum() - turn / np.pi):
        raise Refusal(f"the loop has growing modes at the least slopes ({growing})")
    return bands


def unstable_mode(modes: Array) -> complex | None:
    """Return the fastest of a bare grid's modes that rule out any proof: growing swings and fast drifts."""
    swings = (modes.real > 1e-6) & (abs(modes.imag) > _SLOWEST_SWING_RAD_S)
    growing = modes[swings | (modes.real > MOST_DRIFT_PER_S)]
    return complex(growing[growing.real.argmax()]) if len(growing) else None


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


def _bases_mva(report: Mapping[str, Any]) -> tuple[float, float]:
    """Return the range of bases on which the report's curves, in MW, have the certificate's slopes in p.u."""
    certificate = report["certificate"]
    curves = report["curves"]
    if [curve["bus"] for curve in curves] != certificate["buses"]:
        raise Refusal("the report has not one curve for each of its units")
    paths = [("state_rad", "command_mw", certificate["low"], certificate["high"])]
    if certificate.get("droop_low"):
        paths.append(("error_hz", "proportional_mw", certificate["droop_low"], certificate["droop_high"]))
    elif any(curve.get("proportional_mw") for curve in curves):
        raise Refusal("the report's curves have a proportional path, which it leaves out")
    least_mva = 0.0
    most_mva = np.inf
    for argument_key, command_key, lows, highs in paths:
        for curve, low, high in zip(curves, lows, highs, strict=True):
            # A run that diverged leaves null for its farthest points.
            points = np.array([curve[argument_key], curve[command_key]], dtype=float)
            points = points[:, np.isfinite(points).all(axis=0)]
            widths, rises_mw = np.diff(points)
            rounding_mw = _ROUNDING * abs(points[1]).max(initial=0.0)
            if (widths <= 0).any() or (rises_mw < -rounding_mw).any():
                raise Refusal(f"the report's curve of bus {curve['bus']} does not rise")
            least_mva = ((rises_mw - rounding_mw) / (high * widths)).max(initial=least_mva)
            if low > 0:
                most_mva = ((rises_mw + rounding_mw) / (low * widths)).min(initial=most_mva)
    return least_mva, most_mva


def _passes_its_end(curve: Mapping[str, Any]) -> bool:
    """Whether a curve comes near to the point where the run ended, which the report gives apart from it."""
    if not (end := curve["operating_point"]):
        return True
    on_curve_mw = np.interp(end["state_rad"], curve["state_rad"], curve["command_mw"])
    return bool(abs(on_curve_mw - end["command_mw"]) <= 0.25 * np.abs(curve["command_mw"]).max())


def check_subject(report: Mapping[str, Any], arrays: Mapping[str, Array]) -> None:
    """Refuse other curves, another study or another loop file than the certificate was made for."""
    certificate = report["certificate"]
    saved = certificate.get("digests")
    if bool(saved) != (BOUND_KEY in arrays):
        raise Refusal(_NOT_ITS_SUBJECT["loop"])
    least_mva, most_mva = _bases_mva(report)
    if not least_mva <= (certificate["base_mva"] if saved else least_mva) <= most_mva:
        raise Refusal("the report's curves have slopes outside the certificate's")
    if not saved:
        if not all(map(_passes_its_end, report["curves"])):
            raise Refusal("the report's curves miss the points where its run ended")
        print(
            "This report is from a release that saved no digests, so it cannot be checked that "
            f"{LOOP_FILE} is of its study. Nor does it give the case's base: its curves have the certified "
            f"slopes only if that is {least_mva:.4g} to {most_mva:.4g} MVA. Validate it again to check both."
        )
        return
    for subject, digest in digests_of(report, arrays).items():
        if saved[subject] != digest:
            raise Refusal(_NOT_ITS_SUBJECT[subject])
    print("The curves, the study and the loop file are those that the certificate was made for.")


def check_report(certificate: Mapping[str, Any], arrays: Mapping[str, Array]) -> bool:
    """Print what each proof shows. True if together they show all that a certificate that holds claims."""
    proofs = certificate["proofs"]
    whole = bool(certificate["holds"])
    if len(proofs) != sum(name.startswith("a_") for name in arrays):
        raise Refusal("it has not one proof for each linearisation")
    for side, proof in enumerate(proofs):
        loop = {name.rpartition("_")[0]: arrays[name] for name in arrays if name.endswith(f"_{side}")}
        if mode := unstable_mode(linalg.eigvals(loop["a"])):
            raise Refusal(f"the grid is unstable by itself, with a mode that grows at {mode.real:.2g}/s")
        bands = check(loop, proof)
        conditions = [words for key, words in _CONDITIONS.items() if proof[key]]
        low = np.array(proof["low"])
        high = np.array(proof["high"])
        least, most = (certificate[end] + certificate.get(f"droop_{end}", []) for end in ("low", "high"))
        covers = len(low) == len(least) and ((low <= least) & (high >= most)).all()
        if whole and (conditions or not covers or proof["margin"] < certificate["margin"]):
            raise Refusal("a proof shows less than the certificate claims")
        slopes = "the policy's slopes" if covers else f"slopes from {low.max():g} to {high.min():g}"
        scope = ", ".join(filter(None, [slopes, certificate["sides"][side], *conditions]))
        print(f"Confirmed for {scope}: margin {proof['margin']:g}, {len(loop['a'])} states, {bands} bands.")
    return whole


def main(words: Sequence[str]) -> int:
    """0 if the certificate holds, 1 if it does not or is refused, and 2 if the files cannot be read."""
    if len(words) != 1 or words[0].startswith("-"):
        print("Give the folder of a validation, or its report.json.", file=sys.stderr)
        return 2
    path = report = Path(words[0], "report.json") if Path(words[0]).is_dir() else Path(words[0])
    try:
        data = json.loads(report.read_bytes())
        certificate = data.get("certificate") or {}
        if not certificate.get("proofs"):
            print(f"{report} has no proof to check. {certificate.get('text', 'Run cosim validate for one.')}")
            return 1
        with np.load(path := report.with_name(LOOP_FILE), allow_pickle=False) as file:
            arrays = dict(file)
        path = report
        check_subject(data, arrays)
        holds = check_report(certificate, arrays)
    except Refusal as refusal:
        print(f"The certificate in {report} is refused: {refusal}.")
        return 1
    except _DAMAGE as error:
        why = getattr(error, "strerror", None) or f"it is damaged or of another run ({type(error).__name__})"
        remedy = f"Keep report.json and {LOOP_FILE} as cosim wrote them."
        print(f"{path} cannot be read: {why}. {remedy}", file=sys.stderr)
        return 2
    print("The certificate holds." if holds else "That is less than a certificate of the policy.")
    return 0 if holds else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
