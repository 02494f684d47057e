"""The order of a raw file's sections and of their fields, in versions 30 to 35. The names are PSS/E's."""

from cosim.io.grids.raw.versions import VERSIONS

HEADER_LAYOUT = "IC SBASE REV XFRRAT NXFRAT BASFRQ"
_RATINGS = " ".join(f"RATE{number}" for number in range(1, 13))
_OWNERS = "O1 F1 O2 F2 O3 F3 O4 F4"
_MACHINE = "MBASE ZR ZX RT XT GTAP STAT RMPCT PT PB"
_BRIDGE = "IP NB ANMX ANMN RC XC EBAS TR TAP TMX TMN STP"
_FACTS = "NAME I J MODE PDES QDES VSET SHMX TRMX VTMN VTMX VSMX IMX LINX RMPCT OWNER SET1 SET2"

# For each kind of line, its fields from each version on, as far as the last one that is used.
_LAYOUTS: dict[str, dict[int, str]] = {
    "bus": {
        30: "I NAME BASKV IDE GL BL AREA ZONE VM VA OWNER",
        31: "I NAME BASKV IDE AREA ZONE OWNER VM VA",
    },
    "load": {
        30: "I ID STAT AREA ZONE PL QL IP IQ YP YQ OWNER",
        34: "I ID STAT AREA ZONE PL QL IP IQ YP YQ OWNER SCALE INTRPT DGENP DGENQ DGENF",
    },
    "fixed shunt": {31: "I ID STAT GL BL"},
    "generator": {
        30: f"I ID PG QG QT QB VS IREG {_MACHINE} {_OWNERS} WMOD WPF",
        35: f"I ID PG QG QT QB VS IREG NREG {_MACHINE} BASLOD {_OWNERS} WMOD WPF",
    },
    "branch": {
        30: "I J CKT R X B RATE1 RATE2 RATE3 GI BI GJ BJ STAT",
        34: f"I J CKT R X B NAME {_RATINGS} GI BI GJ BJ STAT",
    },
    "switching device": {34: f"I J CKT X {_RATINGS} STAT"},
    "transformer": {30: f"I J K CKT CW CZ CM MAG1 MAG2 NMETR NAME STAT {_OWNERS} VECGRP ZCOD"},
    "transformer impedance": {30: "R1-2 X1-2 SBASE1-2 R2-3 X2-3 SBASE2-3 R3-1 X3-1 SBASE3-1 VMSTAR ANSTAR"},
    "transformer winding": {
        30: "WINDV NOMV ANG RATE1 RATE2 RATE3 COD CONT RMA RMI VMA VMI NTP TAB",
        34: f"WINDV NOMV ANG {_RATINGS} COD CONT RMA RMI VMA VMI NTP TAB",
        35: f"WINDV NOMV ANG {_RATINGS} COD CONT NOD RMA RMI VMA VMI NTP TAB",
    },
    "area": {30: "I ISW PDES PTOL ARNAME"},
    "two-terminal DC": {30: "NAME MDC RDC SETVL VSCHD VCMOD RCOMP"},
    "DC converter": {30: _BRIDGE},
    "VSC DC": {30: "NAME MDC RDC"},
    "VSC converter": {30: "IBUS TYPE MODE DCSET ACSET ALOSS BLOSS MINLOSS SMAX IMAX PWF MAXQ MINQ REMOT"},
    "multi-terminal DC": {30: "NAME NCONV NDCBS NDCLN MDC VCONV VCMOD VCONVN"},
    "multi-terminal converter": {30: f"{_BRIDGE} SETVL"},
    "FACTS": {30: _FACTS, 31: f"{_FACTS} VSREF REMOT"},
    "switched shunt": {
        30: "I MODSW VSWHI VSWLO SWREM RMPCT RMIDNT BINIT",
        32: "I MODSW ADJM STAT VSWHI VSWLO SWREM RMPCT RMIDNT BINIT",
        35: "I ID MODSW ADJM STAT VSWHI VSWLO SWREM NREG RMPCT RMIDNT BINIT",
    },
    "GNE": {30: "NAME MODEL NTERM"},
    "induction machine": {
        30: (
            "I ID STAT SCODE DCODE AREA ZONE OWNER TCODE BCODE MBASE RATEKV "
            "PCODE PSET H A B D E RA XA XM R1 X1"
        )
    },
}


def _since(version: int) -> range:
    return range(version, VERSIONS.stop)


# The sections in their order, each with the versions that have it there.
_SECTIONS = (
    ("system-wide", _since(34)),
    ("bus", VERSIONS),
    ("load", VERSIONS),
    ("fixed shunt", _since(31)),
    ("generator", VERSIONS),
    ("branch", VERSIONS),
    ("switching device", _since(34)),
    ("transformer", VERSIONS),
    ("area", VERSIONS),
    ("two-terminal DC", VERSIONS),
    ("VSC DC", VERSIONS),
    ("switched shunt", range(30, 31)),
    ("impedance correction", VERSIONS),
    ("multi-terminal DC", VERSIONS),
    ("multi-section line", VERSIONS),
    ("zone", VERSIONS),
    ("transfer", VERSIONS),
    ("owner", VERSIONS),
    ("FACTS", VERSIONS),
    ("switched shunt", _since(31)),
    ("GNE", _since(32)),
    ("induction machine", _since(33)),
    ("substation", _since(34)),
)


def section_names(version: int) -> list[str]:
    """Return the sections of a raw file of this version, in their order."""
    return [name for name, versions in _SECTIONS if version in versions]


def layouts_of(version: int) -> dict[str, str]:
    """Return the names of the fields in this version, for each kind of line that cosim uses."""
    layouts = {}
    for kind, by_first_version in _LAYOUTS.items():
        for first_version, layout in sorted(by_first_version.items()):
            if first_version <= version:
                layouts[kind] = layout
    return layouts
