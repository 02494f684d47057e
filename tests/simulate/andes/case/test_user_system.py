"""A system that the user has loaded through ANDES's own reader of PSS/E files."""

import andes
import pytest

import cosim
from tests.support.inspections import note_with
from tests.support.model_grids import from_dyr
from tests.support.raw_files import DYR, FAULTS, RAW, records, saved

FIFTY_HZ_RAW = RAW.replace(",1,60\n", ",1,50\n")
# ANDES adds a frequency meter for this stabiliser while it sets up.
METERED_DYR = DYR + records("2 1", "IEEEST 2 0 0 0 0 0 0 0 0 0 0 0 5 5 1 0.1 -0.1 0 0")


def loaded_by_andes(raw, dyr):
    return andes.load(str(raw), addfile=str(dyr), setup=False, no_output=True, default_config=True)


def frequencies_hz(system):
    models = [model for model in system.models.values() if "fn" in model.params]
    return {value for model in models for value in model.fn.v}


def test_fifty_hertz_reaches_every_device_of_cosims_own_system():
    system = from_dyr(METERED_DYR, FIFTY_HZ_RAW).system
    assert system.BusFreq.n == 1
    assert frequencies_hz(system) == {50}


@pytest.mark.slow
def test_fifty_hertz_reaches_every_device_of_a_users_system_once_it_is_attached(tmp_path):
    raw, _, dyr = saved(tmp_path, FIFTY_HZ_RAW, METERED_DYR)
    system = loaded_by_andes(raw, dyr)
    study = cosim.load_study(system)
    assert study.grid.frequency_hz == 50
    assert "50 Hz" in study.notes[0]
    assert [machine.id for machine in study.grid.machines] == ["1", "1"]
    assert frequencies_hz(system) == {60}

    cosim.attach(system, study, policy="linear:0.1")
    system.setup()
    assert frequencies_hz(system) == {50}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("raw", "dyr", "facts"),
    [
        ("sbase1000.raw", "base.dyr", ["impedances on 100 MVA", "1000"]),
        ("base.raw", "ggov1.dyr", ["parameters of SCRX, GGOV1"]),
        ("base.raw", "infinite.dyr", ["H = 0", "3 s"]),
        ("solar.raw", "solar.dyr", ["REECB1", "reactive control"]),
    ],
)
def test_a_users_system_keeps_andes_reading_and_is_told(raw, dyr, facts):
    system = loaded_by_andes(FAULTS / raw, FAULTS / dyr)
    study = cosim.attach(system, policy="linear:0.01").study
    assert note_with(study.notes, *facts)
    assert "/ omega" not in system.GENROU.omega.e_str  # The correction of the shaft is not applied.
