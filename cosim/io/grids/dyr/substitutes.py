"""The nearest ANDES model for each dyr model, with what that leaves out."""

import math
from collections.abc import Callable
from typing import NamedTuple

from cosim.io.grids.dyr.reader import Values

_WIDE = 999.0


class Substitute(NamedTuple):
    model: str
    values: Values
    """Values that the model has no parameter for are passed over."""
    lost: str = ""


LOSE_ONLY_LIMITS = ("AC8B", "ESAC2A", "ESAC4A")
"""The models whose substitute is the same as long as no limit is reached."""


def substitute(model: str, values: Values) -> Substitute:
    return _SUBSTITUTES[model](values) if model in _SUBSTITUTES else Substitute(model, values)


def _as(model: str, lost: str = "", **changes: float) -> Callable[[Values], Substitute]:
    return lambda values: Substitute(model, values | changes, lost)


def _saturates(values: Values) -> bool:
    return bool(values["S10"] and values["S12"])


def _round_rotor(lost: str) -> Callable[[Values], Substitute]:
    return lambda values: Substitute("GENROU", {"xq2": values["xd2"]} | values, lost * _saturates(values))


def _salient_pole(lost: str) -> Callable[[Values], Substitute]:
    """With X'q = Xq the second winding of the q axis carries no current, which leaves a salient pole."""
    return lambda values: _round_rotor(lost)(values | {"xq1": values["xq"], "Tq10": 1.0})


def _esac6a(values: Values) -> Substitute:
    """ESST1A has the two lead-lags, and its lag stands for the unsaturated rotating exciter."""
    field = values["KE"] + values["KD"] if values["KE"] + values["KD"] > 0 else 1.0
    return Substitute(
        "ESST1A",
        {"TR": values["TR"], "KA": values["KA"] / field, "TA": values["TE"] / field}
        | {"TC": values["TK"], "TB": values["TA"], "TC1": values["TC"], "TB1": values["TB"]}
        | {"VAMAX": min(values["VAMAX"], values["VRMAX"]) / field}
        | {"VAMIN": max(values["VAMIN"], values["VRMIN"]) / field}
        | {"VRMAX": _WIDE, "VRMIN": -_WIDE, "VIMAX": _WIDE, "VIMIN": -_WIDE, "KC": 0, "KF": 0, "KLR": 0},
        "the exciter's saturation, rectifier drop and field current limiter",
    )


def _expic1(values: Values) -> Substitute:
    """A PI regulator on a compound source, as ESST4B is without its inner loop."""
    field = values["KE"] if values["TE"] and values["KE"] > 0 else 1.0
    source = {name: values[name] for name in ("KP", "KI", "KC")}
    return Substitute(
        "ESST4B",
        (source if values["KP"] or values["KI"] else {"KP": 1, "KI": 0, "KC": 0})
        | {"TR": values["TR"], "KPR": values["KA"] * values["TA1"] / field, "KIR": values["KA"] / field}
        | {"TA": max(values["TA2"] + values["TA4"] - values["TA3"], 0) + values["TE"] / field}
        | {"VRMAX": values["VR1"] / field, "VRMIN": values["VR2"] / field}
        | {"VMMAX": values["VRMAX"] / field, "VMMIN": values["VRMIN"] / field}
        | {"KPM": 1, "KIM": 0, "KG": 0, "XL": 0, "THETAP": 0, "VBMAX": _WIDE},
        "its rate feedback, saturation, EFDMAX and EFDMIN; its lags become one",
    )


def _ggov1(values: Values) -> Substitute:
    """The PI loop, closed by its droop, is a lead-lag. The loop also quickens the lags that are inside it."""
    feedback = values["Rselect"]
    turbine = values["Kturb"]
    proportional = values["Kpgov"]
    integral = values["Kigov"]
    # The droop acts on the electrical power (1), the controller's output (-1) or the valve (-2).
    loop = values["R"] * {1: turbine, 0: 0.0}.get(feedback, 1.0)
    quickening = 1 + loop * proportional
    actuator_s = values["Tact"] / (1 if feedback == -1 else quickening)
    engine_s = max(values["Tb"] - values["Tc"], 0) / (quickening if feedback == 1 else 1) + values["Teng"]
    if integral and loop:
        gain = turbine / loop
        lead_s = proportional / integral
        lag_s = quickening / (loop * integral)
    else:
        gain = math.inf if integral else turbine * proportional / quickening
        lead_s = 0.0
        lag_s = 0.0
    most, least = (turbine * (values[name] - values["Wfnl"]) for name in ("VMAX", "VMIN"))
    return Substitute(
        "IEEEG1",
        {"K": gain, "K1": 1, "Tn": values["Tn"]}
        | {"T1": lag_s, "T2": lead_s, "T3": max(actuator_s, 0.01), "T4": engine_s}
        | dict.fromkeys(("T5", "T6", "T7", "K2", "K3", "K4", "K5", "K6", "K7", "K8"), 0)
        | {name: values[name] for name in ("dbH", "dbL") if name in values}
        | {"UO": turbine * values["Ropen"], "UC": turbine * values["Rclose"], "PMIN": least}
        | {"PMAX": min(most, values["Ldref"]) if values["Kpload"] or values["Kiload"] else most},
        "its derivative term, power transducer, deadband db, error limits, acceleration limiter, power "
        "controller (Kimw), the dynamics of its load limiter, and the turbine's dependence on speed",
    )


def _stab2a(values: Values) -> Substitute:
    """Three washouts on the electrical power. A lead-lag with a hundredfold lead stands for two of them."""
    washout_s = values["T2"]
    lead = 100.0
    gain = -(values["K2"] ** 3) * values["K5"] ** 2 / lead**2
    return Substitute(
        "ST2CUT",
        {"MODE": 3, "K1": gain * values["K3"], "T1": values["T3"]}
        | {"MODE2": 3, "K2": gain * values["K4"], "T2": 0}
        | dict.fromkeys(("T3", "T4", "T6", "T8"), washout_s)
        | {"T5": lead * washout_s, "T7": lead * washout_s, "T9": 0, "T10": 2 * values["T5"]}
        | {"LSMAX": values["HLIM"], "LSMIN": -values["HLIM"], "VCU": 0, "VCL": 0},
        "its two separate output lags, which become one",
    )


def _wsieg1(values: Values) -> Substitute:
    extras = any(values[name] for name in ("db1", "db2", "GV2", "PGV2", "IBLOCK"))
    return Substitute("IEEEG1", values, "its deadbands, valve curve and blocking" * extras)


def _unless(model: str, lost: str, test: Callable[[Values], bool]) -> Callable[[Values], Substitute]:
    """ANDES's model of the same name, which lacks something that few records use."""
    return lambda values: Substitute(model, values, lost * test(values))


_D_AXIS = "its own saturation, which spares the q axis"
_EXPONENTIAL = "its exponential saturation: a quadratic curve goes through the same two points"
_SUBSTITUTES: dict[str, Callable[[Values], Substitute]] = {
    "GENROU": _round_rotor(""),
    "GENROE": _round_rotor(_EXPONENTIAL),
    "GENTPJ1": _round_rotor("its own form of saturation, and Kis"),
    "GENSAL": _salient_pole(_D_AXIS),
    "GENSAE": _salient_pole(_EXPONENTIAL),
    "AC8B": _as("AC8B", "its limits VFEMAX and VEMIN"),
    "ESAC2A": _as("EXAC2", "its limit VFEMAX", KL=1.0, VLR=1e4),
    "ESAC4A": _as("EXAC4", "the anti-windup of its limits"),
    "ESAC6A": _esac6a,
    "ESAC8B": _as("AC8B", VPMAX=_WIDE, VPMIN=-_WIDE, KC=0, KD=0),
    "ESST1A": _unless(
        "ESST1A",
        "the stabiliser's input after the regulator (VOS = 2): it acts before it",
        lambda v: v["VOSc"] == 2,
    ),
    "EXDC1": _as("IEEEX1"),
    "EXPIC1": _expic1,
    "IEEET2": _as("ESAC5A", TF3=0),
    "SCRX": _as("SEXS", "the supply from the terminals (CSWITCH) and the crowbar (rc/rfd)"),
    "STAB2A": _stab2a,
    "GGOV1": _ggov1,
    "GGOV1DU": _ggov1,
    **{f"{model}DU": _as(model) for model in ("GAST", "HYGOV", "IEESGO", "TGOV1")},
    "IEEEG1SDU": _as("IEEEG1"),
    "WSIEG1": _wsieg1,
}
