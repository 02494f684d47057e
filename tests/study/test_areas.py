"""The area table, in the forms in which it is exported."""

import pytest

from cosim.study.areas import read_areas
from tests.support.errors import refused
from tests.support.four_buses import base_study
from tests.support.tables import table_file


@pytest.mark.parametrize(
    "text",
    [
        "Number,Name,Area Name,Area Num,Nom kV\n1,a,x,W,230\n2,b,x,E,230\n3,c,x,W,230\n4,d,x,W,69\n",
        "Bus Name;Area Name\nnorth;W\nSouth;E\nTOWN;W\n4 Mill;W\n",
    ],
)
def test_forms_of_an_area_table(text):
    assert read_areas(table_file(text), base_study().grid) == (list("WEWW"), [])


def test_rows_for_other_buses_are_left_out():
    areas, (note,) = read_areas(table_file("bus,area\n1,W\n2,E\n3,W\n4,W\n44,E\n"), base_study().grid)
    assert areas == list("WEWW")
    assert "bus 44" in note


def test_a_row_for_another_bus_is_refused_as_mistyped_if_a_bus_has_none():
    with refused("unknown", file="t.csv", field="bus", line=5, naming="'44'"):
        read_areas(table_file("bus,area\n1,W\n2,E\n3,W\n44,E\n"), base_study().grid)
