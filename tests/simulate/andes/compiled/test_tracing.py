"""Compiled loops against NumPy and against ANDES's own code."""

import copy
import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from andes.core import discrete as andes_parts

from cosim.simulate.andes.compiled import discrete
from cosim.simulate.andes.compiled.models import assignments
from cosim.simulate.andes.compiled.pipeline import Pipeline
from cosim.simulate.andes.compiled.tracing import NotCompilableError, loop
from cosim.simulate.andes.generated_code import new_system

SIZE = 40
AWKWARD = np.array([-np.inf, -2.5, -1.0, -0.0, 0.0, 0.5, 1.0, 3.0, np.inf, np.nan])


@pytest.mark.parametrize(
    "function",
    [
        lambda a, b: (a**2, a**-1.0, a**0.5, a**1, a**3, 2**a, abs(a) ** b, -a / b),
        lambda a, b: (np.minimum(a, b), np.maximum(a, b), a != b, a == b, a <= b, (a > 0) + (b > 0)),
        lambda a, b: (np.logical_or(a, b), np.logical_not(a), np.where(a, b, 7), (a < 1) * b),
        lambda a, b: (np.select([a < 0, b >= 0], [b, 2], default=np.nan), np.arctan2(a, b), np.arcsin(a)),
    ],
)
def test_a_loop_gives_what_numpy_does_also_at_zero_infinity_and_nan(function):
    inputs = [grid.ravel() for grid in np.meshgrid(AWKWARD, AWKWARD)]
    with np.errstate(all="ignore"):
        expected = np.array(function(*inputs), dtype=float)
    compiled = np.zeros_like(expected)
    Pipeline(assignments(function, inputs, list(compiled)))()
    np.testing.assert_allclose(compiled, expected, rtol=1e-14)


BOOLEAN = {
    "product": lambda p, q: p * q + q,
    "extremes": lambda p, q: np.maximum(p, q) + np.minimum(p, q),
    "absolute": lambda p, q: abs(p) + q,
    "choice": lambda p, q: np.where(p, q, True) + q,
    "selection": lambda p, q: np.select([p], [q], default=False) + q,
    "selection of numbers": lambda p, q: np.select([p], [q]) + q,
    "square": lambda p, q: p**2 + q,
    "number": lambda p, q: 1 * p + q,
}


@pytest.mark.parametrize("name", BOOLEAN)
def test_booleans_stay_booleans_where_they_do_in_numpy(name):
    def function(a, b):
        return (BOOLEAN[name](a > 0, b > 0),)

    inputs = np.array([0.0, 0, 1, 1]), np.array([0.0, 1, 0, 1])
    compiled = np.zeros(4)
    Pipeline(assignments(function, inputs, [compiled]))()
    assert compiled.tolist() == function(*inputs)[0].astype(float).tolist()


@pytest.mark.parametrize("function", [lambda a: np.exp(a > 0), lambda a: -(a > 0)])
def test_what_numpy_does_otherwise_with_booleans_is_left_to_it(function):
    def body(result, values):
        result[:] = function(values)

    with pytest.raises(NotCompilableError):
        loop(body, 4, np.zeros(4), np.arange(4))


def test_phasors_give_what_numpy_does():
    def function(a, z):
        turned = (a * np.exp(1j * a - 0.1) - z) / (a + 2j * z)
        return -turned, abs(turned + 1), np.real(np.conj(turned) * z), np.imag(turned / a)

    angle, real, imaginary = np.random.default_rng(0).normal(size=(3, SIZE))
    inputs = (angle, real + 1j * imaginary)
    expected = function(*inputs)
    compiled = [np.zeros_like(part) for part in expected]
    Pipeline(assignments(function, inputs, compiled))()
    np.testing.assert_allclose(compiled, expected, rtol=1e-12)


def test_a_loop_sums_over_repeated_indices_and_follows_its_arrays():
    def body(total, sums, indices, terms):
        sums[indices] += terms
        total[:] += terms

    total = np.zeros(())
    sums = np.zeros(3)
    table = np.arange(8).reshape(4, 2)
    pipeline = Pipeline([loop(body, 4, total, sums, np.array([2, 0, 2, 2]), table[::-1, 1])])
    pipeline()
    assert (total, sums.tolist()) == (16, [5, 0, 11])
    table[:] = 1
    pipeline()
    assert (total, sums.tolist()) == (20, [6, 0, 14])


@pytest.mark.parametrize(
    ("body", "other"),
    [
        (lambda a, b: a + b, np.zeros(3)),
        (lambda a, b: a + b, np.zeros(4, dtype=object)),
        (lambda a, b: a[b], np.array([0, 1, 2, 4])),
        (lambda a, b: a if a > b else b, 0.0),
        (lambda a, b: np.sum(a), None),
        (lambda a, b: np.floor(a), None),
    ],
)
def test_what_has_no_translation_is_refused(body, other):
    with pytest.raises(NotCompilableError):
        loop(body, 4, np.zeros(4), other)


@pytest.mark.slow
def test_the_equations_and_derivatives_of_every_model_of_andes():
    random = np.random.default_rng(0)
    compared = 0
    fixed = {"__zeros": 0.0, "__ones": 1.0, "__trues": True, "__falses": False}
    for name, model in new_system().models.items():
        calls = model.calls
        functions = [(calls.f, calls.f_args), (calls.g, calls.g_args)]
        for function, names in functions + [(calls.j[key], calls.j_args[key]) for key in calls.j]:
            if not callable(function):
                continue
            inputs = [
                np.full(SIZE, fixed[key]) if key in fixed else random.uniform(-1, 2, SIZE) for key in names
            ]
            with np.errstate(all="ignore"):
                expected = [np.broadcast_to(part, SIZE) for part in function(*inputs)]
            compiled = np.zeros((len(expected), SIZE))
            Pipeline(assignments(function, inputs, list(compiled)))()
            np.testing.assert_allclose(
                compiled, np.reshape(expected, compiled.shape), 1e-9, 1e-11, err_msg=name
            )
            compared += len(expected)
    assert compared > 3000


def signal():
    return SimpleNamespace(v=np.zeros(SIZE), e=np.zeros(SIZE), a=np.arange(SIZE), name="signal")


def limit(value):
    return SimpleNamespace(v=np.full(SIZE, value), name="limit")


SIDES = [{}, {"no_lower": True}, {"no_upper": True}]
PARTS = [
    *(
        (andes_parts.Limiter, {"lower": limit(-1.0), "upper": 1, "equal": equal} | sides)
        for equal, sides in itertools.product((True, False), SIDES)
    ),
    (andes_parts.HardLimiter, {"lower": limit(1.0), "upper": limit(1.0), "sign_lower": -1}),
    (andes_parts.Limiter, {"lower": -1, "upper": 1, "enable": False}),
    (andes_parts.DeadBand, {"center": 0, "lower": limit(-0.5), "upper": limit(0.5)}),
    (andes_parts.DeadBandRT, {"center": 0, "lower": limit(-0.5), "upper": limit(0.5)}),
    *((andes_parts.LessThan, {"bound": limit(0.5), "equal": equal}) for equal in (True, False)),
    (andes_parts.IsEqual, {"bound": 1}),
    *((andes_parts.AntiWindup, {"lower": limit(-1.0), "upper": limit(0.5)} | sides) for sides in SIDES),
    (andes_parts.AntiWindup, {"lower": limit(0.5), "upper": limit(0.5)}),
    (andes_parts.RateLimiter, {"lower": limit(-1.0), "upper": limit(0.5), "upper_cond": limit(0.0)}),
    (
        andes_parts.AntiWindupRate,
        {"lower": limit(-1.0), "upper": limit(1.0), "rate_lower": limit(-0.5), "rate_upper": limit(1.0)}
        | {"rate_lower_cond": 1, "rate_upper_cond": limit(1.0)},
    ),
    (andes_parts.Derivative, {}),
]


@pytest.mark.parametrize(("kind", "options"), PARTS)
def test_a_discrete_part_leaves_the_flags_and_states_that_andes_does(kind, options):
    theirs = kind(signal(), **options)
    random = np.random.default_rng(1)
    theirs.list2array(SIZE)
    ours = copy.deepcopy(theirs)
    time_s = np.zeros(())
    iteration = np.zeros(())
    loops = discrete.on_variables(ours, SIZE, time_s) if ours.has_check_var else []
    pipeline = Pipeline(loops + (discrete.on_equations(ours, SIZE, iteration) if ours.has_check_eq else []))
    # Steps that repeat, go back and start again. The values are coarse, so that many lie on a limit.
    for count, now_s in enumerate([0, 0, 0.1, 0.1, 0.2, 0.15, 0.15, 0.3, 0.4, 0, 0.1]):
        time_s[()] = now_s
        iteration[()] = count
        values, rates = random.integers(-4, 5, (2, SIZE)) / 2
        for part in (ours, theirs):
            part.u.v[:] = values
            part.u.e[:] = rates
        theirs.check_var(dae_t=now_s, niter=count, err=1)
        theirs.check_eq(niter=count)
        pipeline()
        np.testing.assert_array_equal(
            [*ours.get_values(), ours.u.v, ours.u.e], [*theirs.get_values(), theirs.u.v, theirs.u.e]
        )
