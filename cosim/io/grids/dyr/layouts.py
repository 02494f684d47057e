"""The dyr models that cosim reads: what each does for its generator, and the order of its values.

The order is PSS/E's, and the names are those of the ANDES model where it has the same parameter.
"""

from enum import StrEnum


class Role(StrEnum):
    """What a model does for its generator. Each role is listed after the one that it needs."""

    MACHINE = "machine"
    CONVERTER = "converter"
    EXCITER = "exciter"
    GOVERNOR = "governor"
    STABILISER = "stabiliser"
    COMPENSATOR = "voltage compensator"
    ELECTRICAL = "electrical control"
    PLANT = "plant control"
    DRIVE_TRAIN = "drive train"
    AERODYNAMICS = "aerodynamics"
    PITCH = "pitch control"
    TORQUE = "torque control"


NEEDS = {
    Role.EXCITER: Role.MACHINE,
    Role.GOVERNOR: Role.MACHINE,
    Role.STABILISER: Role.EXCITER,
    Role.COMPENSATOR: Role.EXCITER,
    Role.ELECTRICAL: Role.CONVERTER,
    Role.PLANT: Role.ELECTRICAL,
    Role.DRIVE_TRAIN: Role.ELECTRICAL,
    Role.AERODYNAMICS: Role.DRIVE_TRAIN,
    Role.PITCH: Role.AERODYNAMICS,
    Role.TORQUE: Role.PITCH,
}
"""For each role, that of the model which it acts on."""
GENERATING_ROLES = (Role.MACHINE, Role.CONVERTER)
"""The roles that put power into the grid. A generator has at most one model of either."""
TEXT_FIELDS = ("ID2", "CKT")
"""The parameters that are IDs, and no numbers."""

_ROUND = "Td10 Td20 Tq10 Tq20 H D xd xq xd1 xq1 xd2 xl S10 S12"
_SALIENT = "Td10 Td20 Tq20 H D xd xq xd1 xd2 xl S10 S12"
_GENTPJ = "Td10 Td20 Tq10 Tq20 H D xd xq xd1 xq1 xd2 xq2 xl S10 S12 Kis"
_SATURATION = "E1 SE1 E2 SE2"
_ESDC = f"TR KA TA TB TC VRMAX VRMIN KE TE KF TF1 Switch {_SATURATION}"
_EXDC = f"TR KA TA TB TC VRMAX VRMIN KE TE KF1 TF1 Switch {_SATURATION}"
_AC4 = "TR VIMAX VIMIN TC TB KA TA VRMAX VRMIN KC"
_AC2 = "TR TB TC KA TA VAMAX VAMIN KB VRMAX VRMIN TE"
_TGOV1 = "R T1 VMAX VMIN T2 T3 Dt"
_GAST = "R T1 T2 T3 AT KT VMAX VMIN Dt"
_HYGOV = "R r Tr Tf Tg VELM GMAX GMIN Tw At Dt qNL"
_IEESGO = "T1 T2 T3 T4 T5 T6 K1 K2 K3 PMAX PMIN"
_IEEEG1 = "K T1 T2 T3 UO UC PMAX PMIN T4 K1 K2 T5 K3 K4 T6 K5 K6 T7 K7 K8"
_GGOV1 = (
    "Rselect Flag R Tpelec maxerr minerr Kpgov Kigov Kdgov Tdgov VMAX VMIN Tact Kturb Wfnl Tb Tc Teng Tfload "
    "Kpload Kiload Ldref Dm Ropen Rclose Kimw Aset Ka Ta Tn db Tsa Tsb Rup Rdown"
)
_DEADBAND = "dbH dbL Tn"
_DIP = "Vdip Vup Trv dbd1 dbd2 Kqv Iqh1 Iql1 Vref0"
_REACTIVE = "Tp QMax QMin VMAX VMIN Kqp Kqi Kvp Kvi"
_ACTIVE = "Tiq dPmax dPmin PMAX PMIN Imax Tpord"

LAYOUTS: dict[Role, dict[str, str]] = {
    Role.MACHINE: {
        "GENCLS": "H D",
        "GENSAL": _SALIENT,
        "GENROU": _ROUND,
        "GENROE": _ROUND,
        "GENSAE": _SALIENT,
        "GENTPJ1": _GENTPJ,
    },
    Role.CONVERTER: {
        "REGCA1": "Lvplsw Tg Rrpwr Brkpt Zerox Lvpl1 Volim Lvpnt1 Lvpnt0 Iolim Tfltr Khv Iqrmax Iqrmin Accel"
    },
    Role.EXCITER: {
        "AC8B": f"TR kP kI kD Td VPMAX VPMIN KA TA VRMAX VRMIN KC KD KE TE VFEMAX VEMIN {_SATURATION}",
        "ESAC1A": f"TR TB TC KA TA VAMAX VAMIN TE KF TF KC KD KE {_SATURATION} VRMAX VRMIN",
        "ESAC2A": f"{_AC2} VFEMAX KH KF TF KC KD KE {_SATURATION}",
        "ESAC4A": _AC4,
        "ESAC5A": f"TR KA TA VRMAX VRMIN KE TE KF TF1 TF2 TF3 {_SATURATION}",
        "ESAC6A": (
            f"TR KA TA TK TB TC VAMAX VAMIN VRMAX VRMIN TE VFELIM KH VHMAX TH TJ KC KD KE {_SATURATION}"
        ),
        "ESAC8B": f"TR kP kI kD Td KA TA VRMAX VRMIN TE KE {_SATURATION}",
        "ESDC1A": _ESDC,
        "ESDC2A": _ESDC,
        "ESST1A": "UELc VOSc TR VIMAX VIMIN TC TB TC1 TB1 KA TA VAMAX VAMIN VRMAX VRMIN KC KF TF KLR ILR",
        "ESST3A": (
            "TR VIMAX VIMIN KM TC TB KA TA VRMAX VRMIN KG KP KI VBMAX KC XL VGMAX THETAP TM VMMAX VMMIN"
        ),
        "ESST4B": "TR KPR KIR VRMAX VRMIN TA KPM KIM VMMAX VMMIN KG KP KI VBMAX KC XL THETAP",
        "EXAC1": f"TR TB TC KA TA VRMAX VRMIN TE KF TF KC KD KE {_SATURATION}",
        "EXAC2": f"{_AC2} KL KH KF TF KC KD KE VLR {_SATURATION}",
        "EXAC4": _AC4,
        "EXDC1": _EXDC,
        "EXDC2": _EXDC,
        "EXPIC1": (
            f"TR KA TA1 VR1 VR2 TA2 TA3 TA4 VRMAX VRMIN KF TF1 TF2 EFDMAX EFDMIN KE TE {_SATURATION} KP KI KC"
        ),
        "EXST1": f"{_AC4} KF TF",
        "IEEET1": f"TR KA TA VRMAX VRMIN KE TE KF TF Switch {_SATURATION}",
        "IEEET2": f"TR KA TA VRMAX VRMIN KE TE KF TF1 TF2 {_SATURATION}",
        "IEEET3": "TR KA TA VRMAX VRMIN TE KF TF KP KI VBMAX KE",
        "IEEEX1": _EXDC,
        "SCRX": "TATB TB K TE EMIN EMAX CSWITCH rcrfd",
        "SEXS": "TATB TB K TE EMIN EMAX",
    },
    Role.GOVERNOR: {
        "GAST": _GAST,
        "GASTDU": f"{_GAST} {_DEADBAND}",
        "GGOV1": _GGOV1,
        "GGOV1DU": f"{_GGOV1} dbH dbL",
        "HYGOV": _HYGOV,
        "HYGOVDU": f"{_HYGOV} {_DEADBAND}",
        "IEEEG1": f"BUS2 ID2 {_IEEEG1}",
        "IEEEG1SDU": f"{_IEEEG1} {_DEADBAND}",
        "IEESGO": _IEESGO,
        "IEESGODU": f"{_IEESGO} {_DEADBAND}",
        "TGOV1": _TGOV1,
        "TGOV1DU": f"{_TGOV1} {_DEADBAND}",
        "WSIEG1": f"BUS2 ID2 {_IEEEG1} db1 err db2 GV1 PGV1 GV2 PGV2 GV3 PGV3 GV4 PGV4 GV5 PGV5 IBLOCK",
    },
    Role.STABILISER: {
        "IEEEST": "MODE busr A1 A2 A3 A4 A5 A6 T1 T2 T3 T4 T5 T6 KS LSMAX LSMIN VCU VCL",
        "STAB2A": "K2 T2 K3 T3 K4 K5 T5 HLIM",
        "ST2CUT": "MODE busr MODE2 busr2 K1 K2 T1 T2 T3 T4 T5 T6 T7 T8 T9 T10 LSMAX LSMIN VCU VCL",
    },
    Role.COMPENSATOR: {"IEEEVC": "rc xc"},
    Role.ELECTRICAL: {
        "REECA1": (
            f"busr PFFLAG VFLAG QFLAG PFLAG PQFLAG {_DIP} Iqfrz Thld Thld2 {_REACTIVE} Vref1 {_ACTIVE} "
            "Vq1 Iq1 Vq2 Iq2 Vq3 Iq3 Vq4 Iq4 Vp1 Ip1 Vp2 Ip2 Vp3 Ip3 Vp4 Ip4"
        ),
        "REECB1": f"busr PFFLAG VFLAG QFLAG PQFLAG {_DIP} {_REACTIVE} {_ACTIVE}",
    },
    Role.PLANT: {
        "REPCA1": (
            "busr FROM TO CKT VCFlag RefFlag Fflag Tfltr Kp Ki Tft Tfv Vfrz Rc Xc Kc emax emin dbd1 dbd2 "
            "Qmax Qmin Kpg Kig Tp fdbd1 fdbd2 femax femin Pmax Pmin Tg Ddn Dup"
        )
    },
    Role.DRIVE_TRAIN: {"WTDTA1": "H DAMP Htfrac Freq1 Dshaft"},
    Role.AERODYNAMICS: {"WTARA1": "Ka theta0"},
    Role.PITCH: {"WTPTA1": "Kiw Kpw Kic Kpc Kcc Tp thmax thmin dthmax dthmin"},
    Role.TORQUE: {"WTTQA1": "Tflag Kpp Kip Tp Twref Temax Temin p1 sp1 p2 sp2 p3 sp3 p4 sp4 Tn"},
}
"""For each role and model, the names of its parameters in the order of a record."""
ROLE_OF = {model: role for role, models in LAYOUTS.items() for model in models}
# ANDES's reader numbers a role's devices in this order, and studies hold the names. The rest follow.
NUMBERED_FIRST = (
    *("GENCLS", "GENSAL", "GENROU"),
    *("EXDC2", "IEEEX1", "ESDC1A", "ESDC2A", "EXST1", "ESST3A", "SEXS", "IEEET1"),
    *("EXAC1", "EXAC2", "EXAC4", "ESST4B", "AC8B", "IEEET3", "ESAC1A", "ESST1A", "ESAC6A", "SCRX", "EXPIC1"),
    *("GAST", "TGOV1", "GGOV1", "HYGOV", "IEESGO", "IEEEG1", "IEEEST", "ST2CUT"),
)

# ANDES's own reader has these in another order, and files have been written to suit it.
ANDES_LAYOUTS = {
    "AC8B": f"TR kP kI kD Td VPMAX VPMIN VRMAX VRMIN VFEMAX VEMIN TA KA TE KC KD KE {_SATURATION}",
    "ESAC1A": f"TR TB TC VAMAX VAMIN KA TA VRMAX VRMIN TE {_SATURATION} KC KD KE KF TF",
    "ESST1A": "UELc VOSc TR VIMAX VIMIN TB TC TB1 TC1 VAMAX VAMIN KA TA ILR KLR VRMAX VRMIN KF TF KC",
}
# Parameters that must be above zero, or at least zero, in every model that has them.
POSITIVE = ("xd", "xq", "xd1", "xq1", "xd2", "KA", "At")
NEVER_NEGATIVE = ("H", "TR", "TA", "TB", "TE", "TF", "Td10", "Td20", "Tq10", "Tq20")

# The same models under the names that they had as user-written ones, or have for type 3 wind turbines.
ALIASES = {
    "GENTPJU1": "GENTPJ1",
    "REGCAU1": "REGCA1",
    "REECAU1": "REECA1",
    "REECBU1": "REECB1",
    "REPCAU1": "REPCA1",
    "REPCTA1": "REPCA1",
    "REPCTAU1": "REPCA1",
    "WTDTAU1": "WTDTA1",
    "WTARAU1": "WTARA1",
    "WTPTAU1": "WTPTA1",
    "WTTQAU1": "WTTQA1",
}

# The values that a switch may take.
CHOICES: dict[str, range] = {
    **dict.fromkeys(("PFFLAG", "VFLAG", "QFLAG", "PFLAG", "PQFLAG", "VCFlag", "RefFlag", "Fflag"), range(2)),
    **dict.fromkeys(("Lvplsw", "Tflag"), range(2)),
    **dict.fromkeys(("MODE", "MODE2"), range(7)),
    "UELc": range(4),
    "VOSc": range(3),
    "Rselect": range(-2, 2),
}
