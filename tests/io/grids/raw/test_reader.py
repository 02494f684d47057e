"""Raw files: their spellings, their defaults and their faults."""

import re

import pytest

from cosim.core.errors import InputError
from cosim.io.grids.raw.reader import read_raw
from cosim.io.grids.records import MAX_LINES
from tests.support.errors import refused
from tests.support.power_flows import KUNDUR, assert_notes, assert_same_flow, output_mva, voltages
from tests.support.raw_files import ENCODINGS, RAW, fault_text, raw_file, read, with_records

SPELLINGS = {
    "windows": lambda text: text.replace("\n", "\r\n") + "\x1a",
    "leading empty line": lambda text: "\n" + text,
    "empty and comment lines": lambda text: text.replace("\n 0 /", "\n\n/ Zürich\n@! I, NAME\n0/"),
    "blanks": lambda text: text.replace(",", "\t"),
    "double quotes": lambda text: text.replace("'", '"'),
    "curly quotes": lambda text: re.sub("'(.*?)'", "‘\\1’", text),
    "no-break spaces": lambda text: text.replace(", ", ",\xa0"),
    "bare section ends": lambda text: re.sub(" 0 /End.*", "0", text),
    "section ends without a slash": lambda text: text.replace(" 0 /End", "0, 0 End"),
    "no closing Q": lambda text: text.removesuffix("Q\n"),
    "Fortran exponents": lambda text: text.replace("E-", "D-"),
    "version in a comment": lambda text: text.replace(",  32, 0, 1, 60.00", " / PSS(R)E-32.1"),
}


@pytest.fixture(scope="module")
def kundur():
    return read_raw(raw_file(KUNDUR))


def contents(network):
    """Return a network's data in a form that compares by value. The lines of the file play no part."""
    return vars(network) | {"generators": [vars(generator) for generator in network.generators]}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_spelling_changes_nothing(kundur, spelling, encoding):
    changed = SPELLINGS[spelling](KUNDUR)
    assert changed != KUNDUR
    expected = contents(kundur)
    if spelling == "version in a comment":
        expected["frequency_hz"] = None  # Such a header ends before BASFRQ.
    assert contents(read_raw(raw_file(changed, encoding))) == expected


def test_a_name_with_an_apostrophe_is_read():
    raw = fault_text("apostrophe.raw")
    assert read(raw).network.buses[1].name == "O'NEIL"
    assert voltages(raw) == voltages(RAW)


def test_omitted_fields_take_their_defaults():
    short = """0,,33\n\n
1,,230,3\n2,,230,2\n3,,230\n4,,69\n0
3,,,,,200,30\n4,,,,,50,10\n0\n0
1,,130,,,,1.02\n2,,120,,,,1.02\n0
1,2,,0.002,0.03,0.02\n1,3,,0.002,0.02,0.02\n2,3,,0.002,0.025,0.02\n0
3,4\n,0.06\n1\n1\nQ"""
    assert_same_flow(short)
    first, second = read(short).network.generators
    for generator in (first, second):
        assert (generator.id, generator.rating_mva, generator.impedance_pu) == ("1", 100, 1j)


@pytest.mark.parametrize(
    ("old", "new", "kind", "field", "line", "fact"),
    [
        ("0,100,33", "0,0,33", "invalid", "SBASE", 1, "'0'"),
        ("0,100,33", "1,100,33", "unsupported", "IC", 1, "IC is 1"),
        ("200,30", "200 MW,30", "invalid", "QL", 9, "'MW'"),
        ("4,'1',1,1,1,50", "44,'1',1,1,1,50", "unknown", "I", 10, "bus 44"),
        ("2,'SOUTH'", "1,'SOUTH'", "duplicate", "I", 5, "line 4"),
        ("230,3,", "230,5,", "invalid", "IDE", 4, "1, 2, 3, 4"),
        ("0.002,0.03,", "0.002,,", "missing", "X", 16, "branch"),
        ("'1',1,1,1,0,0,2", "'1',4,1,1,0,0,2", "invalid", "CW", 20, "'4'"),
        ("\n1,0\n", "\n", "unreadable", None, 20, "transformer winding"),
        ("\n1,0\n", "\n3,4,0,'B'\n", "invalid", "RATE1", 23, "'B'"),
    ],
)
def test_a_fault_is_named_by_its_line_and_field(old, new, kind, field, line, fact):
    with refused(kind, file="grid.raw", field=field, line=line, naming=[f"line {line}", fact]):
        read(RAW.replace(old, new, 1))


def test_a_file_cut_short_is_refused():
    for length in range(0, KUNDUR.index("0 /End of Switched"), 97):
        with pytest.raises(InputError) as caught:
            read(KUNDUR[:length])
        assert caught.value.kind == "unreadable" or caught.value.field == "REV"


@pytest.mark.parametrize("text", [RAW + "\n" * MAX_LINES, "1 " * 10_000], ids=["many lines", "a long line"])
def test_too_much_text_is_refused(text):
    with refused("too_large", file="grid.raw", naming="200,000 lines"):
        read(text)


def test_too_many_buses_are_refused_before_their_records_are_read():
    with refused("too_large", file="grid.raw", naming="10,004 buses"):
        read(with_records("bus", *["x"] * 10_000))


def test_generation_behind_the_meter_comes_off_its_load():
    raw = "0,100,34\n\n\n0\n1,'A',230,3\n0\n1,'1',1,1,1,50,10,0,0,0,0,1,1,0,20,4,1\nQ"
    assert read_raw(raw_file(raw)).loads[0].power_mva == 30 + 6j


def test_a_generator_at_a_load_bus_does_not_run():
    raw = with_records("generator", "3,'1',40,10")
    assert_same_flow(raw)
    assert_notes(read(raw).notes(), ["do not run", "(1, 40.0 MW)", "3:1"])


def test_a_wind_machine_keeps_its_power_factor():
    raw = RAW.replace("100,250,0,1,1", "100,250,0,1,1,,,,,,,3,-0.8")
    assert output_mva(raw, "2:1") == pytest.approx(120 - 90j)


def test_a_switched_shunt_stays_at_its_initial_value():
    in_service = "4,1,0,1,1.05,1,0,100,' ',17,2,10"
    out_of_service = "3,1,0,0,1.05,1,0,100,' ',99"
    raw = with_records("switched shunt", in_service, out_of_service)
    assert_same_flow(raw, with_records("fixed shunt", "4,'1',1,0,17"))
    assert_notes(read(raw).notes(), ["(1)", "BINIT"])
