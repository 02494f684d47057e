"""Is the linearised closed loop well damped, and proved stable where the study requires that?"""

from cosim.checks import advice
from cosim.checks.scoring import Criterion, Evidence, Score
from cosim.core.errors import listing
from cosim.report.wording import amounts


def damping(evidence: Evidence) -> Score | None:
    """Score the damping ratio of the mode that has the smallest margin above its minimum."""
    if not evidence.stability.modes:  # A qualification of the verdict says so.
        return None
    mismatch = evidence.study.grid.mismatch
    if mismatch:
        study_minimum = evidence.study.settings.tolerances.damping
        return Score(
            None, study_minimum, if_failed=f"Not scored: {mismatch}.", next_step=advice.AFTER_MISMATCH
        )

    mode = evidence.stability.critical
    ratio, minimum = amounts(mode.damping, mode.floor, "ratio")
    behaviour = f"grows at {mode.real_per_s:.2g}/s" if mode.real_per_s > 0 else f"has {ratio} damping"
    if_failed = f"A {mode.name} {behaviour} {mode.where}, where the minimum damping is {minimum}."
    if mode.units:
        if_failed += f" The units at bus {listing(mode.units)} participate most in it."
    return Score(
        mode.damping,
        mode.floor,
        if_passed=(
            f"Every mode meets its minimum damping. The closest to it, a {mode.name}, "
            f"{behaviour} {mode.where}."
        ),
        if_failed=if_failed,
        next_step=advice.for_damping(evidence, mode),
    )


def certificate(evidence: Evidence) -> Score | None:
    """Score 1 if a stability certificate was found, and otherwise 0, in a study that requires one."""
    result = evidence.certificate
    if result is None:
        return None
    if result.status in ("not_covered", "skipped"):
        next_step = "Change that, or do without certificate.required."
        return Score(None, 1.0, if_failed=result.text, next_step=next_step)
    return Score(
        float(result.holds),
        1.0,
        if_passed=result.text,
        if_failed=result.text,
        next_step=advice.for_certificate(evidence),
    )


CRITERIA = (
    Criterion(damping, "Modes are damped", "ratio", "≥", needs_run=False),
    Criterion(certificate, "Stability is certified", "", "≥", needs_run=False),
)
