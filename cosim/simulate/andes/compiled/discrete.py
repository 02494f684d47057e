"""ANDES's limiters, deadbands and comparisons as loops. Each leaves the flags that ANDES's own would."""

from collections.abc import Callable
from typing import Any

import numpy as np
from andes.core import discrete

from cosim.core.types import Array
from cosim.simulate.andes.compiled.tracing import ElementLoop, NotCompilableError, loop

_LEAST_RATE = 1e-8
"""ANDES takes a smaller derivative for rounding."""


def on_variables(item: Any, size: int, time_s: Array) -> list[ElementLoop]:
    """For `check_var`."""
    kind = _kind(item, "check_var")
    if kind is discrete.Derivative:
        memory = item._v_mem[:, 0], item._v_mem[:, 1], item.t[:1], item.t[1:]
        return [
            loop(_differentiate, size, _values(item.u), item.v, time_s, *memory),
            loop(_keep_times, 1, time_s, *memory[2:]),
        ]
    limiters = discrete.Limiter, discrete.HardLimiter, discrete.DeadBand, discrete.DeadBandRT
    if kind in (discrete.LessThan, discrete.IsEqual, discrete.Switcher) and item.cache and item._eval:
        return []
    if kind in (*limiters, discrete.SortedLimiter, discrete.LessThan, discrete.IsEqual) and not item.enable:
        return []
    if kind is discrete.LessThan and not item.cache:
        test = np.less_equal if item.equal else np.less
        return [loop(_compare, size, test, _values(item.u), _values(item.bound), item.z1, item.z0)]
    if kind is discrete.IsEqual and not item.cache:
        return [loop(_compare, size, np.equal, _values(item.u), _values(item.bound), item.z1, None)]
    if kind not in limiters:
        raise NotCompilableError(kind.__name__)
    loops = [loop(_flag_limits, size, item, _values(item.u), *_limits(item), item.zl, item.zi, item.zu)]
    if kind is discrete.DeadBandRT:
        loops.append(loop(_count_returns, size, item.zl, item.zi, item.zu, item.zlr, item.zur))
    return loops


def on_equations(item: Any, size: int, iteration: Array) -> list[ElementLoop]:
    """For `check_eq`."""
    kind, loops = _kind(item, "check_eq"), []
    if kind not in (discrete.RateLimiter, discrete.AntiWindup, discrete.AntiWindupRate):
        raise NotCompilableError(kind.__name__)
    if kind is not discrete.AntiWindup and item.enable:
        for absent, test, limit, applies, flag in (
            (item.rate_no_lower, np.less, item.rate_lower, item.rate_lower_cond, item.zlr),
            (item.rate_no_upper, np.greater, item.rate_upper, item.rate_upper_cond, item.zur),
        ):
            if not absent:
                share = 1 if applies is None else _values(applies)
                loops.append(loop(_limit_rate, size, test, item.u.e, _values(limit), share, flag))
    if kind is not discrete.RateLimiter:
        state, flags = (item.state.v, item.state.e), (item.zl0, item.zl, item.zi, item.zu, item.zu0)
        loops.append(loop(_hold, size, item, _values(item.u), *_limits(item), *state, *flags, iteration))
    return loops


def _kind(item: Any, method: str) -> type:
    if method in vars(item):
        raise NotCompilableError(f"a {method} of its own")
    return type(item)


def _values(source: Any) -> Any:
    if not isinstance(source.v, np.ndarray | int | float):
        raise NotCompilableError(f"a {type(source.v).__name__}")
    return source.v


def _limits(item: Any) -> tuple[Any, Any]:
    return None if item.no_lower else _values(item.lower), None if item.no_upper else _values(item.upper)


def _compare(test: Callable[..., Any], value: Any, bound: Any, holds: Any, fails: Any) -> None:
    holds[:] = test(value, bound)
    if fails is not None:
        fails[:] = np.logical_not(holds)


def _flag_limits(item: Any, value: Any, low: Any, high: Any, below: Any, inside: Any, above: Any) -> None:
    if high is not None:
        above[:] = (np.greater_equal if item.equal else np.greater)(value, item.sign_upper.v * high)
    if low is not None:
        below[:] = (np.less_equal if item.equal else np.less)(value, item.sign_lower.v * low)
    inside[:] = np.logical_not(above | below)


def _count_returns(below: Any, inside: Any, above: Any, from_below: Any, from_above: Any) -> None:
    from_below[:] += below + inside == 2
    from_above[:] += above + inside == 2


def _limit_rate(test: Callable[..., Any], rate: Any, limit: Any, applies: Any, flag: Any) -> None:
    flag[:] = test(rate, limit) * applies
    rate[:] = np.where(flag, limit, rate)


def _hold(item: Any, value: Any, low: Any, high: Any, state: Any, rate: Any, *others: Any) -> None:
    was_below, below, inside, above, was_above, iteration = others
    held_at: Any = 0
    for limit, sign, beyond, flag, was in (
        (high, item.sign_upper.v, np.greater_equal, above, was_above),
        (low, item.sign_lower.v, np.less_equal, below, was_below),
    ):
        if limit is not None:
            was[:] = flag
            # After some iterations a flag can only come on, or Newton's method would chatter.
            flag[:] = beyond(value, sign * limit) & beyond(rate, 0) | (iteration > item.niter_lock) & was
            held_at = held_at + np.where(flag, sign * limit, 0)
    inside[:] = np.logical_not(above | below)
    rate[:] = rate * inside
    state[:] = np.where(inside, state, held_at)


def _differentiate(value: Any, rate: Any, time_s: Any, before: Any, latest: Any, *times_s: Any) -> None:
    before_s, latest_s = times_s
    starts, advances = time_s == 0, time_s > latest_s
    before[:] = np.where(starts, value, np.where(advances, latest, before))
    latest[:] = value
    slope = (latest - before) / (time_s - np.where(advances, latest_s, before_s))
    rate[:] = np.where(starts | (time_s < latest_s) | (abs(slope) < _LEAST_RATE), 0, slope)


def _keep_times(time_s: Any, before_s: Any, latest_s: Any) -> None:
    running = time_s != 0
    before_s[:] = np.where(running & (time_s > latest_s), latest_s, before_s)
    latest_s[:] = np.where(running, time_s, latest_s)
