"""All that a report says of the judged run alone. It is the slow part, and waits for no other run."""

from collections.abc import Callable
from dataclasses import dataclass

from cosim.checks.assessment import Assessment, Outcome, assess
from cosim.control.controller import Controller
from cosim.linear.certificate.record import Certificate
from cosim.linear.margins import stability_margins
from cosim.records.validation import Damping, ModeRow, NetworkDispatch
from cosim.study.study import Study
from cosim.validate.network import network_record

_LISTED_BELOW = 0.5
_MOST_MODES = 400

Certify = Callable[[Controller], Certificate]


@dataclass(frozen=True, eq=False)
class Judgement:
    assessment: Assessment
    certify: Certify
    """It remembers its results."""
    certificate: Certificate
    network: NetworkDispatch | None
    damping: Damping

    @classmethod
    def of(cls, study: Study, judged: Outcome, certify: Certify) -> "Judgement":
        assessment = assess(study, judged, certify)
        at_rest = assessment.optimality is not None and all(
            check.passed for check in assessment.checks if check.name == "frequency"
        )
        network = network_record(study, judged.run, assessment.optimality, at_rest=at_rest)
        return cls(
            assessment, certify, certify(judged.named_controller.controller), network, _damping(study, judged)
        )


def _damping(study: Study, judged: Outcome) -> Damping:
    floor = study.settings.tolerances.damping
    modes = sorted(judged.stability.modes, key=lambda mode: mode.damping - mode.floor)
    listed = [mode for place, mode in enumerate(modes) if mode.damping < _LISTED_BELOW or place == 0]
    # The grid's own weak modes are all listed, however many there are.
    kept = [mode for place, mode in enumerate(listed) if place < _MOST_MODES or mode.floor < floor]
    # Margins would be those of a model that is known to be wrong.
    has_margins = judged.stability.points and not study.grid.mismatch
    return Damping(
        floor=floor,
        structural_zeros=judged.stability.structural_zeros,
        sides=list(dict.fromkeys(mode.side for mode in judged.stability.modes if mode.side)),
        margins=stability_margins(judged.stability.points) if has_margins else None,
        modes=[ModeRow(**vars(mode), grid_own=mode.floor < floor) for mode in kept],
    )
