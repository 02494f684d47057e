"""Corrections to the WECC models of inverter plants.

The evidence is their block diagrams, as OpenIPSL has them. For a gain on the wrong base, it is that the same
plant gives another response when only the system base changes.
"""

import math
from typing import Any

import numpy as np
from andes.core import Algeb, ConstService, ExtAlgeb, ExtService, IdxParam, NumParam
from andes.core.service import PostInitService, VarService

from cosim.simulate.andes.models.corrections.base import Correction, Parameters, off_base, rewire, scaled

_WIDE = 999.0
_STIFF_RAD_S = 30.0
_REFERENCE_FILTER_S = 0.02
"""ANDES's own lag on the power reference."""


def _converter_limits(row: Parameters) -> Parameters:
    """ANDES limits T·dI/dt where dI/dt is meant. A limit of zero is none."""
    ratio = row["ratio"]
    lag_s = row["Tg"] or 1e6
    return scaled(row, ratio, "Lvpl1", "Khv") | {
        "Rrpwr": (row["Rrpwr"] or _WIDE) * ratio * lag_s,
        "Iqrmax": (row["Iqrmax"] or _WIDE) * lag_s,
        "Iqrmin": (row["Iqrmin"] or -_WIDE) * lag_s,
    }


def _reactive_path(model: Any) -> None:
    """Qref, through a PI if VFLAG is 1, is the voltage that a second PI holds if QFLAG is 1.

    ANDES starts the first PI at zero, outside VMIN, and with VFLAG = 1 feeds no voltage back to the second.
    """
    bias = "Vref1" if "Vref1" in model.params else "0"
    voltage_mode = "SWQ_s1 * SWV_s0"
    model.qref0.v_str = f"-({voltage_mode} * (v - {bias}) + (1 - {voltage_mode}) * q0)"
    rewire(model.PIQ, u="SWQ_s1 * SWV_s1 * Qerr", x0="v")
    rewire(model.Vsel, u=f"{voltage_mode} * ({bias} + Qref) + (1 - {voltage_mode}) * PIQ_y")
    rewire(model.PIV, u="SWQ_s1 * (Vsel_y - s0_y)")


def _idle_loops(row: Parameters) -> Parameters:
    """The limits of a loop that is switched off must not act."""
    idle = {} if row["QFLAG"] else {"VMAX": _WIDE, "VMIN": -_WIDE}
    return idle | ({} if row["QFLAG"] and row["VFLAG"] else {"QMax": _WIDE, "QMin": -_WIDE})


def _electrical_gains(row: Parameters) -> Parameters:
    return (
        scaled(row, row["ratio"], "Kqv", "Kvp", "Kvi", "Iqh1", "Iql1", "Iqfrz")
        | scaled(row, 1 / row["ratio"], "Kqp", "Kqi")
        | scaled(row, _REFERENCE_FILTER_S, "dPmax", "dPmin")
    )


def _current_tables(row: Parameters) -> Parameters:
    """A table ends at its first empty point, and an empty one leaves the limit to Imax."""
    changes = {}
    for axis in "qp":
        points = [(row[f"V{axis}{place}"], row[f"I{axis}{place}"]) for place in range(1, 5)]
        while points and points[-1] == (0, 0):
            points.pop()
        points = points or [(0.0, row["Imax"] or _WIDE)]
        voltage_pu = -math.inf
        for place in range(4):
            given_pu, changes[f"I{axis}{place + 1}"] = points[min(place, len(points) - 1)]
            voltage_pu = changes[f"V{axis}{place + 1}"] = max(given_pu, voltage_pu + 1e-4)
    return changes


def _has_empty_point(row: Parameters) -> bool:
    return any(not row[f"V{axis}4"] and not row[f"I{axis}4"] for axis in "qp")


def _plant_feedback(model: Any) -> None:
    """Measure the monitored branch or else the plant itself, and limit the references, not their changes.

    With no branch ANDES measures nothing, and its integrator then restores the frequency.
    """
    model.near = IdxParam(model="Bus", info="bus at which the flow is measured")
    model.far = IdxParam(model="Bus", info="other end of the monitored branch")
    model.branch = IdxParam(info="monitored branch, or none for the plant's own output")
    for name in ("gself", "bself", "gmutual", "bmutual"):
        setattr(model, name, NumParam(default=0.0, unit="p.u.", info="admittance of the monitored branch"))
    for end in ("near", "far"):
        for name in "av":
            setattr(model, name + end, ExtAlgeb(model="Bus", src=name, indexer=getattr(model, end)))
    model.Pe, model.Qe = (ExtAlgeb(model="RenGen", src=name, indexer=model.reg) for name in ("Pe", "Qe"))
    model.Pref0, model.Qref0 = (
        ExtService(model="RenExciter", src=name, indexer=model.ree) for name in ("Pref", "Qref")
    )
    model.own = ConstService(v_numeric=lambda **_: np.array([idx is None for idx in model.branch.v]))
    lines = model.system.Line
    model.closed = VarService(
        v_numeric=lambda **_: np.array(
            [idx is not None and lines.ue.v[lines.uid[idx]] for idx in model.branch.v]
        )
    )

    def measure(name: str, value: str, info: str) -> None:
        setattr(model, name, Algeb(v_str=value, e_str=f"{value} - {name}", unit="p.u.", info=info))
        setattr(model, f"{name}0", PostInitService(v_str=name))

    cos = "vfar * cos(anear - afar)"
    sin = "vfar * sin(anear - afar)"
    measure("Pm", f"own * Pe + closed * vnear * (vnear * gself + gmutual * {cos} + bmutual * {sin})", "power")
    measure("Qm", f"own * Qe + closed * vnear * (gmutual * {sin} - bmutual * {cos} - vnear * bself)", "Mvar")
    # The current, in the frame of the voltage that is held.
    along = "((Pm * cos(anear - a) + Qm * sin(anear - a)) / vnear)"
    across = "((Pm * sin(anear - a) - Qm * cos(anear - a)) / vnear)"
    behind = f"sqrt((v - Rc * {along} + Xc * {across})**2 + (Rc * {across} + Xc * {along})**2)"
    measure("Vm", f"SWVC_s1 * {behind} + SWVC_s0 * (v + Kc * Qm)", "compensated voltage")
    for lag, reference, name in (
        (model.s0, model.Vref, "Vm"),
        (model.s1, model.Qlinef, "Qm"),
        (model.s4, model.Plant_pref, "Pm"),
    ):
        rewire(lag, u=name)
        reference.v_str, reference.e_str = name, f"{name}0 - {reference.name}"
    for loop, kind in ((model.s2, "Q"), (model.s5, "P")):
        for side in ("min", "max"):
            setattr(model, f"{kind}{side}Change", ConstService(v_str=f"{kind}{side} - {kind}ref0"))
        rewire(loop, lower=getattr(model, f"{kind}minChange"), upper=getattr(model, f"{kind}maxChange"))
    rewire(model.s2, u="(zf * eHld + (1 - zf) * enf)")
    # Written so that a deadband of no width has a slope of one at rest.
    for band, name in ((model.dbd, "dbd"), (model.fdbd, "fdbd")):
        inside = f"{name}_db_zi * Indicator({name}1 >= {name}2) * {band.u.name}"
        band.y.e_str = f"{inside} + {band.y.e_str}"


def _plant_gains(row: Parameters) -> Parameters:
    """The reactive loop's error is a voltage or Mvar, and so is its output."""
    ratio = row["ratio"]
    error = 1.0 if row["RefFlag"] else ratio
    output = 1.0 if row.get("gives_voltage") else ratio
    idle = {} if row["Fflag"] else {"Kpg": 0.0, "Kig": 0.0, "Pmax": _WIDE * ratio, "Pmin": -_WIDE * ratio}
    return (
        scaled(row, ratio, "Ddn", "Dup", "femax", "femin", "Pmax", "Pmin")
        | scaled(row, 1 / ratio, "Rc", "Xc", "Kc")
        | scaled(row, error, "dbd1", "dbd2", "emax", "emin")
        | scaled(row, output, "Qmax", "Qmin")
        | scaled(row, output / error, "Kp", "Ki")
        | idle
    )


_WIND_POWERS = {"Ka": 1, "Kpc": -1, "Kic": -1, "Kcc": -1}


def _wind_gains(row: Parameters) -> Parameters:
    changes = {name: row[name] * row["ratio"] ** power for name, power in _WIND_POWERS.items() if name in row}
    return changes | (scaled(row, row["ratio"], "Kpp", "Kip") if row.get("Tflag") == 0 else {})


def _drive_train(row: Parameters) -> Parameters:
    """Freq1 is in Hz. Htfrac = 0 asks for one mass, for which two on a stiff, damped shaft stand."""
    if 0 < row["Htfrac"] < 1:
        return {"Freq1": 2 * math.pi * row["Freq1"]}
    return {"Htfrac": 0.5, "Freq1": _STIFF_RAD_S, "Dshaft": row["H"] * _STIFF_RAD_S}


def _pitch_in_degrees(model: Any) -> None:
    """ANDES starts the angle in radians and uses it in degrees, and starts the controller at zero."""
    if model.class_name == "WTARA1":
        model.theta0r.v_str = "theta0"
    else:
        rewire(model.PIw, x0="theta0")


def _speed_reference(model: Any) -> None:
    """The torque control sets the speed that the pitch control holds. ANDES leaves it at 1 p.u."""
    model.speed0 = PostInitService(v_str="s2_y")
    model.wref = ExtAlgeb(
        model="WTPTA1", src="wref", indexer=model.rep, v_str="fPe_y", e_str="s2_y - speed0", v_setter=True
    )


def _torque_error(model: Any) -> None:
    """Evidence: ANDES raises the torque when the rotor is slow or the power high, and a real mode grows."""
    model.Tsel.v_str = "SWT_s1 * (Pref0 - Pe) / wg + SWT_s0 * (wg - s2_y)"
    model.Tsel.e_str = f"{model.Tsel.v_str} - Tsel"


CORRECTIONS = (
    Correction(
        "converter limits",
        ("REGCA1",),
        "has its rate limits and its low-voltage limit in other units",
        values=_converter_limits,
        affects_modes=False,
    ),
    Correction(
        "reactive path",
        ("REECA1", "REECB1"),
        "wires its reactive control otherwise",
        equations=_reactive_path,
        values=_idle_loops,
    ),
    Correction(
        "electrical gains",
        ("REECA1", "REECB1"),
        "takes its gains on the system base, and its ramp limits in other units",
        values=_electrical_gains,
    ),
    Correction(
        "current tables",
        ("REECA1",),
        "misreads empty points of its current limits",
        values=_current_tables,
        matters=_has_empty_point,
    ),
    Correction(
        "plant feedback",
        ("REPCA1",),
        "measures no power without a branch, and limits the changes of its references",
        equations=_plant_feedback,
    ),
    Correction(
        "plant gains", ("REPCA1",), "takes its gains and limits on the system base", values=_plant_gains
    ),
    Correction(
        "drive train", ("WTDTA1",), "takes Freq1 in rad/s, and has no form with one mass", values=_drive_train
    ),
    Correction(
        "pitch angle",
        ("WTARA1", "WTPTA1"),
        "fails to start at a pitch other than 0",
        equations=_pitch_in_degrees,
        matters=lambda row: row.get("theta0", True),
        noted=False,
    ),
    Correction(
        "speed reference",
        ("WTTQA1",),
        "does not pass its speed to the pitch control",
        equations=_speed_reference,
    ),
    Correction("torque error", ("WTTQA1",), "has its error with the wrong sign", equations=_torque_error),
    Correction(
        "wind gains",
        ("WTARA1", "WTPTA1", "WTTQA1"),
        "takes its gains on the system base",
        values=_wind_gains,
        matters=off_base,
    ),
)
