"""Corrections to the WECC models of a wind turbine: its drive train, aerodynamics, pitch and torque control.

The evidence is as for the converters in `renewables`.
"""

import math
from typing import Any

from andes.core import ExtAlgeb
from andes.core.service import PostInitService

from cosim.simulate.andes.models.corrections.base import Correction, Parameters, off_base, rewire, scaled

_STIFF_SHAFT_RAD_S = 30.0


def _drive_train(row: Parameters) -> Parameters:
    """Return WTDTA1's shaft frequency in rad/s, where the file has it in Hz.

    Htfrac = 0 asks for one mass, for which two on a stiff, damped shaft stand.
    """
    if 0 < row["Htfrac"] < 1:
        return {"Freq1": 2 * math.pi * row["Freq1"]}
    return {"Htfrac": 0.5, "Freq1": _STIFF_SHAFT_RAD_S, "Dshaft": row["H"] * _STIFF_SHAFT_RAD_S}


def _pitch_in_degrees(model: Any) -> None:
    """Start the blades and the pitch controller at theta0, in degrees.

    ANDES starts the angle in radians and uses it in degrees, and starts the controller at zero.
    """
    if model.class_name == "WTARA1":
        model.theta0r.v_str = "theta0"
    else:
        rewire(model.PIw, x0="theta0")


def _speed_reference(model: Any) -> None:
    """Have the torque control set the speed that the pitch control holds. ANDES leaves it at 1 p.u.

    Pe → lag → speed curve `fPe_y` → lag `s2_y` → the pitch control's `wref`
    """
    model.speed0 = PostInitService(v_str="s2_y")
    model.wref = ExtAlgeb(
        model="WTPTA1", src="wref", indexer=model.rep, v_str="fPe_y", e_str="s2_y - speed0", v_setter=True
    )


def _torque_error(model: Any) -> None:
    """Make the torque controller's error (Pref - Pe) / ωg if Tflag is 1, and ωg - ωref if it is 0.

    Evidence: ANDES raises the torque when the rotor is slow or the power high, and a real mode grows.
    """
    error = "SWT_s1 * (Pref0 - Pe) / wg + SWT_s0 * (wg - s2_y)"
    model.Tsel.v_str = error
    model.Tsel.e_str = f"{error} - Tsel"


def _wind_gains(row: Parameters) -> Parameters:
    """Return the gains on the system base. One that gives a power grows with the rating."""
    ratio = row["ratio"]
    changes = scaled(row, ratio, "Ka") | scaled(row, ratio**-1, "Kpc", "Kic", "Kcc")
    controls_speed = row.get("Tflag") == 0
    if controls_speed:
        changes |= scaled(row, ratio, "Kpp", "Kip")
    return changes


CORRECTIONS = (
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
