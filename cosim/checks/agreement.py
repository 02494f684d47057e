"""The modes and the run, held against each other."""

import math
from dataclasses import replace

import numpy as np

from cosim.linear.stability import Mode, Stability
from cosim.simulate.run import Run
from cosim.simulate.settling import closing_window, missing_evidence, oscillates_without_decay, swing_hz
from cosim.study.study import Study

_LOOK_BACK_S = 60.0
_SHORTEST_LOOK_S = 20.0
# A mode that grows by less than e to this power may stay hidden in a run.
_HIDDEN_GROWTH = 5.0
GRID_FAILURES = {
    "sustained": "swings without decay",
    "loss_of_synchronism": "loses synchronism",
    "diverged": "collapses",
}


def disagreement(study: Study, run: Run, stability: Stability) -> str | None:
    """What each of them says and the likely cause, if a mode grows while the run settles, or the reverse."""
    if not stability.modes or (run.ends_moving and run.completed):
        return None
    fastest = max(stability.modes, key=lambda mode: mode.real_per_s)
    if fastest.real_per_s > 0:
        still = (
            swing_hz(run.traces.deviation_hz[closing_window(study, run)])
            <= study.settings.tolerances.frequency_hz
        )
        if not (run.completed and still) or missing_evidence(study, run):
            return None
        found = f"a {fastest.name} grows {fastest.where}, yet the run comes to rest"
        cause = _why_hidden(run, stability, fastest)
    elif not run.completed and run.ending in GRID_FAILURES:
        found = f"every mode decays, yet the run {GRID_FAILURES[run.ending]}"
        cause = "the modes hold for small swings, and this one went far beyond them"
    elif run.completed and _swings_for_good(study, run):
        found = "every mode decays, yet the run swings without decay"
        cause = _why_sustained(study, run)
    else:
        return None
    return f"The modes and the run disagree: {found}. The likely cause is that {cause}."


def _why_hidden(run: Run, stability: Stability, mode: Mode) -> str:
    if mode.real_per_s * (run.time_s[-1] - run.timeline.first_event_s) < _HIDDEN_GROWTH:
        whose = "the grid's own and " if mode.floor == -np.inf else ""
        return (
            f"it is {whose}too slow to show in this run: it doubles in {math.log(2) / mode.real_per_s:.3g} s"
        )
    if mode.in_deadband:
        return "its swing stops growing at the deadbands' edge, which is within the tolerance"
    if mode.side:
        return f"the run did not stay on that side, {mode.side}"
    if not any(other.real_per_s > 0 for other in stability.modes if other.when != "at rest"):
        return "the event moved the loop away from its slopes at rest; a smaller one would not"
    return "nothing in this run excited it, or a limit holds it"


def _swings_for_good(study: Study, run: Run) -> bool:
    # The later half, which the first swings have left.
    span_s = min(
        _LOOK_BACK_S, (run.time_s[-1] - (run.timeline.last_change_s or run.timeline.first_event_s)) / 2
    )
    late = run.time_s >= run.time_s[-1] - span_s
    tail = replace(run, traces=run.traces.select(late))
    return run.ending == "sustained" or (span_s >= _SHORTEST_LOOK_S and oscillates_without_decay(study, tail))


def _why_sustained(study: Study, run: Run) -> str:
    units = study.units
    settings = study.settings
    command_pu = run.traces.command_mw[run.time_s >= run.time_s[-1] - _SHORTEST_LOOK_S] / units.base_mva
    ranges_pu = np.array([study.grid.governor_range_pu.get(bus, (-np.inf, np.inf)) for bus in units.buses])
    beyond = np.abs(units.clip(command_pu) - units.clip(command_pu).clip(*ranges_pu.T)) > 1e-6
    if settings.meters.noise_hz:
        return "the meters' noise keeps it moving"
    if (pressed := beyond.any(axis=0) & units.governed).any():
        return (
            f"the governor at bus {units.select(pressed).buses[0]} is driven against a limit that its "
            "unit does not state"
        )
    if np.ptp(1.0 * units.within_limits(command_pu), axis=0).any():
        return "units go on and off their limits, which the modes leave out"
    if run.traces.network and not run.final.descriptors:
        return (
            "the swing is so wide that the grid's limits shape it, and the modes could be taken only at rest"
        )
    if study.grid.has_deadbands:
        return "frequency crosses the deadbands' edges, and the modes describe each side alone"
    return "the swing reaches a limit in the grid, or other slopes of the curves, which the modes leave out"
