"""Corrections to exciters and their voltage compensator.

Unless an entry says otherwise, the evidence is the model's block diagram, as OpenIPSL has it.
"""

from typing import Any

import numpy as np
from andes.core import Algeb, ConstService
from andes.core.block import GainLimiter

from cosim.simulate.andes import hooks
from cosim.simulate.andes.models.corrections.base import Correction, Parameters, off_base, rewire, scaled

_DC_EXCITERS = ("IEEET1", "IEEEX1", "EXDC2", "ESDC1A", "ESDC2A", "ESAC5A")


def _ac1a_feedback(model: Any) -> None:
    """Subtract the rate feedback `WF_y` from ESAC1A's error, and limit what drives its exciter.

        Vref - Vc - VF + Vs → regulator → gates → limit VRMIN to VRMAX → less VFE → 1 / (TE·s)

    Evidence: PSS/E's AC1A trajectory. ANDES computes the feedback, and connects it to nothing.
    """
    model.vi.e_str = "ue * (vref - LG_y - WF_y + Vs - vi)"
    model.VR = GainLimiter(u=model.LVG_y, K=1, R=1, lower=model.VRMIN, upper=model.VRMAX)
    model.INT_y.e_str = "ue * (VR_y - VFE)"


def _use_transducer(model: Any) -> None:
    """Take the error from the transducer's output `LG_y` = v / (1 + TR·s), in place of the voltage."""
    # ANDES's models write the error in two ways.
    error = model.vi.e_str.replace("-v + vref", "vref - LG_y")
    model.vi.e_str = error.replace("vref - v ", "vref - LG_y ")


def _ac2_regulator(model: Any) -> None:
    """Limit EXAC2's amplifier by VAMIN and VAMAX, and start it from VR = KB·(VA - KH·VFE) = VFE."""
    rewire(model.LA, lower=model.VAMIN, upper=model.VAMAX)
    model.vref.v_str = "v + (KH + 1 / KB) * VFE / KA"
    # The field current limit is at least a little above the operating point, so that one set too low does
    # not take over at once.
    minimum = "(1.001 + 1 / (KL * KB)) * VFE"
    model.VLRx.v_str = f"VLR + Indicator({minimum} > VLR) * ({minimum} - VLR)"


def _dc1a_limits(model: Any) -> None:
    """Connect ESDC1A's regulator to its own limits.

    Evidence: the limiter holds services that the model has deleted, and initialising raises IndexError.
    """
    rewire(model.LA, lower=model.VRL, upper=model.VRU)


def _dc2_limits(model: Any) -> None:
    """Limit EXDC2's regulator to between VRMIN·Vt and VRMAX·Vt.

    Evidence: VeraGrid and InterPSS both multiply these limits by the terminal voltage.
    """
    model.VRU = Algeb(v_str="VRMAX * v", e_str="VRMAX * v - VRU", unit="p.u.", info="upper regulator limit")
    model.VRL = Algeb(v_str="VRMIN * v", e_str="VRMIN * v - VRL", unit="p.u.", info="lower regulator limit")
    rewire(model.LA, lower=model.VRL, upper=model.VRU)


def _st1_ceiling(model: Any) -> None:
    """Limit EXST1's regulator output `LR_y` to between Vt·VRMIN - KC·Ifd and Vt·VRMAX - KC·Ifd.

    ANDES tests the rate feedback against the limits of the output.
    """
    model.HLR.u = model.LR_y
    model.vfmax.v_str = "vbus * VRMAX - KC * XadIfd"
    model.vfmax.e_str = "vbus * VRMAX - KC * XadIfd - vfmax"
    model.vfmin.v_str = "vbus * VRMIN - KC * XadIfd"
    model.vfmin.e_str = "vbus * VRMIN - KC * XadIfd - vfmin"


def _st1a_start(model: Any) -> None:
    """Start ESST1A's error in closed form, from Efd = KA·VI less the field current limiter's `LR_y`.

    Evidence: ANDES's iteration for the start raises IndexError if it needs a step. None is needed.
    """
    model.vi.v_str = "ue * (vf0 + LR_y) / KA"
    for variable in (model.vi, model.vref, model.vas):
        variable.v_iter = None


def _keep_working_limits(model: Any) -> None:
    """Keep the limits in place that may rightly act at the initial operating point.

    ANDES moves any limit that the start passes, and the start then fails.
    """
    for name in ("LR_lim", "VB_lim", "VG_lim"):
        if name in model.discrete:
            model.discrete[name].allow_adjust = False


def _ceiling_from_saturation(row: Parameters) -> Parameters:
    """Return the limits that VRMAX = 0 asks for: the output that just holds the field at E2."""
    ceiling = (row["SE2"] + max(row["KE"], 0)) * row["E2"]
    if row["VRMAX"] or not ceiling:
        return {}
    return {"VRMAX": ceiling, "VRMIN": -ceiling}


def _self_excited(model: Any) -> None:
    """Set KE where it is 0, which asks for the field rheostat that leaves the regulator at VRMAX / 10.

    In steady state VR = KE·Efd + SE(Efd)·Efd, so KE is known once the machine has been initialised.
    """

    def set_rheostat() -> None:
        model.s_update()
        # A machine out of service has no field to divide by.
        field = np.where(model.vf0.v == 0, 1.0, model.vf0.v)
        saturation = model.SAT_B.v * np.maximum(field - model.SAT_A.v, 0) ** 2
        regulator = model.VRMAX.v / 10
        model.KE.v[:] = np.where(model.KE.v == 0, (regulator - saturation) / field, model.KE.v)

    hooks.call_before_initialising(model, set_rheostat)


def _compensate(model: Any) -> None:
    """Make IEEEVC's output the change of |V + (Rc + j·Xc)·I| - |V| since the start.

    ANDES starts the exciter without the compensation. The exciter's reference absorbs a constant, so only
    the change counts.
    """
    drop = "sqrt((vd + rc * Id - xc * Iq)**2 + (vq + rc * Iq + xc * Id)**2) - v"
    model.drop0 = ConstService(v_str=drop, unit="p.u.", info="compensation at the initial operating point")
    model.vcomp.v_str = "0"
    model.vcomp.e_str = f"ue * ({drop} - drop0) - vcomp"


CORRECTIONS = (
    Correction(
        "rate feedback",
        ("ESAC1A",),
        "lacks its rate feedback and the limits VRMAX and VRMIN",
        equations=_ac1a_feedback,
        affects_start=False,
    ),
    Correction(
        "transducer",
        ("EXAC1", "EXAC2", "ESDC1A", "ESDC2A"),
        "ignores TR",
        equations=_use_transducer,
        affects_start=False,
        matters=lambda row: row["TR"],
    ),
    Correction(
        "AC2 regulator",
        ("EXAC2",),
        "starts from KL in place of KH, and limits VA by VRMAX and VRMIN",
        equations=_ac2_regulator,
    ),
    Correction(
        "DC1A limits", ("ESDC1A",), "cannot be initialised", equations=_dc1a_limits, affects_modes=False
    ),
    Correction(
        "DC2 limits",
        ("EXDC2",),
        "keeps its regulator limits fixed as the voltage changes",
        equations=_dc2_limits,
        affects_modes=False,
    ),
    Correction(
        "ceiling",
        ("EXST1",),
        "never limits the field voltage",
        equations=_st1_ceiling,
        affects_start=False,
        affects_modes=False,
    ),
    Correction("ST1A start", ("ESST1A",), "can fail to initialise", equations=_st1a_start, noted=False),
    Correction(
        "working limits",
        ("ESST1A", "ESST3A", "ESST4B"),
        "can fail to initialise",
        equations=_keep_working_limits,
        noted=False,
    ),
    Correction(
        "derived ceiling",
        _DC_EXCITERS,
        "does not derive a VRMAX of 0 from the saturation",
        values=_ceiling_from_saturation,
        affects_modes=False,
        matters=lambda row: not row["VRMAX"],
    ),
    Correction(
        "self-excitation",
        _DC_EXCITERS,
        "takes KE = 0 as it stands",
        equations=_self_excited,
        matters=lambda row: not row["KE"],
    ),
    # Evidence for the next two: the same machine gives another response when only the system base changes.
    Correction(
        "compound source",
        ("ESST3A", "ESST4B", "IEEET3"),
        "takes KI and XL on the system base",
        values=lambda row: scaled(row, 1 / row["ratio"], "KI", "XL"),
        matters=lambda row: off_base(row) and (row["KI"] or row.get("XL")),
    ),
    Correction(
        "compensator",
        ("IEEEVC",),
        "fails to initialise, and takes Rc and Xc on the system base",
        equations=_compensate,
        values=lambda row: scaled(row, 1 / row["ratio"], "rc", "xc"),
        matters=lambda row: row["rc"] or row["xc"],
    ),
)
