"""The figures by which runs are compared."""

from typing import Any

import numpy as np

from cosim.run import Run
from cosim.settling import (
    closing_deviation_hz,
    closing_window,
    final_injection_mw,
    final_offset_hz,
    missing_evidence,
    rests_off_nominal,
    swing_hz,
)
from cosim.study.study import Study
from cosim.types import Array

_ROCOF_WINDOW_S = 0.5
_TRANSIENT_S = 30.0
_SCORES = (
    "nadir_hz",
    "lowest_hz",
    "lowest_voltage_pu",
    "final_deviation_hz",
    "final_offset_hz",
    "final_swing_hz",
    "settling_s",
    "rocof_hz_per_s",
    "mileage_mw",
    "injection_mw",
    "cost",
    "transient_cost",
)


def run_metrics(study: Study, run: Run) -> dict[str, Any]:
    """A run that ended early has no scores."""
    outcome = {
        "completed": run.completed,
        "ending": run.ending,
        "failure": run.failure,
        "duration_s": float(run.time_s[-1]),
        "failed_before_event": run.failed_before_event,
        "off_nominal": run.completed and rests_off_nominal(study, run),
    }
    if not run.completed:
        return outcome | dict.fromkeys(_SCORES)
    after = run.after_event
    costs, final_mw = study.units.costs, final_injection_mw(study, run)
    cost = costs.reported_total(run.injection_mw / study.grid.base_mva)
    scores = (
        run.nadir_hz,
        run.lowest_hz(study.grid.frequency_hz),
        None if run.network is None else float(run.network.voltage_pu[after].min()),
        closing_deviation_hz(study, run),
        final_offset_hz(study, run),
        swing_hz(run.deviation_hz[closing_window(study, run)]),
        settling_s(study, run),
        _rocof_hz_per_s(run.time_s, run.deviation_hz, run.first_event_s),
        float(np.abs(np.diff(run.injection_mw[after], axis=0)).sum()),
        float(final_mw.sum()),
        float(costs.reported_total(final_mw / study.grid.base_mva)),
        float(np.interp(run.first_event_s + np.linspace(0, _TRANSIENT_S, 1001), run.time_s, cost).mean()),
    )
    return outcome | dict(zip(_SCORES, scores, strict=True))


def settling_s(study: Study, run: Run) -> float | None:
    """From the first event until every machine stays within the tolerance of the final frequency."""
    distance_hz = np.nanmax(np.abs(run.deviation_hz - final_offset_hz(study, run)), axis=1)
    outside = distance_hz > study.settings.tolerances.frequency_hz
    if outside[closing_window(study, run)].any() or missing_evidence(study, run):
        return None
    inside_from = np.flatnonzero(outside).max(initial=-1) + 1
    return max(float(run.time_s[inside_from]) - run.first_event_s, 0.0)


def _rocof_hz_per_s(time_s: Array, deviation_hz: Array, first_event_s: float) -> float:
    """The steepest mean slope of any machine over half a second, the window that protection uses."""
    starts_s = time_s[time_s >= first_event_s - _ROCOF_WINDOW_S]
    changes_hz = [
        np.interp(starts_s + _ROCOF_WINDOW_S, time_s, speed) - np.interp(starts_s, time_s, speed)
        for speed in deviation_hz.T
    ]
    return float(np.nanmax(np.abs(changes_hz), initial=0.0)) / _ROCOF_WINDOW_S
