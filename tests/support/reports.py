"""One report of a whole validation, which the tests of its views share."""

from dataclasses import replace
from functools import cache

import cosim


def kundur_study(**settings):
    usual = {"tolerances": {"load_shedding_hz": 59.5}, "simulation": {"step_s": 0.1, "engine": "compiled"}}
    study = cosim.load_study("andes:kundur/kundur_full.xlsx", settings=usual | settings)
    # A given gain spares the tuning of the linear baseline.
    return replace(study, linear_gain=0.05)


@cache
def kundur_report():
    """Return a passing report with three runs in ANDES, and each of them in the surrogate."""
    return cosim.validate_study(kundur_study(), policy="linear:0.1")
