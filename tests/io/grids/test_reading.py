"""What cosim has read starts in ANDES: one grid with an awkward network, and one with awkward models."""

import pytest

from tests.support.power_flows import assert_notes
from tests.support.raw_files import (
    DYR,
    EXCITER,
    MACHINE,
    RAW,
    cross_compound,
    ieeest,
    plant_at_bus_2,
    records,
    started,
    with_dc_line,
    with_records,
)


@pytest.fixture(scope="module")
def network():
    """Bus 5 and its generator are joined to bus 2 by a switch, bus 7 is isolated, and 8 and 9 are dead.

    The load at bus 4 follows the voltage, and a DC line feeds it.
    """
    raw = RAW.replace("2,'1',120", "2,'1',60").replace("50,10,0,0,0,0", "10,1,15,4,25,-5")
    raw = with_records("bus", "5,'TWIN',230,2", "7,'OFF',230,4", "8,'DEAD',230,1", "9,'DEAD',230,1", raw=raw)
    raw = with_records("branch", "2,5,'1',0,0", "3,7,'1',0,0.1,0.5", "8,9,'1',0,0.1", raw=raw)
    raw = with_records("generator", "5,'1',60,0,999,-999,1.02,0,250", raw=raw)
    raw = with_records("load", "7,'1',1,1,1,11", "9,'1',1,1,1,4", raw=raw)
    raw = with_dc_line(mode=2, setpoint=250, raw=raw)
    return started(raw, DYR + records("5 1", MACHINE))


def test_dead_buses_do_not_reach_andes(network):
    assert network.system.Bus.idx.v == [1, 2, 3, 4, 5]


def test_andes_has_the_set_point_on_both_sides_of_a_switch(network):
    assert network.system.Bus.v.v[[1, 4]] == pytest.approx(1.02, abs=1e-5)


def test_a_dc_line_is_two_loads_in_andes(network):
    assert network.system.PQ.p0.v[2:] == pytest.approx([0.50625, -0.5])


def test_the_notes_on_the_network_reach_the_user(network):
    assert_notes(
        network.notes, ["DC lines", "50.6 MW"], ["15.0 MW", "7, 8, 9"], ["40.0 MW", "case.active_load"]
    )


@pytest.fixture(scope="module")
def plant():
    """Generator 2:1 has a step-up transformer in its record, and 2:7 is the second shaft of 2:6."""
    raw, dyr = plant_at_bus_2(
        [MACHINE],
        [MACHINE, "ESST2A 1 2", ieeest(), "TGOV1 0.05 0.3 1 0.6 2 6 0"],
        ["USRMDL 'MYGEN' 1 1 0 0 0 0", EXCITER, ieeest()],
        ["GENCLS 3 0", EXCITER],
        [MACHINE, EXCITER, ieeest(mode=2, remote_bus=77)],
        [MACHINE, cross_compound(7)],
        [MACHINE],
    )
    raw = raw.replace("250,0,0.25,0,0,", "250,0,0.25,0.002,0.1,").replace("2,'7',120", "2,'7',80")
    return started(raw, dyr)


def notes_with(case, fact):
    return [note for note in case.notes if fact in note]


def test_models_that_are_left_out_do_not_reach_andes(plant):
    counts = {name: plant.system.models[name].n for name in ("GENROU", "GENCLS", "SEXS", "IEEEST")}
    assert counts == {"GENROU": 6, "GENCLS": 1, "SEXS": 2, "IEEEST": 1}


def test_the_notes_on_the_models_reach_the_user(plant):
    notes = plant.reading.dynamics.notes()
    assert notes
    assert set(notes) <= set(plant.notes)


def test_a_step_up_transformer_in_the_generators_record_adds_to_the_machine(plant):
    assert plant.system.GENROU.xd2.vin[1] == pytest.approx(0.35)
    assert plant.system.GENROU.ra.vin[1] == pytest.approx(0.002)
    assert_notes(notes_with(plant, "RT, XT"), ["2:1"])


def test_a_start_beyond_a_limit_moves_it_and_says_so(plant):
    assert plant.system.TGOV1.VMIN.v[1] == pytest.approx(1.2)
    assert_notes(notes_with(plant, "VMIN"), ["TGOV1_2"])


def test_a_cross_compound_turbine_drives_both_machines(plant):
    governor = plant.system.IEEEG1
    (second_machine,) = governor.syn2.v
    assert second_machine == "GENROU_7"
    assert governor.PLP.v[0] == pytest.approx(0.8)
