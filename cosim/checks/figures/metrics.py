"""The figures by which runs are compared: nadir, RoCoF, settling time, cost and mileage."""

from typing import Any

import numpy as np

from cosim.checks.figures.quality import Quality, mean_deviation_hz, unit_mileage_mw
from cosim.records.validation import RunRow
from cosim.simulate import settling
from cosim.simulate.run import TRANSIENT_S, Run
from cosim.study.events.moving_loads import MovingLoad
from cosim.study.study import Study

# Protection relays measure the rate of change of frequency over this window.
_ROCOF_WINDOW_S = 0.5
_TRANSIENT_SAMPLES = 1001


def run_row(study: Study, run: Run, label: str = "") -> RunRow:
    """Return a run's row in a report: how it ended and, if it completed, its figures."""
    ending: dict[str, Any] = {
        "label": label,
        "ending": run.ending,
        "failure": run.failure,
        "duration_s": run.time_s[-1],
        "completed": run.completed,
        "failed_before_event": run.failed_before_event,
    }
    if not run.completed:
        # A field that is not set is not saved, and this row is to have every figure, as null.
        with_defaults = RunRow(**ending).model_dump(exclude={"passed", "reason"})
        return RunRow(**with_defaults)

    figures = _transient_figures(study, run)
    if run.ends_moving:
        figures["off_nominal"] = False
    else:
        figures |= _settling_figures(study, run)
    if run.timeline.moving:
        figures |= _moving_load_figures(study, run)
    return RunRow(**ending, **figures)


def settling_s(study: Study, run: Run) -> float | None:
    """Return the time from the first event until every machine stays near the final frequency.

    Near means within `tolerances.frequency_hz`. It is None if the run has not settled.
    """
    from_final_hz = run.traces.deviation_hz - settling.final_offset_hz(study, run)
    outside = np.nanmax(np.abs(from_final_hz), axis=1) > study.settings.tolerances.frequency_hz
    if outside[settling.closing_window(study, run)].any() or settling.missing_evidence(study, run):
        return None
    first_settled_sample = np.flatnonzero(outside).max(initial=-1) + 1
    return max(float(run.time_s[first_settled_sample]) - run.timeline.first_event_s, 0.0)


def _transient_figures(study: Study, run: Run) -> dict[str, Any]:
    """Return the figures that every completed run has, by their names in a `RunRow`."""
    network = run.traces.network
    figures = {
        "nadir_hz": run.nadir_hz,
        "lowest_hz": run.lowest_hz(study.grid.frequency_hz),
        "lowest_voltage_pu": None if network is None else network.voltage_pu[run.after_event].min(),
        "mileage_mw": unit_mileage_mw(study, run).sum(),
    }
    # Between transients, a long run keeps too few samples to measure a rate of change.
    has_no_transient = run.timeline.moving and all(isinstance(event, MovingLoad) for event in study.events)
    if not has_no_transient:
        figures["rocof_hz_per_s"] = _rocof_hz_per_s(run)
    return figures


def _settling_figures(study: Study, run: Run) -> dict[str, Any]:
    """Return the figures of a run whose load has stopped changing, by their names in a `RunRow`."""
    costs = study.units.costs
    base_mva = study.grid.base_mva
    final_mw = settling.final_injection_mw(study, run)
    cost_over_time = costs.reported_total(run.traces.injection_mw / base_mva)
    transient_times_s = run.timeline.first_event_s + np.linspace(0, TRANSIENT_S, _TRANSIENT_SAMPLES)
    figures = {
        "off_nominal": settling.rests_off_nominal(study, run),
        "final_deviation_hz": settling.closing_deviation_hz(study, run),
        "final_offset_hz": settling.final_offset_hz(study, run),
        "final_swing_hz": settling.swing_hz(run.traces.deviation_hz[settling.closing_window(study, run)]),
        "settling_s": settling_s(study, run),
        "injection_mw": final_mw.sum(),
        "cost": float(costs.reported_total(final_mw / base_mva)),
        "transient_cost": np.interp(transient_times_s, run.time_s, cost_over_time).mean(),
        "rms_hz": np.sqrt(np.mean(mean_deviation_hz(transient_times_s, run) ** 2)),
    }
    if study.control_areas.has_interchange:
        figures["interchange_error_mw"] = np.abs(settling.interchange_errors_mw(study, run)).max()
    return figures


def _moving_load_figures(study: Study, run: Run) -> dict[str, Any]:
    """Return the figures of a run with a moving load, by their names in a `RunRow`."""
    nominal_hz = run.traces.nominal_hz or study.grid.frequency_hz
    highest_hz = nominal_hz + np.nanmax(run.traces.deviation_hz[run.after_event])
    return Quality(study, run).scores() | {"highest_hz": highest_hz}


def _rocof_hz_per_s(run: Run) -> float:
    """Return the steepest mean slope of any machine's frequency over a relay's window."""
    time_s = run.time_s
    starts_s = time_s[time_s >= run.timeline.first_event_s - _ROCOF_WINDOW_S]
    changes_hz = [
        np.interp(starts_s + _ROCOF_WINDOW_S, time_s, machine_hz) - np.interp(starts_s, time_s, machine_hz)
        for machine_hz in run.traces.deviation_hz.T
    ]
    return float(np.nanmax(np.abs(changes_hz), initial=0.0)) / _ROCOF_WINDOW_S
