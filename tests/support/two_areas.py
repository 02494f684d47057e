"""The four-bus grid as two control areas: East is bus 2, and West has the units at buses 1 and 3."""

from functools import cache

import pandas as pd

import cosim
from tests.support.four_buses import BASE, step

AREAS = pd.DataFrame({"bus": [1, 2, 3, 4], "area": ["West", "East", "West", "west."]})
UNITS = pd.DataFrame({"bus": [1, 2, 3], "cost": [1.0, 2.0, 3.0]})


def two_areas(units=UNITS, areas=AREAS, source=BASE, **settings):
    usual = {"events": [step()], "simulation": {"step_s": 0.1}, "control": {"weight": 5.0}}
    return cosim.load_study(source, units=units, areas=areas, settings=usual | settings)


@cache
def east_and_west():
    return two_areas()
