"""Each correction against its model's block diagram, and ANDES's own model without it.

When the second test fails, ANDES has mended that fault, and the correction must go.
"""

from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pytest

from cosim import CosimError, InputError
from cosim.simulate.andes.models import corrections
from tests.support.model_grids import CONVERTER, WIND, from_dyr
from tests.support.raw_files import MACHINE, RAW, read, second_unit
from tests.support.responses import pushed, response

S = 0.7j
"""The point at which transfer functions are compared."""
RATIO = 2.5
"""The generator's rating over the system base."""
VOLTAGE_PU = 1.02
POWER_PU = 1.2
"""The generator's output, on the system base."""

NO_SATURATION = "0 0 0 0"
SEXS = "SEXS 0.2 10 50 0.1 -4 5"
HYDRO = "0.05 0.4 5 0.06 0.3 0.01 1 0 1.5 1.2 0.5 0.08"
AC1A = f"ESAC1A 0.05 0 0 300 0.03 12 -12 0.7 0.04 1.1 0 0 1 {NO_SATURATION} 6 -5"
REACTIVE = "-99 99 0.03 0 0 0 1.1 -1.1 0 0.05 0.6 -0.6 1.1 0.9 0.2 0.5 3 20 0.02 99 -99 1 0 1.3 0.02"
ELECTRICAL = (
    "REECA1 0 0 0 0 0 0 -99 99 0.02 0 0 0 1.1 -1.1 0 0 0 0 0.05 0.6 -0.6 1.1 0.9 0 "
    "0.1 0 20 0 0.02 99 -99 1 0 1.3 0.02" + " 0" * 16
)
PLANT = "0 0 1 0.02 1 2 0 0.05 0.7 0 0 0 1 -1 0 0 0.5 -0.5 0.3 0.4 0.25 0 0 9 -9 1 0 0.1 20 20"
DRIVE_TRAIN, AERODYNAMICS, PITCH, TORQUE = WIND


class Probe(NamedTuple):
    """What a model does, and what its block diagram says."""

    actual: Any
    expected: Any


def model_of(record, under=(MACHINE,)):
    """The initialised model of a record on the second generator, which also has the records `under` it."""
    name = record.split()[0].removesuffix("SDU").removesuffix("DU")
    return from_dyr(second_unit(*under, record)).system.models[name]


def lag(time_s):
    return 1 / (1 + S * time_s)


# The network and the machine.


def line_ends():
    """The reactive power that a line takes, with a reactor of 0.3 p.u. at its second end alone."""
    raw = RAW.replace("0.025,0.02,0,0,0,0,0,0,0", "0.025,0,0,0,0,0,0,0,-0.3")
    line = from_dyr(second_unit(MACHINE), raw).system.Line
    start_pu = line.v1.v[2] * np.exp(1j * line.a1.v[2])
    end_pu = line.v2.v[2] * np.exp(1j * line.a2.v[2])
    series_pu = 0.025 * abs((start_pu - end_pu) / (0.002 + 0.025j)) ** 2
    return Probe(line.v1.e[2] + line.v2.e[2], series_pu + 0.3 * abs(end_pu) ** 2)


def shaft():
    """The accelerating torque at a speed of 0.9 p.u., with D = 2."""
    machine = model_of(MACHINE, under=())
    torque_pu = (POWER_PU + 2 * RATIO * 0.1) / 0.9
    return Probe(pushed(machine, "omega", 0.9, "omega"), torque_pu - POWER_PU)


# Governors.


def hydro():
    """The response to speed, and the gate's rate after a large error, which is VELM."""
    governor = model_of(f"HYGOV {HYDRO}")
    gate = POWER_PU / RATIO / 1.2 + 0.08
    controller = (1 + 5 * S) / (0.4 * 5 * S) * lag(0.06)
    turbine = 1.2 * (1 - (gate - 0.08) * 1.5 * S) / (1 + gate * 1.5 * S / 2)
    expected = -controller / (1 + 0.05 * controller) * lag(0.3) * turbine - 0.5 * gate
    power = response(governor, "omega", "pout", S) / RATIO
    before_rate_limit = "rate" if "rate" in governor.algebs else "LG_y"
    gate_rate = pushed(governor, before_rate_limit, 0.5, "gtpos") / RATIO
    return Probe((power, gate_rate), (expected, 0.01))


def steam_gain():
    governor = model_of("IEESGO 0.1 0 0.2 0.3 5 0.4 20 0 0 1 0")
    return Probe(response(governor, "omega", "pout", S) / RATIO, -20 * lag(0.1) * lag(0.2) * lag(0.3))


def steam_turbine():
    """The response to speed and the valve's maximum rate, where K1 to K8 add up to 0.8."""
    governor = model_of("IEEEG1 0 0 20 0 0 0.2 0.1 -0.1 1 0 0.3 0.3 0 8 0.5 0 0 0 0 0 0 0")
    power = response(governor, "omega", "pout", S) / RATIO
    valve_rate = pushed(governor, "vs", 9.0, "vsl") / RATIO
    expected = -20 * lag(0.2) * lag(0.3) * (0.3 + 0.5 * lag(8))
    return Probe((power, valve_rate), (expected, 0.1 * 0.8))


def deadband(record, equation, gain):
    """The first equation that the speed drives, inside a deadband of -0.001 to 0.002 and beyond it."""
    governor = model_of(f"{record} 0.002 -0.001 200")
    signals = [name for name in ("dw", "DB_y", "wd") if name in governor.algebs]
    residuals = []
    for deviation_pu in (0.0015, 0.005, -0.003):
        governor.system.dae.x[governor.omega.a[-1]] = 1 + deviation_pu
        # Each equation is 0 = input - signal, so with the signal at zero it gives the input.
        for name in signals:
            signal_input = pushed(governor, name, 0.0, name)
            pushed(governor, name, signal_input, name)
        residuals.append(pushed(governor, "omega", 1 + deviation_pu, equation))
    beyond_edge_pu = np.array([0, 0.003, -0.002])
    # One is added, so that a relative tolerance can judge a zero.
    return Probe(1 + np.array(residuals), 1 + gain * beyond_edge_pu)


# Exciters.


def rotating_exciter(record, inner_loop=1.0):
    """The response to voltage with TR = 0.05, KA = 300, TA = 0.03, TE = 0.7, KE = 1, KF = 0.04, TF = 1.1."""
    forward = 300 * lag(0.03) * inner_loop / (1 + 0.7 * S)
    rate_feedback = 0.04 * S * lag(1.1)
    expected = -lag(0.05) * forward / (1 + forward * rate_feedback)
    return Probe(response(model_of(record), "vbus", "vout", S), expected)


def ac1a_limit():
    """What drives the exciter when the regulator is far above VRMAX = 6."""
    exciter = model_of(AC1A)
    regulator = "VR_x" if "VR_x" in exciter.algebs else "LA_y"
    return Probe(pushed(exciter, regulator, 10.0, "INT_y"), 6 - exciter.VFE.v[0])


def ac2():
    record = f"EXAC2 0.05 0 0 300 0.03 12 -12 2 30 -30 0.7 4 0.5 0.04 1.1 0 0 1 9 {NO_SATURATION}"
    return rotating_exciter(record, inner_loop=2 / (1 + 2 * 0.5 / (1 + 0.7 * S)))


def dc_record(model, ke=1, vrmax=6, saturation=NO_SATURATION):
    return f"{model} 0.05 300 0.03 0 0 {vrmax} -6 {ke} 0.7 0.04 1.1 0 {saturation}"


def regulator_ceiling(record, expected):
    return Probe(model_of(record).LA_lim.upper.v[0], expected)


def self_excitation():
    """With KE = 0 the regulator starts at a tenth of VRMAX."""
    exciter = model_of(dc_record("IEEEX1", ke=0, saturation="1 0.1 4 0.3"))
    return Probe(exciter.LA_y.v[0], 0.6)


def field_ceiling():
    """The field voltage when the regulator is far above its limit, which is Vt·VRMAX - KC·Ifd."""
    exciter = model_of("EXST1 0.01 5 -5 1 10 200 0.1 6 -5 0.1 0 1")
    initial_field = exciter.vout.v[0]
    field = initial_field + pushed(exciter, "LR_y", 50.0, "vout")
    return Probe(field, 6 * VOLTAGE_PU - 0.1 * initial_field)


def compound_source():
    """VE = |KP·V + j·(KI + KP·XL)·I|, with I on the machine's base."""
    exciter = model_of("ESST4B 0 4 4 1 -1 0.01 1 0 1 -1 0 6 0.5 99 0 0.1 0")
    machines = exciter.system.GENROU
    current = np.conj(complex(machines.p0.v[1], machines.q0.v[1]) / VOLTAGE_PU) / RATIO
    return Probe(exciter.VE.v[0], abs(6 * VOLTAGE_PU + 1j * (0.5 + 6 * 0.1) * current))


def compensator():
    """The slope of |V + j·Xc·I| by Id."""
    model = model_of("IEEEVC 0 0.1", under=(MACHINE, SEXS))
    current = complex(model.Id.v[0], model.Iq.v[0]) / RATIO
    voltage = complex(model.vd.v[0], model.vq.v[0]) + 0.1j * current
    return Probe(response(model, "Id", "vcomp", S), 0.1 / RATIO * voltage.imag / abs(voltage))


def st1a(field_limit):
    exciter = model_of(f"ESST1A 1 1 0.02 9 -9 1.5 12 0 0 120 0.02 17 -6 6.5 -5.5 0 0 1 3 {field_limit}")
    expected = -lag(0.02) * (1 + 1.5 * S) * lag(12) * 120 * lag(0.02)
    return Probe(response(exciter, "vbus", "vout", S), expected)


# Stabilisers.


def stabiliser(mode, source, input_gain, filters):
    """The response of IEEEST, with these values of A1 to A6, a washout of 5 s and KS = 3."""
    a1, a2, a3, a4, a5, a6 = filters
    record = f"IEEEST {mode} 0 {a1} {a2} {a3} {a4} {a5} {a6} 0 0 0 0 5 5 3 0.1 -0.1 0 0"
    model = model_of(record, under=(MACHINE, SEXS))
    shape = (1 + a5 * S + a6 * S**2) / (1 + a1 * S + a2 * S**2) / (1 + a3 * S + a4 * S**2)
    washout = 5 * S * lag(5)
    return Probe(response(model, source, "vsout", S), input_gain * shape * 3 * washout)


# Inverter plants.


def converter_limits():
    """The rate of active current after a large command, which is Rrpwr."""
    converter = model_of(CONVERTER, under=())
    return Probe(pushed(converter, "Ipcmd", 9.0, "S0_y") / 0.02 / RATIO, 10)


def reactive_path():
    control = model_of(f"REECB1 0 0 1 1 0 {REACTIVE}", under=(CONVERTER,))
    voltage_pi = 3 + 20 / S
    reactive_pi = 0.2 + 0.5 / S
    from_voltage = response(control, "v", "PIV_y", S) / RATIO
    from_reactive = response(control, "Qe", "PIV_y", S)
    return Probe((from_voltage, from_reactive), (-voltage_pi * lag(0.03), -voltage_pi * reactive_pi))


def current_tables():
    """Empty tables leave the limit to Imax."""
    return Probe(model_of(ELECTRICAL, under=(CONVERTER,)).Iqmax.v[0] / RATIO, 1.3)


def plant():
    model = model_of(f"REPCA1 0 0 0 '0' {PLANT}", under=(CONVERTER, ELECTRICAL))
    active_loop = (0.3 + 0.4 / S) * lag(0.1)
    from_frequency = response(model, "f", "s6_y", S) / RATIO
    # ANDES's own model does not read the plant's power.
    from_power = response(model, "Pe", "s6_y", S) if "Pe" in vars(model) else 0
    return Probe((from_frequency, from_power), (-20 * active_loop, -active_loop * lag(0.25)))


def drive_train():
    """The shaft's natural frequency, which the record gives as 2 Hz."""
    model = model_of(DRIVE_TRAIN, under=(CONVERTER, ELECTRICAL))
    natural_rad_s = np.sqrt(model.Kshaft.v[0] * (1 / model.Ht2.v[0] + 1 / model.Hg2.v[0]))
    return Probe(natural_rad_s, 2 * np.pi * 2)


def wind_gains():
    model = model_of(AERODYNAMICS, under=(CONVERTER, ELECTRICAL, DRIVE_TRAIN))
    return Probe(model.Ka.v[0] / RATIO, 0.007)


def wind_turbine():
    """The initial speed, from the speed curve at 0.48 p.u., and the initial pitch."""
    pitch = model_of(PITCH, under=(CONVERTER, ELECTRICAL, DRIVE_TRAIN, AERODYNAMICS, TORQUE))
    speed_pu = np.interp(POWER_PU / RATIO, [0.4, 0.6], [0.72, 0.86])
    return Probe((pitch.wref.v[0], pitch.theta.v[0]), (speed_pu, 2))


def torque_control():
    torque = model_of(TORQUE, under=(CONVERTER, ELECTRICAL, DRIVE_TRAIN, AERODYNAMICS, PITCH))
    return Probe(response(torque, "wg", "PI_y", S) / RATIO, 3 + 0.6 / S)


PROBES = {
    "line ends": [line_ends],
    "shaft": [shaft],
    "hydro gate": [hydro],
    "hydro base": [hydro],
    "steam gain": [steam_gain],
    "valve rates": [steam_turbine],
    "turbine fractions": [steam_turbine],
    # The gains are on the turbine's own rating of 200 MW.
    "deadband": [
        partial(deadband, "TGOV1DU 0.05 0.3 1 0 2 6 0", "pd", gain=-40),
        partial(deadband, "GASTDU 0.05 0.4 0.1 3 1 2 1 0 0", "pd", gain=-40),
        partial(deadband, f"HYGOVDU {HYDRO}", "pd", gain=-1),
        partial(deadband, "IEESGODU 0.1 0 0.2 0.3 5 0.4 20 0 0 1 0", "F1_y", gain=40),
        partial(deadband, "IEEEG1SDU 20 0 0 0.2 0.1 -0.1 1 0 0.3 0.3 0 8 0.7 0 0 0 0 0 0 0", "LL_x", gain=-1),
    ],
    "rate feedback": [partial(rotating_exciter, AC1A), ac1a_limit],
    "transducer": [
        partial(rotating_exciter, f"EXAC1 0.05 0 0 300 0.03 12 -12 0.7 0.04 1.1 0 0 1 {NO_SATURATION}"),
        ac2,
        partial(rotating_exciter, dc_record("ESDC1A")),
        partial(rotating_exciter, dc_record("ESDC2A")),
    ],
    "AC2 regulator": [ac2],
    "DC1A limits": [partial(regulator_ceiling, dc_record("ESDC1A"), 6)],
    "DC2 limits": [partial(regulator_ceiling, dc_record("EXDC2"), 6 * VOLTAGE_PU)],
    "ceiling": [field_ceiling],
    "ST1A start": [partial(st1a, field_limit=1)],
    "working limits": [partial(st1a, field_limit=4)],
    "derived ceiling": [
        partial(regulator_ceiling, dc_record("IEEEX1", vrmax=0, saturation="3 0.1 4 0.3"), (1 + 0.3) * 4)
    ],
    "self-excitation": [self_excitation],
    "compound source": [compound_source],
    "compensator": [compensator],
    "filter": [
        partial(stabiliser, 1, "omega", 1, filters=(1, 0.02, 0, 0, 0.5, 0.1)),
        partial(stabiliser, 1, "omega", 1, filters=(0.4, 0, 0.2, 0, 0.5, 0)),
    ],
    "accelerating power": [partial(stabiliser, 4, "te", -1 / RATIO, filters=(0.1, 0.01, 0.1, 0.01, 0, 0))],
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
}
CASES = [
    pytest.param(correction, probe, id=f"{correction.name}-{number}")
    for correction in corrections.CORRECTIONS
    for number, probe in enumerate(PROBES[correction.name])
]


@cache
def corrected(probe):
    return probe()


@pytest.mark.slow
@pytest.mark.parametrize(("correction", "probe"), CASES)
def test_the_corrected_model_follows_its_block_diagram(correction, probe):
    actual, expected = corrected(probe)
    np.testing.assert_allclose(actual, expected, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("correction", "probe"), CASES)
def test_andes_still_has_the_fault(monkeypatch, correction, probe):
    others = [other for other in corrections.CORRECTIONS if other is not correction]
    monkeypatch.setattr(corrections, "CORRECTIONS", others)
    try:
        actual, expected = probe()
    except InputError as refusal:
        assert refusal.kind == "no_operating_point"
    except CosimError as failure:  # ANDES has raised an exception, or has found another power flow.
        assert "a fault of cosim or ANDES" in str(failure)
    else:
        assert not np.allclose(actual, expected, rtol=1e-3, atol=0)


@pytest.mark.slow
def test_a_plant_controller_measures_its_branch_from_the_first_bus_named_while_it_is_closed():
    model = model_of(f"REPCA1 3 3 2 '1' {PLANT}", under=(CONVERTER, ELECTRICAL))
    line = model.system.Line
    assert (model.Pm.v[0], model.Qm.v[0]) == pytest.approx((line.a2.e[2], line.v2.e[2]), abs=1e-5)
    line.set_status("Line_3", 0)
    assert pushed(model, "Pm", 0.0, "Pm") == 0


def test_a_drive_train_of_one_mass_keeps_its_inertia():
    model = model_of("WTDTA1 5 0 0 2 1.5", under=(CONVERTER, ELECTRICAL))
    assert response(model, "Pe", "s2_y", S) * RATIO == pytest.approx(-1 / (2 * 5 * S), rel=0.01)


@pytest.mark.parametrize(
    ("records", "facts"),
    [
        ((ELECTRICAL.replace("A1 0", "A1 3"),), ("REECA1", "its own bus")),
        ((ELECTRICAL, f"REPCA1 0 1 4 '1' {PLANT}"), ("REPCA1", "its own output")),
        ((ELECTRICAL, f"REPCA1 0 0 0 '0' {PLANT}", *WIND), ("torque control",)),
    ],
    ids=["remote bus", "unknown branch", "plant controller on a wind turbine"],
)
def test_what_an_inverter_plant_does_not_get_is_named(records, facts):
    (note,) = read(RAW, second_unit(CONVERTER, *records)).dynamics.notes()
    for fact in facts:
        assert fact in note
