"""Dyr files: their spellings and their faults."""

import re

import pytest

from cosim.io.grids.dyr.reader import read_dyr
from tests.support.errors import refused
from tests.support.raw_files import DYR, ENCODINGS, dyr_file, ieeest, records


def contents(text, encoding="utf-8"):
    dyr = read_dyr(dyr_file(text, encoding))
    return [(record.model, record.bus, record.id, record.values) for record in dyr.records]


SPELLINGS = {
    "windows": lambda text: text.replace("\n", "\r\n") + "\x1a",
    "empty and comment lines": lambda text: "\n" + text.replace("/\n", "/ Zürich\n\n// x\n"),
    "commas and several lines": lambda text: re.sub(r"(?<=\d) (?=\d)", ",\n", text),
    "double quotes": lambda text: text.replace("'", '"'),
    "curly quotes": lambda text: re.sub("'(.*?)'", "‘\\1’", text),
    "no-break spaces": lambda text: text.replace("' 1", "'\xa01"),
    "Fortran exponents": lambda text: text.replace(" 0.04 ", " 0.4D-1 "),
    "model names": lambda text: text.replace("'SEXS' 1", "sexs '1 '").replace("'TGOV1' 1", "' Tgov1 ' ' '"),
    "user-written form": lambda text: text.replace("'SEXS' 1", "'USRMDL' 1 'SEXS' 4 0 0 6 2 0"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_spelling_changes_nothing(spelling, encoding):
    changed = SPELLINGS[spelling](DYR)
    assert changed != DYR
    assert contents(changed, encoding) == contents(DYR)


@pytest.mark.parametrize(
    ("text", "line", "facts"),
    [
        (DYR.replace(" 0.3 1 0", " 1 0"), 3, ["6 parameters", "TGOV1 with 7"]),
        (DYR.replace("4.5", "4,5"), 1, ["15 parameters", "GENROU with 14"]),
    ],
    ids=["one left out", "a decimal comma"],
)
def test_a_wrong_number_of_parameters_is_refused(text, line, facts):
    with refused("invalid", file="grid.dyr", line=line, naming=facts):
        contents(text)


@pytest.mark.parametrize(
    ("text", "line", "field", "value"),
    [
        (DYR.replace("4.5", "4.S"), 1, "H", "4.S"),
        (DYR.replace("50 0.1", "50 -0.1"), 2, "TE", "-0.1"),
        (DYR + records("2 1", ieeest(mode=9)), 7, "MODE", "9"),
        (DYR.replace("0.5 0.25", "0.5 0"), 1, "xd2", "0"),
        (DYR + "2.5 'IEEEVC' 1 0 0 /", 7, "BUS", "2.5"),
    ],
    ids=["no number", "a negative time", "no such choice", "a zero reactance", "half a bus"],
)
def test_an_impossible_value_is_named(text, line, field, value):
    with refused(
        "invalid", file="grid.dyr", field=field, line=line, naming=[f"line {line}", field, repr(value)]
    ):
        contents(text)


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("Winter peak\n" + DYR, 1),
        ("7 /\n" + DYR, 1),
        (DYR + "'NORTH 230' 'GENCLS' 1 3 0 /", 7),
        (DYR + "Winter peak 2024 /", 7),
    ],
    ids=["a title", "no model", "a bus by name", "a title with a slash"],
)
def test_a_record_without_a_bus_and_a_model_is_refused(text, line):
    with refused("unreadable", file="grid.dyr", line=line, naming="bus number"):
        contents(text)


@pytest.mark.parametrize(
    ("text", "line", "fact"),
    [
        (DYR[:-3], 6, "last record"),
        ("1 'PSS2A' 1 0.5\n" + DYR, 1, "PSS2A"),
        (DYR + "'LINK 1' 'CDC4T' 5 15\n3 'GENCLS' 1 3 0 /", 7, "CDC4T"),
    ],
    ids=["the last", "an unknown model", "a named device"],
)
def test_a_record_without_its_closing_slash_is_refused(text, line, fact):
    with refused("unreadable", file="grid.dyr", line=line, naming=[fact, "'/'"]):
        contents(text)


def test_an_empty_file_is_refused():
    with refused("missing", file="grid.dyr"):
        contents("/ only a comment\n")
