"""The star points of three-winding transformers, which no user is asked about."""

from pathlib import Path

import andes
import pytest

import cosim
from cosim.loading.consistency import check_events
from cosim.loading.economics import load_ratings
from cosim.loading.study import load_study
from cosim.study.areas import read_areas
from cosim.study.buses import named_buses, star_points
from cosim.study.events.catalog import LineTrip, LoadStep
from cosim.study.events.moving_loads import LoadProfile
from cosim.study.writing import study_files
from tests.support.errors import refused
from tests.support.grids import failed, judge
from tests.support.paths import FAULTS
from tests.support.tables import table_file, units_of

THREE_WINDING = FAULTS / "three_winding.raw"
DYR = FAULTS / "base.dyr"
AREAS = FAULTS / "areas5.csv"
REAL_BUSES = "1, 2, 3, 4, 5."


@pytest.fixture(scope="module")
def study():
    """Buses 1 to 5 in two areas, and the star point 6 of a transformer between 2, 4 and 5."""
    return load_study(THREE_WINDING, dyr=DYR, areas=AREAS, settings={"simulation": {"step_s": 0.1}})


@pytest.mark.slow
def test_a_study_with_no_area_for_a_star_point_passes(study):
    _, checks, _ = judge(study, cosim.Policy.linear(study.buses, 0.1))
    assert "interchange" in checks
    assert failed(checks) == []


def test_a_written_area_table_has_no_star_point(study):
    assert study_files(study, Path("s.toml"))[Path("s-areas.csv")] == AREAS.read_text()


def test_a_star_point_is_in_its_first_windings_area(study):
    assert read_areas(AREAS, study.grid) == (list("NSNNNS"), [])


def test_a_table_may_move_a_star_point(study):
    assert read_areas(table_file(AREAS.read_text() + "6,N\n"), study.grid) == (list("NSNNNN"), [])


@pytest.mark.slow
def test_a_star_point_of_andess_own_reader_is_recognised():
    options = {"setup": False, "no_output": True, "default_config": True}
    system = andes.load(str(THREE_WINDING), addfile=str(DYR), **options)
    assert star_points(load_study(system).grid) == {6: 2}


def test_the_area_table_is_not_asked_for_a_star_point(study):
    with refused("missing", file="t.csv", field="bus", naming="bus 5."):
        read_areas(table_file("bus,area\n1,N\n2,S\n3,N\n4,N\n"), study.grid)


def test_the_unit_table_is_offered_no_star_point(study):
    with refused("unknown", field="bus", naming=REAL_BUSES):
        units_of("bus,cost\n9,1\n", buses=named_buses(study.grid))


def test_the_rating_table_is_offered_no_star_point(study):
    with refused("unknown", field="to_bus", naming=["of 1, 3, or", "three-winding"]):
        load_ratings(table_file("from,to,rating\n2,5,100\n"), study.grid, study.case, study.dyr)


def test_a_profile_is_offered_no_star_point(study, tmp_path):
    (tmp_path / "load.csv").write_text("time,9\n0,1\n1,2\n")
    with refused("unknown", file="load.csv", field="9", naming=REAL_BUSES):
        LoadProfile(file="load.csv").with_series(study.grid, tmp_path)


@pytest.mark.parametrize(
    ("event", "offered"),
    [(LoadStep(bus=9, power_mw=1), REAL_BUSES), (LineTrip(from_bus=2, to_bus=5), "use 1, 3.")],
)
def test_an_event_is_offered_no_star_point(study, event, offered):
    with refused("unknown", field="events", naming=offered):
        check_events(study, [event], "s")
