"""The criteria of a verdict. A run passes if it meets every one that applies to it.

Each module has the checks of one topic, and ends with their rows of the table. A check is a function that
scores the evidence, says what it found, and says what to try next if it fails.
"""

from cosim.checks.criteria import adequacy, economics, moving_load, restoration, stability
from cosim.checks.scoring import Evidence
from cosim.records.validation import Check

CRITERIA = (
    *restoration.CRITERIA,
    *economics.CRITERIA,
    *moving_load.CRITERIA,
    *stability.CRITERIA,
    *adequacy.CRITERIA,
)
"""Every criterion, in the order of a report."""


def run_checks(evidence: Evidence) -> list[Check]:
    """Return the result of each criterion that applies to the evidence."""
    checks = (criterion.check(evidence) for criterion in CRITERIA)
    return [check for check in checks if check is not None]
