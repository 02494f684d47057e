"""Does the run reach its end, with frequency and interchange back on schedule?"""

import numpy as np

from cosim.checks import advice
from cosim.checks.scoring import Criterion, Evidence, Score, after_duration, no_steady_state
from cosim.report.wording import amounts, off_nominal
from cosim.simulate.run import Run
from cosim.simulate.settling import (
    closing_deviation_hz,
    closing_s,
    final_offset_hz,
    interchange_errors_mw,
    missing_evidence,
    rests_off_nominal,
)
from cosim.study.study import Study


def completed(evidence: Evidence) -> Score:
    """Score 1 if the run went through all its events and a closing window after them, and otherwise 0."""
    study = evidence.study
    run = evidence.run
    if not run.completed:
        when = "before the event" if run.failed_before_event else "early"
        message = f"The run ended {when}: {run.failure}."
        return Score(0.0, 1.0, if_failed=message, next_step=advice.after_early_end(evidence))
    too_short = missing_evidence(study, run)
    if too_short:
        message = f"The run ends at {run.time_s[-1]:g} s, {too_short}."
        return Score(0.0, 1.0, if_failed=message, next_step=advice.for_short_run(evidence))
    return Score(1.0, 1.0, if_passed=f"The run {_how_it_ended(study, run)} {after_duration(run)}.")


def _how_it_ended(study: Study, run: Run) -> str:
    if run.ending == "sustained":
        return "was stopped, swinging without decay,"
    if run.ending != "settled":
        return "reached its end"
    if rests_off_nominal(study, run):
        return f"settled {off_nominal(final_offset_hz(study, run))}"
    return "settled"


def frequency(evidence: Evidence) -> Score:
    """Score the largest frequency deviation of any machine in the closing window."""
    study = evidence.study
    run = evidence.run
    limit_hz = study.settings.tolerances.frequency_hz
    if not run.completed:
        return no_steady_state(limit_hz, run)

    deviation_hz = closing_deviation_hz(study, run)
    deviation, limit = amounts(deviation_hz, limit_hz, "Hz")
    if rests_off_nominal(study, run):
        direction = "below" if final_offset_hz(study, run) < 0 else "above"
        problem = f"is not restored: it is up to {deviation} {direction} nominal"
    else:
        problem = f"has not settled: it still swings by up to {deviation} from nominal"
    window_s = closing_s(study, run.period_s)
    return Score(
        deviation_hz,
        limit_hz,
        if_passed=f"Frequency stays within {deviation} of nominal over the last {window_s:g} s.",
        if_failed=f"Frequency {problem} {after_duration(run)}, where the limit is {limit}.",
        next_step=advice.for_faster_control(evidence),
    )


def interchange(evidence: Evidence) -> Score | None:
    """Score the largest error of any control area's export in the closing window."""
    study = evidence.study
    run = evidence.run
    if not study.control_areas.has_interchange:
        return None
    limit_mw = study.settings.tolerances.interchange_mw
    if not run.completed:
        return no_steady_state(limit_mw, run)

    errors_mw = interchange_errors_mw(study, run)
    worst_area = int(np.abs(errors_mw).argmax())
    error_mw = errors_mw[worst_area]
    error, limit = amounts(abs(error_mw), limit_mw, "MW")
    direction = "more" if error_mw > 0 else "less"
    return Score(
        abs(error_mw),
        limit_mw,
        if_passed=f"Every area's export is within {error} of its schedule.",
        if_failed=(
            f"Area {study.control_areas.names[worst_area]} exports up to {error} {direction} than its "
            "schedule "
            f"{after_duration(run)}, where the limit is {limit}."
        ),
        next_step=advice.for_faster_control(evidence),
    )


CRITERIA = (
    Criterion(completed, "Run completes", "", "≥"),
    Criterion(frequency, "Frequency restored", "Hz", "≤", moving=False),
    Criterion(interchange, "Interchange restored", "MW", "≤", moving=False),
)
