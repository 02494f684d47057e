"""PSS/E files give the devices that ANDES's own reader gives, however they were saved."""

import re
from functools import cache

import andes
import pytest

from cosim.bridge import psse
from cosim.bridge.case import load_case, stock_path
from cosim.errors import InputError
from cosim.study.grid import CaseFile
from cosim.study.settings import CaseSettings

RAW = stock_path("kundur/kundur.raw").read_text()
DYR = """\
1 'GENCLS' 1 13.0 0.0 /
2 'GENCLS' 1 13.0 0.0 /
3 'GENCLS' 1 12.35 0.0 /
4 'GENCLS' 1 12.35 0.0 /
4 'TGOV1' 1 0.05 0.49 33.0 0.4
  2.1 7.0 0.0 /
"""
STOCK = [
    ("ieee14/ieee14.raw", "ieee14/ieee14.dyr"),
    ("ieee14/ieee14_ieeevc.raw", "ieee14/ieee14_ieeevc.dyr"),
    ("ieee39/ieee39.raw", None),
    ("kundur/kundur.raw", "kundur/kundur_full.dyr"),
    ("kundur/kundur.raw", "kundur/kundur_gencls.dyr"),
    ("nordic44/N44_BC.raw", "nordic44/N44_BC.dyr"),
    ("npcc/npcc.raw", "npcc/npcc_full.dyr"),
    ("wecc/wecc.raw", "wecc/wecc_full.dyr"),
    ("wecc/wecc.raw", "wecc/wecc_gencls.dyr"),
    ("wscc9/wscc9.raw", None),
    ("wscc9/wscc9_3wxfr.raw", None),
]


def raw_file(text, encoding="utf-8"):
    return CaseFile("grid.raw", text.encode(encoding))


def dyr_file(text, encoding="utf-8"):
    return CaseFile("grid.dyr", text.encode(encoding))


def parameters(system):
    return {
        (name, key): [str(value) for value in parameter.v]
        for name, model in system.models.items()
        for key, parameter in model.params.items()
        if model.n
    }


def load(raw, dyr):
    return load_case(raw, dyr, CaseSettings(file=raw.path, keep_events=True))[0]


@cache
def plain_parameters():
    return parameters(load(raw_file(RAW), dyr_file(DYR)))


@pytest.mark.parametrize(("raw", "dyr"), STOCK)
def test_stock_files_read_as_in_andes(raw, dyr):
    addfile = dyr and str(stock_path(dyr))
    plain = andes.load(
        str(stock_path(raw)), addfile=addfile, setup=False, no_output=True, default_config=True
    )
    ours = load(*(name and CaseFile(name, stock_path(name).read_bytes()) for name in (raw, dyr)))
    # ANDES leaves the devices of a 50 Hz case at 60 Hz.
    expected = {
        key: [str(plain.config.freq)] * len(values) if key[1] == "fn" else values
        for key, values in parameters(plain).items()
    }
    assert parameters(ours) == expected


def version_34(system_wide):
    text = RAW.replace("  32,", "  34,").replace(" 0 /End of Branch", "0 / NO SWITCHES\n0 /End of Branch")
    text = re.sub(r"(E-[12],   0\.\d{5},)(.{27})", r"\1'LINE',\g<2>" + "0," * 9, text)
    header, title, subtitle, body = text.split("\n", 3)
    return "\n".join(["@!IC,SBASE,REV", header, title, subtitle, system_wide + "@!  I,'NAME'", body])


@pytest.mark.parametrize("system_wide", ["GENERAL, THRSHZ=0.0001\n0 / END OF SYSTEM-WIDE DATA\n", ""])
def test_version_34(system_wide):
    assert parameters(load(raw_file(version_34(system_wide)), dyr_file(DYR))) == plain_parameters()


SPELLINGS = {
    "windows": lambda text: text.replace("\n", "\r\n") + "\x1a",
    "leading empty line": lambda text: "\n" + text,
    "empty and comment lines": lambda text: text.replace("\n 0 /", "\n\n/ Zürich\n0/").replace(
        "/\n", "/\n\n// x\n"
    ),
    "blanks": lambda text: text.replace(",", "\t"),
    "commas": lambda text: re.sub(r"(?<=\d) (?=\d+\.\d+ )", ", ", text),
    "double quotes": lambda text: text.replace("'", '"'),
    "curly quotes": lambda text: re.sub("'(.*?)'", "‘\\1’", text),
    "no-break spaces": lambda text: text.replace("' 1", "'\xa01").replace(", ", ",\xa0"),
    "bare section ends": lambda text: re.sub(" 0 /End.*", "0", text),
    "no closing Q": lambda text: text.removesuffix("Q\n"),
    "Fortran exponents": lambda text: text.replace("E-", "D-"),
    "model names": lambda text: text.replace("'GENCLS' 1", "gencls '1 '").replace(
        "'TGOV1' 1", "' Tgov1 ' ' '"
    ),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_spelling_changes_nothing(spelling, encoding):
    change = SPELLINGS[spelling]
    assert (change(RAW), change(DYR)) != (RAW, DYR)
    assert psse.clean_raw(raw_file(change(RAW), encoding)) == psse.clean_raw(raw_file(RAW))
    assert psse.clean_dyr(dyr_file(change(DYR), encoding)) == psse.clean_dyr(dyr_file(DYR))


def test_transformer_without_resistance_does_not_end_its_section():
    system = load(raw_file(RAW.replace(" 1.00000E-3, 1.2", " 0 , 1.2")), None)
    assert system.Line.r.v[11:] == [0] * 4


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("  32,", "  35,", " is a version 35 raw file.*Export the case as a version 33"),
        (",  32, 0, 1, 60.00", "", ": the first line gives no PSS/E version"),
        ("0,   100.00,", "0,   0,", ": SBASE and BASFRQ"),
        ("1159.000", "1159 MW", ", line 15: value 7 of this load record is 'MW'"),
        ("1159.000", "", ", line 15: value 6 of this load record is ''"),
        (",1.00000,  32.6732", "", ", line 4: this bus record has 7 values, and ANDES needs 9"),
        ("     8,'1 ',1", "    88,'1 ',1", ", line 16: bus 88 is not in the bus data"),
        ("     2,'2   ", "     1,'2   ", ", line 5: bus 1 is already in line 4"),
        ("1.00000,   0.000\n 0 /", " 0 /", ", line 48: this transformer record has 0 values"),
    ],
)
def test_raw_fault_is_named(old, new, message):
    with pytest.raises(InputError, match=rf"grid\.raw{message}"):
        psse.clean_raw(raw_file(RAW.replace(old, new, 1)))


def test_raw_file_cut_short_is_refused():
    for length in range(0, RAW.index("0 /End of Switched"), 97):
        with pytest.raises(InputError, match=r"cut short|no PSS/E version"):
            psse.clean_raw(raw_file(RAW[:length]))


def test_raw_data_that_andes_skips_get_a_note():
    assert psse.raw_notes(raw_file(RAW)) == []
    text = RAW.replace(" 0 /End of FACTS", "'SVC',7,0,1\n 0 /").replace("0.00000,1,1,", "0.20000,1,1,", 1)
    (note,) = psse.raw_notes(raw_file(text))
    assert note.endswith(": FACTS, line shunt (GI, BI, GJ, BJ).")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (DYR.replace(" 0.49", ""), "line 5: this TGOV1 record has 7 values .* expects 8"),
        (DYR.replace("12.35", "12,35"), "line 3: this GENCLS record has 4 values"),
        (DYR.replace("12.35", "12.3S"), "line 3: H of this GENCLS record is '12.3S'"),
        (DYR[:-3], "line 5: the last record has no closing '/'"),
        ("Winter peak\n" + DYR, "line 1: a record must start with a bus number"),
        (
            DYR + "2 'GENSAL' 1" + " 1" * 12 + "/",
            "line 7: line 2 already gives this generator a machine record",
        ),
        ("7 /\n" + DYR, "line 1: a record must start with a bus number"),
        ("1 'PSS2A' 1 0.5\n" + DYR, "line 1: this PSS2A record runs into the next"),
    ],
)
def test_dyr_fault_is_named(text, message):
    with pytest.raises(InputError, match=rf"grid\.dyr, {message}"):
        psse.clean_dyr(dyr_file(text))


def test_dropped_and_substituted_models_are_named():
    extra = (
        "1 'PSS2A' 1 1 /\n2 'PSS2A' 1 1 /\n3 'USRMDL' 1 'MYGOV' 5 0 /\n1 'SCRX' 1 .1 10 100 .05 -4 4 0 0 /\n"
    )
    text, (dropped, swapped) = psse.clean_dyr(dyr_file(DYR + extra))
    assert dropped.endswith("leaves them out: PSS2A (2), USRMDL MYGOV (1).")
    assert swapped.endswith("SCRX by SEXS (1).")
    assert text.count("/") == 6


@pytest.mark.parametrize("clean", [psse.clean_raw, psse.clean_dyr])
def test_oversize_files(clean):
    for text in (RAW + "\n" * psse.MAX_LINES, "1 " * 10_000):
        with pytest.raises(InputError, match="past the limit of 200,000 lines"):
            clean(raw_file(text))
