"""Published costs for the four-bus grid, in each form that cosim reads."""

from dataclasses import replace

import numpy as np

from cosim.loading.economics import load_units
from cosim.study.grid import OnlineGenerator
from cosim.study.settings import UnitSettings
from tests.support.four_buses import base_study
from tests.support.tables import table_file

COST_TABLE = "bus,c2,c1,c0,pmin,pmax\n1,0.02,20.5,1200.5,50,300\n2,0.05,10,0,0,150\n"
GEN = "1 130 0 0 0 1 100 1 300 50;\n2 120 0 0 0 1 100 1 150 0;"
AMS = {
    "GCost": [
        {"idx": "C2", "gen": "PV_2", "csu": 9, "c2": 500, "c1": 1000, "c0": 0},
        {"gen": 1, "c2": 200, "c1": 2050, "c0": 1200.5},
    ],
    "PV": [{"idx": "PV_2", "bus": 2, "p0": 1.2, "pmax": 1.5, "pmin": 0, "td1": 1}],
    "Slack": [{"idx": 1, "bus": 1, "p0": 1.3, "pmax": 3, "pmin": 0.5}],
}


def matpower(gencost, gen=GEN):
    return f"function mpc = c\nmpc.gen = [\n{gen}\n];\nmpc.gencost = [\n{gencost}\n];\n"


def with_costs(content, name="c.csv", schedule=((1, 130.0), (2, 120.0)), table=None):
    """Return the four-bus study with these costs, and a generator for each (bus, MW) of the schedule."""
    study = base_study()
    machines = tuple(
        OnlineGenerator(f"G{index}", bus, power_mw, rating_mva=400.0)
        for index, (bus, power_mw) in enumerate(schedule)
    )
    grid = replace(study.grid, machines=machines)
    loaded = load_units(
        grid, UnitSettings(), table, table_file(content, name), None, label="s", case=study.case
    )
    return replace(
        study, grid=grid, units=loaded.units, published=loaded.published, notes=tuple(loaded.notes)
    )


def coefficients(study):
    """Return a row for each unit: a, the marginal cost at the schedule, and both limits in MW."""
    units = study.units
    return np.c_[
        units.costs.coefficient,
        units.costs.reported_marginal(np.zeros(len(units))),
        100 * units.min_pu,
        100 * units.max_pu,
    ]
