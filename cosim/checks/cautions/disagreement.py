"""The qualification of a verdict whose modes and whose run disagree about stability."""

import math
from dataclasses import replace

import numpy as np

from cosim.core.types import Array
from cosim.linear.stability import Mode, Stability
from cosim.simulate.run import Run
from cosim.simulate.settling import closing_window, missing_evidence, oscillates_without_decay, swing_hz
from cosim.study.study import Study

# The end of a run is searched for a lasting swing over a window between these lengths.
_MIN_WINDOW_S = 20.0
_MAX_WINDOW_S = 60.0
# A mode that grows by less than e to this power may stay hidden in a run.
_HIDDEN_GROWTH = 5.0
_ROUNDING_PU = 1e-6

GRID_FAILURES = {
    "sustained": "swings without decay",
    "loss_of_synchronism": "loses synchronism",
    "diverged": "collapses",
}
"""The endings of a run that show the grid to be unstable, each with its words."""


def disagreement(study: Study, run: Run, stability: Stability) -> str | None:
    """Return the finding and its likely cause, if a mode grows while the run settles, or the reverse."""
    if not stability.modes or (run.ends_moving and run.completed):
        return None
    fastest = max(stability.modes, key=lambda mode: mode.real_per_s)
    if fastest.real_per_s > 0:
        if not _has_settled(study, run):
            return None
        finding = f"a {fastest.name} grows {fastest.where}, yet the run settles"
        cause = _why_growth_is_hidden(run, stability, fastest)
    elif not run.completed and run.ending in GRID_FAILURES:
        finding = f"every mode decays, yet the run {GRID_FAILURES[run.ending]}"
        cause = "the modes hold for small swings, and this one went far beyond them"
    elif run.completed and _has_lasting_swing(study, run):
        finding = "every mode decays, yet the run swings without decay"
        cause = _why_swing_lasts(study, run)
    else:
        return None
    return f"The modes and the run disagree: {finding}. The likely cause is that {cause}."


def _has_settled(study: Study, run: Run) -> bool:
    if not run.completed or missing_evidence(study, run):
        return False
    closing_swing_hz = swing_hz(run.traces.deviation_hz[closing_window(study, run)])
    return closing_swing_hz <= study.settings.tolerances.frequency_hz


def _why_growth_is_hidden(run: Run, stability: Stability, mode: Mode) -> str:
    """Return the likely reason why a growing mode does not show in a run."""
    since_event_s = run.time_s[-1] - run.timeline.first_event_s
    if mode.real_per_s * since_event_s < _HIDDEN_GROWTH:
        too_slow = f"too slow to show in this run: it doubles in {math.log(2) / mode.real_per_s:.3g} s"
        grows_without_control = mode.floor == -np.inf
        return f"it is the grid's own and {too_slow}" if grows_without_control else f"it is {too_slow}"
    if mode.in_deadband:
        return "its swing stops growing at the deadbands' edge, which is within the tolerance"
    if mode.side:
        return f"the run did not stay where that linearisation holds, {mode.side}"
    grows_after_event = any(other.real_per_s > 0 for other in stability.modes if other.when != "at rest")
    if not grows_after_event:
        return "the event moved the policy away from its initial slopes; a smaller one would not"
    return "nothing in this run excited it, or a limit holds it"


def _has_lasting_swing(study: Study, run: Run) -> bool:
    if run.ending == "sustained":
        return True
    # Only the later half of the response is read, in which the first swings are over.
    since_change_s = run.time_s[-1] - (run.timeline.last_change_s or run.timeline.first_event_s)
    window_s = min(_MAX_WINDOW_S, since_change_s / 2)
    if window_s < _MIN_WINDOW_S:
        return False
    late_traces = run.traces.select(run.time_s >= run.time_s[-1] - window_s)
    return oscillates_without_decay(study, replace(run, traces=late_traces))


def _why_swing_lasts(study: Study, run: Run) -> str:
    """Return the likely reason for a swing that no mode explains."""
    if study.settings.meters.noise_hz:
        return "the meters' noise keeps it moving"

    units = study.units
    late_command_pu = run.traces.command_mw[run.time_s >= run.time_s[-1] - _MIN_WINDOW_S] / units.base_mva
    saturated = _saturated_governors(study, late_command_pu)
    if saturated.any():
        bus = units.select(saturated).buses[0]
        return f"the governor at bus {bus} is driven against a limit that its unit does not state"
    is_free = units.within_limits(late_command_pu)
    if (is_free.any(axis=0) & ~is_free.all(axis=0)).any():
        return "units go on and off their limits, which the modes leave out"
    if run.traces.network and not run.final.descriptors:
        return (
            "the swing is so wide that the grid's limits shape it, and the modes could be computed only at "
            "the initial operating point"
        )
    if study.grid.has_deadbands:
        return (
            "frequency crosses the deadbands' edges, and each linearisation holds only inside or outside them"
        )
    return "the swing reaches a limit in the grid, or other slopes of the curves, which the modes leave out"


def _saturated_governors(study: Study, command_pu: Array) -> Array:
    """Return a mask of the units whose commands, of shape (samples, units), exceed their governors' range."""
    units = study.units
    unlimited = (-np.inf, np.inf)
    min_pu, max_pu = np.transpose([study.grid.governor_range_pu.get(bus, unlimited) for bus in units.buses])
    requested_pu = units.clip(command_pu)
    excess_pu = np.abs(requested_pu - requested_pu.clip(min_pu, max_pu))
    return (excess_pu > _ROUNDING_PU).any(axis=0) & units.governed
