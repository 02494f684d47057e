"""Each correction against its model's block diagram, and ANDES's own model without it.

When the second test fails, ANDES has mended that fault, and the correction must go.
"""

import re
from functools import cache

import numpy as np
import pytest

from cosim import CosimError
from cosim.simulate.andes.models import corrections
from tests.support.raw_files import MACHINE, RAW, read, second_unit, started
from tests.support.responses import pushed, response

S = 0.7j
RATIO = 2.5
"""The generator's rating over the system base."""
NO_SATURATION = "0 0 0 0"
CONVERTER = "REGCA1 0 0.02 10 0.9 0.5 1.2 1.2 0.8 0.4 -1.3 0.02 0.7 99 -99 1"
REACTIVE = "-99 99 0.03 0 0 0 1.1 -1.1 0 0.05 0.6 -0.6 1.1 0.9 0.2 0.5 3 20 0.02 99 -99 1 0 1.3 0.02"
ELECTRICAL = (
    "REECA1 0 0 0 0 0 0 -99 99 0.02 0 0 0 1.1 -1.1 0 0 0 0 0.05 0.6 -0.6 1.1 0.9 0 "
    "0.1 0 20 0 0.02 99 -99 1 0 1.3 0.02" + " 0" * 16
)
PLANT = "0 0 1 0.02 1 2 0 0.05 0.7 0 0 0 1 -1 0 0 0.5 -0.5 0.3 0.4 0.25 0 0 9 -9 1 0 0.1 20 20"
WIND = (
    "WTDTA1 5 0 0.8 2 1.5",
    "WTARA1 0.007 2",
    "WTPTA1 25 150 30 3 0 0.3 27 0 10 -10",
    "WTTQA1 0 3 0.6 0.05 30 1.1 0 0.2 0.58 0.4 0.72 0.6 0.86 0.8 1 0",
)


def device(record, under=(MACHINE,), raw=RAW):
    return started(raw, second_unit(*under, record)).system.models[re.sub("S?DU$", "", record.split()[0])]


def lag(time_s):
    return 1 / (1 + S * time_s)


def line_ends():
    system = started(RAW.replace("0.025,0.02,0,0,0,0,0,0,0", "0.025,0,0,0,0,0,0,0,-0.3")).system
    line = system.Line
    series = abs(line.v1.v[2] * np.exp(1j * line.a1.v[2]) - line.v2.v[2] * np.exp(1j * line.a2.v[2])) ** 2
    return line.v1.e[2] + line.v2.e[2], series * 0.025 / (0.002**2 + 0.025**2) + 0.3 * line.v2.v[2] ** 2


def shaft():
    machine = device(MACHINE, under=())
    return pushed(machine, "omega", 0.9, "omega"), (1.2 + 2 * RATIO * 0.1) / 0.9 - 1.2


def hydro():
    governor = device("HYGOV 0.05 0.4 5 0.06 0.3 0.01 1 0 1.5 1.2 0.5 0.08")
    gate = 0.48 / 1.2 + 0.08
    controller = (1 + 5 * S) / (0.4 * 5 * S) * lag(0.06)
    turbine = 1.2 * (1 - (gate - 0.08) * 1.5 * S) / (1 + gate * 1.5 * S / 2)
    expected = -controller / (1 + 0.05 * controller) * lag(0.3) * turbine - 0.5 * gate
    found = response(governor, "omega", "pout", S) / RATIO
    # A large error must open the gate at VELM.
    lead = "rate" if "rate" in governor.algebs else "LG_y"
    return [found, pushed(governor, lead, 0.5, "gtpos") / RATIO], [expected, 0.01]


def steam_gain():
    governor = device("IEESGO 0.1 0 0.2 0.3 5 0.4 20 0 0 1 0")
    return response(governor, "omega", "pout", S) / RATIO, -20 * lag(0.1) * lag(0.2) * lag(0.3)


def deadband(record, equation, gain):
    """Speeds inside the deadband and beyond each edge, at the first equation that they drive."""

    def probe():
        governor = device(f"{record} 0.002 -0.001 200")
        system = governor.system
        found = []
        for speed_pu in (0.0015, 0.005, -0.003):
            system.dae.x[governor.omega.a[-1]] = 1 + speed_pu
            for name in (name for name in ("dw", "DB_y", "wd") if name in governor.algebs):
                pushed(governor, name, pushed(governor, name, 0.0, name), name)
            found.append(pushed(governor, "omega", 1 + speed_pu, equation))
        return np.add(found, 1), 1 + gain * np.array([0, 0.003, -0.002])

    return probe


def steam_turbine():
    governor = device("IEEEG1 0 0 20 0 0 0.2 0.1 -0.1 1 0 0.3 0.3 0 8 0.5 0 0 0 0 0 0 0")
    found = response(governor, "omega", "pout", S) / RATIO, pushed(governor, "vs", 9.0, "vsl") / RATIO
    return found, (-20 * lag(0.2) * lag(0.3) * (0.3 + 0.5 * lag(8)), 0.1 * 0.8)


def rotating(record, inner=1.0):
    """TR = 0.05, KA = 300, TA = 0.03, TE = 0.7, KE = 1, KF = 0.04 and TF = 1.1."""
    forward = 300 * lag(0.03) * inner / (1 + 0.7 * S)
    return response(device(record), "vbus", "vout", S), -lag(0.05) * forward / (
        1 + forward * 0.04 * S * lag(1.1)
    )


def ac1a():
    return rotating(f"ESAC1A 0.05 0 0 300 0.03 12 -12 0.7 0.04 1.1 0 0 1 {NO_SATURATION} 6 -5")


def ac1a_limit():
    exciter = device(f"ESAC1A 0.05 0 0 300 0.03 12 -12 0.7 0.04 1.1 0 0 1 {NO_SATURATION} 6 -5")
    return pushed(exciter, "VR_x" if "VR_x" in exciter.algebs else "LA_y", 10.0, "INT_y"), 6 - exciter.VFE.v[
        0
    ]


def ac2():
    record = f"EXAC2 0.05 0 0 300 0.03 12 -12 2 30 -30 0.7 4 0.5 0.04 1.1 0 0 1 9 {NO_SATURATION}"
    return rotating(record, inner=2 / (1 + 2 * 0.5 / (1 + 0.7 * S)))


def dc(model, ke=1, vrmax=6, saturation=NO_SATURATION):
    return f"{model} 0.05 300 0.03 0 0 {vrmax} -6 {ke} 0.7 0.04 1.1 0 {saturation}"


def ceiling():
    exciter = device("EXST1 0.01 5 -5 1 10 200 0.1 6 -5 0.1 0 1")
    at_rest = exciter.vout.v[0]
    return pushed(exciter, "LR_y", 50.0, "vout") + at_rest, 6 * 1.02 - 0.1 * at_rest


def compound_source():
    exciter = device("ESST4B 0 4 4 1 -1 0.01 1 0 1 -1 0 6 0.5 99 0 0.1 0")
    current = np.conj(complex(exciter.system.GENROU.p0.v[1], exciter.system.GENROU.q0.v[1]) / 1.02) / RATIO
    return exciter.VE.v[0], abs(6 * 1.02 + 1j * (0.5 + 6 * 0.1) * current)


def compensator():
    model = device("IEEEVC 0 0.1", under=(MACHINE, "SEXS 0.2 10 50 0.1 -4 5"))
    voltage = complex(model.vd.v[0], model.vq.v[0]) + 0.1j * complex(model.Id.v[0], model.Iq.v[0]) / RATIO
    return response(model, "Id", "vcomp", S), 0.1 / RATIO * voltage.imag / abs(voltage)


def st1a(field_limit):
    exciter = device(f"ESST1A 1 1 0.02 9 -9 1.5 12 0 0 120 0.02 17 -6 6.5 -5.5 0 0 1 3 {field_limit}")
    return response(exciter, "vbus", "vout", S), -(lag(0.02) ** 2) * 120 * (1 + 1.5 * S) * lag(12)


def stabiliser(mode, source, filters):
    a1, a2, a3, a4, a5, a6 = filters
    record = f"IEEEST {mode} 0 {a1} {a2} {a3} {a4} {a5} {a6} 0 0 0 0 5 5 3 0.1 -0.1 0 0"
    shape = (1 + a5 * S + a6 * S**2) / (1 + a1 * S + a2 * S**2) / (1 + a3 * S + a4 * S**2)
    found = response(device(record, under=(MACHINE, "SEXS 0.2 10 50 0.1 -4 5")), source, "vsout", S)
    return found, shape * 3 * 5 * S * lag(5) * (1 if mode == 1 else -1 / RATIO)


def converter_limits():
    converter = device(CONVERTER, under=())
    return pushed(converter, "Ipcmd", 9.0, "S0_y") / 0.02 / RATIO, 10


def reactive_path():
    control = device(f"REECB1 0 0 1 1 0 {REACTIVE}", under=(CONVERTER,))
    inner = 3 + 20 / S
    found = response(control, "v", "PIV_y", S) / RATIO, response(control, "Qe", "PIV_y", S)
    return found, (-inner * lag(0.03), -inner * (0.2 + 0.5 / S))


def current_tables():
    return device(ELECTRICAL, under=(CONVERTER,)).Iqmax.v[0] / RATIO, 1.3


def plant():
    model = device(f"REPCA1 0 0 0 '0' {PLANT}", under=(CONVERTER, ELECTRICAL))
    loop = (0.3 + 0.4 / S) * lag(0.1)
    found = (
        response(model, "f", "s6_y", S) / RATIO,
        response(model, "Pe", "s6_y", S) if "Pe" in vars(model) else 0,
    )
    return found, (-20 * loop, -loop * lag(0.25))


def drive_train():
    model = device(WIND[0], under=(CONVERTER, ELECTRICAL))
    return np.sqrt(model.Kshaft.v[0] * (1 / model.Ht2.v[0] + 1 / model.Hg2.v[0])), 2 * np.pi * 2


def wind_gains():
    return device(WIND[1], under=(CONVERTER, ELECTRICAL, WIND[0])).Ka.v[0] / RATIO, 0.007


def wind_turbine():
    pitch = device(WIND[2], under=(CONVERTER, ELECTRICAL, *WIND[:2], WIND[3]))
    # The speed curve at 0.48 p.u.
    return (pitch.wref.v[0], pitch.theta.v[0]), (0.72 + 0.14 * 0.08 / 0.2, 2)


def torque_control():
    torque = device(WIND[3], under=(CONVERTER, ELECTRICAL, *WIND[:3]))
    return response(torque, "wg", "PI_y", S) / RATIO, 3 + 0.6 / S


# Each gives what the model does, and what the block diagram says.
PROBES = {
    "line ends": [line_ends],
    "shaft": [shaft],
    "hydro gate": [hydro],
    "hydro base": [hydro],
    "steam gain": [steam_gain],
    "valve rates": [steam_turbine],
    "turbine fractions": [steam_turbine],
    "rate feedback": [ac1a, ac1a_limit],
    "transducer": [
        lambda: rotating(f"EXAC1 0.05 0 0 300 0.03 12 -12 0.7 0.04 1.1 0 0 1 {NO_SATURATION}"),
        ac2,
        lambda: rotating(dc("ESDC1A")),
        lambda: rotating(dc("ESDC2A")),
    ],
    "AC2 regulator": [ac2],
    "DC1A limits": [lambda: (device(dc("ESDC1A")).LA_lim.upper.v[0], 6)],
    "DC2 limits": [lambda: (device(dc("EXDC2")).LA_lim.upper.v[0], 6 * 1.02)],
    "ceiling": [ceiling],
    "ST1A start": [lambda: st1a(field_limit=1)],
    "working limits": [lambda: st1a(field_limit=4)],
    "derived ceiling": [
        lambda: (device(dc("IEEEX1", vrmax=0, saturation="3 0.1 4 0.3")).LA_lim.upper.v[0], 5.2)
    ],
    "self-excitation": [lambda: (device(dc("IEEEX1", ke=0, saturation="1 0.1 4 0.3")).LA_y.v[0], 0.6)],
    "compound source": [compound_source],
    "compensator": [compensator],
    "filter": [
        lambda: stabiliser(1, "omega", (1, 0.02, 0, 0, 0.5, 0.1)),
        lambda: stabiliser(1, "omega", (0.4, 0, 0.2, 0, 0.5, 0)),
    ],
    "accelerating power": [lambda: stabiliser(4, "te", (0.1, 0.01, 0.1, 0.01, 0, 0))],
    "converter limits": [converter_limits],
    "reactive path": [reactive_path],
    "electrical gains": [reactive_path],
    "current tables": [current_tables],
    "plant feedback": [plant],
    "plant gains": [plant],
    "drive train": [drive_train],
    "pitch angle": [wind_turbine],
    "speed reference": [wind_turbine],
    "torque error": [torque_control],
    "wind gains": [wind_gains],
    # On the turbine's own rating of 200 MW.
    "deadband": [
        deadband("TGOV1DU 0.05 0.3 1 0 2 6 0", "pd", -40),
        deadband("GASTDU 0.05 0.4 0.1 3 1 2 1 0 0", "pd", -40),
        deadband("HYGOVDU 0.05 0.4 5 0.06 0.3 0.01 1 0 1.5 1.2 0.5 0.08", "pd", -1),
        deadband("IEESGODU 0.1 0 0.2 0.3 5 0.4 20 0 0 1 0", "F1_y", 40),
        deadband("IEEEG1SDU 20 0 0 0.2 0.1 -0.1 1 0 0.3 0.3 0 8 0.7 0 0 0 0 0 0 0", "LL_x", -1),
    ],
}
CASES = [
    pytest.param(correction, probe, id=f"{correction.name}-{place}")
    for correction in corrections.CORRECTIONS
    for place, probe in enumerate(PROBES[correction.name])
]


@cache
def corrected(probe):
    return probe()


@pytest.mark.parametrize(("correction", "probe"), CASES)
def test_the_corrected_model_follows_its_block_diagram(correction, probe):
    np.testing.assert_allclose(*corrected(probe), rtol=1e-4)


@pytest.mark.parametrize(("correction", "probe"), CASES)
def test_andes_still_has_the_fault(monkeypatch, correction, probe):
    monkeypatch.setattr(
        corrections, "CORRECTIONS", [item for item in corrections.CORRECTIONS if item is not correction]
    )
    try:
        found, expected = probe()
    except CosimError as refusal:
        assert (
            "cannot set it up" in str(refusal)
            or "fail to initialise" in str(refusal)
            or "confirm" in str(refusal)
        )
    else:
        assert not np.allclose(found, expected, rtol=1e-3, atol=0)


def test_a_plant_controller_measures_its_branch_from_the_first_bus_named():
    model = device(f"REPCA1 3 3 2 '1' {PLANT}", under=(CONVERTER, ELECTRICAL))
    line = model.system.Line
    assert (model.Pm.v[0], model.Qm.v[0]) == pytest.approx((line.a2.e[2], line.v2.e[2]), abs=1e-5)
    line.set_status("Line_3", 0)
    assert pushed(model, "Pm", 0.0, "Pm") == 0


def test_a_drive_train_of_one_mass_keeps_its_inertia():
    model = device(WIND[0].replace("0.8", "0"), under=(CONVERTER, ELECTRICAL))
    assert response(model, "Pe", "s2_y", S) * RATIO == pytest.approx(-1 / (2 * 5 * S), rel=0.01)


@pytest.mark.parametrize(
    ("models", "note"),
    [
        (
            (ELECTRICAL.replace("A1 0", "A1 3"),),
            "REECA1 measures its own bus, as ANDES's model has no remote",
        ),
        ((ELECTRICAL, f"REPCA1 0 1 4 '1' {PLANT}"), "REPCA1 measures its own output"),
        ((ELECTRICAL, f"REPCA1 0 0 0 '0' {PLANT}", *WIND), "past the torque control"),
    ],
)
def test_what_an_inverter_plant_does_not_get_is_named(models, note):
    (found,) = read(RAW, second_unit(CONVERTER, *models)).dynamics.notes()
    assert note in found
