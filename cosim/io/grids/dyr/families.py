"""What a dyr model that cosim cannot run is for, as far as its name says.

The family decides what a record's first fields refer to, and what leaving it out could change.
"""

import re
from enum import Enum, auto

from cosim.io.grids.dyr.layouts import ROLE_OF, Role


class Family(Enum):
    """What a dyr model acts on."""

    FIELD_CONTROL = auto()
    """An exciter, a stabiliser, a compensator or an excitation limiter."""
    TURBINE_CONTROL = auto()
    GENERATOR = auto()
    """A machine, any part of an inverter plant, or a model whose name says nothing."""
    LOAD = auto()
    LOAD_RELAY = auto()
    NETWORK = auto()
    """A DC line, a FACTS device, a switched shunt or a control that spans several devices."""
    RELAY = auto()
    """The protection of a branch or a generator."""


ON_GENERATORS = (Family.FIELD_CONTROL, Family.TURBINE_CONTROL, Family.GENERATOR)
ON_LOADS = (Family.LOAD, Family.LOAD_RELAY)

# The last letters of a load model say whether its record names a bus, an owner, a zone, an area or all loads.
_LOAD_SCOPE = r"(BL|OW|ZN|AR|AL)(U\d)?"
_PATTERNS = {
    Family.LOAD_RELAY: rf"(LDS[H3T]|LVS[H3]|DLSH|UVUF|P?U[FV]LS){_LOAD_SCOPE}",
    Family.LOAD: rf"(IEEL|LDFR|CIM[56W]|CLOD|EXTL|ACMT|CMLD\w*?){_LOAD_SCOPE}",
    Family.RELAY: (
        r"(VTG|FRQ)(TP|DC)AT?|(DISTR|CIROS|DPDTR|RXR|SCGAP|SLLP|SLNOS|SLYPN|TIOCR|LOEXR|WTRLY)\d?T?"
    ),
    Family.NETWORK: (
        r"(CDC|CEEL|CHESV|CHVDC|CHIGAT|CMDW|CMFOR|MTDC|VSCDC|CSTCN|SVSMO|CSSCS|SWSHN|CHSVC|ABBSVC|CRANI|"
        r"OLTC|OLPS|PAUX|CPAAU|CHAAU|DCCAU|HVDCA|SQBAU|DCTC)\w*"
    ),
    Family.FIELD_CONTROL: (
        r"(ES(AC|DC|ST|UR)|EX|(AC|DC|ST)\d|IEEE[TX]\d|IEE?[TX]\d|REX|URST|BBSEX|CELIN|EMAC|IVOEX|BUDCZ|"
        r"PSS|STAB|IEE2ST|PTIST|OSTB|IVOST|BEPSS|COMP|REMCMP|M[AN]\w?EX|UEL|OEL)\w*"
    ),
    Family.TURBINE_CONTROL: (
        r"(\w*GOV|GAST|IEEEG|IEESGO|WSIEG|WSHY|WPIDHY|WESGO|CRCMGV|TURCZ|URGS|URCSC|IVOGO|LCFB|ULCFB|H6E)\w*"
    ),
}
_FAMILY_OF_ROLE = {
    Role.EXCITER: Family.FIELD_CONTROL,
    Role.STABILISER: Family.FIELD_CONTROL,
    Role.COMPENSATOR: Family.FIELD_CONTROL,
    Role.GOVERNOR: Family.TURBINE_CONTROL,
}


def family_of(model: str) -> Family:
    """Return the family of any dyr model. A user-written one is named as in 'USRLOD CMLDBLU1'."""
    if model in ROLE_OF:
        return _FAMILY_OF_ROLE.get(ROLE_OF[model], Family.GENERATOR)
    keyword, _, name = model.rpartition(" ")
    for family, pattern in _PATTERNS.items():
        if re.fullmatch(pattern, name):
            return family
    if keyword == "USRLOD":
        return Family.LOAD
    if keyword in ("", "USRMDL"):
        return Family.GENERATOR
    return Family.NETWORK


def load_scope(model: str) -> str:
    """Return what a load model's first field is: BL a bus, OW an owner, ZN a zone, AR an area, AL nothing."""
    scope = re.search(rf"{_LOAD_SCOPE}$", model)
    return scope[1] if scope else "BL"
