"""The sentences at the top of a validation report."""

from collections.abc import Mapping

from cosim.checks.assessment import Assessment
from cosim.core.errors import listing
from cosim.records.validation import RunRow
from cosim.report.wording import amount, number
from cosim.study.study import Study


def verdict_text(
    study: Study, assessment: Assessment, row: RunRow, model_name: str, compared: Mapping[str, Assessment]
) -> str:
    """Return the verdict on the judged run, its qualifications, and how each compared controller fares."""
    if not assessment.passed:
        finding = f"not all checks pass. {assessment.reason}"
    elif assessment.has_check("cps1"):
        finding = _pass_under_moving_load(assessment, row)
    else:
        finding = _pass_in_steady_state(study, assessment)

    sentences = [f"In {model_name}, with {row.label}, {finding}"]
    sentences += [qualification.text for qualification in assessment.qualifications]
    if compared:
        results = "; ".join(_compared_result(name, other) for name, other in compared.items())
        sentences.append(f"In comparison, {results}.")
    return " ".join(sentences)


def _pass_in_steady_state(study: Study, assessment: Assessment) -> str:
    if assessment.has_qualification("undisturbed"):
        clauses = ["frequency is nominal"]
        dispatch = "the units are at the economic dispatch"
    else:
        clauses = ["frequency returns to nominal"]
        dispatch = "the units settle at the economic dispatch"
    if study.control_areas.has_interchange:
        clauses.append("each area holds its scheduled export")
        dispatch += " of their area"
    if assessment.has_check("ratings"):
        dispatch += " (with losses, within the lines' ratings)"
    elif assessment.optimality and assessment.optimality.network:
        dispatch += " (with losses)"
    return _joined_with_damping([*clauses, dispatch], assessment)


def _pass_under_moving_load(assessment: Assessment, row: RunRow) -> str:
    rms = amount(row.rms_hz, "Hz")
    clauses = [
        f"frequency deviates by {rms} rms under the moving load",
        "CPS1 and BAAL are met" if assessment.has_check("baal") else "CPS1 is met",
    ]
    mileage = number(row.mileage_mw_per_min, 3)
    return f"{_joined_with_damping(clauses, assessment)} The units' mileage is {mileage} MW a minute."


def _joined_with_damping(clauses: list[str], assessment: Assessment) -> str:
    """Return the clauses as the end of a sentence, with one on damping if the modes were assessed."""
    if not assessment.has_qualification("modes"):
        clauses = [*clauses, "every mode meets its minimum damping"]
    return f"{', '.join(clauses[:-1])} and {clauses[-1]}."


def _compared_result(name: str, assessment: Assessment) -> str:
    result = f"'{name}' passes" if assessment.passed else f"'{name}' fails"
    scored_failures = [check.name for check in assessment.failed if check.value is not None]
    if scored_failures:
        result += f" ({listing(scored_failures)})"
    if assessment.has_qualification("modes"):
        result += ", with its modes not assessed"
    return result
