"""A limit that the power flow starts a device beyond is moved to that point and named, and no other is."""

import numpy as np
import pytest

from tests.support.errors import refused
from tests.support.model_grids import CONVERTER, from_dyr
from tests.support.raw_files import FAULTS, MACHINE, second_unit

VOLTAGE_PU = 1.02
POWER_PU = 1.2


def stays_in_steady_state(system):
    start = system.dae.xy.copy()
    system.TDS.config.tf = 0.3
    system.TDS.config.tstep = 0.1
    system.TDS.config.no_tqdm = 1
    assert system.TDS.run()
    return np.abs(system.dae.xy - start).max() < 1e-4


def named_limits(case):
    """The limits in the case's one note, each as "NAME of DEVICE"."""
    (note,) = case.notes
    assert note.kind == "start"
    listed = note.removesuffix(".").rsplit(": ", 1)[1]
    return sorted(listed.split("; "))


@pytest.mark.slow
def test_a_gas_turbines_load_limit_is_moved_and_named():
    case = from_dyr((FAULTS / "gast_load_limit.dyr").read_text())
    assert case.system.GAST.AT.v[0] == pytest.approx(POWER_PU)
    assert named_limits(case) == ["AT of GAST_1"]
    assert stays_in_steady_state(case.system)


def test_a_ceiling_that_the_start_is_inside_stays():
    case = from_dyr((FAULTS / "dc2a_ceiling.dyr").read_text())
    assert case.system.ESDC2A.VRMAX.v[0] == 5
    assert case.system.ESDC2A.VRU.v[0] == pytest.approx(5 * VOLTAGE_PU)
    assert not case.notes


# Each record, and each moved limit as a function of the field voltage, which is the field current too.
BEYOND = [
    ("ESDC2A 0 50 0.05 0 0 1 -5 1 0.5 0.05 1 0 0 0 0 0", lambda field: {"VRMAX": field / VOLTAGE_PU}),
    ("ESDC2A 0 50 0.05 0 0 5 4 1 0.5 0.05 1 0 0 0 0 0", lambda field: {"VRMIN": field / VOLTAGE_PU}),
    ("EXDC2 0 50 0.05 0 0 1 -5 1 0.5 0.05 1 0 0 0 0 0", lambda field: {"VRMAX": field / VOLTAGE_PU}),
    ("EXAC4 0 0.001 -1 1 10 200 0.02 1 -4 0.1", lambda field: {"VIMAX": field / 200, "VRMAX": 1.1 * field}),
    (
        "EXST1 0 0.001 -1 1 10 200 0.1 1 -5 0.1 0 1",
        lambda field: {"VIMAX": field / 200, "VRMAX": 1.1 * field / VOLTAGE_PU},
    ),
    (
        "ESST1A 1 1 0.02 0.001 -1 1 10 0 0 200 0.02 9 -9 1 -7 0.1 0 1 0 5",
        lambda field: {"VIMAX": field / 200, "VRMAX": 1.1 * field / VOLTAGE_PU},
    ),
    (
        "ESST3A 0.02 0.001 -1 8 1 5 200 0.02 10 -10 1 6 0 1 0.1 0 6 0 0.4 1 0",
        lambda field: {"VMMAX": field, "VIMAX": (field / 8 + field) / 200},
    ),
    ("IEEET3 0.02 120 0.15 2 -2 0.5 0.02 0.56 1.3 0.1 1 1", lambda field: {"VBMAX": field}),
    ("IEESGO 0.1 0 0.2 0.3 5 0.4 20 0.7 0.4 0.3 0", lambda _: {"PMAX": POWER_PU}),
    ("IEESGO 0.1 0 0.2 0.3 5 0.4 20 0.7 0.4 1 0.6", lambda _: {"PMIN": POWER_PU}),
]


@pytest.mark.slow
@pytest.mark.parametrize(("record", "limits"), BEYOND, ids=[record.split()[0] for record, _ in BEYOND])
def test_a_limit_that_andes_would_not_move_is_moved_and_named(record, limits):
    case = from_dyr(second_unit(MACHINE, record))
    model = case.system.models[record.split()[0]]
    expected = limits(case.system.GENROU.vf0.v[1])
    assert {name: model.params[name].v[0] for name in expected} == pytest.approx(expected, rel=1e-4)
    assert named_limits(case) == sorted(f"{name} of {model.idx.v[0]}" for name in expected)
    assert stays_in_steady_state(case.system)


def test_a_moved_limit_has_the_name_that_the_record_gives_it():
    case = from_dyr(second_unit(MACHINE, "IEEET1 0 40 0.06 1 -3 1 0.5 0.05 1 0 0 0 0 0"))
    assert named_limits(case) == ["VRMAX of IEEET1_2"]


@pytest.mark.slow
def test_a_limit_that_cannot_be_moved_is_named_in_the_refusal():
    current_limit_pu = 0.3
    control = (
        "REECB1 0 0 0 0 0 -99 99 0.03 0 0 0 1.1 -1.1 0 0.05 0.6 -0.6 1.1 0.9 0 0.5 3 20 0.02 99 -99 1 0 "
        f"{current_limit_pu} 0.02"
    )
    with refused("no_operating_point", file="grid.raw", naming="Ipmax of REECB1_1"):
        from_dyr(second_unit(CONVERTER, control))
