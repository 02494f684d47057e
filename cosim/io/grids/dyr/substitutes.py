"""The nearest ANDES model for each dyr model, with what that leaves out."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from cosim.io.grids.dyr.reader import Values

# A limit that is never reached.
_WIDE = 999.0
_MIN_SERVO_LAG_S = 0.01
# The values of GGOV1's Rselect that say what its droop acts on. The fourth, -2, is the valve's position.
_DROOP_ON_ELECTRICAL_POWER = 1
_ISOCHRONOUS = 0
_DROOP_ON_CONTROLLER_OUTPUT = -1
# ST2CUT's code for an input of electrical power.
_POWER_INPUT = 3

LOSE_ONLY_LIMITS = ("AC8B", "ESAC2A", "ESAC4A")
"""The models whose substitute is the same as long as no limit is reached."""


class Substitute(NamedTuple):
    """The ANDES model that runs a dyr record.

    Attributes:
        model: Its name.
        values: Its parameters. Any that the model does not have are passed over.
        lost: What it leaves out of the record's model, in words that follow "without". Empty if nothing.
    """

    model: str
    values: Values
    lost: str = ""


def substitute(model: str, values: Values) -> Substitute:
    """Return the ANDES model for a record of a model that cosim reads. Most have one of the same name."""
    if model in _SUBSTITUTES:
        return _SUBSTITUTES[model](values)
    return Substitute(model, values)


def _runs_as(model: str, lost: str = "", **fixed_values: float) -> Callable[[Values], Substitute]:
    """Return the rule for a model whose parameters carry over to another by name."""
    return lambda values: Substitute(model, values | fixed_values, lost)


def _round_rotor(values: Values, lost_if_saturating: str = "") -> Substitute:
    saturates = values["S10"] and values["S12"]
    return Substitute("GENROU", {"xq2": values["xd2"]} | values, lost_if_saturating if saturates else "")


def _salient_pole(values: Values, lost_if_saturating: str) -> Substitute:
    """With X'q = Xq the second winding of GENROU's q axis carries no current, which leaves a salient pole."""
    return _round_rotor(values | {"xq1": values["xq"], "Tq10": 1.0}, lost_if_saturating)


def _esac6a(values: Values) -> Substitute:
    """ESST1A has the two lead-lags, and its lag stands for the unsaturated rotating exciter."""
    field_feedback = values["KE"] + values["KD"]
    if field_feedback <= 0:
        field_feedback = 1.0
    esst1a = {
        "TR": values["TR"],
        "KA": values["KA"] / field_feedback,
        "TA": values["TE"] / field_feedback,
        "TC": values["TK"],
        "TB": values["TA"],
        "TC1": values["TC"],
        "TB1": values["TB"],
        "VAMAX": min(values["VAMAX"], values["VRMAX"]) / field_feedback,
        "VAMIN": max(values["VAMIN"], values["VRMIN"]) / field_feedback,
    }
    unused = {"VRMAX": _WIDE, "VRMIN": -_WIDE, "VIMAX": _WIDE, "VIMIN": -_WIDE, "KC": 0, "KF": 0, "KLR": 0}
    lost = "the exciter's saturation, rectifier drop and field current limiter"
    return Substitute("ESST1A", esst1a | unused, lost)


def _esst1a(values: Values) -> Substitute:
    lost = "the stabiliser's input after the regulator (VOS = 2): it acts before it"
    return Substitute("ESST1A", values, lost if values["VOSc"] == 2 else "")


def _expic1(values: Values) -> Substitute:
    """EXPIC1 is a PI regulator on a compound source, as ESST4B is without its inner loop."""
    field_feedback = values["KE"] if values["TE"] and values["KE"] > 0 else 1.0
    if values["KP"] or values["KI"]:
        source = {name: values[name] for name in ("KP", "KI", "KC")}
    else:
        source = {"KP": 1, "KI": 0, "KC": 0}
    regulator_lag_s = max(values["TA2"] + values["TA4"] - values["TA3"], 0)
    regulator = {
        "TR": values["TR"],
        "KPR": values["KA"] * values["TA1"] / field_feedback,
        "KIR": values["KA"] / field_feedback,
        "TA": regulator_lag_s + values["TE"] / field_feedback,
        "VRMAX": values["VR1"] / field_feedback,
        "VRMIN": values["VR2"] / field_feedback,
        "VMMAX": values["VRMAX"] / field_feedback,
        "VMMIN": values["VRMIN"] / field_feedback,
    }
    unused = {"KPM": 1, "KIM": 0, "KG": 0, "XL": 0, "THETAP": 0, "VBMAX": _WIDE}
    lost = "its rate feedback, saturation, EFDMAX and EFDMIN; its lags become one"
    return Substitute("ESST4B", source | regulator | unused, lost)


def _ggov1(values: Values) -> Substitute:
    """IEEEG1 with one turbine stage stands for GGOV1's speed loop."""
    unused_stages = dict.fromkeys(("T5", "T6", "T7", "K2", "K3", "K4", "K5", "K6", "K7", "K8"), 0)
    deadband = {name: values[name] for name in ("dbH", "dbL") if name in values}
    return Substitute(
        "IEEEG1",
        _ggov1_response(values) | unused_stages | deadband | _ggov1_limits(values),
        "its derivative term, power transducer, deadband db, error limits, acceleration limiter, power "
        "controller (Kimw), the dynamics of its load limiter, and the turbine's dependence on speed",
    )


def _ggov1_response(values: Values) -> Values:
    """Return IEEEG1's gains, turbine rating and time constants.

    The PI loop, closed by its droop, is a lead-lag. The loop also shortens the lags that are inside it.
    """
    droop_input = values["Rselect"]
    turbine_gain = values["Kturb"]
    proportional = values["Kpgov"]
    integral = values["Kigov"]
    if droop_input == _ISOCHRONOUS:
        feedback = 0.0
    elif droop_input == _DROOP_ON_ELECTRICAL_POWER:
        feedback = values["R"] * turbine_gain
    else:
        feedback = values["R"]
    speed_up = 1 + feedback * proportional

    actuator_s = values["Tact"]
    if droop_input != _DROOP_ON_CONTROLLER_OUTPUT:
        actuator_s /= speed_up
    turbine_s = max(values["Tb"] - values["Tc"], 0)
    if droop_input == _DROOP_ON_ELECTRICAL_POWER:
        turbine_s /= speed_up

    if integral and feedback:
        gain = turbine_gain / feedback
        lead_s = proportional / integral
        lag_s = speed_up / (feedback * integral)
    else:
        gain = math.inf if integral else turbine_gain * proportional / speed_up
        lead_s = 0.0
        lag_s = 0.0
    return {
        "K": gain,
        "K1": 1,
        "Tn": values["Tn"],
        "T1": lag_s,
        "T2": lead_s,
        "T3": max(actuator_s, _MIN_SERVO_LAG_S),
        "T4": turbine_s + values["Teng"],
    }


def _ggov1_limits(values: Values) -> Values:
    """Return IEEEG1's limits on the power and its rate, from GGOV1's on the valve and its load limiter."""
    turbine_gain = values["Kturb"]
    max_pu = turbine_gain * (values["VMAX"] - values["Wfnl"])
    if values["Kpload"] or values["Kiload"]:
        max_pu = min(max_pu, values["Ldref"])
    return {
        "UO": turbine_gain * values["Ropen"],
        "UC": turbine_gain * values["Rclose"],
        "PMIN": turbine_gain * (values["VMIN"] - values["Wfnl"]),
        "PMAX": max_pu,
    }


def _stab2a(values: Values) -> Substitute:
    """STAB2A has three washouts on the power. A lead-lag with a hundredfold lead stands for two of them."""
    washout_s = values["T2"]
    lead_ratio = 100.0
    gain = -(values["K2"] ** 3) * values["K5"] ** 2 / lead_ratio**2
    lagged_input = {"MODE": _POWER_INPUT, "K1": gain * values["K3"], "T1": values["T3"]}
    direct_input = {"MODE2": _POWER_INPUT, "K2": gain * values["K4"], "T2": 0}
    washouts = dict.fromkeys(("T3", "T4", "T6", "T8"), washout_s)
    washouts |= dict.fromkeys(("T5", "T7"), lead_ratio * washout_s)
    output = {"T9": 0, "T10": 2 * values["T5"], "LSMAX": values["HLIM"], "LSMIN": -values["HLIM"]}
    no_voltage_cutout = {"VCU": 0, "VCL": 0}
    st2cut = lagged_input | direct_input | washouts | output | no_voltage_cutout
    return Substitute("ST2CUT", st2cut, "its two separate output lags, which become one")


def _wsieg1(values: Values) -> Substitute:
    uses_extras = any(values[name] for name in ("db1", "db2", "GV2", "PGV2", "IBLOCK"))
    return Substitute("IEEEG1", values, "its deadbands, valve curve and blocking" if uses_extras else "")


_D_AXIS_SATURATION = "its own saturation, which spares the q axis"
_EXPONENTIAL_SATURATION = "its exponential saturation: a quadratic curve goes through the same two points"
_SUBSTITUTES: dict[str, Callable[[Values], Substitute]] = {
    "GENROU": _round_rotor,
    "GENROE": partial(_round_rotor, lost_if_saturating=_EXPONENTIAL_SATURATION),
    "GENTPJ1": partial(_round_rotor, lost_if_saturating="its own form of saturation, and Kis"),
    "GENSAL": partial(_salient_pole, lost_if_saturating=_D_AXIS_SATURATION),
    "GENSAE": partial(_salient_pole, lost_if_saturating=_EXPONENTIAL_SATURATION),
    "AC8B": _runs_as("AC8B", "its limits VFEMAX and VEMIN"),
    "ESAC2A": _runs_as("EXAC2", "its limit VFEMAX", KL=1.0, VLR=1e4),
    "ESAC4A": _runs_as("EXAC4", "the anti-windup of its limits"),
    "ESAC6A": _esac6a,
    "ESAC8B": _runs_as("AC8B", VPMAX=_WIDE, VPMIN=-_WIDE, KC=0, KD=0),
    "ESST1A": _esst1a,
    "EXDC1": _runs_as("IEEEX1"),
    "EXPIC1": _expic1,
    "IEEET2": _runs_as("ESAC5A", TF3=0),
    "SCRX": _runs_as("SEXS", "the supply from the terminals (CSWITCH) and the crowbar (rc/rfd)"),
    "STAB2A": _stab2a,
    "GASTDU": _runs_as("GAST"),
    "GGOV1": _ggov1,
    "GGOV1DU": _ggov1,
    "HYGOVDU": _runs_as("HYGOV"),
    "IEEEG1SDU": _runs_as("IEEEG1"),
    "IEESGODU": _runs_as("IEESGO"),
    "TGOV1DU": _runs_as("TGOV1"),
    "WSIEG1": _wsieg1,
}
