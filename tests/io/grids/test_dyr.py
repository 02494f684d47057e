"""Dyr files: their forms and faults, the models that stand in for others, and what is left out."""

import re

import numpy as np
import pytest
from scipy import signal

from cosim.core.errors import InputError
from cosim.io.grids.dyr.reader import read_dyr
from tests.support.raw_files import (
    DYR,
    MACHINE,
    RAW,
    dyr_file,
    read,
    records,
    second_unit,
    started,
    with_records,
)
from tests.support.responses import response

EXCITER = "SEXS 0.2 10 50 0.1 -4 5"
STABILISER = "IEEEST 1 0 0 0 0 0 0 0 0.2 0.05 0.2 0.05 5 5 5 0.1 -0.1 0 0"
GGOV1 = (
    "GGOV1 {} 1 0.04 1 0.05 -0.05 10 2 0 1 1 0.15 0.3 1.5 0.2 0.4 0 0 3 1 0.2 1.1 0 "
    "0.1 -0.1 0 0.01 10 0.1 200 0 4 5 99 -99"
)
NO_SATURATION = "0 0 0 0"


def contents(text, encoding="utf-8"):
    return [
        (item.model, item.bus, item.id, item.values) for item in read_dyr(dyr_file(text, encoding)).records
    ]


SPELLINGS = {
    "windows": lambda text: text.replace("\n", "\r\n") + "\x1a",
    "empty and comment lines": lambda text: "\n" + text.replace("/\n", "/ Zürich\n\n// x\n"),
    "commas and several lines": lambda text: re.sub(r"(?<=\d) (?=\d)", ",\n", text),
    "double quotes": lambda text: text.replace("'", '"'),
    "curly quotes": lambda text: re.sub("'(.*?)'", "‘\\1’", text),
    "no-break spaces": lambda text: text.replace("' 1", "'\xa01"),
    "Fortran exponents": lambda text: text.replace(" 0.04 ", " 0.4D-1 "),
    "model names": lambda text: text.replace("'SEXS' 1", "sexs '1 '").replace("'TGOV1' 1", "' Tgov1 ' ' '"),
    "user-written form": lambda text: text.replace("'SEXS' 1", "'USRMDL' 1 'SEXS' 4 0 0 6 2 0"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_spelling_changes_nothing(spelling, encoding):
    assert SPELLINGS[spelling](DYR) != DYR and contents(SPELLINGS[spelling](DYR), encoding) == contents(DYR)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            DYR.replace(" 0.3 1 0", " 1 0"),
            "line 3: this TGOV1 record has 6 parameters, and cosim reads TGOV1 with 7",
        ),
        (DYR.replace("4.5", "4,5"), "line 1: this GENROU record has 15 parameters"),
        (DYR.replace("4.5", "4.S"), "line 1: H of this GENROU record is '4.S'"),
        (DYR.replace("50 0.1", "50 -0.1"), "line 2: TE of this SEXS record is '-0.1'"),
        (DYR + records("2 1", STABILISER.replace("T 1", "T 9")), "line 7: MODE of this IEEEST record is '9'"),
        (DYR.replace("0.5 0.25", "0.5 0"), "line 1: xd2 of this GENROU record is '0'"),
        (DYR[:-3], "line 6: the last record has no closing '/'"),
        ("Winter peak\n" + DYR, "line 1: a record must start with a bus number"),
        ("7 /\n" + DYR, "line 1: a record must start with a bus number"),
        ("1 'PSS2A' 1 0.5\n" + DYR, "line 1: this PSS2A record runs into the next"),
        (DYR + records("2 1", "GENCLS 3 0"), "line 7: line 4 already gives this generator its machine"),
        (DYR + records("2 1", GGOV1.format(1)), "line 7: line 6 already gives this generator its governor"),
        (second_unit(MACHINE, GGOV1.format(0)), "line 5: the GGOV1 of generator 2:1 has no droop"),
    ],
)
def test_a_fault_is_named(text, message):
    with pytest.raises(InputError, match=rf"grid\.dyr, {message}"):
        started(dyr=text)


def test_an_empty_file_is_refused():
    with pytest.raises(InputError, match=r"grid\.dyr holds no records"):
        contents("/ only a comment\n")


def test_an_id_must_name_one_generator():
    with pytest.raises(InputError, match="bus 2 has 2 generators in service with the ID '1'"):
        read(with_records("generator", "2,'1',5"), DYR)


@pytest.mark.parametrize(
    ("dyr", "notes", "left"),
    [
        (
            second_unit(MACHINE, "ESST2A 1 2", STABILISER),
            [
                "leaves them out: ESST2A (1, 120.0 MW).",
                "IEEEST (1, 120.0 MW) is left out where the generator has no exciter",
            ],
            ["GENROU"],
        ),
        (
            second_unit("USRMDL 'MYGEN' 1 1 0 0 0 0", EXCITER, STABILISER),
            [
                "USRMDL MYGEN (1, 120.0 MW)",
                "SEXS (1, 120.0 MW) is left out",
                "IEEEST",
                "become negative loads",
            ],
            [],
        ),
        (second_unit("GENCLS 3 0", EXCITER), ["SEXS (1, 120.0 MW) is left out"], ["GENCLS"]),
        (
            second_unit(MACHINE) + records("3 1", MACHINE) + "0 'LDFRAL' * 1 1 1 1 /",
            [
                "LDFRAL (1, 250.0 MW of load).",
                "(1) are left out where the power-flow case has no such generator: 3:1.",
            ],
            ["GENROU"],
        ),
        (
            second_unit(MACHINE, EXCITER, STABILISER.replace("T 1 0", "T 2 77")),
            ["IEEEST measures its own bus, as the remote one is not in service"],
            ["GENROU", "SEXS", "IEEEST"],
        ),
    ],
)
def test_what_cannot_run_is_left_out_by_name(dyr, notes, left):
    case = started(dyr=dyr)
    assert len(case.notes) == len(notes) and all(map(str.__contains__, case.notes, notes))
    assert [device.model for device in list(case.reading.dynamics.devices.values())[1].values()] == left


def test_a_swing_generator_that_we_cannot_model_is_not_blamed_on_the_file():
    with pytest.raises(
        InputError, match=r"slack generator at bus 1 has no dynamic model.*not in its data.*GENQEC"
    ):
        started(dyr=DYR.replace("1 'GENROU'", "1 'GENQEC'"))
    with pytest.raises(InputError, match="slack generator at bus 1 has no dynamic model"):
        started(dyr=records("2 1", MACHINE))


def test_a_start_beyond_a_limit_moves_it_and_says_so():
    case = started(dyr=second_unit(MACHINE, "TGOV1 0.05 0.3 1 0.6 2 6 0"))
    assert case.system.TGOV1.VMIN.v[1] == pytest.approx(1.2) and "VMIN of TGOV1_2" in case.notes[0]


def test_zeros_that_mean_not_used():
    exciter = started(
        dyr=second_unit(MACHINE, "IEEET1 0 40 0.06 2 -2 1 0.5 0 0 0 2.5 0.03 0 0.6")
    ).system.IEEET1
    assert response(exciter, "vbus", "vout", 2j) == pytest.approx(-40 / (1 + 0.12j) / (1 + 1j))


def test_a_step_up_transformer_in_the_generators_record_adds_to_the_machine():
    case = started(RAW.replace("250,0,0.25,0,0,", "250,0,0.25,0.002,0.1,"))
    machines = case.system.GENROU
    assert (machines.xd2.vin[1], machines.ra.vin[1]) == pytest.approx(
        (0.35, 0.002)
    ) and "(RT, XT)" in case.notes[0]


def test_a_cross_compound_turbine_drives_both_machines():
    raw = with_records("generator", "2,'L',80,0,99,-99,1.02,0,150")
    dyr = second_unit(
        MACHINE, "IEEEG1 2 'L' 20 0 0 0.2 0.1 -0.1 1 0 0.3 0.6 0 8 0 0.4 0 0 0 0 0 0"
    ) + records("2 L", MACHINE)
    governor = started(raw, dyr).system.IEEEG1
    assert governor.syn2.v == ["GENROU_3"] and governor.PLP.v[0] == pytest.approx(0.8)
    assert "drives one shaft" in read(RAW, dyr).dynamics.notes()[-1]


S = 2j


def lag(time_s):
    return 1 / (1 + S * time_s)


def with_feedback(forward, feedback):
    return forward / (1 + forward * feedback)


@pytest.mark.parametrize(
    ("record", "model", "expected"),
    [
        ("SCRX 0.2 10 300 0.04 -6 7 1 0", "SEXS", (1 + 2 * S) * lag(10) * 300 * lag(0.04)),
        (
            f"IEEET2 0.02 50 0.05 5 -5 1 0.4 0.05 1 0.5 {NO_SATURATION}",
            "ESAC5A",
            lag(0.02) * with_feedback(50 * lag(0.05), 0.05 * S * lag(1) * lag(0.5)) * lag(0.4),
        ),
        (
            f"ESAC5A 0.02 50 0.05 5 -5 1 0.4 0.05 1 0.5 0.2 {NO_SATURATION}",
            "ESAC5A",
            lag(0.02)
            * with_feedback(50 * lag(0.05), 0.05 * S * (1 + 0.2 * S) * lag(1) * lag(0.5))
            * lag(0.4),
        ),
        (
            f"ESAC6A 0.02 500 17 3 0.14 0.9 9 -9 9 -9 1 0 0 1 0 0 0 0 1 {NO_SATURATION}",
            "ESST1A",
            lag(0.02) * 500 * (1 + 3 * S) * lag(17) * (1 + 0.9 * S) * lag(0.14) * lag(1),
        ),
        (
            f"EXPIC1 0.02 3 1.5 1 -1 0.01 0 0 1 -1 0 1 0 7 0 0 0 {NO_SATURATION} 6 0 0",
            "ESST4B",
            lag(0.02) * 3 * (1 + 1.5 * S) / S * lag(0.01) * 6 * 1.02,
        ),
        (
            f"EXDC1 0.02 40 0.1 0 0 3 -3 1 0.5 0.05 0.7 0 {NO_SATURATION}",
            "IEEEX1",
            lag(0.02) * with_feedback(40 * lag(0.1) * lag(0.5), 0.05 * S * lag(0.7)),
        ),
        (
            f"AC8B 0.02 8 5 2 0.1 99 -99 3 0.04 30 -30 0 0 1 0.8 99 0 {NO_SATURATION}",
            "AC8B",
            lag(0.02) * (8 + 5 / S + 2 * S * lag(0.1)) * 3 * lag(0.04) * lag(0.8),
        ),
        (
            f"ESAC8B 0.02 8 5 2 0.1 3 0.04 30 -30 0.8 1 {NO_SATURATION}",
            "AC8B",
            lag(0.02) * (8 + 5 / S + 2 * S * lag(0.1)) * 3 * lag(0.04) * lag(0.8),
        ),
        (
            f"ESAC2A 0.02 0 0 300 0.03 12 -12 2 30 -30 0.7 9 0 0 1 0 0 1 {NO_SATURATION}",
            "EXAC2",
            lag(0.02) * 600 * lag(0.03) * lag(0.7),
        ),
        (
            "ESAC4A 0.02 1 -1 1 10 200 0.015 5.6 -4.5 0",
            "EXAC4",
            lag(0.02) * (1 + S) * lag(10) * 200 * lag(0.015),
        ),
        (
            "IEEET3 0.02 120 0.15 1.2 -1.2 0.5 0.02 0.56 1.6 0.1 9 1",
            "IEEET3",
            lag(0.02) * with_feedback(120 * lag(0.15) * lag(0.5), 0.02 * S * lag(0.56)),
        ),
    ],
)
def test_an_exciter_keeps_the_transfer_function_of_its_record(record, model, expected):
    exciter = started(dyr=second_unit(MACHINE, record)).system.models[model]
    assert response(exciter, "vbus", "vout", S) == pytest.approx(-expected, rel=1e-4)


def test_stab2a_keeps_its_transfer_function_at_the_frequency_of_a_swing():
    model = started(dyr=second_unit(MACHINE, EXCITER, "STAB2A 1.1 2 0.3 3 0.55 0.9 0.01 0.03")).system.ST2CUT
    expected = -((1.1 * 2 * S * lag(2)) ** 3) * (0.3 * lag(3) + 0.55) * (0.9 * lag(0.01)) ** 2
    assert response(model, "te", "vsout", S) * 2.5 == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("feedback", [1, -1, -2])
def test_ggov1_keeps_its_droop_limits_and_nadir(feedback):
    """On one machine with H = 4 s, against the linear GGOV1."""
    governor = started(dyr=second_unit(MACHINE, GGOV1.format(feedback))).system.IEEEG1
    # On Trate = 200 MW. The load limiter's 1.1 is below Kturb (Vmax - Wfnl).
    limits = [getattr(governor, name).v[0] / 2 for name in ("PMAX", "PMIN", "UO")]
    assert limits == pytest.approx([1.1, 1.5 * (0.15 - 0.2), 0.15])

    s = np.poly1d([1, 0])
    control = 10 * s + 2
    actuator = 0.3 * s + 1
    turbine = 0.4 * s + 1
    if feedback == 1:
        # The electrical power is the turbine's, less what the rotor takes up.
        exact = (
            1.5 * control * (s + 1 - 0.04 * 8 * s),
            s * actuator * turbine * (s + 1) + 0.04 * 1.5 * control,
        )
    else:
        loop = (s + 0.04 * control) * actuator if feedback == -1 else s * actuator + 0.04 * control
        exact = 1.5 * control, loop * turbine
    gain, lag_s, lead_s, valve_s, engine_s = (
        float(getattr(governor, name).vin[0]) for name in ("K", "T1", "T2", "T3", "T4")
    )
    ours = gain * (lead_s * s + 1), (lag_s * s + 1) * (valve_s * s + 1) * (engine_s * s + 1)
    assert response(governor, "omega", "pout", S) == pytest.approx(-2 * ours[0](S) / ours[1](S), rel=1e-4)

    def fall_pu(numerator, denominator):
        return signal.step((denominator.c, (8 * s * denominator + numerator).c), T=np.linspace(0, 100, 2001))[
            1
        ]

    assert fall_pu(*ours)[-1] == pytest.approx(fall_pu(*exact)[-1], rel=1e-3)
    assert fall_pu(*ours).max() == pytest.approx(fall_pu(*exact).max(), rel=0.1)


def test_a_salient_pole_machine_has_one_winding_on_its_q_axis():
    machine = started(dyr=second_unit("GENSAL 5 0.05 0.2 5 0 1 0.75 0.4 0.25 0.1 0 0")).system.GENROU
    machine_uid = machine.idx.v.index("GENROU_1")
    assert machine.xq1.vin[machine_uid] == 0.75 and machine.e1d.v[machine_uid] == pytest.approx(0, abs=1e-9)
