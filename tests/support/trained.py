"""The four-bus grid from its raw file, with a training that takes a moment."""

from dataclasses import replace
from functools import cache

import cosim
from tests.support.grids import changed
from tests.support.paths import FAULTS

QUICK_TRAINING = {"epochs": 2, "batch": 2, "horizon_s": 0.4, "segments": 2}
TRAINED_WEIGHT = 0.25


@cache
def quick_study():
    """Return the study, whose consensus weight is assumed."""
    settings = {"training": QUICK_TRAINING, "simulation": {"step_s": 0.1, "limit_s": 6.0}}
    return cosim.load_study(FAULTS / "base.raw", dyr=FAULTS / "base.dyr", settings=settings)


def stating_weight(weight):
    return replace(changed(quick_study(), control={"weight": weight}), assumed={})


@cache
def trained_policy():
    """Return a policy that was trained with another weight than `quick_study` assumes."""
    return cosim.train_policy(stating_weight(TRAINED_WEIGHT))
