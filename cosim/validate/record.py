"""Assembling the report of a validation from its runs."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cache, partial

from cosim.checks.assessment import Assessment, Outcome, assess
from cosim.checks.cautions import comparison_cautions, study_cautions, surrogate_cautions
from cosim.checks.figures.lines import line_records
from cosim.checks.figures.metrics import run_row
from cosim.linear.certificate.binding import bind_certificate
from cosim.linear.certificate.study import certificate_of
from cosim.linear.plant import Plant
from cosim.records.base import Caution
from cosim.records.validation import USUAL_RUNS, EventRow, MovingSpan, RunRow, ValidationRecord
from cosim.report.report import Report
from cosim.report.wording import model_name
from cosim.simulate.run import Run
from cosim.study.study import Study
from cosim.validate.judgement import Judgement
from cosim.validate.sections.areas import simulated_area_rows, tie_rows
from cosim.validate.sections.curves import curve_records
from cosim.validate.sections.dispatch import simulated_dispatch_record
from cosim.validate.sections.provenance import provenance
from cosim.validate.sections.trajectories import trajectory_frames
from cosim.validate.sections.units import simulated_unit_rows
from cosim.validate.verdict import verdict_text


def validation_report(
    study: Study,
    outcomes: Mapping[str, Outcome],
    surrogate_runs: Mapping[str, Run],
    *,
    simulator: str,
    rest_plants: Sequence[Plant],
    judgement: Judgement | None = None,
    notes: Sequence[str] = (),
) -> Report:
    """Return the report of a study's runs.

    Args:
        study: The study that was simulated.
        outcomes: The runs by name. The one named "policy" is judged, and the others are shown beside it.
        surrogate_runs: Those of the runs that were repeated on the surrogate, by the same names.
        simulator: The name of the simulator.
        rest_plants: The grid's linearisations at the initial operating point, which a certificate is for.
        judgement: The analysis of the judged run, if it has been made already.
        notes: Notes to add to the study's.
    """
    judged = outcomes["policy"]
    run = judged.run
    if judgement is None:
        certify = cache(partial(certificate_of, study, plants=rest_plants))
        judgement = Judgement.of(study, judged, certify)
    assessment = judgement.assessment
    optimality = assessment.optimality

    assessments = _assess_for_comparison(study, outcomes, judgement)
    compared = {name: other for name, other in assessments.items() if name not in USUAL_RUNS}
    rows = {
        name: _run_record(study, outcome, surrogate_runs.get(name), assessments.get(name))
        for name, outcome in outcomes.items()
    }
    dispatch = simulated_dispatch_record(study, run, optimality)
    trajectories = trajectory_frames(study, _runs(outcomes), surrogate_runs)

    record = ValidationRecord(
        format=2 if compared or _needs_format_2(study, judged) else 1,
        kind="validation",
        study=study.name,
        passed=assessment.passed,
        verdict=verdict_text(study, assessment, rows["policy"], model_name(simulator, run.engine), compared),
        qualifications=assessment.qualifications,
        cautions=_cautions(study, simulator, outcomes, assessment, compared),
        simulator=simulator,
        engine=run.engine,
        nominal_hz=run.traces.nominal_hz or study.grid.frequency_hz,
        events=[EventRow(time_s=event.time_s, description=str(event)) for event in study.events],
        checks=assessment.checks,
        runs=rows,
        units=simulated_unit_rows(study, run, optimality),
        dispatch=dispatch,
        network=judgement.network,
        lines=line_records(run),
        stability=judgement.damping,
        certificate=judgement.certificate,
        curves=curve_records(study, judged.named_controller.policy, run),
        notes=[*study.notes, *notes],
        assumed=study.assumed,
        provenance=provenance(study, dispatch.solver, judged.named_controller),
        trajectories=list(trajectories),
    )
    # A field that is not set is not saved.
    if study.control_areas.has_interchange:
        record.areas = simulated_area_rows(study, run, optimality.optimum if optimality else None)
        record.ties = tie_rows(study, run)
    if run.timeline.moving:
        record.moving = MovingSpan(**run.timeline.moving._asdict())

    data = record.data()
    loops = bind_certificate(data, study, rest_plants)
    return Report(data, trajectories, loops)


def has_compared_runs(run_names: Iterable[str]) -> bool:
    """Return whether a report has runs beyond the usual three. Each of its runs then passes or fails."""
    return any(name not in USUAL_RUNS for name in run_names)


def _assess_for_comparison(
    study: Study, outcomes: Mapping[str, Outcome], judgement: Judgement
) -> dict[str, Assessment]:
    """Return every run's assessment by name if controllers are compared, and otherwise none."""
    if not has_compared_runs(outcomes):
        return {}
    return {
        name: judgement.assessment if name == "policy" else assess(study, outcome, judgement.certify)
        for name, outcome in outcomes.items()
    }


def _runs(outcomes: Mapping[str, Outcome]) -> dict[str, Run]:
    return {name: outcome.run for name, outcome in outcomes.items()}


def _run_record(
    study: Study, outcome: Outcome, surrogate_run: Run | None, assessment: Assessment | None
) -> RunRow:
    row = run_row(study, outcome.run, outcome.named_controller.label)
    row.min_damping = outcome.stability.min_damping
    row.surrogate_nadir_hz = surrogate_run.nadir_hz if surrogate_run and surrogate_run.completed else None
    row.surrogate_duration_s = float(surrogate_run.time_s[-1]) if surrogate_run else None
    if assessment:
        row.passed = assessment.passed
        row.reason = assessment.reason or None
    return row


def _cautions(
    study: Study,
    simulator: str,
    outcomes: Mapping[str, Outcome],
    judged: Assessment,
    compared: Mapping[str, Assessment],
) -> list[Caution]:
    """Return all of a report's cautions, in the order in which it shows them."""
    labels = {name: outcome.named_controller.label for name, outcome in outcomes.items()}
    cautions = [
        *judged.cautions,
        *comparison_cautions(study, _runs(outcomes), labels),
        *surrogate_cautions(study, simulator),
        *study_cautions(study),
    ]
    already_said = judged.qualifications + judged.cautions
    for name, assessment in compared.items():
        for caution in assessment.qualifications + assessment.cautions:
            # The verdict says whose modes are not assessed.
            if caution.kind != "modes" and caution not in already_said:
                cautions.append(Caution(kind=caution.kind, text=f"With '{name}': {caution.text}"))
    return cautions


def _needs_format_2(study: Study, judged: Outcome) -> bool:
    """Return whether a reader of format 1 would misread the report's checks, optimum or curves."""
    policy = judged.named_controller.policy
    return bool(
        study.settings.certificate.required
        or study.dispatch_interval_s
        or study.control_areas.has_interchange
        or judged.run.timeline.moving
        or judged.run.traces.charge is not None
        or (policy and policy.proportional_path)
    )
