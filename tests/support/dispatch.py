"""Units to dispatch, and a solver executable."""

import shutil
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from cosim.study.units import Units

# Not Ipopt, but an executable that speaks its protocol. The script on PATH takes a second to start it.
POUNCE = shutil.which("pounce", path=Path(find_spec("pounce").origin).with_name("bin"))


def make_units(costs, min_mw=-np.inf, max_mw=np.inf, base_mva=100.0, buses=None):
    """Return a unit for each cost, by default at buses 1, 2 and so on. A limit is for all, or for each."""
    count = len(costs.zeta)
    return Units(
        buses=buses or tuple(range(1, count + 1)),
        costs=costs,
        min_pu=np.broadcast_to(min_mw, count) / base_mva,
        max_pu=np.broadcast_to(max_mw, count) / base_mva,
        governed=np.zeros(count, dtype=bool),
        base_mva=base_mva,
    )


def in_areas(units, **members):
    """Return the units divided into control areas, each given by its name and the indices of its units."""
    area = np.zeros(len(units), dtype=int)
    for index, its_units in enumerate(members.values()):
        area[its_units] = index
    return units.in_areas(tuple(members), area)
