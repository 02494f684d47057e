"""A limit that the power flow starts a device beyond is moved to that point and named, and no other is."""

import numpy as np
import pytest

from cosim.core.errors import InputError
from tests.support.raw_files import FAULTS, MACHINE, second_unit, started

VOLTAGE_PU = 1.02
POWER_PU = 1.2


def stays_at_rest(system):
    start = system.dae.xy.copy()
    system.TDS.config.tf = 0.3
    system.TDS.config.tstep = 0.1
    system.TDS.config.no_tqdm = 1
    return system.TDS.run() and np.abs(system.dae.xy - start).max() < 1e-4


def test_a_gas_turbines_load_limit_is_moved_and_named():
    case = started(dyr=(FAULTS / "gast_load_limit.dyr").read_text())
    assert case.system.GAST.AT.v[0] == pytest.approx(POWER_PU)
    assert case.notes[0].endswith("moved to that point: AT of GAST_1.")
    assert stays_at_rest(case.system)


def test_a_ceiling_that_the_start_is_inside_stays():
    case = started(dyr=(FAULTS / "dc2a_ceiling.dyr").read_text())
    assert case.system.ESDC2A.VRMAX.v[0] == 5
    assert case.system.ESDC2A.VRU.v[0] == pytest.approx(5 * VOLTAGE_PU)
    assert not case.notes


# Each record, and each moved limit as a function of the field voltage. At rest that is the field current too.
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


@pytest.mark.parametrize(("record", "limits"), BEYOND, ids=[record.split()[0] for record, _ in BEYOND])
def test_a_limit_that_andes_would_not_move_is_moved_and_named(record, limits):
    case = started(dyr=second_unit(MACHINE, record))
    model = case.system.models[record.split()[0]]
    expected = limits(case.system.GENROU.vf0.v[1])
    assert {name: model.params[name].v[0] for name in expected} == pytest.approx(expected, rel=1e-4)
    named = case.notes[0].removesuffix(".").split("point: ")[1].split("; ")
    assert sorted(named) == sorted(f"{name} of {model.idx.v[0]}" for name in expected)
    assert stays_at_rest(case.system)


def test_a_moved_limit_has_the_name_that_the_record_gives_it():
    case = started(dyr=second_unit(MACHINE, "IEEET1 0 40 0.06 1 -3 1 0.5 0.05 1 0 0 0 0 0"))
    assert case.notes[0].endswith(": VRMAX of IEEET1_2.")


def test_a_limit_that_cannot_be_moved_is_named_in_the_refusal():
    converter = "REGCA1 0 0.02 10 0.9 0.5 1.2 1.2 0.8 0.4 -1.3 0.02 0.7 99 -99 1"
    control = "REECB1 0 0 0 0 0 -99 99 0.03 0 0 0 1.1 -1.1 0 0.05 0.6 -0.6 1.1 0.9 0 0.5 3 20 0.02 99 -99 1 0"
    with pytest.raises(InputError, match="on or beyond Ipmax of REECB1_1"):
        started(dyr=second_unit(converter, f"{control} 0.3 0.02"))
