"""Transformers, against the same grid written with plain branches."""

import pytest

from tests.support.power_flows import assert_notes, assert_same_flow
from tests.support.raw_files import RAW, read, with_records

# The transformer at a ratio of 1.05, with impedance correction table 7.
TAPPED = RAW.replace("1,0,0,0,0,0,0,0,1.1,0.9,1.1,0.9,33,0", "1.05,0,0,0,0,0,0,0,1.1,0.9,1.1,0.9,33,7")


@pytest.mark.parametrize(
    ("status", "joined"), [(0, []), (1, [2, 3, 4]), (2, [2, 4]), (3, [2, 3]), (4, [3, 4])]
)
def test_the_status_of_three_windings_says_which_buses_are_joined(status, joined):
    head = f"2,3,4,'1',1,1,1,0,0,2,'T',{status}"
    raw = with_records("transformer", head, "0,0.3,100,0,0.5,100,0,0.4,100", "1", "1", "1")

    legs_pu = {2: 0.1, 3: 0.2, 4: 0.3}
    with_star = with_records("bus", "9,'STAR',1,1") if joined else RAW
    legs = [f"{bus},9,'1',0,{legs_pu[bus]}" for bus in joined]
    assert_same_flow(raw, with_records("branch", *legs, raw=with_star))


def test_an_impedance_correction_table_is_interpolated():
    # The factor is 1 at a ratio of 1, and 2 at 1.1.
    raw = with_records("correction", "7,0.9,0.8,1,1,1.1,2,0,0", raw=TAPPED)
    assert_same_flow(raw, TAPPED.replace("0,0.06,", "0,0.09,"))


def test_a_missing_impedance_correction_table_is_noted():
    assert_notes(read(TAPPED).notes(), ["lacks", "table 7"])
