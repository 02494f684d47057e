"""The four-bus grid with each dynamic model on its generators, as ANDES has it and as a dyr record."""

import contextlib
import json
from functools import cache
from unittest import mock

import andes.models

from cosim.io.files import CaseFile
from cosim.io.grids.reading import read_case
from cosim.simulate.andes.case.loading import load_case
from cosim.simulate.andes.case.startup import initialise
from cosim.simulate.andes.generated_code import new_system
from cosim.study.settings import CaseSettings
from tests.support.four_buses import data
from tests.support.raw_files import MACHINE, RAW, read, records, second_unit, started

_SATURATION = "2.8 0.08 3.7 0.33"
_DC = f"0.02 40 0.1 0 0 6 -6 1 0.5 0.05 0.7 0 {_SATURATION}"
_AC4 = "0.02 1 -1 1 10 200 0.015 5.6 -4.5 0.1"
_TGOV1 = "0.05 0.3 1 0 2 6 0.1"
_GAST = "0.05 0.4 0.1 3 1 2 1 0 0"
_HYGOV = "0.05 0.4 5 0.06 0.3 0.2 1 0 1.5 1.2 0.5 0.08"
_IEESGO = "0.1 0 0.2 0.3 5 0.4 20 0.7 0.5 1 0"
_IEEEG1 = "20 0.1 0 0.2 0.1 -0.1 1 0 0.3 0.3 0 8 0.4 0 0.5 0.3 0 0 0 0"
_GGOV1 = (
    "1 0 0.04 1 0.05 -0.05 10 2 0 1 1 0.15 0.3 1.5 0.2 0.4 0 0 3 2 0.67 1.1 0 "
    "0.1 -0.1 0 0.01 10 0.1 200 0 4 5 99 -99"
)
_NO_DEADBAND = "0 0 250"

EXCITER_RECORDS = [
    f"AC8B 0.02 8 5 2 0.1 99 -99 3 0.04 30 -30 0.2 0.4 1 0.8 99 0 {_SATURATION}",
    f"ESAC1A 0.05 0 0 300 0.03 12 -12 0.7 0.04 1.1 0.2 0.4 1 {_SATURATION} 6 -5",
    f"ESAC2A 0.02 0 0 300 0.03 12 -12 2 30 -30 0.7 9 0.5 0.04 1 0.2 0.4 1 {_SATURATION}",
    f"ESAC4A {_AC4}",
    f"ESAC5A 0.02 50 0.05 5 -5 1 0.4 0.05 1 0.5 0.2 {_SATURATION}",
    f"ESAC6A 0.02 500 17 3 0.14 0.9 9 -9 9 -9 1 0 0 1 0 0 0 0 1 {_SATURATION}",
    f"ESAC8B 0.02 8 5 2 0.1 3 0.04 30 -30 0.8 1 {_SATURATION}",
    f"ESDC1A {_DC}",
    f"ESDC2A {_DC}",
    "ESST1A 1 1 0.02 9 -9 1.5 12 0 0 120 0.02 17 -6 6.5 -5.5 0.1 0 1 0 9",
    "ESST3A 0.02 0.2 -0.2 8 1 10 200 0 10 -10 1 6 0.5 99 0.2 0.1 99 0 0.4 1 0",
    "ESST4B 0.02 4 4 1 -1 0.01 1 0 1 -1 0 6 0.5 99 0.1 0.1 0",
    f"EXAC1 0.05 0 0 300 0.03 12 -12 0.7 0.04 1.1 0.2 0.4 1 {_SATURATION}",
    f"EXAC2 0.05 0 0 300 0.03 12 -12 2 30 -30 0.7 4 0.5 0.04 1.1 0.2 0.4 1 9 {_SATURATION}",
    f"EXAC4 {_AC4}",
    f"EXDC1 {_DC}",
    f"EXDC2 {_DC}",
    f"EXPIC1 0.02 3 1.5 1 -1 0.01 0 0 1 -1 0 1 0 7 0 0 0 {_SATURATION} 6 0 0",
    f"EXST1 {_AC4} 0 1",
    f"IEEET1 0.02 40 0.1 6 -6 1 0.5 0.05 0.7 0 {_SATURATION}",
    f"IEEET2 0.02 50 0.05 5 -5 1 0.4 0.05 1 0.5 {_SATURATION}",
    "IEEET3 0.02 120 0.15 1.2 -1.2 0.5 0.02 0.56 1.6 1.2 9 1",
    f"IEEEX1 {_DC}",
    "SCRX 0.2 10 300 0.04 -6 7 1 0",
    "SEXS 0.2 10 50 0.1 -4 5",
]
GOVERNOR_RECORDS = [
    f"GAST {_GAST}",
    f"GASTDU {_GAST} {_NO_DEADBAND}",
    f"GGOV1 {_GGOV1}",
    f"GGOV1DU {_GGOV1} 0 0",
    f"HYGOV {_HYGOV}",
    f"HYGOVDU {_HYGOV} {_NO_DEADBAND}",
    f"IEEEG1 0 0 {_IEEEG1}",
    f"IEEEG1SDU {_IEEEG1} {_NO_DEADBAND}",
    f"IEESGO {_IEESGO}",
    f"IEESGODU {_IEESGO} {_NO_DEADBAND}",
    f"TGOV1 {_TGOV1}",
    f"TGOV1DU {_TGOV1} {_NO_DEADBAND}",
    f"WSIEG1 0 0 {_IEEEG1}" + " 0" * 14,
]
# The gain of each input signal: speed, frequency, power, accelerating power, voltage and its rate.
_GAINS = {1: 10, 2: 10, 3: -0.3, 4: 0.3, 5: 0.5, 6: 0.2}
SUPPLEMENTARY_RECORDS = [
    *(
        f"IEEEST {mode} 0 0 0 0 0 0 0 0.2 0.1 0.2 0.1 5 5 {gain} 0.1 -0.1 0 0"
        for mode, gain in _GAINS.items()
    ),
    "ST2CUT 1 0 6 0 10 0.2 0.02 0.02 5 5 0.2 0.1 0.2 0.1 0 0 0.1 -0.1 0 0",
    "STAB2A 1.1 2 0.3 3 0.55 0.9 0.01 0.03",
    "IEEEVC 0.02 0.1",
]

CONVERTER = "REGCA1 0 0.02 10 0.9 0.5 1.2 1.2 0.8 0.4 -1.3 0.02 0.7 99 -99 1"
_REECA1 = (
    "REECA1 0 0 1 1 0 0 -99 99 0.02 0 0 0 1.1 -1.1 0 0 0 0 0.05 0.6 -0.6 1.1 0.9 0.2 "
    "0.5 1 5 0 0.02 99 -99 1 0 1.3 0.02" + " 0" * 16
)
_REECB1 = (
    "REECB1 0 0 1 1 0 -99 99 0.03 0 0 0 1.1 -1.1 0 0.05 0.6 -0.6 1.1 0.9 0.2 0.5 1 5 0.02 99 -99 1 0 1.3 0.02"
)
_PLANT = (
    "REPCA1 0 0 0 '0' 1 1 1 0.02 1 2 0 0.05 0.7 0 0.05 0 1 -1 0 0 0.5 -0.5 "
    "0.3 0.4 0.25 0 0 9 -9 1 0 0.1 20 20"
)
WIND = (
    "WTDTA1 5 0 0.8 2 1.5",
    "WTARA1 0.007 2",
    "WTPTA1 25 150 30 3 0 0.3 27 0 10 -10",
    "WTTQA1 0 3 0.6 0.05 30 1.1 0 0.2 0.58 0.4 0.72 0.6 0.86 0.8 1 0",
)
INVERTER_RECORDS = [(CONVERTER, _REECB1, _PLANT), (CONVERTER, _REECA1, _PLANT, *WIND)]

_ON_GENERATOR = {"bus": 2, "gen": 2, "Sn": 250}
_CONTROL = {
    "reg": "REGCA1",
    "PFFLAG": 0,
    "VFLAG": 0,
    "QFLAG": 0,
    "PQFLAG": 0,
    "Vref0": 0,
    "Vq4": 1.2,
    "Vp4": 1.2,
}
_DISTRIBUTED = _ON_GENERATOR | {"pqflag": 1, "xc": 0.1, "ddn": 0.5, "fdbd": 0}
# What a model needs beside ANDES's defaults.
_PARAMETERS = {
    **dict.fromkeys(("REGCA1", "REGCP1"), _ON_GENERATOR | {"Brkpt": 0.9}),
    **dict.fromkeys(("REGCV1", "REGCV2"), _ON_GENERATOR | {"D": 20}),
    **dict.fromkeys(("REGF1", "REGF2", "REGF3"), _ON_GENERATOR),
    **dict.fromkeys(("PVD1", "ESD1", "EV1"), _DISTRIBUTED),
    "EV2": _DISTRIBUTED | {"pcap": 1},
    "EXAC2": {"VLR": 9},
    "REECA1": _CONTROL | {"PFLAG": 0},
    "REECA1E": _CONTROL | {"PFLAG": 0, "Kf": 10, "Kdf": 1},
    "REECA1G": _CONTROL | {"PFLAG": 0, "Kf": 10, "sg": "GENROU_1"},
    "REECB1": {name: value for name, value in _CONTROL.items() if name not in ("Vq4", "Vp4")},
    "REPCA1": {
        "ree": "REECA1",
        "line": "Line_3",
        "VCFlag": 1,
        "RefFlag": 1,
        "Fflag": 1,
        "dbd1": 0,
        "dbd2": 0,
    },
    "WTDTA1": {"ree": "REECA1"},
    "WTDS": {"ree": "REECA1"},
    "WTARA1": {"rego": "WTDTA1"},
    "WTPTA1": {"rea": "WTARA1"},
    "WTTQA1": {"rep": "WTPTA1", "Tflag": 0},
    "IEEEST": {"avr": "exciter", "MODE": 6, "KS": 0.05},
    "ST2CUT": {"avr": "exciter", "MODE": 1, "MODE2": 6, "K2": 0.05},
    "IEEEVC": {"avr": "exciter"},
}


# The modules of ANDES whose models a system can do without.
_OPTIONAL_FAMILIES = (
    "governor",
    "exciter",
    "pss",
    "renewable",
    "distributed",
    "dc",
    "acdc",
    "motor",
    "shaft",
)


@cache
def _check_generated_code():
    """ANDES regenerates stale code for the models that it has, so its first system must have them all."""
    new_system()


@contextlib.contextmanager
def only_models(*names):
    """Have ANDES make its systems with no controls or inverters but these.

    It would construct and set up a hundred models, which takes most of the time of a test of one device.
    """
    _check_generated_code()
    wanted = {*names, "ESDC2A"}  # cosim looks at this one in every system.
    families = []
    for family, models in andes.models.file_classes:
        if family in _OPTIONAL_FAMILIES:
            models = [model for model in models if model in wanted]
        families.append((family, models))
    with (
        mock.patch("andes.system.registry.file_classes", families),
        mock.patch("andes.models.model_aliases", {}),
    ):
        yield


def _models_that_run(reading):
    generators = reading.dynamics.devices.values()
    return [device.model for devices in generators for device in devices.values()]


def only_models_of(case_path, dyr_path):
    """`only_models`, with those that a raw or MATPOWER file and its dyr file need."""
    files = [CaseFile(str(path), path.read_bytes()) for path in (case_path, dyr_path)]
    return only_models(*_models_that_run(read_case(*files)))


def from_dyr(dyr, raw=RAW):
    """The initialised `Case` of a raw and a dyr text, in a system with only the models that it needs."""
    with only_models(*_models_that_run(read(raw, dyr))):
        return started(raw, dyr)


def from_records(first, second):
    """The initialised system, with these two lists of dyr records on its two machines."""
    return from_dyr(records("1 1", MACHINE, *first) + records("2 1", MACHINE, *second)).system


def from_inverter_records(*inverter):
    """The initialised system, with these dyr records in place of the second machine."""
    return from_dyr(second_unit(*inverter)).system


def from_case(case):
    """The initialised system of a JSON case."""
    file = CaseFile("grid.json", json.dumps(case).encode())
    with only_models(*case):
        loaded = load_case(file, None, CaseSettings(file=file.path))
    initialise(loaded)
    return loaded.system


def _add(case, model, idx, **references):
    case.setdefault(model, []).append({"idx": idx} | _PARAMETERS.get(model, {}) | references)


def with_controls(exciter, governor, *further):
    """The JSON case, with these of ANDES's models on the second machine."""
    case = data()
    del case["SEXS"][1], case["TGOV1"][1]
    _add(case, exciter, "exciter", syn="GENROU_2")
    _add(case, governor, "governor", syn="GENROU_2")
    for model in further:
        _add(case, model, model)
    return case


def with_controls_on_both(first, second):
    """The JSON case, with these two pairs of an exciter and a governor on its two machines."""
    case = data()
    del case["SEXS"], case["TGOV1"]
    for machine, (exciter, governor) in (("GENROU_1", first), ("GENROU_2", second)):
        _add(case, exciter, f"exciter of {machine}", syn=machine)
        _add(case, governor, f"governor of {machine}", syn=machine)
    return case


def with_inverter(*models):
    """The JSON case, with these of ANDES's models in place of the second machine."""
    case = data()
    del case["GENROU"][1], case["SEXS"][1], case["TGOV1"][1]
    for model in models:
        _add(case, model, model)
    return case
