"""Telling a raw file's version, and refusing one that cosim does not read."""

import pytest

from cosim.io.grids.raw.reader import read_raw
from tests.support.errors import refused
from tests.support.raw_files import RAW, fault_text, raw_file, read


def unversioned(branch_end="0,0,0,0,1,0,1,1", shunt=""):
    """Return two buses in the layout that versions 24 to 30 share, with no version in the header."""
    return (
        "0,100\n\n\n1,'A',230,3,0,0,1,1,1,0,1\n2,'B',230,1,0,0,1,1,1,0,1\n0\n2,'1',1,1,1,50,10\n0\n1,'1',50\n0\n"
        f"1,2,'1',0,0.1,0,0,0,0,{branch_end}\n" + "0\n" * 5 + shunt + "0\n" * 8
    )


@pytest.mark.parametrize(
    ("text", "versions"),
    [
        (fault_text("v23.raw"), "23 or earlier"),
        (fault_text("v23.raw").replace("0 100.0", "0, 100.0, 33"), "23 or earlier"),
        (unversioned(branch_end="1.05,0,0,0,0,0,1"), "24 to 27"),
        (unversioned(shunt="2,1,1.05,0.95,0,' ',30,2,15\n"), "29"),
    ],
    ids=["23", "23 that claims 33", "24 to 27", "29"],
)
def test_an_older_layout_is_refused_by_its_version(text, versions):
    with refused("unsupported", file="grid.raw", naming=[f"version, {versions}", "30 to 35"]):
        read(text)


def test_a_stated_version_that_is_too_old_is_refused():
    with refused("unsupported", file="grid.raw", field="REV", naming=["version 29", "30 to 35"]):
        read(RAW.replace(",33,", ",29,", 1))


def test_a_later_layout_must_state_its_version():
    with refused("missing", file="grid.raw", field="REV"):
        read(RAW.replace(",33,0,1,60", "", 1))


def test_version_30_need_not_state_its_number():
    network = read_raw(raw_file("0,100\n\n\n1,'A',230,3,5,-20,1,1,1.01,0,1\n0\nQ"))
    assert network.buses[1].voltage_pu == 1.01
    assert network.shunts[0].admittance_mva == 5 - 20j


def test_an_assumed_version_is_noted():
    reading = read(unversioned(shunt="2,1,1.05,0.95,0,100,' ',30,2,15\n"))
    assert reading.network.shunts[0].admittance_mva == 30j
    assert "version 30" in reading.notes()[-1]


def test_a_refusal_says_that_the_version_was_assumed():
    with refused("unreadable", file="grid.raw", naming=["FACTS", "version 30"]):
        read(unversioned()[:-2])


def test_version_34_may_lack_its_system_wide_data():
    network = read_raw(raw_file("0,100,34\n\n\n1,'A',230,3\n2,'B',230,1\n0\nQ"))
    assert list(network.buses) == [1, 2]
