"""Is frequency controlled well enough while the load moves? CPS1 and BAAL are those of NERC's BAL-001-2."""

from cosim.checks.figures.quality import Quality, can_violate_baal
from cosim.checks.scoring import Criterion, Evidence, Score, no_steady_state
from cosim.report.wording import amount, amounts

_MIN_CPS1_PERCENT = 100.0
_MORE_CAPABLE_UNITS = "give the units more reserve, faster ramps or more energy"
_STRONGER_CONTROL = f"Raise the gain, or {_MORE_CAPABLE_UNITS}."


def cps1(evidence: Evidence) -> Score:
    """Score the lowest CPS1 of any control area."""
    study = evidence.study
    run = evidence.run
    if not run.completed:
        return no_steady_state(_MIN_CPS1_PERCENT, run)

    by_area_percent = Quality(study, run).performance.cps1_percent
    lowest_percent = by_area_percent.min()
    lowest, minimum = amounts(lowest_percent, _MIN_CPS1_PERCENT, "%")
    where = study.control_areas.where(int(by_area_percent.argmin()))
    if where:
        where += ", the lowest"
    epsilon = amount(study.settings.quality.epsilon_hz, "Hz")
    message = f"CPS1 is {lowest}{where}, with an ε1 of {epsilon}."
    return Score(
        lowest_percent,
        _MIN_CPS1_PERCENT,
        if_passed=message,
        if_failed=f"{message} It must reach {minimum}.",
        next_step=_STRONGER_CONTROL,
    )


def baal(evidence: Evidence) -> Score | None:
    """Score the longest time, in consecutive minutes, that any area's ACE is beyond its limit."""
    study = evidence.study
    run = evidence.run
    if not can_violate_baal(study, run):  # A caution says so.
        return None
    allowed_minutes = study.settings.quality.baal_minutes
    if not run.completed:
        return no_steady_state(allowed_minutes, run)

    minutes_by_area = Quality(study, run).performance.baal_minutes
    longest_minutes = int(minutes_by_area.max())
    if longest_minutes:
        where = study.control_areas.where(int(minutes_by_area.argmax()))
        message = (
            f"The ACE is beyond BAAL for {longest_minutes} min in a row{where}, "
            f"where {allowed_minutes} are allowed."
        )
    else:
        message = "The ACE is within BAAL in every minute."
    return Score(
        longest_minutes, allowed_minutes, if_passed=message, if_failed=message, next_step=_STRONGER_CONTROL
    )


def band(evidence: Evidence) -> Score:
    """Score the share of the time in which any machine's frequency is outside the band."""
    study = evidence.study
    run = evidence.run
    allowed_share = study.settings.quality.outside_band
    if not run.completed:
        return no_steady_state(allowed_share, run)

    outside_share = Quality(study, run).outside_band
    outside, allowed = amounts(outside_share, allowed_share, "ratio")
    half_width = amount(study.settings.quality.band_hz, "Hz")
    message = (
        f"Frequency is more than {half_width} from nominal, at one machine or more, for {outside} of the "
        f"time, where {allowed} is allowed."
    )
    next_step = f"If it swings, lower the gain. If it drifts, raise the gain, or {_MORE_CAPABLE_UNITS}."
    return Score(outside_share, allowed_share, if_passed=message, if_failed=message, next_step=next_step)


CRITERIA = (
    Criterion(cps1, "CPS1 is met", "%", "≥", moving=True),
    Criterion(baal, "BAAL is met", "min", "≤", moving=True),
    Criterion(band, "Frequency keeps its band", "ratio", "≤", moving=True),
)
