"""The figures by which runs are compared."""

from functools import partial
from typing import Any

import numpy as np

from cosim.checks.quality import Quality, mean_deviation_hz, unit_mileage_mw
from cosim.core.types import Array
from cosim.records.validation import RunRow
from cosim.simulate import settling
from cosim.simulate.run import TRANSIENT_S, Run
from cosim.study.events.moving_loads import MovingLoad
from cosim.study.study import Study

_ROCOF_WINDOW_S = 0.5


def run_row(study: Study, run: Run, label: str = "") -> RunRow:
    row = partial(RunRow, label=label, ending=run.ending, failure=run.failure, duration_s=run.time_s[-1])
    row = partial(row, completed=run.completed, failed_before_event=run.failed_before_event)
    if not run.completed:
        return RunRow(**row().model_dump(exclude={"passed", "reason"}))  # With every score, as null.
    after = run.after_event
    nominal_hz = run.traces.nominal_hz or study.grid.frequency_hz
    scores: dict[str, Any] = {
        "nadir_hz": run.nadir_hz,
        "lowest_hz": run.lowest_hz(study.grid.frequency_hz),
        "lowest_voltage_pu": None
        if run.traces.network is None
        else run.traces.network.voltage_pu[after].min(),
        "mileage_mw": unit_mileage_mw(study, run).sum(),
    }
    # Between transients, a long run keeps too few samples for it.
    if not (run.timeline.moving and all(isinstance(event, MovingLoad) for event in study.events)):
        scores["rocof_hz_per_s"] = _rocof_hz_per_s(
            run.time_s, run.traces.deviation_hz, run.timeline.first_event_s
        )
    scores |= {"off_nominal": False} if run.ends_moving else _settling_scores(study, run)
    if run.timeline.moving:
        scores |= Quality(study, run).scores() | {
            "highest_hz": nominal_hz + np.nanmax(run.traces.deviation_hz[after])
        }
    return row(**scores)


def _settling_scores(study: Study, run: Run) -> dict[str, Any]:
    costs = study.units.costs
    final_mw = settling.final_injection_mw(study, run)
    cost = costs.reported_total(run.traces.injection_mw / study.grid.base_mva)
    transient_s = run.timeline.first_event_s + np.linspace(0, TRANSIENT_S, 1001)
    errors_mw = np.abs(settling.interchange_errors_mw(study, run))
    return {
        "off_nominal": settling.rests_off_nominal(study, run),
        "final_deviation_hz": settling.closing_deviation_hz(study, run),
        "final_offset_hz": settling.final_offset_hz(study, run),
        "final_swing_hz": settling.swing_hz(run.traces.deviation_hz[settling.closing_window(study, run)]),
        "settling_s": settling_s(study, run),
        "injection_mw": final_mw.sum(),
        "cost": float(costs.reported_total(final_mw / study.grid.base_mva)),
        "transient_cost": np.interp(transient_s, run.time_s, cost).mean(),
        "rms_hz": np.sqrt(np.mean(mean_deviation_hz(transient_s, run) ** 2)),
        **({"interchange_error_mw": errors_mw.max()} if study.areas.has_interchange else {}),
    }


def settling_s(study: Study, run: Run) -> float | None:
    """From the first event until every machine stays within the tolerance of the final frequency."""
    distance_hz = np.nanmax(np.abs(run.traces.deviation_hz - settling.final_offset_hz(study, run)), axis=1)
    outside = distance_hz > study.settings.tolerances.frequency_hz
    if outside[settling.closing_window(study, run)].any() or settling.missing_evidence(study, run):
        return None
    inside_from = np.flatnonzero(outside).max(initial=-1) + 1
    return max(float(run.time_s[inside_from]) - run.timeline.first_event_s, 0.0)


def _rocof_hz_per_s(time_s: Array, deviation_hz: Array, first_event_s: float) -> float:
    """The steepest mean slope of any machine over half a second, the window that protection uses."""
    starts_s = time_s[time_s >= first_event_s - _ROCOF_WINDOW_S]
    changes_hz = [
        np.interp(starts_s + _ROCOF_WINDOW_S, time_s, speed) - np.interp(starts_s, time_s, speed)
        for speed in deviation_hz.T
    ]
    return float(np.nanmax(np.abs(changes_hz), initial=0.0)) / _ROCOF_WINDOW_S
