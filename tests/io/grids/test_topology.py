"""Which part of a network is energised, and which plant takes the balance."""

from tests.support.errors import refused
from tests.support.power_flows import assert_notes, assert_same_flow, output_mva
from tests.support.raw_files import RAW, read, started, with_records


def test_isolated_and_dead_buses_are_left_out_with_their_load():
    raw = with_records("bus", "7,'OFF',230,4", "8,'DEAD',230,1", "9,'DEAD',230,1")
    raw = with_records("branch", "3,7,'1',0,0.1,0.5", "8,9,'1',0,0.1", raw=raw)
    raw = with_records("load", "7,'1',1,1,1,11", "9,'1',1,1,1,4", raw=raw)
    assert_same_flow(raw)
    assert list(read(raw).topology.position) == [1, 2, 3, 4]
    assert_notes(read(raw).notes(), ["15.0 MW of load", " 0.0 MW of generation", "7, 8, 9"])


def test_two_energised_islands_are_refused():
    raw = with_records("bus", "8,'A',230,3", "9,'B',230,1")
    raw = with_records("branch", "8,9,'1',0,0.1", raw=raw)
    raw = with_records("generator", "8,'1',0", raw=raw)
    with refused("unsupported", file="grid.raw", naming=["2 islands", "8, 9"]):
        started(raw)


def test_another_plant_stands_in_for_a_swing_bus_without_one():
    raw = RAW.replace("0,0.25,0,0,1,1,100,300", "0,0.25,0,0,1,0,100,300")
    assert output_mva(raw, "2:1").real > 250
    assert_notes(read(raw).notes(), ["Swing bus 1", "at bus 2"])


def test_a_grid_with_no_generator_in_service_is_refused():
    with refused("no_operating_point", file="grid.raw", naming="no generator"):
        read(RAW.replace("0,0.25,0,0,1,1,100", "0,0.25,0,0,1,0,100"))
