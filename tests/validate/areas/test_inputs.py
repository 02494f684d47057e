"""How a study's control areas are completed, and which are refused."""

import numpy as np
import pandas as pd
import pytest

import cosim
from tests.support.errors import refused
from tests.support.four_buses import data, loaded
from tests.support.grids import changed, write_case
from tests.support.two_areas import AREAS, east_and_west, two_areas


def has_note(study, *facts):
    return any(all(fact in note for fact in facts) for note in study.notes)


def test_the_bias_is_the_droop_of_each_areas_machine():
    areas = east_and_west().areas
    assert areas.names == ("East", "West")
    assert areas.bias_mw_per_hz == pytest.approx(np.array([250, 300]) / 0.05 / 60, rel=0.01)


def test_a_bias_can_be_given_in_any_letter_case():
    assert two_areas(control={"bias_mw_per_hz": {"WEST": 40}}).areas.bias_mw_per_hz[1] == 40


@pytest.mark.slow
def test_an_area_without_a_unit_joins_its_neighbour():
    study = two_areas(areas=AREAS.assign(area=[1, 2, 1, 3]))
    assert study.control_areas.names == (1, 2)
    assert has_note(study, "Area 3", "area 1")


def test_a_case_with_one_area_has_no_interchange():
    study = two_areas(areas="case")
    assert not study.control_areas.has_interchange
    assert has_note(study, "no interchange")


@pytest.mark.parametrize("graph", ["ring", "complete", "lines"])
def test_a_derived_graph_has_no_link_between_areas(graph):
    assert two_areas(communication={"graph": graph}).graph.links.tolist() == [[0, 2]]


def with_links(folder, rows):
    path = folder / "links.csv"
    path.write_text(f"from,to\n{rows}")
    return two_areas(communication={"graph": str(path)})


def test_a_given_link_between_areas_is_left_out(tmp_path):
    study = with_links(tmp_path, "1,2\n1,3\n")
    assert study.graph.links.tolist() == [[0, 2]]
    assert has_note(study, "between areas", "1-2")


def test_an_area_that_is_connected_only_through_another_is_refused(tmp_path):
    with refused("invalid", field="communication.graph", naming=["area West", "bus 3", "bus 1"]):
        with_links(tmp_path, "1,2\n2,3\n")


BUS_1_TWICE = pd.concat([AREAS, AREAS[:1].assign(area="East")])
TO_NOWHERE = {"type": "schedule_change", "from_area": "East", "to_area": 9, "power_mw": 1}


@pytest.mark.parametrize(
    ("options", "kind", "field", "facts"),
    [
        ({"areas": AREAS[:3]}, "missing", "bus", ["bus 4"]),
        ({"areas": BUS_1_TWICE}, "duplicate", "area", ["bus 1", "West"]),
        ({"areas": "zones"}, "unknown", "control.areas", ["'case'"]),
        (
            {"control": {"bias_mw_per_hz": {"North": 9}}},
            "unknown",
            "control.bias_mw_per_hz",
            ["North", "East, West"],
        ),
        (
            {"areas": None, "control": {"bias_mw_per_hz": {"1": 9}}},
            "conflict",
            "control.bias_mw_per_hz",
            ["control areas"],
        ),
        ({"dispatch": {"interval_s": 5}}, "unsupported", "dispatch.interval_s", ["control.areas"]),
        ({"events": [TO_NOWHERE]}, "unknown", "events", ["East, West"]),
    ],
)
def test_what_cannot_work_is_refused_by_name(options, kind, field, facts):
    with refused(kind, field=field, naming=facts):
        two_areas(**options)


def test_a_case_that_has_a_bus_without_an_area_is_refused(tmp_path):
    case = data()
    case["Bus"][3]["area"] = None
    with refused("missing", field="control.areas", naming="bus 4"):
        two_areas(areas="case", source=write_case(tmp_path, case))


def test_training_on_the_swing_surrogate_is_refused():
    with refused("unsupported", field="control.areas", naming="swing"):
        cosim.train_policy(changed(east_and_west(), training={"surrogate": "swing"}))


def case_with_a_fifth_bus():
    case = data()
    case["Bus"].append(case["Bus"][3] | {"idx": 5, "name": "5"})
    return case


def test_a_jumper_as_a_tie_is_refused(tmp_path):
    case = case_with_a_fifth_bus() | {"Jumper": [{"idx": "Jumper_1", "bus1": 4, "bus2": 5}]}
    areas = pd.DataFrame({"bus": [1, 2, 3, 4, 5], "area": [1, 2, 1, 1, 2]})
    with refused("unsupported", field="control.areas", naming="Jumper_1"):
        two_areas(areas=areas, source=write_case(tmp_path, case))


def test_a_system_with_a_bus_that_the_studys_areas_lack_is_refused(tmp_path):
    case = case_with_a_fifth_bus()
    case["Line"].append(case["Line"][3] | {"idx": "Line_5", "name": "Line_5", "bus1": 4, "bus2": 5})
    with refused("conflict", field="control.areas", naming="bus 5"):
        cosim.attach(loaded(write_case(tmp_path, case)), east_and_west(), policy="none")
