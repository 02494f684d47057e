"""What a reader must know beside a verdict, although no check fails for it.

A qualification changes what the verdict means, and is part of its text. The other cautions are listed below
it. They concern one run, the comparison between runs, or the study.
"""

from cosim.checks.cautions.comparison import comparison_cautions
from cosim.checks.cautions.run import run_cautions
from cosim.checks.cautions.study import costs_caution, study_cautions, surrogate_cautions
from cosim.checks.cautions.verdict import NOT_ASSESSED, qualifications

__all__ = [
    "NOT_ASSESSED",
    "comparison_cautions",
    "costs_caution",
    "qualifications",
    "run_cautions",
    "study_cautions",
    "surrogate_cautions",
]
