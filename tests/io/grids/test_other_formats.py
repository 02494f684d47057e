"""A file of another program, or one in the wrong place, is refused by the name of its format."""

import pytest

from cosim.io.files import CaseFile
from cosim.io.grids.dyr.reader import read_dyr
from cosim.simulate.andes.case.loading import load_case
from cosim.study.settings import CaseSettings
from tests.support.errors import refused
from tests.support.raw_files import DYR, RAW, dyr_file, fault_text

DYD = '# models\nlodrep\nmodels\ngenrou 1 "NORTH" 230.00 "1 " : #9 mva=300 7 0.04 /\n 0.6 0.06\n'
EPC = "title\nfour buses\n!\nsolution parameters\nsbase 100.0\n!\nbus data  [ 4]  ty vsched\n"


def load(name, text):
    return load_case(CaseFile(name, text.encode()), None, CaseSettings(file=name))


@pytest.mark.parametrize(
    ("name", "text", "format_name"),
    [
        ("grid.epc", EPC, "PSLF epc"),
        ("grid.raw", EPC, "PSLF epc"),
        ("grid.txt", "title\nBUS DATA FOLLOWS   14 ITEMS\n", "IEEE Common Data Format"),
        ("grid.raw", "DATA (BUS, [BusNum,BusName])\n{\n1 'A'\n}\n", "PowerWorld aux"),
        ("grid.json", '{"_module": "pandapower.auxiliary", "_class": "pandapowerNet"}', "pandapower"),
        ("grid.json", '{"network": {"caseid": {"fields": ["ic"]}}}', "PSS/E rawx"),
        ("grid.m", "Bus.con = [ ...\n1 230 1 0;\n];\n", "PSAT"),
        ("grid.sav", "\1" * 300 + "\0", "binary PSS/E or PSLF"),
    ],
    ids=["epc", "epc as raw", "cdf", "aux", "pandapower", "rawx", "psat", "sav"],
)
def test_a_case_in_another_format_is_named(name, text, format_name):
    with refused("unsupported", file=name, naming=format_name):
        load(name, text)


@pytest.mark.parametrize(
    ("name", "text", "facts"),
    [
        ("grid.dyr", DYR, ["PSS/E dyr", "--dyr"]),
        ("grid.raw", DYR, ["PSS/E dyr", "--dyr"]),
        ("grid.txt", RAW, ["PSS/E raw", ".raw"]),
        ("grid.raw", fault_text("grid.m"), ["MATPOWER", ".m"]),
    ],
    ids=["dyr as the case", "dyr as raw", "raw as txt", "matpower as raw"],
)
def test_a_readable_format_under_the_wrong_name_is_named(name, text, facts):
    with refused("conflict", file=name, naming=facts):
        load(name, text)


def test_dynamic_models_in_another_format_are_named():
    with refused("unsupported", file="grid.dyr", naming=["PSLF dyd", "PSS/E dyr"]):
        read_dyr(dyr_file(DYD))


def test_a_case_given_as_the_dynamic_models_is_named():
    with refused("conflict", file="grid.dyr", naming="PSS/E raw"):
        read_dyr(dyr_file(RAW))
