"""Matching dyr records to generators, and the account of what is left out."""

import pytest

from tests.support.errors import refused
from tests.support.power_flows import assert_notes
from tests.support.raw_files import (
    DYR,
    EXCITER,
    MACHINE,
    RAW,
    cross_compound,
    ggov1,
    ieeest,
    read,
    records,
    second_unit,
    started,
    with_records,
)


@pytest.mark.parametrize(
    ("model", "facts"),
    [("GENCLS 3 0", ["line 4", "machine"]), (ggov1(1), ["line 6", "governor"])],
    ids=["machine", "governor"],
)
def test_a_second_model_in_one_role_is_refused(model, facts):
    with refused("duplicate", file="grid.dyr", line=7, naming=facts):
        read(RAW, DYR + records("2 1", model))


def test_an_id_must_name_one_generator():
    with refused("ambiguous", file="grid.dyr", field="ID", line=4, naming=["bus 2", "2 generators", "'1'"]):
        read(with_records("generator", "2,'1',5"), DYR)


@pytest.mark.slow
def test_a_governor_without_droop_is_refused():
    with refused("unsupported", naming=["grid.dyr, line 5", "GGOV1", "2:1", "droop"]):
        started(dyr=second_unit(MACHINE, ggov1(rselect=0)))


@pytest.mark.slow
def test_a_swing_generator_that_cosim_cannot_model_is_not_blamed_on_the_file():
    with refused("unsupported", naming=["slack", "bus 1", "GENQEC"]):
        started(dyr=DYR.replace("1 'GENROU'", "1 'GENQEC'"))


def models_of_second_unit(reading):
    _, models = reading.dynamics.devices.values()
    return [device.model for device in models.values()]


def test_a_stabiliser_is_left_out_with_an_unknown_exciter():
    reading = read(RAW, second_unit(MACHINE, "ESST2A 1 2", ieeest()))
    assert models_of_second_unit(reading) == ["GENROU"]
    assert_notes(reading.dynamics.notes(), ["ESST2A (1, 120.0 MW)"], ["IEEEST (1, 120.0 MW)", "no exciter"])


def test_a_generator_with_an_unknown_machine_loses_its_controls_and_becomes_a_load():
    reading = read(RAW, second_unit("USRMDL 'MYGEN' 1 1 0 0 0 0", EXCITER, ieeest()))
    assert models_of_second_unit(reading) == []
    assert_notes(
        reading.dynamics.notes(),
        ["USRMDL MYGEN (1, 120.0 MW)"],
        ["SEXS (1, 120.0 MW)", "no machine"],
        ["IEEEST (1, 120.0 MW)", "no exciter"],
        ["negative loads", "2:1"],
    )


def test_a_classical_machine_takes_no_exciter():
    reading = read(RAW, second_unit("GENCLS 3 0", EXCITER))
    assert models_of_second_unit(reading) == ["GENCLS"]
    assert_notes(reading.dynamics.notes(), ["SEXS (1, 120.0 MW)", "left out"])


def test_records_of_no_generator_are_left_out():
    reading = read(RAW, second_unit(MACHINE) + records("3 1", MACHINE) + "0 'LDFRAL' * 1 1 1 1 /")
    assert models_of_second_unit(reading) == ["GENROU"]
    assert_notes(reading.dynamics.notes(), ["LDFRAL (1, 250.0 MW of load)"], ["(1)", "left out", "3:1"])


def test_a_stabiliser_measures_its_own_bus_if_the_remote_one_is_missing():
    reading = read(RAW, second_unit(MACHINE, EXCITER, ieeest(mode=2, remote_bus=77)))
    assert models_of_second_unit(reading) == ["GENROU", "SEXS", "IEEEST"]
    assert_notes(reading.dynamics.notes(), ["IEEEST", "own bus", "not in service"])


def test_a_cross_compound_turbine_without_its_second_machine_is_noted():
    assert_notes(
        read(RAW, second_unit(MACHINE, cross_compound("L"))).dynamics.notes(), ["IEEEG1", "one shaft"]
    )
