"""The room that a case's governors have, as the limits of the units that command them."""

import pandas as pd
import pytest

import cosim
from tests.support.errors import refused
from tests.support.four_buses import BASE, data, step, study_of
from tests.support.grids import failed, judge, linear
from tests.support.inspections import note_with

GOVERNOR_UNITS = pd.DataFrame({"bus": [1, 2], "cost": 1.0, "actuator": "governor"})


@pytest.mark.slow
def test_governor_units_take_their_limits_from_the_case():
    settings = {"units": {"actuator": "governor"}, "events": [step(-20.0)], "simulation": {"step_s": 0.1}}
    study = cosim.load_study("ieee14", settings=settings)
    unit = study.units.buses.index(6)
    assert study.units.min_pu[unit] == 0
    assert note_with(study.notes, "bus 6 from 0 to")
    _, checks, optimality = judge(study, linear(study, 0.02))
    assert not failed(checks)
    assert optimality.injection_mw[unit] == pytest.approx(0, abs=0.01)
    assert optimality.optimum.binding[unit]


def test_stated_limits_stand_and_wider_ones_are_named():
    study = cosim.load_study(BASE, units=GOVERNOR_UNITS.assign(max_mw=[20, 200]))
    assert 100 * study.units.max_pu == pytest.approx([20, 200])
    assert 100 * study.units.min_pu == pytest.approx([-130.6, -120], abs=0.5)
    assert note_with(study.notes, "wider", ": bus 2 from -120 to 130 MW")


@pytest.mark.slow
def test_a_unit_whose_governor_has_no_room_is_refused(tmp_path):
    case = data()
    case["TGOV1"][1] |= {"VMIN": 0.48 - 1e-9, "VMAX": 0.48 + 1e-9}
    with refused("conflict", field="actuator", naming=["bus 2", "no room"]):
        study_of(tmp_path, case, GOVERNOR_UNITS)
