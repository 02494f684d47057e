"""The analysis of the judged run. It is the slow part of a report, and needs none of the other runs."""

from dataclasses import dataclass

from cosim.checks.assessment import Assessment, Certify, Outcome, assess
from cosim.linear.certificate.record import Certificate
from cosim.records.validation import Damping, NetworkDispatch
from cosim.study.study import Study
from cosim.validate.sections.modes import damping_record
from cosim.validate.sections.network import network_record


@dataclass(frozen=True, eq=False)
class Judgement:
    """All that a report says of the judged run alone.

    Attributes:
        assessment: Its checks and cautions.
        certify: The search for a certificate, for the compared controllers too. It remembers its results.
        certificate: Its stability certificate, or the reason why it has none.
        network: The AC dispatch at its end, if there is one.
        damping: Its modes and stability margins.
    """

    assessment: Assessment
    certify: Certify
    certificate: Certificate
    network: NetworkDispatch | None
    damping: Damping

    @classmethod
    def of(cls, study: Study, judged: Outcome, certify: Certify) -> "Judgement":
        """Return the analysis of a run, using `certify` to search for its certificate."""
        assessment = assess(study, judged, certify)
        frequency_restored = all(check.name != "frequency" for check in assessment.failed)
        network = network_record(study, judged.run, assessment.optimality, settled=frequency_restored)
        certificate = certify(judged.named_controller.controller)
        return cls(assessment, certify, certificate, network, damping_record(study, judged.stability))
