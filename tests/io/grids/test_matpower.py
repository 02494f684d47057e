"""MATPOWER files: their forms, their faults, and the power flow that they mean."""

import re

import pytest
from numpy.testing import assert_allclose
from pypower import api as pypower
from pypower.idx_bus import VA, VM

from cosim.io.files import CaseFile
from cosim.io.grids.reading import read_case
from tests.support.errors import refused
from tests.support.power_flows import assert_notes
from tests.support.raw_files import fault_text

MATPOWER = fault_text("grid.m")


def read(text):
    return read_case(CaseFile("grid.m", text.encode()), None)


def as_text(case):
    """Return one of PYPOWER's cases as a MATPOWER file."""
    lines = ["mpc.baseMVA = 100;"]
    for table in ("bus", "gen", "branch"):
        rows = ["\t".join(map(repr, row)) + ";" for row in case[table].tolist()]
        lines += [f"mpc.{table} = [", *rows, "];"]
    return "\n".join(lines)


@pytest.mark.parametrize("name", ["case14", "case118", "case300"])
def test_the_power_flow_is_pypowers(name):
    case = getattr(pypower, name)()
    voltages = read(as_text(case)).solution.voltages
    expected, converged = pypower.runpf(case, pypower.ppoption(VERBOSE=0, OUT_ALL=0))
    assert converged
    assert_allclose(list(voltages.values()), expected["bus"][:, [VM, VA]], rtol=0, atol=1e-6)


SPELLINGS = {
    "another name, and comments": MATPOWER.replace("mpc", "s").replace(";\n", "; % it's a comment; [\n"),
    "commas and infinities": re.sub(r"(?<=\d) (?=[-\d])", ", ", MATPOWER).replace("999", "Inf"),
    "joined and continued lines": (
        MATPOWER.replace("[\n", "[").replace(";\n];", "];").replace("0.03 ", "0.03 ... more\n")
    ),
    "block comments, names and costs": (
        MATPOWER + "%{\nmpc.baseMVA = 1;\n%}\nmpc.bus_name = {\n'A; 5%';\n};\nmpc.gencost = [2 0 0];\nend\n"
    ),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spelling_changes_nothing(spelling):
    reading = read(SPELLINGS[spelling])
    assert reading.solution.voltages == read(MATPOWER).solution.voltages
    assert reading.notes() == []


def test_matlab_code_is_refused():
    with refused("unsupported", file="grid.m", line=18, naming="savecase"):
        read(MATPOWER + "mpc.bus(:, 3) = mpc.bus(:, 3) / 1e3;")


def test_a_decimal_comma_is_refused():
    with refused("invalid", file="grid.m", field="mpc.branch", line=16, naming="14 values"):
        read(MATPOWER.replace("0.025", "0,025"))


def test_an_expression_in_place_of_a_number_is_refused():
    with refused("invalid", file="grid.m", field="baseMVA", line=3, naming="'50/3'"):
        read(MATPOWER.replace("= 100", "= 50/3"))


def test_a_file_cut_short_is_refused():
    with refused("unreadable", file="grid.m", line=13):
        read(MATPOWER[:-4])


def test_a_missing_table_is_refused():
    with refused("missing", file="grid.m", field="mpc.gen"):
        read(MATPOWER.replace("mpc.gen", "mpc.gens"))


def test_too_many_buses_are_refused_before_their_rows_are_read():
    with refused("too_large", file="grid.m", naming="10,003 buses"):
        read(MATPOWER.replace("mpc.bus = [", "mpc.bus = [" + "\nx" * 10_000))


def test_a_dc_line_gives_its_schedule_less_its_loss():
    reading = read(MATPOWER + "mpc.dcline = [1 3 1 50 0 0 0 1.02 1 0 99 0 0 0 0 1 0.02];")
    assert [source.power_mva for source in reading.network.converters] == [-50, 48]


def test_a_field_that_is_not_used_is_named():
    assert_notes(read(MATPOWER + "mpc.storage = [1];").notes(), ["not use", "storage"])
