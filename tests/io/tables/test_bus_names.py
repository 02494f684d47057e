"""Buses by name in every table, exported lists of areas, and the star points that no user is asked about."""

from dataclasses import replace
from functools import cache

import andes
import pandas as pd
import pytest

import cosim
from cosim.loading.consistency import check_events
from cosim.loading.economics import load_ratings
from cosim.study.areas import read_areas
from cosim.study.buses import named_buses, star_points
from cosim.study.events.catalog import LineTrip, LoadStep
from cosim.study.events.moving_loads import LoadProfile
from cosim.study.settings import UnitSettings
from cosim.study.tables.units import read_units
from cosim.validate import workflow
from cosim.validate.policies import choose_policy
from tests.support.four_buses import base_study
from tests.support.grids import command
from tests.support.raw_files import FAULTS

THREE_WINDING = FAULTS / "three_winding.raw"
DYR = FAULTS / "base.dyr"


@cache
def with_star_point():
    """Buses 1 to 5, and the star point 6 of a transformer between 2, 4 and 5."""
    return cosim.load_study(THREE_WINDING, dyr=DYR)


def saved(folder, text, name="table.csv"):
    (folder / name).write_text(text)
    return folder / name


def test_a_star_point_needs_no_area(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(workflow, "tuned_gain", lambda *_, **__: 0.05)
    areas = f"control.areas={FAULTS / 'areas5.csv'}"
    flags = ("--dyr", DYR, "--set", areas, "--policy", "linear:0.1", "--out", tmp_path)
    status, out, _ = command(capsys, "validate", THREE_WINDING, *flags, "--set", "simulation.engine=compiled")
    assert status == 0 and "PASSED" in out
    assert (tmp_path / "three_winding-areas.csv").read_text() == (FAULTS / "areas5.csv").read_text()


def test_a_star_point_is_in_its_first_windings_area_unless_a_table_says_otherwise(tmp_path):
    grid = with_star_point().grid
    assert read_areas(FAULTS / "areas5.csv", grid) == (list("NSNNNS"), [])
    with_row = saved(tmp_path, (FAULTS / "areas5.csv").read_text() + "6,N\n")
    assert read_areas(with_row, grid) == (list("NSNNNN"), [])


def test_a_star_point_of_andess_own_reader_is_recognised():
    options = {"setup": False, "no_output": True, "default_config": True}
    system = andes.load(str(THREE_WINDING), addfile=str(DYR), **options)
    assert star_points(cosim.load_study(system).grid) == {6: 2}


def test_no_message_offers_a_star_point(tmp_path):
    study = with_star_point()
    grid = study.grid

    def refusal(action, *arguments):
        with pytest.raises(cosim.InputError) as error:
            action(*arguments)
        return str(error.value)

    def table(text):
        return saved(tmp_path, text)

    assert "no area for bus 5. " in refusal(read_areas, table("bus,area\n1,N\n2,S\n3,N\n4,N\n"), grid)
    units = table("bus,cost\n9,1\n")
    assert refusal(read_units, units, named_buses(grid), 100, UnitSettings()).endswith("1, 2, 3, 4, 5.")
    ratings = table("from,to,rating\n2,5,100\n")
    assert "Use one of 1, 3, or" in refusal(load_ratings, ratings, grid, study.case, study.dyr)
    profile = LoadProfile(file=table("time,9\n0,1\n1,2\n").name)
    assert "which are 1, 2, 3, 4, 5. " in refusal(profile.with_series, grid, tmp_path)
    assert refusal(check_events, study, [LoadStep(bus=9, power_mw=1)], "s").endswith("1, 2, 3, 4, 5.")
    assert refusal(check_events, study, [LineTrip(from_bus=2, to_bus=5)], "s").endswith("use 1, 3.")


def test_exported_areas_and_a_profile_by_name_are_read():
    events = [{"type": "load_profile", "file": str(FAULTS / "by_name.csv")}]
    settings = {"control": {"areas": str(FAULTS / "exported_areas.csv")}, "events": events}
    study = cosim.load_study(FAULTS / "town.raw", dyr=FAULTS / "deadbands.dyr", settings=settings)
    assert study.areas.names == (1, 2)
    assert study.areas.of_bus.tolist() == [0, 1, 0]
    assert study.events[0].load_mw(60) == {3: 4}


@pytest.mark.parametrize(
    "text",
    [
        "Number,Name,Area Name,Area Num,Nom kV\n1,a,x,W,230\n2,b,x,E,230\n3,c,x,W,230\n4,d,x,W,69\n",
        "Bus Name;Area Name\nnorth;W\nSouth;E\nTOWN;W\n4 Mill;W\n",
    ],
)
def test_forms_of_an_area_table(tmp_path, text):
    assert read_areas(saved(tmp_path, text), base_study().grid) == (list("WEWW"), [])


def test_rows_for_other_buses_are_left_out_unless_a_bus_is_missing(tmp_path):
    grid = base_study().grid
    areas, (note,) = read_areas(saved(tmp_path, "bus,area\n1,W\n2,E\n3,W\n4,W\n44,E\n"), grid)
    assert areas == list("WEWW") and "bus 44" in note
    with pytest.raises(cosim.InputError, match="row 5, column 'bus': '44' is not one of"):
        read_areas(saved(tmp_path, "bus,area\n1,W\n2,E\n3,W\n44,E\n"), grid)


def test_every_table_takes_names(tmp_path):
    links = saved(tmp_path, "From Bus Name,To Bus Name,weight\nSouth,North,3\n", "links.csv")
    study = cosim.load_study(
        FAULTS / "base.raw",
        dyr=DYR,
        units=pd.DataFrame({"Bus Name": ["South", "North"]}),
        costs=saved(tmp_path, "Bus Name,c2,c1\nNorth,0.01,20\nSouth,0.02,20\n", "costs.csv"),
        ratings=saved(tmp_path, "from,To Bus Number,To Bus Name,rating\nTown,4,x,90\n", "ratings.csv"),
        settings={"communication": {"graph": str(links)}},
    )
    assert dict(zip(study.buses, study.units.costs.coefficient, strict=True)) == pytest.approx(
        {1: 0.01, 2: 0.02}
    )
    assert study.graph.weights.tolist() == [3]
    assert [(rating.ends, rating.limit_mva) for rating in study.ratings] == [((3, 4), 90)]

    curves = saved(tmp_path, "bus,state_rad,command_pu\nNorth,0,0\nNorth,1,0.1\nSouth,0,0\nSouth,1,0.2\n")
    policy = choose_policy(study, curves).controller
    assert dict(zip(policy.buses, policy.slopes[:, 0], strict=True)) == pytest.approx({1: 0.1, 2: 0.2})


def test_a_name_is_never_guessed(tmp_path):
    buses = named_buses(replace(base_study().grid, bus_names=("2", "77", "TWIN", "twin")))

    def unit_at(cell):
        return read_units(saved(tmp_path, f"bus,cost\n{cell},1\n"), buses, 100, UnitSettings()).buses

    assert unit_at("2") == (2,)
    assert unit_at("4 Twin") == (4,)
    with pytest.raises(cosim.InputError, match="'77' is not one of"):
        unit_at("77")
    with pytest.raises(cosim.InputError, match="row 2, column 'bus': buses 3, 4 are all named 'Twin'"):
        unit_at("Twin")
