"""Cautions about the comparison between the judged run and the others in its report."""

from collections.abc import Mapping

import numpy as np

from cosim.checks.cautions.disagreement import GRID_FAILURES
from cosim.records.base import Caution
from cosim.simulate.run import Run
from cosim.study.study import Study

_QUIET_BEFORE_EVENT_S = 1.0


def comparison_cautions(study: Study, runs: Mapping[str, Run], labels: Mapping[str, str]) -> list[Caution]:
    """Return the cautions that come from comparing a report's runs.

    Both mappings are by the runs' names. "policy" is the judged run, and "none" has no secondary control.
    """
    cautions = []
    for name, run in runs.items():
        subject = f"The run with {labels[name]}"
        if name != "policy" and run.failed_before_event:
            text = f"{subject} failed before the event, and is no baseline: {run.failure}."
            cautions.append(Caution(kind="baseline", text=text))
        if run.completed and _is_unsettled_at_event(study, run):
            text = f"{subject} had not settled when the event came, so its figures are not the event's alone."
            cautions.append(Caution(kind="unsettled", text=text))

    judged = runs["policy"]
    uncontrolled = runs.get("none", judged)
    if uncontrolled is not judged and uncontrolled.ending == judged.ending and judged.ending in GRID_FAILURES:
        text = f"With no secondary control the grid {GRID_FAILURES[judged.ending]} too."
        cautions.append(Caution(kind="grid", text=text))
    return cautions


def _is_unsettled_at_event(study: Study, run: Run) -> bool:
    """Return whether frequency was outside its tolerance just before the first event."""
    if study.settings.meters.has_errors:  # They always leave some deviation.
        return False
    just_before = ~run.after_event & (run.time_s >= run.timeline.first_event_s - _QUIET_BEFORE_EVENT_S)
    deviation_hz = np.nanmax(np.abs(run.traces.deviation_hz[just_before]), initial=0.0)
    return bool(deviation_hz > study.settings.tolerances.frequency_hz)
