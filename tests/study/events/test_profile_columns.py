"""What a profile's headings mean on a grid."""

import pytest

from tests.support.errors import refused
from tests.support.profiles import final_mw, series_of


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("heading", "keys", "expected_mw"),
    [
        ("Load (kW) - TOWN", {}, {3: 2}),
        ("Load (bus 4) [kW]", {}, {4: 2}),
        ("3.0 (kW)", {}, {3: 2}),
        ("kW 3", {}, {3: 2}),
        ("Wind Mill (kW)", {}, {4: -2}),
        ("3 Town", {}, {3: 2000}),
        ("feeder_kw", {"columns": {"feeder_kw": "mill"}}, {4: 2}),
        ("Meter (net)", {"columns": {"meter": "solar 4 (kW)"}}, {4: -2}),
    ],
)
def test_headings_of_power(heading, keys, expected_mw):
    assert final_mw(series_of(f"time,{heading}\n0,1000\n1,3000\n", **keys)) == pytest.approx(expected_mw)


def test_wind_is_less_load_and_the_whole_load_is_spread():
    series = series_of("time,Demand (GW),Wind 4\n0,0.25,30\n60,0.26,33\n")
    assert final_mw(series) == pytest.approx({3: 8, 4: 2 - 3})


@pytest.mark.parametrize(
    ("source", "columns", "heading", "naming"),
    [
        ("time,7\n0,1\n1,2", {}, "7", "'wind 1'"),
        ("time,wind\n0,1\n1,2", {}, "wind", "wind=generation 1"),
        ("time,3,Quality\n0,1,good\n1,2,good\n", {}, "Quality", '--profile-column "3"'),
        ("scada.csv", {"System Load": "wind 9"}, "System Load (MW)", "'wind 9'"),
    ],
)
def test_a_heading_that_names_no_bus_is_refused(source, columns, heading, naming):
    with refused("unknown", field=heading, naming=naming):
        series_of(source, columns=columns)


@pytest.mark.parametrize(
    ("source", "columns", "heading", "naming"),
    [
        ("time,3 (MVAr)\n0,1\n1,2", [], "3 (MVAr)", "MW, kW or GW"),
        ("scada.csv", [], "Frequency (Hz)", '--profile-column "System Load (MW)"'),
        ("scada.csv", ["Frequency"], "Frequency (Hz)", "MW, kW or GW"),
    ],
)
def test_a_column_of_something_other_than_power_is_refused(source, columns, heading, naming):
    with refused("invalid", field=heading, naming=naming):
        series_of(source, columns=columns)


def test_the_whole_load_beside_a_part_of_it_is_refused():
    with refused("conflict", file="load.csv", field="total"):
        series_of("time,3,total\n0,1,1\n1,2,2")
