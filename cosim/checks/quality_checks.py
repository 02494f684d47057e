"""The checks of a run that ends with its load still moving."""

from cosim.checks.quality import Quality
from cosim.checks.scoring import Evidence, Score, unscored
from cosim.report.wording import amounts
from cosim.simulate.run import Run
from cosim.study.events.moving import MINUTE_S
from cosim.study.study import Study

_EARLY = "the run ended early"
_STRONGER = "Raise the gain, or give the units more reserve, faster ramps or more energy."
_LEAST_CPS1_PERCENT = 100.0


def cps1(evidence: Evidence) -> Score:
    study, run, *_ = evidence
    if not run.completed:
        return unscored(_LEAST_CPS1_PERCENT, _EARLY)
    scores = Quality(study, run).performance.cps1_percent
    value, limit = amounts(scores.min(), _LEAST_CPS1_PERCENT, "%")
    lowest = f"{study.areas.where(int(scores.argmin()))}{', the lowest' * study.areas.has_interchange}"
    words = (
        f"CPS1 is {value}{lowest}, with an ε1 of {amounts(study.settings.quality.epsilon_hz, None, 'Hz')[0]}"
    )
    return Score(
        scores.min(), _LEAST_CPS1_PERCENT, f"{words}.", f"{words}. It must reach {limit}.", _STRONGER
    )


def can_break_baal(study: Study, run: Run) -> bool:
    moving_s = run.timeline.moving.end_s - run.timeline.moving.start_s if run.timeline.moving else 0.0
    return moving_s > study.settings.quality.baal_minutes * MINUTE_S + 1e-6


def baal(evidence: Evidence) -> Score | None:
    study, run, *_ = evidence
    if not can_break_baal(study, run):  # A caution says so.
        return None
    allowed = study.settings.quality.baal_minutes
    if not run.completed:
        return unscored(allowed, _EARLY)
    minutes = Quality(study, run).performance.baal_minutes
    words = "The ACE is within BAAL in every minute."
    if longest := int(minutes.max()):
        words = (
            f"The ACE is beyond BAAL for {longest} min in a row"
            f"{study.areas.where(int(minutes.argmax()))}, where "
            f"{allowed} are allowed."
        )
    return Score(longest, allowed, words, words, _STRONGER)


def band(evidence: Evidence) -> Score:
    study, run, *_ = evidence
    settings = study.settings.quality
    if not run.completed:
        return unscored(settings.outside_band, _EARLY)
    share = Quality(study, run).outside_band
    width = amounts(settings.band_hz, None, "Hz")[0]
    value, limit = amounts(share, settings.outside_band, "ratio")
    words = (
        f"Frequency is more than {width} from nominal, at one machine or more, for {value} of the time, "
        f"where {limit} is allowed."
    )
    step = f"If it swings, lower the gain. If it drifts: {_STRONGER[0].lower()}{_STRONGER[1:]}"
    return Score(share, settings.outside_band, words, words, step)
