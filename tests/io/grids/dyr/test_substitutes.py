"""The ANDES model that runs a dyr record has that record's transfer function."""

from typing import NamedTuple

import numpy as np
import pytest
from scipy import signal

from tests.support.raw_files import EXCITER, MACHINE, ggov1, plant_at_bus_2, started
from tests.support.responses import response

S = 2j
"""Near the frequency of an electromechanical swing, in rad/s."""
NO_SATURATION = "0 0 0 0"
RSELECTS = (1, -1, -2)


def lag(time_s):
    return 1 / (1 + S * time_s)


def with_feedback(forward, feedback):
    return forward / (1 + forward * feedback)


class Exciter(NamedTuple):
    record: str
    runs_as: str
    gain: complex
    """From the voltage error to the field voltage, at S."""

    @property
    def model(self):
        return self.record.split()[0]


EXCITERS = [
    Exciter("SCRX 0.2 10 300 0.04 -6 7 1 0", "SEXS", (1 + 2 * S) * lag(10) * 300 * lag(0.04)),
    Exciter(
        f"IEEET2 0.02 50 0.05 5 -5 1 0.4 0.05 1 0.5 {NO_SATURATION}",
        "ESAC5A",
        lag(0.02) * with_feedback(50 * lag(0.05), 0.05 * S * lag(1) * lag(0.5)) * lag(0.4),
    ),
    Exciter(
        f"ESAC5A 0.02 50 0.05 5 -5 1 0.4 0.05 1 0.5 0.2 {NO_SATURATION}",
        "ESAC5A",
        lag(0.02) * with_feedback(50 * lag(0.05), 0.05 * S * (1 + 0.2 * S) * lag(1) * lag(0.5)) * lag(0.4),
    ),
    Exciter(
        f"ESAC6A 0.02 500 17 3 0.14 0.9 9 -9 9 -9 1 0 0 1 0 0 0 0 1 {NO_SATURATION}",
        "ESST1A",
        lag(0.02) * 500 * (1 + 3 * S) * lag(17) * (1 + 0.9 * S) * lag(0.14) * lag(1),
    ),
    Exciter(
        f"EXPIC1 0.02 3 1.5 1 -1 0.01 0 0 1 -1 0 1 0 7 0 0 0 {NO_SATURATION} 6 0 0",
        "ESST4B",
        lag(0.02) * 3 * (1 + 1.5 * S) / S * lag(0.01) * 6 * 1.02,
    ),
    Exciter(
        f"EXDC1 0.02 40 0.1 0 0 3 -3 1 0.5 0.05 0.7 0 {NO_SATURATION}",
        "IEEEX1",
        lag(0.02) * with_feedback(40 * lag(0.1) * lag(0.5), 0.05 * S * lag(0.7)),
    ),
    Exciter(
        f"AC8B 0.02 8 5 2 0.1 99 -99 3 0.04 30 -30 0 0 1 0.8 99 0 {NO_SATURATION}",
        "AC8B",
        lag(0.02) * (8 + 5 / S + 2 * S * lag(0.1)) * 3 * lag(0.04) * lag(0.8),
    ),
    Exciter(
        f"ESAC8B 0.02 8 5 2 0.1 3 0.04 30 -30 0.8 1 {NO_SATURATION}",
        "AC8B",
        lag(0.02) * (8 + 5 / S + 2 * S * lag(0.1)) * 3 * lag(0.04) * lag(0.8),
    ),
    Exciter(
        f"ESAC2A 0.02 0 0 300 0.03 12 -12 2 30 -30 0.7 9 0 0 1 0 0 1 {NO_SATURATION}",
        "EXAC2",
        lag(0.02) * 600 * lag(0.03) * lag(0.7),
    ),
    Exciter(
        "ESAC4A 0.02 1 -1 1 10 200 0.015 5.6 -4.5 0",
        "EXAC4",
        lag(0.02) * (1 + S) * lag(10) * 200 * lag(0.015),
    ),
    Exciter(
        "IEEET3 0.02 120 0.15 1.2 -1.2 0.5 0.02 0.56 1.6 0.1 9 1",
        "IEEET3",
        lag(0.02) * with_feedback(120 * lag(0.15) * lag(0.5), 0.02 * S * lag(0.56)),
    ),
]
IEEET1_WITH_ZEROS = "IEEET1 0 40 0.06 2 -2 1 0.5 0 0 0 2.5 0.03 0 0.6"
STAB2A = "STAB2A 1.1 2 0.3 3 0.55 0.9 0.01 0.03"
GENSAL = "GENSAL 5 0.05 0.2 5 0 1 0.75 0.4 0.25 0.1 0 0"


@pytest.fixture(scope="module")
def system_with():
    """The system that runs each record. They are few, and in none do two of these run as the same model."""
    exciter = {exciter.model: (MACHINE, exciter.record) for exciter in EXCITERS}
    governor = {rselect: (MACHINE, ggov1(rselect)) for rselect in RSELECTS}
    plants = [
        [exciter.pop("IEEET2"), governor[1], (MACHINE, EXCITER, STAB2A), (GENSAL,)],
        [exciter.pop("AC8B"), governor[-1], (MACHINE, IEEET1_WITH_ZEROS)],
        [*exciter.values(), governor[-2]],
    ]
    systems = {}
    for units in plants:
        system = started(*plant_at_bus_2(*units)).system
        for models in units:
            systems[models[-1]] = system
    return systems


@pytest.mark.parametrize("exciter", EXCITERS, ids=lambda exciter: exciter.model)
def test_an_exciter_keeps_the_transfer_function_of_its_record(system_with, exciter):
    model = system_with[exciter.record].models[exciter.runs_as]
    assert response(model, "vbus", "vout", S) == pytest.approx(-exciter.gain, rel=1e-4)


def test_zeros_that_mean_not_used_switch_off_rate_feedback_and_saturation(system_with):
    model = system_with[IEEET1_WITH_ZEROS].IEEET1
    assert response(model, "vbus", "vout", S) == pytest.approx(-40 * lag(0.06) * lag(0.5))


def test_stab2a_keeps_its_transfer_function_at_the_frequency_of_a_swing(system_with):
    model = system_with[STAB2A].ST2CUT
    expected = -((1.1 * 2 * S * lag(2)) ** 3) * (0.3 * lag(3) + 0.55) * (0.9 * lag(0.01)) ** 2
    assert response(model, "te", "vsout", S) * 2.5 == pytest.approx(expected, rel=0.01)


def test_a_salient_pole_machine_has_one_winding_on_its_q_axis(system_with):
    machine = system_with[GENSAL].GENROU
    uid = machine.idx.v.index("GENROU_1")
    assert machine.xq1.vin[uid] == 0.75
    assert machine.e1d.v[uid] == pytest.approx(0, abs=1e-9)


class TransferFunction(NamedTuple):
    """From a fall in speed to the turbine's power, as polynomials in s."""

    numerator: np.poly1d
    denominator: np.poly1d

    def fall_in_speed_pu(self):
        """Return the response to a step in load, on one machine with H = 4 s."""
        closed_loop = np.poly1d([8, 0]) * self.denominator + self.numerator
        _, fall_pu = signal.step((self.denominator.c, closed_loop.c), T=np.linspace(0, 100, 2001))
        return fall_pu


def linear_ggov1(rselect):
    s = np.poly1d([1, 0])
    control = 10 * s + 2
    actuator = 0.3 * s + 1
    turbine = 0.4 * s + 1
    if rselect == 1:
        # The electrical power is the turbine's, less what the rotor takes up.
        numerator = 1.5 * control * (s + 1 - 0.04 * 8 * s)
        return TransferFunction(numerator, s * actuator * turbine * (s + 1) + 0.04 * 1.5 * control)
    loop = (s + 0.04 * control) * actuator if rselect == -1 else s * actuator + 0.04 * control
    return TransferFunction(1.5 * control, loop * turbine)


def linear_ieeeg1(governor):
    def parameter(name):
        return float(getattr(governor, name).vin[0])

    def first_order(name):
        return np.poly1d([parameter(name), 1])

    lags = first_order("T1") * first_order("T3") * first_order("T4")
    return TransferFunction(parameter("K") * first_order("T2"), lags)


@pytest.mark.parametrize("rselect", RSELECTS)
def test_ggov1_keeps_its_limits(system_with, rselect):
    governor = system_with[ggov1(rselect)].IEEEG1
    # On Trate = 200 MW. The load limiter's 1.1 is below Kturb (Vmax - Wfnl).
    limits = [getattr(governor, name).v[0] / 2 for name in ("PMAX", "PMIN", "UO")]
    assert limits == pytest.approx([1.1, 1.5 * (0.15 - 0.2), 0.15])


@pytest.mark.parametrize("rselect", RSELECTS)
def test_ggov1_keeps_its_droop_and_nadir(system_with, rselect):
    governor = system_with[ggov1(rselect)].IEEEG1
    substitute = linear_ieeeg1(governor)
    gain = substitute.numerator(S) / substitute.denominator(S)
    assert response(governor, "omega", "pout", S) == pytest.approx(-2 * gain, rel=1e-4)

    fall_pu = substitute.fall_in_speed_pu()
    expected_pu = linear_ggov1(rselect).fall_in_speed_pu()
    assert fall_pu[-1] == pytest.approx(expected_pu[-1], rel=1e-3)
    assert fall_pu.max() == pytest.approx(expected_pu.max(), rel=0.1)
