"""Every table may give a bus by its name, and a name is never guessed."""

from dataclasses import replace

import pandas as pd
import pytest

from cosim.loading.study import load_study
from cosim.study.buses import named_buses
from cosim.validate.policies import choose_policy
from tests.support.errors import refused
from tests.support.four_buses import base_study
from tests.support.paths import FAULTS
from tests.support.tables import units_of


def saved(folder, name, text):
    (folder / name).write_text(text)
    return folder / name


@pytest.mark.slow
def test_a_studys_tables_take_names(tmp_path):
    links = saved(tmp_path, "links.csv", "From Bus Name,To Bus Name,weight\nSouth,North,3\n")
    study = load_study(
        FAULTS / "base.raw",
        dyr=FAULTS / "base.dyr",
        units=pd.DataFrame({"Bus Name": ["South", "North"]}),
        costs=saved(tmp_path, "costs.csv", "Bus Name,c2,c1\nNorth,0.01,20\nSouth,0.02,20\n"),
        ratings=saved(tmp_path, "ratings.csv", "from,To Bus Number,To Bus Name,rating\nTown,4,x,90\n"),
        settings={"communication": {"graph": str(links)}},
    )
    assert study.buses == (2, 1)
    assert study.units.costs.coefficient == pytest.approx([0.02, 0.01])
    assert study.graph.weights.tolist() == [3]
    assert [(rating.ends, rating.limit_mva) for rating in study.ratings] == [((3, 4), 90)]


def test_a_table_of_breakpoints_takes_names(tmp_path):
    text = "bus,state_rad,command_pu\nNorth,0,0\nNorth,1,0.1\nSouth,0,0\nSouth,1,0.2\n"
    policy = choose_policy(base_study(), saved(tmp_path, "curves.csv", text)).controller
    assert dict(zip(policy.buses, policy.slopes[:, 0], strict=True)) == pytest.approx({1: 0.1, 2: 0.2})


def bus_meant_by(cell):
    """Return the bus of a unit table's cell, where buses 1 to 4 have misleading names."""
    buses = named_buses(replace(base_study().grid, bus_names=("2", "77", "TWIN", "twin")))
    return units_of(f"bus,cost\n{cell},1\n", buses=buses).buses[0]


def test_a_number_is_never_taken_for_a_name():
    assert bus_meant_by("2") == 2
    with refused("unknown", file="t.csv", field="bus", line=2, naming="'77'"):
        bus_meant_by("77")


def test_a_name_that_two_buses_have_needs_its_number():
    assert bus_meant_by("4 Twin") == 4
    with refused("ambiguous", file="t.csv", field="bus", line=2, naming=["3, 4", "'Twin'"]):
        bus_meant_by("Twin")
