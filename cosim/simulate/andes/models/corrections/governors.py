"""Corrections to governors."""

from typing import Any

from andes.core import Algeb, NumParam
from andes.core.block import DeadBand1
from andes.core.discrete import HardLimiter

from cosim.simulate.andes.models.corrections.base import (
    SHORTEST_LAG_S,
    Correction,
    Parameters,
    off_base,
    rewire,
    scaled,
)

_TURBINE_FRACTIONS = ("K1", "K2", "K3", "K4", "K5", "K6", "K7", "K8")
_SMALLEST_DIVISOR = 1e-3


def _hydro_gate(model: Any) -> None:
    """Give HYGOV its controller, in which the desired gate `dg` moves at up to VELM.

        pd → 1 / (1 + Tf·s) → (1 + Tr·s) / (r·Tr) → limit ±VELM → 1/s → dg

    ANDES integrates the error without 1 / (r·Tr), and subtracts the proportional term from the rate limits,
    so a tight limit closes the gate as frequency falls. Evidence: PSS/E's HYGOV and four-bus trajectories.
    """
    # LG_y is the filtered error, so (pd - LG_y) / Tf is its rate. gr is 1 / r.
    wanted_rate = "gr * ((pd - LG_y) / Tf + LG_y / Tr)"
    model.rate = Algeb(
        v_str="0", e_str=f"{wanted_rate} - rate", unit="p.u./s", info="gate speed before its limit"
    )
    model.VL = HardLimiter(u=model.rate, lower=model.VELMn, upper=model.VELM, equal=False)
    model.gtpos.e_str = "VL_zi * rate + (VL_zu - VL_zl) * VELM"
    model.gtpos.discrete = model.dg_lim
    model.dg.e_str = "gtpos - dg"
    # ANDES's own rate limits are moved out of reach.
    model.dgl.v_str = "-1e6 - VELM"
    model.dgu.v_str = "1e6 + VELM"


def _hydro_divisors(row: Parameters) -> Parameters:
    """Return the parameters that must not be zero, raised where they are."""
    return {name: max(row[name], _SMALLEST_DIVISOR) for name in ("Tf", "Tr", "r", "qNL")}


def _hydro_base(row: Parameters) -> Parameters:
    """Return Tw and Dturb for ANDES, which puts flow and gate on the system base.

    Tw must follow them, and Dturb must not be converted twice.
    """
    return {"Tw": row["Tw"] / row["ratio"], "Dt": row["Dt"] / row["ratio"]}


def _valve_rates(row: Parameters) -> Parameters:
    """Return IEEEG1's rate limits on the system base, and a servo time constant that is not zero."""
    return scaled(row, row["ratio"], "UO", "UC") | {"T3": max(row["T3"], SHORTEST_LAG_S)}


def _sum_of_fractions(row: Parameters) -> float:
    return float(sum(row[name] for name in _TURBINE_FRACTIONS))


def _turbine_fractions(row: Parameters) -> Parameters:
    """Return IEEEG1's gain and valve limits, scaled to make up for ANDES's scaling of K1 to K8.

    Evidence: the block diagram has no such step, and STEPS and VeraGrid take the fractions as given.
    """
    return scaled(row, _sum_of_fractions(row), "K", "UO", "UC", "PMAX", "PMIN")


def _deadband(model: Any) -> None:
    """Put a deadband from dbL to dbH between the speed and the control.

        ω - ωref → deadband → control

    The control sees the speed beyond the deadband's edge. The turbine's damping sees all of it.
    """
    model.dbH = NumParam(default=0.0, unit="p.u.", info="deadband for overspeed")
    model.dbL = NumParam(default=0.0, unit="p.u.", info="deadband for underspeed")
    model.dw = Algeb(v_str="0", e_str="ue * (omega - wref) - dw", unit="p.u.", info="speed deviation")
    model.DB = DeadBand1(u=model.dw, center=0.0, lower=model.dbL, upper=model.dbH)
    if model.class_name == "IEESGO":
        rewire(model.F1, u=model.DB_y)
    elif model.class_name == "IEEEG1":
        model.wd.e_str = "-DB_y - wd"
    else:
        model.pd.e_str = model.pd.e_str.replace("wd", "DB_y")


CORRECTIONS = (
    Correction(
        "deadband",
        ("TGOV1", "GAST", "HYGOV", "IEESGO", "IEEEG1"),
        "has no deadband",
        equations=_deadband,
        values=lambda row: {"dbH": abs(row["dbH"]), "dbL": -abs(row["dbL"])},
        matters=lambda row: row.get("dbH") or row.get("dbL"),
        noted=False,
    ),
    Correction(
        "hydro gate",
        ("HYGOV", "HYGOVDB"),
        "leaves r·Tr out of its integrator, and its rate limit can close the gate as frequency falls",
        equations=_hydro_gate,
        values=_hydro_divisors,
    ),
    Correction(
        "hydro base",
        ("HYGOV", "HYGOVDB"),
        "has Tw and Dturb on the wrong MVA base",
        values=_hydro_base,
        matters=off_base,
    ),
    # Evidence for the next two: the same machine gives another response when only the system base changes.
    Correction(
        "steam gain",
        ("IEESGO",),
        "takes its gain K1 on the system base",
        values=lambda row: scaled(row, row["ratio"], "K1"),
        matters=lambda row: off_base(row) and row["K1"],
        affects_start=False,
    ),
    Correction(
        "valve rates",
        ("IEEEG1",),
        "takes its rate limits on the system base",
        values=_valve_rates,
        matters=off_base,
        affects_modes=False,
        affects_start=False,
    ),
    Correction(
        "turbine fractions",
        ("IEEEG1",),
        "scales K1 to K8 to a sum of one",
        values=_turbine_fractions,
        matters=lambda row: abs(_sum_of_fractions(row) - 1) > 1e-6,
    ),
)
