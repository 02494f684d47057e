"""The linear model of every dynamic model, against ANDES's own simulation of a small step of load.

The grid has two machines, and the speed and the voltage of each are compared, so it tests two at a time.
"""

from itertools import chain, cycle

import pytest

from cosim.io.grids.dyr.layouts import LAYOUTS, Role
from cosim.simulate.andes.generated_code import new_system
from cosim.simulate.andes.linearize.descriptors import linearize
from tests.support.model_grids import (
    EXCITER_RECORDS,
    GOVERNOR_RECORDS,
    INVERTER_RECORDS,
    SUPPLEMENTARY_RECORDS,
    from_case,
    from_inverter_records,
    from_records,
    with_controls,
    with_controls_on_both,
    with_inverter,
)
from tests.support.responses import linear_model_error

SEXS = EXCITER_RECORDS[-1]
DC_EXCITERS = ("EXDC2", "IEEEX1", "ESDC2A", "IEEET1", "IEEET3")
AC_EXCITERS = ("EXAC1", "EXAC2", "EXAC4", "AC8B", "ESAC1A", "ESAC5A")
STATIC_EXCITERS = ("EXST1", "ESST3A", "ESST4B", "ESST1A", "SEXS")
EXCITERS = (*DC_EXCITERS, *AC_EXCITERS, *STATIC_EXCITERS)
THERMAL_GOVERNORS = ("TG2", "TGOV1", "TGOV1DB", "TGOV1N", "TGOV1NDB", "IEEEG1", "IEESGO", "GAST")
GOVERNORS = (*THERMAL_GOVERNORS, "HYGOV", "HYGOVDB", "HYGOV4")
SUPPLEMENTARY = ("IEEEST", "ST2CUT", "IEEEVC")
CONVERTERS = ["REGCP1", "REGCV1", "REGCV2", "REGF1", "REGF2", "REGF3", "PVD1", "ESD1", "EV1", "EV2"]
INVERTERS = [
    *((model,) for model in CONVERTERS),
    *(("REGCA1", control) for control in ("REECA1E", "REECA1G", "REECB1")),
    ("REGCA1", "REECA1", "REPCA1", "WTDS"),
    ("REGCA1", "REECA1", "WTDTA1", "WTARA1", "WTPTA1", "WTTQA1"),
]


def name_of(record):
    return record.split()[0]


def names_of(records):
    return "-".join(map(name_of, records))


def in_twos(controls):
    """The controls of each grid's two machines. An odd one out shares its grid with the first."""
    controls = list(controls)
    if len(controls) % 2:
        controls.append(controls[0])
    return list(zip(controls[::2], controls[1::2], strict=True))


def assert_follows_andes(system):
    descriptors = linearize(system, nudged=True)
    assert [descriptor.mismatch for descriptor in descriptors] == [None] * len(descriptors)
    # So small a step stays inside any deadband.
    inside = [descriptor for descriptor in descriptors if not descriptor.load_signs]
    descriptor = (inside or descriptors)[0]
    takes_a_rate = descriptor.time_constants[-1] > 0
    if takes_a_rate:  # ANDES takes a time derivative over its last step, which must then be short.
        error = linear_model_error(system, descriptor, step_s=0.01, end_s=1.5)
    else:
        error = linear_model_error(system, descriptor)
    assert error < 0.02


@pytest.mark.slow
@pytest.mark.parametrize(
    ("first", "second"), in_twos(zip(EXCITER_RECORDS, cycle(GOVERNOR_RECORDS))), ids=names_of
)
def test_exciters_and_governors_of_a_dyr_file(first, second):
    assert_follows_andes(from_records(first, second))


@pytest.mark.slow
@pytest.mark.parametrize(("first", "second"), in_twos(SUPPLEMENTARY_RECORDS), ids=lambda record: record[:8])
def test_stabilisers_and_compensators_of_a_dyr_file(first, second):
    governor = "TGOV1 0.05 0.3 1 0 2 6 0"
    assert_follows_andes(from_records([SEXS, governor, first], [SEXS, second]))


@pytest.mark.slow
@pytest.mark.parametrize("records", INVERTER_RECORDS, ids=("solar", "wind"))
def test_inverters_of_a_dyr_file(records):
    assert_follows_andes(from_inverter_records(*records))


@pytest.mark.parametrize(("first", "second"), in_twos(zip(EXCITERS, cycle(GOVERNORS))), ids=names_of)
def test_exciters_and_governors_of_an_andes_case(first, second):
    assert_follows_andes(from_case(with_controls_on_both(first, second)))


@pytest.mark.slow
@pytest.mark.parametrize("model", SUPPLEMENTARY)
def test_stabilisers_and_compensators_of_an_andes_case(model):
    assert_follows_andes(from_case(with_controls("SEXS", "TGOV1", model)))


@pytest.mark.slow
@pytest.mark.parametrize("models", INVERTERS, ids=names_of)
def test_inverters_of_an_andes_case(models):
    assert_follows_andes(from_case(with_inverter(*models)))


def test_no_model_of_a_dyr_file_is_left_out_of_these_tests():
    records = [*EXCITER_RECORDS, *GOVERNOR_RECORDS, *SUPPLEMENTARY_RECORDS, *chain(*INVERTER_RECORDS)]
    readable = {model for role, models in LAYOUTS.items() if role != Role.MACHINE for model in models}
    assert set(map(name_of, records)) == readable


def test_no_model_of_andes_is_left_out_of_these_tests():
    tested = {*EXCITERS, *GOVERNORS, *SUPPLEMENTARY, *chain(*INVERTERS)}
    models = set()
    for name, group in new_system().groups.items():
        if name in ("Exciter", "TurbineGov", "PSS", "VoltComp", "DG") or name.startswith("Ren"):
            models.update(group.models)
    # ANDES's own ESDC1A cannot be initialised, and its WTARV1 has no equations.
    assert models - tested == {"ESDC1A", "WTARV1"}
