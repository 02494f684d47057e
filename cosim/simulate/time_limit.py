"""When a run that has not settled is stopped."""

from collections.abc import Callable, Iterator

import numpy as np

from cosim.core.types import Array
from cosim.simulate.run import Run, furthest_deviation_hz
from cosim.simulate.settling import MARGIN, active_units, dispatch_errors, lacks_reserve
from cosim.study.default_limit import LONGEST_EXTENSION_S
from cosim.study.study import Study

# Each extension makes the time since the last event this many times as long.
_GROWTH = 1.5
_SAMPLES = 2000
"""An error is resampled evenly at this many times in each third, to take its rms."""


def end_times_s(
    study: Study, last_event_s: float, run_so_far: Callable[[], Run], fixed_s: float | None = None
) -> Iterator[float]:
    """Yield the time to simulate to and, each time that is reached, a later one if the run deserves it.

    Only the default limit is extended: for as long as the run converges at a pace that could settle it
    within the longest extension. `fixed_s` is a time after the last event to take in place of the limit.
    """
    after_s = study.limit_s if fixed_s is None else fixed_s
    yield last_event_s + after_s
    if fixed_s is not None or study.settings.simulation.limit_s is not None:
        return
    longest_s = after_s + LONGEST_EXTENSION_S
    while after_s < longest_s and time_to_settle_s(study, run_so_far(), after_s) < longest_s - after_s:
        after_s = min(_GROWTH * after_s, longest_s)
        yield last_event_s + after_s


def time_to_settle_s(study: Study, run: Run, since_event_s: float) -> float:
    """Return how long the run needs at its present pace, or infinity if it is not converging.

    The pace is the fall in the rms error from the middle third of the time since the last event to the
    last third. By then it is that of the loop's slowest mode, or of a ramp or a price that is under way.
    """
    if not run.final.active.any() or lacks_reserve(study, run):
        return np.inf
    third_s = since_event_s / 3
    ages_s = np.linspace(third_s, 0.0, _SAMPLES)
    needed_s = np.inf
    for errors in _errors_in_tolerances(study, run):
        middle_third = np.interp(run.time_s[-1] - third_s - ages_s, run.time_s, errors)
        last_third = np.interp(run.time_s[-1] - ages_s, run.time_s, errors)
        fall = _rms(middle_third) - _rms(last_third)
        if last_third.max() > MARGIN and fall > 0:
            needed_s = min(needed_s, third_s * _rms(last_third) / fall)
    return needed_s


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _errors_in_tolerances(study: Study, run: Run) -> Iterator[Array]:
    """Yield each error that keeps a run from settling, over time and as a multiple of its tolerance."""
    tolerances = study.settings.tolerances
    traces = run.traces
    active = run.final.active
    yield furthest_deviation_hz(traces.deviation_hz) / tolerances.frequency_hz
    yield np.abs(traces.interchange_error_mw).max(axis=1) / tolerances.interchange_mw

    def worst_unit(power_mw: Array, optimal_mw: Array) -> Array:
        return dispatch_errors(study, power_mw[:, active], optimal_mw).max(axis=1) / tolerances.dispatch

    if run.redispatch.dispatches:
        last = run.redispatch.dispatches[-1]
        if last.optimal_mw is not None and np.array_equal(last.active, active):
            yield worst_unit(traces.injection_mw, last.optimal_mw)
        return
    units = active_units(study, run)
    command_pu = units.equilibrium_command_pu(run.final.area_demand_mw / units.base_mva)
    yield worst_unit(traces.injection_mw, units.clip(command_pu) * units.base_mva)
    if not run.period_s:
        # While the price crosses a gap between the units' costs, the commands alone move.
        yield worst_unit(traces.command_mw, command_pu * units.base_mva)
