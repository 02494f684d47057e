"""Studies, plants and reports for the tests of the certificate."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy import linalg

from tests.support import four_buses


@cache
def certified_report():
    """A short script run on the four-bus grid, whose certificate holds."""
    system = four_buses.more_load(four_buses.loaded(), time_s=0.1)
    return four_buses.run_to(four_buses.started(system), 0.5)


def with_limits(study, count):
    """The study with an upper limit of 0.5 p.u. on its first `count` units."""
    max_pu = np.where(np.arange(len(study.buses)) < count, 0.5, np.inf)
    return replace(study, units=replace(study.units, max_pu=max_pu))


def with_hidden_mode(plant, block):
    """The plant with further states, which the units neither see nor move."""
    more_rows = ((0, len(block)), (0, 0))
    more_columns = ((0, 0), (0, len(block)))
    return replace(
        plant,
        a=linalg.block_diag(plant.a, block),
        unit_input=np.pad(plant.unit_input, more_rows),
        load_input=np.pad(plant.load_input, more_rows),
        meter_output=np.pad(plant.meter_output, more_columns),
        speed_output=np.pad(plant.speed_output, more_columns),
    )
