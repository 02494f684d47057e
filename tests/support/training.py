"""Studies that train in a moment, and their trained policies."""

from dataclasses import replace
from functools import cache

import pandas as pd

from cosim import load_study, train_policy
from tests.support.four_buses import BASE, step
from tests.support.grids import plain

QUICK = {"batch": 8, "horizon_s": 5.0, "step_s": 0.05, "segments": 2, "epochs": 40, "max_step_mw": 20.0}
BUDGET_MW_PER_MIN = 4.0
_UNITS = pd.DataFrame({"bus": [1, 2, 3], "cost": [1.0, 2.0, 3.0]})
_CONTROL = {"weight": 5.0, "proportional": True}


def for_rises_only(study):
    """The study with only the linearisation that a rise in load meets, which halves the work."""
    descriptor = replace(study.grid.descriptor, load_signs=(1, -1))
    return replace(study, grid=replace(study.grid, descriptors=(descriptor,)))


@cache
def ieee14_study():
    return for_rises_only(plain())


@cache
def proportional_study():
    """Four buses and three units, with a proportional path."""
    settings = {"events": [step()], "control": _CONTROL, "training": QUICK}
    return load_study(BASE, units=_UNITS, settings=settings)


@cache
def noisy_study():
    """`proportional_study` under load noise and meter noise, with a mileage budget."""
    settings = {
        "events": [{"type": "load_noise", "power_mw": 0.5, "duration_s": 900.0}],
        "meters": {"noise_hz": 0.001},
        "control": _CONTROL,
        "training": QUICK | {"mileage_budget_mw_per_min": BUDGET_MW_PER_MIN},
    }
    return load_study(BASE, units=_UNITS, settings=settings)


@cache
def trained(study, kind="network", epochs=None):
    return train_policy(study, kind=kind, epochs=epochs)
