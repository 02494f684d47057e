"""A study's units and its communication graph, in one control area and in several."""

import pandas as pd
import pytest

from cosim.loading.areas import load_areas
from cosim.loading.communication import load_graph
from tests.support.four_buses import base_study


def divided(bus_areas):
    """Return the areas and units of the four-bus study, whose units are at buses 1 and 2."""
    study = base_study()
    table = None if bus_areas is None else pd.DataFrame({"bus": [1, 2, 3, 4], "area": list(bus_areas)})
    return load_areas(table, study.grid, study.units, study.settings, "s")


@pytest.mark.parametrize(
    ("bus_areas", "metered", "unit_areas"),
    [
        (None, (), [0, 0]),
        ("WWWW", (), [0, 0]),
        ("WWEE", (), [0, 0]),
        ("WEWW", ("E", "W"), [1, 0]),
    ],
    ids=["no table", "one area", "an area without a unit", "two areas"],
)
def test_the_units_are_in_the_studys_areas(bus_areas, metered, unit_areas):
    loaded = divided(bus_areas)
    assert loaded.areas.metered == metered
    assert loaded.units.areas == metered
    assert loaded.units.area_count == len(loaded.areas)
    assert loaded.units.area.tolist() == unit_areas


@pytest.mark.parametrize("graph_name", ["lines", "ring", "complete"])
@pytest.mark.parametrize(("bus_areas", "links"), [(None, [[0, 1]]), ("WEWW", [])])
def test_only_units_of_one_area_are_linked(graph_name, bus_areas, links):
    loaded = divided(bus_areas)
    graph, _ = load_graph(graph_name, base_study().grid, loaded.units, loaded.areas, "s")
    assert graph.links.tolist() == links
