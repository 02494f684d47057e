"""Corrections to exciters and their voltage compensator.

Unless an entry says otherwise, the evidence is the model's block diagram, as OpenIPSL has it.
"""

from functools import partial
from typing import Any

import numpy as np
from andes.core import Algeb, ConstService
from andes.core.block import GainLimiter

from cosim.simulate.andes.models.corrections.base import Correction, Parameters, off_base, rewire, scaled

_DC = ("IEEET1", "IEEEX1", "EXDC2", "ESDC1A", "ESDC2A", "ESAC5A")


def _ac1a_feedback(model: Any) -> None:
    """Evidence: PSS/E's AC1A trajectory. ANDES computes the feedback, and connects it to nothing."""
    model.vi.e_str = "ue * (vref - LG_y - WF_y + Vs - vi)"
    model.VR = GainLimiter(u=model.LVG_y, K=1, R=1, lower=model.VRMIN, upper=model.VRMAX)
    model.INT_y.e_str = "ue * (VR_y - VFE)"


def _use_transducer(model: Any) -> None:
    model.vi.e_str = model.vi.e_str.replace("-v + vref", "vref - LG_y").replace("vref - v ", "vref - LG_y ")


def _ac2_regulator(model: Any) -> None:
    rewire(model.LA, lower=model.VAMIN, upper=model.VAMAX)
    model.vref.v_str = "v + (KH + 1 / KB) * VFE / KA"
    # A little above the operating point, so that a limit set too low does not take over at once.
    least = "(1.001 + 1 / (KL * KB)) * VFE"
    model.VLRx.v_str = f"VLR + Indicator({least} > VLR) * ({least} - VLR)"


def _dc1a_limits(model: Any) -> None:
    """Evidence: the limiter holds services that the model has deleted, and initialising raises IndexError."""
    rewire(model.LA, lower=model.VRL, upper=model.VRU)


def _dc2_limits(model: Any) -> None:
    """Evidence: VeraGrid and InterPSS both multiply these limits by the terminal voltage."""
    model.VRU = Algeb(v_str="VRMAX * v", e_str="VRMAX * v - VRU", unit="p.u.", info="upper regulator limit")
    model.VRL = Algeb(v_str="VRMIN * v", e_str="VRMIN * v - VRL", unit="p.u.", info="lower regulator limit")
    rewire(model.LA, lower=model.VRL, upper=model.VRU)


def _st1_ceiling(model: Any) -> None:
    """ANDES tests the rate feedback against the limits of the output."""
    model.HLR.u = model.LR_y
    for limit, name in ((model.vfmax, "VRMAX"), (model.vfmin, "VRMIN")):
        limit.v_str = f"vbus * {name} - KC * XadIfd"
        limit.e_str = f"{limit.v_str} - {limit.name}"


def _st1a_start(model: Any) -> None:
    """Evidence: ANDES's iteration for the start raises IndexError if it needs a step. None is needed."""
    model.vi.v_str = "ue * (vf0 + LR_y) / KA"
    model.vi.v_iter = model.vref.v_iter = model.vas.v_iter = None


def _keep_working_limits(model: Any) -> None:
    """ANDES moves any limit that the start passes. These may act at rest, so the start then fails."""
    for name in ("LR_lim", "VB_lim", "VG_lim"):
        if name in model.discrete:
            model.discrete[name].allow_adjust = False


def _ceiling_from_saturation(row: Parameters) -> Parameters:
    """VRMAX = 0 asks for the output that just holds the field at E2."""
    ceiling = (row["SE2"] + max(row["KE"], 0)) * row["E2"]
    return {"VRMAX": ceiling, "VRMIN": -ceiling} if not row["VRMAX"] and ceiling else {}


def _self_excited(model: Any) -> None:
    """KE = 0 asks for the field rheostat that leaves the regulator at a tenth of VRMAX."""

    def start(andes_start: Any, routine: str) -> None:
        model.s_update()
        field = model.vf0.v + (model.vf0.v == 0)
        saturation = model.SAT_B.v * np.maximum(field - model.SAT_A.v, 0) ** 2
        model.KE.v[:] = np.where(model.KE.v == 0, (model.VRMAX.v / 10 - saturation) / field, model.KE.v)
        andes_start(routine)

    model.init = partial(start, model.init)


def _compensate(model: Any) -> None:
    """ANDES starts the exciter without the compensation.

    The exciter's reference absorbs a constant, so only the change counts.
    """
    drop = "sqrt((vd + rc * Id - xc * Iq)**2 + (vq + rc * Iq + xc * Id)**2) - v"
    model.drop0 = ConstService(v_str=drop, unit="p.u.", info="compensation at rest")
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
        _DC,
        "does not derive a VRMAX of 0 from the saturation",
        values=_ceiling_from_saturation,
        affects_modes=False,
        matters=lambda row: not row["VRMAX"],
    ),
    Correction(
        "self-excitation",
        _DC,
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
